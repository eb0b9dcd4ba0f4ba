"""The labours of CTU-UHB, as the live stages read them."""

import re
from collections.abc import Iterable
from pathlib import Path

from msgspec import Struct

from devices.files import open_file
from devices.source import Options
from dsp.ctg.features import WINDOW_S, thesis_features
from dsp.ctg.fetus import History
from dsp.ctg.guidelines import GUIDELINES
from dsp.ctg.reading import reading_features
from dsp.ctg.risk_features import risk_features
from dsp.ctg.trace import RATE_HZ
from dsp.errors import InputError
from dsp.events import Alarm, Event, Index
from dsp.stage import Finding
from monitor.bed import Bed
from monitor.config import BedConfig
from monitor.offline.analyze import play

_WINDOWS_APART_S = 600
_GRADED_MIN = 15


class Window(Struct):
    """Half an hour of trace. `grade` is the mean of the four guidelines' grades, 0 to 2, over its last 15 minutes."""

    end_s: float
    features: dict[str, float]
    grade: float


class Labour(Struct):
    name: str
    ph: float
    hours: float
    at_end: dict[str, float]
    earlier: dict[str, float]  # 30 minutes before the end
    figo_at_30min: str | None = None
    alarms: list[Alarm] = []  # the last event of each, which has its highest priority
    windows: list[Window] = []


class _ListeningBed(Bed):
    """Keeps what the `ctg` analysis hands to `ctg-risk`, which cannot run before its models are made."""

    histories: tuple[History, ...] = ()

    def report(self, findings: Iterable[Finding]) -> list[Event]:
        findings = list(findings)
        self.histories += tuple(finding for finding in findings if isinstance(finding, History))
        return super().report(findings)


def _windows(histories: tuple[History, ...]) -> list[Window]:
    grades = [sum(guideline.judge(each.facts)[0] for guideline in GUIDELINES.values()) for each in histories]
    return [
        Window(each.at, reading_features(each.bpm), sum(grades[k - _GRADED_MIN : k]) / _GRADED_MIN / len(GUIDELINES))
        for k, each in enumerate(histories, 1)
        if each.watched_s >= WINDOW_S and each.at % _WINDOWS_APART_S == 0
    ]


def read_labour(header: Path, thesis: bool = False) -> Labour:
    ph = re.search(r"(?m)^#\s*pH\s+(\d\.?\d*)", header.read_text(encoding="utf-8", errors="replace"))
    recording = open_file(header, Options())
    bed = _ListeningBed(header.stem, recording, BedConfig(only=["ctg"]), strict=True)
    events = [event for events in play(bed, recording) for event in events]
    if ph is None or not bed.histories:
        raise InputError(f"{header} needs a comment `#pH 7.25` and a minute of signal")
    last = bed.histories[-1]
    earlier = min(bed.histories, key=lambda history: abs(history.at - (last.at - 1800)))
    at_end, before = (
        risk_features(each) | (thesis_features(each.bpm[-WINDOW_S * RATE_HZ :]) if thesis else {})
        for each in (last, earlier)
    )
    classes = (e.values["figo"] for e in events if isinstance(e, Index) and (e.name, e.t) == ("ctg_class", 1800))
    alarms = list({e.id: e for e in events if isinstance(e, Alarm)}.values())
    return Labour(
        header.stem,
        float(ph[1]),
        bed.now_s / 3600,
        at_end,
        before,
        next(classes, None),
        alarms,
        _windows(bed.histories),
    )
