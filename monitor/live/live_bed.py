"""One live bed: its feed and stays, and what only wall time can tell about them."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar

from msgspec import structs

from devices.size import Watch
from devices.source import Feed, Hub
from devices.timing.paced import Paced
from dsp.blocks import Batch
from dsp.errors import InputError
from dsp.events import Alarm, Event, Note, Status, Stay, Wave
from dsp.stage import Condition, Job
from monitor.alarms.engine import BLIND_S
from monitor.bed import Bed
from monitor.bed.commands import Command
from monitor.bed.handover import Handover
from monitor.bed.stays import Stays, Step
from monitor.config import BedConfig
from monitor.config.sources import blaming
from monitor.live.bus import Bus
from monitor.live.outlet import Gate, Keeper, Memory, Outlet, make_encodable, waves
from monitor.live.supervisor import RESTART_S, Supervisor
from monitor.live.worker import Outcome, Worker

HEARTBEAT_S = 1.0
SILENT_BEATS = 4  # a feed that gives nothing for more heartbeats than this is lost
OVERLOAD_S = 30.0  # `overload` lasts this long after its last sign
MAX_AHEAD = 8  # jobs by which a bed that can wait may run ahead of the worker
AFTERMATH_BEATS = 10  # signal that is found missing this soon after a standstill was lost in it
LOST_S = 1.0  # and less than this could hide no pause

T = TypeVar("T")


@dataclass
class Services:
    """What the beds of a monitor share."""

    run_id: str
    clock: Callable[[], float]
    bus: Bus
    worker: Callable[[], Worker]
    keeper: Callable[[], Keeper | None]
    memory: Callable[[], Memory | None]


class Vacancy(Feed):
    """Stands in for a sender that is expected and has not spoken, so that its bed can alarm."""

    def __init__(self, name: str) -> None:
        super().__init__(name, ())


@contextlib.asynccontextmanager
async def closing(items: AsyncIterator[T]) -> AsyncIterator[AsyncIterator[T]]:
    """A device is let go of at once, not when its generator is collected."""
    try:
        yield items
    finally:
        if close := getattr(items, "aclose", None):
            await close()


def failure(part: str, error: str | None) -> Condition:
    message = f"A part of the monitor failed and is restarting ({part})"
    evidence = {"error": error} if error else {}
    return Condition(code="stage_failed", at=0.0, present=bool(error), channel=part, message=message, evidence=evidence)


class LiveBed:
    def __init__(self, name: str, feed: Feed, config: BedConfig, services: Services, hub: Hub | None = None) -> None:
        self.hub, self.outlet = hub, Outlet(services.bus)
        self.earlier: Handover | None = None  # from before a restart; it is taken up at the start
        self.task: asyncio.Task[None] | None = None
        self.next_feeds: list[Feed] = []
        self.started = self.ended = False
        self.listening = False  # whether silence is the feed's doing
        self._stays, self._services = Stays(name, feed, config, self._defer), services
        self._supervisor = Supervisor(self._tell_failure)
        self._recorded: set[Bed] = set()
        self._silent_beats = 0  # counted, not timed, so that a monitor that stood still does not blame its devices
        self._failing_beats = 0
        self._untold: dict[tuple[str, str | None], Condition] = {}  # what an error kept from being announced
        self._lost = self._over = self._announcing = False
        self._size = Watch(feed.channels)
        self._overloaded_s: float | None = None
        self._aftermath: tuple[int, float, int] | None = None  # beats left, the standstill, samples lost before it

    @property
    def bed(self) -> Bed:
        return self._stays.bed

    @property
    def feed(self) -> Feed:
        return self._stays.feed

    @property
    def history_s(self) -> float:
        """How much of this stay's signal is the past, which comes all at once."""
        return getattr(self.bed.source, "head_start_s", 0.0)

    @property
    def can_wait(self) -> bool:
        """History and fast replay slow down when the machine is busy. A patient does not."""
        return self._speed > 1 or 0 < self.history_s >= self.bed.now_s

    @property
    def advancing(self) -> bool:
        """Our feeds go on even while their device is away, so one that does not is stuck."""
        stuck = self._silent_s > SILENT_BEATS * HEARTBEAT_S or self._failing_beats > SILENT_BEATS
        return not stuck or self.ended or isinstance(self.feed, Vacancy)

    def is_recorded(self, bed: Bed) -> bool:
        return bed in self._recorded

    def start(self, standing: Iterable[Condition]) -> None:
        self.listening = isinstance(self.feed, Vacancy)
        if self.started:
            return
        self.started = True
        if self.earlier or self.listening:  # there are events before the feed has told its start
            self.feed.start = self.feed.start or datetime.now(UTC)
        with self.guarded():
            if self.earlier:
                self._carry_out(self._stays.take_up(self.earlier))
            self._remember()
            for condition in standing:
                self.tell(condition)

    def attach(self, feed: Feed) -> None:
        """The sender that this bed was waiting for has spoken."""
        feed.start = feed.start or datetime.now(UTC)
        self._carry_out(self._stays.attach(feed))
        self._size = Watch(feed.channels)
        self.listening = False
        self._silent_beats, self._lost = 0, False

    def follow(self, feed: Feed) -> None:
        """The feed has ended, and its sender goes on as this one."""
        self.finish()
        feed.start = feed.start or datetime.now(UTC)
        self._carry_out(self._stays.follow(feed))
        self._size = Watch(feed.channels)

    async def watch(self) -> None:
        """Until the feed ends. An error that it cannot go on after is raised."""
        self.listening = True
        while True:
            try:
                with blaming(self.bed.name):
                    async with closing(self.feed.stream()) as batches:
                        async for batch in batches:
                            self._push(batch)
                            if self.can_wait and self._services.worker().pending(self.bed) > MAX_AHEAD:
                                await self.wait_for_jobs()
                return
            except Exception as error:
                if not self.feed.resumes or (isinstance(error, InputError) and not self._is_a_device_in_use):
                    raise
                self._supervisor.failed("source", error)
            await asyncio.sleep(RESTART_S)

    async def wait_for_jobs(self) -> None:
        self.listening = False
        await self._services.worker().flush(self.bed)
        self.listening = True

    def finish(self) -> None:
        with self.guarded():
            self.publish(self.bed.finish())

    def end(self, for_good: bool) -> None:
        """Unless it is for good, the stay may go on after a restart."""
        self.ended, self._over = True, self._over or for_good
        self._remember()
        self.publish([self.status()])

    def command(self, command: Command) -> None:
        if self.ended and command.action in ("admit", "resume"):
            raise InputError(f"the source of bed {self.bed.name} has ended")
        self._carry_out(self._stays.command(command))
        if command.action != "remove":
            self.publish([self.status()])

    def tell(self, condition: Condition) -> None:
        self._untold.pop((condition.code, condition.channel), None)
        if not (condition.present and self.ended) and self.bed.stay != "removed":
            self._untold[key := (condition.code, condition.channel)] = condition
            with self.guarded():
                self._carry_out([self._stays.tell(condition)])
                self._untold.pop(key, None)

    def report(self, code: str, present: bool, channel: str | None = None, /, **evidence: Any) -> None:
        self.tell(Condition(code=code, at=0.0, present=present, channel=channel, evidence=evidence))

    def lose_device(self, for_good: bool, **evidence: Any) -> None:
        """Signal time stands still without the feed, so the engine could not escalate this by itself."""
        lost = Condition(code="device_lost", at=0.0, present=True, evidence=evidence)
        self.tell(structs.replace(lost, priority="high") if for_good else lost)

    def take_result(self, bed: Bed, job: Job, outcome: Outcome) -> None:
        with self.guarded():
            if outcome is None:
                self.feed.counters["jobs_shed"] += 1
                self.overloaded(jobs_shed=self.feed.counters["jobs_shed"])
            elif bed is self.bed:
                self.publish(bed.take(job, outcome))
            elif bed in self._recorded:  # the last indices of the stay before
                self._carry_out([Step(bed, None, [e for e in bed.take(job, outcome) if type(e) is not Alarm])])

    def overloaded(self, **evidence: Any) -> None:
        self._overloaded_s = self._services.clock()
        self.report("overload", True, **evidence)

    def stood_still(self, seconds: float) -> None:
        """The whole process did. Whether that cost any signal shows when the feed has caught up."""
        at, text = self.bed.now_s, f"The monitor stood still for {seconds:.0f} s"
        self._aftermath = AFTERMATH_BEATS, seconds, self._aftermath[2] if self._aftermath else self._lost_samples
        self.publish(self.bed.stamped([Note(t=at, at=at, kind="info", text=text, values={"seconds": seconds})]))

    def heartbeat(self) -> None:
        self._silent_beats += self.listening
        for condition in list(self._untold.values()):
            self.tell(condition)
        self._failing_beats = self._failing_beats + 1 if self._stays.cut_short or self._untold else 0
        if self._silent_s > SILENT_BEATS * HEARTBEAT_S and not self.ended:
            self._while_silent()
        if self._overloaded_s is not None and self._services.clock() - self._overloaded_s > OVERLOAD_S:
            self._overloaded_s = None
            self.report("overload", False)
        if self._aftermath:
            self._after_standstill(*self._aftermath)
        pending = self._services.worker().pending
        self._recorded = {bed for bed in self._recorded if self._stays_on(bed) or pending(bed)}
        # A bed that fails and cannot say so gives no sign of life, and those who watch it raise the alarm.
        if self._services.bus.wants(Status) and not self._untold:
            self.publish([self.status()])

    def status(self) -> Status:
        status = self.bed.status()
        status.monitor, status.replay = self._services.run_id, isinstance(self.feed, Paced)
        if self.ended:
            status.state = "ended"
        return status

    def publish(self, events: Sequence[Event]) -> None:
        self._carry_out([Step(self.bed, None, events)])

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """An error in one bed's work is its alarm, and stops nothing else."""
        try:
            yield
        except Exception as error:
            self._fail("bed", error)

    @property
    def _speed(self) -> float:
        return self.feed.speed if isinstance(self.feed, Paced) else 1.0

    @property
    def _silent_s(self) -> float:
        return self._silent_beats * HEARTBEAT_S * min(self._speed, 1.0)

    @property
    def _lost_samples(self) -> int:
        return self.feed.counters["samples_lost"]

    @property
    def _is_a_device_in_use(self) -> bool:
        """Otherwise bad input is a bad file, or a mistake in naming the device."""
        return not isinstance(self.feed, Paced) and self.bed.now_s + self.bed.admission > 0

    def _stays_on(self, bed: Bed) -> bool:
        return bed is self.bed and bed.stay in ("admitted", "standby") and not isinstance(self.feed, Vacancy)

    def _active(self, code: str) -> Alarm | None:
        return next((a for a in self.bed.engine.standing if a.code == code and a.state == "active"), None)

    def _fail(self, part: str, error: Exception) -> None:
        if not self._announcing:  # the alarm may meet the same error
            self._announcing = True
            self._supervisor.failed(part, error)
            self._announcing = False

    def _tell_failure(self, part: str, error: str | None) -> None:
        if part == "recorder":
            self.report("recording_failed", bool(error), part, error=error)
        else:
            self.tell(failure(part, error))

    def _push(self, batch: Batch) -> None:
        if self._lost:
            self._lost = False
            self.report("device_lost", False)
        self._silent_beats = 0
        with self.guarded():
            self._carry_out(self._stays.push(batch))
            if self._size.add(batch):
                self.report("wrong_unit", self._size.swing_mv is not None, swing_mv=self._size.swing_mv)

    def _while_silent(self) -> None:
        self.bed.engine.audio_paused_until_s -= HEARTBEAT_S  # its timer would stand still with the signal
        alarm, overdue = self._active("device_lost"), self._silent_s > SILENT_BEATS * HEARTBEAT_S + BLIND_S
        if alarm is None or (overdue and alarm.priority != "high"):
            self._lost = self._lost or alarm is None  # otherwise the feed has raised it, and will end it
            evidence = {"reason": "its sender has not been heard"} if isinstance(self.feed, Vacancy) else {}
            self.lose_device(overdue, silent_s=(self._silent_beats - 1) * HEARTBEAT_S, **evidence)

    def _after_standstill(self, beats: int, seconds: float, lost_before: int) -> None:
        lost_s = (self._lost_samples - lost_before) / max([1e-3, *(c.rate_hz for c in self.feed.channels)])
        self._aftermath = (beats - 1, seconds, lost_before) if beats and lost_s < LOST_S else None
        if lost_s >= LOST_S:
            message = f"The monitor stood still for {seconds:.0f} s, and signal was lost"
            self.tell(
                Condition(code="interrupted", at=0.0, present=True, message=message, evidence={"seconds": seconds})
            )
            self.report("interrupted", False)

    def _defer(self, bed: Bed, job: Job) -> None:
        self._services.worker().submit(bed, structs.replace(job, sheddable=False) if self.can_wait else job)

    def _remember(self) -> Gate | None:
        memory, over = self._services.memory(), self._over or self.bed.stay == "removed"
        return memory.remember(self.bed.name, None if over else self._stays.handover()) if memory else None

    def _carry_out(self, steps: Iterable[Step]) -> None:
        """A store that fails is told of last, and holds nothing back."""
        failed: list[Exception] = []
        for bed, batch, events in steps:
            make_encodable(events)
            gates: list[Gate | None] = []
            try:
                if bed is self.bed and any(type(event) in (Alarm, Note, Stay) for event in events):
                    gates.append(self._remember())
                gates.append(self._record(bed, batch, events))
            except Exception as error:
                failed.append(error)
            if batch and self._services.bus.wants(Wave):
                events = [*waves(bed, batch), *events]
            self.outlet.send(events, [gate for gate in gates if gate is not None])
        if failed:
            self._fail("recorder", failed[0])

    def _record(self, bed: Bed, batch: Batch | None, events: Sequence[Event]) -> Gate | None:
        if self._stays_on(bed):
            self._recorded.add(bed)
        elif bed not in self._recorded:
            return None
        elif batch and (batch.blocks or not bed.source.channels):
            batch = None  # the stay is over, and only its last events are still to come
        keeper = self._services.keeper()
        return keeper.keep(bed, batch, events) if keeper else None
