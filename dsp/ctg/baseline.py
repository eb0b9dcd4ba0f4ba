"""The baseline: a weighted median of the last 20 minutes, revised for 5 minutes as more of the trace arrives.

A second weighs less the steeper the trace is around it, and the further it lay from the baseline of its time. So the
baseline holds through decelerations. A rate that stays away for 10 minutes is, by every guideline, a new baseline.
"""

import numpy as np

from dsp.blocks import Array
from dsp.ctg.trace import AFRESH, BASELINE, LEVEL, SMOOTH, STEADY, TRUST
from dsp.jit import kernel

STEP_S = 15
SHIFT_S = 600
LEAST_S = 120  # of signal, for a baseline
_WINDOW_S = 1200
_REVISED_S = 300
_NODE_S = 60
_BIN_BPM = 0.5
_BINS = 500

_STEEP_SPAN_S, _STEEP_BPM = 15, 10.0  # a second weighs half if the rate spans so much on either side of it
_BELOW_BPM, _ABOVE_BPM, _TRUST_AWAY = 25.0, 15.0, 0.2
_LOW_BPM, _TRUST_LOW = 110.0, 0.02  # a bradycardia is the last thing to take for a baseline
_SHIFT_BPM = 10.0
_GAP_S, _RESUMED_S = 120, 45  # the least gap after which the baseline may start afresh, and the signal that it takes
_STEADY_BPM = 25.0  # the widest normal variability
_NEAR_S, _NEAR_BPM, _WIDE_WEIGHT_S = 300, 16.0, 3.0


@kernel
def _weigh(slow: Array, n: int) -> None:
    smooth = slow[SMOOTH]
    for i in range(n - 90, n):
        low = high = smooth[i]
        for k in range(i - _STEEP_SPAN_S, min(i + _STEEP_SPAN_S + 1, n)):
            low, high = smooth[k] if smooth[k] < low else low, smooth[k] if smooth[k] > high else high
        slow[STEADY, i] = 1 / (1 + ((high - low) / _STEEP_BPM) ** 2)
    for i in range(n - 90, n):
        if np.isnan(slow[TRUST, i]) and not np.isnan(smooth[i]):
            away = smooth[i] - slow[BASELINE, i]
            trust = _TRUST_AWAY if away < -_BELOW_BPM or away > _ABOVE_BPM else 1.0
            slow[TRUST, i] = _TRUST_LOW if smooth[i] < _LOW_BPM and not away >= -15 else trust


@kernel
def _median(slow: Array, first: int, n: int, centre: int, reach_s: int, near_bpm: float) -> float:
    """The weighted median around a second; if `near_bpm` is a number, of the rates near that one."""
    weights, total = np.zeros(_BINS), 0.0
    for i in range(max(first, centre - reach_s), min(centre + reach_s, n)):
        weight = slow[STEADY, i] * slow[TRUST, i] * (1 - abs(i - centre) / reach_s)
        if weight > 0 and not np.isnan(slow[SMOOTH, i]):
            if not np.isnan(near_bpm):
                weight /= 1 + ((slow[SMOOTH, i] - near_bpm) / _NEAR_BPM) ** 4
            weights[min(int(slow[SMOOTH, i] / _BIN_BPM + 0.5), _BINS - 1)] += weight
            total += weight
    if not np.isnan(near_bpm):  # where little is near, the wide estimate stands
        weights[min(int(near_bpm / _BIN_BPM + 0.5), _BINS - 1)] += _WIDE_WEIGHT_S
        total += _WIDE_WEIGHT_S
    below = 0.0
    for k in range(_BINS):
        below += weights[k]
        if below > total / 2:
            return k * _BIN_BPM
    return np.nan


@kernel
def _shifted(slow: Array, n: int) -> bool:
    """Whether the rate left the baseline ten minutes ago and has stayed on one side of it."""
    above = below = present = 0
    for i in range(n - SHIFT_S, n):
        away = slow[SMOOTH, i] - slow[BASELINE, n - 1]
        above, below = above + (away > _SHIFT_BPM), below + (away < -_SHIFT_BPM)
        present += not np.isnan(away)
    return present >= SHIFT_S // 3 and max(above, below) >= 0.97 * present


@kernel
def _present(slow: Array, start: int, stop: int) -> int:
    count = 0
    for level in slow[LEVEL, start:stop]:
        count += not np.isnan(level)
    return count


@kernel
def _first(slow: Array, n: int) -> int:
    """Where the baseline last started afresh, or else the oldest second that it draws on."""
    for i in range(n - 1, n - 2 * _WINDOW_S, -1):
        if slow[AFRESH, i] == 1:
            return i
    return n - 2 * _WINDOW_S


@kernel
def _restart_after_gap(slow: Array, n: int) -> None:
    """A steady, normal rate at another level after minutes without signal is a new baseline: no fall was seen."""
    back = n - _RESUMED_S
    while back >= n - _RESUMED_S - _GAP_S:
        if not np.isnan(slow[LEVEL, back]) and _present(slow, back - _GAP_S, back) <= _GAP_S // 10:
            break
        back -= 1
    else:
        return
    rates = slow[SMOOTH, back:n]
    rates = np.sort(rates[~np.isnan(rates)])
    if _first(slow, n) >= back - _GAP_S or len(rates) < _RESUMED_S // 2:
        return
    low, level, high = rates[len(rates) // 10], rates[len(rates) // 2], rates[-1 - len(rates) // 10]
    old = slow[BASELINE, n - 1]
    if level < _LOW_BPM or high - low > _STEADY_BPM or not (high < old - _SHIFT_BPM or low > old + _SHIFT_BPM):
        return
    for i in range(back - _GAP_S, back - _WINDOW_S, -1):
        if not np.isnan(slow[SMOOTH, i]):
            if level < old and slow[SMOOTH, i] < slow[BASELINE, i] - _BELOW_BPM:
                return  # the fall was seen, before the gap
            break
    slow[AFRESH, back], slow[TRUST, back:n] = 1.0, 1.0


@kernel
def revise_weighted(slow: Array, n: int) -> None:
    """Draw the last minutes of the baseline anew."""
    _weigh(slow, n)
    if _present(slow, n - _WINDOW_S, n) < LEAST_S:
        slow[BASELINE, n - 1] = np.nan
        return
    _restart_after_gap(slow, n)
    first, revised_s = _first(slow, n), _REVISED_S
    if _shifted(slow, n):
        revised_s = SHIFT_S + _NODE_S
        for i in range(n - 2 * _WINDOW_S, n):
            slow[TRUST, i] = 1.0 if i >= n - SHIFT_S else slow[TRUST, i] * _TRUST_LOW
    later = np.nan
    for centre in range(n - 1, n - 2 - revised_s, -_NODE_S):
        if centre + _NODE_S <= first:
            break
        bpm = _median(slow, first, n, centre, _NEAR_S, _median(slow, first, n, centre, _WINDOW_S, np.nan))
        for k in range(max(0, first - centre), _NODE_S if centre < n - 1 else 1):
            slow[BASELINE, centre + k] = bpm + (later - bpm) * k / _NODE_S if k else bpm
        later = bpm


@kernel
def trimmed_mean(bpm: Array) -> float:
    """Cömert's (2017) baseline: the mean of the rates within one SD plus one standard error of their mean."""
    count, total, squares = 0, 0.0, 0.0
    for x in bpm:
        if not np.isnan(x):
            count, total, squares = count + 1, total + x, squares + float(x) ** 2
    if not count:
        return np.nan
    mean = total / count
    reach = np.sqrt(max(squares / count - mean**2, 0.0)) * (1 + count**-0.5) + 1e-6
    count, total = 0, 0.0
    for x in bpm:
        if abs(x - mean) <= reach:
            count, total = count + 1, total + x
    return total / count if count else mean


@kernel
def revise_trimmed(slow: Array, n: int) -> None:
    """The trimmed mean of the last ten minutes. It is never revised, and sinks into a long deceleration."""
    if _present(slow, n - SHIFT_S, n) < LEAST_S:
        slow[BASELINE, n - 1] = np.nan
        return
    _restart_after_gap(slow, n)
    first = _first(slow, n)
    slow[BASELINE, n - 1] = trimmed_mean(slow[LEVEL, max(first, n - SHIFT_S) : n])
    if first >= n - _RESUMED_S - _GAP_S:
        slow[BASELINE, first:n] = slow[BASELINE, n - 1]
