"""Finds the humps of a toco that are shaped like contractions, and not like breathing, knocks, drift or a moved belt.

A hump is judged by how far it stands over the ground on both of its sides, so the resting tone may wander.
"""

import numpy as np

from dsp.blocks import Array
from dsp.jit import kernel

RAW, LEVEL = range(2)
REACH_S = 200  # how far from its peak a hump's feet are sought
_MEDIAN_S, _MEAN_S = 7, 5  # on either side of a second; the median takes out breaths, coughs and knocks
_ALONE_S = 55  # a peak is the highest point so far around; lower ones are part of it, as when the mother pushes
_LEAST_S = 30
_STRONG_S, _USUAL_S, _LONGEST_S = 20, 110, 240  # time over half of its rise: least, usual at most, and most
_LONG_RISE = 2.5  # in least rises, for one that is longer than usual; a fainter one is drift
_CLEAR_OF_NOISE = 2.5  # the least rise, in mean steps of the toco from second to second
_STEP_S, _STEP_SHARE = 9, 0.65  # a uterus does not do so much of its rise so quickly; a belt does, and a push
_CLIMB_S, _CLIMB_SHARE = 40, 0.5  # it does so much at least; drift is slower
_PUSH_S = 75  # the longest push
_FOOT_SHARE = 0.15
_MOST = 16


@kernel
def smooth(toco: Array, n: int) -> None:
    """Draw anew the levels that the last few seconds bear on."""
    first = n - 2 * (_MEDIAN_S + _MEAN_S) - 5
    medians = np.full(n - first, np.nan)
    for i in range(first, n):
        if not np.isnan(toco[RAW, i]):
            around = toco[RAW, i - _MEDIAN_S : min(i + _MEDIAN_S + 1, n)]
            around = np.sort(around[~np.isnan(around)])
            medians[i - first] = around[len(around) // 2]
    for k in range(_MEAN_S, len(medians)):
        known = not np.isnan(medians[k])
        toco[LEVEL, first + k] = np.nanmean(medians[k - _MEAN_S : k + _MEAN_S + 1]) if known else np.nan


@kernel
def _is_peak(level: Array, i: int) -> bool:
    for k in range(1, _ALONE_S + 1):
        if level[i - k] >= level[i] or (i + k < len(level) and level[i + k] > level[i]):
            return False
    return not np.isnan(level[i])


@kernel
def _ground(level: Array, peak: int, way: int, rise: float) -> tuple[float, bool]:
    """The lowest level on one side before the next hump, and whether the signal so far ends while it still falls."""
    low, low_at = level[peak], peak
    for i in range(peak + way, peak + way * REACH_S, way):
        if i == len(level):
            return low, i - low_at <= 20 or level[peak] - low < rise / 2
        fallen = level[peak] - low
        if not level[i] <= level[peak] or (fallen >= rise and level[i] > low + fallen / 2):
            break
        if level[i] < low - 0.02 * fallen:
            low, low_at = level[i], i
    return low, False


@kernel
def _edge(level: Array, peak: int, way: int, height: float) -> int:
    i = peak
    for k in range(peak + way, min(peak + way * _ALONE_S, len(level) - 1), way):  # begin at its outermost lesser peak
        if level[k - 1] < level[k] >= level[k + 1] and level[k] > (level[peak] + height) / 2:
            i = k
    while 0 < i + way < len(level) and level[i] > height and not np.isnan(level[i + way]):
        i += way
    return i


@kernel
def _is_shaped(toco: Array, start: int, stop: int, strong_s: int, rise: float, least_rise: float) -> bool:
    if stop - start < _LEAST_S or not _STRONG_S <= strong_s <= _LONGEST_S:
        return False
    long = strong_s > _USUAL_S or stop - start > 1.6 * _USUAL_S
    if long and rise < _LONG_RISE * least_rise:
        return False
    noise, stepped, climbed = 0.0, False, False
    for i in range(start, stop):
        noise += abs(toco[RAW, i + 1] - toco[RAW, i]) / (stop - start)
        stepped |= toco[LEVEL, i] - toco[LEVEL, i - _STEP_S] > _STEP_SHARE * rise
        climbed |= toco[LEVEL, i] - toco[LEVEL, i - _CLIMB_S] > _CLIMB_SHARE * rise
    return climbed and rise >= _CLEAR_OF_NOISE * noise and not (stepped and strong_s > _PUSH_S)


@kernel
def find_humps(toco: Array, first: int, n: int, least_rise: float, needed: float) -> Array:
    """Start, end, whether it is open, peak, rise and time over half of it, for each that peaks from column `first`."""
    rows, count, level = np.empty((_MOST, 6)), 0, toco[LEVEL, :n]
    for peak in range(first, n):
        if count == _MOST or not _is_peak(level, peak):
            continue
        top = level[peak]
        before, _ = _ground(level, peak, -1, needed)
        after, falling = _ground(level, peak, 1, top - before)
        falling = falling and top - after < (1 - _FOOT_SHARE) * (top - before)
        if not falling:
            after, _ = _ground(level, peak, 1, needed)
        lesser = top - before if falling else top - max(before, after)
        rise = min(top - min(before, after), 1.5 * lesser)  # ground that is much lower on one side is a shift of tone
        if rise < needed or lesser < 0.9 * needed:
            continue
        start = _edge(level, peak, -1, top - (1 - _FOOT_SHARE) * min(rise, top - before))
        stop = n - 1 if falling else _edge(level, peak, 1, top - (1 - _FOOT_SHARE) * min(rise, top - after))
        strong_s, moment, mass = 0, 0.0, 0.0
        for i in range(start, stop + 1):
            strong_s += level[i] > top - rise / 2
            weight = max(0.0, level[i] - top + 0.1 * rise)
            moment, mass = moment + weight * (i - start), mass + weight
        if _is_shaped(toco, start, stop, strong_s, rise, least_rise):
            row = rows[count]
            row[0], row[1], row[2], row[3], row[4], row[5] = (
                start,
                stop + 1,
                falling,
                start + moment / mass,
                rise,
                strong_s,
            )
            count += 1
    return rows[:count]
