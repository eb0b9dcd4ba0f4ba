"""Live monitoring: a task for each bed, and one bus."""

import asyncio
import logging
import os
import time
import uuid
from collections.abc import Callable, Collection, Coroutine
from typing import Any, Self

from devices.source import Feed, Hub, Options, Recording
from devices.timing.paced import Paced
from dsp.errors import InputError
from dsp.events import Status
from dsp.stage import Condition, Job
from monitor.bed import MAX_NAME, Bed
from monitor.bed.commands import Command
from monitor.bed.stages import describe
from monitor.config import BedConfig, Config
from monitor.config.sources import blaming, open_source
from monitor.live.bus import Bus, Subscription
from monitor.live.heart import Heart
from monitor.live.kernels import Kernels
from monitor.live.live_bed import HEARTBEAT_S, LiveBed, Services, Vacancy, closing, failure
from monitor.live.outlet import Keeper, Memory
from monitor.live.supervisor import Supervisor
from monitor.live.worker import Outcome, Worker

STAGGER_S, STAGGERED = 0.01, 200  # played beds start in turn, so that their blocks and windows never fall due at once

_log = logging.getLogger(__name__)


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
        self.memory: Memory | None = None
        self.errors: list[str] = []  # why beds ended early
        self.supervisor = Supervisor(lambda part, error: self._tell_all(failure(part, error)))
        self.live: dict[str, LiveBed] = {}
        self.hubs: dict[Hub, BedConfig | None] = {}
        self._speed, self._block_s, self._bus = speed, block_s, Bus()
        self._services = Services(
            self.run_id, clock, self._bus, lambda: self._worker, lambda: self.keeper, lambda: self.memory
        )
        self._shared: dict[tuple[str, str | None], Condition] = {}  # what is reported on all beds
        self._kernels = Kernels()
        self._heart = Heart(self.live.values, lambda: self._worker.heartbeat())
        self._tasks: set[asyncio.Task[None]] = set()
        self._main: asyncio.Task[None] | None = None
        self._over = asyncio.Event()
        self._abandoned: set[str] = set()
        for source in sources:
            self.add(source)

    @property
    def beds(self) -> dict[str, Bed]:
        return {name: live.bed for name, live in self.live.items()}

    @property
    def stopping(self) -> bool:
        return self._over.is_set()

    @property
    def advancing(self) -> bool:
        """Whether the heartbeat goes on, and signal time on every bed that has a feed."""
        return self._heart.beating and all(live.advancing for live in self.live.values())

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
            opened.name, self.hubs[opened] = name, config
            if self._main:
                self.await_senders()
                self._spawn(self._gather(opened))
            return
        feed = Paced(opened, speed=self._speed, block_s=self._block_s) if isinstance(opened, Recording) else opened
        if name in self.live:
            raise InputError(f"there are two beds named {name!r}")
        with blaming(feed.name if opened is source else source):
            self._add(self._free_name(feed) if name is None else name, feed, config)

    def await_senders(self) -> None:
        """Make the beds that are expected of the hubs, so that one whose sender never speaks alarms."""
        for hub in self.hubs:
            unused = [
                name for name in self.config.beds if name not in self.live and not self.config.source(name).source
            ]
            for name in hub.awaited(unused):
                self.await_sender(name[:MAX_NAME], hub)

    def await_sender(self, name: str, hub: Hub) -> None:
        if name not in self.live:
            self._add(name, Vacancy(name), self.hubs[hub], hub)

    def warm_up(self) -> None:
        """Compile or load all kernels, also for senders that are still to come. Entering does this too."""
        for live in self.live.values():
            self._kernels.warm_up(live.bed)
        for hub, config in self.hubs.items():
            self._kernels.warm_up_for_senders((config or BedConfig()).over(self.config.bed(hub.name or "")))

    async def __aenter__(self) -> Self:
        if self._main:
            raise RuntimeError("a Monitor runs only once")
        self.await_senders()
        await asyncio.to_thread(self.warm_up)
        self._worker = Worker(self._job_done, self._services.clock)
        self._main = asyncio.create_task(self._run())
        for k, live in enumerate(self.live.values()):
            live.task = self._spawn(self._watch(live, k % STAGGERED * STAGGER_S if isinstance(live.feed, Paced) else 0))
        for hub in self.hubs:
            self._spawn(self._gather(hub))
        if not self._tasks:
            self.stop()
        return self

    async def __aexit__(self, *error: object) -> None:
        if isinstance(error[1], Exception):
            self.abandon(f"it failed: {describe(error[1])}")
        self.stop()
        await self.wait()

    def stop(self) -> None:
        self._over.set()

    def abandon(self, reason: str, played: bool = True) -> None:
        """Stop, and leave an alarm on each bed whose patient is admitted. Without `played`, files need none."""
        for name, live in self.live.items() if not self._over.is_set() else ():
            if not live.ended and (played or not isinstance(live.feed, Paced)):
                self._abandoned.add(name)
                live.report("monitor_stopped", True, reason=reason)
        self.stop()

    async def wait(self) -> None:
        """Until all sources have ended, or the monitor was stopped."""
        if self._main:
            await asyncio.shield(self._main)

    def subscribe(self, *types: str, beds: Collection[str] | None = None) -> Subscription:
        """Events of the named types; with none named, all but `wave` and `status`."""
        return self._bus.subscribe(*types, beds=beds)

    def statuses(self) -> list[Status]:
        return [live.status() for live in self.live.values()]

    async def command(self, bed: str, command: Command) -> None:
        """Carry out any `Command`. Raises InputError if it is refused."""
        if bed not in self.live:
            raise InputError(f"there is no bed {bed!r}")
        live = self.live[bed]
        if command.action == "remove" and live.bed.stay != "discharged" and not live.ended:
            raise InputError(f"discharge the patient of bed {bed} first")
        live.command(command)
        if command.action == "remove":
            del self.live[bed]
            if live.hub:
                live.hub.forget(live.feed)
            if live.task:
                live.task.cancel()

    async def remove(self, bed: str) -> None:
        """Discharge the bed's patient, let go of its source, and take it off all outputs."""
        for action in ("discharge", "remove"):
            await self.command(bed, Command(action=action))

    def report(
        self, code: str, present: bool, bed: str | None = None, channel: str | None = None, **evidence: Any
    ) -> None:
        """Raise or clear a technical alarm of an output, on one bed or on all, later ones included."""
        condition = Condition(code=code, at=0.0, present=present, channel=channel, evidence=evidence)
        if bed is None:
            self._tell_all(condition)
        elif bed in self.live:
            self.live[bed].tell(condition)

    def _tell_all(self, condition: Condition) -> None:
        self._shared.pop((condition.code, condition.channel), None)
        if condition.present:
            self._shared[condition.code, condition.channel] = condition
        for live in self.live.values():
            if live.started:
                live.tell(condition)

    def _free_name(self, feed: Feed) -> str:
        name, copy = feed.name[:MAX_NAME], 1
        while name in self.live:
            copy += 1
            name = f"{feed.name[: MAX_NAME - 8]}-{copy}"
        return name

    def _add(self, name: str, feed: Feed, config: BedConfig | None, hub: Hub | None = None) -> None:
        settings = (config or BedConfig()).over(self.config.bed(name))
        self.live[name] = live = LiveBed(name, feed, settings, self._services, hub)
        if self._main:
            live.task = self._spawn(self._watch(live))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not self._tasks:
            self.stop()

    async def _run(self) -> None:
        heart = self.supervisor.start("heartbeat", self._heart.beat)
        try:
            await self.supervisor.run("heartbeat", self._over.wait)
        finally:
            tasks = [heart, *self._tasks]
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await self._worker.close()
            for name, live in self.live.items():
                with live.guarded():
                    live.end(for_good=isinstance(live.feed, Paced) and name not in self._abandoned)
            if gates := [gate for live in self.live.values() for gate in live.outlet.gates]:
                await asyncio.wait(gates, timeout=HEARTBEAT_S)
            for live in self.live.values():
                live.outlet.release(everything=True)
            self._bus.close()

    async def _gather(self, hub: Hub) -> None:
        async def gather() -> None:
            try:
                async with closing(hub.feeds()) as feeds:
                    async for feed in feeds:
                        self._receive(feed, hub)
            except Exception as error:
                if hub.resumes and not isinstance(error, InputError):
                    raise
                self._failed("a source of beds", error)

        await self.supervisor.run("source", gather)

    def _receive(self, feed: Feed, hub: Hub) -> None:
        live = self.live.get(feed.name[:MAX_NAME])
        followed = (each for each in self.live.values() if feed.follows in (each.feed, *each.next_feeds))
        try:
            with blaming(feed.name):
                if (same := next(followed, None)) and same.task and not same.task.done():
                    same.next_feeds.append(feed)
                elif live and isinstance(live.feed, Vacancy):
                    live.attach(feed)
                    live.hub, live.task = hub, self._spawn(self._watch(live))
                elif not self._over.is_set():
                    self._add(self._free_name(feed), feed, self.hubs[hub], hub)
            for note in feed.notes:
                _log.warning("%s: %s", feed.name, note)
        except InputError as error:
            _log.warning("%s", error)
            self.await_sender(feed.name[:MAX_NAME], hub)  # its patient is not watched, which its bed is to say

    async def _watch(self, live: LiveBed, delay_s: float = 0.0) -> None:
        live.start(list(self._shared.values()))
        if isinstance(live.feed, Vacancy):
            return
        await self._kernels.ready(live)
        await asyncio.sleep(delay_s)
        whole = False
        try:
            await live.watch()
            while live.next_feeds:
                live.follow(live.next_feeds.pop(0))
                await live.watch()
            whole = True
        except Exception as error:
            self._failed(f"the source of bed {live.bed.name}", error)
            live.lose_device(True, error=str(error))
        finally:
            live.finish()
        await live.wait_for_jobs()
        live.end(for_good=whole)

    def _failed(self, what: str, error: Exception) -> None:
        if isinstance(error, InputError):
            self.errors.append(str(error))
        else:
            _log.error("%s failed", what, exc_info=error)
            self.errors.append(f"{what} failed: {error!r}")

    def _job_done(self, bed: Bed, job: Job, outcome: Outcome) -> None:
        if live := self.live.get(bed.name):
            live.take_result(bed, job, outcome)
