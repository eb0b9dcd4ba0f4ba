"""One value of an index over a whole recording."""

import math
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsp.blocks import Array
from monitor.offline.stretches import Stretch, inside, joined

LONGEST_STEP_S = 2.5  # a value that is sent each second or two speaks for no more of the past than this


def number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else math.nan


class Series:
    """NaN where the value was unavailable. Of a run of those only the ends are kept, so a long gap costs nothing."""

    def __init__(self) -> None:
        self._times_s, self._values, self._valid = array("d"), array("d"), bytearray()

    def add(self, t: float, value: float, valid: bool) -> None:
        values = self._values
        if value != value and len(values) > 1 and values[-1] != values[-1] and values[-2] != values[-2]:
            self._times_s[-1] = t
        else:
            self._times_s.append(t)
            values.append(value)
            self._valid.append(valid and value == value)

    @property
    def columns(self) -> tuple[Array, Array, Array]:
        """Times, values, and whether each was valid."""
        return np.array(self._times_s), np.array(self._values), np.array(self._valid, bool)

    @property
    def known(self) -> Array:
        values = np.array(self._values)
        return values[~np.isnan(values)]

    def during(self, stretches: Sequence[Stretch]) -> tuple[Array, Array, Array]:
        """The columns of the known values in some stretches."""
        times_s, values, valid = self.columns
        chosen = inside(times_s, times_s, stretches) & ~np.isnan(values)
        return times_s[chosen], values[chosen], valid[chosen]

    def stretches(self, chosen: Array | None = None, step_s: float = LONGEST_STEP_S) -> list[Stretch]:
        """The time that the valid values, or the chosen ones, speak for: each for that since the one before."""
        times_s, _, valid = self.columns
        before_s = np.maximum(np.r_[0.0, times_s][:-1], times_s - step_s)
        return joined(before_s, times_s, valid if chosen is None else chosen)
