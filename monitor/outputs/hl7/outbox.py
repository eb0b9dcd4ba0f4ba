"""From a monitor's events to the next message for the receiver. No I/O; `now_s` is wall time."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

from msgspec import structs

from dsp.events import Alarm, Event, Index, Status, Stay
from monitor.outputs.hl7.backlog import Backlog, Occurrence
from monitor.outputs.hl7.ledger import Open, Page
from monitor.outputs.hl7.messages import Change, Subject, Writer
from monitor.outputs.hl7.settings import Settings
from monitor.outputs.hl7.values import Values

VALUES_TURN = 10  # while alarms wait that are all over, each this many-th message has values


class Outgoing(NamedTuple):
    control_id: str
    data: bytes
    bed: str
    occurrence: Occurrence | None  # None for values


@dataclass
class _Bed:
    subject: Subject
    admission: int
    values: Values
    standing: dict[str, Occurrence] = field(default_factory=dict)
    status: Status | None = None
    audio_paused: bool = False
    due_s: float = 0.0
    discharged: bool = False


def _gist(alarm: Alarm) -> object:
    return alarm.state, alarm.acknowledged, alarm.priority, alarm.message


class Outbox:
    """`about` tells of a bed whether no patient is behind it, and whether its stay has outlasted a restart."""

    def __init__(self, settings: Settings, run: str, about: Callable[[str], tuple[bool, bool]]) -> None:
        self.backlog = Backlog()
        self.earlier: dict[str, Page] = {}  # by bed: what the run before has left with the receiver
        self.changed: set[str] = set()  # beds whose page is out of date
        self._settings, self._writer, self._about = settings, Writer(settings, run), about
        self._beds: dict[str, _Bed] = {}
        self._due: OrderedDict[str, _Bed] = OrderedDict()  # values are read when they are sent, so they never age
        self._turn = 0

    @property
    def undelivered(self) -> int:
        backlog = self.backlog
        return backlog.dropped + backlog.given_up + sum(not c.restated for each in backlog for c in each.waiting)

    def take(self, event: Event, now_s: float) -> None:
        bed = self._bed(event, now_s)
        if isinstance(event, Index):
            if event.admission == bed.admission:
                bed.values.take(event, datetime.now(UTC), now_s)
        elif isinstance(event, Alarm):
            if bed.values.take_alarm(event) and self._settings.values:  # the receiver's last numbers are void
                self.values_again(event.bed)
            self._alarm(bed, event, now_s)
        elif isinstance(event, Status):
            self._status(bed, event, now_s)
        elif isinstance(event, Stay):
            bed.discharged = event.state == "discharged"
            if bed.status:
                self._status(bed, structs.replace(bed.status, stay=event.state), now_s, alarms=False)
            if event.state == "removed":
                self._match(bed, [], event.at, now_s)
                del self._beds[event.bed]
                self.changed.add(event.bed)

    def restate(self, now_s: float) -> None:
        """The receiver may have forgotten everything."""
        for name, bed in self._beds.items():
            for occurrence in bed.standing.values():
                occurrence.since_s = now_s
                if not occurrence.waiting:
                    self._restate(occurrence, now_s, bed.audio_paused)
            if bed.status and self._settings.values and bed.status.state != "ended":
                self._due[name] = bed

    def values_again(self, name: str) -> None:
        if (bed := self._beds.get(name)) and bed.status:
            self._due[name] = bed

    def taken(self, occurrence: Occurrence, now_s: float) -> None:
        """A receiver that goes by the code may take the end of one occurrence for the end of the next."""
        self.backlog.taken(occurrence)
        if not (occurrence.stands or occurrence.waiting) and (bed := self._beds.get(occurrence.subject.bed)):
            for other in bed.standing.values():
                alike = other.last.alarm.code == occurrence.last.alarm.code
                if alike and other.last.alarm.state == "active" and not other.waiting:
                    self._restate(other, now_s, bed.audio_paused)

    def refusal(self, name: str) -> str | None:
        """Why the receiver does not take an alarm of this bed."""
        return next((each.refused for each in self.backlog.refused if each.subject.bed == name), None)

    def next(self, now_s: float) -> Outgoing | None:
        occurrence, now = self.backlog.next(now_s), datetime.now(UTC)
        self._turn += 1
        past = occurrence is None or not (occurrence.stands or occurrence.known or self._turn % VALUES_TURN)
        if past and self._due:
            name, bed = self._due.popitem(last=False)
            assert bed.status
            control_id, values = self._writer.new_id(), bed.values.current(bed.status, now_s)
            data = self._writer.values(control_id, bed.subject, bed.status, values, now)
            return Outgoing(control_id, data, name, None)
        if occurrence is None:
            return None
        if occurrence.sent is None:
            control_id, change = self._writer.new_id(), occurrence.waiting[0]
            data = self._writer.alarm(control_id, occurrence.first_id, occurrence.subject, change, now)
            occurrence.sent, occurrence.first_id = (control_id, data), occurrence.first_id or control_id
            self.changed.add(occurrence.subject.bed)
        return Outgoing(*occurrence.sent, occurrence.subject.bed, occurrence)

    def pages(self) -> dict[str, Page | None]:
        """Of the beds that have changed: what the next run has to know. None where that is nothing."""
        pages: dict[str, Page | None] = {}
        ending = self.backlog.ending if self.changed else []
        for name in self.changed:
            bed = self._beds.get(name)
            mine = [*(bed.standing.values() if bed else ()), *(each for each in ending if each.subject.bed == name)]
            left = [Open(each.subject, each.first_id, each.last.alarm) for each in mine if each.first_id]
            goes_on = bed is not None and not (bed.status and bed.status.state == "ended")
            pages[name] = Page(name, bed.subject.stay_id if bed else None, left) if left or goes_on else None
        self.changed = set()
        return pages

    def _bed(self, event: Event, now_s: float) -> _Bed:
        name, bed = event.bed, self._beds.get(event.bed)
        if bed is None or event.admission > bed.admission:
            (synthetic, resumed), page = self._about(name), self.earlier.pop(name, None)
            stay_id = page.stay_id if page and resumed and not event.admission else None
            if bed and not bed.discharged:  # only its channels have changed
                stay_id = bed.subject.stay_id
            subject = Subject(name, stay_id or self._writer.new_id(), synthetic)
            new = _Bed(subject, event.admission, Values(self._settings.interval_s), bed.standing if bed else {})
            bed = self._beds[name] = new
            self._due.pop(name, None)  # it would follow the new patient's alarms
            self.changed.add(name)
            for left in page.alarms if page and self._settings.alarms else ():
                change = Change(structs.replace(left.alarm, phase="reset", state="inactive"), datetime.now(UTC))
                self.backlog.add(Occurrence(left.subject, change, left.first_id, known=True), change, now_s)
        return bed

    def _alarm(self, bed: _Bed, alarm: Alarm, now_s: float) -> None:
        occurrence, over = bed.standing.get(alarm.id), alarm.state == "inactive"
        if not self._settings.alarms or (over and occurrence is None):
            return
        change = Change(alarm, datetime.now(UTC), bed.audio_paused)
        self._look_at(bed)
        occurrence = bed.standing[alarm.id] = occurrence or Occurrence(bed.subject, change)
        if over:
            del bed.standing[alarm.id]
        self.backlog.add(occurrence, change, now_s)

    def _look_at(self, bed: _Bed) -> None:
        """A bed that waited for its sender learns only now whether that sends a demonstration."""
        if not bed.subject.synthetic and self._about(bed.subject.bed)[0]:
            bed.subject = structs.replace(bed.subject, synthetic=True)

    def _restate(self, occurrence: Occurrence, now_s: float, audio_paused: bool) -> None:
        self.backlog.add(occurrence, Change(occurrence.last.alarm, datetime.now(UTC), audio_paused, True), now_s)

    def _match(self, bed: _Bed, alarms: list[Alarm], at: float, now_s: float) -> None:
        """Make up for any event that an error has cost, and tell of a pause of the audio."""
        for alarm in alarms:
            known = bed.standing.get(alarm.id)
            if known is None or _gist(known.last.alarm) != _gist(alarm):
                self._alarm(bed, structs.replace(alarm, at=at), now_s)
            elif known.last.audio_paused != bed.audio_paused:
                self._alarm(bed, structs.replace(alarm, at=at, phase="update"), now_s)
        for alarm_id in bed.standing.keys() - {alarm.id for alarm in alarms}:
            last = bed.standing[alarm_id].last.alarm
            self._alarm(bed, structs.replace(last, at=at, phase="reset", state="inactive"), now_s)

    def _status(self, bed: _Bed, status: Status, now_s: float, alarms: bool = True) -> None:
        before, bed.status, bed.audio_paused = bed.status, status, status.audio_paused_s > 0
        ended = status.state == "ended"
        self._look_at(bed)
        if alarms:
            self._match(bed, status.alarms, status.at, now_s)
        news = before is None or (before.stay, before.state == "ended") != (status.stay, ended)
        if news:
            self.changed.add(status.bed)
        # Heartbeats come each second, a little early or late.
        if self._settings.values and (news or (now_s + 0.5 >= bed.due_s and not ended)):
            self._due[status.bed], bed.due_s = bed, now_s + self._settings.interval_s
