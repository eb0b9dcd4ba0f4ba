"""Variability by the minute, Dawes and Redman's short-term variation, and the sinusoidal pattern."""

import numpy as np

from dsp.blocks import Array
from dsp.ctg.trace import RATE_HZ
from dsp.jit import kernel

SINUSOID_S = 180
_HEARD_S = 30  # of each minute
_EPOCH = 15  # samples: a sixteenth of a minute
_CYCLES = np.arange(2.5, 5.55, 0.1)  # a minute; FIGO's 3 to 5, with a margin
_WAVES = np.exp(-2j * np.pi * np.outer(_CYCLES / 60, np.arange(SINUSOID_S))).reshape(len(_CYCLES), -1, 60)


@kernel
def minute_ranges(level: Array, wanted: Array, least_s: int) -> Array:
    """Highest less lowest rate of each minute, over its wanted seconds; NaN with fewer than `least_s` of them."""
    ranges = np.full(len(level) // 60, np.nan)
    for minute in range(len(ranges)):
        low, high, count = np.inf, -np.inf, 0
        for i in range(60 * minute, 60 * minute + 60):
            if wanted[i] and not np.isnan(level[i]):
                low, high, count = min(low, level[i]), max(high, level[i]), count + 1
        if count >= least_s:
            ranges[minute] = high - low
    return ranges


@kernel
def short_term_variation_ms(bpm: Array, usable: Array) -> float:
    """The mean step between the pulse intervals of successive 3.75 s epochs, averaged by minute and then overall.

    `usable` says for each minute whether it counts. A minute that lacks half of its steps does not.
    """
    total, minutes, before = 0.0, 0, np.nan
    for minute in range(len(usable)):
        steps, count = 0.0, 0
        for start in range(60 * RATE_HZ * minute, 60 * RATE_HZ * (minute + 1), _EPOCH):
            interval_ms, present = 0.0, 0
            for x in bpm[start : start + _EPOCH]:
                if not np.isnan(x):
                    interval_ms, present = interval_ms + 60000 / x, present + 1
            interval_ms = interval_ms / present if present and usable[minute] else np.nan
            if not np.isnan(interval_ms - before):
                steps, count = steps + abs(interval_ms - before), count + 1
            before = interval_ms
        if count >= 8:
            total, minutes = total + steps / count, minutes + 1
    return total / minutes if minutes else np.nan


def is_sinusoidal(level: Array) -> bool | None:
    """Whether three minutes at 1 Hz are one regular wave of 3 to 5 cycles a minute and 5 to 15 bpm either way.

    Each minute is fitted with its own phase, so that a slow drift of the period does not spoil the fit. Only what was
    heard is fitted; None if that is too little.
    """
    minutes = level.reshape(-1, 60).astype(float)
    present = ~np.isnan(minutes)
    heard_s = present.sum(axis=1)
    if heard_s.min() < _HEARD_S:
        return None
    x = np.where(present, minutes - np.nansum(minutes, 1, keepdims=True) / heard_s[:, None], 0.0)
    power = (x**2).sum(axis=1)
    amplitude = np.sqrt(2 * power / heard_s)
    if amplitude.min() < 2.3 or amplitude.max() > min(16, 1.6 * amplitude.min()):
        return False
    share = 2 * np.abs((_WAVES * x).sum(axis=2)) ** 2 / (heard_s * power)
    # The fewer the seconds, the easier it is for any trace to fit.
    return bool((share > 0.7 + 0.25 * (1 - heard_s / 60)).all(axis=1).any())
