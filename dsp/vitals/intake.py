"""Hands a channel's samples on a second at a time, so that a block costs next to nothing."""

import math

import numpy as np

from dsp.blocks import INSTANT_S, Array, Channel


class Intake:
    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._start: int | None = None
        self._ready: Array = np.empty(0)
        self._new: list[Array] = []

    def add(self, start: int, samples: Array) -> None:
        if self._start is None:
            self._start = start
        self._new.append(samples)

    def until(self, time_s: float) -> tuple[int, Array]:
        """The first index and the samples that were not given yet, up to and with that moment."""
        if self._new:
            self._ready = np.concatenate([self._ready, *self._new])
            self._new.clear()
        if (start := self._start) is None:
            return 0, self._ready
        n = max(0, math.floor((time_s + INSTANT_S) * self.channel.rate_hz) + 1 - start)
        samples, self._ready = self._ready[:n], self._ready[n:]
        self._start = start + len(samples)
        return start, samples
