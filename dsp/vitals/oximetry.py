"""The figures of a night's SpO2: falls an hour, time under 90 %, and the lowest value."""

from collections import deque

from dsp.events import Episode, Index, Validity, episode_id
from dsp.stage import Finding

BASELINE_S, LEAST_BASELINE_S = 120, 30
DROPS_PCT, LASTING_S = (3, 4), 10
LOWEST_S = 3  # the lowest value is one that held this long; a probe that slips gives a single one
ENOUGH_S = 3600  # a rate an hour from less is questionable
_BRIDGED_S = 10  # a fall goes on across a dropout as short as this


class _Fall:
    """A stretch at least `drop_pct` under the baseline that it began from. One that lasts becomes the new level."""

    def __init__(self, drop_pct: float) -> None:
        self.count, self.seconds, self._drop_pct = 0, 0, drop_pct
        self.onset_s = self.last_s = self.baseline_pct = self.lowest_pct = 0.0

    def goes_on(self, at: float, percent: float | None) -> bool:
        if percent is None:
            return at - self.last_s <= _BRIDGED_S
        return percent <= self.baseline_pct - self._drop_pct and self.seconds < 2 * BASELINE_S

    def add(self, at: float, percent: float, baseline_pct: float | None) -> None:
        if not self.seconds:
            if baseline_pct is None or percent > baseline_pct - self._drop_pct:
                return
            self.onset_s, self.baseline_pct, self.lowest_pct = at, baseline_pct, percent
        self.seconds, self.last_s, self.lowest_pct = self.seconds + 1, at, min(self.lowest_pct, percent)
        self.count += self.seconds == LASTING_S


class Oximetry:
    def __init__(self) -> None:
        self._falls = [_Fall(drop_pct) for drop_pct in DROPS_PCT]
        self._recent: deque[tuple[float, float]] = deque()
        self._last: deque[float] = deque(maxlen=LOWEST_S)
        self._recent_sum = self._sum = 0.0
        self._valid_s = self._below_90_s = 0
        self._lowest_pct: float | None = None

    def advance(self, at: float, percent: float | None, found: list[Finding]) -> None:
        recent, shown = self._recent, self._falls[0]
        while recent and recent[0][0] < at - BASELINE_S:
            self._recent_sum -= recent.popleft()[1]
        baseline_pct = round(self._recent_sum / len(recent), 6) if len(recent) >= LEAST_BASELINE_S else None
        for fall in self._falls:
            if fall.seconds and not fall.goes_on(at, percent):
                if fall is shown:
                    self.close(at, found)
                fall.seconds = 0
            if percent is not None:
                fall.add(at, percent, baseline_pct)
        if percent is None:
            self._last.clear()
            return
        if shown.seconds == LASTING_S:
            found.append(self._episode(at, None))
        recent.append((at, percent))
        self._last.append(percent)
        self._recent_sum, self._sum = self._recent_sum + percent, self._sum + percent
        self._valid_s, self._below_90_s = self._valid_s + 1, self._below_90_s + (percent < 90)
        if len(self._last) == LOWEST_S and percent < (self._lowest_pct or 101):
            self._lowest_pct = min(max(self._last), self._lowest_pct or 101)

    def close(self, at: float, found: list[Finding]) -> None:
        if (fall := self._falls[0]).seconds >= LASTING_S:
            found.append(self._episode(at, min(at, fall.last_s + 1)))

    def index(self, at: float) -> Index:
        n = self._valid_s
        values = {
            **{
                f"odi{d}_per_h": round(3600 * f.count / n, 2) if n else None
                for d, f in zip(DROPS_PCT, self._falls, strict=True)
            },
            "below_90_pct": round(100 * self._below_90_s / n, 2) if n else None,
            "lowest_pct": self._lowest_pct,
            "mean_pct": round(self._sum / n, 1) if n else None,
            "valid_h": round(n / 3600, 3),
        }
        validity: Validity = "valid" if n >= ENOUGH_S else "questionable" if n else "unavailable"
        reason = None if n >= ENOUGH_S else "less than an hour of readings" if n else "no reading"
        return Index(t=at, at=at, name="oximetry", values=values, validity=validity, reason=reason)

    def _episode(self, at: float, end: float | None) -> Episode:
        fall, kind = self._falls[0], "desaturation"
        values = {"drop_pct": round(fall.baseline_pct - fall.lowest_pct, 1), "lowest_pct": fall.lowest_pct}
        return Episode(t=fall.onset_s, at=at, id=episode_id(kind, fall.onset_s), kind=kind, end=end, values=values)
