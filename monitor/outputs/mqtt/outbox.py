"""What a monitor owes the broker: numbered messages, kept until acknowledged, and the state to be retained. No I/O."""

from collections import Counter, deque
from typing import TypeVar

import msgspec
from msgspec import structs

from devices.links.mqtt import Message
from dsp.events import Alarm, Event, Status, Stay, to_json
from monitor.alarms.standing import Standing
from monitor.outputs.mqtt.wire import ALARM_COUNTER, HISTORY_EVENTS, RETAINED, History, bed_topic, leaf_of

MAX_WAITING = 200_000

E = TypeVar("E", bound=Event)


def _gist(alarm: Alarm) -> object:
    return alarm.state, alarm.acknowledged, alarm.priority, alarm.message


class _Bed:
    def __init__(self, name: str) -> None:
        self.prefix = bed_topic(name, "")
        self.counts: Counter[type] = Counter()
        self.standing = Standing()
        self.shown: dict[str, Alarm] = {}  # by code: what its topic retains
        self.history: deque[Alarm] = deque(maxlen=HISTORY_EVENTS)
        self.history_due = True
        self.stay: Stay | None = None  # what its topic retains
        self.found: dict[str, Alarm] = {}  # by code: what other runs have left on the broker


class Outbox:
    def __init__(self, run: str, monitor_topic: str) -> None:
        self.waiting: deque[Message] = deque()  # to go at QoS 1, in order
        self.overflowed = 0
        self._run, self._monitor_topic = run, monitor_topic
        self._beds: dict[str, _Bed] = {}

    def numbered(self, event: Event) -> Message:
        """An event that may be lost. The gap that it leaves in `seq` tells."""
        bed = self._bed(event.bed)
        return Message(bed.prefix + leaf_of(event), to_json(self._stamp(bed, event)))

    def keep(self, event: Event) -> None:
        """An event that must arrive."""
        bed = self._bed(event.bed)
        if isinstance(event, Stay):
            return self._keep_stay(bed, self._stamp(bed, event))
        if not isinstance(event, Alarm):
            return self._queue(self.numbered(event))
        alarm = self._stamp(bed, event)
        bed.history.append(alarm)
        bed.history_due = True
        bed.standing.take(alarm)
        # The end of one twin's alarm must not hide the other's, which is repeated after it.
        shown = bed.shown[alarm.code] = bed.standing.of_code(alarm.code) or alarm
        if shown is not alarm:
            self._queue(Message(bed.prefix + leaf_of(alarm), to_json(alarm)))
        self._queue(Message(bed.prefix + leaf_of(shown), to_json(shown), retain=True))

    def status(self, status: Status) -> Message:
        """The heartbeat. It agrees with the events kept so far; any that an error has cost are made up for first."""
        bed, stand = self._bed(status.bed), Standing(status.alarms)
        for alarm in stand:
            if not (known := bed.standing.get(alarm.id)) or _gist(known) != _gist(alarm):
                self.keep(alarm)
        for alarm in bed.standing:
            if not stand.get(alarm.id):
                self.keep(structs.replace(alarm, at=status.at, phase="reset", state="inactive"))
        if bed.stay is None or bed.stay.state != status.stay:
            stay = Stay(bed=status.bed, t=status.t, at=status.at, state=status.stay, patient=status.patient)
            self.keep(structs.replace(stay, time=status.time, admission=status.admission))
        status = self._stamp(bed, status)
        status.monitor, status.alarms = self._monitor_topic, list(bed.standing)
        status.counters = {**status.counters, ALARM_COUNTER: bed.counts[Alarm]}
        return Message(bed.prefix + "status", to_json(status), retain=True)

    def history(self, name: str) -> Message | None:
        """The bed's latest alarm events, if the broker does not have them yet."""
        bed = self._bed(name)
        if not bed.history_due:
            return None
        bed.history_due = False
        history = History(bed=name, run=self._run, seq=bed.counts[Alarm], alarms=list(bed.history))
        return Message(bed.prefix + "history", msgspec.json.encode(history), retain=True)

    def restore(self) -> None:
        """A new connection: the broker may have forgotten all that it retained."""
        coming = {message.topic for message in self.waiting if message.retain}
        for bed in self._beds.values():
            bed.history_due = True
            alarms = sorted(bed.shown.values(), key=lambda alarm: -(alarm.seq or 0))
            for event in [*alarms, *filter(None, [bed.stay])]:
                if (topic := bed.prefix + leaf_of(event)) not in coming:
                    self.waiting.appendleft(Message(topic, to_json(event), retain=True))

    def repeat(self, name: str, code: str) -> None:
        bed = self._bed(name)
        if alarm := bed.shown.get(code):
            self._queue(Message(bed.prefix + leaf_of(alarm), to_json(alarm), retain=True))

    def find(self, alarm: Alarm) -> None:
        """Another run has put this on a topic of ours. It must not hide an alarm that stands here."""
        bed = self._bed(alarm.bed)
        bed.found[alarm.code] = alarm
        if alarm.state == "inactive" and bed.standing.of_code(alarm.code):
            self.repeat(alarm.bed, alarm.code)

    def supersede(self, name: str, now_s: float) -> None:
        """No other run is alive on this bed, so reset what such have left standing."""
        bed = self._bed(name)
        for code, found in list(bed.found.items()):
            if found.state != "inactive":
                bed.found[code] = reset = structs.replace(found, t=now_s, at=now_s, phase="reset", state="inactive")
                if code in bed.shown:
                    self.repeat(name, code)
                else:
                    reset.evidence = {"reason": "the monitor was restarted", "run": found.run}
                    self.keep(reset)

    def _keep_stay(self, bed: _Bed, stay: Stay) -> None:
        self._queue(Message(bed.prefix + "stay", to_json(stay), retain=True))
        if bed.stay and stay.admission != bed.stay.admission:  # the last patient's
            bed.history = deque((a for a in bed.history if a.admission == stay.admission), HISTORY_EVENTS)
            bed.history_due = True
        bed.stay = stay
        if stay.state == "removed":
            for leaf in (*(f"alarm/{code}" for code in bed.shown | bed.found), *RETAINED):
                self._queue(Message(bed.prefix + leaf, b"", retain=True))
            del self._beds[stay.bed]

    def _bed(self, name: str) -> _Bed:
        if name not in self._beds:
            self._beds[name] = _Bed(name)
        return self._beds[name]

    def _stamp(self, bed: _Bed, event: E) -> E:
        seq = bed.counts[type(event)] = bed.counts[type(event)] + 1
        return structs.replace(event, run=self._run, seq=seq)

    def _queue(self, message: Message) -> None:
        self.waiting.append(message)
        if len(self.waiting) > MAX_WAITING:
            self.waiting.popleft()
            self.overflowed += 1
