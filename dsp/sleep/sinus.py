"""The sinus rhythm behind a series of RR intervals."""

from typing import Any

import numpy as np

from dsp.blocks import Array
from dsp.jit import kernel

_SHORTEST_S, _LONGEST_S = 0.3, 2.5


@kernel
def _quantile(x: Array, centre: int, reach: Any, share: float, near: Array) -> float:
    """`reach` comes as `np.int64`, since Numba would compile the function anew for each literal."""
    n = 0
    for j in range(max(centre - reach, 0), min(centre + reach + 1, len(x))):
        if not np.isnan(x[j]):
            k, n = n, n + 1
            while k and near[k - 1] > x[j]:
                near[k], k = near[k - 1], k - 1
            near[k] = x[j]
    return near[int(share * n)]


@kernel
def _sinus(rr_s: Array, tolerance: float) -> Array:
    shared, near, last = rr_s.copy(), np.empty(21), np.nan
    for i in range(len(rr_s)):
        # Missed beats leave a multiple of the interval. A slowing in apnea can reach as far, but not in one step.
        if rr_s[i] > 1.6 * last and rr_s[i] > 1.6 * _quantile(rr_s, i, np.int64(10), 0.3, near):
            beats = np.rint(rr_s[i] / last)
            shared[i] = rr_s[i] / beats if beats <= 3 else np.nan
        if not _SHORTEST_S <= shared[i] <= _LONGEST_S:
            shared[i] = np.nan
        elif shared[i] > 0.75 * _quantile(rr_s, i, np.int64(3), 0.4, near) or np.isnan(last):
            last = shared[i]
    sinus, premature = shared.copy(), False
    for i in range(len(rr_s)):
        ratio = np.nan if np.isnan(shared[i]) else shared[i] / _quantile(shared, i, np.int64(2), 0.5, near)
        if not 1 / (1 + tolerance) < ratio < (1.02 if premature else 1 + 1.5 * tolerance):
            sinus[i] = np.nan
        premature = ratio <= 1 / (1 + tolerance)
    return sinus


def sinus_intervals(rr_s: Array) -> Array:
    """The intervals with NaN for premature beats, their pauses and artefacts; one that spans missed beats is divided.

    NaN in the input is an interval known to be bad. The tolerance follows the sleeper's own beat-to-beat variation.
    """
    steps = np.abs(np.diff(rr_s)) / rr_s[1:]
    steps = steps[np.isfinite(steps)]
    usual = np.partition(steps, len(steps) // 2)[len(steps) // 2] if len(steps) else 0.0
    return _sinus(rr_s, min(0.08 + 3 * float(usual), 0.35))
