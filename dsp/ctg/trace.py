"""The recent past of one fetal channel, and the 4 Hz grid that all channels are put on."""

import numpy as np

from dsp.blocks import Array, Channel, samples_before
from dsp.stage import Span

RATE_HZ = 4
KEPT_S = 4500
_SLACK_S = 600

# Rows of `Trace.fast`, at 4 Hz.
RAW, CLEAN, MARK = range(3)
# Values of MARK.
MEASURED, LOST, REJECTED, GAP_FILLED, SPIKE_FILLED, WAS_HALVED, WAS_DOUBLED = range(7)
# Rows of `Trace.slow`, at 1 Hz. LEVEL and SMOOTH are NaN where the rate is lost or the mother's.
LEVEL, SMOOTH, BASELINE, TRUST, STEADY, HEARD, MHR, MOTHER, ODDS, TO_MOTHER, TO_FETUS, BELIEF, AFRESH = range(13)


class Trace:
    """Second `origin_s + k` is column `k` of `slow`; the columns before `n` are filled, and at least KEPT_S exist.

    Later seconds may correct earlier ones in place, so a reader sees the best account of the past so far.
    """

    def __init__(self, start_s: int = 0) -> None:
        self.fast = np.full((MARK + 1, RATE_HZ * (KEPT_S + _SLACK_S)), np.nan, np.float32)
        self.slow = np.full((AFRESH + 1, KEPT_S + _SLACK_S), np.nan, np.float32)
        self.origin_s, self.n = start_s - KEPT_S, KEPT_S

    @property
    def now_s(self) -> int:
        return self.origin_s + self.n

    def add_second(self) -> None:
        if self.n == KEPT_S + _SLACK_S:
            for rows, count in ((self.fast, RATE_HZ * _SLACK_S), (self.slow, _SLACK_S)):
                rows[:, :-count] = rows[:, count:]
                rows[:, -count:] = np.nan
            self.origin_s, self.n = self.origin_s + _SLACK_S, KEPT_S
        self.n += 1

    def seconds(self, row: int, count: int) -> Array:
        return self.slow[row, self.n - count : self.n]

    def samples(self, row: int, seconds: int) -> Array:
        return self.fast[row, RATE_HZ * (self.n - seconds) : RATE_HZ * self.n]


class Grid:
    """Channels of any rate at 4 Hz: each point takes the latest sample at or before it."""

    def __init__(self, channels: tuple[Channel, ...], start_s: int) -> None:
        self._channels, self._next = channels, RATE_HZ * start_s
        self._latest = np.full(len(channels), np.nan)
        self._waiting = np.empty((0, len(channels)))
        self._native = all(channel.rate_hz == RATE_HZ for channel in channels)

    def add(self, span: Span) -> None:
        end = samples_before(span.end_s, RATE_HZ)
        if self._native:
            first, samples = span.samples(self._channels)
            if first == self._next:
                self._waiting, self._next = np.concatenate((self._waiting, samples)), first + len(samples)
                return
        points = np.arange(self._next, end)
        rows = np.empty((len(points), len(self._channels)))
        for k, channel in enumerate(self._channels):
            first, samples = span.samples((channel,))
            known = np.concatenate((self._latest[k : k + 1], samples[:, 0]))
            positions = np.floor(points * (channel.rate_hz / RATE_HZ) + 1e-9).astype(int) - first + 1
            rows[:, k], self._latest[k] = known[np.clip(positions, 0, len(known) - 1)], known[-1]
        self._waiting, self._next = np.concatenate((self._waiting, rows)), max(end, self._next)

    def take(self, seconds: int) -> Array:
        """Up to so many whole seconds, indexed by second, point and channel."""
        count = RATE_HZ * min(seconds, len(self._waiting) // RATE_HZ)
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        return taken.reshape(-1, RATE_HZ, len(self._channels))
