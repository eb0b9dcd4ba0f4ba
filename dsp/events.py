"""Events: the same objects in files, on the bus, over MQTT and on the screen."""

import math
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec import Struct, field, structs

from dsp.blocks import Channel, Kind, Patient

Label = Literal["N", "S", "V", "F", "Q"]
Validity = Literal["valid", "questionable", "unavailable"]
Priority = Literal["high", "medium", "low"]
Category = Literal["physiological", "technical"]
Phase = Literal["start", "update", "escalate", "end", "reset"]
AlarmState = Literal["active", "latched", "inactive"]
StayState = Literal["admitted", "standby", "discharged", "removed"]


class Event(Struct, kw_only=True, omit_defaults=True, tag_field="type", gc=False):
    """`t` is the moment that an event is about and `at` when it was known, in seconds of signal.

    Plain defaults are left out of the JSON; a default made by a lambda is always written.
    """

    bed: str = field(default_factory=lambda: "")
    t: float
    at: float
    time: datetime | None = None
    run: str | None = None
    seq: int | None = None
    admission: int = 0  # how often the bed has taken a new patient in this run; signal time begins again each time

    @property
    def type(self) -> str:
        return str(self.__struct_config__.tag)


class Beat(Event, kw_only=True, tag="beat"):
    label: Label
    rr_ms: float | None
    paced: bool = False
    previous_label: Label | None = None  # the beat before, where the pause after it has changed its label


class Index(Event, kw_only=True, tag="index"):
    """A rolling value. `values` is flat; `details` holds anything larger, such as settings or a spectrum."""

    name: str
    values: dict[str, Any]
    validity: Validity = field(default_factory=lambda: "valid")
    reason: str | None = field(default_factory=lambda: None)
    channel: str | None = None
    details: dict[str, Any] | None = None


class Episode(Event, kw_only=True, tag="episode"):
    """A stretch from `t` to `end`. The last event with an id counts; `end` equal to `t` withdraws it."""

    id: str
    kind: str
    end: float | None
    shape: str | None = None
    channel: str | None = None
    values: dict[str, Any] | None = None


class Alarm(Event, kw_only=True, tag="alarm"):
    id: str
    code: str
    phase: Phase
    state: AlarmState
    acknowledged: bool
    priority: Priority
    category: Category
    message: str
    evidence: dict[str, Any]
    channel: str | None = None


class Note(Event, kw_only=True, tag="note"):
    """Something for the log: a user's `command`, a `marker` from a device, or `info`."""

    kind: str
    text: str
    values: dict[str, Any] | None = None


class Stay(Event, kw_only=True, tag="stay"):
    """Whether the bed's patient is watched. `reason` is given where nobody asked for the change."""

    state: StayState
    patient: Patient | None = None
    reason: str | None = None


class Wave(Event, kw_only=True, tag="wave"):
    """Raw samples of one channel from `t` on. Live only."""

    channel: str
    kind: Kind
    unit: str
    rate_hz: float
    samples: list[float | None]


class Status(Event, kw_only=True, tag="status"):
    """A bed's heartbeat, with the last event of each alarm that is active or latched. Live only."""

    state: Literal["starting", "running", "ended", "lost"]
    channels: list[Channel]
    analyses: list[str]
    alarms: list[Alarm]
    limits: dict[str, dict[str, float]]
    alarms_off: list[str]
    audio_paused_s: float
    synthetic: bool
    counters: dict[str, int]
    monitor: str | None = None
    stay: StayState = field(default_factory=lambda: "admitted")
    patient: Patient | None = None
    replay: bool = False  # a file or a simulator is played; no patient is behind it now


AnyEvent = Beat | Index | Episode | Alarm | Note | Stay | Wave | Status
_PLAIN = frozenset((type(None), bool, int, str))


def settled(events: Iterable[Event]) -> Iterator[Event]:
    """The same events, with each beat held until the next one has settled its label."""
    last: Beat | None = None
    for event in events:
        if isinstance(event, Beat):
            if last:
                yield structs.replace(last, label=event.previous_label) if event.previous_label else last
            last = event
        else:
            yield event
    yield from [last] if last else ()


def episode_id(kind: str, onset_s: float, channel: str | None = None) -> str:
    """An id that is the same in every run, from the onset as it was first seen."""
    return "-".join(filter(None, (kind, channel, f"{round(onset_s * 1000)}")))


def plain(value: Any) -> Any:
    """A value in built-in types, with None in place of NaN and infinity."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: item if type(item) in _PLAIN else plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    if isinstance(value, (np.ndarray, np.generic)):
        return plain(value.tolist())
    return value


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise NotImplementedError(f"an event cannot hold a {type(value).__name__}")


_ENCODER = msgspec.json.Encoder(enc_hook=_from_numpy)
_DECODER = msgspec.json.Decoder(AnyEvent)


def to_json(event: Event) -> bytes:
    return _ENCODER.encode(event)


def to_json_lines(events: Iterable[Event]) -> bytes:
    return _ENCODER.encode_lines(events)


def from_json(data: bytes | str) -> AnyEvent:
    """Read one event; fields that a later release adds are passed over. Raises ValueError if it is none."""
    try:
        event: AnyEvent = _DECODER.decode(data)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f"not an event: {error}") from None
    return event
