"""The beats of a whole recording, at 18 bytes each."""

import math
from array import array
from collections.abc import Iterator
from typing import Self, get_args

import numpy as np

from dsp.blocks import Array
from dsp.events import Beat, Label

LABELS: tuple[Label, ...] = get_args(Label)  # in the order of dsp.hrv, which is not imported since it loads Numba


class BeatSeries:
    """Beats in order, with settled labels. One that is not later than the last is passed over, as the stages do."""

    def __init__(self) -> None:
        self._times_s, self._rr_ms, self._labels, self._paced = array("d"), array("d"), bytearray(), bytearray()

    def add(self, beat: Beat) -> None:
        if self._times_s and beat.t <= self._times_s[-1]:
            return
        if beat.previous_label and self._labels:
            self._labels[-1] = LABELS.index(beat.previous_label)
        self._times_s.append(beat.t)
        self._rr_ms.append(math.nan if beat.rr_ms is None else beat.rr_ms)
        self._labels.append(LABELS.index(beat.label))
        self._paced.append(beat.paced)

    def __len__(self) -> int:
        return len(self._times_s)

    def __getitem__(self, chosen: slice | Array) -> Self:
        return self._of([column[chosen] for column in self._columns()])

    def joined(self, other: "BeatSeries") -> Self:
        columns = [np.concatenate(pair) for pair in zip(self._columns(), BeatSeries._columns(other), strict=True)]
        return self._of(columns)[np.argsort(columns[0], kind="stable")]

    def times_of(self, labels: str) -> Array:
        return np.asarray(self.times_s[np.isin(self.labels, [LABELS.index(label) for label in labels])])

    def events(self) -> Iterator[Beat]:
        for t, rr_ms, code, paced in zip(self._times_s, self._rr_ms, self._labels, self._paced, strict=True):
            yield Beat(t=t, at=t, label=LABELS[code], rr_ms=None if math.isnan(rr_ms) else rr_ms, paced=bool(paced))

    def _columns(self) -> list[Array]:
        return [self.times_s, self.rr_ms, self.labels, self.paced]

    @classmethod
    def _of(cls, columns: list[Array]) -> Self:
        new, (times_s, rr_ms, labels, paced) = cls(), (column.tobytes() for column in columns)
        new._times_s, new._rr_ms = array("d", times_s), array("d", rr_ms)
        new._labels, new._paced = bytearray(labels), bytearray(paced)
        return new

    @property
    def times_s(self) -> Array:
        return np.array(self._times_s)

    @property
    def rr_ms(self) -> Array:
        """NaN after a gap."""
        return np.array(self._rr_ms)

    @property
    def labels(self) -> Array:
        """Places in `LABELS`."""
        return np.array(self._labels, np.uint8)

    @property
    def paced(self) -> Array:
        return np.array(self._paced, bool)
