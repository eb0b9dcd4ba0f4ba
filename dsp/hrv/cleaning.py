"""From beats to normal-to-normal (NN) intervals."""

import itertools
from collections.abc import Sequence
from enum import IntEnum
from typing import get_args

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from dsp.blocks import Array
from dsp.errors import InputError
from dsp.hrv.settings import DEFAULTS, Rule
from dsp.jit import kernel

# A beat is one byte: the place of its label in LABELS, plus BREAK if no interval ends at it.
LABELS = "NSVFQ"
UNREADABLE, BREAK = LABELS.index("Q"), 8
SHORTEST_MS, GAP_MS = 200.0, 4000.0

_LEVEL_REACH = 5  # intervals to each side
_SPREAD_REACH, _SPREAD_STEP = 48, 16
# A change is abrupt past this many typical steps plus a share of the local level, and always past a larger share.
_STEPS, _LEAST, _MOST = 3.0, 0.07, 0.2


class Interval(IntEnum):
    """What became of an interval. ECTOPIC, EXTRA and NOISY speak of the beat that ends it."""

    NORMAL = 0
    ECTOPIC = 1
    EXTRA = 2
    NOISY = 3
    MISSED = 4
    FOLLOWING = 5  # it comes after a beat that was removed
    GAP = 6


NORMAL, ECTOPIC, EXTRA, NOISY, MISSED, FOLLOWING, GAP = map(int, Interval)


class Tachogram(Struct, frozen=True):
    """A row for each interval: when it ends, its length as measured (NaN for a gap) and as cleaned, and its kind.

    `nn_ms` is NaN where an interval was removed, so that a difference across it is NaN too.
    """

    times_s: Array
    rr_ms: Array
    nn_ms: Array
    kinds: Array

    @property
    def corrected_pct(self) -> float:
        counts = np.bincount(self.kinds, minlength=len(Interval)).tolist()
        measured = len(self.kinds) - counts[GAP]
        return float(100 * (measured - counts[NORMAL]) / measured) if measured else 0.0

    def normal(self) -> tuple[Array, Array]:
        """The times and lengths of the NN intervals alone."""
        kept = np.isfinite(self.nn_ms)
        return self.times_s[kept], self.nn_ms[kept]


@kernel
def _quantile(x: Array, share: float) -> float:
    """Of the known values. Counting who lies below a candidate takes no branches, which beats sorting a short run."""
    known = 0
    for k in range(len(x)):
        known += x[k] == x[k]
    rank, low, high = int(share * known), -np.inf, np.inf
    for candidate in x:
        if low < candidate < high:
            below = up_to = 0
            for k in range(len(x)):
                below += x[k] < candidate
                up_to += x[k] <= candidate
            if below <= rank < up_to:
                return float(candidate)
            low, high = (candidate, high) if up_to <= rank else (low, candidate)
    return np.nan


@kernel
def _local_level(rr: Array) -> Array:
    """The running median of the means of two intervals, which a premature beat and its pause leave in place."""
    pairs, level = np.empty(len(rr)), np.empty(len(rr))
    for k in range(len(rr)):
        pairs[k] = (rr[k] + rr[k - 1]) / 2 if k else np.nan
    for k in range(len(rr)):
        level[k] = _quantile(pairs[max(k - _LEVEL_REACH, 0) : k + _LEVEL_REACH + 1], 0.5)
    return level


@kernel
def _judge_timing(rr: Array, kinds: Array) -> None:
    """Mark premature, extra and missed beats. Sinus rhythm may slow down at once, but speeds up by degrees."""
    n, levels = len(rr), _local_level(rr)
    steps = np.empty(n)
    for k in range(n):
        steps[k] = abs(rr[k] - rr[k - 1]) if k else np.nan
    typical = np.nan
    for k in range(n):
        if k % _SPREAD_STEP == 0:
            typical = _quantile(steps[max(k - _SPREAD_REACH, 0) : k + _SPREAD_STEP + _SPREAD_REACH], 0.4)
        level = levels[k]
        if kinds[k] != NORMAL or np.isnan(level):
            continue
        limit = min(_STEPS * typical + _LEAST * level, _MOST * level)
        before = rr[k - 1] if k and kinds[k - 1] == NORMAL else level
        after, later = rr[k + 1] if k + 1 < n else np.nan, rr[k + 2] if k + 2 < n else np.nan
        removed = k > 0 and ECTOPIC <= kinds[k - 1] <= NOISY
        # Comparisons are negated where the end of the series, or a gap, should count as agreement.
        rebounds = not after < rr[k] + limit / 2 or later > max(before, level) + limit / 2
        sudden = rr[k] < before - limit and rr[k] < level - limit / 2 and rebounds
        swings = rr[k] < min(before, level) - limit / 2 and after > max(before, later, rr[k] + limit) + limit / 2
        if sudden or swings or rr[k] < level - max(1.5 * limit, 0.15 * level):
            # An extra beat splits one interval in two. A pair of ectopic ones may too, but a pause follows them.
            if k and kinds[k - 1] == EXTRA:
                kinds[k] = FOLLOWING
            elif k and kinds[k - 1] == NORMAL and rr[k] < 0.3 * level and abs(before + rr[k] - level) < 0.15 * level:
                kinds[k - 1] = EXTRA
            else:
                splits = abs(rr[k] + after - level) < 0.15 * level and not later > level + limit
                kinds[k] = EXTRA if splits else ECTOPIC
        elif not removed:
            alone = rr[k] > level + 2 * limit and before < level + limit / 2 and not after > level + limit
            if alone or rr[k] > 1.6 * max(before, level):
                kinds[k] = MISSED
        if k and kinds[k] == NORMAL and ECTOPIC <= kinds[k - 1] <= NOISY:
            kinds[k] = FOLLOWING


def _repair_surucu(rr: Array, kinds: Array) -> Array:
    """Sürücü's rule: a short interval and the two after it become their mean, unless the first two add up to one."""
    n, width = len(rr), min(10, len(rr))
    ends = np.r_[0.0, np.cumsum(rr)]
    first = np.clip(np.arange(n) - 6, 0, n - width)
    means = (ends[first + width] - ends[first]) / width
    known, judged = np.ones(n + 1, bool), 0
    for k in np.flatnonzero(rr[:-1] < 0.8 * means[:-1]).tolist():
        if k == judged:
            continue
        judged, mean = k + 1, means[k + 1]
        atrial = abs(rr[k + 1] - mean) <= 0.1 * mean
        ventricular = mean != rr[k] and (rr[k + 1] - mean) / (mean - rr[k]) > 0.3
        if atrial or ventricular or not 0.9 * mean < rr[k] + rr[k + 1] < 1.1 * mean:
            known[k + 1 : k + 3] = False
            kinds[k : k + 3] = FOLLOWING
            kinds[k] = ECTOPIC
    known[-1] = True  # nothing follows the last beat, so it stays
    return np.diff(np.interp(np.arange(n + 1), np.flatnonzero(known), ends[known]))


def _repair_bilgin(rr: Array, kinds: Array, threshold_ms: float) -> Array:
    """Bilgin's rule: an interval far from the next one becomes the mean of the four to each side.

    The thesis does not say what the threshold is measured against. This reading fits its table of energies best.
    """
    ends, k = np.r_[0.0, np.cumsum(rr)], np.arange(len(rr))
    first, last = np.maximum(k - 4, 0), np.minimum(k + 5, len(rr))
    means = (ends[last] - ends[first] - rr) / (last - first - 1)
    far = np.r_[np.abs(np.diff(rr)) >= threshold_ms - 1e-6, False]
    kinds[far] = ECTOPIC
    return np.where(far, means, rr)


def clean(times_s: Array, codes: Array, rule: Rule, threshold_ms: float = DEFAULTS.bilgin_threshold_ms) -> Tachogram:
    """The tachogram of beats as the stage keeps them."""
    rr = 1000 * (times_s[1:] - times_s[:-1])
    gap = (codes[1:] >= BREAK) | (rr > GAP_MS + 1e-6)
    rr[gap] = np.nan
    kinds, ends_s = np.zeros(len(rr), np.uint8), times_s[1:].copy()
    if rule in ("auto", "labels") and codes.any():
        labels = codes % BREAK
        kinds[labels[1:] > 0] = ECTOPIC
        kinds[labels[1:] == UNREADABLE] = NOISY
        kinds[(labels[:-1] > 0) & (labels[1:] == 0)] = FOLLOWING
    kinds[gap] = GAP
    if rule == "auto":
        _judge_timing(rr, kinds)
    if rule in ("auto", "labels"):
        kinds[(rr < SHORTEST_MS) & (kinds == NORMAL)] = EXTRA
    nn = np.where(kinds == NORMAL, rr, np.nan)
    if rule in ("surucu", "bilgin"):
        for before, end in itertools.pairwise([-1, *np.flatnonzero(kinds).tolist(), len(rr)]):
            run = slice(before + 1, end)
            if end - before > 2 and rule == "bilgin":
                nn[run] = _repair_bilgin(rr[run], kinds[run], threshold_ms)
            elif end - before > 2:
                nn[run] = _repair_surucu(rr[run], kinds[run])
                ends_s[run] = times_s[run.start] + np.cumsum(nn[run]) / 1000
    return Tachogram(ends_s, rr, nn, kinds)


def tachogram(
    times_s: ArrayLike,
    labels: Sequence[str] | None = None,
    *,
    gaps: ArrayLike | None = None,
    cleaning: Rule = "auto",
) -> Tachogram:
    """Clean a series of beats of any length.

    `labels` are AAMI letters. `gaps` is true for each beat that follows missing signal, as where a Beat's `rr_ms` is
    None; an interval over 4 s is a gap anyway.
    """
    times = np.array(times_s, float)
    if times.ndim != 1 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError("beat times must be one rising series of seconds")
    if cleaning not in get_args(Rule):
        raise InputError(f"the cleaning {cleaning!r} is not known; choose from {', '.join(get_args(Rule))}")
    codes = np.zeros(len(times), np.uint8)
    if labels is not None:
        if len(labels) != len(times) or not set(labels) <= set(LABELS):
            raise InputError("each beat needs one of the labels N, S, V, F and Q")
        codes[:] = [LABELS.index(label) for label in labels]
    if gaps is not None:
        if np.shape(gaps) != times.shape:
            raise InputError("gaps needs one truth value for each beat")
        codes[np.asarray(gaps, bool)] += BREAK
    return clean(times, codes, cleaning)
