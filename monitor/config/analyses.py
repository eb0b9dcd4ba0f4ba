"""The analyses in the order they run. Each is a module with a `Settings` struct and `stages(context)`."""

import importlib
from collections.abc import Collection, Mapping
from typing import Any

from msgspec import Struct

from dsp.blocks import Channel, Kind
from dsp.errors import InputError
from dsp.stage import Context, Stage
from monitor.settings import convert, unknown


class Analysis(Struct, frozen=True):
    name: str
    module: str
    kinds: tuple[Kind, ...]  # it needs a channel of one of these
    needs: tuple[str, ...] = ()
    internal: bool = False  # runs only for others

    def settings(self, table: Mapping[str, Any]) -> Any:
        return convert(table, importlib.import_module(self.module).Settings, f"analysis.{self.name}")

    def stages(self, context: Context) -> list[Stage]:
        return list(importlib.import_module(self.module).stages(context))


_HEART = (Kind.ECG, Kind.BEATS)
ANALYSES = {
    analysis.name: analysis
    for analysis in (
        Analysis("beats", "dsp.ecg.beats", _HEART),
        Analysis("afib", "dsp.ecg.afib", _HEART, ("beats",), internal=True),
        Analysis("rhythm", "dsp.ecg.rhythm", _HEART, ("beats", "afib")),
        Analysis("hrv", "dsp.hrv.analysis", _HEART, ("beats", "afib")),
        Analysis("apnea", "dsp.sleep.analysis", _HEART, ("beats", "afib")),
        Analysis("twelve-lead", "dsp.twelve_lead.analysis", (Kind.ECG,), ("beats",)),
        Analysis("vitals", "dsp.vitals.analysis", (Kind.PLETH, Kind.ABP, Kind.RESP, Kind.SPO2)),
        Analysis("ctg", "dsp.ctg.analysis", (Kind.FHR,)),
        Analysis("ctg-risk", "dsp.ctg.risk", (Kind.FHR,), ("ctg",)),
    )
}
CHOICES = [name for name, analysis in ANALYSES.items() if not analysis.internal]


def check_names(only: Collection[str]) -> None:
    if not only:
        raise InputError(f"no analysis is named; choose from {', '.join(CHOICES)}")
    for name in only:
        if name not in CHOICES:
            raise unknown(f"the analysis {name!r}", name, CHOICES)


def choose(channels: Collection[Channel], only: Collection[str] | None) -> list[Analysis]:
    """The analyses asked for that the channels allow, with those they depend on."""
    kinds = {channel.kind for channel in channels}
    allowed = [name for name in CHOICES if kinds.intersection(ANALYSES[name].kinds)]
    if only is not None:
        check_names(only)
        if not set(only).intersection(allowed):
            raise InputError(f"its channels do not allow {', '.join(only)}; they allow {', '.join(allowed)}")
    wanted = {name for name in allowed if only is None or name in only}
    wanted.update(*[ANALYSES[name].needs for name in wanted])
    return [analysis for name, analysis in ANALYSES.items() if name in wanted]
