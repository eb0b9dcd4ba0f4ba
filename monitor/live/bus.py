"""The asyncio bus. Publishing never waits: each subscriber has a queue of its own."""

import asyncio
from collections import deque
from collections.abc import Collection, Iterable
from typing import Self

from dsp.errors import InputError
from dsp.events import Alarm, Beat, Episode, Event, Index, Note, Status, Stay, Wave

QUEUE_SIZE = 20_000
TYPES: dict[str, type[Event]] = {
    "beat": Beat, "index": Index, "episode": Episode, "alarm": Alarm, "note": Note, "stay": Stay,
    "wave": Wave, "status": Status,
}  # fmt: skip
_KEPT = (Alarm, Episode, Note, Stay)


class Subscription:
    """Events in order, from `async with` until the bus closes. Events are shared: do not alter them.

    When the queue is full, its older waves, beats, indices and statuses are dropped and counted in `dropped`.
    Alarms, episodes, notes and changes of a stay are never dropped.
    """

    def __init__(self, bus: "Bus", types: Collection[str], beds: Collection[str] | None, size: int) -> None:
        if unknown := set(types) - TYPES.keys():
            raise InputError(f"there is no event type {min(unknown)!r}; choose from {', '.join(TYPES)}")
        self.dropped = 0
        self.types = frozenset(TYPES[name] for name in types or TYPES.keys() - {"wave", "status"})
        self._bus, self._size, self._limit = bus, size, size
        self._beds = None if beds is None else {beds} if isinstance(beds, str) else set(beds)
        self._queue: deque[Event] = deque()
        self._ready = asyncio.Event()
        self._closed = False

    async def __aenter__(self) -> Self:
        self._bus.subscriptions.append(self)
        self._bus.review()
        return self

    async def __aexit__(self, *error: object) -> None:
        self._bus.subscriptions.remove(self)
        self.close()

    def close(self) -> None:
        """Take no more events. The reader gets what is queued, then stops."""
        self.types, self._closed = frozenset(), True
        self._bus.review()
        self._ready.set()

    @property
    def queued(self) -> int:
        return len(self._queue)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        if not await self._wait():
            raise StopAsyncIteration
        return self._queue.popleft()

    async def drain(self) -> list[Event]:
        """All that is queued, after waiting for at least one event. Empty once the bus has closed."""
        await self._wait()
        events = list(self._queue)
        self._queue.clear()
        self._limit = self._size
        return events

    def offer(self, events: Iterable[Event]) -> None:
        types, beds, queue = self.types, self._beds, self._queue
        queue.extend([event for event in events if type(event) in types and (beds is None or event.bed in beds)])
        if len(queue) > self._limit:
            older = [queue.popleft() for _ in range(len(queue) - self._size // 2)]
            kept = [event for event in older if isinstance(event, _KEPT)]
            queue.extendleft(reversed(kept))
            self.dropped += len(older) - len(kept)
            self._limit = self._size + len(kept)
        if queue or self._bus.closed:
            self._ready.set()

    async def _wait(self) -> bool:
        if not self._queue and not self._closed and self not in self._bus.subscriptions:
            raise RuntimeError("enter a subscription with `async with` before reading it")
        while not self._queue and not (self._closed or self._bus.closed):
            self._ready.clear()
            await self._ready.wait()
        return bool(self._queue)


class Bus:
    def __init__(self) -> None:
        self.subscriptions: list[Subscription] = []
        self.closed = False
        self._wanted: set[type[Event]] = set()

    def subscribe(self, *types: str, beds: Collection[str] | None = None, size: int = QUEUE_SIZE) -> Subscription:
        """Events of the named types; with none named, all but `wave` and `status`."""
        return Subscription(self, types, beds, size)

    def wants(self, kind: type[Event]) -> bool:
        return kind in self._wanted

    def review(self) -> None:
        """The subscriptions have changed."""
        self._wanted = {kind for subscription in self.subscriptions for kind in subscription.types}

    def publish(self, events: Collection[Event]) -> None:
        kinds = set(map(type, events))
        for subscription in self.subscriptions:
            if self.closed or not kinds.isdisjoint(subscription.types):
                subscription.offer(events)

    def close(self) -> None:
        """Subscribers read what is queued, then stop."""
        self.closed = True
        self.publish(())
