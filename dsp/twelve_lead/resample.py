"""Cutting stretches out of a signal at any moment and rate."""

import functools
import math

import numpy as np

from dsp.blocks import Array
from dsp.jit import vector_kernel

_PHASES = 64
_LOBES = 4
_LARGEST = 1e12  # beyond this a sample is junk, and its square would overflow
_SLOPE_WIDTH_S = 0.008


@vector_kernel
def _cut(x: Array, firsts: Array, step: float, count: int, table: Array) -> Array:
    taps = table.shape[1]
    out = np.empty((len(x), len(firsts), count), np.float32)
    for beat in range(len(firsts)):
        for k in range(count):
            ticks = math.floor((firsts[beat] + k * step) * _PHASES + 0.5)
            first, phase = ticks // _PHASES - taps // 2 + 1, ticks % _PHASES
            for lead in range(len(x)):
                total = np.nan
                if 0 <= first <= x.shape[1] - taps:
                    total = 0.0
                    for tap in range(taps):
                        total += table[phase, tap] * x[lead, np.uint64(first + tap)]
                out[lead, beat, k] = total if abs(total) < _LARGEST else np.nan
    return out


def _distances(reach: float) -> Array:
    half = math.ceil(reach)
    return np.arange(1 - half, half + 1) - np.arange(_PHASES)[:, None] / _PHASES


@functools.lru_cache(64)
def _lanczos(step: float) -> Array:
    stretch = max(step, 1.0)  # going down in rate, it also stops aliasing
    distance = _distances(_LOBES * stretch) / stretch
    table = np.sinc(distance) * np.sinc(distance / _LOBES) * (np.abs(distance) < _LOBES)
    return table / table.sum(axis=1, keepdims=True)


@functools.lru_cache(64)
def _gaussian_slope(rate_hz: float) -> Array:
    width = _SLOPE_WIDTH_S * rate_hz
    distance = _distances(3 * width)
    bell = np.exp(-0.5 * (distance / width) ** 2)
    # Centring leaves no response to an electrode's offset.
    table = bell * (distance - (bell * distance).sum(axis=1, keepdims=True) / bell.sum(axis=1, keepdims=True))
    return table / (table * distance / width).sum(axis=1, keepdims=True)


def stretches(x: Array, rate_hz: float, starts_s: Array, to_hz: float, count: int) -> Array:
    """Band-limited interpolation of `x` (a row a lead), by lead, start and sample. NaN where a sample is lacking."""
    return _cut(x, starts_s * rate_hz, rate_hz / to_hz, count, _lanczos(rate_hz / to_hz))


def slopes(x: Array, rate_hz: float, starts_s: Array, to_hz: float, count: int) -> Array:
    """The same stretches, as their slope in the band of the QRS complex."""
    return _cut(x, starts_s * rate_hz, rate_hz / to_hz, count, _gaussian_slope(rate_hz))


@vector_kernel
def _medians(x: Array) -> tuple[Array, Array]:
    """Along the middle axis. An insertion sort without branches sorts all columns at once."""
    outer, n, inner = x.shape
    middles, counts = np.empty((outer, inner), np.float32), np.zeros((outer, inner), np.int32)
    ordered, carried = np.empty((n, inner), np.float32), np.empty(inner, np.float32)
    for block in range(outer):
        for row in range(n):
            for k in range(inner):
                value = x[block, row, k]
                counts[block, k] += value == value
                carried[k] = value if value == value else np.inf
            for place in range(row):
                for k in range(inner):
                    a, b = ordered[place, k], carried[k]
                    ordered[place, k], carried[k] = a if a < b else b, b if a < b else a
            for k in range(inner):
                ordered[row, k] = carried[k]
        for k in range(inner):
            count = counts[block, k]
            middles[block, k] = (ordered[(count - 1) // 2, k] + ordered[count // 2, k]) / 2 if count else np.nan
    return middles, counts


def median(x: Array, axis: int) -> tuple[Array, Array]:
    """The median of a few dozen values without NaN, and how many it rests on. `np.nanmedian` is far slower."""
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    blocks = np.ascontiguousarray(x, np.float32).reshape(math.prod(before), x.shape[axis], math.prod(after))
    middles, counts = _medians(blocks)
    return middles.reshape(before + after), counts.reshape(before + after)
