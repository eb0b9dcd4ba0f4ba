"""The heart rate from the intervals between beats, and the alarms on it."""

import math
from collections import deque
from collections.abc import Mapping
from itertools import islice, takewhile

from dsp.stage import Finding, Flag

BRADY_BEATS, TACHY_BEATS = 5, 17  # the definitions of the PhysioNet Challenge of 2015
AVERAGED, AVERAGED_SLOW, SLOW_S = 12, 4, 1.2  # intervals in the mean; fewer after three in a row that are this long
HYSTERESIS_BPM = 2.0  # a rate is back once it is this far inside its limit
MOST_DOUBT = 0.15  # a fast rate of beats more doubtful than this is noise, and is alarmed as that if it lasts
# A rate that hovers at its limit is one alarm: once announced, it ends only when the rate has stayed back this long.
HOVER_S = 75.0
RECOVERED_S, RECOVERED_SHARE = 10.0, 0.3  # or this long, this far inside the limit, unless it has come and gone before
AGAIN_S = 180.0  # as it has if it begins again within this
_SIDES = {"extreme_brady": -1, "extreme_tachy": 1, "hr_low": -1, "hr_high": 1}


class _Excursion(Flag):
    def __init__(self, code: str) -> None:
        super().__init__(code)
        self.began_s = self.beyond_s = self.near_s = self.ended_s = -math.inf
        self.hovering = self.back = False


class Rate:
    def __init__(self, limits: Mapping[str, Mapping[str, float]], delays_s: Mapping[str, float]) -> None:
        self.bpm: float | None = None
        self._limits, self._delays_s, self._flags = limits, delays_s, {code: _Excursion(code) for code in _SIDES}
        self._intervals_s: deque[float] = deque(maxlen=TACHY_BEATS - 1)  # newest first
        self._doubts: deque[float] = deque(maxlen=TACHY_BEATS)
        self._unbroken = 0  # intervals since a gap or an asystole
        self._beat_s = -math.inf

    @property
    def interval_s(self) -> float:
        return self._intervals_s[0] if self._intervals_s else 0.0

    def forget(self, at: float, found: list[Finding]) -> None:
        """The rate is no longer known, so nothing can be said to be too fast or too slow."""
        self._intervals_s.clear()
        self.bpm, self._unbroken = None, 0
        for flag in self._flags.values():
            found += flag.set(False, at)

    def set_fast(self, present: bool, at: float, found: list[Finding]) -> None:
        """Say that the rate is above every limit, or under them, without counting beats."""
        for code in ("extreme_tachy", "hr_high"):
            found += self._flags[code].set(present, at, bpm=None, limit_bpm=self._limits[code]["bpm"], beats=0)

    def after_asystole(self) -> None:
        """It was alarmed once already, so its interval starts no extreme bradycardia."""
        self._unbroken = -1

    def after_run(self, at: float, waited_s: float, found: list[Finding]) -> None:
        """If the rate has fallen with the end of VT, its beats leave the mean: they were alarmed once already."""
        rr, limit_s = self._intervals_s, 60 / self._limits["hr_high"]["bpm"]
        if len(rr) > AVERAGED_SLOW and max(rr[0], waited_s) > limit_s:
            slow = list(takewhile(lambda rr_s: rr_s > limit_s, rr))
            if len(slow) < len(rr):
                rr.clear()
                rr.extend(slow)
                self.bpm, self._unbroken = self._mean_bpm(AVERAGED) if slow else None, len(slow)
                self.set_fast(False, at, found)

    def add(self, t: float, at: float, rr_s: float, doubt: float, found: list[Finding]) -> None:
        rr, self._beat_s = self._intervals_s, t
        rr.appendleft(rr_s)
        self._doubts.appendleft(doubt)
        self._unbroken += 1
        if len(rr) < 2 and rr_s < SLOW_S:
            return
        slow = rr_s > SLOW_S and len(rr) > 2 and rr[1] > SLOW_S and rr[2] > SLOW_S
        self.bpm = bpm = self._mean_bpm(AVERAGED_SLOW if slow else AVERAGED)
        if len(rr) >= BRADY_BEATS - 1:
            self._limit("hr_low", bpm, AVERAGED + 1, at, found)
            self._limit("hr_high", bpm, AVERAGED + 1, at, found)
        if self._unbroken >= BRADY_BEATS - 1:
            self._limit("extreme_brady", self._mean_bpm(BRADY_BEATS - 1), BRADY_BEATS, at, found)
        if len(rr) == TACHY_BEATS - 1:
            self._limit("extreme_tachy", self._mean_bpm(TACHY_BEATS - 1), TACHY_BEATS, at, found)

    def _mean_bpm(self, intervals: int) -> float:
        return 60 * min(intervals, len(self._intervals_s)) / sum(islice(self._intervals_s, intervals))

    def _goes_on(self, flag: _Excursion, beyond: bool, recovered: bool, at: float) -> bool:
        flag.hovering |= beyond and flag.back
        flag.beyond_s = at if beyond or not flag.back else flag.beyond_s
        flag.near_s, flag.back = flag.near_s if recovered else at, not beyond
        if not beyond and flag.beyond_s - flag.began_s < self._delays_s.get(flag.code, 0):
            return False  # it was never announced
        return at - flag.beyond_s < HOVER_S and (flag.hovering or at - flag.near_s < RECOVERED_S)

    def _limit(self, code: str, bpm: float, beats: int, at: float, found: list[Finding]) -> None:
        flag, limit, side = self._flags[code], self._limits[code]["bpm"], _SIDES[code]
        beyond = side * (bpm - limit) > (-HYSTERESIS_BPM if flag.present else 1e-6)
        if flag.present:
            if self._goes_on(flag, beyond, side * (1 - bpm / limit) > RECOVERED_SHARE, at):
                return
            flag.ended_s = at if flag.beyond_s - flag.began_s >= self._delays_s.get(code, 0) else flag.ended_s
        elif not beyond or (side > 0 and sum(islice(self._doubts, beats)) > MOST_DOUBT * beats):
            return
        else:
            flag.began_s = flag.beyond_s = flag.near_s = at
            flag.hovering, flag.back = at - flag.ended_s < AGAIN_S, False
        onset_s, beats = (
            self._beat_s - sum(islice(self._intervals_s, beats - 1)),
            min(beats, len(self._intervals_s) + 1),
        )
        found += flag.set(beyond, at, onset_s, bpm=round(bpm, 1), limit_bpm=limit, beats=beats)
