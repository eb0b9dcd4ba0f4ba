"""Windowed work, on a thread beside the event loop."""

import asyncio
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


class _Entry(NamedTuple):
    bed: Bed
    job: Job
    since_s: float


class Worker:
    """Runs each bed's jobs in order. `done` is called on the loop with a job's findings, or None if it was shed.

    The loop hands over one job at a time, between its own work, so that the beds never compete with more than one for
    the interpreter. On a loop with no time to spare, sheddable jobs wait until they are shed. The others may raise
    alarms, and jump the queue.
    """

    def __init__(self, done: Callable[[Bed, Sequence[Finding] | None], None], clock: Callable[[], float]) -> None:
        self._done, self._clock, self._loop = done, clock, asyncio.get_running_loop()
        self._urgent: deque[_Entry] = deque()
        self._waiting: deque[_Entry] = deque()
        self._running = 0
        self._open: Counter[Bed] = Counter()
        self._progress = asyncio.Event()
        self._handed: queue.SimpleQueue[_Entry | None] = queue.SimpleQueue()
        threading.Thread(target=self._work, name="bedside-jobs", daemon=True).start()

    def pending(self, bed: Bed) -> int:
        return self._open[bed]

    def submit(self, bed: Bed, job: Job) -> None:
        entry = _Entry(bed, job, self._clock())
        if job.sheddable:
            self._waiting.append(entry)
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
        while self._running or self._urgent:
            await self._progress.wait()
        self._handed.put(None)

    def _advance(self) -> None:
        urgent, waiting = self._urgent, self._waiting
        while waiting and (len(waiting) > MAX_JOBS or self._clock() - waiting[0].since_s > MAX_WAIT_S):
            self._finish(waiting.popleft().bed, None)
        while urgent and self._clock() - urgent[0].since_s > URGENT_WAIT_S:
            self._hand_over(urgent.popleft())
        if not self._running and (urgent or waiting):
            self._hand_over((urgent or waiting).popleft())

    def _hand_over(self, entry: _Entry) -> None:
        self._running += 1
        self._handed.put(entry)

    def _work(self) -> None:
        while entry := self._handed.get():
            findings = entry.bed.run(entry.job)
            try:
                self._loop.call_soon_threadsafe(self._ran, entry.bed, findings)
            except RuntimeError:  # the loop is gone
                return

    def _ran(self, bed: Bed, findings: Sequence[Finding]) -> None:
        self._running -= 1
        self._loop.call_soon(self._advance)
        self._finish(bed, findings)

    def _finish(self, bed: Bed, findings: Sequence[Finding] | None) -> None:
        self._open[bed] -= 1
        self._progress.set()
        self._progress.clear()
        self._done(bed, findings)
