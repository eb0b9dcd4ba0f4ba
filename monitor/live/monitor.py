"""Live monitoring: a task for each bed, and one bus."""

import asyncio
import contextlib
import itertools
import logging
import os
import time
import uuid
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Sequence
from typing import Any, Self, TypeVar

from msgspec import structs

from devices.source import Feed, Hub, Options, Recording
from devices.timing.paced import Paced
from dsp.errors import InputError
from dsp.events import Status
from dsp.stage import Finding, Job
from monitor.bed import MAX_NAME, Bed
from monitor.bed.commands import Command
from monitor.config import BedConfig, Config
from monitor.config.sources import blaming, open_source
from monitor.live.bus import Bus, Subscription
from monitor.live.live_bed import HEARTBEAT_S, Keeper, LiveBed
from monitor.live.worker import Worker

SLICES = 10  # the beds' heartbeats take turns, a tenth of them at a time
LATE_S, LATE_SLICES = 0.5, 6  # a loop that is this late so many times running is overloaded
MAX_AHEAD = 8  # jobs by which a bed that can wait may run ahead of the worker
STAGGER_S, STAGGERED = 0.01, 200  # played beds start in turn, so that their blocks and windows never fall due at once

T = TypeVar("T")

_log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def _closing(items: AsyncIterator[T]) -> AsyncIterator[AsyncIterator[T]]:
    """A device is let go of at once, not when its generator is collected."""
    try:
        yield items
    finally:
        if close := getattr(items, "aclose", None):
            await close()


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
        self._live: dict[str, LiveBed] = {}
        self._hubs: list[tuple[Hub, BedConfig | None]] = []
        self._shared: dict[tuple[str, str | None], dict[str, Any]] = {}  # what is reported on all beds
        self._warm: set[object] = set()
        self._warming = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._main: asyncio.Task[None] | None = None
        self._over = asyncio.Event()
        for source in sources:
            self.add(source)

    @property
    def beds(self) -> dict[str, Bed]:
        return {name: live.bed for name, live in self._live.items()}

    def add(
        self,
        source: str | os.PathLike[str] | Recording | Feed | Hub,
        *,
        name: str | None = None,
        config: BedConfig | None = None,
        options: Options | None = None,
    ) -> None:
        """Add a bed, before or after the start. `config` goes over what the monitor's configuration says of it."""
        if self._main and self._over.is_set():
            raise RuntimeError("the monitor has stopped")
        opened = source if isinstance(source, Recording | Feed | Hub) else open_source(source, options)
        if isinstance(opened, Hub):
            opened.name = name
            self._hubs.append((opened, config))
            if self._main:
                self._spawn(self._gather(opened, config))
            return
        feed = Paced(opened, speed=self._speed, block_s=self._block_s) if isinstance(opened, Recording) else opened
        if name in self._live:
            raise InputError(f"there are two beds named {name!r}")
        if name is None:
            name, copy = feed.name[:MAX_NAME], 1
            while name in self._live:
                copy += 1
                name = f"{feed.name[: MAX_NAME - 8]}-{copy}"
        with blaming(feed.name if opened is source else source):
            settings = (config or BedConfig()).over(self.config.bed(name))
            bed = Bed(name, feed, settings, defer=self._defer)
        self._live[name] = live = LiveBed(bed, feed, self._bus, self.run_id, lambda: self.keeper)
        if self._main:
            self._spawn(self._watch(live))

    def warm_up(self) -> None:
        """Compile or load all kernels. Entering does this too."""
        for live in self._live.values():
            self._warm_up(live)

    async def __aenter__(self) -> Self:
        if self._main:
            raise RuntimeError("a Monitor runs only once")
        await asyncio.to_thread(self.warm_up)
        self._worker = Worker(self._job_done, self._clock)
        self._main = asyncio.create_task(self._run())
        for k, live in enumerate(self._live.values()):
            self._spawn(self._watch(live, k % STAGGERED * STAGGER_S if isinstance(live.feed, Paced) else 0.0))
        for hub, config in self._hubs:
            self._spawn(self._gather(hub, config))
        if not self._tasks:
            self.stop()
        return self

    async def __aexit__(self, *error: object) -> None:
        self.stop()
        await self.wait()

    def stop(self) -> None:
        self._over.set()

    async def wait(self) -> None:
        """Until all sources have ended, or the monitor was stopped."""
        if self._main:
            await asyncio.shield(self._main)

    def subscribe(self, *types: str, beds: Collection[str] | None = None) -> Subscription:
        """Events of the named types; with none named, all but `wave` and `status`."""
        return self._bus.subscribe(*types, beds=beds)

    def statuses(self) -> list[Status]:
        return [live.status() for live in self._live.values()]

    async def command(self, bed: str, command: Command) -> None:
        """Acknowledge, pause audio, change limits or mark an event. Raises InputError if that is refused."""
        if bed not in self._live:
            raise InputError(f"there is no bed {bed!r}")
        live = self._live[bed]
        live.publish([*live.bed.command(command), live.status()])

    def report(
        self, code: str, present: bool, bed: str | None = None, channel: str | None = None, **evidence: Any
    ) -> None:
        """Raise or clear a technical alarm of an output, on one bed or on all, later ones included."""
        if bed is not None:
            return self._live[bed].report(code, present, channel, **evidence)
        if present:
            self._shared[code, channel] = evidence
        else:
            self._shared.pop((code, channel), None)
        for live in self._live.values():
            if live.started:
                live.report(code, present, channel, **evidence)

    @staticmethod
    def _kernels(live: LiveBed) -> object:
        return live.feed.channels, *live.bed.analyses, repr(live.bed.config.analysis)

    def _warm_up(self, live: LiveBed) -> None:
        if self._kernels(live) not in self._warm:
            live.bed.warm_up()
            self._warm.add(self._kernels(live))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not self._tasks:
            self.stop()

    async def _run(self) -> None:
        heart = asyncio.create_task(self._beat())
        try:
            await self._over.wait()
        finally:
            tasks = [heart, *self._tasks]
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await self._worker.close()
            for live in self._live.values():
                live.ended = True
                live.publish([live.status()])
            if gates := [gate for live in self._live.values() for gate in live.gates]:
                await asyncio.wait(gates, timeout=HEARTBEAT_S)
            for live in self._live.values():
                live.release(everything=True)
            self._bus.close()

    async def _beat(self) -> None:
        """A slice whose turn has passed is made up for, so that a busy monitor is not taken for a dead one."""
        period_s, turn, late = HEARTBEAT_S / SLICES, 0, 0
        loop = asyncio.get_running_loop()
        due_s = loop.time()
        while True:
            late_s, now_s = max(0.0, loop.time() - due_s), self._clock()
            late = late + 1 if late_s > LATE_S else 0
            turns = 1 + int(late_s / period_s)
            for k in range(turn, turn + min(turns, SLICES)):
                for live in list(itertools.islice(self._live.values(), k % SLICES, None, SLICES)):
                    if late >= LATE_SLICES and not live.can_wait:
                        live.overloaded(now_s, late_s=round(late_s, 1))
                    live.heartbeat(now_s)
            turn, due_s = turn + turns, due_s + turns * period_s
            await asyncio.sleep(due_s - loop.time())

    async def _gather(self, hub: Hub, config: BedConfig | None) -> None:
        try:
            async with _closing(hub.feeds()) as feeds:
                async for feed in feeds:
                    try:
                        if not self._over.is_set():
                            self.add(feed, config=config)
                        for note in feed.notes:
                            _log.warning("%s: %s", feed.name, note)
                    except InputError as error:
                        _log.warning("%s", error)
        except Exception as error:
            self._failed("a source of beds", error)

    async def _watch(self, live: LiveBed, delay_s: float = 0.0) -> None:
        bed = live.bed
        if self._kernels(live) not in self._warm:
            try:
                async with self._warming:
                    await asyncio.to_thread(self._warm_up, live)
            except Exception:  # the pipeline will meet the same fault, and raise an alarm
                _log.exception("the analyses of bed %s could not be prepared", bed.name)
        live.started = True
        for (code, channel), evidence in self._shared.items():
            live.report(code, True, channel, **evidence)
        await asyncio.sleep(delay_s)
        live.listening = True
        try:
            with blaming(bed.name):
                async with _closing(live.feed.stream()) as batches:
                    async for batch in batches:
                        live.push(batch)
                        if live.can_wait and self._worker.pending(bed) > MAX_AHEAD:
                            await self._wait_for_jobs(live)
        except Exception as error:
            self._failed(f"the source of bed {bed.name}", error)
            live.report("device_lost", True, error=str(error))
        finally:
            live.publish(bed.finish())
        await self._wait_for_jobs(live)
        live.ended = True
        live.publish([live.status()])

    async def _wait_for_jobs(self, live: LiveBed) -> None:
        live.listening = False
        await self._worker.flush(live.bed)
        live.listening = True

    def _failed(self, what: str, error: Exception) -> None:
        if isinstance(error, InputError):
            self.errors.append(str(error))
        else:
            _log.error("%s failed", what, exc_info=error)
            self.errors.append(f"{what} failed: {error!r}")

    def _defer(self, bed: Bed, job: Job) -> None:
        self._worker.submit(bed, structs.replace(job, sheddable=False) if self._live[bed.name].can_wait else job)

    def _job_done(self, bed: Bed, findings: Sequence[Finding] | None) -> None:
        self._live[bed.name].take_result(findings, self._clock())
