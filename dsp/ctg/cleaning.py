"""Removes spikes, fills short gaps, and puts halved and doubled rates right.

The jump and the stable run are those of Cömert (2017). A stretch that begins with a jump is believed until it ends
with a jump back: correcting it any sooner would hide a true, sudden bradycardia. Of two rates that take turns, the one
heard for longer is believed.
"""

import numpy as np

from dsp.blocks import Array
from dsp.ctg.trace import (
    CLEAN,
    GAP_FILLED,
    LOST,
    MARK,
    MEASURED,
    RATE_HZ,
    RAW,
    REJECTED,
    SPIKE_FILLED,
    WAS_DOUBLED,
    WAS_HALVED,
)
from dsp.jit import kernel

LEAST_BPM, MOST_BPM = 30.0, 240.0
JUMP_BPM = 25.0
STABLE_BPM, STABLE_SAMPLES = 10.0, 5
FILLED_S = 15  # the longest gap that is filled, and the longest spike
REVISED_S = 60  # how far back a correction reaches

# The state counts samples back from the newest: to the last one accepted, and to the two sides of the last jump. Then
# come the length of the stable run, and that of the stretch which the last jump ended if it was taken for halved.
_LAST, _BEFORE_JUMP, _AFTER_JUMP, _STABLE, _HALVED = range(5)
_LONG_AGO = 1000 * RATE_HZ


def new_state() -> Array:
    return np.array([_LONG_AGO, _LONG_AGO, _LONG_AGO, 0, 0], np.int64)


@kernel
def _knot_slope(outer: float, inner: float, width: int) -> float:
    """Fritsch and Butland's slope between a step of one sample and a gap, which keeps the curve from overshooting."""
    if not outer * inner > 0:
        return 0.0
    return (3 * width + 3) / ((2 * width + 1) / outer + (width + 2) / inner)


@kernel
def _bridge(fast: Array, left: int, right: int) -> None:
    width = right - left
    if not 1 < width <= FILLED_S * RATE_HZ + 1:
        return
    clean, spike = fast[CLEAN], False
    for i in range(left + 1, right):
        spike |= fast[MARK, i] == REJECTED
    slope = (clean[right] - clean[left]) / width
    first = slope if spike else _knot_slope(clean[left] - clean[left - 1], slope, width)
    last = slope if spike else _knot_slope(clean[right + 1] - clean[right], slope, width)
    for k in range(1, width):
        u = k / width
        clean[left + k] = clean[left] + k * (slope + (1 - u) * ((first - slope) * (1 - u) - (last - slope) * u))
        fast[MARK, left + k] = SPIKE_FILLED if spike else GAP_FILLED


@kernel
def _mend_island(fast: Array, before: int, first: int, last: int, after: int) -> bool:
    """Correct the stretch from `first` to `last`, which lies between two jumps, if it is an artefact."""
    clean = fast[CLEAN]
    factor = 2.0 if clean[first] < clean[before] else 0.5
    if abs(factor * clean[first] / clean[before] - 1) < 0.1 and abs(factor * clean[last] / clean[after] - 1) < 0.1:
        for i in range(first, last + 1):
            if not np.isnan(clean[i]):
                clean[i] *= factor
                fast[MARK, i] = WAS_HALVED if factor > 1 else WAS_DOUBLED
        _bridge(fast, before, first)
        _bridge(fast, last, after)
        return True
    if last - first >= FILLED_S * RATE_HZ or abs(clean[after] - clean[before]) > JUMP_BPM:
        return False
    for i in range(before + 1, after):
        clean[i], fast[MARK, i] = np.nan, LOST if np.isnan(fast[RAW, i]) else REJECTED
    _bridge(fast, before, after)
    return True


@kernel
def _doubt_halving(fast: Array, last: int, again: int, i: int) -> bool:
    """Take back the correction that ends at `last` if the low rate is there `again`. It may be the true one."""
    if not abs(fast[RAW, again] / fast[RAW, last] - 1) < 0.2:
        return False
    for k in range(i - REVISED_S * RATE_HZ + 1, last + 1):
        if fast[MARK, k] == WAS_HALVED:
            fast[CLEAN, k], fast[MARK, k] = fast[RAW, k], MEASURED
    return True


@kernel
def clean_sample(fast: Array, i: int, bpm: float, state: Array) -> None:
    """Store sample `i`, and correct what it shows to be wrong before it."""
    for k in range(_STABLE):
        state[k] = min(state[k] + 1, _LONG_AGO)
    if not LEAST_BPM <= bpm <= MOST_BPM:
        fast[MARK, i], state[_STABLE] = LOST, 0
        return
    fast[RAW, i] = bpm
    step = abs(bpm - fast[RAW, i - 1])
    if state[_LAST] == 1 and step <= JUMP_BPM:
        fast[CLEAN, i], fast[MARK, i], state[_LAST] = bpm, MEASURED, 0
        return
    fast[MARK, i] = REJECTED
    state[_STABLE] = state[_STABLE] + 1 if step < STABLE_BPM else 1
    if state[_STABLE] < STABLE_SAMPLES:
        return
    last, first = i - state[_LAST], i - STABLE_SAMPLES + 1
    for k in range(first, i + 1):
        fast[CLEAN, k], fast[MARK, k] = fast[RAW, k], MEASURED
    state[_LAST] = state[_STABLE] = 0
    if abs(fast[CLEAN, first] - fast[CLEAN, last]) > JUMP_BPM:
        recent = state[_BEFORE_JUMP] <= REVISED_S * RATE_HZ
        before, start, halved = i - state[_BEFORE_JUMP], i - state[_AFTER_JUMP], state[_HALVED]
        state[_BEFORE_JUMP], state[_AFTER_JUMP], state[_HALVED] = i - last, i - first, 0
        if halved:
            recent = recent and last - start < halved and _doubt_halving(fast, before, first, i)
        if recent and _mend_island(fast, before, start, last, first):
            if fast[MARK, last] == WAS_HALVED:
                state[_HALVED] = last - start + 1
            else:
                state[_BEFORE_JUMP] = _LONG_AGO
            return
    _bridge(fast, last, first)
