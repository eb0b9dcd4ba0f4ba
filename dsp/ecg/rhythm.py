"""The `rhythm` analysis: the heart rate and all ECG alarms."""

from msgspec import Struct

from dsp.blocks import Kind
from dsp.ecg.afib import AfibAlarm
from dsp.ecg.ectopy import Ectopy
from dsp.ecg.naming import Naming
from dsp.ecg.pulse import LEAST_RATE_HZ, Pulses
from dsp.ecg.watch import Watch
from dsp.stage import Context, Stage


class Settings(Struct, forbid_unknown_fields=True):
    witness: bool = True  # whether a pulse wave may speak against an alarm
    models: str | None = None  # a folder with models to use in place of the shipped ones


def stages(context: Context) -> list[Stage]:
    settings = context.settings or Settings()
    chain: list[Stage] = []
    if context.of_kind(Kind.ECG):
        waves = [c for c in context.of_kind(Kind.ABP) + context.of_kind(Kind.PLETH) if c.rate_hz >= LEAST_RATE_HZ]
        if waves and settings.witness:
            chain.append(Pulses(waves[0]))
        chain.append(Ectopy(context))
    return [*chain, Watch(context, settings.models), AfibAlarm(context), Naming(context, settings.models)]
