"""The beats of a whole recording, at 18 bytes each."""

import math
from array import array

import numpy as np

from dsp.blocks import Array
from dsp.events import Beat
from dsp.hrv.cleaning import LABELS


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
