"""What the judged minutes add up to: the rate and class of the night, and the alarm for a run."""

from collections import Counter, deque
from typing import Literal

from dsp.events import Index
from dsp.stage import Condition, Flag

Minute = Literal["apnea", "clear", "spoiled"]

NIGHT_MINUTES = 12 * 60  # a bed that runs for days is judged by this much of its past
FIRST_VALID_MINUTES = 30
FINAL_MINUTES, FINAL_VALID_MINUTES = 6 * 60, 4 * 60
RUN_OVER_MINUTES = 3


def severity(per_h: float, thresholds_per_h: tuple[float, float]) -> str:
    return "normal" if per_h < thresholds_per_h[0] else "mild" if per_h < thresholds_per_h[1] else "moderate_severe"


class Night:
    def __init__(self, thresholds_per_h: tuple[float, float]) -> None:
        self._thresholds_per_h = thresholds_per_h
        self._minutes: deque[Minute] = deque()
        self._counts: Counter[Minute] = Counter()

    def add(self, minute: Minute) -> None:
        self._minutes.append(minute)
        self._counts[minute] += 1
        if len(self._minutes) > NIGHT_MINUTES:
            self._counts[self._minutes.popleft()] -= 1

    def index(self, t: float, at: float) -> Index:
        apnea, valid = self._counts["apnea"], self._counts["apnea"] + self._counts["clear"]
        per_h = 60 * apnea / valid if valid >= FIRST_VALID_MINUTES else None
        provisional = len(self._minutes) < FINAL_MINUTES or valid < FINAL_VALID_MINUTES
        values = {
            "severity": None if per_h is None else severity(per_h, self._thresholds_per_h),
            "apnea_minutes_per_h": None if per_h is None else round(per_h, 2),
            "provisional": provisional,
            "apnea_minutes": apnea,
            "valid_minutes": valid,
            "spoiled_minutes": self._counts["spoiled"],
        }
        index = Index(t=t, at=at, name="apnea_night", values=values)
        if per_h is None:
            index.validity, index.reason = "unavailable", f"fewer than {FIRST_VALID_MINUTES} valid minutes so far"
        elif provisional:
            index.validity = "questionable"
            index.reason = f"provisional until {FINAL_MINUTES // 60} h have passed, {FINAL_VALID_MINUTES // 60} valid"
        return index


class Run:
    """The condition `apnea`: from enough apnea minutes in a row until a few others in a row."""

    def __init__(self) -> None:
        self._flag = Flag("apnea")
        self._length, self._others, self._sum = 0, 0, 0.0

    def add(self, minute: Minute, probability: float, t: float, at: float, limit: float) -> tuple[Condition, ...]:
        if minute != "apnea":
            self._length, self._others, self._sum = 0, self._others + 1, 0.0
            return self._flag.set(False, at) if self._others >= RUN_OVER_MINUTES else ()
        self._length, self._others, self._sum = self._length + 1, 0, self._sum + probability
        if self._length < limit:
            return ()
        evidence = {"minutes": self._length, "limit_minutes": limit, "probability": round(self._sum / self._length, 3)}
        return self._flag.set(True, at, t - 60 * (self._length - 1), **evidence)
