"""Puts one sender's messages in order, without I/O. Time is an argument.

- The message that continues the last one passes at once.
- One that comes early waits briefly for those before it; then they are a gap.
- One seen before is a repeat, and one for a gap that was already declared is late.
- Those that fit nowhere are set aside. If they continue each other and the old count has fallen silent, the sender has
  started anew. If the old count goes on beside them they are a second sender's, who is never followed.
"""

from collections import Counter, deque

from msgspec import Struct

from devices.mqtt.message import INDEX_TURN, Message

WAIT_S = 0.5
_NEAR_S = 10.0  # an index may run this far ahead of the time since the last message
_REMEMBERED, _MAX_HELD = 1024, 64
_RIVAL_MESSAGES, _RIVAL_S = 4, 30.0  # so many that do not belong, this close together, are no accident
_MAX_RIVALS = 8
_DRIFT = 0.1  # by this share a sender's clock may differ from ours


class Ordered(Struct):
    message: Message
    wall_s: float
    skipped: int | None  # None after a new start


def _end(message: Message) -> int:
    return (message.index + len(message.samples)) % INDEX_TURN


def _continues(message: Message, last: Message) -> bool:
    return (message.boot, message.index) == (last.boot, _end(last))


def _follows(message: Message, last: Message, since_s: float) -> bool:
    reach = ((1 + _DRIFT) * since_s + _NEAR_S) * message.shape.rate_hz
    return message.boot == last.boot and (message.index - _end(last)) % INDEX_TURN <= reach


class Order:
    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._last: Ordered | None = None
        self._held: list[tuple[Message, float]] = []
        self._strays: list[tuple[Message, float]] = []
        self._rivals: deque[tuple[Message, float]] = deque(maxlen=_MAX_RIVALS)  # the last of each other sender
        self._foreign_s: deque[float] = deque(maxlen=_RIVAL_MESSAGES)
        self._turns = 0  # how often early messages and the sender's have alternated
        self._passed: Ordered | None = None
        self._late_s = 0.0  # how long the last message had waited, as in the socket of a monitor that stood still
        self._seen: dict[int, None] = {}
        self._gaps: deque[tuple[int, int, int]] = deque(maxlen=_MAX_HELD)  # boot, first index, length

    @property
    def waiting(self) -> bool:
        return bool(self._held)

    def contested(self, wall_s: float) -> bool:
        """Whether a second sender is at work."""
        return len(self._foreign_s) == _RIVAL_MESSAGES and wall_s - self._foreign_s[0] < _RIVAL_S

    def foreign(self, wall_s: float) -> None:
        """A message has come that cannot be this sender's."""
        self._foreign_s.append(wall_s)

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
        if not (self._held or self._strays) and _continues(message, self._last.message):
            self._turns, self._passed = 0, self._last
            return [self._pass(message, wall_s, 0)]
        fits = _follows(message, self._last.message, wall_s - self._last.wall_s + self._late_s)
        for k, (last, last_s) in enumerate(self._rivals):
            theirs = _continues(message, last) if fits else _follows(message, last, wall_s - last_s)
            if theirs and not _continues(message, self._last.message):
                self._rivals[k] = message, wall_s
                self._refuse("messages_foreign", wall_s)
                return []
        if fits:
            if self._held and self._ahead(message) < self._ahead(self._held[-1][0]):
                self._counters["messages_reordered"] += 1
            self._drop_strays()
            if self._runs_ahead(message):
                self._rivals.append((message, wall_s))
                while self._held:
                    self._refuse("messages_foreign", self._held.pop()[1])
                return []
            self._held.append((message, wall_s))
            self._held.sort(key=lambda held: self._ahead(held[0]))
            return self.due(wall_s)
        if any(message.boot == boot and (message.index - first) % INDEX_TURN < n for boot, first, n in self._gaps):
            self._counters["messages_late"] += 1
            return []
        if self._strays and not _continues(message, self._strays[-1][0]):
            self._drop_strays(beside=False)
        self._strays = [*self._strays[-_REMEMBERED:], (message, wall_s)]
        return self.due(wall_s)

    def due(self, wall_s: float) -> list[Ordered]:
        """The held messages that need wait no longer."""
        ordered = self._release(wall_s) if self._held else []
        if len(self._strays) > 1 and self._last:
            last = self._last.message
            pause_s = WAIT_S + 2 * len(last.samples) / last.shape.rate_hz
            # A stray's own time counts too: after a standstill, all that has waited comes at once.
            if wall_s > max(self._last.wall_s + pause_s, self._strays[0][1] + WAIT_S):
                self._counters["sender_restarts"] += 1
                ordered += self._release(float("inf"))
                ordered += [self._pass(*stray, 0 if k else None) for k, stray in enumerate(self._strays)]
                self._strays, self._seen = [], {}
                self._gaps.clear()
        return ordered

    def _release(self, wall_s: float) -> list[Ordered]:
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
                self._refuse("messages_misplaced", came_s)
                continue
            if skipped:
                self._counters["messages_missing"] += max(1, round(skipped / len(message.samples)))
                self._gaps.append((message.boot, message.index - skipped, skipped))
            ordered.append(self._pass(message, came_s, skipped))
        return ordered

    def _runs_ahead(self, message: Message) -> bool:
        """Whether the early messages are a count of their own, which has taken turns with the sender's for a while."""
        if not self._held:
            self._turns, self._passed = 0, self._last
        elif _continues(message, self._held[-1][0]) and self._passed is not self._last:
            self._turns, self._passed = self._turns + 1, self._last
        return self._turns >= _RIVAL_MESSAGES

    def _ahead(self, message: Message) -> int:
        assert self._last is not None
        return (message.index - _end(self._last.message)) % INDEX_TURN

    def _pass(self, message: Message, wall_s: float, skipped: int | None) -> Ordered:
        if self._last and skipped is not None:
            signal_s = (skipped + len(message.samples)) / message.shape.rate_hz
            self._late_s = max(0.0, self._late_s + max(0.0, wall_s - self._last.wall_s) - (1 + _DRIFT) * signal_s)
        self._last = Ordered(message, max(wall_s, self._last.wall_s) if self._last else wall_s, skipped)
        return self._last

    def _drop_strays(self, beside: bool = True) -> None:
        """`beside` if the sender's own count has gone on since they came."""
        for _, came_s in self._strays:
            self._refuse("messages_misplaced", came_s)
        if beside and self._strays and (len(self._strays) > 1 or self.contested(self._strays[-1][1])):
            self._rivals.append(self._strays[-1])
        self._strays = []

    def _refuse(self, counter: str, wall_s: float) -> None:
        self._counters[counter] += 1
        self.foreign(wall_s)
