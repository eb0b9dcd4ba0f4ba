"""The median beat of each lead.

Nothing here is a high-pass or low-pass filter, so peaks and ST levels keep their size: wander goes with straight
lines from one beat's PR level to the next, mains hum with a fitted sine, and the rest of the noise with the median.
"""

import functools

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.jit import vector_kernel
from dsp.twelve_lead.align import align, complexes
from dsp.twelve_lead.resample import median, stretches
from dsp.twelve_lead.turns import align_in_turn, blanked, find_turns

RATE_HZ = 500.0
START_MS = -480.0
STEP_MS = 1000 / RATE_HZ
TIMES_MS = START_MS + STEP_MS * np.arange(640)
MIN_BEATS = 3
MAX_BEATS = 32

_AFTER_LAST_S, BEFORE_NEXT_S = 0.1, 0.07  # a beat's own stretch keeps this far from the centres of its neighbours
# A beat's level is its mean from 140 to 40 ms before the centre: 100 ms hold whole periods of 50 and of 60 Hz.
_KNOT, _KNOT_REACH = round((-90 - START_MS) / STEP_MS), round(50 / STEP_MS)
_CORE_FIRST, _CORE_LAST = round((-80 - START_MS) / STEP_MS), round((80 - START_MS) / STEP_MS)
CORE = slice(_CORE_FIRST, _CORE_LAST + 1)  # holds the peaks of any QRS
_FLAT = 1e-5
_PREMATURE = 0.8
_UNLABELLED_BPM = 110  # faster than this, beats that are not called normal may be a ventricular rhythm
_CLEAR = 8  # noise alone spans about five of its standard deviations


class NoBeat(Exception):
    """Why there is no median beat."""


class MedianBeat(Struct):
    """`waves` has a row for each lead, over TIMES_MS from the QRS centre. Outside `span_ms` it is held level."""

    waves: Array
    span_ms: tuple[float, float]
    readable: Array  # by lead
    noise: Array  # by lead, the standard error of a sample
    centres_s: Array  # of the beats that it is made of
    rr_ms: float
    irregularity: float  # the median change from one interval to the next, as a share of `rr_ms`
    normal: bool  # whether any of those beats was labelled normal
    source_hz: float
    in_turn: bool = False  # the leads were recorded one group after another, so each rests on its own few beats


def sample(time_ms: float) -> int:
    return min(max(round((time_ms - START_MS) / STEP_MS), 0), len(TIMES_MS) - 1)


def between(start_ms: float, end_ms: float) -> slice:
    """The samples from one moment to another, both included, and never none."""
    return slice(sample(start_ms), sample(max(start_ms, end_ms)) + 1)


@functools.lru_cache(64)
def _mains(rate_hz: float) -> Array:
    turns = 2 * np.pi * np.outer([hz for hz in (50, 60) if 2.2 * hz < rate_hz], TIMES_MS / 1000)
    return np.ascontiguousarray(np.linalg.qr(np.vstack([np.cos(turns), np.sin(turns)]).T)[0].T, np.float32)


@vector_kernel
def _level(beats: Array, centres_ms: Array) -> None:
    """Take wander out of the beats (by lead, beat and sample), in place. A flat beat becomes NaN: its lead was off."""
    leads, n, count = beats.shape
    knots, tilts = np.empty(n), np.empty(n + 1)
    for lead in range(leads):
        for beat in range(n):
            total, moved = 0.0, 0.0
            for k in range(_KNOT - _KNOT_REACH, _KNOT + _KNOT_REACH):
                total += beats[lead, beat, k]
            for k in range(_CORE_FIRST, _CORE_LAST):
                moved += abs(beats[lead, beat, k + 1] - beats[lead, beat, k])
            knots[beat] = total / (2 * _KNOT_REACH) if moved > _FLAT else np.nan
        tilts[:] = np.nan
        rise, run = 0.0, 1e-9
        for beat in range(1, n):
            change = knots[beat] - knots[beat - 1]
            if not np.isnan(change):
                samples = max(centres_ms[beat] - centres_ms[beat - 1], 100.0) / STEP_MS
                tilts[beat], rise, run = change / samples, rise + change, run + samples
        for beat in range(n):
            before = rise / run if np.isnan(tilts[beat]) else tilts[beat]
            after = rise / run if np.isnan(tilts[beat + 1]) else tilts[beat + 1]
            for k in range(count):
                beats[lead, beat, k] -= knots[beat] + (before if k < _KNOT else after) * (k - _KNOT)


@vector_kernel
def _trim(beats: Array, sines: Array, starts_ms: Array, ends_ms: Array) -> None:
    """Take out each beat's share of the orthonormal sines, and blank what lies outside its own stretch."""
    leads, n, count = beats.shape
    for lead in range(leads):
        for beat in range(n):
            row = beats[lead, beat]
            for sine in range(len(sines)):
                size = np.float32(0.0)
                for k in range(count):
                    size += sines[sine, k] * (row[k] if row[k] == row[k] else np.float32(0.0))
                for k in range(count):
                    row[k] -= size * sines[sine, k]
            for k in range(count):
                if not starts_ms[beat] <= START_MS + STEP_MS * k <= ends_ms[beat]:
                    row[k] = np.nan


def _choose(alike: Array, labels: Array, rr_ms: Array) -> Array:
    """Of the beats with the dominant shape, those that came on time, if there are enough."""
    known = rr_ms[np.isfinite(rr_ms)]
    early = rr_ms < (_PREMATURE * np.sort(known)[len(known) // 2] if len(known) else 0)
    for chosen in (alike & (labels != "S") & (labels != "V") & (labels != "F") & ~early, alike & ~early):
        if chosen.sum() >= max(MIN_BEATS + 1, alike.sum() / 3):
            return chosen
    return alike


def _mean_rr_ms(centres_s: Array, rr_ms: Array) -> float:
    """The mean, so that bigeminy and fibrillation give their true rate; a missed beat or a pause is left out."""
    known = rr_ms[np.isfinite(rr_ms)]
    known = np.sort(known if len(known) else 1000 * np.diff(centres_s))
    return float(known[known <= 1.75 * known[2 * len(known) // 3]].mean())


def median_beat(x: Array, rate_hz: float, times_s: Array, labels: Array, rr_ms: Array) -> MedianBeat:
    """From samples (a row a lead) and beats with times from the first sample; `rr_ms` is NaN after a gap."""
    if len(times_s) < MIN_BEATS:
        raise NoBeat("too few beats")
    times_s, labels, rr_ms = times_s[-MAX_BEATS:], labels[-MAX_BEATS:], rr_ms[-MAX_BEATS:]
    if turns := find_turns(x, rate_hz):
        x = blanked(x, rate_hz, turns)
    if not (real := complexes(x, rate_hz, times_s)).all():
        times_s, labels, unbroken = times_s[real], labels[real], np.isfinite(rr_ms[real])
        rr_ms = np.where(unbroken, 1000 * np.diff(times_s, prepend=np.nan), np.nan)
    centres_s, alike = (
        align_in_turn(x, rate_hz, times_s, labels, turns) if turns else align(x, rate_hz, times_s, labels)
    )
    chosen = _choose(alike, labels, rr_ms)
    if chosen.sum() < MIN_BEATS:
        raise NoBeat("too few beats of one shape")
    mean_rr_ms = _mean_rr_ms(centres_s, rr_ms)
    normal = bool((alike & ((labels == "N") | (labels == "S"))).any())
    if not normal and 60000 / mean_rr_ms > _UNLABELLED_BPM:
        raise NoBeat("no normal beats")

    own_s = centres_s[chosen]
    beats = stretches(x, rate_hz, own_s + START_MS / 1000, RATE_HZ, len(TIMES_MS))
    _level(beats, 1000 * own_s)
    sure = alike | (labels != "Q")
    neighbours_s = np.concatenate([[-np.inf], centres_s[sure], [np.inf]])
    place = np.flatnonzero(chosen[sure]) + 1
    starts_ms = np.minimum(1000 * (neighbours_s[place - 1] + _AFTER_LAST_S - own_s), -100)
    ends_ms = np.maximum(1000 * (neighbours_s[place + 1] - BEFORE_NEXT_S - own_s), 120)
    _trim(beats, _mains(rate_hz), starts_ms, ends_ms)
    waves, counts = median(beats, 1)

    used = counts[:, sample(0)]
    enough = counts >= (1 if turns else np.maximum(0.45 * used, 2)[:, None])
    whole = (used >= (1 if turns else MIN_BEATS)) & enough[:, CORE].all(axis=1)
    scatter = beats[:, :, CORE] - waves[:, None, CORE]
    noise = 1.25 * median(scatter.std(axis=2), 1)[0] / np.sqrt(np.maximum(used, 1))
    if turns:  # one or two beats do not scatter around their median, so what is rough between the waves counts
        noise = np.fmax(noise, 0.6 * median(np.abs(np.diff(waves[:, ::8], 2)), 1)[0])
    readable = whole & (np.ptp(waves[:, CORE], axis=1) > _CLEAR * noise)
    if not readable.any():
        raise NoBeat("no lead is readable")
    holes = np.flatnonzero(~enough[readable].all(axis=0)) - sample(0)
    first = sample(0) + 1 + holes[holes < 0].max(initial=-sample(0) - 1)
    last = sample(0) - 1 + holes[holes > 0].min(initial=len(TIMES_MS) - sample(0))
    waves[:, :first], waves[:, last:] = waves[:, first, None], waves[:, last, None]
    waves[~readable] = np.nan
    span_ms = float(TIMES_MS[first]), float(TIMES_MS[last])
    changes_ms = np.abs(np.diff(rr_ms))[alike[1:] & alike[:-1] & np.r_[True, alike[:-2]]]
    irregularity = float(median(changes_ms[None], 1)[0][0]) / mean_rr_ms if len(changes_ms) else np.nan
    return MedianBeat(waves, span_ms, readable, noise, own_s, mean_rr_ms, irregularity, normal, rate_hz, bool(turns))
