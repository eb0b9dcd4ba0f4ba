"""What the broker gives back of one bed's own topics. No I/O.

MQTT 3.1.1 acknowledges even what its permissions drop, and lets anyone else write the same topics. Only listening
tells. Time is counted in heartbeats, so a monitor that stood still blames nobody.
"""

STATUS_BEATS = 10  # the broker drops a bed whose status has not come back for this long
ALARM_BEATS = 4  # and its alarms, if one has not while this many statuses did; halfway it is sent again
ALONE_BEATS = 4  # another monitor with this bed's name would have been heard by now


class Echo:
    def __init__(self) -> None:
        self._unheard = self._alone = 0
        self._rival = False
        self._alarms: dict[str, int] = {}  # by code: the statuses that have overtaken it

    @property
    def alone(self) -> bool:
        """Whether it is sure that no other monitor publishes this bed."""
        return self._alone >= ALONE_BEATS

    @property
    def rival(self) -> bool:
        return self._rival and not self.alone

    @property
    def dropped(self) -> str | None:
        """The topics under the bed that the broker does not pass on."""
        if self._unheard >= STATUS_BEATS:
            return "#"
        return "alarm/#" if any(beats >= ALARM_BEATS for beats in self._alarms.values()) else None

    def status_sent(self) -> None:
        self._unheard += 1

    def alarm_sent(self, code: str) -> None:
        self._alarms.setdefault(code, 0)

    def alarm_heard(self, code: str) -> None:
        self._alarms.pop(code, None)

    def status_heard(self) -> list[str]:
        """Gives the codes to send again."""
        self._unheard, self._alone = 0, self._alone + 1
        self._alarms = {code: beats + 1 for code, beats in self._alarms.items()}
        return [code for code, beats in self._alarms.items() if beats % ALARM_BEATS == ALARM_BEATS // 2]

    def rival_heard(self) -> None:
        self._rival, self._alone = True, 0
