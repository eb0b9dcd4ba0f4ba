"""Tells when the fetal channel shows the mother's heart: a hidden Markov chain of two states, smoothed over a minute.

A transducer seldom changes hearts without a jump or a gap. So a fetal rate that falls smoothly to the mother's stays
fetal, and a stretch found to be hers stays hers while her own channel drops out.
"""

import math

import numpy as np

from dsp.blocks import Array
from dsp.ctg.cleaning import REVISED_S
from dsp.ctg.trace import BASELINE, BELIEF, HEARD, MHR, MOTHER, ODDS, TO_FETUS, TO_MOTHER
from dsp.jit import kernel

_LAG_S = 6  # a pulse oximeter runs behind the Doppler
_REMEMBERED_S = 600
_AGREE_BPM = 4.0
_RECALLED_BPM = 10.0  # how far her rate may have moved since it was last known
_CHANCE_BPM = 25.0  # two different hearts are about this far apart
_EVIDENCE = 0.3  # neighbouring seconds are far from independent
_JUMP_BPM = 20.0
_LOW_BPM = 110.0


@kernel
def _likelihood(apart_bpm: float, spread_bpm: float) -> float:
    return _CHANCE_BPM / 2 / spread_bpm * math.exp(-apart_bpm / spread_bpm) + 0.05


@kernel
def _odds(slow: Array, i: int) -> float:
    """How much likelier this second is if the channel shows the mother, or twice her rate."""
    heard, mother, baseline = slow[HEARD, i], slow[MHR, i], slow[BASELINE, i - 1]
    if np.isnan(heard):
        return 1.0
    usual = abs(heard - baseline) < 15
    if not np.isnan(mother):
        apart = abs(heard - mother)
        if heard > baseline + 20:
            apart = min(apart, abs(heard / 2 - mother) + 2)
        for lag in range(1, _LAG_S + 1):
            if abs(slow[HEARD, i - lag] - mother) + 0.5 * lag < apart:
                apart = abs(slow[HEARD, i - lag] - mother) + 0.5 * lag
        # Near the baseline is where the fetus is expected, so only a close match counts there.
        return float((_likelihood(apart, _AGREE_BPM) * (0.4 if usual else 1.5)) ** _EVIDENCE)
    for back in range(1, _REMEMBERED_S):
        if not np.isnan(slow[MHR, i - back]) and not usual:
            return float((2 * _likelihood(abs(heard - slow[MHR, i - back]), _RECALLED_BPM)) ** (_EVIDENCE / 2))
    return 0.7 if usual else 0.98


@kernel
def _switches(slow: Array, i: int) -> tuple[float, float]:
    """The chances that the channel went over to the mother at this second, and back to the fetus."""
    heard = slow[HEARD, i]
    if np.isnan(heard):
        return 0.0, 0.0
    away = heard < _LOW_BPM or abs(heard - slow[BASELINE, i - 1]) > 10
    for back in range(1, REVISED_S):
        step = abs(heard - slow[HEARD, i - back])
        if step > _JUMP_BPM:
            return 0.1, 0.3
        if not np.isnan(step):
            return (1e-3 if back > 5 else 0.0 if away else 1e-5), (0.02 if back > 2 else 1e-4)
    return 0.1, 0.3


@kernel
def mark_mother(slow: Array, i: int) -> None:
    """Weigh second `i`, and mark anew the minute that ends with it."""
    odds = _odds(slow, i)
    to_mother, to_fetus = _switches(slow, i)
    before = 0.0 if np.isnan(slow[BELIEF, i - 1]) else float(slow[BELIEF, i - 1])
    if to_mother == 0 and before < 5e-4:  # else a trace of doubt from before would grow during a true bradycardia
        before = 0.0
    prior = before * (1 - to_fetus) + (1 - before) * to_mother
    slow[ODDS, i], slow[TO_MOTHER, i], slow[TO_FETUS, i] = odds, to_mother, to_fetus
    slow[BELIEF, i] = prior * odds / (prior * odds + 1 - prior)
    later = 1.0  # the odds of all that came after second k
    for k in range(i, i - REVISED_S, -1):
        slow[MOTHER, k] = slow[BELIEF, k] * later > 2 * (1 - slow[BELIEF, k])
        later, to_mother, to_fetus = later * slow[ODDS, k], slow[TO_MOTHER, k], slow[TO_FETUS, k]
        later = (later * (1 - to_fetus) + to_fetus) / (later * to_mother + 1 - to_mother)
