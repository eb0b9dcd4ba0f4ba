"""Where the stamps beside intervals show that some are missing.

A row's lag is its stamp less the sum of the intervals so far. Stamps are late by a varying amount and never early, so
the lag moves within a band, and a hole lifts the whole band for good.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.jit import kernel

_BEHIND, _AHEAD = 120, 30  # rows that give the floor of the band before a place, and after it
_MARGIN_S = 0.12
_LEAST_S = 0.2  # no beat is shorter
_WIDEST_S = 2.0
_PACKET_S = 1.0
_MOST_CUTS = 12


class Stamping(Struct):
    """How a table's stamps relate to its intervals."""

    band_s: float  # how much their lateness varies
    ticking: bool  # they come from a clock of their own, about each second, and not with each beat
    at_start: bool  # each gives the start of its interval, not the end
    pace: float  # seconds of intervals in a second of stamps, between holes
    pace_error: float


def _closing(stamps_s: Array, intervals_s: Array) -> Array:
    """Which rows are the last of their packet."""
    return np.r_[np.diff(stamps_s) > 0.3 * intervals_s[1:], True]


def _pace(stamps_s: Array, sums_s: Array, limit_s: float) -> tuple[float, float]:
    """The slope of one on the other between jumps over the limit, and its standard error."""
    if len(stamps_s) < 8:
        return 1.0, np.inf
    jumps = np.diff(stamps_s - sums_s)
    runs = np.r_[0, np.cumsum(np.abs(jumps - np.median(jumps)) > limit_s)]
    x, y = (v - (np.bincount(runs, v) / np.bincount(runs))[runs] for v in (stamps_s, sums_s))
    if not x @ x > 1e-9:
        return 1.0, np.inf
    slope = float(x @ y / (x @ x))
    return slope, float(np.std(y - slope * x) / np.sqrt(x @ x))


def stamping(stamps_s: Array, intervals_s: Array) -> Stamping:
    """From a table's first rows."""
    steps = np.diff(stamps_s)
    if len(steps) < 3:
        return Stamping(1.0, True, False, 1.0, np.inf)
    unrest = float(np.median(np.abs(np.diff(intervals_s))))
    at_end, at_start = (float(np.median(np.abs(steps - x))) for x in (intervals_s[1:], intervals_s[:-1]))
    if at_start < 0.25 * at_end:
        stamps_s, steps = stamps_s + intervals_s, steps + np.diff(intervals_s)
    closing, sums_s = _closing(stamps_s, intervals_s), np.cumsum(intervals_s)
    lags = (stamps_s - sums_s)[closing]
    # Holes only raise the lag, so its falls show the band alone.
    falls = [float((np.maximum.accumulate(x) - x).max()) for x in np.array_split(lags, max(1, len(lags) // _BEHIND))]
    ticking = np.median(np.abs(np.diff(steps))) < 0.5 * unrest or not (np.abs(steps - np.rint(steps)) > 1e-6).any()
    band_s, ticking = min(float(np.median(falls)), _WIDEST_S), bool(ticking or not closing.all())
    pace = _pace(stamps_s[closing], sums_s[closing], min(max(band_s, 1.0 * ticking), 1.3) + _LEAST_S)
    return Stamping(band_s, ticking, at_start < 0.25 * at_end, *pace)


@kernel
def _find(lags: Array, closing: Array, bands_s: Array, first: int, stop: int, holes_s: Array) -> None:
    """Fill in the hole before each row, for those that show from `first` to `stop`. `holes_s` has the earlier ones."""
    begin = first
    while begin > 0 and not holes_s[begin]:
        begin -= 1
    lowest = -1
    for k in range(max(first, 1), stop):
        if k <= begin:
            continue
        if lowest < max(begin, k - _BEHIND):
            lowest = max(begin, k - _BEHIND)
            for j in range(lowest, k):
                lowest = j if lags[j] <= lags[lowest] else lowest
        floor, band_s = lags[lowest], bands_s[k]
        lowest = k if lags[k] <= floor else lowest
        if not closing[k] or lags[k] - floor <= band_s + _MARGIN_S:
            continue
        ahead = lags[k]
        for j in range(k, min(k + _AHEAD, len(lags))):
            ahead = min(ahead, lags[j])
        if ahead - floor < max(_LEAST_S, 0.3 * band_s):
            continue  # a packet was held up, and those after it are on time again
        # Rows that fit both bands may lie on either side of the hole, so it is shared out among all those places.
        # A long hole is a lost packet, and a short one may lie within a packet.
        anywhere = ahead - floor < _PACKET_S
        last = k + (anywhere and band_s > _LEAST_S and k + 1 < len(lags))  # or at the end of this one
        cuts, j = 0, last
        while j > begin and cuts < _MOST_CUTS:
            cuts += anywhere or closing[j - 1]
            if j <= k and closing[j - 1] and lags[j - 1] < ahead - 0.1 * band_s - 0.01:
                break
            j -= 1
        if not cuts:
            cuts, anywhere = 1, True
        share_s, begin, j = (ahead - floor) / cuts, last, last
        while cuts:
            if anywhere or closing[j - 1]:
                holes_s[j], cuts = holes_s[j] + share_s, cuts - 1
            j -= 1


def with_holes(blocks: Iterable[tuple[Array, Array]], how: Stamping) -> Iterator[tuple[Array, Array]]:
    """From stamps and intervals, the intervals and the time that is missing before each, all in seconds."""
    stamps_s, intervals_s, holes_s, seen = np.empty(0), np.empty(0), np.empty(0), 0
    source = iter(blocks)
    block = next(source, None)
    while block is not None:
        stamps_s = np.r_[stamps_s, block[0] + block[1] * how.at_start]
        intervals_s, holes_s = np.r_[intervals_s, block[1]], np.r_[holes_s, np.zeros(len(block[1]))]
        strays = np.flatnonzero((stamps_s[1:-1] < stamps_s[:-2] - _WIDEST_S) & (stamps_s[2:] >= stamps_s[:-2])) + 1
        stamps_s[strays] = stamps_s[strays + 1]
        block = next(source, None)
        stop = len(stamps_s) if block is None else max(seen, len(stamps_s) - _AHEAD)
        closing = _closing(stamps_s, intervals_s)
        if len(periods_s := np.diff(stamps_s[closing])) and not closing.all():
            closing[-1] = periods_s[-1] > 1.5 * np.median(periods_s[-_BEHIND:])  # the last packet is seldom full
        # The last beat before a tick lies less than one interval before it.
        bands_s = (np.append(intervals_s[1:], 1.0) * how.ticking).clip(how.band_s, max(how.band_s, 1.0))
        _find(stamps_s - np.cumsum(intervals_s), closing, bands_s, seen, stop, holes_s)
        settled = stop if block is None else max(0, stop - _BEHIND)
        if settled:
            yield intervals_s[:settled], holes_s[:settled]
        stamps_s, intervals_s, holes_s = stamps_s[settled:], intervals_s[settled:], holes_s[settled:]
        seen = stop - settled
