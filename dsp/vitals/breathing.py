"""The breathing rate, and the alarms on it."""

import math
from collections import deque
from collections.abc import Sequence

from dsp.blocks import Array, Channel
from dsp.events import Index, Validity
from dsp.stage import Context, Finding, Flag
from dsp.vitals.breaths import Breaths
from dsp.vitals.excursion import LOST_S, Excursion

AVERAGED_S = 32.0
LEAST_RATE_HZ = 4.0  # a slower channel holds the rate, not the wave
OVERDUE_S, OVERDUE_INTERVALS = 10.0, 2.0  # past both, the last rate says nothing of now
RAILED_S = 12.0  # a clipped breath stays at the end of the range for less
_FRESH_S = 3.0


class Breathing:
    """Its clock runs only while there is a signal, so a gap neither is a pause in breathing nor ends one."""

    def __init__(self, context: Context, channels: Sequence[Channel]) -> None:
        self.finders, self._limits = [Breaths(channel) for channel in channels], context.limits
        self._finder = self.finders[0]
        self._low, self._high, self._lost = Excursion("resp_low"), Excursion("resp_high"), Excursion("resp_lost")
        self._stopped = Flag("no_breath")
        self._intervals: deque[tuple[float, float]] = deque()  # when each ended, and its length
        self._breath_s, self._broken = context.start_s, True  # the last breath, and whether signal is missing since
        self._waited_s = self._railed_s = 0.0
        self._signal_s = -math.inf
        self._gasped = False

    @property
    def had_signal(self) -> bool:
        return self._signal_s > -math.inf

    def advance(
        self, at: float, seconds: Sequence[tuple[int, Array]], bpm: float | None, needed: bool, found: list[Finding]
    ) -> None:
        each = [finder.advance(*second, bpm) for finder, second in zip(self.finders, seconds, strict=True)]
        if not self._finder.share and at - self._signal_s > _FRESH_S:
            self._finder = max(self.finders, key=lambda finder: finder.share)
        finder, limit_s = self._finder, self._limits["no_breath"]["seconds"]
        self._railed_s = self._railed_s + 1 if finder.railed else 0.0
        share = 0.0 if self._railed_s > RAILED_S else finder.share
        if share and (self.had_signal or not finder.railed):
            self._signal_s = at
        if self.had_signal and not finder.railed:
            self._waited_s += share
        self._broken |= share < 0.5
        for t in each[self.finders.index(finder)]:
            self._breathe(t, at, limit_s, found)
        missing = (self.had_signal or needed) and (share < 0.5 or not self.had_signal)
        if self._lost.lasts(missing, at, 1.0 if self._railed_s > RAILED_S else LOST_S, found):
            self._lost.state(at, found, priority="high" if self._stopped.present else None, reason=self._why_not())
        if self._waited_s >= limit_s and share:
            found += self._stopped.set(True, at, self._breath_s, seconds=round(self._waited_s, 1), limit_s=limit_s)
            self._intervals.clear()
        rate, validity, reason = self._rate(at)
        values = {"rate_per_min": rate}
        found.append(Index(t=at, at=at, name="respiration", values=values, validity=validity, reason=reason))
        for code, side, excursion in (("resp_low", -1, self._low), ("resp_high", 1, self._high)):
            limits = self._limits[code]
            if self._lost.present or self._stopped.present:
                excursion.forget(at, found)
            elif rate is not None and excursion.lasts(
                side * (rate - limits["per_min"]) > 0, at, limits["seconds"], found
            ):
                excursion.state(at, found, per_min=rate, limit_per_min=limits["per_min"])

    def _breathe(self, t: float, at: float, limit_s: float, found: list[Finding]) -> None:
        """A lone gasp does not end the alarm: that takes a second breath within the limit."""
        if self._waited_s < limit_s:
            found += self._stopped.set(False, at)
            if not self._broken:
                self._intervals.append((t, t - self._breath_s))
        self._breath_s, self._waited_s, self._broken = t, at - t, False

    def _why_not(self) -> str:
        return "the wave stands still at the end of its range" if self._railed_s else "no signal"

    def _rate(self, at: float) -> tuple[float | None, Validity, str | None]:
        intervals = self._intervals
        while intervals and intervals[0][0] - intervals[0][1] < at - AVERAGED_S * (1 if len(intervals) > 2 else 2):
            intervals.popleft()
        if at - self._signal_s > _FRESH_S or self._lost.present:
            return None, "unavailable", self._why_not()
        if self._stopped.present:
            return 0.0, "valid", None
        if len(intervals) < 2:
            return None, "unavailable", "waiting for breaths"
        mean_s = sum(length for _, length in intervals) / len(intervals)
        if at - self._breath_s > max(OVERDUE_S, OVERDUE_INTERVALS * mean_s):
            return None, "unavailable", "waiting for a breath"
        return round(60 / mean_s, 1), "valid", None
