"""The alarm messages that a receiver is owed, in the order in which it needs them. No I/O.

After a long outage the alarm that sounds now must not wait behind last week's. So occurrences take turns by rank, and
only the messages of one occurrence keep their order. What stands is bounded by the alarm engine, and the ends of what
the receiver knows by what stood when it left. Only occurrences that came and went unseen are ever dropped for room.
"""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

from monitor.alarms.rules import RANK
from monitor.outputs.hl7.messages import Change, Subject

MAX_PAST = 10_000
MAX_CHANGES = 6  # waiting, of one occurrence; its first and its latest ones are kept
REFUSALS = 3  # of one message, before it is given up
REFUSALS_OF_AN_END = 60  # without which the alarm stands at the receiver for good
RETRY_S = 5.0

# The ranks. Those that stand and those that are past have one for each priority.
_STANDING, _ENDS, _UNANSWERED, _PAST, _RANKS = 0, 3, 4, 5, 8


@dataclass(eq=False)
class Occurrence:
    subject: Subject
    last: Change
    first_id: str | None = None  # of its first message, once that may have arrived
    known: bool = False  # the receiver has taken a message of it, or may have
    waiting: list[Change] = field(default_factory=list)
    sent: tuple[str, bytes] | None = None  # the first of these as it went out, to go again if it is not answered
    since_s: float = 0.0
    silences: int = 0
    answers_then: int = 0  # how many answers the link had given at its last silence
    refusals: int = 0
    refused: str | None = None  # why, until one is taken

    @property
    def stands(self) -> bool:
        return self.last.alarm.state != "inactive"

    @property
    def rank(self) -> int:
        lesser = RANK["high"] - RANK[self.last.alarm.priority]
        if not (self.stands or self.known):
            return _PAST + lesser
        if self.silences > 1:  # it may be what the receiver chokes on, and must not block the others
            return _UNANSWERED
        return _STANDING + lesser if self.stands else _ENDS


class Backlog:
    def __init__(self) -> None:
        self.dropped = self.given_up = 0  # messages: for room, and after refusals
        self.refused: dict[Occurrence, float] = {}  # and when each is to be tried again
        self._queues: list[OrderedDict[Occurrence, None]] = [OrderedDict() for _ in range(_RANKS)]
        self._answers = 0

    def __iter__(self) -> Iterator[Occurrence]:
        """All that have a message waiting."""
        return iter(dict.fromkeys(chain(*self._queues, self.refused)))

    @property
    def ending(self) -> list[Occurrence]:
        """Those that are over, while the receiver takes them to stand."""
        found = (*self._queues[_ENDS], *self._queues[_UNANSWERED], *self.refused)
        return [each for each in found if each.known and not each.stands]

    def waited_s(self, now_s: float) -> float:
        """How long the standing alarm that is next in its rank has waited, at most."""
        return max((now_s - next(iter(queue)).since_s for queue in self._queues[:_ENDS] if queue), default=0.0)

    def add(self, occurrence: Occurrence, change: Change, now_s: float) -> None:
        rank = occurrence.rank
        if not occurrence.waiting:
            occurrence.since_s = now_s
        occurrence.last = change
        occurrence.waiting.append(change)
        if len(occurrence.waiting) > MAX_CHANGES:
            del occurrence.waiting[1]
            self.dropped += 1
        if occurrence.rank != rank:
            self._queues[rank].pop(occurrence, None)
        if occurrence not in self.refused or occurrence in self._queues[rank] or occurrence.rank != rank:
            self._queue(occurrence)

    def next(self, now_s: float) -> Occurrence | None:
        for occurrence, due_s in self.refused.items():
            if due_s <= now_s and occurrence not in self._queues[occurrence.rank]:
                occurrence.since_s = now_s
                self._queues[occurrence.rank][occurrence] = None
        return next((next(iter(queue)) for queue in self._queues if queue), None)

    def note_answer(self) -> None:
        """The receiver has answered a message that is no alarm."""
        self._answers += 1

    def taken(self, occurrence: Occurrence) -> None:
        self._answers += 1
        self._leave(occurrence)
        occurrence.known, occurrence.refused = True, None
        self.refused.pop(occurrence, None)
        self._advance(occurrence)
        if occurrence.waiting:
            self._queue(occurrence)

    def refuse(self, occurrence: Occurrence, reason: str, now_s: float) -> None:
        """It is set aside, so that it blocks no other. One that stands is offered for as long as it does."""
        self._answers += 1
        self._leave(occurrence)
        occurrence.refusals, occurrence.refused = occurrence.refusals + 1, reason
        occurrence.known |= occurrence.silences > 0
        if not occurrence.known:
            occurrence.first_id = None
        occurrence.sent, occurrence.silences = None, 0  # a new id, or it could be dropped as a repeat
        last = len(occurrence.waiting) <= 1
        most = REFUSALS_OF_AN_END if last and occurrence.known else REFUSALS
        if occurrence.refusals >= most and not (last and occurrence.stands):
            self.given_up += 1
            self._advance(occurrence)
        if occurrence.waiting and (occurrence.stands or occurrence.known):
            self.refused[occurrence] = now_s + RETRY_S
        else:
            self.refused.pop(occurrence, None)
            if occurrence.waiting:
                self._queue(occurrence)

    def unanswered(self, occurrence: Occurrence, now_s: float) -> None:
        if occurrence.silences and occurrence.answers_then < self._answers:  # others were answered in between
            self.refuse(occurrence, "it does not answer this one message", now_s)
            occurrence.silences = 2 if occurrence in self.refused else 0
            occurrence.answers_then = self._answers
        else:
            self._leave(occurrence)
            occurrence.silences, occurrence.answers_then = occurrence.silences + 1, self._answers
            self._queue(occurrence)

    def _advance(self, occurrence: Occurrence) -> None:
        del occurrence.waiting[:1]
        occurrence.sent, occurrence.silences, occurrence.refusals = None, 0, 0

    def _leave(self, occurrence: Occurrence) -> None:
        self._queues[occurrence.rank].pop(occurrence, None)

    def _queue(self, occurrence: Occurrence) -> None:
        self._queues[occurrence.rank][occurrence] = None
        past = self._queues[_PAST:]
        if sum(map(len, past)) > MAX_PAST:
            oldest = next(queue for queue in reversed(past) if queue).popitem(last=False)[0]
            self.refused.pop(oldest, None)
            self.dropped += len(oldest.waiting)
            oldest.waiting = []
