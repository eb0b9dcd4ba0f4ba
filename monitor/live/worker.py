"""Windowed work, on a thread beside the event loop."""

import asyncio
import contextlib
import queue
import threading
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dsp.stage import Finding, Job
from monitor.bed import Bed

MAX_WAIT_S = 20.0  # a sheddable job that has waited this long is dropped
URGENT_WAIT_S = 6.0  # and any other stops waiting for the loop; sooner, and a whole ward's would crowd out the beds
MAX_JOBS = 5000
MAX_OPEN = 200  # a bed with this many is hours behind, and a further job that may not be shed fails instead
STUCK_BEATS = 60  # heartbeats after which a job is given up, with its thread
CLOSE_S = 10.0

Outcome = Sequence[Finding] | BaseException | None  # None if it was shed


class _Entry(NamedTuple):
    bed: Bed
    job: Job
    since_s: float


class Worker:
    """Runs each bed's jobs in order. `done` is called on the loop with the outcome of each.

    The loop hands over one job at a time, between its own work, so that the beds never compete with more than one for
    the interpreter. On a loop with no time to spare, sheddable jobs wait until they are shed. The others may raise
    alarms, and jump the queue.
    """

    def __init__(self, done: Callable[[Bed, Job, Outcome], None], clock: Callable[[], float]) -> None:
        self._done, self._clock, self._loop = done, clock, asyncio.get_running_loop()
        self._urgent: deque[_Entry] = deque()
        self._waiting: deque[_Entry] = deque()
        self._running: deque[_Entry] = deque()
        self._idle_beats = 0
        self._open: Counter[Bed] = Counter()
        self._progress = asyncio.Event()
        self._new_thread()

    def pending(self, bed: Bed) -> int:
        return self._open[bed]

    def submit(self, bed: Bed, job: Job) -> None:
        entry = _Entry(bed, job, self._clock())
        if job.sheddable:
            self._waiting.append(entry)
        elif self._open[bed] >= MAX_OPEN:
            self._loop.call_soon(self._done, bed, job, TimeoutError(f"{MAX_OPEN} of its jobs are waiting"))
            return
        else:
            if self._open[bed] and (earlier := [each for each in self._waiting if each.bed is bed]):
                self._waiting = deque(each for each in self._waiting if each.bed is not bed)
                self._urgent += earlier
            self._urgent.append(entry)
        self._open[bed] += 1
        self._loop.call_soon(self._advance)

    async def flush(self, bed: Bed) -> None:
        """Wait until the bed has no job left."""
        while self._open[bed]:
            await self._progress.wait()

    async def close(self) -> None:
        """Finish the jobs that may raise alarms, and drop the others."""
        while self._waiting:
            self._open[self._waiting.pop().bed] -= 1
        with contextlib.suppress(TimeoutError):
            while self._running or self._urgent:
                await asyncio.wait_for(self._progress.wait(), CLOSE_S)
        self._handed.put(None)

    def heartbeat(self) -> None:
        """Replace a thread that has died or hangs. Beats are counted, as the whole process may have stood still."""
        self._idle_beats = self._idle_beats + 1 if self._running else 0
        alive = self._thread.is_alive()
        if not alive or self._idle_beats > STUCK_BEATS:
            lost, self._running, old = self._running, deque(), self._handed
            self._new_thread()
            old.put(None)
            for entry in lost:
                self._finish(entry, TimeoutError("the worker hangs") if alive else RuntimeError("the worker has died"))
        self._advance()

    def _new_thread(self) -> None:
        self._handed: queue.SimpleQueue[_Entry | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, args=[self._handed], name="bedside-jobs", daemon=True)
        self._thread.start()

    def _advance(self) -> None:
        urgent, waiting = self._urgent, self._waiting
        while waiting and (len(waiting) > MAX_JOBS or self._clock() - waiting[0].since_s > MAX_WAIT_S):
            self._finish(waiting.popleft(), None)
        while urgent and self._clock() - urgent[0].since_s > URGENT_WAIT_S:
            self._hand_over(urgent.popleft())
        if not self._running and (urgent or waiting):
            self._hand_over((urgent or waiting).popleft())

    def _hand_over(self, entry: _Entry) -> None:
        self._running.append(entry)
        self._handed.put(entry)

    def _work(self, handed: "queue.SimpleQueue[_Entry | None]") -> None:
        while (entry := handed.get()) and handed is self._handed:
            outcome: Outcome
            try:
                outcome = entry.bed.run(entry.job)
            except BaseException as error:
                outcome = error
            try:
                self._loop.call_soon_threadsafe(self._ran, entry, outcome)
            except RuntimeError:  # the loop is gone
                return

    def _ran(self, entry: _Entry, outcome: Outcome) -> None:
        if self._running and self._running[0] is entry:  # otherwise it was given up
            self._idle_beats = 0
            self._loop.call_soon(self._advance)
            self._finish(self._running.popleft(), outcome)

    def _finish(self, entry: _Entry, outcome: Outcome) -> None:
        self._open[entry.bed] -= 1
        if not self._open[entry.bed]:
            del self._open[entry.bed]
        self._progress.set()
        self._progress.clear()
        self._done(entry.bed, entry.job, outcome)
