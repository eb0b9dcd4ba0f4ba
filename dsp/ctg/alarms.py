"""The conditions behind one fetal channel's alarms."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dsp.ctg.intake import LOSS_WINDOW_S
from dsp.ctg.ledger import Stretch
from dsp.stage import Condition, Flag

Limits = Mapping[str, Mapping[str, float]]

_BACK_S = 10  # a rate is back once it has been within its limit for so long
_FORGOTTEN_S = 120  # without signal for so long, the technical alarm takes over


def _escalation(flag: Flag, words: str, onset_s: float, now_s: float, evidence: dict[str, Any]) -> Condition:
    return Condition(
        code=flag.code,
        at=now_s,
        present=True,
        t=onset_s,
        channel=flag.channel,
        evidence=evidence,
        message=f"{words} ({flag.channel})" if flag.channel else words,
        priority="high",
    )


class RateAlarm:
    """A rate beyond a limit for some time. Lost seconds count towards the time, if a third of it was measured."""

    def __init__(self, code: str, sign: int, limits: Limits, channel: str | None) -> None:
        self._code, self._sign, self._limits = code, sign, limits
        self.flag = Flag(code, channel)
        self._onset_s: float | None = None
        self._beyond_s = self._within_s = self._back_s = self._lost_s = 0

    def add(self, bpm: float, now_s: float) -> tuple[Condition, ...]:
        limits = self._limits[self._code]
        if self._sign * (bpm - limits["bpm"]) > 0:
            if self._onset_s is None:
                self._onset_s, self._beyond_s, self._within_s = now_s - 1, 0, 0
            self._beyond_s, self._back_s, self._lost_s = self._beyond_s + 1, 0, 0
            # A rate that only hovers about the limit starts its time anew.
            if self._within_s > limits["seconds"] / 4 and not self.flag.present:
                self._onset_s, self._beyond_s, self._within_s = now_s - 1, 1, 0
            if now_s - self._onset_s >= limits["seconds"] and self._beyond_s >= limits["seconds"] / 3:
                evidence = {"bpm": round(bpm, 1), "limit_bpm": limits["bpm"], "seconds": now_s - self._onset_s}
                return self.flag.set(True, now_s, self._onset_s, **evidence)
        elif self._onset_s is not None:
            if math.isnan(bpm):
                self._lost_s += 1
            else:
                self._within_s, self._back_s, self._lost_s = self._within_s + 1, self._back_s + 1, 0
            if self._back_s >= (3 * _BACK_S if self.flag.present else _BACK_S) or self._lost_s >= _FORGOTTEN_S:
                self._onset_s = None
                return self.flag.set(False, now_s)
        return ()


class LossAlarm:
    """No fetal rate for some time on end, or for most of the last ten minutes."""

    def __init__(self, limits: Limits, channel: str | None, start_s: float) -> None:
        self._limits, self._flag = limits, Flag("fhr_signal_lost", channel)
        self.since_s = self._heard_s = start_s  # when the channel came into use, and when it was last heard
        self._back_s = 0
        self.percent = 0.0

    def add(self, heard: bool, present_s: int, expected: bool, now_s: float) -> tuple[Condition, ...]:
        """`present_s` counts the last ten minutes' seconds with a fetal rate. An unused channel is not `expected`."""
        if heard or not expected:
            self._heard_s, self._back_s = now_s, self._back_s + 1
        elif now_s - self._heard_s > _BACK_S:
            self._back_s = 0
        if not expected:
            self.since_s, self.percent = now_s, 100.0
            return self._flag.set(False, now_s)
        limits, watched_s = self._limits["fhr_signal_lost"], min(now_s - self.since_s, LOSS_WINDOW_S)
        self.percent = 100 * max(0.0, 1 - present_s / watched_s)
        if self._flag.present:
            patchy = self._back_s < 60 and self.percent > limits["percent"] - 10
            return self._flag.set(patchy or self._back_s < _BACK_S, now_s)
        silent_s = now_s - self._heard_s
        patchy = watched_s == LOSS_WINDOW_S and self.percent > limits["percent"] and self._back_s < 60
        if patchy or silent_s >= limits["seconds"]:
            self._back_s = 0
            return self._flag.set(True, now_s, self._heard_s, seconds=silent_s, loss_percent=round(self.percent))
        return ()


class DecelerationAlarm:
    """A deceleration that goes on. It ends when the rate recovers, not when the baseline gives in to it."""

    def __init__(self, limits: Limits, channel: str | None) -> None:
        self._limits, self._flag = limits, Flag("prolonged_deceleration", channel)
        self._escalated = False

    def review(self, decelerations: Sequence[Stretch], still_low: bool, now_s: float) -> tuple[Condition, ...]:
        latest, limits = decelerations[-1] if decelerations else None, self._limits["prolonged_deceleration"]
        if latest is None or not latest.open or not (self._flag.present or latest.values["sustained"]):
            if latest is None and still_low:
                return ()
            self._escalated = False
            return self._flag.set(False, now_s)
        evidence = {"seconds": latest.duration_s, "depth_bpm": latest.values["depth_bpm"]}
        if latest.duration_s >= limits["escalate_seconds"] and not self._escalated:
            self._escalated = self._flag.present = True
            evidence["limit_seconds"] = limits["escalate_seconds"]
            words = f"Deceleration of over {limits['escalate_seconds'] / 60:g} min"
            return (_escalation(self._flag, words, latest.start_s, now_s, evidence),)
        if latest.duration_s >= limits["seconds"]:
            return self._flag.set(True, now_s, latest.start_s, **evidence, limit_seconds=limits["seconds"])
        return ()


class CoincidenceAlarm:
    """The channel follows the mother, or the same heart as another fetal channel."""

    def __init__(self, limits: Limits, channel: str | None) -> None:
        self._limits, self._flag = limits, Flag("fhr_coincidence", channel)
        self._onset_s, self._escalated = 0.0, False

    def review(self, maternal_s: int, twin: str | None, heard_bpm: float, now_s: float) -> tuple[Condition, ...]:
        """`maternal_s` counts the last minute's seconds that are the mother's."""
        limits, flag = self._limits["fhr_coincidence"], self._flag
        if not flag.present:
            self._onset_s, self._escalated = now_s - (60 if twin else maternal_s), False
        if maternal_s >= (1 if flag.present else limits["seconds"]):
            evidence = {"other": "mother", "seconds": now_s - self._onset_s, "bpm": round(heard_bpm, 1)}
            # By now it is either a bradycardia at the mother's rate, or a fetus that nobody has heard for minutes.
            overdue = now_s - self._onset_s >= limits["escalate_seconds"] and heard_bpm < self._limits["fhr_low"]["bpm"]
            if overdue and not self._escalated:
                self._escalated = True
                return (_escalation(flag, "Mother's rate or fetal bradycardia", self._onset_s, now_s, evidence),)
            return flag.set(True, now_s, self._onset_s, **evidence)
        conditions = flag.set(twin is not None, now_s, self._onset_s, other=twin)
        for condition in conditions if twin else ():
            condition.message = f"{twin} and {flag.channel} may show the same heart"
        return conditions

    @property
    def present(self) -> bool:
        return self._flag.present
