"""A device's sample clock, as seen through the arrival times of its samples.

Transport only ever delays, so of several arrivals the earliest for its position is the truest.
"""

import time
from collections import deque

_WINDOW_S = 2.0
_KEPT_WINDOWS, _RECENT_WINDOWS = 60, 12
_TRUSTED = (0.25, 4.0)  # beyond these multiples of the nominal rate, it is a flood or a trickle, not a clock
_BOOTTIME = getattr(time, "CLOCK_BOOTTIME", None)


def elapsed_s() -> float:
    """A monotonic clock that, where the system has one, also runs while the machine is suspended."""
    return time.monotonic() if _BOOTTIME is None else time.clock_gettime(_BOOTTIME)


class SampleClock:
    def __init__(self, rate_hz: float, frame_s: float) -> None:
        self.rate_hz = self._nominal_hz = rate_hz  # samples in a second of wall time
        self.measured_hz: float | None = None  # lately, once that is sure enough to report
        self.frame_s = frame_s
        self._recent: deque[tuple[float, int]] = deque(maxlen=64)
        self._spans: deque[tuple[float, int]] = deque(maxlen=_KEPT_WINDOWS)
        self.interrupt()

    @property
    def last_s(self) -> float | None:
        return self._recent[-1][0] if self._recent else None

    @property
    def memory_s(self) -> float:
        """Long enough for a backlog to arrive, and to hold two frames."""
        return max(0.5, 1.3 * self.frame_s)

    def expected(self, wall_s: float) -> float:
        """How many samples should have come by then."""
        return max(position + (wall_s - seen_s) * self.rate_hz for seen_s, position in self._recent)

    def interrupt(self) -> None:
        """The next position is not a true count from the last, so no rate is measured across them."""
        self._best: tuple[float, int] | None = None
        self._previous: tuple[float, int] | None = None
        self._window_end_s = 0.0

    def observe(self, wall_s: float, position: int) -> None:
        self._recent.append((wall_s, position))
        while self._recent[0][0] < wall_s - self.memory_s:
            self._recent.popleft()
        if self._best is not None and wall_s >= self._window_end_s:
            if self._previous is not None:
                self._spans.append((self._best[0] - self._previous[0], self._best[1] - self._previous[1]))
                self._measure()
            self._previous, self._best = self._best, None
        if self._best is None:
            self._best, self._window_end_s = (wall_s, position), wall_s + _WINDOW_S
        elif position - self._best[1] >= (wall_s - self._best[0]) * self.rate_hz:
            self._best = wall_s, position

    def _measure(self) -> None:
        if (rate_hz := self._pooled(_KEPT_WINDOWS, max(1.5, 15 * self.frame_s))) is not None:
            self.rate_hz = min(max(rate_hz, _TRUSTED[0] * self._nominal_hz), _TRUSTED[1] * self._nominal_hz)
        self.measured_hz = self._pooled(_RECENT_WINDOWS, max(6.0, 15 * self.frame_s))

    def _pooled(self, windows: int, least_s: float) -> float | None:
        spans = list(self._spans)[-windows:]
        seconds = sum(span[0] for span in spans)
        return sum(span[1] for span in spans) / seconds if seconds >= least_s else None
