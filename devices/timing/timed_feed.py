"""What live feeds share: a timeline that is kept up with the wall clock."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Generic

from devices.source import Feed
from devices.timing.clock import elapsed_s
from devices.timing.receiver import T
from devices.timing.stamped import Item, StampedTimeline
from dsp.blocks import Batch

TICK_S = 0.1
_IDLE_S = 1.0
_STAMP_ERROR_S = 0.5

_log = logging.getLogger(__name__)


class TimedFeed(Feed, Generic[T]):
    resumes = True

    def __init__(self, name: str, timeline: T) -> None:
        super().__init__(name, timeline.channels)
        self.counters = timeline.counters
        self._timeline: T = timeline
        self._began_s = elapsed_s()
        self._due, self._tick_s = asyncio.Event(), TICK_S  # a feed may set it early, when samples have come
        self._lock = threading.Lock()  # held by whoever touches the timeline

    def _wall_s(self) -> float:
        return elapsed_s() - self._began_s

    def _collect(self) -> None:
        """Bring the timeline up to date, without blocking."""
        raise NotImplementedError

    async def _batches(self) -> AsyncIterator[Batch]:
        given_s, said, stamped = self._wall_s(), None, False
        while True:
            timer = asyncio.get_running_loop().call_later(self._tick_s, self._due.set)
            await self._due.wait()
            timer.cancel()
            self._due.clear()
            with self._lock:
                self._collect()
                now_s, timeline = self._wall_s(), self._timeline
                batches, lost, origin_s = list(timeline.batches()), timeline.lost, timeline.origin_s
            if lost not in (None, said):
                _log.warning("%s: %s", self.name, lost)
            said = lost
            # Events are stamped with `start` plus signal time, which a drifting device would carry ever further off.
            start = datetime.now(UTC) - timedelta(seconds=now_s - (origin_s or 0.0))
            if not stamped or self.start is None or abs((start - self.start).total_seconds()) > _STAMP_ERROR_S:
                self.start, stamped = start, origin_s is not None
            for batch in batches:
                given_s = now_s
                yield batch
            if now_s - given_s > _IDLE_S:
                given_s = now_s
                yield timeline.nothing()


class StampedFeed(TimedFeed[StampedTimeline]):
    """A device that stamps its own blocks. Whoever hears it calls `receive`, from any thread."""

    def __init__(self, name: str, timeline: StampedTimeline) -> None:
        super().__init__(name, timeline)
        self.problem: str | None = None  # why the device is silent, where that is known

    def stream(self) -> AsyncIterator[Batch]:
        return self._batches()

    def receive(self, items: Sequence[Item], stamp_s: float | None = None) -> None:
        """Take one message, as `StampedTimeline.add` does."""
        with self._lock:
            self._timeline.add(items, self._wall_s(), stamp_s)

    def disconnect(self, problem: str) -> None:
        """The device is known to be away."""
        with self._lock:
            self.problem = problem
            self._timeline.disconnect()

    def _collect(self) -> None:
        self._timeline.advance(self._wall_s(), self.problem or "the device is silent")
