"""The stretches of a trace that are not what the transducer heard of the fetus."""

import numpy as np

from dsp.blocks import Array
from dsp.ctg.trace import GAP_FILLED, HEARD, MARK, MOTHER, RATE_HZ, SPIKE_FILLED, WAS_DOUBLED, WAS_HALVED
from dsp.jit import kernel

CAUSES = {GAP_FILLED: "gap", SPIKE_FILLED: "spike", WAS_HALVED: "halved", WAS_DOUBLED: "doubled"}
_LEAST_SAMPLES = RATE_HZ  # a shorter repair is invisible on paper


@kernel
def repairs(fast: Array, start: int, n: int) -> Array:
    """Start and end, in columns of seconds, and gravest cause of each filled or corrected stretch."""
    rows = np.empty((n - start + 1, 3))
    count, length, cause = 0, 0, 0.0
    for i in range(RATE_HZ * start, RATE_HZ * n):
        if fast[MARK, i] >= GAP_FILLED:
            length, cause = length + 1, max(cause, fast[MARK, i])
        elif length:
            if length >= _LEAST_SAMPLES and i - length > RATE_HZ * start:
                rows[count, 0], rows[count, 1], rows[count, 2] = (i - length) / RATE_HZ, i / RATE_HZ, cause
                count += 1
            length, cause = 0, 0.0
    return rows[:count]


@kernel
def maternal_runs(slow: Array, start: int, n: int) -> Array:
    """Start, end and whether it is open, for each stretch that shows the mother."""
    rows = np.empty((n - start + 1, 3))
    count, first, last = 0, -1, -1
    for i in range(start, n + 1):
        heard = i < n and not np.isnan(slow[HEARD, i])
        if heard and slow[MOTHER, i] == 1:
            first, last = i if first < 0 else first, i
        elif first >= 0 and (heard or i == n or i - last > 15):
            rows[count, 0], rows[count, 1], rows[count, 2] = first, last + 1, i == n
            count, first = count + 1, -1
    return rows[:count]
