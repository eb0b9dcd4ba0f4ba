"""Short stretches of a recording's signal, taken in one pass."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from dsp.blocks import Array, Batch, Block, Channel, samples_before


class Window:
    """The samples of some channels between two moments, NaN where there are none."""

    def __init__(self, channels: Sequence[Channel], begin_s: float, end_s: float) -> None:
        self.begin_s, self.end_s = begin_s, end_s
        self._first = {channel: samples_before(begin_s, channel.rate_hz) for channel in channels}
        self.samples = {
            c: np.full(samples_before(end_s, c.rate_hz) - first, np.nan, np.float32) for c, first in self._first.items()
        }

    def take(self, block: Block) -> None:
        for k, channel in enumerate(block.channels):
            if (own := self.samples.get(channel)) is not None:
                shift = block.start - self._first[channel]
                a, b = max(shift, 0), min(shift + len(block.samples), len(own))
                if a < b:
                    own[a:b] = block.samples[a - shift : b - shift, k].clip(-1e30, 1e30)

    def trace(self, channel: Channel, begin_s: float = -math.inf, end_s: float = math.inf) -> tuple[Array, Array]:
        times_s = (self._first[channel] + np.arange(len(self.samples[channel]))) / channel.rate_hz
        inside = (times_s >= begin_s) & (times_s <= end_s)
        return times_s[inside], self.samples[channel][inside].astype(float)


def fill(windows: Sequence[Window], batches: Iterable[Batch]) -> None:
    """One pass over the signal serves all windows."""
    begin_s, last_s = 0.0, max((window.end_s for window in windows), default=0)
    for batch in batches if windows else ():
        for window in windows:
            if window.begin_s <= batch.end_s and window.end_s >= begin_s:
                for block in batch.blocks:
                    if isinstance(block, Block):
                        window.take(block)
        if (begin_s := batch.end_s) > last_s:
            return
