"""What the screen remembers of each bed, so that a page that opens shows the recent past at once."""

import time
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import Any

from msgspec import structs

from dsp.blocks import Kind
from dsp.events import Alarm, Beat, Episode, Event, Index, Note, Status, Stay, Wave
from monitor.alarms.standing import Standing, urgency
from monitor.outputs.device_numbers import DeviceNumbers, Number, is_from_device
from monitor.outputs.web.traces import Trace

LABOUR = (Kind.FHR, Kind.MHR, Kind.TOCO)
SWEPT = (Kind.PLETH, Kind.ABP, Kind.RESP, Kind.OTHER)  # besides the ECG, in the order that pages show them
WAVE_S, LABOUR_S = 60.0, 12 * 3600.0
TILE_WAVE_S, TILE_LABOUR_S = 15.0, 1800.0
MAX_RATE_HZ, MAX_LABOUR_RATE_HZ, MAX_CHANNELS = 20_000, 50, 32
MAX_SIGNAL_S = 1e10
MAX_ALARMS, MAX_NOTES, MAX_EPISODES, MAX_BEATS = 200, 200, 5000, 300
STRIP_BYTES = 64 * 2**20  # for all beds together
TREND_POINTS, TREND_STEP_S = 480, 10.0
# The value that each tile plots, by index; the first of several is drawn as a line in a band of the others.
TRENDS: dict[str, str | tuple[str, ...]] = {
    "hr": "bpm", "hrv": "rmssd_ms", "afib_burden": "last_1h_percent", "apnea_minute": "probability",
    "intervals": "qtc_ms", "lvh": "probability", "ctg_class": "class", "acidemia_risk": "probability",
    "ctg_reading": "probability", "pulse": "bpm", "spo2": "percent", "respiration": "rate_per_min",
    "pressure": ("mean_mmhg", "diastolic_mmhg", "systolic_mmhg"), "oximetry": "odi3_per_h",
}  # fmt: skip
_ON_TILES = {*TRENDS, "fhr"}
TILE_NUMBERS = 6  # of a device's own
FEW_BEDS = 12  # up to this many, a tile has room for more than one wave


def as_ranked(alarm: Alarm) -> dict[str, Any]:
    return {**structs.asdict(alarm), "urgency": urgency(alarm)}


class OutdatedError(Exception):
    """The event belongs to a stay that is no longer shown."""


class BedHistory:
    def __init__(self, past_s: float) -> None:
        self.past_s = past_s
        self.shown = self.handed_over = False
        self.run: str | None = None
        self.admission = 0
        self.now_s = 0.0
        self.heard_s = time.monotonic()  # when signal time last moved
        self.status: Status | None = None
        self.traces: dict[str, Trace] = {}
        self.baselines: dict[str, Trace] = {}
        self.beats: deque[Beat] = deque(maxlen=MAX_BEATS)
        self.indices: dict[tuple[str, str | None], Index] = {}
        self.trends: dict[tuple[str, str | None], deque[tuple[Any, ...]]] = {}
        self.numbers = DeviceNumbers()
        self.episodes: dict[str, Episode] = {}
        self.notes: deque[Note] = deque(maxlen=MAX_NOTES)
        self.alarms: dict[str, dict[str, Any]] = {}  # by id: when it began and ended, and its last event
        self.standing = Standing()
        self.awaited: dict[str, float] = {}  # when each alarm's strip will be complete
        self.leads: list[str] = []  # the ECG, in the order that pages show it
        self.empty: list[str] = []  # channels that have brought nothing but gaps
        self.on_tile: list[str] = []  # the waves of its tile
        self.few = True  # whether the ward has few beds
        self.rearranged = False  # since pages were last told

    def take(self, event: Event) -> bool:
        """Remember an event, and say whether the ward's tile needs it."""
        if event.at > self.now_s:
            self.now_s, self.heard_s = event.at, time.monotonic()
        if type(event) is Wave:
            self._wave(event)
            return event.channel in self.on_tile or event.kind in LABOUR
        if type(event) is Beat:
            self.beats.append(event)
            return not self.leads
        if type(event) is Index:
            if is_from_device(event):
                self.numbers.take(event)
                return False
            self._index(event)
            return event.name in _ON_TILES
        if type(event) is Status:
            before, self.status, self.standing = self.status, event, Standing()
            for alarm in event.alarms:
                self._alarm(alarm)
            if before is None or before.channels != event.channels:
                self.arrange()
        elif type(event) is Alarm:
            self._alarm(event)
        elif type(event) is Episode and (event.values or {}).get("cause") != "gap":  # the trace shows its gaps
            self.episodes[event.id] = event
            _trim(self.episodes, MAX_EPISODES)
        elif type(event) is Stay:
            self.indices.clear()  # of a patient who is not watched, or was not
            self.numbers = DeviceNumbers()
        elif type(event) is Note:
            self.notes.append(event)
        return isinstance(event, Status | Alarm | Stay)

    @property
    def replay_ended(self) -> bool:
        return self.status is not None and self.status.replay and self.status.state == "ended"

    def arrange(self) -> None:
        """Choose what is shown. A channel that has never had a sample takes no room, unless none has had one."""
        before, declared = (self.leads, self.empty, self.on_tile), self.status.channels if self.status else []
        self.empty = [name for name, trace in self.traces.items() if not trace.sampled]
        used = [channel for channel in declared if channel.name not in self.empty] or declared
        ecg = [channel.name for channel in used if channel.kind == Kind.ECG]
        usual = ["II", "V1", "V5"] if "II" in ecg else []
        leads = [name for name in dict.fromkeys([*usual, *ecg]) if name in ecg]
        others = [channel.name for kind in SWEPT for channel in used if channel.kind == kind]
        self.on_tile = (leads[:1] + others if others else leads[:2])[: 3 if self.few else 1]
        self.leads = leads or [channel.name for channel in declared if channel.kind == Kind.ECG][:1]
        self.rearranged |= before != (self.leads, self.empty, self.on_tile)

    def device_numbers(self, full: bool) -> list[Number]:
        """In a large ward, only a tile without a wave has room for them."""
        if not self.numbers or not (full or self.few or not self.on_tile):
            return []
        return self.numbers.shown(self.now_s, self.standing)[: None if full else TILE_NUMBERS]

    def ranked(self) -> list[dict[str, Any]]:
        """The standing alarms for a page, which keeps no account of its own and sorts a ward's by `urgency`."""
        return [as_ranked(alarm) for alarm in self.standing.by_urgency()]

    def snapshot(self, full: bool) -> dict[str, Any]:
        """All that the bed's own view needs, or else what its tile does."""
        waves = [
            trace.read(0 if full else self.now_s - (TILE_LABOUR_S if trace.kind in LABOUR else TILE_WAVE_S))
            for trace in self.traces.values()
            if full or trace.name in self.on_tile or trace.kind in LABOUR
        ]
        plotted = None if self.on_tile else "spo2"  # on a tile without a wave
        snapshot: dict[str, Any] = {
            "status": self.status,
            "standing": self.ranked(),
            "now": self.now_s,
            "heard": self.heard_s,
            "leads": self.leads,
            "empty": self.empty,
            "tile": self.on_tile,
            "waves": waves,
            "beats": list(self.beats) if full or not self.leads else [],
            "indices": [index for index in self.indices.values() if full or index.name in _ON_TILES],
            "numbers": self.device_numbers(full),
            "trends": [[*key, list(points)] for key, points in self.trends.items() if full or key[0] == plotted],
        }
        if full:
            snapshot |= {
                "baselines": [trace.read(0) for trace in self.baselines.values()],
                "episodes": list(self.episodes.values()),
                "notes": list(self.notes),
                "alarms": list(self.alarms.values()),
            }
        return snapshot

    def strip(self, alarm_id: str) -> dict[str, Any]:
        """The signal around an alarm's onset and announcement, from three ECG leads and four others at most."""
        record = self.alarms[alarm_id]
        end_s = record["began"] + 6
        start_s = max(record["alarm"].t - 6, end_s - 30)
        ecg = [self.traces[name] for name in self.leads if name in self.traces]
        kinds = (Kind.PLETH, Kind.ABP, Kind.RESP, Kind.SPO2, Kind.OTHER)
        others = [trace for kind in kinds for trace in self.traces.values() if trace.kind == kind and trace.sampled]
        return {
            "start": start_s,
            "end": end_s,
            "waves": [trace.read(start_s, end_s) for trace in ecg[: 2 if len(others) > 2 else 3] + others[:4]],
            "beats": [beat for beat in self.beats if start_s <= beat.t <= end_s],
        }

    def _wave(self, wave: Wave) -> None:
        trace = self.traces.get(wave.channel)
        if trace is None or trace.rate_hz != wave.rate_hz:
            seconds, most_hz = (LABOUR_S, MAX_LABOUR_RATE_HZ) if wave.kind in LABOUR else (WAVE_S, MAX_RATE_HZ)
            if not 0 < wave.rate_hz <= most_hz or len(self.traces) >= MAX_CHANNELS:
                return
            trace = self.traces[wave.channel] = Trace(wave.channel, wave.kind, wave.unit, wave.rate_hz, seconds)
        trace.write(wave.t, wave.samples)
        if trace.sampled == (wave.channel in self.empty):
            self.arrange()

    def _index(self, index: Index) -> None:
        key = index.name, None if index.name == "pressure" else index.channel  # one number, from the line in use
        self.indices[key] = index
        _trim(self.indices, 4 * MAX_CHANNELS)
        if index.name == "fhr":
            name = index.channel or ""
            if name not in self.baselines:
                self.baselines[name] = Trace(name, "baseline", "bpm", 1.0, LABOUR_S)
                _trim(self.baselines, MAX_CHANNELS)
            self.baselines[name].write(index.t, [index.values.get("baseline_bpm")])
        elif index.name in TRENDS:
            if key not in self.trends:
                self.trends[key] = deque(maxlen=TREND_POINTS)
                _trim(self.trends, MAX_CHANNELS)
            points = self.trends[key]
            if not points or index.t >= points[-1][0] + TREND_STEP_S - 0.5:
                points.append(_point(index))

    def _alarm(self, alarm: Alarm) -> None:
        if alarm.id not in self.alarms:
            # Where the start was missed, as by a central station that joins late, the onset stands in for it.
            self.alarms[alarm.id] = {"began": alarm.at if alarm.phase == "start" else alarm.t, "ended": None}
            self.awaited[alarm.id] = self.alarms[alarm.id]["began"] + 7.5  # its last beats are labelled by then
        record = self.alarms[alarm.id]
        record["alarm"] = alarm
        if alarm.state != "active" and record["ended"] is None:
            record["ended"] = alarm.at
        self.standing.take(alarm)
        self.numbers.take_alarm(alarm)
        _trim(self.alarms, MAX_ALARMS)


def _point(index: Index) -> tuple[Any, ...]:
    """The time and the value, followed by True if that is questionable."""
    keys = TRENDS[index.name]
    value = index.values.get(keys) if isinstance(keys, str) else [index.values.get(key) for key in keys]
    if index.validity == "questionable":
        return index.t, value, True
    return index.t, None if index.validity == "unavailable" else value


def _trim(table: dict[Any, Any], size: int) -> None:
    while len(table) > size:
        del table[next(iter(table))]


class History:
    """All beds. Strips outlive the samples that they were cut from, until newer ones need the room.

    `past_s` says how much of a bed's signal is history that comes all at once. Pages do not see the bed until that is
    over, or they would flash and sound through an hour of old alarms.
    """

    def __init__(self, past_s: Callable[[str], float] = lambda bed: 0.0) -> None:
        self._past_s = past_s
        self.beds: dict[str, BedHistory] = {}
        self._strips: OrderedDict[tuple[str, str | None, str], dict[str, Any]] = OrderedDict()
        self._strip_bytes = 0

    def take(self, event: Event) -> tuple[bool, bool]:
        """Returns whether the ward's tile needs the event, and whether pages must now be told of the bed anew."""
        if not (abs(event.t) < MAX_SIGNAL_S and abs(event.at) < MAX_SIGNAL_S):
            raise ValueError("its time is out of range")
        run = event.run
        bed = self.beds.get(event.bed)
        restarted = bed is not None and run and bed.run and run != bed.run
        if bed is None or restarted or event.admission > bed.admission:  # signal time begins again
            self._drop_strips(event.bed)
            bed = self.beds[event.bed] = BedHistory(self._past_s(event.bed))
            bed.admission = event.admission
        elif event.admission < bed.admission:  # a straggler from the patient before
            raise OutdatedError
        bed.run = run or bed.run
        if bed.few != (len(self.beds) <= FEW_BEDS):
            bed.few = not bed.few
            bed.arrange()
        on_tile = bed.take(event)
        if bed.awaited:
            for alarm_id in [each for each, due_s in bed.awaited.items() if due_s <= bed.now_s]:
                del bed.awaited[alarm_id]
                if alarm_id in bed.alarms:
                    self._keep((event.bed, bed.run, alarm_id), bed.strip(alarm_id))
        rearranged, bed.rearranged = bed.rearranged, False
        if bed.shown or bed.status is None:
            return on_tile, bed.shown and rearranged
        bed.shown = not bed.past_s or bed.now_s > bed.past_s or bed.status.state == "ended"
        return on_tile, bed.shown

    def strip(self, name: str, alarm_id: str) -> dict[str, Any] | None:
        bed = self.beds.get(name)
        if bed is None or alarm_id not in bed.alarms:
            return None
        return self._strips.get((name, bed.run, alarm_id)) or bed.strip(alarm_id)

    def remove(self, name: str) -> None:
        self._drop_strips(name)
        del self.beds[name]

    def _drop_strips(self, name: str) -> None:
        for key in [key for key in self._strips if key[0] == name] if name in self.beds else ():
            self._strip_bytes -= _size(self._strips.pop(key))

    def _keep(self, key: tuple[str, str | None, str], strip: dict[str, Any]) -> None:
        if key not in self._strips:
            self._strips[key] = strip
            self._strip_bytes += _size(strip)
        while self._strip_bytes > STRIP_BYTES:
            self._strip_bytes -= _size(self._strips.popitem(last=False)[1])


def _size(strip: dict[str, Any]) -> int:
    return 1000 + 200 * len(strip["beats"]) + sum(len(wave["data"]) for wave in strip["waves"])
