"""Finds the breaths in a wave of chest impedance, which the heartbeat moves too.

A mean over exactly one heartbeat removes the heart and all its harmonics. What it removes also says how large a swing
can be without being a breath, so that a chest that has never moved is known to be still.
"""

import math
import statistics
from collections import deque

import numpy as np

from dsp.blocks import Array, Channel
from dsp.jit import kernel

CUTOFF_HZ = 1.2
USUAL_BEAT_S, BEAT_RANGE_S = 0.85, (0.4, 2.0)
SWING_SHARE = 0.3  # of the recent breaths' height
# While no breath comes the threshold sinks to this share, and no further: below it lies the heart.
FLOOR_SHARE, FLOOR_SHARE_BLIND = 0.12, 0.16  # with and without a known heart rate
SINKING_S = (4.0, 9.0)
OVER_RESIDUE = 1.6  # a swing is this many times the RMS of what the mean has removed, at least
OVER_NOISE = 7.0  # and this many times the RMS that white noise of that size would leave
_RECENT, _REMEMBERED = 8, 120  # breaths; the longer memory keeps movement and ever shallower breaths from resetting it
_SETTLING_S = 2.5

_LIVE, _LEVEL, _SUM, _PLACE, _RISING, _TROUGH, _PEAK, _LAST, _FILTER = range(9)
_PRESENT, _LEAST, _MOST, _RESIDUE, _LOWEST, _HIGHEST, _BREATHS, _HEIGHTS = range(8)
_MOST_FOUND = 4


@kernel
def _follow(x: Array, width: int, swing: float, sos: Array, ring: Array, s: Array, seen: Array, found: Array) -> None:
    """`found` gets the places at which breaths begin and, in its second row, the heights of those that end."""
    size, place = len(ring), int(s[_PLACE])
    seen[:] = 0
    seen[_LEAST] = seen[_LOWEST] = np.inf
    seen[_MOST] = seen[_HIGHEST] = -np.inf
    s[_SUM] = 0
    for j in range(width):
        s[_SUM] += ring[(place - j) % size]
    for k in range(len(x)):
        if not abs(x[k]) < 1e12:
            s[_LIVE] = 0
            continue
        if s[_LIVE] == 0:  # the wave goes on from where it was, so that the step across a gap is no breath
            s[_LIVE], s[_LEVEL] = 1, x[k] - ring[place]
        place = (place + 1) % size
        s[_SUM] += x[k] - s[_LEVEL] - ring[(place - width) % size]
        ring[place] = x[k] - s[_LEVEL]
        y = s[_SUM] / width
        seen[_RESIDUE] += (ring[(place - width // 2) % size] - y) ** 2
        for j in range(len(sos)):
            z, before = _FILTER + 2 * j, y
            y = sos[j, 0] * before + s[z]
            s[z] = sos[j, 1] * before - sos[j, 3] * y + s[z + 1]
            s[z + 1] = sos[j, 2] * before - sos[j, 4] * y
        seen[_PRESENT] += 1
        seen[_LEAST], seen[_MOST] = min(seen[_LEAST], x[k]), max(seen[_MOST], x[k])
        seen[_LOWEST], seen[_HIGHEST] = min(seen[_LOWEST], y), max(seen[_HIGHEST], y)
        if s[_RISING]:
            s[_PEAK] = max(s[_PEAK], y)
            if y < s[_PEAK] - swing and seen[_HEIGHTS] < _MOST_FOUND:
                found[1, int(seen[_HEIGHTS])] = s[_PEAK] - s[_TROUGH]
                seen[_HEIGHTS] += 1
                s[_RISING], s[_TROUGH] = 0, y
        else:
            s[_TROUGH] = y if swing == np.inf else min(s[_TROUGH], y)
            if y > s[_TROUGH] + swing and seen[_BREATHS] < _MOST_FOUND:
                found[0, int(seen[_BREATHS])] = k
                seen[_BREATHS] += 1
                s[_RISING], s[_PEAK] = 1, y
    s[_PLACE] = place


def low_pass(rate_hz: float) -> Array:
    """A Butterworth filter of fourth order, as two rows of b0, b1, b2, a1, a2."""
    w, rows = math.tan(math.pi * CUTOFF_HZ / rate_hz), []
    for damping in (2 * math.cos(math.pi / 8), 2 * math.cos(3 * math.pi / 8)):
        rows.append(np.array([w * w, 2 * w * w, w * w, 2 * w * w - 2, 1 - damping * w + w * w]))
        rows[-1] /= 1 + damping * w + w * w
    return np.array(rows)


class Breaths:
    def __init__(self, channel: Channel) -> None:
        self.channel, rate_hz = channel, channel.rate_hz
        self.share = 0.0  # of the last second's samples that were there
        self.level: float | None = None  # that of the last second, if the wave did not move at all
        self._sos, self._ring = low_pass(rate_hz), np.zeros(math.ceil(BEAT_RANGE_S[1] * rate_hz) + 2)
        self._state, self._seen, self._found = np.zeros(_FILTER + 4), np.empty(8), np.empty((2, _MOST_FOUND))
        self._over_residue = max(OVER_RESIDUE, OVER_NOISE * math.sqrt(1 / (USUAL_BEAT_S * rate_hz)))
        self._residues: deque[float] = deque(maxlen=7)
        self._extremes: deque[float] = deque(maxlen=12)
        self._heights: deque[float] = deque(maxlen=_REMEMBERED)
        self._range = (math.inf, -math.inf)
        self._height = self._floor = self._seen_s = self._waited_s = 0.0

    @property
    def railed(self) -> bool:
        """Whether the wave stands at an end of its range, or has never moved."""
        low, high = self._range
        return self.level is not None and not low + (high - low) / 20 < self.level < high - (high - low) / 20

    def warm_up(self) -> None:
        _follow(np.zeros(0), 1, 1.0, self._sos, self._ring, self._state.copy(), self._seen, self._found)

    def advance(self, start: int, samples: Array, heart_bpm: float | None) -> list[float]:
        """Take a second, and give the times at which breaths began in it."""
        rate_hz = self.channel.rate_hz
        beat_s = min(max(60 / heart_bpm, BEAT_RANGE_S[0]), BEAT_RANGE_S[1]) if heart_bpm else USUAL_BEAT_S
        swing = self._swing(FLOOR_SHARE if heart_bpm else FLOOR_SHARE_BLIND)
        _follow(samples, round(beat_s * rate_hz), swing, self._sos, self._ring, self._state, self._seen, self._found)
        present, least, most, residue, lowest, highest, breaths, heights = self._seen.tolist()
        self.share, self.level = min(1.0, present / rate_hz), least if present > 1 and least == most else None
        if not present:
            return []
        self._seen_s += self.share
        self._waited_s = 0.0 if breaths else self._waited_s + self.share
        self._residues.append(math.sqrt(residue / present))
        self._extremes += lowest, highest
        self._range = min(self._range[0], least), max(self._range[1], most)
        if heights:
            self._heights += self._found[1, : int(heights)].tolist()
            remembered = statistics.median(self._heights)
            self._height = statistics.median(list(self._heights)[-_RECENT:])
            self._floor = max(min(self._height, remembered), remembered / 2)
        return [(start + k) / rate_hz for k in self._found[0, : int(breaths)].tolist()] if breaths else []

    def _swing(self, floor_share: float) -> float:
        """How far the wave must rise and fall."""
        if self._seen_s < _SETTLING_S:
            return math.inf
        low, high = self._range
        least = max(self._over_residue * sorted(self._residues)[len(self._residues) // 2], 1e-9 * (high - low), 1e-15)
        if len(self._heights) < 3:
            return max(least, SWING_SHARE * (max(self._extremes) - min(self._extremes)), floor_share * self._floor)
        sunk = min(max((self._waited_s - SINKING_S[0]) / (SINKING_S[1] - SINKING_S[0]), 0.0), 1.0)
        floor = floor_share * self._floor
        return max(least, floor, (1 - sunk) * SWING_SHARE * self._height + sunk * floor)
