"""Accelerations and decelerations: stretches where the smoothed rate is away from the baseline."""

from typing import NamedTuple

import numpy as np

from dsp.blocks import Array
from dsp.ctg.trace import BASELINE, LEVEL, SMOOTH
from dsp.jit import kernel

EDGE_BPM = 5.0
_BRIDGED_S = 90  # the signal is often lost at the bottom of a deceleration
_MOST = 64


class Excursion(NamedTuple):
    """Times are seconds of signal. `deep_s` is the time spent at least as far away as an event must reach."""

    start_s: float
    end_s: float
    open: float
    size_bpm: float
    area_beats: float
    peak_s: float
    onset_s: float  # how long it takes to reach its size, at the pace of its first part
    recovery_s: float
    measured_s: float
    deep_s: float


@kernel
def _measure(slow: Array, start: int, stop: int, sign: float, deep_bpm: float, row: Array) -> None:
    size = area = 0.0
    measured = deep = 0
    for i in range(start, stop):
        away = sign * (slow[SMOOTH, i] - slow[BASELINE, i])
        if not np.isnan(away):
            size, area = max(size, away), area + sign * (slow[LEVEL, i] - slow[BASELINE, i])
            measured, deep = measured + 1, deep + (away >= deep_bpm)
    first, last, moment, mass = stop, start, 0.0, 0.0
    for i in range(start, stop):
        beyond = sign * (slow[SMOOTH, i] - slow[BASELINE, i]) - 0.8 * size
        if beyond > 0:
            first, last, moment, mass = min(first, i), i, moment + beyond * (i - start), mass + beyond
    pace = size / max(0.8 * size - EDGE_BPM, 1.0)
    row[3], row[4], row[5] = size, area / 60, start + moment / mass
    row[6], row[7], row[8], row[9] = pace * (first - start), pace * (stop - 1 - last), measured, deep


@kernel
def find_excursions(
    slow: Array, start: int, n: int, sign: float, least_bpm: float, least_s: float, least_beats: float
) -> Array:
    """A row of Excursion's fields for each one between two columns, with columns in place of times."""
    rows = np.empty((_MOST, 10))
    count, first, last = 0, -1, -1
    for i in range(start, n + 1):
        away = sign * (slow[SMOOTH, i] - slow[BASELINE, i]) if i < n else np.nan
        if away > EDGE_BPM:
            first, last = i if first < 0 else first, i
        elif first >= 0 and (i == n or not np.isnan(away) or i - last > _BRIDGED_S):
            if last + 1 - first >= least_s and count < _MOST:
                row = rows[count]
                row[0], row[1], row[2] = first, last + 1, i == n
                _measure(slow, first, last + 1, sign, least_bpm, row)
                count += row[3] >= least_bpm and row[4] >= least_beats and row[8] >= least_s
            first = -1
    return rows[:count]
