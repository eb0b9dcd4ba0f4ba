"""The conditions behind the technical alarms on one fetal channel: what sounds when the rate cannot be trusted."""

import math
from collections import deque

from dsp.ctg.alarms import HIGH, LOW, MEDIUM, Limits, Signal
from dsp.ctg.cleaning import JUMP_BPM
from dsp.ctg.intake import LOSS_WINDOW_S
from dsp.ctg.spells import BACK_S, QUICK_S
from dsp.stage import Condition, Flag

_STEADY_S = 60  # of unbroken signal ends an alarm for a patchy one
_PATCHY_MARGIN_PERCENT = 10
_ERRATIC_WINDOW_S = 1200
_HIDING_S = 20  # a gap this long can hide the bottom of a deceleration


class LossAlarm:
    """No fetal rate for some time on end, for most of the last ten minutes, or just when it was beyond a limit."""

    def __init__(self, limits: Limits, channel: str | None, start_s: float) -> None:
        self._limits, self._signal = limits, Signal("fhr_signal_lost", channel)
        self.since_s = self._heard_s = start_s  # when the channel came into use, and when it was last heard
        self._back_s, self._ended_s = 0, -math.inf
        self.percent = 0.0

    def unused(self, now_s: float) -> tuple[Condition, ...]:
        """Take a second in which no rate is expected of the channel."""
        self.since_s = self._heard_s = now_s
        self.percent = 100.0
        return self._signal.set(False, now_s)

    def add(self, heard: bool, present_s: int, unproven: bool, least: int, now_s: float) -> tuple[Condition, ...]:
        """`present_s` counts the last ten minutes' seconds with a fetal rate. `unproven` says that the loss holds an
        alarm on the rate back, and `least` how urgent the last rate heard is by now."""
        if heard:
            self._heard_s, self._back_s = now_s, self._back_s + 1
        elif now_s - self._heard_s > BACK_S:
            self._back_s = 0
        limits, watched_s = self._limits["fhr_signal_lost"], min(now_s - self.since_s, LOSS_WINDOW_S)
        self.percent = 100 * max(0.0, 1 - present_s / watched_s)
        silent_s, broken = now_s - self._heard_s, self._back_s < _STEADY_S
        if self._signal.present:
            patchy = broken and self.percent > limits["percent"] - _PATCHY_MARGIN_PERCENT
            if not (patchy or unproven or self._back_s < BACK_S):
                self._ended_s = now_s
                return self._signal.set(False, now_s)
        # The window still holds the loss that the last alarm was for, so half of it must be new.
        fresh = watched_s == LOSS_WINDOW_S and now_s >= self._ended_s + LOSS_WINDOW_S / 2
        patchy = broken and fresh and self.percent > limits["percent"]
        if heard or not (self._signal.present or patchy or unproven or silent_s >= limits["seconds"]):
            return ()
        if not self._signal.present:
            self._back_s = 0
        placing = self._heard_s == self.since_s and watched_s < LOSS_WINDOW_S  # the transducer is not on yet
        urgency = max(least, MEDIUM if patchy or (silent_s >= limits["medium_seconds"] and not placing) else LOW)
        words = "Fetal heart rate signal lost after an abnormal rate" if least > LOW else None
        return self._signal.state(
            urgency, words, self._heard_s, now_s, seconds=silent_s, loss_percent=round(self.percent)
        )


class ErraticAlarm:
    """Jumps or gaps that are each too short to alarm, but so many that they may hide a pattern."""

    def __init__(self, limits: Limits, channel: str | None) -> None:
        self._limits, self._flag = limits, Flag("fhr_erratic", channel)
        self._jumps_s: deque[float] = deque()
        self._gaps_s: deque[float] = deque()
        self._missed_s: deque[float] = deque()  # each second without a rate, even if it was filled later
        self._last_bpm, self._lost_s = math.nan, 0

    def add(self, bpm: float, now_s: float) -> None:
        if math.isnan(bpm):
            self._lost_s += 1
            if self._lost_s <= _HIDING_S:  # a longer gap counts as one, and has its own alarm
                self._missed_s.append(now_s)
            if self._lost_s == _HIDING_S:
                self._gaps_s.append(now_s)
            return
        if self._lost_s <= QUICK_S and abs(bpm - self._last_bpm) > JUMP_BPM:
            self._jumps_s.append(now_s)
        self._last_bpm, self._lost_s = bpm, 0

    def swapped(self, now_s: float) -> None:
        """The channel changed hearts with another. Between twins that need be no great jump."""
        if not self._jumps_s or self._jumps_s[-1] < now_s - 2 * QUICK_S:
            self._jumps_s.append(now_s)

    def review(self, now_s: float) -> tuple[Condition, ...]:
        for times_s in (self._jumps_s, self._gaps_s, self._missed_s):
            while times_s and times_s[0] <= now_s - _ERRATIC_WINDOW_S:
                times_s.popleft()
        limits, jumps, gaps = self._limits["fhr_erratic"], len(self._jumps_s), len(self._gaps_s)
        percent = 100 * len(self._missed_s) / _ERRATIC_WINDOW_S
        load = max(jumps / limits["jumps"], gaps / limits["gaps"], percent / limits["percent"])
        present = load > 0.5 if self._flag.present else load >= 1
        return self._flag.set(present, now_s, jumps=jumps, gaps=gaps, loss_percent=round(percent))


class CoincidenceAlarm:
    """The channel follows the mother, or the same heart as another fetal channel."""

    def __init__(self, limits: Limits, channel: str | None) -> None:
        self._limits, self._signal = limits, Signal("fhr_coincidence", channel)
        self._onset_s = 0.0

    @property
    def present(self) -> bool:
        return self._signal.present

    def review(self, maternal_s: int, twin: str | None, heard_bpm: float, now_s: float) -> tuple[Condition, ...]:
        """`maternal_s` counts the last minute's seconds that are the mother's."""
        limits, signal = self._limits["fhr_coincidence"], self._signal
        if not signal.present:
            self._onset_s = now_s - (60 if twin else maternal_s)
        if maternal_s >= (1 if signal.present else limits["seconds"]):
            seconds = now_s - self._onset_s
            # By now it is either a bradycardia at the mother's rate, or a fetus that nobody has heard for minutes.
            overdue = seconds >= limits["escalate_seconds"] and heard_bpm < self._limits["fhr_low"]["bpm"]
            urgency, words = (HIGH, "Mother's rate or fetal bradycardia") if overdue else (LOW, None)
            evidence = {"other": "mother", "seconds": seconds, "bpm": round(heard_bpm, 1)}
            return signal.state(urgency, words, self._onset_s, now_s, **evidence)
        conditions = signal.set(twin is not None, now_s, self._onset_s, other=twin)
        for condition in conditions if twin else ():
            condition.message = f"{twin} and {signal.channel} may show the same heart"
        return conditions
