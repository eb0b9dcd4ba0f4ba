"""One live bed: its feed, what only wall time can tell about it, and its events on their way to the bus."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from devices.size import Watch
from devices.source import Feed
from devices.timing.paced import Paced
from dsp.blocks import Batch, Block
from dsp.events import Alarm, Episode, Event, Index, Note, Status, Wave, to_json
from dsp.stage import Condition, Finding
from monitor.bed import Bed
from monitor.live.bus import Bus

HEARTBEAT_S = 1.0
SILENT_BEATS = 4  # a feed that gives nothing for more heartbeats than this is lost
OVERLOAD_S = 30.0  # `overload` lasts this long after its last sign

_FREE_FORM = frozenset((Alarm, Episode, Index, Note))
_log = logging.getLogger(__name__)


class Keeper(Protocol):
    """Stores what a bed saw and said, before it is announced."""

    def keep(self, bed: Bed, batch: Batch | None, events: Sequence[Event]) -> "asyncio.Future[Any] | None":
        """Must not block. If it returns a future, the events are held until that is done, so it must be soon."""


class LiveBed:
    def __init__(self, bed: Bed, feed: Feed, bus: Bus, run_id: str, keeper: Callable[[], Keeper | None]) -> None:
        self.bed, self.feed = bed, feed
        self.started = self.ended = False
        self.listening = False  # whether silence is the feed's doing
        self._bus, self._run_id, self._keeper = bus, run_id, keeper
        self._speed = feed.speed if isinstance(feed, Paced) else 1.0
        self._silent_beats = 0  # counted, not timed, so that a monitor that stood still does not blame its devices
        self._lost = self._keeper_failed = False
        self._size = Watch(feed.channels)
        self._overloaded_s: float | None = None
        self._held: deque[tuple[asyncio.Future[Any] | None, Sequence[Event]]] = deque()

    @property
    def can_wait(self) -> bool:
        """History and fast replay slow down when the machine is busy. A patient does not."""
        return self._speed > 1 or 0 < self.feed.head_start_s >= self.bed.now_s

    @property
    def gates(self) -> list[asyncio.Future[Any]]:
        return [gate for gate, _ in self._held if gate]

    def push(self, batch: Batch) -> None:
        self._silent_beats = 0
        if self._lost:
            self._lost = False
            self.report("device_lost", False)
        events = self.bed.push(batch)
        self.publish(waves(self.bed.name, batch) + events if self._bus.wants(Wave) else events, batch)
        if self._size.add(batch):
            self.report("wrong_unit", self._size.swing_mv is not None, swing_mv=self._size.swing_mv)

    def report(self, code: str, present: bool, channel: str | None = None, /, **evidence: Any) -> None:
        if not (present and self.ended):
            condition = Condition(code=code, at=self.bed.now_s, present=present, channel=channel, evidence=evidence)
            self.publish(self.bed.report([condition]))

    def take_result(self, findings: Sequence[Finding] | None, now_s: float) -> None:
        """What a job found, or None if it was shed."""
        if findings is None:
            self.feed.counters["jobs_shed"] += 1
            self.overloaded(now_s, jobs_shed=self.feed.counters["jobs_shed"])
        elif findings:
            self.publish(self.bed.report(findings))

    def overloaded(self, now_s: float, **evidence: Any) -> None:
        self._overloaded_s = now_s
        self.report("overload", True, **evidence)

    def heartbeat(self, now_s: float) -> None:
        engine = self.bed.engine
        self._silent_beats += self.listening
        if self._silent_beats * min(self._speed, 1.0) > SILENT_BEATS:
            engine.audio_paused_until_s -= HEARTBEAT_S  # its timer would stand still with the signal
            if not self.ended and not any(a.code == "device_lost" and a.state == "active" for a in engine.standing):
                self._lost = True
                self.report("device_lost", True, silent_s=(self._silent_beats - 1) * HEARTBEAT_S)
        if self._overloaded_s is not None and now_s - self._overloaded_s > OVERLOAD_S:
            self._overloaded_s = None
            self.report("overload", False)
        if self._bus.wants(Status):
            self.publish([self.status()])

    def status(self) -> Status:
        status = self.bed.status()
        status.monitor = self._run_id
        if self.ended:
            status.state = "ended"
        return status

    def publish(self, events: Sequence[Event], batch: Batch | None = None) -> None:
        for event in events:
            if type(event) in _FREE_FORM:
                _make_encodable(event)
        gate = failure = None
        if not self._keeper_failed and (keeper := self._keeper()):
            try:
                gate = keeper.keep(self.bed, batch, events)
            except Exception as error:
                _log.exception("the recording of bed %s failed", self.bed.name)
                self._keeper_failed, failure = True, f"{type(error).__name__}: {error}"
        if gate is not None or self._held:
            self._held.append((gate, events))
            if gate is not None:
                gate.add_done_callback(lambda _: self.release())
        elif events:
            self._bus.publish(events)
        if failure:
            self.report("recording_failed", True, "recorder", error=failure)

    def release(self, everything: bool = False) -> None:
        while self._held and (everything or (gate := self._held[0][0]) is None or gate.done()):
            self._bus.publish(self._held.popleft()[1])


def _make_encodable(event: Event) -> None:
    """One odd value, such as an undecodable file name in an error, must not stop the outputs that carry alarms."""
    try:
        to_json(event)
    except (ValueError, TypeError, NotImplementedError, OverflowError, RecursionError):
        for name in ("evidence", "values", "details"):
            if table := getattr(event, name, None):
                setattr(event, name, {str(key): _encodable(value) for key, value in table.items()})
        for name in ("message", "text", "reason"):
            if text := getattr(event, name, None):
                setattr(event, name, _encodable(text))


def _encodable(value: Any) -> Any:
    return value if type(value) in (bool, int, float, type(None)) else str(value).encode(errors="replace").decode()


def waves(bed: str, batch: Batch) -> list[Event]:
    events: list[Event] = []
    for block in batch.blocks:
        if isinstance(block, Block) and len(block.samples):
            rate_hz = block.rate_hz
            t, at = block.start / rate_hz, (block.start + len(block.samples) - 1) / rate_hz
            for channel, samples in zip(block.channels, block.samples.T.round(4).tolist(), strict=True):
                if (total := sum(samples)) != total:
                    samples = [x if x == x else None for x in samples]
                name, kind, unit = channel.name, channel.kind, channel.unit
                events.append(
                    Wave(bed=bed, t=t, at=at, channel=name, kind=kind, unit=unit, rate_hz=rate_hz, samples=samples)
                )
    return events
