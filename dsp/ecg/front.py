"""The front end: any rate in, a clean 125 Hz out. Its samples are called ticks; tick `k` lies at `k / 125` s.

It removes pacing spikes, mains hum and drift. The low-pass has linear phase, so a QRS has the same shape and time at
every input rate.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dsp.blocks import Array
from dsp.jit import vector_kernel

TICK_HZ = 125.0

_REACH_S = 0.048
_PHASES = 64
_SPIKE_S = 0.004
_BRIDGED_S = 0.03  # a shorter gap is held over
_DRIFT = 2 * math.pi * 0.6 / TICK_HZ
# Mains hum that swings from rail to rail leaves no ECG, and its harmonics pass the filter. Such a lead is missing.
_SWAMPED_S, _SWAMPED_SWINGS, _SWAMPED_SHARE = 0.2, 14, 0.2  # in this time: crossings, and samples at each rail
_HELD, _OFFSET, _MISSING, _BASELINE = range(4)
_TOP, _BOTTOM, _NEXT_TOP, _NEXT_BOTTOM, _AT_TOP, _AT_BOTTOM, _SWINGS, _ABOVE, _SWAMPED = range(9)


@functools.lru_cache(maxsize=64)
def _taps(rate_hz: float) -> Array:
    """Least-squares filters, one for each position of a tick between two samples."""
    half = math.ceil(_REACH_S * rate_hz)
    bands = [  # frequencies, gain, weight
        (np.zeros(1), 1.0, 300.0),
        (np.linspace(1, 24, 24), 1.0, 1.0),
        (np.arange(46, rate_hz / 2 + 1e-9, 2.0), 0.0, 2.0),
        (np.array([49.7, 50, 50.3, 59.7, 60, 60.3]), 0.0, 40.0),
    ]
    turns = 2j * np.pi * np.concatenate([hz for hz, _, _ in bands])[:, None] / rate_hz
    gain, weight = (np.concatenate([np.full(len(band[0]), band[k]) for band in bands])[:, None] for k in (1, 2))
    response = weight * np.exp(turns * np.arange(1 - half, half + 1))
    wanted = weight * gain * np.exp(turns * np.linspace(0, 1, _PHASES + 1))
    normal = (response.conj().T @ response).real + 1e-3 * np.eye(2 * half)
    taps = np.linalg.solve(normal, (response.conj().T @ wanted).real).T
    return np.ascontiguousarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


@vector_kernel
def _swamped(rails: Array, value: float, last: bool, n: int) -> bool:
    """Take a sample of a stretch of `n`. The rails are the extremes of the stretch before."""
    top, bottom = rails[_TOP], rails[_BOTTOM]
    above = 2 * value > top + bottom
    rails[_SWINGS] += above != (rails[_ABOVE] > 0)
    rails[_AT_TOP] += value == top
    rails[_AT_BOTTOM] += value == bottom
    rails[_NEXT_TOP], rails[_NEXT_BOTTOM] = max(rails[_NEXT_TOP], value), min(rails[_NEXT_BOTTOM], value)
    rails[_ABOVE] = above
    if last:
        last_bits = top - bottom < 1.5 or (top - bottom < 16 and top % 1 == 0 and top != -bottom)
        railed = min(rails[_AT_TOP], rails[_AT_BOTTOM]) > _SWAMPED_SHARE * n
        rails[_SWAMPED] = railed and not last_bits and rails[_SWINGS] >= _SWAMPED_SWINGS
        rails[_TOP], rails[_BOTTOM] = rails[_NEXT_TOP], rails[_NEXT_BOTTOM]
        rails[_NEXT_TOP], rails[_NEXT_BOTTOM] = -1e30, 1e30
        rails[_AT_TOP] = rails[_AT_BOTTOM] = rails[_SWINGS] = 0
    return rails[_SWAMPED] > 0


@vector_kernel
def _condition(
    samples: Array, start: int, tick: int, step: float, spike: int, bridged: int, stretch: int,
    taps: Array, past: Array, levels: Array, rails: Array, out: Array, cuts: Array,
) -> None:  # fmt: skip
    kept, n, width = past.shape[2], len(samples), taps.shape[1]
    x, absent, cut = np.empty(kept + n, np.float32), np.empty(kept + n, np.float32), np.empty(kept + n, np.float32)
    for lead in range(samples.shape[1]):
        for i in range(kept):
            x[i], absent[i], cut[i] = past[lead, 0, i], past[lead, 1, i], past[lead, 2, i]
        absent[kept:], cut[kept:] = 0, 0
        own_rails, to_go = rails[lead], stretch - start % stretch
        held, offset, missing = levels[lead, _HELD], levels[lead, _OFFSET], levels[lead, _MISSING]
        fresh = x[kept:]
        for i in range(n):
            value = samples[i, lead]
            known, to_go = abs(value) < 1e12, (to_go or stretch) - 1
            if not _swamped(own_rails, value if known else 0.0, to_go == 0, stretch) and known:
                if missing > bridged:
                    offset = value - held  # the signal goes on from where it was, without a step
                held, missing = value - offset, 0.0
            else:
                missing += 1
                absent[kept + i] = missing > bridged
            fresh[i] = held

        # A spike stands far above its neighbours, which are level. An R wave has steep neighbours too.
        far_left, left = x[kept - 4 * spike :], x[kept - 3 * spike :]
        centre, right = x[kept - 2 * spike :], x[kept - spike :]
        for i in range(n):
            a, b = left[i], right[i]
            around = max(abs(a - b), max(abs(a - far_left[i]), abs(b - fresh[i])))
            if abs(2 * centre[i] - a - b) > 12 * around:
                cut[kept - 2 * spike + i], centre[i] = abs(centre[i] - (a + b) / 2), (a + b) / 2

        baseline = levels[lead, _BASELINE]
        for k in range(len(out)):
            position = (tick + k) * step
            whole = int(position)
            middle = whole - start + kept
            window, row = x[middle - width // 2 + 1 :], taps[int((position - whole) * _PHASES + 0.5)]
            total = np.float32(0)
            for j in range(width):
                total += window[j] * row[j]
            value = total - baseline
            baseline += _DRIFT * value
            out[k, lead] = np.nan if absent[middle] else value if abs(value) > 1e-9 else 0.0
            cuts[k, lead] = 0
            for j in range(middle - int(step), middle + 1):
                cuts[k, lead] = max(cuts[k, lead], cut[j])
        levels[lead, _HELD], levels[lead, _OFFSET] = held, offset
        levels[lead, _MISSING], levels[lead, _BASELINE] = missing, baseline
        for i in range(kept):
            past[lead, 0, i], past[lead, 1, i], past[lead, 2, i] = x[n + i], absent[n + i], cut[n + i]


class Ticks(NamedTuple):
    first: int
    values: Array  # a column a lead; NaN where the signal is missing
    cuts: Array  # the height of a spike that was taken out there


class FrontEnd:
    def __init__(self, rate_hz: float, leads: int) -> None:
        self.rate_hz, self.next_tick = rate_hz, -1
        self._taps, self._step = _taps(rate_hz), rate_hz / TICK_HZ
        self._spike, self._bridged = math.ceil(_SPIKE_S * rate_hz), int(_BRIDGED_S * rate_hz)
        self._lag = self._taps.shape[1] // 2 + 2 * self._spike
        self._past = np.zeros((leads, 3, self._taps.shape[1] + 4 * self._spike + 2), np.float32)
        self._levels = np.zeros((leads, 4))
        self._levels[:, _MISSING] = self._bridged + 1
        self._rails, self._stretch = np.zeros((leads, _SWAMPED + 1)), int(_SWAMPED_S * rate_hz)
        self._end = 0

    def known_s(self, tick: float) -> float:
        """The time of the last sample that a tick depends on."""
        return (int(tick * self._step) + self._lag) / self.rate_hz

    def push(self, start: int, samples: Array) -> Ticks:
        """The ticks that these samples complete."""
        if self.next_tick < 0:
            self.next_tick = math.ceil(start / self._step)
        self._end = start + len(samples)
        first, limit = self.next_tick, self._end - self._lag
        stop = max(first, int(limit / self._step) - 1)
        while int(stop * self._step) < limit:
            stop += 1
        shape = stop - first, samples.shape[1]
        out, cuts = np.empty(shape, np.float32), np.empty(shape, np.float32)
        _condition(
            samples, start, first, self._step, self._spike, self._bridged, self._stretch,
            self._taps, self._past, self._levels, self._rails, out, cuts,
        )  # fmt: skip
        self.next_tick = stop
        return Ticks(first, out, cuts)

    def flush(self) -> Ticks:
        """The ticks up to the last sample."""
        return self.push(self._end, np.full((self._lag, len(self._past)), np.nan))
