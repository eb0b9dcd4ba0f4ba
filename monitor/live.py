"""Live monitoring: a task for each bed, and one bus."""

import asyncio
import logging
import os
import time
import uuid
from collections import deque
from collections.abc import Callable, Collection, Coroutine, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np

from devices.paced import Paced
from devices.source import Feed, Hub, Options, Recording
from dsp.blocks import Batch, Block
from dsp.errors import InputError
from dsp.events import Event, Status, Wave
from dsp.stage import Condition, Finding
from monitor.bed import MAX_NAME, Bed
from monitor.bus import Bus, Subscription
from monitor.commands import Command
from monitor.config import BedConfig, Config
from monitor.sources import blaming, open_source
from monitor.worker import Worker

HEARTBEAT_S = 1.0
SILENT_S = 4.0  # a feed that gives nothing for this long is lost
OVERLOAD_S = 30.0  # `overload` lasts this long after the last shed job

_log = logging.getLogger(__name__)


class Keeper(Protocol):
    """Stores what a bed saw and said, before it is announced."""

    def keep(self, bed: Bed, batch: Batch | None, events: Sequence[Event]) -> "asyncio.Future[Any] | None":
        """Must not block. If it returns a future, the events are held until that is done, so it must be soon."""


@dataclass
class _Place:
    bed: Bed
    feed: Feed
    heard_s: float | None = None
    silent: bool = False
    shed_s: float | None = None
    ended: bool = False
    held: deque[tuple["asyncio.Future[Any] | None", list[Event]]] = field(default_factory=deque)


class Monitor:
    """Watches its sources while it is entered with `async with`. Subscriptions end when the sources do.

    Beds start at the first `await` inside the block, so a subscription entered at once misses nothing.
    """

    def __init__(
        self,
        *sources: str | os.PathLike[str] | Recording | Feed | Hub,
        config: Config | None = None,
        speed: float = 1.0,
        block_s: float = 0.1,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.config = config or Config()
        self.run_id = uuid.uuid4().hex[:12]
        self.keeper: Keeper | None = None
        self.errors: list[str] = []  # why beds ended early
        self._speed, self._block_s, self._clock = speed, block_s, clock
        self._bus = Bus()
        self._places: dict[str, _Place] = {}
        self._hubs: list[tuple[Hub, BedConfig | None]] = []
        self._shared: dict[str, Condition] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._main: asyncio.Task[None] | None = None
        self._wake = asyncio.Event()
        self._stopping = False
        for source in sources:
            self.add(source)

    @property
    def beds(self) -> dict[str, Bed]:
        return {name: place.bed for name, place in self._places.items()}

    def add(
        self,
        source: str | os.PathLike[str] | Recording | Feed | Hub,
        *,
        name: str | None = None,
        config: BedConfig | None = None,
        options: Options | None = None,
    ) -> None:
        """Add a bed, before or after the start. `config` goes over what the monitor's configuration says of it."""
        opened = source if isinstance(source, Recording | Feed | Hub) else open_source(source, options)
        if isinstance(opened, Hub):
            self._hubs.append((opened, config))
            if self._main:
                self._spawn(self._gather(opened, config))
            return
        feed = Paced(opened, speed=self._speed, block_s=self._block_s) if isinstance(opened, Recording) else opened
        if name in self._places:
            raise InputError(f"there are two beds named {name!r}")
        if name is None:
            name, copy = feed.name[:MAX_NAME], 1
            while name in self._places:
                copy += 1
                name = f"{feed.name[: MAX_NAME - 8]}-{copy}"
        with blaming(feed.name if opened is source else source):
            settings = (config or BedConfig()).over(self.config.bed(name))
            bed = Bed(name, feed, settings, defer=lambda bed, job: self._worker.submit(bed, job))
        self._places[name] = place = _Place(bed, feed)
        if self._main:
            self._spawn(self._watch(place, warm=False))

    def warm_up(self) -> None:
        """Compile or load all kernels. Entering does this too."""
        for place in {(p.feed.channels, *p.bed.analyses): p for p in self._places.values()}.values():
            place.bed.warm_up()

    async def __aenter__(self) -> Self:
        if self._main:
            raise RuntimeError("a Monitor runs only once")
        await asyncio.to_thread(self.warm_up)
        self._worker = Worker(self._job_done, self._clock)
        self._main = asyncio.create_task(self._run())
        for place in self._places.values():
            self._spawn(self._watch(place, warm=True))
        for hub, config in self._hubs:
            self._spawn(self._gather(hub, config))
        return self

    async def __aexit__(self, *error: object) -> None:
        self.stop()
        await self.wait()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    async def wait(self) -> None:
        """Until all sources have ended, or the monitor was stopped."""
        if self._main:
            await asyncio.shield(self._main)

    def subscribe(self, *types: str, beds: Collection[str] | None = None) -> Subscription:
        """Events of the named types; with none named, all but `wave` and `status`."""
        return self._bus.subscribe(*types, beds=beds)

    def statuses(self) -> list[Status]:
        return [self._status(place) for place in self._places.values()]

    async def command(self, bed: str, command: Command) -> None:
        """Acknowledge, pause audio, change limits or mark an event. Raises InputError if that is refused."""
        if bed not in self._places:
            raise InputError(f"there is no bed {bed!r}")
        place = self._places[bed]
        self._publish(place, [*place.bed.command(command), self._status(place)])

    def report(self, code: str, present: bool, bed: str | None = None, **evidence: Any) -> None:
        """Raise or clear a technical alarm of an output, on one bed or on all, later ones included."""
        condition = Condition(code=code, at=0.0, present=present, evidence=evidence)
        if bed is None:
            self._shared[code] = condition
        for place in self._places.values() if bed is None else [self._places[bed]]:
            if not place.ended and (self._main or bed is not None):
                now = Condition(code=code, at=place.bed.now_s, present=present, evidence=evidence)
                self._publish(place, place.bed.report([now]))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: self._wake.set())

    async def _run(self) -> None:
        try:
            while self._tasks and not self._stopping:
                self._heartbeat()
                self._wake.clear()
                timer = asyncio.get_running_loop().call_later(HEARTBEAT_S, self._wake.set)
                await self._wake.wait()
                timer.cancel()
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await self._worker.close()
            for place in self._places.values():
                place.ended = True
                self._publish(place, [self._status(place)])
            if gates := [gate for place in self._places.values() for gate, _ in place.held if gate]:
                await asyncio.wait(gates)
            for place in self._places.values():
                self._release(place)
            self._bus.close()

    def _heartbeat(self) -> None:
        now_s = self._clock()
        for name, place in self._places.items():
            silent_s = 0.0 if place.heard_s is None or place.ended else now_s - place.heard_s
            if silent_s > SILENT_S / min(self._speed, 1.0) and not place.silent:
                place.silent = True
                place.bed.engine.audio_paused_until_s = 0.0  # its timer stands still with the signal
                self.report("device_lost", True, name, silent_s=round(silent_s, 1))
            if place.shed_s is not None and now_s - place.shed_s > OVERLOAD_S:
                place.shed_s = None
                self.report("overload", False, name)
            if self._bus.wants(Status):
                self._publish(place, [self._status(place)])

    async def _gather(self, hub: Hub, config: BedConfig | None) -> None:
        try:
            async for feed in hub.feeds():
                try:
                    self.add(feed, config=config)
                except InputError as error:
                    _log.warning("%s", error)
        except InputError as error:
            self.errors.append(str(error))

    async def _watch(self, place: _Place, warm: bool) -> None:
        bed = place.bed
        try:
            if not warm:
                await asyncio.to_thread(bed.warm_up)
            for code, condition in self._shared.items():
                self.report(code, condition.present, bed.name, **condition.evidence)
            place.heard_s = self._clock()
            with blaming(bed.name):
                async for batch in place.feed.stream():
                    place.heard_s = self._clock()
                    if place.silent:
                        place.silent = False
                        self.report("device_lost", False, bed.name)
                    self._publish(place, self._waves(bed, batch) + bed.push(batch), batch)
                    if batch.end_s <= place.feed.head_start_s and self._worker.pending > 8:
                        await self._worker.flush(bed)  # history is not shed
        except Exception as error:
            if not isinstance(error, InputError):
                _log.exception("the source of bed %s failed", bed.name)
            self.errors.append(str(error))
            self.report("device_lost", True, bed.name, error=str(error))
        finally:
            self._publish(place, bed.finish())
        await self._worker.flush(bed)
        place.ended = True

    def _job_done(self, bed: Bed, findings: Sequence[Finding] | None) -> None:
        place = self._places[bed.name]
        if findings is None:
            place.shed_s = self._clock()
            place.feed.counters["jobs_shed"] += 1
            self.report("overload", True, bed.name, jobs_shed=place.feed.counters["jobs_shed"])
        elif findings:
            self._publish(place, bed.report(findings))

    def _waves(self, bed: Bed, batch: Batch) -> list[Event]:
        waves: list[Event] = []
        for block in batch.blocks if self._bus.wants(Wave) else ():
            if isinstance(block, Block) and len(block.samples):
                t, at = block.start / block.rate_hz, block.end_s - 1 / block.rate_hz
                columns = block.samples.T.round(4)
                missing = np.isnan(columns)
                lists = (np.where(missing, None, columns) if missing.any() else columns).tolist()  # type: ignore[call-overload]
                waves += [
                    Wave(
                        bed=bed.name, t=t, at=at, channel=c.name, kind=c.kind, unit=c.unit, rate_hz=c.rate_hz, samples=x
                    )
                    for c, x in zip(block.channels, lists, strict=True)
                ]
        return waves

    def _status(self, place: _Place) -> Status:
        status = place.bed.status()
        status.monitor = self.run_id
        if place.ended:
            status.state = "ended"
        return status

    def _publish(self, place: _Place, events: list[Event], batch: Batch | None = None) -> None:
        gate = self.keeper.keep(place.bed, batch, events) if self.keeper else None
        if gate is not None or place.held:
            place.held.append((gate, events))
            if gate is not None:
                gate.add_done_callback(lambda _: self._release(place))
        elif events:
            self._bus.publish(events)

    def _release(self, place: _Place) -> None:
        while place.held and (place.held[0][0] is None or place.held[0][0].done()):
            self._bus.publish(place.held.popleft()[1])
