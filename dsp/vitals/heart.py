"""What the ECG says of the heart, as far as the other signals need it."""

import math
from collections import deque
from collections.abc import Iterable

from dsp.events import Index
from dsp.stage import Condition, Finding

_ARRESTS = ("asystole", "vfib")
_OUTDATED_S = 8.0  # after VT has begun, averages still hold the beats before it for this long
_TRUSTED_S = 10.0  # the ECG keeps the rate alarms through a doubt as short as this


class Heart:
    def __init__(self) -> None:
        self.bpm: float | None = None  # the last valid rate of a beating heart
        self.arrested = False
        self.doubt: str | None = None  # why a pulse, pressure or SpO2 that looks sound may not be
        self.watched = False  # whether the ECG gives the rate and its alarms now
        self._news: deque[Index | Condition] = deque()
        self._arrests: set[str] = set()
        self._valid_s, self._vtach_s, self._flat = -math.inf, -math.inf, False

    def note(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            if (type(finding) is Index and finding.name == "hr") or (
                type(finding) is Condition and finding.code in (*_ARRESTS, "vtach")
            ):
                self._news.append(finding)

    def advance(self, at: float) -> None:
        while self._news and self._news[0].at <= at:
            finding = self._news.popleft()
            if isinstance(finding, Condition):
                if finding.code in _ARRESTS:
                    (self._arrests.add if finding.present else self._arrests.discard)(finding.code)
                else:
                    self._vtach_s = finding.at if finding.present else -math.inf
                continue
            self._flat = finding.values["bpm"] == 0
            if finding.validity == "valid":
                self._valid_s, self.bpm = finding.at, finding.values["bpm"] or self.bpm
        self.arrested = self._flat or bool(self._arrests)
        outdated = "it holds beats from before the VT" if at - self._vtach_s < _OUTDATED_S else None
        self.doubt = "the ECG shows an arrest" if self.arrested else outdated
        self.watched = self.arrested or at - self._valid_s <= _TRUSTED_S

    def beating(self, at: float) -> bool:
        return not self.arrested and at - self._valid_s < 2
