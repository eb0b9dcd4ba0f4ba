"""What the report keeps of a recording's events."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from dsp.blocks import Array
from dsp.events import Alarm, Beat, Episode, Event, Index, Note, settled
from monitor.offline.review import Occurrence, follow

_FOLLOWED = {
    "hr": ("bpm",),
    "hrv": (
        *("mean_nn_ms", "sdnn_ms", "rmssd_ms", "pnn50_pct", "sd1_ms", "sd2_ms"),
        *("vlf_ms2", "lf_ms2", "hf_ms2", "lf_hf"),
    ),
    "intervals": ("qtc_ms",),
    "apnea_minute": ("apnea", "probability"),
    "fhr": ("bpm", "baseline_bpm"),
    "ctg_class": ("variability_bpm", "contractions_per_10min", "figo"),
    "acidemia_risk": ("probability",),
}
_WITH_MEDIAN = ("intervals", "lvh")
FIGO = ("normal", "suspicious", "pathological")


def number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) else math.nan


class Series:
    """One value over time, NaN where it was unavailable."""

    def __init__(self) -> None:
        self._rows = array("d")

    def add(self, index: Index, key: str) -> None:
        value = index.values.get(key) if index.validity != "unavailable" else None
        self._rows.extend((index.t, FIGO.index(value) if value in FIGO else number(value), index.validity == "valid"))

    @property
    def columns(self) -> tuple[Array, Array, Array]:
        """Times, values, and whether each was valid."""
        rows = np.array(self._rows).reshape(-1, 3)
        return rows[:, 0], rows[:, 1], rows[:, 2] > 0

    @property
    def known(self) -> Array:
        values = self.columns[1]
        return values[~np.isnan(values)]


class Digest:
    def __init__(self, events: Iterable[Event]) -> None:
        self.series: dict[tuple[str, str, str | None], Series] = defaultdict(Series)
        self.latest: dict[tuple[str, str | None], Index] = {}  # the last that had values, or else the last
        self.with_median: dict[str, Index] = {}  # the last median beat, and the results of its moment
        self.alarms: dict[str, Occurrence] = {}
        self.notes: list[Note] = []
        self._newest: dict[str, Index] = {}
        episodes: dict[str, Episode] = {}
        beats, labels = array("d"), bytearray()
        for event in settled(events):
            if isinstance(event, Beat):
                if event.t > (beats[-2] if beats else -1e-9):
                    beats.extend((event.t, number(event.rr_ms)))
                    labels += event.label.encode()
            elif isinstance(event, Index):
                self._add_index(event)
            elif isinstance(event, Alarm):
                follow(self.alarms, event)
            elif isinstance(event, Episode):
                episodes[event.id] = event
            elif isinstance(event, Note):
                self.notes.append(event)
        self.episodes = sorted((e for e in episodes.values() if e.end != e.t), key=lambda episode: episode.t)
        self.beats_s, self.rr_ms = np.array(beats).reshape(-1, 2).T
        self.labels = labels.decode()

    def _add_index(self, index: Index) -> None:
        for key in _FOLLOWED.get(index.name, ()):
            self.series[index.name, key, index.channel].add(index, key)
        known = self.latest.get((index.name, index.channel))
        if index.validity != "unavailable" or known is None or known.validity == "unavailable":
            self.latest[index.name, index.channel] = index
        if index.name in _WITH_MEDIAN or (index.name == "median_beat" and index.details):
            self._newest[index.name] = index
            if (median := self._newest.get("median_beat")) and median.at == index.at:
                self.with_median = {name: each for name, each in self._newest.items() if each.at == median.at}

    def of(self, name: str, key: str) -> list[tuple[str | None, Series]]:
        """The series that have a value, by channel."""
        return [(c, x) for (n, k, c), x in self.series.items() if (n, k) == (name, key) and len(x.known)]

    def spans(self, kind: str, end_s: float) -> list[tuple[float, float]]:
        return [(max(e.t, 0), end_s if e.end is None else max(e.end, 0)) for e in self.episodes if e.kind == kind]
