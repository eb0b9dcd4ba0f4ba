"""Cutting stretches out of a signal at any moment and rate."""

import functools
import math

import numpy as np

from dsp.blocks import Array
from dsp.jit import vector_kernel

_PHASES = 64
_LOBES = 4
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
                out[lead, beat, k] = total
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


def median(x: Array, axis: int) -> tuple[Array, Array]:
    """The median without NaN, and how many values it rests on. It is many times faster than `np.nanmedian`."""
    ordered = np.ascontiguousarray(np.moveaxis(x, axis, -1))
    ordered = np.sort(ordered.reshape(-1, x.shape[axis]))
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    middles, counts = _middles(ordered.astype(np.float32, copy=False))
    return middles.reshape(shape), counts.reshape(shape)


@vector_kernel
def _middles(ordered: Array) -> tuple[Array, Array]:
    middles, counts = np.empty(len(ordered), np.float32), np.empty(len(ordered), np.int64)
    for row in range(len(ordered)):
        n = ordered.shape[1]
        while n and np.isnan(ordered[row, n - 1]):
            n -= 1
        middles[row], counts[row] = (ordered[row, max(n - 1, 0) // 2] + ordered[row, n // 2]) / 2, n
    return middles, counts
