"""A recording's events, kept so that any stretch of them is found at once."""

import bisect
import math
from array import array
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain
from typing import Any

import msgspec
import numpy as np
from msgspec import Raw, Struct, structs

from dsp.blocks import Array
from dsp.errors import InputError
from dsp.events import Alarm, Beat, Episode, Note, Stay
from monitor.offline.beats import BeatSeries
from monitor.offline.review import Occurrence, follow
from monitor.offline.stretches import Stretch, united

TRENDS: dict[str, tuple[str, ...]] = {
    "hr": ("bpm",),
    "fhr": ("bpm", "baseline_bpm"),
    "pulse": ("bpm",),
    "spo2": ("percent", "spo2_percent"),
    "pressure": ("systolic_mmhg", "mean_mmhg", "diastolic_mmhg"),
    "respiration": ("rate_per_min",),
    "hrv": ("rmssd_ms",),
    "intervals": ("qtc_ms",),
    "apnea_minute": ("probability",),
    "ctg_class": ("figo", "stv_ms", "contractions_per_10min"),
    "device": (),  # whatever it sends
}
MEASURED = ("rhythm", "intervals", "lvh")  # kept whole, for the twelve-lead sheet
MAX_TRENDS = 48  # a device may send hundreds of numerics, and gets half of these
_MEASURED_EVERY_S = 10.0
_GRADES = {"normal": 1, "suspicious": 2, "pathological": 3}
_VALIDITY = {"questionable": 1, "valid": 2}


class _Index(Struct, tag_field="type", tag="index", gc=False):
    """Indices are most of a recording's text, and few are shown, so their values are left unread."""

    t: float
    name: str
    values: Raw
    validity: str = "valid"
    reason: str | None = None
    channel: str | None = None


_EVENTS = msgspec.json.Decoder(list[list[Beat | _Index | Episode | Alarm | Note | Stay]])
_VALUES = msgspec.json.Decoder(list[dict[str, Any]])


def binned(rows: Array, begin_s: float, end_s: float, columns: int) -> dict[str, Any]:
    """Of rows of time, value and validity: the mean, least and greatest value in each column that has any."""
    times_s, values, sure = rows.T
    first, last = times_s.searchsorted((begin_s, end_s))
    near = slice(max(first - 1, 0), last + 1)  # one more at either end, so that a line reaches the edges
    step_s = float(np.median(np.diff(times_s[:1000]))) if len(times_s) > 1 else 1.0
    times_s, values, column_s = times_s[near], values[near], (end_s - begin_s) / columns
    starts = np.flatnonzero(np.diff((times_s - begin_s) // column_s, prepend=-np.inf))
    with np.errstate(invalid="ignore"):
        mean = np.add.reduceat(np.nan_to_num(values), starts) / np.add.reduceat(~np.isnan(values), starts)
    found = {"mean": mean, "low": np.fmin.reduceat(values, starts), "high": np.fmax.reduceat(values, starts)}
    return {name: row.round(3).tolist() for name, row in found.items()} | {
        "t": (np.add.reduceat(times_s, starts) / np.diff(starts, append=len(values))).round(3).tolist(),
        "sure": np.minimum.reduceat(sure[near], starts).tolist(),
        "step_s": max(step_s, column_s),
    }


class Contents:
    """Times are those of the file: the events' own, less `offset_s`."""

    def __init__(self, offset_s: float = 0.0) -> None:
        self.beats = BeatSeries()
        self.gaps: list[Stretch] = []
        self._offset_s = offset_s
        self._alarms: dict[str, Occurrence] = {}
        self._episodes: dict[str, Episode] = {}
        self._notes: list[tuple[float, str, str]] = []
        self._trends: dict[tuple[str, str, str | None], array[float]] = {}  # rows of time, value, and whether valid
        self._measured: dict[str, list[_Index]] = {name: [] for name in MEASURED}

    def add(self, arrays: bytes, gaps: Iterable[Stretch] = (), until_s: float = math.inf) -> None:
        """Take JSON arrays of events, with commas between."""
        self.gaps[-1:] = united([*self.gaps[-1:], *gaps])
        indices: dict[tuple[str, str | None], list[_Index]] = defaultdict(list)
        try:
            events = list(chain.from_iterable(_EVENTS.decode(b"[%b]" % arrays)))
            for event in events if self._offset_s else ():
                event.t -= self._offset_s
            for event in events if until_s == math.inf else (event for event in events if event.t <= until_s):
                if type(event) is _Index:
                    indices[event.name, event.channel].append(event)
                elif type(event) is Beat:
                    self.beats.add(event)
                else:
                    self._add_mark(event)
            for (name, channel), own in indices.items():
                if name in TRENDS:
                    self._add_trends(name, channel, own)
                if name in MEASURED:  # copies, or each would hold on to the whole text
                    self._measured[name] += (structs.replace(index, values=index.values.copy()) for index in own)
        except (msgspec.DecodeError, TypeError, UnicodeError, OverflowError, RecursionError) as error:
            raise InputError(f"its events are damaged ({error})") from None

    def _add_trends(self, name: str, channel: str | None, indices: list[_Index]) -> None:
        """A column at a time, since this decides how soon a day is shown."""
        keys, found = TRENDS[name], _VALUES.decode(b"[%b]" % b",".join([index.values for index in indices]))
        times_s, validity = np.array([x.t for x in indices]), np.array([_VALIDITY.get(x.validity, 0) for x in indices])
        for key in keys or dict.fromkeys(chain.from_iterable(found)):
            given = [_GRADES.get(str(x.get(key))) for x in found] if key == "figo" else [x.get(key) for x in found]
            values = np.array([value if type(value) in (float, int) else math.nan for value in given], float)
            rows = np.stack([times_s, np.where(validity, values, np.nan), validity == 2], axis=1)
            room = len(self._trends) < (MAX_TRENDS if keys else MAX_TRENDS // 2)
            if (name, key, channel) in self._trends or (room and not np.isnan(values).all()):
                rows = rows if keys else rows[[key in x for x in found]]  # a device's message may hold only some
                self._trends.setdefault((name, key, channel), array("d")).frombytes(rows.tobytes())

    def _add_mark(self, event: Any) -> None:
        event.at -= self._offset_s
        if isinstance(event, Alarm):
            follow(self._alarms, event)
        elif isinstance(event, Episode):
            self._episodes[event.id] = event
            if event.end is not None:
                event.end -= self._offset_s
        elif isinstance(event, Note):
            marks = event.kind == "marker" or (event.values or {}).get("action") == "mark"
            self._notes.append((event.t, "marker" if marks else event.kind, event.text))
        else:
            self._notes.append((event.t, "stay", event.state.capitalize()))

    @property
    def episodes(self) -> list[Episode]:
        return sorted((e for e in self._episodes.values() if e.end != e.t), key=lambda episode: episode.t)

    def marks(self) -> dict[str, Any]:
        """An alarm has the onset of its cause as `t`, and the moment that it was given as `at`."""
        alarms = [
            {key: getattr(each.first, key) for key in ("t", "at", "code", "category", "channel", "evidence")}
            | {"message": each.message, "priority": each.priority, "end": each.ended_s}
            | {"acknowledged": each.acknowledged_s, "escalated": each.escalated_s}
            for each in sorted(self._alarms.values(), key=lambda each: each.first.at)
        ]
        episodes = [{key: getattr(e, key) for key in ("t", "end", "kind", "shape", "channel")} for e in self.episodes]
        notes = [{"t": t, "kind": kind, "text": text} for t, kind, text in sorted(self._notes)]
        return {"alarms": alarms, "episodes": episodes, "notes": notes}

    def trends(self, begin_s: float, end_s: float, columns: int) -> list[dict[str, Any]]:
        return [
            {"index": name, "key": key, "channel": channel}
            | binned(np.array(rows).reshape(-1, 3), begin_s, end_s, columns)
            for (name, key, channel), rows in self._trends.items()
        ]

    def measured(self, time_s: float) -> dict[str, Any]:
        """Of each of `MEASURED`, the result that came nearest to a moment, if one came near."""
        found = {}
        for name, indices in self._measured.items():
            k = bisect.bisect_left(indices, time_s, key=lambda index: index.t)
            index = min(indices[max(k - 1, 0) : k + 1], key=lambda index: abs(index.t - time_s), default=None)
            if index and abs(index.t - time_s) <= _MEASURED_EVERY_S:
                found[name] = index
        return found
