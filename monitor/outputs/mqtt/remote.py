"""One bed of one run of a monitor, put together from messages that may be late, repeated or missing. No I/O."""

from datetime import UTC, datetime
from itertools import count

from msgspec import structs

from dsp.events import Alarm, Status
from monitor.alarms.rules import RULES
from monitor.alarms.standing import Standing
from monitor.outputs.mqtt.wire import ALARM_COUNTER

_REMEMBERED = 1000  # alarm events
_LOSSES = count(1)


class RemoteBed:
    """Methods return the alarm events that are news."""

    def __init__(self, name: str, run: str | None, heard_s: float) -> None:
        self.name, self.run, self.heard_s = name, run, heard_s
        self.alive = False  # a fresh heartbeat was heard, not just a retained one
        self.loss: Alarm | None = None  # our own alarm, while the bed is out of reach
        self._status = Status(
            bed=name, t=0.0, at=0.0, run=run, state="starting", channels=[], analyses=[], alarms=[], limits={},
            alarms_off=[], audio_paused_s=0.0, synthetic=False, counters={},
        )  # fmt: skip
        self._seq = 0
        self._missing: set[int] = set()
        self._standing = Standing()
        self._over: dict[str, Alarm] = {}

    @property
    def ended(self) -> bool:
        return self._status.state == "ended"

    @property
    def running(self) -> bool:
        return self.alive and not self.loss and not self.ended

    @property
    def monitor(self) -> str | None:
        return self._status.monitor

    def status(self) -> Status:
        alarms = list(self._standing)
        if self.loss is None:
            return structs.replace(self._status, alarms=alarms)
        return structs.replace(self._status, state="lost", alarms=[*alarms, self.loss], audio_paused_s=0.0)

    def take_alarm(self, alarm: Alarm) -> list[Alarm]:
        seq = alarm.seq or self._seq + 1
        self._reach(seq)
        if seq not in self._missing:
            return []
        self._missing.remove(seq)
        known = self._standing.get(alarm.id) or self._over.get(alarm.id)
        if known and (known.seq or 0) > seq:
            return [alarm, known]  # a late one is told, but is not the last word
        if alarm.phase == "reset" and "run" in alarm.evidence:  # of an earlier run, whose alarms we have let go
            return []
        self._store(alarm)
        return [alarm]

    def take_status(self, status: Status, joining: bool) -> list[Alarm]:
        """When `joining`, what was over before is no news."""
        seq = status.counters.pop(ALARM_COUNTER, self._seq)
        self._reach(seq)
        news = [event for alarm in status.alarms for event in self.take_alarm(alarm)]
        if joining:
            self._missing.clear()
        self._status = status
        stand = {alarm.id for alarm in status.alarms}
        gone = [alarm for alarm in self._standing if alarm.id not in stand and (alarm.seq or 0) <= seq]
        return news + [self._reset(alarm, "its end was not received") for alarm in gone]

    def retire(self, reason: str) -> list[Alarm]:
        return [self._reset(alarm, reason) for alarm in self._standing] + self.find()

    def lose(self, message: str, reason: str) -> list[Alarm]:
        if self.loss or self.ended:
            return []
        at, rule = self._status.at, RULES["link_lost"]
        self.loss = Alarm(
            bed=self.name,
            t=at,
            at=at,
            time=datetime.now(UTC),
            admission=self._status.admission,
            id=f"link_lost-remote-{next(_LOSSES)}",
            code="link_lost",
            phase="start",
            state="active",
            acknowledged=False,
            priority=rule.priority,
            category=rule.category,
            message=message,
            evidence={"reason": reason},
        )
        return [self.loss]

    def escalate_loss(self) -> list[Alarm]:
        """The bed has been out of reach for too long. That is grave if it has a patient."""
        if self.loss is None or self.loss.priority == "high" or self._status.stay != "admitted":
            return []
        self.loss = structs.replace(self.loss, phase="escalate", priority="high", acknowledged=False)
        return [self.loss]

    def find(self) -> list[Alarm]:
        loss, self.loss = self.loss, None
        return [structs.replace(loss, phase="end", state="inactive")] if loss else []

    def acknowledge_loss(self) -> list[Alarm]:
        if self.loss is None or self.loss.acknowledged:
            return []
        self.loss = structs.replace(self.loss, phase="update", acknowledged=True)
        return [self.loss]

    def acknowledge_here(self, alarm_id: str | None) -> list[Alarm]:
        """Its monitor has ended and cannot, so each station does it for itself."""
        chosen = [alarm for alarm in self._standing if alarm_id in (None, alarm.id) and not alarm.acknowledged]
        return [self._standing.take(structs.replace(alarm, phase="update", acknowledged=True)) for alarm in chosen]

    def _reach(self, seq: int) -> None:
        if seq > self._seq:
            self._missing.update(range(max(self._seq, seq - _REMEMBERED) + 1, seq + 1))
            self._seq = seq
            if len(self._missing) > _REMEMBERED:
                self._missing = {each for each in self._missing if each > seq - _REMEMBERED}

    def _reset(self, alarm: Alarm, reason: str) -> Alarm:
        reset = structs.replace(alarm, phase="reset", state="inactive", evidence={"reason": reason})
        self._store(reset)
        return reset

    def _store(self, alarm: Alarm) -> None:
        self._over.pop(alarm.id, None)
        if self._standing.take(alarm).state == "inactive":
            self._over[alarm.id] = alarm
        if len(self._over) > _REMEMBERED // 10:
            del self._over[next(iter(self._over))]
