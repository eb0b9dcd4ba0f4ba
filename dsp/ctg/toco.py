"""Tells when the toco is dead: it sends nothing, or a flat line at any level. A uterus at rest still moves it."""

import math
from collections import deque
from collections.abc import Mapping

from dsp.ctg.trace import KEPT_S

_FLAT_SHARE = 0.1  # of the least contraction: one step of most monitors' scale
_SUSPECT_S = 120  # flat for longer than the rest between two contractions of labour
_MOVES, _MOVES_S = 3, 60  # bring it back to life; a single step is a knock, or a plug


class TocoWatch:
    def __init__(self, least_rise: float, start_s: float) -> None:
        self._least_rise, self._flat = least_rise, _FLAT_SHARE * least_rise * (1 + 1e-6)
        self._dead: deque[tuple[float, float]] = deque([(-math.inf, start_s)])
        self._moves_s: deque[float] = deque(maxlen=_MOVES)
        self._low = self._high = self._last = math.nan
        self._now_s = self.still_since_s = start_s
        self.missing_s, self.lost = 0, False

    def add(self, toco: float, limits: Mapping[str, float], now_s: float) -> None:
        """Take the second that ends now."""
        self._now_s = now_s
        # Zero is a true floor too; only a fall straight to it is a dropout.
        if not math.isfinite(toco) or (toco == 0 and (self.missing_s or self._last >= self._least_rise)):
            self.missing_s += 1
        else:
            self.missing_s, self._last = 0, toco
            self._low, self._high = min(toco, self._low), max(toco, self._high)
            if self._high - self._low > self._flat:
                self._low = self._high = toco
                self._moved(now_s)
        still = now_s - self.still_since_s >= limits["flat_seconds"]
        self.lost = self.lost or still or self.missing_s >= limits["seconds"]

    def _moved(self, now_s: float) -> None:
        self._moves_s.append(now_s)
        if self.lost:
            if len(self._moves_s) < _MOVES or self._moves_s[0] < now_s - _MOVES_S:
                return
            self._dead.append((self.still_since_s, self._moves_s[0]))
            while self._dead and self._dead[0][1] < now_s - KEPT_S:
                self._dead.popleft()
        self.still_since_s, self.lost = now_s, False

    def dead_s(self, start_s: float, end_s: float) -> float:
        """The time between two moments in which it was lost, or not yet there."""
        spans = [*self._dead, (self.still_since_s, self._now_s)] if self.lost else self._dead
        return sum(max(0.0, min(b, end_s) - max(a, start_s)) for a, b in spans)

    def may_have_missed(self, start_s: float, end_s: float) -> bool:
        """Whether it was lost at some time between two moments, or has been suspect since."""
        suspect = self.missing_s > 0 or self._now_s - self.still_since_s >= _SUSPECT_S
        return (suspect and self.still_since_s < end_s) or self.dead_s(start_s, end_s) > 0
