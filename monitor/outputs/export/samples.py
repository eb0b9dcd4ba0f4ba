"""Getting samples ready for formats that store whole numbers in frames."""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from dsp.blocks import Array, Batch, Block, Channel
from dsp.errors import InputError

TOP = 32767  # 16 bits hold -TOP to TOP, and one value below for a missing sample
LARGEST = 1e7  # EDF has eight characters for a range
_OFF_GRID = 1e-6  # of a step
_MAX_SKIP = 64


class Levels:
    """A channel's range, and its distinct values while 16 bits could hold them."""

    def __init__(self) -> None:
        self.low, self.high = math.inf, -math.inf
        self._seen: Array | None = np.empty(0)

    def add(self, samples: Array) -> None:
        if len(x := samples[np.isfinite(samples)]):
            self.low, self.high = min(self.low, float(x.min())), max(self.high, float(x.max()))
            if self._seen is not None:
                self._seen = seen if len(seen := np.union1d(self._seen, x)) <= 2 * TOP + 1 else None

    def steps(self) -> Iterator[float]:
        """The steps of the grids that hold all samples, coarsest first. Neighbouring levels need not both occur."""
        if self._seen is None or len(self._seen) < 2:
            return
        span, gaps = self.high - self.low, np.diff(self._seen)
        least = span / gaps[gaps > 1e-9 * span].min()
        for count in (round(least * k) for k in range(1, _MAX_SKIP + 1) if least * k < 2 * TOP + 0.5):
            places = (self._seen - self.low) * (count / span)
            if np.abs(places - np.rint(places)).max() < _OFF_GRID:
                yield span / count


def _columns(batch: Batch) -> Iterator[tuple[Channel, Array]]:
    for block in batch.blocks:
        if isinstance(block, Block):
            yield from zip(block.channels, block.samples.T, strict=True)


def survey(batches: Iterable[Batch], channels: Sequence[Channel]) -> list[Levels]:
    levels = {channel: Levels() for channel in channels}
    for batch in batches if channels else ():
        for channel, x in _columns(batch):
            levels[channel].add(x)
    for channel, each in levels.items():
        if each.low > each.high:
            each.low = each.high = 0.0
        if max(-each.low, each.high) >= LARGEST:
            raise InputError(f"channel {channel.name!r} reaches {max(-each.low, each.high):g}, too much to export")
    return list(levels.values())


def common_frame(channels: Sequence[Channel]) -> tuple[float, list[int]]:
    """The highest rate of frames in which every channel has a whole number of samples, and those numbers."""
    slowest_hz = min(channel.rate_hz for channel in channels)
    ratios = [Fraction(channel.rate_hz / slowest_hz).limit_denominator(1000) for channel in channels]
    if any(abs(r * slowest_hz / c.rate_hz - 1) > 1e-9 for r, c in zip(ratios, channels, strict=True)):
        raise InputError(
            "the rates of its channels have no common measure, which EDF and WFDB need; export it as samples"
        )
    multiple = math.lcm(*(ratio.denominator for ratio in ratios))
    return slowest_hz / multiple, [int(ratio * multiple) for ratio in ratios]


def framed(batches: Iterable[Batch], channels: Sequence[Channel], counts: Sequence[int]) -> Iterator[list[Array]]:
    """For each channel its next samples, a row a frame. The last frame is filled up with missing ones."""
    held: dict[Channel, Array] = {channel: np.empty(0) for channel in channels}
    for batch in batches:
        for channel, x in _columns(batch):
            held[channel] = np.concatenate([held[channel], x])
        if n := min(len(x) // count for x, count in zip(held.values(), counts, strict=True)):
            yield [x[: n * count].reshape(n, count) for x, count in zip(held.values(), counts, strict=True)]
            held = {channel: held[channel][n * count :] for channel, count in zip(channels, counts, strict=True)}
    if n := max(-(-len(x) // count) for x, count in zip(held.values(), counts, strict=True)):
        rests = zip(held.values(), counts, strict=True)
        yield [np.r_[x, np.full(n * count - len(x), np.nan)].reshape(n, count) for x, count in rests]


def digitised(x: Array, gain: float, offset: float, low: int, high: int) -> Array:
    """`x * gain + offset` within the limits, and one below `low` where a sample is missing."""
    return np.where(np.isfinite(x), np.rint(x * gain + offset).clip(low, high), low - 1)
