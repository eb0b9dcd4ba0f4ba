"""Windowed work, on a thread beside the event loop."""

import asyncio
import queue
import threading
from collections.abc import Callable, Sequence

from dsp.stage import Finding, Job
from monitor.bed import Bed

MAX_WAIT_S = 20.0  # a sheddable job that has waited this long is dropped
MAX_JOBS = 5000


class Worker:
    """Runs jobs in order. `done` is called on the loop with a job's findings, or with None if it was shed."""

    def __init__(self, done: Callable[[Bed, Sequence[Finding] | None], None], clock: Callable[[], float]) -> None:
        self.pending = 0
        self._done, self._clock, self._loop = done, clock, asyncio.get_running_loop()
        self._queue: queue.SimpleQueue[tuple[Bed, Job, float] | None] = queue.SimpleQueue()
        self._stopping = False
        self._thread = threading.Thread(target=self._work, name="bedside-jobs", daemon=True)
        self._thread.start()

    def submit(self, bed: Bed, job: Job) -> None:
        if job.sheddable and self.pending >= MAX_JOBS:
            self._loop.call_soon(self._done, bed, None)
            return
        self.pending += 1
        self._queue.put((bed, job, self._clock()))

    async def flush(self, bed: Bed) -> None:
        """Wait for the jobs submitted so far."""
        reached = asyncio.Event()

        def tell() -> tuple[()]:
            self._loop.call_soon_threadsafe(reached.set)
            return ()

        self.submit(bed, Job(bed.now_s, tell, sheddable=False))
        await reached.wait()

    async def close(self) -> None:
        self._stopping = True
        self._queue.put(None)
        await asyncio.to_thread(self._thread.join)

    def _work(self) -> None:
        while item := self._queue.get():
            bed, job, since = item
            if job.sheddable and self._stopping:
                continue
            shed = job.sheddable and self._clock() - since > MAX_WAIT_S
            self._loop.call_soon_threadsafe(self._finish, bed, None if shed else bed.run(job))

    def _finish(self, bed: Bed, findings: Sequence[Finding] | None) -> None:
        self.pending -= 1
        self._done(bed, findings)
