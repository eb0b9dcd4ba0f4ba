"""The work of each second on a fetal channel, in one compiled call."""

import numpy as np

from dsp.blocks import Array
from dsp.ctg.cleaning import LEAST_BPM, MOST_BPM, REVISED_S, clean_sample
from dsp.ctg.maternal import mark_mother
from dsp.ctg.trace import BASELINE, CLEAN, HEARD, LEVEL, MHR, MOTHER, RATE_HZ, SMOOTH
from dsp.jit import kernel

LOSS_WINDOW_S = 600
_STEP_BPM = 15.0  # too little for the cleaning to call it a jump, yet more than a steady heart does in one beat


@kernel
def mean_present(x: Array, start: int, stop: int) -> float:
    total, count = 0.0, 0
    for k in range(start, stop):
        if not np.isnan(x[k]):
            total, count = total + x[k], count + 1
    return total / count if count else np.nan


@kernel
def is_step(fast: Array, i: int) -> bool:
    """Whether the rate went from one steady level to another in a single sample, in or just before second `i`."""
    clean, stop = fast[CLEAN], RATE_HZ * (i + 1)
    steps, moved_bpm = 0, 0.0
    for k in range(stop - 4 * RATE_HZ, stop):
        step = abs(clean[k] - clean[k - 1])
        if step > _STEP_BPM and k >= stop - 2 * RATE_HZ:
            steps += 1
        elif step > moved_bpm:
            moved_bpm = step
    return steps == 1 and moved_bpm < _STEP_BPM / 3


@kernel
def take_second(
    fast: Array, slow: Array, i: int, second: Array, column: int, mother_column: int, state: Array
) -> tuple[float, float, float, int, int]:
    """Take in second `i`. Gives the fetal rate, the baseline, the mother's rate, the seconds of the last ten minutes
    that have a fetal rate, and the seconds of the last minute that show the mother's."""
    for k in range(RATE_HZ):
        clean_sample(fast, RATE_HZ * i + k, second[k, column], state)
    slow[HEARD, i] = mean_present(fast[CLEAN], RATE_HZ * i, RATE_HZ * (i + 1))
    if mother_column >= 0:
        for k in range(RATE_HZ):
            if LEAST_BPM <= second[k, mother_column] <= MOST_BPM:
                slow[MHR, i] = second[k, mother_column]
        mark_mother(slow, i)
    maternal = 0
    for k in range(i - REVISED_S, i + 1):
        level = mean_present(fast[CLEAN], RATE_HZ * k, RATE_HZ * (k + 1))
        if slow[MOTHER, k] == 1 and not np.isnan(level):
            level, maternal = np.nan, maternal + (k > i - REVISED_S)
        slow[LEVEL, k] = level
    for k in range(i - REVISED_S - 2, i + 1):
        slow[SMOOTH, k] = np.nan if np.isnan(slow[LEVEL, k]) else mean_present(slow[LEVEL], k - 2, min(k + 2, i) + 1)
    slow[BASELINE, i] = slow[BASELINE, i - 1]
    present = 0
    for level in slow[LEVEL, i + 1 - LOSS_WINDOW_S : i + 1]:
        present += not np.isnan(level)
    return float(slow[LEVEL, i]), float(slow[BASELINE, i]), float(slow[MHR, i]), present, maternal
