"""Samples from anywhere in a recording, cut down to what a page can show."""

import math
import tempfile
import threading
from collections.abc import Callable, Collection, Sequence
from typing import IO, Any

import numpy as np

from dsp.blocks import Array, Batch, Block, Channel, samples_before
from dsp.errors import InputError
from monitor.offline.stretches import Stretch, common, runs

MAX_READ = 6_000_000  # samples, over all channels
MAX_SENT = 1_000_000
_LEAST_BUCKET = 4  # fewer samples are sent as they are
_PROBES, _PROBE_S = 16, 8.0

Reader = Callable[[float, float, Collection[float]], list[Block]]


class Spool:
    """Most formats can only be read from their start, so the samples are copied to nameless temporary files."""

    def __init__(self) -> None:
        self._files: dict[tuple[Channel, ...], IO[bytes]] = {}
        self._lock = threading.Lock()

    def add(self, batch: Batch) -> list[Stretch]:
        """Gives the stretches of the batch in which no channel has a sample."""
        blank: list[Stretch] | None = None
        for block in batch.blocks:
            if isinstance(block, Block):
                with self._lock, np.errstate(over="ignore"):
                    if block.channels not in self._files:
                        self._files[block.channels] = tempfile.TemporaryFile()  # noqa: SIM115
                    self._files[block.channels].seek(4 * len(block.channels) * block.start)
                    self._files[block.channels].write(block.samples.astype("<f4").tobytes())
                empty = np.asarray(np.isnan(block.samples).all(axis=1))
                edges_s = (np.stack(runs(empty), axis=1) + block.start) / block.rate_hz
                own = [(a, b) for a, b in edges_s.tolist()]
                blank = own if blank is None else common(blank, own)
        return blank or []

    def stretch(self, begin_s: float, end_s: float, rates_hz: Collection[float]) -> list[Block]:
        blocks = []
        with self._lock:
            for channels, file in self._files.items():
                if (rate_hz := channels[0].rate_hz) in rates_hz:
                    first, stop = (samples_before(time_s, rate_hz) for time_s in (begin_s, end_s))
                    file.seek(4 * len(channels) * first)
                    samples = np.frombuffer(file.read(4 * len(channels) * (stop - first)), "<f4")
                    blocks.append(Block(channels, first, samples.reshape(-1, len(channels))))
        return blocks

    def close(self) -> None:
        with self._lock:
            while self._files:
                self._files.popitem()[1].close()


def usual_sizes(read: Reader, channels: Sequence[Channel], end_s: float) -> dict[str, float]:
    """How far each channel swings in the livelier parts. Drawn to its own size, a flat line would look alive."""
    swings: dict[str, list[float]] = {channel.name: [] for channel in channels}
    for begin_s in np.linspace(0, max(end_s - _PROBE_S, 0), _PROBES).tolist() if channels else ():
        for block in read(begin_s, begin_s + _PROBE_S, {channel.rate_hz for channel in channels}):
            for channel, samples in zip(block.channels, block.samples.T, strict=True):
                if channel.name in swings and len(known := samples[np.isfinite(samples)]):
                    swings[channel.name].append(float(np.ptp(known)))
    return {name: float(np.quantile(each, 0.85)) for name, each in swings.items() if each}


def envelope(samples: Array, first: int, bucket: int) -> Array:
    """The least and the greatest of each bucket, in the order in which they came. Buckets count from sample 0."""
    padding = (first % bucket, -(first + len(samples)) % bucket)
    rows = np.pad(samples, padding, constant_values=np.nan).reshape(-1, bucket)
    missing = np.isnan(rows)
    places = np.stack([np.where(missing, np.inf, rows).argmin(1), np.where(missing, -np.inf, rows).argmax(1)], axis=1)
    return np.take_along_axis(rows, np.sort(places), axis=1).ravel()


def waves(read: Reader, channels: Sequence[Channel], begin_s: float, end_s: float, per_s: float) -> list[Any]:
    """In the form that the live screen gets. A channel that is much faster than `per_s` becomes its envelope."""
    if not channels or end_s <= begin_s:
        return []
    if (end_s - begin_s) * sum(channel.rate_hz for channel in channels) > MAX_READ:
        raise InputError(f"over {MAX_READ:,} samples cannot be shown at once; choose a faster paper")
    per_s, found = min(per_s, MAX_SENT / _LEAST_BUCKET / len(channels) / (end_s - begin_s)), []
    for block in read(begin_s, end_s, {channel.rate_hz for channel in channels}):
        bucket = math.floor(block.rate_hz / per_s)
        for channel, samples in zip(block.channels, block.samples.T, strict=True):
            if channel in channels:
                first, rate_hz = block.start, block.rate_hz
                if bucket >= _LEAST_BUCKET:
                    samples, first, rate_hz = (
                        envelope(samples, first, bucket),
                        first // bucket * 2,
                        rate_hz / bucket * 2,
                    )
                with np.errstate(over="ignore"):
                    data = samples.astype("<f4").tobytes()
                about = {"channel": channel.name, "kind": channel.kind, "unit": channel.unit, "rate_hz": rate_hz}
                found.append(about | {"t": first / rate_hz, "data": data})
    return found
