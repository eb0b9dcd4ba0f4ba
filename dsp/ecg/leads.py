"""Judges each lead on its own: whether it shows this patient's beats, and whether it is left out.

A lead that is left out, or that alone shows something, still counts where it shows the beat that it showed before.
"""

import numpy as np

from dsp.ecg.state import BEFORE, QRS, RECENT, RING, SHAPES, TINY, State, dot, since
from dsp.jit import vector_kernel

SHOWS = 0.8  # share of recent beats that a lead must have shown to be a witness
UNSEEN = 0.14  # a witness has not seen what leaves its envelope under this share of a beat's
OWN_BEAT = 0.88  # similarity, in shape and size, from which a deflection is one of the lead's known beats
STANDS_OUT = 2.0  # a lead shows a beat whose envelope is this many times that around it

# Between beats, as shares of a beat's envelope: a lead is restless above the first while another is under the second.
_RESTLESS, _CALM = 0.7, 0.3
_TALLEST_T = 1.6  # where a T wave may lie, only this much is restless
# Each restless half second adds 1 to a lead's fault and each other takes off a little. It is back at 0.
_LEFT_OUT_FAULT, _MOST_FAULT, _HEALING = 2.5, 4.0, 0.15
_DECIDED_TICKS = 112  # every candidate older than this has had its verdict
_BEATING_TICKS = 400  # without a beat this recent there is nothing to judge a lead by
_KNOWN_BEATS = 3.0
_CREDIT_KEPT = 0.88
_QRS_TICKS, _T_TICKS = 17, 60


@vector_kernel
def peak_near(s: State, lead: int, tick: int) -> float:
    envelope, peak = since(s.envelope[lead], tick - 6), np.float32(0)
    for i in range(0, 13, 2):
        peak = max(peak, envelope[i])
    return np.float64(peak)


@vector_kernel
def is_witness(s: State, lead: int, tick: int) -> bool:
    return s.shows[lead] > SHOWS and not s.left_out[lead] and s.missing_at[lead] < tick - BEFORE


@vector_kernel
def shows_known_beat(s: State, lead: int, tick: int) -> bool:
    slope, n = since(s.slope[lead], tick - QRS - 4), np.int64(2 * QRS)
    for shape in range(SHAPES):
        if s.count[shape] > _KNOWN_BEATS and s.template_power[shape, lead] > 0:
            for shift in range(9):
                both = dot(slope[shift:], slope[shift:], n) + s.template_power[shape, lead]
                if 2 * dot(slope[shift:], s.template_slope[shape, lead], n) > OWN_BEAT * both:
                    return True
    return False


@vector_kernel
def choose(s: State, tick: int) -> None:
    """Set which leads are used for a candidate."""
    trusted = False
    for lead in range(s.leads):
        # A lead counts unless it was missing at the candidate itself, which leaves its wave at exactly zero.
        s.used[lead] = s.missing_at[lead] < tick - 4 or since(s.wave[lead], tick)[0] != 0
        trusted |= s.used[lead] != 0 and not s.left_out[lead]
    for lead in range(s.leads):
        if trusted and s.used[lead] and s.left_out[lead]:
            s.used[lead] = shows_known_beat(s, lead, tick)


@vector_kernel
def unwitnessed(s: State, tick: int, beat_like: bool) -> bool:
    """Whether a lead that shows the beats has seen nothing here, and no lead shows one that it knows.

    A witness that misses what is plainly a beat loses credit: it may have gone dead just as the beats changed.
    """
    missed = 0
    for lead in range(s.leads if s.leads > 1 else 0):
        missed |= (is_witness(s, lead, tick) and peak_near(s, lead, tick) < UNSEEN * s.beat_level[lead]) << lead
    for lead in range(s.leads):
        if missed and s.used[lead] and shows_known_beat(s, lead, tick):
            return False
    for lead in range(s.leads):
        if beat_like and missed == 1 << lead:
            s.shows[lead] *= _CREDIT_KEPT
    return missed > 0


@vector_kernel
def note_beat(s: State, tick: int) -> None:
    for i in range(RECENT - 1, 0, -1):
        s.recent[i] = s.recent[i - 1]
    s.recent[0] = tick
    for lead in range(s.leads):
        if s.missing_at[lead] < tick - _QRS_TICKS or since(s.wave[lead], tick)[0] != 0:
            envelope, own, before, after = since(s.envelope[lead], tick - 36), peak_near(s, lead, tick), 0.0, 0.0
            for i in range(8):
                before += envelope[2 * i] / 8
                after += envelope[52 + i] / 8
            s.shows[lead] += 0.25 * ((own > STANDS_OUT * min(before, after) + TINY) - s.shows[lead])
            s.beat_level[lead] += (0.2 if s.beat_level[lead] > 0 else 1.0) * (own - s.beat_level[lead])


@vector_kernel
def review(s: State, now: int, ticks: int) -> None:
    """Judge each lead by what it shows between the beats of the last decided `ticks`."""
    if s.leads == 1 or now - s.last > _BEATING_TICKS or s.beats < 4:
        return
    stray, calmest, end = s.scratch, np.inf, now - _DECIDED_TICKS
    for lead in range(s.leads):
        stray[lead] = 0
    for tick in range(end - ticks, end, 4):
        weight = 1.0
        for i in range(RECENT):
            if -_QRS_TICKS < tick - s.recent[i] < _T_TICKS:
                weight = min(weight, _RESTLESS / _TALLEST_T if tick - s.recent[i] > _QRS_TICKS else 0.0)
        for lead in range(s.leads):
            stray[lead] = max(stray[lead], weight * s.envelope[lead, tick & (RING - 1)] / (s.beat_level[lead] + TINY))
    for lead in range(s.leads):
        if is_witness(s, lead, end - ticks):
            calmest = min(calmest, stray[lead])
    for lead in range(s.leads):
        absent = now - s.present_at[lead] > 2 * ticks
        bad = absent or stray[lead] > _RESTLESS or s.shows[lead] < 1 - SHOWS
        if bad and calmest < _CALM:
            s.fault[lead] = min(s.fault[lead] + 1, _MOST_FAULT)
        elif not bad:
            s.fault[lead] = max(s.fault[lead] - _HEALING, 0.0)
        s.left_out[lead] = s.fault[lead] > (0.0 if s.left_out[lead] else _LEFT_OUT_FAULT)
