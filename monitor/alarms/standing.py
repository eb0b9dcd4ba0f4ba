"""Which alarms stand, and which of them comes first. Whatever holds or shows alarms uses these."""

from collections.abc import Iterable, Iterator

from dsp.events import Alarm
from monitor.alarms.rules import RANK

_LETHAL = {"vtach": 1, "vfib": 2, "asystole": 3}


def urgency(alarm: Alarm) -> int:
    """Higher is more urgent: by priority, then unacknowledged, then going on, then physiological, then lethal."""
    value = RANK[alarm.priority]
    for counts in (not alarm.acknowledged, alarm.state == "active", alarm.category == "physiological"):
        value = 2 * value + counts
    return 4 * value + _LETHAL.get(alarm.code, 0)


class Standing:
    """The last event of each of a bed's alarms that is active or latched, oldest first."""

    def __init__(self, alarms: Iterable[Alarm] = ()) -> None:
        self._alarms: dict[str, Alarm] = {}
        for alarm in alarms:
            self.take(alarm)

    def __iter__(self) -> Iterator[Alarm]:
        """Over a copy, so that a loop may take events."""
        return iter(list(self._alarms.values()))

    def __len__(self) -> int:
        return len(self._alarms)

    def __getitem__(self, alarm_id: str) -> Alarm:
        return self._alarms[alarm_id]

    def get(self, alarm_id: str) -> Alarm | None:
        return self._alarms.get(alarm_id)

    def take(self, alarm: Alarm) -> Alarm:
        if alarm.state == "inactive":
            self._alarms.pop(alarm.id, None)
        else:
            self._alarms[alarm.id] = alarm
        return alarm

    def by_urgency(self) -> list[Alarm]:
        """The most urgent first; of equals, the newest."""
        return sorted(self, key=lambda alarm: (urgency(alarm), alarm.at, alarm.seq or 0), reverse=True)

    def of_code(self, code: str) -> Alarm | None:
        """The one occurrence that speaks for a code: one that goes on, and that nobody has seen to, where there is."""
        rivals = [alarm for alarm in self.by_urgency() if alarm.code == code]
        return max(rivals, key=lambda alarm: (alarm.state == "active", not alarm.acknowledged), default=None)
