"""Tells when the fetal channel shows the mother's heart: a hidden Markov chain of two states, smoothed over a minute.

A transducer seldom changes hearts without a jump or a gap, so a deceleration that merely passes through the mother's
rate stays fetal, and a stretch found to be hers stays hers while her own channel drops out.
"""

import math

import numpy as np

from dsp.blocks import Array
from dsp.ctg.cleaning import REVISED_S
from dsp.ctg.trace import BASELINE, BELIEF, HEARD, MHR, MOTHER, ODDS, SWITCH
from dsp.jit import kernel

_LAG_S = 8  # a pulse oximeter runs behind the Doppler
_REMEMBERED_S = 300
_AGREE_BPM = 2.5
_CHANCE_BPM = 25.0  # two different hearts are spread over about this much
_EVIDENCE = 0.4  # neighbouring seconds are far from independent
_SMOOTH_SWITCH = 1e-4


@kernel
def _odds(slow: Array, i: int) -> float:
    """How much likelier this second is if the channel shows the mother."""
    heard = slow[HEARD, i]
    if np.isnan(heard):
        return 1.0
    mother = slow[MHR, i]
    if not np.isnan(mother):
        apart = min(abs(heard - mother), 1 + abs(heard / 2 - mother) * 2 + _AGREE_BPM)
        for lag in range(1, _LAG_S + 1):
            if abs(slow[HEARD, i - lag] - mother) + 0.25 * lag < apart:
                apart = abs(slow[HEARD, i - lag] - mother) + 0.25 * lag
        return float((_CHANCE_BPM / 2 / _AGREE_BPM * math.exp(-apart / _AGREE_BPM) + 0.1) ** _EVIDENCE)
    # Without her rate nothing speaks for the mother, but a rate far from her last one speaks against.
    for back in range(1, _REMEMBERED_S):
        if not np.isnan(slow[MHR, i - back]):
            apart = abs(heard - slow[MHR, i - back])
            return 0.8 if apart > 30 or abs(heard - slow[BASELINE, i - 1]) < min(apart, 15) else 1.0
    return 0.8


@kernel
def _switch(slow: Array, i: int) -> float:
    """The chance that the channel changed hearts at this second."""
    for back in range(1, REVISED_S):
        step = abs(slow[HEARD, i] - slow[HEARD, i - back])
        if not np.isnan(step):
            return 0.3 if step > 20 else 0.02 if back > 2 or step > 10 else _SMOOTH_SWITCH
    return _SMOOTH_SWITCH if np.isnan(slow[HEARD, i]) else 0.3


@kernel
def mark_mother(slow: Array, i: int) -> None:
    """Weigh second `i`, and mark anew the minute that ends with it."""
    odds, switch = _odds(slow, i), _switch(slow, i)
    before = 0.0 if np.isnan(slow[BELIEF, i - 1]) else slow[BELIEF, i - 1]
    prior = before * (1 - switch) + (1 - before) * switch / 4
    slow[ODDS, i], slow[SWITCH, i] = odds, switch
    slow[BELIEF, i] = prior * odds / (prior * odds + 1 - prior)
    later = 1.0  # the odds of all that came after second k
    for k in range(i, i - REVISED_S, -1):
        slow[MOTHER, k] = slow[BELIEF, k] * later > 2 * (1 - slow[BELIEF, k])
        later, switch = later * slow[ODDS, k], slow[SWITCH, k]
        later = (later * (1 - switch) + switch) / (later * switch / 4 + 1 - switch / 4)
