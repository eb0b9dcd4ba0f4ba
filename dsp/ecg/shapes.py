"""The patient's own beat shapes: aligning a beat with them, learning them, and choosing the dominant one."""

import numpy as np

from dsp.blocks import Array
from dsp.ecg.state import BEFORE, QRS, SHAPES, SPAN, TINY, State, correlation, dot, since
from dsp.jit import vector_kernel

SAME = 0.82  # similarity from which a beat belongs to a shape
P_FIRST, P_LENGTH = 2, 20  # from 240 to 80 ms before the QRS centre
TACHYCARDIA_TICKS = 75.0  # 100 bpm

_SHIFT = 6
_FADING = 0.97
_WINDOW = 2 * QRS


@vector_kernel
def trust(s: State, lead: int) -> float:
    """A lead's weight: high where beats stand out from what lies between them and keep their shape."""
    if not s.used[lead]:
        return 0.0
    unrest = max(s.quiet[lead], 0.7 * s.floor[lead] / (s.level[lead] + TINY) - 0.15)
    return (s.match[lead] ** 2 + 0.01) / (0.01 + unrest * unrest)


@vector_kernel
def _fit(s: State, shape: int, tick: int) -> tuple[float, float]:
    """The best similarity of the beat near `tick` to a shape, and the shift that gives it, finer than a tick."""
    products, window = s.scratch, np.int64(_WINDOW)
    for i in range(2 * _SHIFT + 1):
        products[i] = 0
    total = TINY
    for lead in range(s.leads):
        if s.used[lead] and s.template_power[shape, lead] > 0:
            slope, weight = since(s.slope[lead], tick - QRS - _SHIFT), trust(s, lead)
            energy = dot(slope[_SHIFT:], slope[_SHIFT:], window)
            power = s.template_power[shape, lead]
            # Halfway between a correlation and a distance: breathing changes a beat's size, but not by much.
            scale = weight / (0.5 * np.sqrt(energy * power) + 0.25 * (energy + power) + TINY**2)
            total += weight
            for i in range(2 * _SHIFT + 1):
                products[i] += scale * dot(slope[i:], s.template_slope[shape, lead], window)
    best = 1
    for i in range(2, 2 * _SHIFT):
        if products[i] > products[best]:
            best = i
    left, top, right = products[best - 1], products[best], products[best + 1]
    bend = 2 * top - left - right
    fine = min(max((right - left) / (2 * bend), -0.5), 0.5) if bend > 0 else 0.0
    return min((top + 0.25 * (right - left) * fine) / total, 1.0), best - _SHIFT + fine


@vector_kernel
def _apex(s: State, tick: int) -> float:
    """The shift to the largest deflection on the best lead, for a beat of a new shape."""
    lead = 0
    for other in range(s.leads):
        if trust(s, other) > trust(s, lead):
            lead = other
    wave, best, height = since(s.wave[lead], tick - 16), 16, -1.0
    for i in range(12, 21):
        rise = abs(2 * wave[i] - wave[i - 6] - wave[i + 6])
        if rise > height:
            best, height = i, rise
    bend = 2 * wave[best] - wave[best - 1] - wave[best + 1]
    return best - 16 + (min(max((wave[best + 1] - wave[best - 1]) / (2 * bend), -0.5), 0.5) if bend != 0 else 0.0)


@vector_kernel
def locate(s: State, tick: int) -> tuple[float, int, float]:
    """A beat's exact position, its shape (-1 if new) and its similarity to the dominant one. Fills `s.beat`."""
    similarity, shift = _fit(s, s.dominant, tick)
    shape, best, own_shift = s.dominant, similarity + 0.03, shift
    if similarity < 0.93:
        for other in range(SHAPES):
            if other != s.dominant and s.count[other] > 0:
                fit, moved = _fit(s, other, tick)
                if fit > best:
                    shape, best, own_shift = other, fit, moved
    if best < SAME:
        shape, own_shift = -1, _apex(s, tick)
    # All beats that resemble the dominant one are timed by it, so that intervals do not jump between templates.
    position = tick + (shift if similarity > 0.7 else own_shift)
    whole = int(np.floor(position))
    u = np.float32(position - whole)
    for lead in range(s.leads):
        wave, beat = since(s.wave[lead], whole - BEFORE - 1), s.beat[lead]
        for i in range(SPAN):
            a, b, c, d = wave[i], wave[i + 1], wave[i + 2], wave[i + 3]
            beat[i] = b + 0.5 * u * (c - a + u * (2 * a - 5 * b + 4 * c - d + u * (3 * (b - c) + d - a)))
    return position, shape, similarity


@vector_kernel
def breadth(beat: Array) -> float:
    """A measure of QRS width that needs no boundaries: its size over its steepness, in ticks."""
    base = (beat[BEFORE - QRS] + beat[BEFORE - QRS + 1] + beat[BEFORE - QRS + 2]) / 3
    size = steepness = TINY**2
    for i in range(BEFORE - QRS + 2, BEFORE + QRS - 2):
        size += (beat[i] - base) ** 2
        steepness += (beat[i + 1] - beat[i]) ** 2
    return min(max(np.sqrt(size / steepness), 0.8), 8.0)


@vector_kernel
def p_correlation(beat: Array, template: Array) -> float:
    """Correlation of the stretches before two QRS complexes, each without its straight-line trend."""
    middle = (P_LENGTH - 1) / 2
    sa = sb = ta = tb = aa = bb = ab = 0.0
    for i in range(P_LENGTH):
        a, b = np.float64(beat[P_FIRST + i]), np.float64(template[P_FIRST + i])
        sa, sb, ta, tb = sa + a, sb + b, ta + a * (i - middle), tb + b * (i - middle)
        aa, bb, ab = aa + a * a, bb + b * b, ab + a * b
    trend = P_LENGTH * (P_LENGTH**2 - 1) / 12
    aa, bb = aa - sa * sa / P_LENGTH - ta * ta / trend, bb - sb * sb / P_LENGTH - tb * tb / trend
    return (ab - sa * sb / P_LENGTH - ta * tb / trend) / np.sqrt(max(aa * bb, 1e-36))


@vector_kernel
def _standing(s: State, shape: int) -> float:
    """A dominant beat is common, on time and narrow."""
    return s.credit[shape] * np.exp(4 * min(max(s.early[shape], -0.4), 0.05)) / s.width[shape] ** 1.5


@vector_kernel
def learn(s: State, shape: int, interval: float, width: float, p_wave: float) -> int:
    """Add `s.beat` to its shape, or put it in place of the rarest one. Returns the shape."""
    new = shape < 0
    if new:
        shape = 0 if s.dominant else 1
        for other in range(SHAPES):
            if other != s.dominant and s.count[other] < s.count[shape]:
                shape = other
        s.count[shape] = s.credit[shape] = s.seen_slow[shape] = 0
    dominant = s.dominant
    # A wide tachycardia must never become what is normal for this patient.
    racing = interval < min(TACHYCARDIA_TICKS, 0.85 * s.pace[dominant]) and width > 1.1 * s.width[dominant]
    racing = racing and shape != dominant and s.credit[dominant] > 3
    for other in range(SHAPES):
        s.count[other] *= _FADING
        s.credit[other] *= 1.0 if racing else _FADING
    s.count[shape] += 1
    s.credit[shape] += 0.0 if racing else 1.0
    rate = max(1 / s.count[shape], 0.1)
    local = (s.intervals[0] + s.intervals[1] + s.intervals[2] + s.intervals[3]) / 4
    early = min(max(np.log(interval / local), -0.7), 0.3) if s.beats > 1 else 0.0
    s.early[shape] += rate * (early - s.early[shape])
    s.width[shape] += rate * (width - s.width[shape])
    s.pace[shape] += rate * (interval - s.pace[shape])
    if s.count[shape] > 3 and s.pace[shape] > TACHYCARDIA_TICKS:
        s.seen_slow[shape] = 1
    s.p_wave[shape] += rate * (p_wave - s.p_wave[shape])
    s.repeats[shape] += rate * ((shape == s.last_shape and not new) - s.repeats[shape])
    for lead in range(s.leads):
        template, beat, slope = s.template[shape, lead], s.beat[lead], s.template_slope[shape, lead]
        if not s.used[lead]:
            if new:
                template[:], slope[:], s.template_power[shape, lead] = 0, 0, 0
            continue
        known = not new and s.template_power[shape, lead] > 0
        fit = correlation(beat[BEFORE - QRS :], template[BEFORE - QRS :], np.int64(_WINDOW)) if known else 0.0
        if not new:
            s.match[lead] += 0.15 * (max(fit, 0.0) - s.match[lead])
        elif s.beats:
            s.match[lead] *= 0.97
        step = np.float32(rate if known else 1.0)
        if known and fit < 0.7:
            step *= np.float32(0.3)  # probably noise on this lead alone
        for i in range(SPAN):
            template[i] += step * (beat[i] - template[i])
        for i in range(_WINDOW):
            k = BEFORE - QRS + i
            slope[i] = template[k + 2] + template[k + 1] - template[k - 1] - template[k - 2]
        s.template_power[shape, lead] = dot(slope, slope, np.int64(_WINDOW))
    if s.count[dominant] == 0 or _standing(s, shape) > 1.15 * _standing(s, dominant):
        s.dominant = shape
    return shape
