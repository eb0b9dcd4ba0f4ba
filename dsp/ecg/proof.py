"""Checks each detected beat for proof of a beating heart, by plain measures and with its own memory. No network.

A beat is proof if, on some lead, it stands out and repeats a shape whose mean is built like a QRS complex. Where
another lead is able to show beats, the shape must also have come in step with one and the same shape there.
Times are in ticks of 8 ms, and sizes are shares of the deflection's span unless they have a unit.
"""

from typing import Any

import numpy as np

from dsp.blocks import Array
from dsp.ecg import detector
from dsp.ecg.candidates import bend
from dsp.ecg.nets import MAX_LEADS, Count
from dsp.jit import vector_kernel

Memory = Any  # one element of an array of _MEMORY

# Columns of a row for each look: the position of the last beat that showed a beating heart, the share of the last beats
# that were proof, and a bit for each lead that has just shown this patient's beats.
SHOWN_AT, SHARE, SHOWING = range(3)
COLUMNS = 3

LEAST_MV = 0.08  # smaller deflections are not proof, whatever their shape
P_WAVE_MV = 0.35  # no P wave is larger
STEEP = 0.28  # a slope counts as steep from this share of the beat's steepest
MOST_STEEP = 0.45  # a beat stands out if less of the second around it is steep; in VF and compressions most is
ALIKE, MOST_GROWTH = 0.85, 2.3  # correlation of slopes, and ratio of sizes, within which a beat repeats a shape
SHARP = 0.62  # a narrow QRS covers this much in 16 ms; a P wave covers less
BROAD_T = 0.1  # a broad QRS has a T wave of at least this; a P wave has none
CLEAN = 0.018  # noise from tick to tick: a P wave is so small that it seldom has less
SOME_T = 0.035  # a clean deflection that is not sharp needs a T wave of this
FAINT_T = 0.025  # a spike or a tap on an electrode has not even this
SPIKE_BENDS = 0.5  # squared bends over squared slopes, above which a deflection may be a filtered spike
SECOND_SPIKE = 0.3  # what follows it with this share of its sharpness is the other chamber's spike, and no T wave
POP = 4.0  # an electrode's pop rises this many times faster than it falls
ABLE, ABLE_MV = 0.6, 0.2  # share of proven beats that a lead must have shown, this large, for its silence to count
MOST_LAG, LAG_JITTER = 10.0, 2.5  # one beat keeps its timing across leads; a pop that falls near a beat does not
SECONDED, AGREED_BEATS = 0.6, 5.5  # share of a shape's beats that another lead must share; so many settle it for good
NEEDED, OUT_OF = 2, 5  # so many of the last beats must be proof, since noise repeats a shape now and then
SHOWING_TICKS, STEADY = 400, 0.5  # a lead shows the beats if it has proven one so lately, and this share of them
FORGET_TICKS = 3750  # after 30 s without a signal it may be another patient

_BEFORE, _AFTER, _HALF, _SHIFT, _QUIET = 52, 60, 11, 9, 18
_SPAN, _SHAPES, _WAITING, _KEPT = _BEFORE + _AFTER, 5, 16, 8
_MEMORY = np.dtype(
    [
        ("average", np.float32, (MAX_LEADS, _SHAPES, _SPAN)),
        ("count", float, (MAX_LEADS, _SHAPES)),
        ("scatter", float, (MAX_LEADS, _SHAPES)),  # the T wave that noise alone gives one beat
        ("rough", float, (MAX_LEADS, _SHAPES)),  # its noise from tick to tick
        ("built", float, (MAX_LEADS, _SHAPES)),  # how often the mean has been found built like a QRS complex
        ("partner", np.int64, (MAX_LEADS, _SHAPES, MAX_LEADS)),  # the shape on each other lead, when it last came
        ("lag", float, (MAX_LEADS, _SHAPES, MAX_LEADS)),  # and how long after that one it came
        ("seconded", float, (MAX_LEADS, _SHAPES)),
        ("agreed", np.uint8, (MAX_LEADS, _SHAPES)),
        ("change", np.float32, (_SPAN,)),
        ("able", float, (MAX_LEADS,)),
        ("steady", float, (MAX_LEADS,)),  # the share of proven beats that the lead has shown, of any size
        ("acquainted", np.uint8, (MAX_LEADS,)),  # the lead has once been able
        ("proved_at", float, (MAX_LEADS,)),
        ("repeated", np.int64, (MAX_LEADS,)),  # of the beat in hand; -1 if it does not stand out
        ("moment", float, (MAX_LEADS,)),
        ("span", float, (MAX_LEADS,)),  # -1 if the lead is missing
        ("wave", np.float32, (_SPAN + 2 * _SHIFT,)),
        ("waiting", float, (_WAITING,)),  # beats whose T wave is still to come
        ("head", np.int64),
        ("tail", np.int64),
        ("proofs", np.int64),  # a bit for each of the last beats
        ("judged", np.int64),
        ("shown_at", float),
        ("seen_at", float),
    ],
    align=True,
)


def new_memory() -> Array:
    memory = np.zeros(1, _MEMORY)
    memory["shown_at"] = memory["proved_at"] = -1e9
    return memory


@vector_kernel
def _span(wave: Array, middle: Count) -> float:
    low = high = wave[middle]
    for i in range(middle - _HALF, middle + _HALF):
        low, high = min(low, wave[i]), max(high, wave[i])
    return np.float64(high - low)


@vector_kernel
def _stands_out(wave: Array, middle: Count) -> bool:
    drift, steepest, steep = 2 * (wave[middle + 40] - wave[middle - 40]) / 80, 0.0, 0
    for i in range(middle - _HALF, middle + _HALF):
        steepest = max(steepest, abs(wave[i + 1] - wave[i - 1] - drift))
    for i in range(1, len(wave) - 1):
        steep += abs(wave[i + 1] - wave[i - 1] - drift) > STEEP * steepest
    return steep < MOST_STEEP * len(wave)


@vector_kernel
def _likeness(wave: Array, mean: Array) -> float:
    both = own = other = np.float32(1e-30)
    for i in range(_BEFORE - _HALF, _BEFORE + _HALF):
        a, b = wave[i + 1] - wave[i - 1], mean[i + 1] - mean[i - 1]
        both, own, other = both + a * b, own + a * a, other + b * b
    return both / np.sqrt(np.float64(own) * other) if max(own / other, other / own) < MOST_GROWTH**2 else 0.0


@vector_kernel
def _lateness(mean: Array) -> float:
    """Of the middle of the deflection's slopes, after the beat's position."""
    total, moment = 1e-30, 0.0
    for i in range(_BEFORE - _HALF, _BEFORE + _HALF + 4):
        power = (mean[i + 1] - mean[i - 1]) ** 2
        total, moment = total + power, moment + power * (i - _BEFORE)
    return moment / total


@vector_kernel
def _t_wave(wave: Array, lateness: float) -> float:
    """In its own unit. It may be peaked, or low and broad."""
    centre = _BEFORE + min(max(int(lateness + 0.5), 0), 8)
    peaked = bend(wave, np.int64(centre + 22), np.int64(_SPAN - 10), np.int64(10))
    return max(peaked, 0.6 * bend(wave, np.int64(centre + 32), np.int64(_SPAN - 18), np.int64(18)))


@vector_kernel
def _sharpest(wave: Array, first: Count, last: Count) -> float:
    most = 0.0
    for i in range(first, last):
        most = max(most, abs(wave[i + 1] - 2 * wave[i] + wave[i - 1]))
    return most


@vector_kernel
def _step(count: float) -> float:
    """For a running mean that begins with a shape's second beat."""
    return 1.0 if count < 2.5 else max(1 / (count - 1), 0.1)


@vector_kernel
def _remember(m: Memory, lead: int) -> int:
    """Add the wave in hand to the shape that it repeats, or put it in place of the rarest."""
    shape, shift, best, rarest = -1, _SHIFT, ALIKE, 0
    for known in range(_SHAPES):
        m.count[lead, known] *= 0.98
        if m.count[lead, known] < m.count[lead, rarest]:
            rarest = known
        for k in range(2 * _SHIFT + 1):
            if m.count[lead, known] == 0 or best > 0.96:
                break
            moved = _SHIFT + (k + 1) // 2 * (1 - 2 * (k % 2))  # from the middle outwards
            likeness = _likeness(m.wave[moved:], m.average[lead, known])
            if likeness > best:
                shape, shift, best = known, moved, likeness
    if shape < 0:
        shape = rarest
        m.count[lead, shape] = m.agreed[lead, shape] = m.seconded[lead, shape] = 0
    m.count[lead, shape] += 1
    mean, step = m.average[lead, shape], np.float32(max(1 / m.count[lead, shape], 0.1))
    for i in range(_SPAN):
        m.change[i] = m.wave[shift + i] - mean[i]
        mean[i] += step * m.change[i]
    rough = np.float32(0)
    for i in range(_BEFORE + _HALF, _BEFORE + _HALF + _QUIET):  # no other beat comes here, even in fast AF
        rough += abs(m.change[i + 1] - m.change[i])
    m.rough[lead, shape] += _step(m.count[lead, shape]) * (rough / _QUIET - m.rough[lead, shape])
    lateness = _lateness(mean)
    m.moment[lead] = shift + lateness
    m.scatter[lead, shape] += _step(m.count[lead, shape]) * (_t_wave(m.change, lateness) - m.scatter[lead, shape])
    return shape


@vector_kernel
def _is_qrs(m: Memory, lead: int, shape: int, calibrated: bool, paced: bool, alone: bool) -> bool:
    """`alone`: no other lead has shown this shape, though one has a signal or has shown this patient's beats."""
    mean = m.average[lead, shape]
    span, up, down, slopes, bends = _span(mean, np.int64(_BEFORE)), 1e-30, 1e-30, 1e-30, 0.0
    for i in range(_BEFORE - _HALF, _BEFORE + _HALF):
        up, down = max(up, mean[i + 1] - mean[i - 1]), max(down, mean[i - 1] - mean[i + 1])
        slopes, bends = slopes + (mean[i + 1] - mean[i]) ** 2, bends + (mean[i + 1] - 2 * mean[i] + mean[i - 1]) ** 2
    noise = m.scatter[lead, shape] / np.sqrt(min(m.count[lead, shape], 16.0))  # what is left of it in the mean
    t_wave = (_t_wave(mean, _lateness(mean)) - noise) / span
    spiky = paced and bends > SPIKE_BENDS * slopes
    own = _sharpest(mean, np.int64(_BEFORE - _HALF), np.int64(_BEFORE + _HALF))
    if spiky and _sharpest(mean, np.int64(_BEFORE + 16), np.int64(_BEFORE + 32)) > SECOND_SPIKE * own:
        return False
    if t_wave > BROAD_T:
        return True
    p_wave = (bend(mean, np.int64(20), np.int64(_BEFORE - 16), np.int64(6)) - noise) / span
    if t_wave < FAINT_T and (spiky or (alone and p_wave < FAINT_T)):
        return False
    if max(up / down, down / up) > POP:
        return False
    if calibrated and span > P_WAVE_MV:
        return True
    sharp = max(up, down) > SHARP * span
    if m.rough[lead, shape] < CLEAN * span:
        return sharp or t_wave > SOME_T
    return sharp and (max(t_wave, p_wave) if calibrated else min(t_wave, p_wave)) > FAINT_T


@vector_kernel
def _proves(m: Memory, lead: int, leads: int, calibrated: bool, paced: bool) -> bool:
    shape, seconded, watched, contradicted = m.repeated[lead], False, False, False
    count = m.count[lead, shape]
    for other in range(leads):
        if other != lead:
            theirs, lag = m.repeated[other], m.moment[lead] - m.moment[other]
            same = theirs >= 0 and theirs == m.partner[lead, shape, other] and m.count[other, theirs] > 1.5
            seconded |= same and abs(lag) < MOST_LAG and abs(lag - m.lag[lead, shape, other]) < LAG_JITTER
            m.partner[lead, shape, other], m.lag[lead, shape, other] = theirs, lag
            watched |= m.span[other] >= 0 or m.acquainted[other] != 0
            contradicted |= m.span[other] >= 0 and m.able[other] > ABLE
    if count < 1.5:
        return False
    m.seconded[lead, shape] += _step(count) * (seconded - m.seconded[lead, shape])
    agreed = m.agreed[lead, shape] != 0 or m.seconded[lead, shape] > SECONDED
    m.agreed[lead, shape] = agreed and (count > AGREED_BEATS or m.agreed[lead, shape] != 0)
    built = _is_qrs(m, lead, shape, calibrated, paced, watched and not agreed)
    m.built[lead, shape] += _step(count) * (built - m.built[lead, shape])
    return m.built[lead, shape] > 0.5 and (agreed or not contradicted)


@vector_kernel
def _judge(m: Memory, ticks: Array, row: int, position: float, calibrated: Array, paced: bool) -> None:
    leads, middle, proof = ticks.shape[1], _BEFORE + _SHIFT, False
    for lead in range(leads):
        held, missing = np.float32(0), 0
        for i in range(len(m.wave)):
            value = ticks[row - middle + i, lead]
            missing += np.isnan(value) and abs(i - middle) < _HALF
            m.wave[i] = held = held if np.isnan(value) else value
        m.span[lead] = -1.0 if missing > _HALF // 2 else _span(m.wave, np.int64(middle))
        shown = m.span[lead] > (LEAST_MV if calibrated[lead] else 0.0) and _stands_out(m.wave, np.int64(middle))
        m.repeated[lead] = _remember(m, lead) if shown else -1
    for lead in range(leads):
        if m.repeated[lead] >= 0 and _proves(m, lead, leads, calibrated[lead], paced):
            proof, m.proved_at[lead] = True, position
    for lead in range(leads if proof else 0):
        plain = m.proved_at[lead] == position and (m.span[lead] > ABLE_MV or not calibrated[lead])
        m.able[lead] += 0.3 * (plain - m.able[lead])
        m.steady[lead] += 0.3 * ((m.proved_at[lead] == position) - m.steady[lead])
        m.acquainted[lead] |= m.able[lead] > ABLE
    m.proofs, m.judged = (2 * m.proofs + proof) % 2**_KEPT, m.judged + 1
    if proof and _proofs(m, np.int64(OUT_OF)) >= NEEDED:
        m.shown_at = position


@vector_kernel
def _proofs(m: Memory, last: Count) -> int:
    count = 0
    for k in range(last):
        count += m.proofs >> k & 1
    return count


@vector_kernel
def examine(
    memory: Array, ticks: Array, first_tick: int, beats: Array, statuses: Array, calibrated: Array, paced: bool
) -> Array:
    """A row for each status. `ticks` begins at `first_tick`, three seconds or more before the first status."""
    m, taken, out = memory[0], 0, np.zeros((len(statuses), COLUMNS))
    for k in range(len(statuses) + 1):
        now = statuses[k, detector.STATUS_TICK] if k < len(statuses) else np.inf
        while taken < len(beats) and beats[taken, detector.TICK] <= now:
            m.waiting[m.tail % _WAITING] = beats[taken, detector.POSITION]
            m.tail, taken = m.tail + 1, taken + 1
        if k == len(statuses):
            break
        while m.head < m.tail and m.waiting[m.head % _WAITING] + _AFTER + _SHIFT < now:
            position = m.waiting[m.head % _WAITING]
            row = int(position + 0.5) - first_tick
            if row >= _BEFORE + _SHIFT:
                _judge(m, ticks, row, position, calibrated, paced)
            m.head += 1
        if statuses[k, detector.SEEN] > 0:
            m.seen_at = now
        for lead in range(ticks.shape[1]):
            out[k, SHOWING] += (now - m.proved_at[lead] < SHOWING_TICKS and m.steady[lead] > STEADY) * 2**lead
            for shape in range(_SHAPES if now - m.seen_at > FORGET_TICKS else 0):
                m.count[lead, shape] = m.able[lead] = m.acquainted[lead] = m.proofs = m.judged = 0
        # The first beat of a shape can never be proof.
        out[k, SHOWN_AT], out[k, SHARE] = m.shown_at, _proofs(m, np.int64(_KEPT)) / min(max(m.judged - 1, 1), _KEPT)
    return out
