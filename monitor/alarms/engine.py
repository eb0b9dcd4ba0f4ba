"""Turns one bed's conditions into alarm events, on signal time."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from msgspec import structs

from dsp.blocks import INSTANT_S
from dsp.events import Alarm, Priority, plain
from dsp.stage import Condition
from monitor.alarms.rules import RANK
from monitor.alarms.settings import AlarmSettings
from monitor.alarms.standing import Standing
from monitor.alarms.states import SHOWN_AS, TRANSITIONS, Input, State, state_of

# Unattended, latched occurrences would pile up for ever. Past this many of one code, the oldest is reset.
MAX_LATCHED = 100
# A bed that cannot give its lethal alarms for this long calls at high priority, whichever causes take turns. It is
# time enough to put an electrode back, and for a stage that failed once to have proven itself again.
BLIND_S = 20.0
# These are about the monitor, not a patient, so they sound on an empty bed too.
OF_THE_MONITOR = frozenset({"link_lost", "overload", "recording_failed", "stage_failed"})

_BLINDING = frozenset({"device_lost", "noise", "rhythm_unknown", "signal_lost"})
# The analyses that find lethal alarms, and the parts of the monitor that carry them.
_VITAL_PARTS = frozenset(
    {"beats", "rhythm", "vitals", "ctg", "bed", "source", "heartbeat", "mqtt", "hl7", "screen", "terminal"}
)


def _blinds(code: str, channel: str | None) -> bool:
    if code == "stage_failed":
        return channel in _VITAL_PARTS
    return code in _BLINDING or (code == "lead_off" and channel is None)


@dataclass
class _Cause:
    condition: Condition  # as last seen present
    onset_s: float
    due_s: float  # when its onset delay is over
    over_s: float = math.inf  # when it will have been absent for long enough
    ripe: bool = False
    alarm_id: str | None = None


class Engine:
    def __init__(self, settings: AlarmSettings) -> None:
        self.settings = settings
        self.next_s = math.inf  # the earliest timer
        self.audio_paused_until_s = 0.0
        self._causes: dict[tuple[str, str | None], _Cause] = {}
        self.standing = Standing()
        self.counts: Counter[str] = Counter()  # occurrences so far, by code
        self.watching = True  # otherwise only the monitor's own alarms are announced; `settle` after a change
        self._blind_due_s = math.inf  # when the bed will have been blind for too long

    def advance(self, time_s: float) -> list[Alarm]:
        """Run the timers that fall before a moment."""
        events: list[Alarm] = []
        while self.next_s < time_s - INSTANT_S:
            events += self.settle(self.next_s)
        return events

    def apply(self, *conditions: Condition) -> list[Alarm]:
        """Take the conditions of one moment. Taken together, a graver one holds back a lesser one in either order."""
        at = conditions[0].at
        events = self.advance(at)
        for condition in conditions:
            key, rule = (condition.code, condition.channel), self.settings.rules[condition.code]
            cause = self._causes.get(key)
            if not condition.present:
                if cause and cause.alarm_id is None:
                    del self._causes[key]
                elif cause:
                    cause.over_s = min(cause.over_s, at + rule.clear_s)
            elif cause is None:
                self._causes[key] = _Cause(condition, at if condition.t is None else condition.t, at + rule.delay_s)
            else:
                cause.condition, cause.over_s = condition, math.inf
                if cause.alarm_id is not None:
                    shown = self.standing[cause.alarm_id]
                    if RANK[self._priority(condition, at)] > RANK[shown.priority]:
                        events += self._step(cause.alarm_id, Input.WORSENED, at, condition)
                    elif self._message(condition) != shown.message:
                        events += self._step(cause.alarm_id, Input.CHANGED, at, condition)
        return events + self.settle(at)

    def acknowledge(self, at: float, alarm_id: str | None = None) -> list[Alarm]:
        """Acknowledge one occurrence, or all that stand now."""
        chosen = [each.id for each in self.standing if alarm_id in (None, each.id)]
        return [event for each in chosen for event in self._step(each, Input.ACKNOWLEDGE, at)]

    def reset(self, at: float, chosen: Callable[[Alarm], bool]) -> list[Alarm]:
        """Take these away unacknowledged, as their patient has left."""
        ids = [alarm.id for alarm in self.standing if chosen(alarm)]
        for cause in self._causes.values():
            if cause.alarm_id in ids:
                cause.alarm_id = None
        return [event for each in ids for event in self._step(each, Input.STAY_ENDED, at)]

    def conditions(self) -> list[Condition]:
        """Those that are present, announced or not."""
        return [cause.condition for cause in self._causes.values() if cause.over_s == math.inf]

    def unseen(self) -> list[Alarm]:
        """The occurrences that must wait for a person, whatever happens to the monitor."""
        rules = self.settings.rules
        return [a for a in self.standing if a.state == "latched" or (rules[a.code].latching and not a.acknowledged)]

    def take_over(self, at: float, unseen: Iterable[Alarm], counts: Mapping[str, int]) -> list[Alarm]:
        """Go on from another engine. Its causes are not known to last, so its alarms are latched."""
        self.counts.update(counts)
        known = [alarm for alarm in unseen if alarm.code in self.settings.rules]
        for alarm in known:
            self.counts[alarm.code] = max(self.counts[alarm.code], int(alarm.id.rpartition("-")[2]))
        return [self.standing.take(structs.replace(a, at=at, phase="update", state="latched")) for a in known]

    def settle(self, at: float) -> list[Alarm]:
        """End what is over or switched off, then announce what is due and not explained by something graver."""
        events: list[Alarm] = []
        rules = self.settings.rules
        off = self.settings.off if self.watching else rules.keys() - OF_THE_MONITOR
        for key, cause in list(self._causes.items()):
            over = cause.over_s <= at + INSTANT_S or (key[0] in off and cause.over_s < math.inf)
            if cause.alarm_id is not None and (over or key[0] in off):
                latch = rules[key[0]].latching
                events += self._step(cause.alarm_id, Input.CLEARED_LATCHING if latch else Input.CLEARED, at)
                events += self._trim_latched(key[0], at)
                cause.alarm_id = None
            if over:
                del self._causes[key]
            cause.ripe = cause.ripe or cause.due_s <= at + INSTANT_S
        ripe = [(key, cause) for key, cause in self._causes.items() if cause.ripe and key[0] not in off]
        blind = [cause for key, cause in ripe if _blinds(*key)]
        self._blind_due_s = min(self._blind_due_s, at + BLIND_S) if blind else math.inf
        for cause in blind if self._blind_due_s <= at + INSTANT_S else ():
            if cause.alarm_id and cause.over_s == math.inf and self.standing[cause.alarm_id].priority != "high":
                events += self._step(cause.alarm_id, Input.WORSENED, at, cause.condition)
        for (code, channel), cause in ripe:
            explained = any(
                code in rules[other].explains and where in (None, channel) and graver.over_s == math.inf
                for (other, where), graver in ripe
            )
            lingering = any(code in rules[other].explains and where in (None, channel) for (other, where), _ in ripe)
            # A graver alarm that is only waiting to clear still covers for lesser ones, but never for a lethal one.
            if cause.alarm_id is None and not explained and not (lingering and rules[code].priority != "high"):
                events.append(self._start(cause, at))
        timers = (cause.over_s if cause.ripe else cause.due_s for cause in self._causes.values())
        self.next_s = min(timers, default=math.inf)
        if self._blind_due_s > at + INSTANT_S:
            self.next_s = min(self.next_s, self._blind_due_s)
        return events

    def _priority(self, condition: Condition, at: float) -> Priority:
        if self._blind_due_s <= at + INSTANT_S and _blinds(condition.code, condition.channel):
            return "high"
        rule = self.settings.rules[condition.code]
        priority = max(rule.priority, condition.priority or rule.priority, key=RANK.__getitem__)
        for code in rule.joins:
            other = self._causes.get((code, condition.channel))
            sounding = other and other.over_s == math.inf and self.standing.get(other.alarm_id or "")
            if sounding and RANK[sounding.priority] >= RANK[priority]:
                return "low"
        return priority

    def _message(self, condition: Condition) -> str:
        usual = self.settings.rules[condition.code].message
        return condition.message or (f"{usual} ({condition.channel})" if condition.channel else usual)

    def _start(self, cause: _Cause, at: float) -> Alarm:
        condition = cause.condition
        self.counts[condition.code] += 1
        cause.alarm_id = f"{condition.code}-{self.counts[condition.code]}"
        alarm = Alarm(
            t=cause.onset_s,
            at=at,
            id=cause.alarm_id,
            code=condition.code,
            phase="start",
            state="active",
            acknowledged=False,
            priority=self._priority(condition, at),
            category=condition.category or self.settings.rules[condition.code].category,
            message=self._message(condition),
            evidence=plain(condition.evidence),
            channel=condition.channel,
        )
        return self.standing.take(alarm)

    def _step(self, alarm_id: str, happened: Input, at: float, condition: Condition | None = None) -> list[Alarm]:
        last = self.standing[alarm_id]
        before = state_of(last)
        if (before, happened) not in TRANSITIONS:
            return []
        state, phase = TRANSITIONS[before, happened]
        acknowledged = happened is Input.ACKNOWLEDGE or (last.acknowledged and state is not State.SOUNDING)
        alarm = structs.replace(last, at=at, phase=phase, state=SHOWN_AS[state], acknowledged=acknowledged)
        if condition is not None:
            alarm.message, alarm.evidence = self._message(condition), plain(condition.evidence)
            alarm.priority = max(alarm.priority, self._priority(condition, at), key=RANK.__getitem__)
        return [self.standing.take(alarm)]

    def _trim_latched(self, code: str, at: float) -> list[Alarm]:
        latched = [alarm for alarm in self.standing if alarm.code == code and alarm.state == "latched"]
        if len(latched) <= MAX_LATCHED:
            return []
        return [self.standing.take(structs.replace(latched[0], at=at, phase="reset", state="inactive"))]
