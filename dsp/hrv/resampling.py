"""NN intervals on an even grid, and their slow trend."""

import math

import numpy as np
from msgspec import structs

from dsp.blocks import Array
from dsp.hrv.cleaning import Tachogram
from dsp.jit import kernel

RATE_HZ = 4.0
_HOLE_BEATS = 3.6  # one removed beat leaves 3; a spline would swing wildly across much more


@kernel
def _slopes(t: Array, y: Array, slopes: Array) -> None:
    """Of the not-a-knot cubic spline through four points or more."""
    n = len(t)
    upper = np.empty(n)
    a, b = t[1] - t[0], t[2] - t[1]
    upper[0] = (a + b) / b
    slopes[0] = ((3 * a + 2 * b) * b * (y[1] - y[0]) / a + a * a * (y[2] - y[1]) / b) / ((a + b) * b)
    for k in range(1, n - 1):
        a, b = t[k] - t[k - 1], t[k + 1] - t[k]
        pivot = 2 * (a + b) - b * upper[k - 1]
        upper[k] = a / pivot
        slopes[k] = (3 * (b * (y[k] - y[k - 1]) / a + a * (y[k + 1] - y[k]) / b) - b * slopes[k - 1]) / pivot
    end = (b * b * (y[n - 2] - y[n - 3]) / a + (2 * a + 3 * b) * a * (y[n - 1] - y[n - 2]) / b) / (a + b)
    slopes[n - 1] = (end - (a + b) * slopes[n - 2]) / (a - (a + b) * upper[n - 2])
    for k in range(n - 2, -1, -1):
        slopes[k] -= upper[k] * slopes[k + 1]


@kernel
def _spline(t: Array, y: Array, hole_s: float, samples: Array, bridged: Array) -> None:
    n, first = len(t), 0
    slopes, curved = np.zeros(n), np.zeros(n)
    for k in range(1, n + 1):
        if k == n or t[k] - t[k - 1] > hole_s:
            if k - first >= 4:
                _slopes(t[first:k], y[first:k], slopes[first:k])
                for j in range(first, k - 1):
                    curved[j] = 1.0
            first = k
    k = 0
    for i in range(len(samples)):
        now = t[0] + i / RATE_HZ
        while k < n - 2 and t[k + 1] <= now:
            k += 1
        width, rise = t[k + 1] - t[k], y[k + 1] - y[k]
        u = (now - t[k]) / width
        bend = (1 - u) * (slopes[k] * width - rise) - u * (slopes[k + 1] * width - rise)
        samples[i] = y[k] + u * rise + curved[k] * u * (1 - u) * bend
        bridged[i] = width > hole_s


def resample(times_s: Array, nn_ms: Array, hole_s: float | None = None) -> tuple[Array, Array]:
    """A cubic spline at 4 Hz from the first time on, and which samples lie on a straight bridge across a hole."""
    n = math.ceil((times_s[-1] - times_s[0]) * RATE_HZ - 1e-6)
    samples, bridged = np.empty(n), np.empty(n, bool)
    hole_s = _HOLE_BEATS * float(nn_ms.sum()) / len(nn_ms) / 1000 if hole_s is None else hole_s
    _spline(times_s, nn_ms, hole_s, samples, bridged)
    return samples, bridged


@kernel
def smooth_trend(z: Array, weight: float) -> Array:
    """The smoothness-priors trend (I + weight^2 D2' D2)^-1 z, by an LDL' factoring of the five diagonals."""
    n, w = len(z), weight * weight
    pivots, near, far, trend = np.ones(n), np.zeros(n), np.zeros(n), z.copy()
    for k in range(n - 2):
        pivots[k] += w
        pivots[k + 1] += 4 * w
        pivots[k + 2] += w
        near[k] -= 2 * w
        near[k + 1] -= 2 * w
        far[k] = w
    for k in range(n - 1):
        one, two = near[k] / pivots[k], far[k] / pivots[k]
        pivots[k + 1] -= one * near[k]
        near[k + 1] -= one * far[k]
        trend[k + 1] -= one * trend[k]
        if k + 2 < n:
            pivots[k + 2] -= two * far[k]
            trend[k + 2] -= two * trend[k]
    for k in range(n - 1, -1, -1):
        later = (near[k] * trend[k + 1] if k + 1 < n else 0.0) + (far[k] * trend[k + 2] if k + 2 < n else 0.0)
        trend[k] = (trend[k] - later) / pivots[k]
    return trend


def detrend(series: Tachogram, weight: float) -> Tachogram:
    """Take the trend of the 4 Hz series from each NN interval, and keep their mean. A weight of 0 does nothing."""
    if not weight:
        return series
    times_s, nn_ms = series.normal()
    samples, _ = resample(times_s, nn_ms)
    trend = smooth_trend(samples - samples.mean(), float(weight))
    trend = np.interp(series.times_s, times_s[0] + np.arange(len(trend)) / RATE_HZ, trend)
    return structs.replace(series, nn_ms=series.nn_ms - trend + trend[np.isfinite(series.nn_ms)].mean())
