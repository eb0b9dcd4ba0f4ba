"""Judges each lead on its own: whether it shows this patient's beats, and whether it is left out.

This patient's beats are those that two leads have shown together. A lead that is left out, or that alone shows
something, still counts where it shows such a beat.
"""

import numpy as np

from dsp.ecg.state import BEFORE, QRS, RECENT, RING, SHAPES, TINY, State, dot, since
from dsp.jit import vector_kernel

SHOWS = 0.8  # share of recent beats that a lead must have shown to be a witness
UNSEEN = 0.14  # a witness has not seen what leaves its envelope under this share of a beat's
# Similarity, in shape and size, from which a deflection is one of a lead's known beats. A pop can reach the first, so
# a lead that is no witness needs the second to be heard, and the third to overrule a witness.
OWN_BEAT, SURELY_OWN, UNMISTAKABLE = 0.88, 0.93, 0.96
STANDS_OUT = 2.0  # a lead shows a beat whose envelope is this many times that around it

# Between beats, as shares of a beat's envelope: a lead is restless above the first while another is under the second.
_RESTLESS, _CALM = 0.7, 0.3
_TALLEST_T = 1.6  # where a T wave may lie, only this much is restless
# Each restless half second adds 1 to a lead's fault and each other takes off a little. It is back at 0.
_LEFT_OUT_FAULT, _MOST_FAULT, _HEALING = 2.5, 4.0, 0.15
_NEEDED_HEALING = 0.8  # for a lead that shows the beats when no witness is left
_DECIDED_TICKS = 112  # every candidate older than this has had its verdict
_OVERDUE, _JUDGED_TICKS = 1.3, 40  # a witness that has shown no beat for so many usual intervals accuses no other lead
_FITTING = 0.6  # a lead whose beats fit their templates this well is alive, though they may not stand out, as in VT
_KNOWN_BEATS, _VOUCHED = 3.0, 0.7  # a shape is known from so many beats, of which this share was vouched for
_CREDIT_KEPT, _RESTLESS_KEPT = 0.88, 0.75  # of `shows`, when a lead misses a plain beat, and when it is restless
_LARGE = 0.25  # share of a beat's envelope from which a lead has plainly seen something
_QRS_TICKS, _T_TICKS, _SHIFT = 17, 60, 9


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
def like_known_beat(s: State, lead: int, tick: int) -> float:
    slope, n, best = since(s.slope[lead], tick - QRS - _SHIFT), np.int64(2 * QRS), 0.0
    if peak_near(s, lead, tick) < _LARGE * min(s.level[lead], s.beat_level[lead]):
        return best
    for shape in range(SHAPES):
        if s.count[shape] > _KNOWN_BEATS and s.vouched[shape] > _VOUCHED and s.template_power[shape, lead] > 0:
            for shift in range(2 * _SHIFT + 1):
                both = dot(slope[shift:], slope[shift:], n) + s.template_power[shape, lead]
                best = max(best, 2 * dot(slope[shift:], s.template_slope[shape, lead], n) / both)
    return best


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
            s.used[lead] = like_known_beat(s, lead, tick) > SURELY_OWN


@vector_kernel
def testify(s: State, tick: int, beat_like: bool) -> int:
    """Where a witness has seen nothing: 1 if another lead plainly shows a known beat, 0 if in doubt, and else -1.

    A witness that misses what is plainly a beat loses credit: it may have gone dead just as the beats changed.
    """
    missed = seen = 0
    for lead in range(s.leads if s.leads > 1 else 0):
        missed |= (is_witness(s, lead, tick) and peak_near(s, lead, tick) < UNSEEN * s.beat_level[lead]) << lead
    for lead in range(s.leads if missed else 0):
        if s.used[lead] and not missed >> lead & 1:
            likeness, outvoted = like_known_beat(s, lead, tick), missed & (missed - 1) != 0
            if likeness > (OWN_BEAT if is_witness(s, lead, tick) and not outvoted else UNMISTAKABLE):
                return 0 if outvoted else 1
            if likeness > SURELY_OWN and not outvoted:
                return 0
            seen += peak_near(s, lead, tick) > _LARGE * s.beat_level[lead]
    for lead in range(s.leads):
        if (beat_like or seen > 1) and missed == 1 << lead:
            s.shows[lead] *= _CREDIT_KEPT
    return -1 if missed and seen < 2 else 0


@vector_kernel
def _stands_out(s: State, lead: int, tick: int) -> bool:
    envelope, before, after = since(s.envelope[lead], tick - 36), 0.0, 0.0
    for i in range(8):
        before += envelope[2 * i] / 8
        after += envelope[52 + i] / 8
    return peak_near(s, lead, tick) > STANDS_OUT * min(before, after) + TINY


@vector_kernel
def note_beat(s: State, tick: int) -> bool:
    """Whether the beat is vouched for: by two leads, by a known shape, or by the only lead that can."""
    for i in range(RECENT - 1, 0, -1):
        s.recent[i] = s.recent[i - 1]
    s.recent[0] = tick
    present = trusted = standing = 0
    for lead in range(s.leads):
        if s.missing_at[lead] < tick - _QRS_TICKS or since(s.wave[lead], tick)[0] != 0:
            present, trusted = present | 1 << lead, trusted | (not s.left_out[lead]) << lead
            standing |= _stands_out(s, lead, tick) << lead
    vouched = False
    for lead in range(s.leads):
        if present >> lead & 1:
            others = trusted & ~(1 << lead)
            shown = standing >> lead & 1 != 0 and (
                others & standing != 0 or others == 0 or not s.acquainted or like_known_beat(s, lead, tick) > OWN_BEAT
            )
            if shown:
                vouched, s.shown_at[lead] = True, tick
            s.shows[lead] += 0.25 * (shown - s.shows[lead])
            step = 0.2 if s.beat_level[lead] > 0 else 1.0
            s.beat_level[lead] += step * (peak_near(s, lead, tick) - s.beat_level[lead])
    return vouched or standing == 0


@vector_kernel
def note_shape(s: State, shape: int, vouched: bool) -> None:
    s.vouched[shape] += max(1 / s.count[shape], 0.15) * (vouched - s.vouched[shape])
    s.acquainted |= s.count[shape] > _KNOWN_BEATS and s.vouched[shape] > _VOUCHED


@vector_kernel
def review(s: State, now: int, ticks: int) -> None:
    """Judge each lead by what it shows between the beats of the last decided `ticks`."""
    if s.leads == 1 or s.beats < 4:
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
    due = now - _JUDGED_TICKS - _OVERDUE * s.usual
    for lead in range(s.leads):
        if is_witness(s, lead, end - ticks) and s.shown_at[lead] > due:
            calmest = min(calmest, stray[lead])
    for lead in range(s.leads):
        absent = now - s.present_at[lead] > 2 * ticks
        bad = absent or stray[lead] > _RESTLESS or (s.shows[lead] < 1 - SHOWS and s.match[lead] < _FITTING)
        if bad and calmest < _CALM:
            s.fault[lead] = min(s.fault[lead] + 1, _MOST_FAULT)
        elif stray[lead] > _RESTLESS and s.shown_at[lead] <= due:
            s.shows[lead] *= _RESTLESS_KEPT
        elif not bad and s.last > due:
            needed = calmest == np.inf and s.shows[lead] > SHOWS and s.shown_at[lead] > due
            s.fault[lead] = max(s.fault[lead] - (_NEEDED_HEALING if needed else _HEALING), 0.0)
        s.left_out[lead] = s.fault[lead] > (0.0 if s.left_out[lead] else _LEFT_OUT_FAULT)
