"""The rate of one pleth or pressure wave. Any wave has rises; only those that resemble each other are a pulse."""

import math
from collections import deque

import numpy as np

from dsp.blocks import Array, Channel
from dsp.ecg.pulse import Pulses
from dsp.events import Validity
from dsp.jit import kernel

WINDOW_S = 12.0
ALIKE, UNLIKE = 0.9, 0.8  # median correlation of each pulse with the others, for a valid and a questionable rate
# Smooth noise has rises that are alike too. A pulse also keeps time, or else rises more steeply than it falls.
STEADY, LOPSIDED = 0.05, 0.5  # median deviation of the intervals, as a share; skewness of the slope
LONGEST_WAIT_S = 4.0  # no rate outlasts its last pulse by more, as none does on the ECG
SLOWEST_RISE_S = 0.3  # breathing moves the wave too, but more slowly than a heartbeat
LEAST_SHARE = 0.08  # of the patient's usual height; a flat line's ripples are below it
_USUAL_S = 120.0  # the usual height is forgotten at this pace, as monitors rescale their wave
_SLOW_S = 1.2  # three intervals in a row as long as this are the rate, without waiting for the median
_KEPT_S, _SLOPE_S = WINDOW_S + 3, 0.04
_POINTS, _BEFORE, _AFTER = 24, 0.3, 0.7  # a pulse's shape: so many points, over these shares of an interval


@kernel
def _shift_in(kept: Array, samples: Array) -> int:
    """Returns how many of the samples are there."""
    n, size, present = min(len(samples), len(kept)), len(kept), 0
    for k in range(size - n):
        kept[k] = kept[k + n]
    for k in range(n):
        value = samples[len(samples) - n + k]
        kept[size - n + k] = value if abs(value) < 1e12 else np.nan
        present += abs(value) < 1e12
    return present


@kernel
def _median(values: Array) -> float:
    """By insertion, since there are few, and NumPy's takes long to compile."""
    x = values.copy()
    for k in range(1, len(x)):
        value, j = x[k], k
        while j and x[j - 1] > value:
            x[j] = x[j - 1]
            j -= 1
        x[j] = value
    return float(x[len(x) // 2] + x[(len(x) - 1) // 2]) / 2


@kernel
def _unlike_noise(kept: Array, places: Array, step: int) -> bool:
    intervals = np.empty(len(places) - 1)
    for k in range(len(intervals)):
        intervals[k] = places[k + 1] - places[k]
    usual = _median(intervals)
    for k in range(len(intervals)):
        intervals[k] = abs(intervals[k] - usual)
    if _median(intervals) < STEADY * usual:
        return True
    n = squares = cubes = 0.0
    for k in range(max(int(places[0]), step), len(kept), step):
        slope = kept[k] - kept[k - step]
        if slope == slope:
            n, squares, cubes = n + 1, squares + slope**2, cubes + slope**3
    return bool(abs(cubes) * math.sqrt(n) > LOPSIDED * squares**1.5)


@kernel
def _shape(kept: Array, first: float, length: float, out: Array) -> bool:
    """A stretch as a unit vector, without its level and its slope."""
    if first < 0 or first + length > len(kept) - 1:
        return False
    mean = slope = spread = size = 0.0
    for j in range(_POINTS):
        place = first + length * j / _POINTS
        k = int(place)
        out[j] = kept[k] + (place - k) * (kept[k + 1] - kept[k])
        mean += out[j] / _POINTS
        slope += out[j] * (j - (_POINTS - 1) / 2)
        spread += (j - (_POINTS - 1) / 2) ** 2
    for j in range(_POINTS):
        out[j] -= mean + slope / spread * (j - (_POINTS - 1) / 2)
        size += out[j] ** 2
    if not size > 0:
        return False
    for j in range(_POINTS):
        out[j] /= math.sqrt(size)
    return True


@kernel
def _judge(kept: Array, places: Array, slow: float) -> tuple[float, float, float]:
    """From the pulses' places in `kept`: their interval, how alike they are, and the place of the last that fits."""
    n = len(places)
    intervals = np.empty(n - 1)
    for k in range(n - 1):
        intervals[k] = places[k + 1] - places[k]
    recent = n > 3 and min(intervals[n - 2], intervals[n - 3], intervals[n - 4]) > slow
    interval = _median(intervals[n - 4 :] if recent else intervals)
    length = min(interval, slow)
    shapes, total, whose, m = np.empty((n, _POINTS)), np.zeros(_POINTS), np.empty(n), 0
    for k in range(n):
        if _shape(kept, places[k] - _BEFORE * length, (_BEFORE + _AFTER) * length, shapes[m]):
            for j in range(_POINTS):
                total[j] += shapes[m, j]
            whose[m] = places[k]
            m += 1
    if m < 3:
        return interval, 0.0, -np.inf
    likeness, last = np.empty(m), -np.inf
    for k in range(m):
        product = size = 0.0
        for j in range(_POINTS):
            others = total[j] - shapes[k, j]
            product += others * shapes[k, j]
            size += others**2
        likeness[k] = product / math.sqrt(size + 1e-12)
        if likeness[k] >= UNLIKE:
            last = whose[k]
    return interval, _median(likeness), last


class PulseWave:
    """`least_height` is in the wave's unit, where it has one."""

    def __init__(self, channel: Channel, least_height: float = 0.0) -> None:
        self.channel = channel
        self.kept = np.full(math.ceil(_KEPT_S * channel.rate_hz), np.nan)
        self.places = np.empty(0)  # of the window's pulses in `kept`
        self.bpm: float | None = None
        self.validity: Validity = "unavailable"
        self.reason: str | None = "no signal"
        self.has_signal = self.had_signal = self.had_pulse = False
        self._finder, self._least_height, self._usual_height = Pulses(channel), least_height, 0.0
        self._pulses: deque[tuple[float, float]] = deque()  # time and height

    def warm_up(self) -> None:
        self._finder.warm_up()
        _judge(self.kept, np.arange(3.0), float(_shift_in(np.zeros(1), np.zeros(1))))
        _unlike_noise(self.kept, np.arange(3.0), 1)

    def advance(self, at: float, start: int, samples: Array) -> None:
        rate_hz, pulses = self.channel.rate_hz, self._pulses
        self.has_signal = _shift_in(self.kept, samples) > 0
        self.had_signal |= self.has_signal
        self._usual_height *= 1 - 1 / _USUAL_S
        least = max(self._least_height, LEAST_SHARE * self._usual_height)
        for _, t, height, rise_s in self._finder.find(start, samples[:, None]):
            if height > least and rise_s < SLOWEST_RISE_S:
                pulses.append((t, height))
        while pulses and pulses[0][0] < at - WINDOW_S:
            pulses.popleft()
        first = start + len(samples) - len(self.kept)
        self.places = np.array([t * rate_hz - first for t, _ in pulses])
        self.bpm, self.validity, self.reason = None, "unavailable", "no pulse" if self.has_signal else "no signal"
        if len(pulses) < 3:
            return
        interval, likeness, last = _judge(self.kept, self.places, _SLOW_S * rate_hz)
        interval_s, waited_s = interval / rate_hz, (len(self.kept) - last) / rate_hz
        if likeness < UNLIKE:
            self.reason = "the wave is disturbed" if at - pulses[-1][0] < 2 else self.reason
        elif waited_s < min(2 * interval_s + 1.5, LONGEST_WAIT_S):
            self.bpm, self.validity, self.reason = round(60 / interval_s, 1), "valid", None
            if likeness < ALIKE or not _unlike_noise(self.kept, self.places, math.ceil(_SLOPE_S * rate_hz)):
                self.validity, self.reason = "questionable", "the wave is disturbed"
            else:
                height = min(pulses[-1][1], pulses[-2][1], pulses[-3][1])
                self._usual_height += (height - self._usual_height) * (0.1 if height > self._usual_height else 0.02)
                self.had_pulse = True
