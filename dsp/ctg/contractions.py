"""Contractions: humps of the toco signal. An external transducer shows their timing, not their strength."""

import math
import statistics
from collections import deque

from msgspec import Struct

from dsp.ctg.trace import KEPT_S
from dsp.events import Episode, episode_id

_SMOOTH_S = 11
_HELD_S = 15  # the longest dropout that is bridged
_TONE_S = 120
_LEAST_S = 30
_MOST_S = 300  # a longer rise is a belt that was tightened
_APART_S = 60  # closer peaks are one contraction, as when the mother pushes


class Contraction(Struct):
    start_s: float
    peak_s: float
    rise: float
    end_s: float | None = None
    id: str | None = None  # once announced

    def episode(self, at: float) -> Episode:
        self.id = self.id or episode_id("contraction", self.start_s)
        values = {"peak_s": self.peak_s, "rise": round(self.rise, 1)}
        return Episode(t=self.start_s, at=at, id=self.id, kind="contraction", end=self.end_s, values=values)


class Contractions:
    def __init__(self, least_rise: float) -> None:
        self.recent: deque[Contraction] = deque()
        self._least_rise = self._needed = least_rise
        self._raw: deque[float] = deque(maxlen=_SMOOTH_S)
        self._rest: deque[float] = deque(maxlen=_TONE_S)
        self._rising: list[float] = []  # the smoothed signal since the rest before the open contraction
        self._open: Contraction | None = None
        self._missing_s, self._merged = 0, False
        self._tone = self._top = self._dip = self._dip_s = 0.0

    def count(self, start_s: float, end_s: float) -> int:
        return sum(start_s < contraction.peak_s <= end_s for contraction in self.recent)

    def add(self, toco: float, now_s: float) -> list[Episode]:
        """Take the second that ends now."""
        # Zero is a true floor too; only a fall straight to it is a dropout.
        if not math.isfinite(toco) or (toco == 0 and (self._missing_s or (self._raw and self._raw[-1] > self._needed))):
            self._missing_s += 1
            if self._missing_s > _HELD_S or not self._raw:
                self._raw.clear()
                self._rest.clear()
                return self.close(now_s - self._missing_s, now_s)
            toco = self._raw[-1]
        else:
            self._missing_s = 0
        self._raw.append(toco)
        level, t = sum(self._raw) / len(self._raw), now_s - len(self._raw) / 2
        if self._open is not None:
            return self._follow(self._open, level, t, now_s)
        self._rest.append(level)
        if level > (tone := min(self._rest)) + self._needed:
            self._tone, self._top, self._rising = tone, tone, list(self._rest)[:-1]
            self._open, self._merged = Contraction(t, t, 0.0), False
            return self._follow(self._open, level, t, now_s)
        if self.recent and now_s > self.recent[-1].peak_s + 600:
            self._needed = self._least_rise
        return []

    def close(self, end_s: float, now_s: float) -> list[Episode]:
        """End the open contraction, if there is one."""
        contraction, self._open = self._open, None
        if contraction is None:
            return []
        self._rest.clear()
        if contraction.id is None:
            return []
        if not _LEAST_S <= end_s - contraction.start_s <= _MOST_S:
            self.recent.pop()
            end_s = contraction.start_s
        contraction.end_s = end_s
        while self.recent and self.recent[0].peak_s < now_s - KEPT_S:
            self.recent.popleft()
        rises = [each.rise for each in self.recent if each.peak_s > now_s - 900]
        self._needed = max(self._least_rise, 0.3 * statistics.median(rises or [0.0]))
        return [contraction.episode(now_s)]

    def _follow(self, contraction: Contraction, level: float, t: float, now_s: float) -> list[Episode]:
        self._rising.append(level)
        if level > self._top:
            self._top = self._dip = level
            contraction.peak_s, contraction.rise = t, level - self._tone
            foot = self._tone + 0.15 * contraction.rise
            if not self._merged:
                contraction.start_s = t - next(k for k, each in enumerate(reversed(self._rising)) if each <= foot)
        elif level < self._dip - 0.01 * contraction.rise:
            self._dip, self._dip_s = level, t
        fallen = (self._top - self._dip) / contraction.rise
        if fallen >= 0.85 or t - contraction.start_s > _MOST_S:
            return self.close(t, now_s)
        if fallen >= 0.5 and (t > self._dip_s + 20 or level > self._dip + self._needed):
            closed = self.close(self._dip_s, now_s)
            self._rest.extend(self._rising[round(self._dip_s - t) - 1 :])
            return closed
        if contraction.id is not None or t - contraction.start_s < _LEAST_S:
            return []
        if self.recent and contraction.peak_s - self.recent[-1].peak_s < _APART_S:
            if level == self._top:
                return []  # still rising, so its peak may yet be far enough
            earlier = self.recent[-1]
            earlier.end_s, self._open, self._merged = None, earlier, True
            self._top = max(self._top, self._tone + earlier.rise)
            earlier.rise = self._top - self._tone
            return [earlier.episode(now_s)]
        self.recent.append(contraction)
        return [contraction.episode(now_s)]
