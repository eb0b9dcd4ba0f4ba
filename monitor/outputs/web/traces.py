"""The recent samples of one channel."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsp.blocks import Kind

_ZERO_IS_NONE = (Kind.SPO2, Kind.FHR, Kind.MHR)


class Trace:
    """A ring that holds the last `seconds`, by sample number, with NaN wherever nothing came."""

    def __init__(self, name: str, kind: str, unit: str, rate_hz: float, seconds: float) -> None:
        self.name, self.kind, self.unit, self.rate_hz = name, kind, unit, rate_hz
        self._ring = np.empty(math.ceil(seconds * rate_hz), np.float32)
        self._first = self._end = 0
        self.sampled = False  # whether it has ever had anything but gaps

    def write(self, t: float, samples: Sequence[float | None]) -> None:
        """Samples that were written before are passed over, as a broker may repeat a message."""
        start, size = round(t * self.rate_hz), len(self._ring)
        if self._first == self._end or start - self._end >= size:
            self._first = self._end = start
        if start > self._end:
            self._append(np.full(start - self._end, np.nan))
        fresh = np.array(samples, np.float32)[self._end - start :]
        self._append(fresh)
        if not self.sampled:
            self.sampled = bool((fresh > 0 if self.kind in _ZERO_IS_NONE else ~np.isnan(fresh)).any())

    def read(self, start_s: float, end_s: float = math.inf) -> dict[str, Any]:
        """A stretch for the page, its samples as little-endian float32, which is sent in base64."""
        start = int(min(max(self._first, self._end - len(self._ring), start_s * self.rate_hz), self._end))
        end = int(max(start, min(self._end, end_s * self.rate_hz)))
        samples = self._ring.take(np.arange(start, end) % len(self._ring))
        about = {"channel": self.name, "kind": self.kind, "unit": self.unit, "rate_hz": self.rate_hz}
        return about | {"t": start / self.rate_hz, "data": samples.astype("<f4").tobytes()}

    def _append(self, samples: np.ndarray) -> None:
        size = len(self._ring)
        self._end += len(samples)
        samples = samples[-size:]
        at = (self._end - len(samples)) % size
        fits = min(len(samples), size - at)
        self._ring[at : at + fits] = samples[:fits]
        if fits < len(samples):
            self._ring[: len(samples) - fits] = samples[fits:]
