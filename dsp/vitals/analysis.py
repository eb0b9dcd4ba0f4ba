"""The `vitals` analysis: pulse, arterial pressure, breathing and SpO2, once a second."""

import math

from msgspec import Struct

from dsp.blocks import Block, Channel, Kind
from dsp.ecg import pulse as finder
from dsp.stage import Context, Finding, Span, Stage, Ticker
from dsp.vitals import breathing
from dsp.vitals.heart import Heart
from dsp.vitals.intake import Intake
from dsp.vitals.oximetry import Oximetry
from dsp.vitals.oxygen import Oxygen
from dsp.vitals.pressure import LEAST_PULSE_MMHG, Pressure, mmhg_per_unit
from dsp.vitals.pulse import Pulse
from dsp.vitals.pulse_wave import PulseWave

_LEAST_RATES_HZ = {
    Kind.ABP: finder.LEAST_RATE_HZ,
    Kind.PLETH: finder.LEAST_RATE_HZ,
    Kind.RESP: breathing.LEAST_RATE_HZ,
    Kind.SPO2: 0.0,
}


class Settings(Struct, forbid_unknown_fields=True):
    pass


def _pulse_wave(channel: Channel) -> PulseWave:
    scale = mmhg_per_unit(channel) if channel.kind is Kind.ABP else None
    return PulseWave(channel, LEAST_PULSE_MMHG / scale if scale else 0.0)


class Vitals(Stage):
    """A channel that has never had a signal is a sensor that is not in use, unless nothing else watches the patient."""

    def __init__(self, context: Context) -> None:
        own = {kind: [c for c in context.of_kind(kind) if c.rate_hz >= hz] for kind, hz in _LEAST_RATES_HZ.items()}
        self._intakes = {channel: Intake(channel) for channels in own.values() for channel in channels}
        self._places: dict[tuple[Channel, ...], list[tuple[int, Intake]]] = {}
        self._ticker, self._heart = Ticker(1.0, context.start_s), Heart()
        self._waves = [_pulse_wave(channel) for channel in own[Kind.ABP] + own[Kind.PLETH]]
        lines = self._waves[: len(own[Kind.ABP])]
        self._pulse = Pulse(context, self._waves, self._heart) if self._waves else None
        self._pressure = Pressure(context, lines, self._heart) if lines else None
        self._chests, self._probes = ([self._intakes[c] for c in own[kind]] for kind in (Kind.RESP, Kind.SPO2))
        self._breathing = breathing.Breathing(context, own[Kind.RESP]) if self._chests else None
        self._oxygen, self._oximetry = Oxygen(context, own[Kind.SPO2]) if self._probes else None, Oximetry()
        self._watched = bool(context.of_kind(Kind.ECG, Kind.BEATS, Kind.FHR))  # their analyses say when they are blind
        self._bpm: float | None = None
        self._minute_s = math.floor(context.start_s / 60) * 60 + 60.0

    def warm_up(self) -> None:
        for part in (*self._waves, self._pressure, *(self._breathing.finders if self._breathing else ())):
            if part:
                part.warm_up()

    def feed(self, span: Span) -> list[Finding]:
        for block in span.blocks:
            if type(block) is Block:
                if (places := self._places.get(block.channels)) is None:
                    places = [(k, self._intakes[c]) for k, c in enumerate(block.channels) if c in self._intakes]
                    self._places[block.channels] = places
                for k, intake in places:
                    intake.add(block.start, block.samples[:, k])
        self._heart.note(span.findings)
        found: list[Finding] = []
        if self._ticker.next_s < span.end_s:
            for at in self._ticker.before(span.end_s):
                self._second(at, found)
        return found

    def finish(self, span: Span) -> list[Finding]:
        found: list[Finding] = []
        if self._oxygen:
            self._oximetry.close(span.end_s, found)
            found.append(self._oximetry.index(span.end_s))
        return found

    def _second(self, at: float, found: list[Finding]) -> None:
        heart, pulse, chest, oxygen = self._heart, self._pulse, self._breathing, self._oxygen
        heart.advance(at)
        for wave in self._waves:
            wave.advance(at, *self._intakes[wave.channel].until(at))
        others = self._watched or bool(oxygen and oxygen.had_signal) or bool(chest and chest.had_signal)
        needed = not others and not any(wave.had_pulse for wave in self._waves)
        if pulse:
            pulse.advance(at, needed or (not self._watched and pulse.wave.had_signal), found)
        if self._pressure:
            self._pressure.advance(at, found)
        if chest:
            by_pulse = pulse.wave.bpm if pulse and pulse.wave.validity == "valid" else None
            self._bpm = heart.bpm if heart.beating(at) else by_pulse or self._bpm
            chest.advance(at, [intake.until(at) for intake in self._chests], self._bpm, needed, found)
        if oxygen:
            doubt = heart.doubt or ("no pulse is seen" if pulse and pulse.stopped else None)
            oxygen.advance(at, [intake.until(at) for intake in self._probes], doubt, needed, found)
            self._oximetry.advance(at, oxygen.percent, found)
            if at >= self._minute_s:
                self._minute_s += 60
                found.append(self._oximetry.index(at))


def stages(context: Context) -> list[Stage]:
    return [Vitals(context)]
