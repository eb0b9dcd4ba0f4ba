"""A value beyond its limit, judged once a second."""

from typing import Any

from dsp.events import Priority
from dsp.stage import Condition, Finding

LOST_S = 10.0  # a signal is lost after this long without a value
_RECOVERY = 2  # a second within the limit undoes this many beyond it


class Excursion:
    """Counts the seconds beyond the limit. Those without a value count for neither side, so dropouts hide nothing."""

    def __init__(self, code: str) -> None:
        self._code = code
        self._seconds, self._onset_s = 0.0, 0.0
        self._stated: Condition | None = None

    @property
    def present(self) -> bool:
        return self._stated is not None

    @property
    def onset_s(self) -> float:
        return self._onset_s

    def lasts(self, beyond: bool, at: float, needed_s: float, found: list[Finding]) -> bool:
        """Count a second, and say whether the condition is to be stated. One within the limit ends it."""
        if not beyond:
            if self._seconds:
                self._seconds = max(0.0, self._seconds - _RECOVERY)
                self._withdraw(at, found)
            return False
        if not self._seconds:
            self._onset_s = max(0.0, at - 1)
        self._seconds = min(self._seconds + 1, max(needed_s, 1.0))
        return self._seconds >= needed_s or self.present

    def state(
        self,
        at: float,
        found: list[Finding],
        channel: str | None = None,
        message: str | None = None,
        priority: Priority | None = None,
        **evidence: Any,
    ) -> None:
        """Give the condition, unless it stands in these words. It keeps the channel that it began on."""
        if stated := self._stated:
            if (stated.message, stated.priority) == (message, priority):
                return
            channel = stated.channel
        self._stated = Condition(
            code=self._code,
            at=at,
            present=True,
            t=self._onset_s,
            channel=channel,
            evidence=evidence,
            message=message,
            priority=priority,
        )
        found.append(self._stated)

    def forget(self, at: float, found: list[Finding]) -> None:
        """Another alarm says that the value is no longer known."""
        self._seconds = 0.0
        self._withdraw(at, found)

    def _withdraw(self, at: float, found: list[Finding]) -> None:
        if self._stated:
            found.append(Condition(code=self._code, at=at, present=False, channel=self._stated.channel))
            self._stated = None
