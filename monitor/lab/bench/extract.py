"""Rows of features: the values of indices, as the live stages give them."""

import difflib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, get_args

from devices.source import Recording
from dsp.errors import InputError
from dsp.events import Event, Index
from dsp.hrv.settings import IndexName
from dsp.stage import Job
from monitor.bed import MAX_NAME, Bed
from monitor.config import BedConfig
from monitor.offline.analyze import play
from monitor.settings import unknown

Row = dict[str, Any]

_HRV = get_args(IndexName)
# The analysis that gives an index. Any other index can be tabled too, at the cost of running them all.
ANALYSIS_OF = {
    **dict.fromkeys(("hr", "ectopy", "afib_burden", "afib_features"), "rhythm"),
    **dict.fromkeys(_HRV, "hrv"),
    **dict.fromkeys(("apnea_minute", "apnea_night", "apnea_features", "breathing"), "apnea"),
    **dict.fromkeys(("intervals", "amplitudes", "lvh", "lvh_features", "median_beat"), "twelve-lead"),
    **dict.fromkeys(("fhr", "ctg_class"), "ctg"),
    **dict.fromkeys(("ctg_features", "acidemia_risk", "ctg_reading"), "ctg-risk"),
}
_SWITCHED_ON_IN = {"afib_features": "afib", "apnea_features": "apnea", "lvh_features": "twelve-lead"}
_WORST_LAST = ("valid", "questionable", "unavailable")
_HELD_JOBS = 64
_LATEST_S = 900.0  # no index comes later than this after its `t`


def index_names(text: str) -> list[str]:
    """An unknown name may be a recording's own index, so only a likely slip is refused before any file is read."""
    names = [name.strip().lower() for name in text.split(",") if name.strip()]
    for name in names or [""]:
        if name not in ANALYSIS_OF and (not name or difflib.get_close_matches(name, ANALYSIS_OF, 1, 0.85)):
            raise unknown(f"the index {name!r}", name, ANALYSIS_OF)
    return names


def settings(indices: Sequence[str], base: BedConfig) -> BedConfig:
    """`base`, with what makes these indices and nothing more."""
    tables: dict[str, dict[str, Any]] = {
        _SWITCHED_ON_IN[x]: {"features": True} for x in indices if x in _SWITCHED_ON_IN
    }
    if of_hrv := [name for name in indices if name in _HRV]:
        tables["hrv"] = {"indices": of_hrv}
    known = all(name in ANALYSIS_OF for name in indices)
    return BedConfig(only=sorted({ANALYSIS_OF[x] for x in indices}) if known else None, analysis=tables).over(base)


def _row(found: dict[str, Index], indices: Sequence[str]) -> Row:
    parts = [found[name] for name in indices if name in found]
    validity = max((part.validity for part in parts), key=_WORST_LAST.index)
    row: Row = {"t_s": round(parts[0].t, 6), "channel": parts[0].channel, "validity": validity}
    for part in parts:
        row |= {f"{part.name}.{key}" if key in row else key: value for key, value in part.values.items()}
    return row


class Extractor:
    """A row for each moment and channel at which all the indices are given."""

    def __init__(self, recording: Recording, indices: Sequence[str], config: BedConfig, last: bool = False) -> None:
        self._recording, self._indices, self._last = recording, list(dict.fromkeys(indices)), last
        self._held: deque[Job] = deque(maxlen=_HELD_JOBS)
        self._open: dict[tuple[float, str | None], dict[str, Index]] = {}
        self._seen: set[str] = set()
        # For the last row, earlier windows need not be worked out. The balance class alone remembers them.
        lazy = last and all(name in ANALYSIS_OF and name != "hrv_wavelet" for name in indices)
        name, defer = recording.name[:MAX_NAME], self._defer if lazy else None
        self.bed = Bed(name, recording, settings(self._indices, config), defer=defer, strict=True)
        self._ready: list[Job] = []

    def _defer(self, _: Bed, job: Job) -> None:
        (self._held if job.sheddable else self._ready).append(job)

    def _joined(self, events: Iterable[Event]) -> Iterator[Row]:
        for event in events:
            if type(event) is Index:
                self._seen.add(event.name)
                if event.name in self._indices:
                    key = event.t, event.channel
                    self._open.setdefault(key, {})[event.name] = event
                    if len(self._open[key]) == len(self._indices):
                        yield _row(self._open.pop(key), self._indices)
                    while self._open and (oldest := next(iter(self._open)))[0] < event.t - _LATEST_S:
                        del self._open[oldest]

    def _done(self, job: Job) -> Iterator[Row]:
        return self._joined(self.bed.take(job, self.bed.run(job)))

    def _all(self, duration_s: float | None) -> Iterator[Row]:
        for events in play(self.bed, self._recording, None, duration_s):
            yield from self._joined(events)
            while self._ready:
                yield from self._done(self._ready.pop(0))

    def _newest(self, duration_s: float | None) -> list[Row]:
        rows = {row["channel"]: row for row in self._all(duration_s)}
        while self._held and (not rows or self._held[-1].at >= min(row["t_s"] for row in rows.values()) - 1e-6):
            for row in self._done(self._held.pop()):
                if row["t_s"] > rows.setdefault(row["channel"], row)["t_s"]:
                    rows[row["channel"]] = row
        return sorted(rows.values(), key=lambda row: row["channel"] or "")

    def rows(self, duration_s: float | None = None) -> Iterator[Row]:
        row = None
        for row in self._newest(duration_s) if self._last else self._all(duration_s):
            yield row
        if row is None and (lacking := [name for name in self._indices if name not in self._seen]):
            others = f"; it gives {', '.join(sorted(self._seen))}" if self._seen else ""
            raise InputError(f"its {self.bed.now_s:.0f} s of signal give no {', '.join(lacking)}{others}")
        if row is None:
            raise InputError(f"{', '.join(self._indices)} never come at the same moment; table them apart")
