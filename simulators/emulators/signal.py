"""A recording as a signal that an emulator samples at its own rate."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from devices.source import Recording
from dsp.blocks import UNCALIBRATED, Array, Block, Channel, Kind

_MARGIN = 4  # samples of each channel that interpolation needs on either side
_MOST_MV_PER_COUNT = 0.01


class Signal:
    """Is read forwards only. ECGs are interpolated, and other channels hold their value."""

    def __init__(self, recording: Recording, channels: Sequence[Channel]) -> None:
        self.channels = tuple(channels)
        self._batches = recording.batches(10.0)
        self._samples = [np.empty(0) for _ in channels]
        self._first = [0] * len(channels)
        self._findings: deque[Any] = deque(maxlen=10_000)
        self._read_s, self.end_s = 0.0, math.inf
        self._margin_s = _MARGIN / min(channel.rate_hz for channel in channels)
        self.read_to(5.0)
        self._zeros, self._scales = np.array([self._calibration(k) for k in range(len(channels))]).T

    def take(self, first: int, end: int, rate_hz: float) -> Array:
        """Samples `first` to `end` at this rate, a column a channel; fewer where the recording ends."""
        self.read_to(end / rate_hz + self._margin_s, keep_s=first / rate_hz - self._margin_s)
        indices = np.arange(first, end)
        indices = indices[indices < self.end_s * rate_hz - 1e-6]
        columns: list[Any] = []
        for channel, samples, offset in zip(self.channels, self._samples, self._first, strict=True):
            step = channel.rate_hz / rate_hz
            places = indices * step - offset
            if not len(samples):
                columns.append(np.full(len(places), np.nan))
            elif channel.kind is not Kind.ECG or step == 1:
                columns.append(samples.take((places + 1e-6).astype(int), mode="clip"))
            else:
                # Averaging over the longer sample period keeps mains hum and muscle noise from folding down.
                n = max(1, math.floor(step))
                columns.append(sum(_cubic(samples, places + k - (n - 1) / 2) for k in range(n)) / n)
        return np.column_stack(columns)

    def in_mv(self, samples: Array) -> Array:
        """An uncalibrated ECG is centred, and given the size of a usual one."""
        scaled: Array = (samples - self._zeros) * self._scales
        return scaled

    def findings(self, before_s: float) -> list[Any]:
        """What the recording itself notes before a moment, each once."""
        found = []
        while self._findings and self._findings[0].at < before_s:
            found.append(self._findings.popleft())
        return found

    def _calibration(self, k: int) -> tuple[float, float]:
        known = self._samples[k][np.isfinite(self._samples[k])]
        if self.channels[k].unit != UNCALIBRATED or not len(known):
            return 0.0, 1.0
        zero = float(np.median(known))
        scale = 1 / (float(np.percentile(np.abs(known - zero), 99.8)) or 1.0)
        # A flat trace in counts must not have its noise blown up into beats.
        return zero, min(scale, _MOST_MV_PER_COUNT) if (known == known.round()).all() else scale

    def read_to(self, time_s: float, keep_s: float = 0.0) -> None:
        while self._read_s < time_s and self.end_s == math.inf:
            batch = next(self._batches, None)
            if batch is None:
                self.end_s = self._read_s
                break
            self._read_s = batch.end_s
            self._findings += batch.findings
            for k, channel in enumerate(self.channels):
                block = next((b for b in batch.blocks if isinstance(b, Block) and channel in b.channels), None)
                if block is not None:
                    old = min(max(0, math.floor(keep_s * channel.rate_hz) - self._first[k]), len(self._samples[k]))
                    self._samples[k] = np.r_[self._samples[k][old:], block.samples[:, block.channels.index(channel)]]
                    self._first[k] += old


def _cubic(samples: Array, places: Array) -> Array:
    """Catmull-Rom interpolation."""
    whole = np.floor(places).astype(int)
    f = places - whole
    a, b, c, d = (samples.take(whole + k, mode="clip") for k in (-1, 0, 1, 2))
    curve: Array = b + f / 2 * (c - a + f * (2 * a - 5 * b + 4 * c - d + f * (3 * (b - c) + d - a)))
    return curve
