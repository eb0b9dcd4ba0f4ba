"""Puts one sender's messages in order, without I/O. Time is an argument.

- The message that continues the last one passes at once.
- One that comes early waits briefly for those before it; then they are a gap.
- One seen before is a repeat, and one for a gap that was already declared is late.
- One that fits nowhere is set aside. If the next continues it, the sender has started anew.
"""

from collections import Counter, deque

from msgspec import Struct

from devices.mqtt.message import INDEX_TURN, Message

WAIT_S = 0.5
_NEAR_S = 10.0  # an index may run this far ahead of the time since the last message
_REMEMBERED, _MAX_HELD = 1024, 64


class Ordered(Struct):
    message: Message
    wall_s: float
    skipped: int | None  # None after a new start


def _end(message: Message) -> int:
    return (message.index + len(message.samples)) % INDEX_TURN


class Order:
    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._last: Ordered | None = None
        self._held: list[tuple[Message, float]] = []
        self._stray: tuple[Message, float] | None = None
        self._seen: dict[int, None] = {}
        self._gaps: deque[tuple[int, int, int]] = deque(maxlen=_MAX_HELD)  # boot, first index, length

    @property
    def waiting(self) -> bool:
        return bool(self._held)

    def add(self, message: Message, wall_s: float) -> list[Ordered]:
        digest = hash((message.boot, message.index, message.samples.tobytes()))
        if digest in self._seen:
            self._counters["messages_repeated"] += 1
            return []
        self._seen[digest] = None
        if len(self._seen) > _REMEMBERED:
            del self._seen[next(iter(self._seen))]
        if self._last is None:
            return [self._pass(message, wall_s, None)]
        reach = (1.1 * (wall_s - self._last.wall_s) + _NEAR_S) * message.shape.rate_hz
        if message.boot == self._last.message.boot and self._ahead(message) <= reach:
            if self._held and self._ahead(message) < self._ahead(self._held[-1][0]):
                self._counters["messages_reordered"] += 1
            self._drop_stray()
            self._held.append((message, wall_s))
            self._held.sort(key=lambda held: self._ahead(held[0]))
            return self.due(wall_s)
        if any(message.boot == boot and (message.index - first) % INDEX_TURN < n for boot, first, n in self._gaps):
            self._counters["messages_late"] += 1
            return []
        stray = self._stray
        if stray and stray[0].boot == message.boot and _end(stray[0]) == message.index:
            self._counters["sender_restarts"] += 1
            ordered, self._stray = self.due(float("inf")), None
            self._gaps.clear()
            self._seen = {digest: None}
            return [*ordered, self._pass(*stray, None), self._pass(message, wall_s, 0)]
        self._drop_stray()
        self._stray = message, wall_s
        return []

    def due(self, wall_s: float) -> list[Ordered]:
        """The held messages that need wait no longer."""
        ordered = []
        while self._held:
            message, came_s = self._held[0]
            skipped = self._ahead(message)
            overlaps = skipped > INDEX_TURN // 2
            wait_s = WAIT_S + min(1.0, len(message.samples) / message.shape.rate_hz)
            # While messages keep coming in order, one with a wrong index must not cut them off.
            since_s = max(min(held[1] for held in self._held), self._last.wall_s if self._last else 0.0)
            patient = wall_s < since_s + wait_s and len(self._held) <= _MAX_HELD
            if skipped and patient and not overlaps:
                break
            del self._held[0]
            if overlaps:
                self._counters["messages_misplaced"] += 1
                continue
            if skipped:
                self._counters["messages_missing"] += max(1, round(skipped / len(message.samples)))
                self._gaps.append((message.boot, message.index - skipped, skipped))
            ordered.append(self._pass(message, came_s, skipped))
        return ordered

    def _ahead(self, message: Message) -> int:
        assert self._last is not None
        return (message.index - _end(self._last.message)) % INDEX_TURN

    def _pass(self, message: Message, wall_s: float, skipped: int | None) -> Ordered:
        self._last = Ordered(message, max(wall_s, self._last.wall_s) if self._last else wall_s, skipped)
        return self._last

    def _drop_stray(self) -> None:
        if self._stray:
            self._counters["messages_misplaced"] += 1
        self._stray = None
