"""What is kept of a recording's events. The summary and the report both take their figures from it."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any

from msgspec import Struct

from devices.numerics import MAX_NUMERICS
from devices.source import Source
from dsp.blocks import Kind
from dsp.events import Alarm, Beat, Episode, Event, Index, Note
from monitor.console import clock
from monitor.offline.beats import BeatSeries
from monitor.offline.review import Occurrence, follow
from monitor.offline.series import Series, number
from monitor.offline.stretches import Stretch, seconds, within, without

FIGO = ("normal", "suspicious", "pathological")
OF_BEATS = ("couplet", "ventricular_run")  # episodes that the labels of the beats say too, and after corrections better
PRESSURES = ("systolic_mmhg", "mean_mmhg", "diastolic_mmhg")
# For each of our values, the device's own numerics that measure the same.
COUNTERPARTS = {
    ("hr", "bpm"): ("hr_bpm", "hr_per_min"),
    ("pulse", "bpm"): ("pulse_bpm", "pulse_per_min", "pressure_pulse_bpm", "pressure_pulse_per_min"),
    **{("pressure", key): (f"abp_{key}", f"art_{key}") for key in PRESSURES},
    ("respiration", "rate_per_min"): ("resp_per_min", "resp_bpm"),
    ("spo2", "percent"): ("spo2_percent",),
}

_FOLLOWED = {
    "hr": ("bpm",),
    "hrv": (
        *("mean_nn_ms", "sdnn_ms", "rmssd_ms", "pnn50_pct", "sd1_ms", "sd2_ms"),
        *("vlf_ms2", "lf_ms2", "hf_ms2", "lf_hf"),
    ),
    "intervals": ("pr_ms", "qrs_ms", "qt_ms", "qtc_ms", "qrs_axis_deg"),
    "apnea_minute": ("apnea", "probability"),
    "fhr": ("bpm", "baseline_bpm"),
    "ctg_class": ("variability_bpm", "stv_ms", "contractions_per_10min", "figo"),
    "acidemia_risk": ("probability",),
    "pulse": ("bpm",),
    "pressure": PRESSURES,
    "respiration": ("rate_per_min",),
    "spo2": ("percent",),
}
_PLACES = {name: float(k) for k, name in enumerate(FIGO)}
_TRENDED = frozenset(key for keys in COUNTERPARTS.values() for key in keys)
_WITH_MEDIAN = ("intervals", "lvh")
_OF_DEVICES = frozenset(("device", "temperature", "maternal_pressure", "maternal_spo2", "maternal_temperature"))


class Reading(Struct):
    """One of a device's own numerics over the recording. A device may send hundreds, so most keep no trend."""

    label: str
    unit: str
    lowest: float = math.inf
    highest: float = -math.inf
    last: float | None = None
    last_s: float = 0.0


def numerics_of(index: Index) -> dict[str, Any] | None:
    """The values, if the device measured them itself. An oximeter's `spo2` has other keys than the analysis's."""
    if index.name in _OF_DEVICES or (index.name == "spo2" and "spo2_percent" in index.values):
        whose = "maternal_" if index.name.startswith("maternal_") else ""
        return {whose + key: value for key, value in index.values.items()} if whose else index.values
    return None


class Tally:
    """Give it all events with `add`, and then set `end_s`. Figures are of the `span` without what is `left_out`."""

    def __init__(
        self, source: Source, settings: Mapping[str, Any], span: Stretch | None = None, left_out: Sequence[Stretch] = ()
    ) -> None:
        self.kinds, self.start, self.settings = {channel.kind for channel in source.channels}, source.start, settings
        self.end_s, self.span, self.left_out = 0.0, span, list(left_out)
        self.beats = BeatSeries()
        self.series: dict[tuple[str, str, str | None], Series] = defaultdict(Series)
        self.last: dict[tuple[str, str | None], Index] = {}
        self.latest: dict[tuple[str, str | None], Index] = {}  # the last that had values
        self.with_median: dict[str, Index] = {}  # the last median beat, and the results of its moment
        self.readings: dict[str, Reading] = {}
        self.alarms: dict[str, Occurrence] = {}  # ours
        self.alerts: dict[str, Occurrence] = {}  # the device's
        self.notes: list[Note] = []
        self._episodes: dict[str, Episode] = {}
        self._newest: dict[str, Index] = {}

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if type(event) is Beat:
                if event.t >= 0:
                    self.beats.add(event)
            elif type(event) is Index:
                if (numerics := numerics_of(event)) is None:
                    self._add_index(event)
                else:
                    self._add_numerics(event, numerics)
            elif type(event) is Alarm:
                follow(self.alerts if event.code == "device_alert" else self.alarms, event)
            elif type(event) is Episode:
                self._episodes[event.id] = event
            elif type(event) is Note:
                self.notes.append(event)

    def _add_index(self, index: Index) -> None:
        name, available = index.name, index.validity != "unavailable"
        channel = None if name == "pressure" else index.channel  # of several lines, one is in use at a time
        for key in _FOLLOWED.get(name, ()):
            value = index.values.get(key) if available else None
            value = _PLACES.get(value, math.nan) if isinstance(value, str) else number(value)
            self.series[name, key, channel].add(index.t, value, index.validity == "valid")
        if self.span is None or index.t <= self.span[1] or (name, channel) not in self.last:
            self.last[name, channel] = index
        if available:
            self.latest[name, channel] = index
        if name in _WITH_MEDIAN or (name == "median_beat" and index.details):
            self._newest[name] = index
            if (median := self._newest.get("median_beat")) and median.at == index.at:
                self.with_median = {name: each for name, each in self._newest.items() if each.at == median.at}

    def _add_numerics(self, index: Index, numerics: dict[str, Any]) -> None:
        for key, given in numerics.items():
            about, value = (index.details or {}).get(key) or {}, number(given)
            sure = index.validity == "valid" and not about.get("questionable")
            if key in _TRENDED:
                self.series["device", key, None].add(index.t, value, sure)
            if sure and value == value and (key in self.readings or len(self.readings) < MAX_NUMERICS):
                reading = self.readings.setdefault(key, Reading(about.get("label", ""), about.get("unit", "")))
                reading.lowest, reading.highest = min(reading.lowest, value), max(reading.highest, value)
                reading.last, reading.last_s = value, index.t

    @property
    def counted(self) -> list[Stretch]:
        return without(within([self.span or (0.0, self.end_s)], (0.0, self.end_s)), self.left_out)

    @property
    def whole(self) -> bool:
        """Whether all of the recording counts."""
        return seconds(self.counted) >= self.end_s

    @property
    def has_ecg(self) -> bool:
        return Kind.ECG in self.kinds

    @property
    def episodes(self) -> list[Episode]:
        return sorted((e for e in self._episodes.values() if e.end != e.t), key=lambda episode: episode.t)

    def of(self, name: str, key: str) -> list[tuple[str | None, Series]]:
        """The series that have a value, by channel."""
        return [(c, x) for (n, k, c), x in self.series.items() if (n, k) == (name, key) and len(x.known)]

    def spans(self, kind: str) -> list[Stretch]:
        own = (e for e in self._episodes.values() if e.kind == kind and e.end != e.t)
        return sorted((max(e.t, 0), self.end_s if e.end is None else max(e.end, 0)) for e in own)

    def until_s(self, alarm: Occurrence) -> float:
        return self.end_s if alarm.ended_s is None else max(alarm.ended_s, 0)

    def is_left_out(self, alarm: Occurrence) -> bool:
        """Whether none of it, from its onset to its end, lies in what counts."""
        reach = alarm.first.t - 1e-3, self.until_s(alarm) + 1e-3
        return not self.whole and not within(self.counted, reach)

    def moment(self, time_s: float) -> str:
        """From the start, and by the clock if that is known."""
        if time_s < 0:
            return "a time before the start"
        return clock(time_s) + (f" ({self.start + timedelta(seconds=time_s):%H:%M:%S})" if self.start else "")
