"""Arrays in memory as sources."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from devices.channels import Layout, describe
from devices.source import Recording
from dsp.blocks import BEATS, Array, Batch, BeatTimes, Block, Patient
from dsp.errors import InputError

_PIECE_SAMPLES = 2**16
_PIECE_S = 600.0
MAX_BEATS_S = 366 * 86400.0


class Columns(Recording):
    """The columns of an array that a layout picks. They share one rate."""

    def __init__(self, x: Array, layout: Layout, name: str, patient: Patient | None) -> None:
        super().__init__(name, layout.channels, patient=patient)
        self._samples, self._layout = x, layout
        self.notes, self.read_in, self.duration_s = layout.notes, layout.read_in, len(x) / self.channels[0].rate_hz

    def read(self) -> Iterator[Batch]:
        for start in range(0, len(self._samples), _PIECE_SAMPLES):
            piece = self._samples[start : start + _PIECE_SAMPLES, self._layout.columns] * self._layout.factors
            yield Batch.of(Block(self.channels, start, np.where(np.isfinite(piece), piece, np.nan).astype(float)))


class Samples(Columns):
    """An array with a column for each channel, or one channel alone. NaN is a missing sample."""

    def __init__(
        self,
        samples: ArrayLike,
        *,
        rate_hz: float,
        unit: str | Sequence[str],
        names: str | Sequence[str] | None = None,
        name: str = "array",
        patient: Patient | None = None,
    ) -> None:
        x = np.asarray(samples)
        if x.ndim not in (1, 2) or not x.size or x.dtype.kind not in "iuf":
            raise InputError(f"samples must be numbers, a row a sample and a column a channel, not shape {x.shape}")
        x = x.reshape(len(x), -1)
        n = x.shape[1]
        if n > len(x):
            raise InputError(f"the array has {len(x)} samples of {n} channels; give its transpose")
        names = [f"ECG{k + 1}" for k in range(n)] if names is None else [names] if isinstance(names, str) else names
        units = [unit] * n if isinstance(unit, str) else unit
        if not len(names) == len(units) == n:
            raise InputError(f"the array has {n} channels, but {len(names)} names and {len(units)} units are given")
        super().__init__(x, describe(names, units, [rate_hz] * n), name, patient)


class Beats(Recording):
    """Beat times in seconds from time 0, with their AAMI labels if those are known."""

    def __init__(
        self,
        times_s: ArrayLike,
        *,
        labels: Sequence[str] | None = None,
        name: str = "beats",
        patient: Patient | None = None,
    ) -> None:
        super().__init__(name, (BEATS,), patient=patient)
        times = np.asarray(times_s, float)
        if times.ndim != 1 or not len(times):
            raise InputError("it holds no beat times")
        if not ((times >= 0) & (times <= MAX_BEATS_S)).all():
            raise InputError("beat times must be seconds from the start, between 0 and a year")
        if len(back := np.flatnonzero(np.diff(times) <= 0)):
            k = back[0]
            raise InputError(f"beat times must rise, but beat {k + 2} is at {times[k + 1]:g} s after {times[k]:g} s")
        if labels is not None and (len(labels) != len(times) or not set(labels) <= set("NSVFQ")):
            raise InputError("each beat needs one of the labels N, S, V, F and Q")
        self.duration_s = float(times[-1]) + 1e-3
        self._beats = BeatTimes(times, self.duration_s, None if labels is None else [str(x) for x in labels])

    def read(self) -> Iterator[Batch]:
        rest = self._beats
        for edge_s in np.arange(_PIECE_S, rest.end_s - 1e-3, _PIECE_S).tolist():
            first, rest = rest.split(edge_s)
            yield Batch.of(first)
        yield Batch.of(rest)
