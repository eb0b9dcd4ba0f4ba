"""From the time stamps of rows to the indices of samples."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from devices.files.tables.spool import Rows
from dsp.blocks import Array
from dsp.errors import InputError
from dsp.jit import kernel

Placed = tuple[Array, Array]  # rising sample indices, and a row of values for each

_FAR_S = 1e12  # a stamp beyond this is as wrong as any, and its index still fits an integer
_REACH = 10  # rows on each side that outvote a stray stamp
_HOLD = 3  # a hole of so many samples between fetal rows is unevenness, not a gap
_RESENT_S = 10.0  # a longer step back is a clock that was set


class Unsteady(InputError):
    """The stamps give no rate."""


def typical_step(stamps: Array) -> float:
    """The time from row to row, in spite of gaps, jitter and rows that share a stamp."""
    stamps = stamps[~np.isnan(stamps)]
    changes = np.flatnonzero(np.diff(stamps)) + 1
    if len(changes) < 2:
        return float(stamps[-1] - stamps[0]) / (len(stamps) - 1) if len(changes) else 0.0
    lag = max(1, min(20, len(changes) // 4))
    return float(np.median((stamps[changes[lag:]] - stamps[changes[:-lag]]) / (changes[lag:] - changes[:-lag])))


def timed(rows: Iterable[Rows], to_s: float) -> Iterator[Rows]:
    """With the first column in seconds from the first stamp. A row without a stamp has that of the row above."""
    origin, last = math.nan, 0.0
    for block in rows:
        values = block.values.copy()
        stamps = values[:, 0]
        known = ~np.isnan(stamps)
        if math.isnan(origin) and known.any():
            origin = stamps[np.argmax(known)]
        with np.errstate(over="ignore"):
            stamps -= origin
            stamps *= to_s
        stamps.clip(-_FAR_S, _FAR_S, out=stamps)
        if known.all():
            last = stamps[-1]
            yield Rows(values, block.lines)
            continue
        stamps[:] = np.r_[last, stamps[known]][np.cumsum(known)]
        last, keep = stamps[-1], known | ~np.isnan(values[:, 1:]).all(axis=1)
        if keep.any():
            yield Rows(values[keep], block.lines[keep])


def in_sequence(rows: Iterable[Rows]) -> Iterator[Placed]:
    count = 0
    for block in rows:
        yield np.arange(count, count + len(block.values)), block.values
        count += len(block.values)


class Steady:
    """An ECG: rows are consecutive samples, except across a clear gap. A first pass measures the rate."""

    def __init__(self, first_s: Array) -> None:
        steps = np.diff(first_s)
        rising = steps[steps > 0]
        usual = float(np.median(rising))
        # Stamps rounded to the size of a step skip one now and then, though no row is missing.
        rounded = abs(math.log10(usual) - round(math.log10(usual))) < 1e-3
        skips = np.mean(np.abs(steps - 2 * usual) < 0.45 * usual) if rounded else 0.0
        odd = max(np.mean(steps < 0.5 * usual), skips) * len(steps) > max(3, 0.002 * len(steps))
        self._exact = np.mean(np.abs(steps - usual) < 0.45 * usual) >= 0.9 and not odd
        self._usual_s = usual
        # In a short file of packets, even a few lost ones must not set what counts as a long step.
        share = min(0.99, max(0.75, 1 - 4 / len(rising))) if len(rising) < len(steps) / 4 else 0.99
        self._gap_s = 1.5 * usual if self._exact else 1.75 * min(float(np.quantile(rising, share)), 20 * usual)
        self.counts: Counter[str] = Counter()

    def _steps(self, rows: Iterable[Rows]) -> Iterator[tuple[Array, Array]]:
        self.counts.clear()
        last_s = -self._usual_s
        for block in rows:
            steps = np.diff(block.values[:, 0], prepend=last_s)
            last_s = block.values[-1, 0]
            if len(back := np.flatnonzero(steps < -(0.5 * self._usual_s if self._exact else self._gap_s))):
                raise Unsteady(
                    f"its time goes back by {-steps[back[0]]:.4g} s at line {block.lines[back[0]]}; "
                    "sort the rows by time, split the file there, or give --rate to take the rows as they come"
                )
            keep = steps > 0.01 * self._usual_s if self._exact else np.ones(len(steps), bool)
            self.counts["repeats"] += len(keep) - int(np.count_nonzero(keep))
            self.counts["gaps"] += int(np.count_nonzero(steps > self._gap_s))
            if keep.all():
                yield steps, block.values
            elif keep.any():
                yield steps[keep], block.values[keep]

    def rate_hz(self, rows: Iterable[Rows]) -> float:
        count, span_s, rates = 0, 0.0, []
        for steps, _ in self._steps(rows):
            if self._exact:
                lengths, spans_s = np.ones(len(steps[2:]), int), steps[2:]
            else:
                changes = np.flatnonzero(steps)
                lengths, spans_s = np.diff(changes)[1:], steps[changes[2:]]
            if not (inside := spans_s <= self._gap_s).all():
                lengths, spans_s = lengths[inside], spans_s[inside]
            count, span_s = count + int(lengths.sum()), span_s + float(spans_s.sum())
            if n := len(lengths) // 500:
                local = lengths[: 500 * n].reshape(n, -1).sum(1) / spans_s[: 500 * n].reshape(n, -1).sum(1)
                rates += [local.min(), local.max()]
        if not span_s > 0:
            raise Unsteady("it has too few rows to tell its rate; give --rate")
        if (rates and max(rates) > 1.1 * min(rates)) or self.counts["gaps"] > 0.1 * count + 3:
            raise Unsteady(
                "its rows come at no steady rate, and an ECG needs one; "
                "resample it, or give --rate if only the stamps are uneven"
            )
        rate_hz = count / span_s
        # A whole number is taken where the stamps cannot tell it from the measured rate.
        slack_s = (self._usual_s if self._exact else self._gap_s) * (1 + self.counts["gaps"]) ** 0.5
        return (
            float(round(rate_hz)) if abs(rate_hz - round(rate_hz)) * span_s <= slack_s * rate_hz else round(rate_hz, 4)
        )

    def place(self, rows: Iterable[Rows], rate_hz: float) -> Iterator[Placed]:
        count = skipped = 0
        for steps, values in self._steps(rows):
            indices = np.arange(count, count + len(steps))
            ahead = np.array([skipped])
            if (late := steps > self._gap_s).any():
                ahead = np.where(late, np.rint(values[:, 0] * rate_hz) - indices, 0).astype(np.int64)
                ahead = np.maximum.accumulate(np.maximum(ahead, skipped))
            count, skipped = count + len(steps), int(ahead[-1])
            yield indices + ahead, values[:, 1:]


def _centre(lags: Array, edge: float) -> float:
    middle = float(np.median(lags))
    return middle if abs(middle - edge) <= _HOLD + 1 else edge


@kernel
def _medians(lags: Array) -> Array:
    """Of each lag with `_REACH` to both sides. The window stays sorted as one value takes the place of another."""
    size = 2 * _REACH + 1
    window, medians = np.full(size, np.inf), np.empty(len(lags) - size + 1)
    for k in range(len(lags)):
        leaving, j = lags[k - size] if k >= size else np.inf, 0
        while window[j] != leaving and j < size - 1:
            j += 1
        while j > 0 and window[j - 1] > lags[k]:
            window[j], j = window[j - 1], j - 1
        while j < size - 1 and window[j + 1] < lags[k]:
            window[j], j = window[j + 1], j + 1
        window[j] = lags[k]
        if k >= size - 1:
            medians[k - size + 1] = window[_REACH]
    return medians


@kernel
def _shifts(lags: Array, origin: float, shift: int, reset: float) -> tuple[Array, float, int]:
    """How far each row is moved, the lag that now counts as none, and how often the clock was set back."""
    shifts, resets = np.empty(len(lags), np.int64), 0
    for k in range(len(lags)):
        if lags[k] - origin - shift < -reset:
            origin, resets = lags[k] - shift, resets + 1
        elif abs(lags[k] - origin - shift) > 0.75:  # more than a half, so that jitter moves nothing to and fro
            shift = round(lags[k] - origin)
        shifts[k] = shift
    return shifts, origin, resets


def _smooth_lags(rows: Iterable[Rows], rate_hz: float, coarse: bool) -> Iterator[tuple[Array, Array]]:
    """How many samples each row lies behind its place in the file, as the median of the rows around it."""
    lags, values, count, rank, last_s = np.empty(0), None, 0, 0, math.nan
    for block in rows:
        stamps, own = block.values[:, 0], np.arange(len(block.values))
        new = stamps * rate_hz - (count + own)
        if coarse:  # rows that share a stamp follow each other
            begins = np.maximum.accumulate(np.where(np.diff(stamps, prepend=last_s) != 0, own, -1 - rank))
            new += own - begins
            if not count and len(runs := np.unique(begins)) > 2 and new[runs[1]] - new[0] < runs[2] - runs[1]:
                new[: runs[1]] = new[runs[1]]  # the file began late in its first second or minute
            rank, last_s = int(own[-1] - begins[-1]), stamps[-1]
        count += len(own)
        if values is None:
            lags, values = np.full(_REACH, _centre(new[: 6 * _REACH], new[0])), block.values[:0, 1:]
        lags, values = np.r_[lags, new], np.concatenate([values, block.values[:, 1:]])
        if (n := len(lags) - 2 * _REACH) > 0:
            yield _medians(lags), values[:n]
            lags, values = lags[n:], values[n:]
    if values is not None:
        lags = np.r_[lags, np.full(_REACH, _centre(lags, lags[-1]))]
        yield _medians(lags), values


def uneven(rows: Iterable[Rows], rate_hz: float, coarse: bool, counts: Counter[str]) -> Iterator[Placed]:
    """A fetal monitor: rows keep their order, and their stamps only tell where rows are missing or doubled."""
    count, shift, newest, origin, held = 0, 0, -1, math.nan, None
    for lags, values in _smooth_lags(rows, rate_hz, coarse):
        origin = lags[0] if math.isnan(origin) else origin
        shifts, origin, resets = _shifts(lags, origin, shift, _RESENT_S * rate_hz)
        shift = int(shifts[-1])
        counts["resets"] += resets
        indices = count + np.arange(len(lags)) + shifts
        count += len(lags)
        if indices[0] == newest + 1 and (shifts == shift).all():
            newest, held = int(indices[-1]), values[-1]
            yield indices, values
            continue
        keep = indices > np.maximum.accumulate(np.r_[newest, indices])[:-1]
        counts["repeats"] += int((~keep).sum())
        if not keep.any():
            continue
        indices, values = np.r_[newest, indices[keep]], np.vstack([values[0] if held is None else held, values[keep]])
        holes = np.diff(indices) - 1
        bridged = holes <= min(_HOLD, rate_hz)
        counts["gaps"] += int((~bridged).sum())
        copies = np.r_[np.where(bridged, holes, 0) + 1, 1]
        within = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
        newest, held = int(indices[-1]), values[-1]
        yield (np.repeat(indices, copies) + within)[1:], np.repeat(values, copies, axis=0)[1:]
