"""Describes a candidate beat to the network: its shape, its surroundings, the patient's templates and the rhythm."""

import numpy as np

from dsp.blocks import Array
from dsp.ecg import leads
from dsp.ecg.inputs import LATE_WAVE
from dsp.ecg.inputs import Candidate as In
from dsp.ecg.nets import Count
from dsp.ecg.state import BEFORE, QRS, SHAPES, TINY, State, correlation, dot, log_ratio, since, spread
from dsp.jit import vector_kernel

ENVELOPE_LAG = 8  # the envelope is known this many ticks after the wave

_WAVE, _TEMPLATE, _ENVELOPE, _MATCHES = 0, 56, 80, 117
_WINDOW = 2 * QRS


@vector_kernel
def _shape(s: State, lead: int, tick: int, f: Array) -> tuple[float, float]:
    """The wave, scaled to its own largest deflection and turned upright. Returns that deflection and the span."""
    wave = since(s.wave[lead], tick - 48)
    base = np.float32(0)
    for i in range(32):
        base += wave[32 + i]
    base /= np.float32(32)
    peak = np.float32(TINY)
    for i in range(40, 57):
        if abs(wave[i] - base) > abs(peak):
            peak = wave[i] - base
    for i in range(16):
        f[_WAVE + i] = (wave[2 * i] + wave[2 * i + 1]) / 2
    for i in range(32):
        f[_WAVE + 16 + i] = wave[32 + i]
    for i in range(8):
        f[_WAVE + 48 + i] = (wave[64 + 2 * i] + wave[65 + 2 * i]) / 2
    for i in range(_TEMPLATE):
        f[i] = (f[i] - base) / peak
    return np.float64(peak), spread(wave[38:], np.int64(21))


@vector_kernel
def _surroundings(s: State, lead: int, tick: int, look: int, own: float, f: Array) -> tuple[float, float]:
    """Peaks of the envelope from 2.6 s before to as far as is known. Returns their largest and their mean."""
    envelope = since(s.envelope[lead], tick - 324)
    known = 324 + look - ENVELOPE_LAG
    start, highest, total = 0, own, 0.0
    for k in range(37):
        length = 16 if k < 16 else 8
        peak = np.float32(0)
        for i in range(start, min(start + length, known + 1), 2):
            peak = max(peak, envelope[i])
        f[_ENVELOPE + k] = 2 * peak / (peak + own) - 0.5 if start <= known else 0.0
        highest = max(highest, np.float64(peak))
        total += np.float64(peak) if 16 <= k < 28 else 0.0
        start += length
    return highest, total / 12


@vector_kernel
def _matches(s: State, lead: int, tick: int, look: int, f: Array) -> tuple[int, float]:
    """Similarity to the dominant beat around the candidate. Returns the best shift and the correlation there."""
    template, power = s.template_slope[s.dominant, lead], s.template_power[s.dominant, lead]
    slope = since(s.slope[lead], tick - 27 - QRS)
    n = min(27 + look - QRS - 1, 128)
    products, energies = s.scratch[:n], s.work[:n]
    for i in range(n):
        products[i], energies[i] = 0, 0
    for j in range(_WINDOW):
        weight, shifted = template[j], slope[j:]
        for i in range(n):
            products[i] += weight * shifted[i]
            energies[i] += shifted[i] * shifted[i]
    best = 27
    for i in range(23, 32):
        if products[i] > products[best]:
            best = i
    fit = products[best] / np.sqrt(energies[best] * power + TINY**4)
    offset = np.float32(power + TINY**2)
    for i in range(n):
        products[i] = 2 * products[i] / (energies[i] + offset)
    start = 0
    for k in range(16):
        length = 6 if k < 8 else 10
        peak = np.float32(0)
        for i in range(start, min(start + length, n)):
            peak = max(peak, products[i])
        f[_MATCHES + k] = 2 * peak * peak
        start += length
    return best - 27, fit


@vector_kernel
def _other_shapes(s: State, lead: int, tick: int) -> tuple[float, float]:
    """The best similarity to a shape that is not the dominant one but has come before, and how common that is."""
    slope = since(s.slope[lead], tick - QRS - 3)
    energy = dot(slope[3:], slope[3:], np.int64(_WINDOW))
    best, count = 0.0, 0.0
    for shape in range(SHAPES):
        if shape != s.dominant and s.count[shape] > 1.2:
            for shift in range(7):
                product = dot(slope[shift:], s.template_slope[shape, lead], np.int64(_WINDOW))
                similarity = 2 * product / (energy + s.template_power[shape, lead] + TINY**2)
                if similarity > best:
                    best, count = min(similarity, 1.0), s.count[shape]
    return best, count


@vector_kernel
def _like_p_wave(s: State, lead: int, tick: int) -> float:
    """The best similarity, in shape and size, to what comes before the dominant beat's QRS."""
    template, before, slope = s.template[s.dominant, lead], s.scratch, since(s.slope[lead], tick - 5)
    for i in range(BEFORE - 8):
        before[i] = template[i + 4] + template[i + 3] - template[i + 1] - template[i]
    n = np.int64(11)
    energy, best = dot(slope, slope, n) + TINY**2, 0.0
    for shift in range(BEFORE - 8 - n + 1):
        best = max(best, 2 * dot(slope, before[shift:], n) / (energy + dot(before[shift:], before[shift:], n)))
    return best


@vector_kernel
def bend(wave: Array, first: Count, last: Count, reach: Count) -> float:
    """How far the wave rises above, or falls below, its own chord. Drift does not, and noise is smoothed."""
    most = 0.0
    for i in range(first, last, 2):
        ends = wave[i - reach] + wave[i - reach + 1] + wave[i + reach] + wave[i + reach - 1]
        most = max(most, abs((wave[i - 1] + wave[i] + wave[i + 1]) / 3 - ends / 4))
    return most


@vector_kernel
def _anatomy(s: State, lead: int, tick: int, look: int, peak: float, f: Array) -> None:
    """What tells a heartbeat from a spike, a pop or a P wave, without a template."""
    wave = since(s.wave[lead], tick - 48)
    slopes, bends, up, down = TINY**2, TINY**2, TINY, TINY
    for i in range(40, 57):
        step = np.float64(wave[i + 1] - wave[i])
        slopes, bends = slopes + step * step, bends + (step - wave[i] + wave[i - 1]) ** 2
        up, down = max(up, step), max(down, -step)
    f[In.sharpness] = 2 * log_ratio(bends, 0.6 * slopes)
    f[In.lopsidedness] = 2 * log_ratio(up, down) * np.sign(peak)
    f[In.repolarisation] = log_ratio(bend(wave, np.int64(66), min(108, 38 + look), np.int64(10)), 0.1 * abs(peak))
    f[In.bend_before] = log_ratio(bend(wave, np.int64(13), np.int64(35), np.int64(6)), 0.1 * abs(peak))
    base = (wave[36] + wave[37] + wave[38] + wave[39]) / 4
    for k in range(LATE_WAVE):
        i = 80 + 4 * k
        value = ((wave[i] + wave[i + 1] + wave[i + 2] + wave[i + 3]) / 4 - base) / peak if i + 3 <= 48 + look else 0.0
        f[In.late_wave_0 + k] = 3 * value / (1 + abs(value))


@vector_kernel
def _other_leads(s: State, lead: int, tick: int, f: Array) -> None:
    f[In.lead_shows_beats], f[In.lead_fault] = 2 * s.shows[lead] - 1, s.fault[lead] / 2
    missed = seen = flat = 0.0
    own = leads.peak_near(s, lead, tick)
    for other in range(s.leads):
        if other != lead and s.missing_at[other] < tick - 8:
            peak = leads.peak_near(s, other, tick)
            if not s.left_out[other]:
                missed = max(missed, s.shows[other] * (1 - min(2.5 * peak / (s.beat_level[other] + TINY), 1.0)))
            seen = max(seen, min(max(log_ratio(peak, 1.5 * s.floor[other]), 0.0), 1.5))
            flat = max(flat, log_ratio(own, peak) - 1)
    f[In.missed_by_witness], f[In.seen_by_other], f[In.other_lead_flat] = 2 * missed, seen, flat


@vector_kernel
def describe(s: State, lead: int, tick: int, look: int) -> float:
    """Fill a lead's features for the candidate at `tick`, with `look` ticks after it in view. Returns its span."""
    f = s.candidate_features[lead]
    envelope, centre = since(s.envelope[lead], tick - 3), 3
    for i in range(7):
        if envelope[i] > envelope[centre]:
            centre = i
    own = envelope[centre] + TINY
    peak, size = _shape(s, lead, tick, f)
    highest, around = _surroundings(s, lead, tick, look, own, f)
    shift, fit = _matches(s, lead, tick, look, f)
    template = s.template[s.dominant, lead][BEFORE - QRS - shift :]
    base = (template[0] + template[_WINDOW - 1]) / 2
    for i in range(_WINDOW):
        f[_TEMPLATE + i] = (template[i] - base) / peak
    for i in range(_ENVELOPE):
        f[i] = 2 * f[i] / (np.float32(1) + np.float32(0.5) * abs(f[i]))
    other, count = _other_shapes(s, lead, tick)

    waited, previous, window = tick - s.last, s.intervals[0], np.int64(_WINDOW)
    here = since(s.slope[lead], tick - QRS)
    f[In.prominence] = own / highest
    f[In.over_recent_beats] = log_ratio(own, s.level[lead]) if s.beats else 0.0
    f[In.over_last_beat] = log_ratio(own, s.last_level[lead]) if s.beats else 0.0
    f[In.over_last_second] = log_ratio(own, 2 * s.floor[lead])
    f[In.over_surroundings] = log_ratio(own, 2 * around)
    f[In.size_mv] = min(log_ratio(size, 0.5), 1.5) if s.calibrated[lead] else 0.0
    f[In.calibrated] = s.calibrated[lead]
    f[In.like_dominant] = 2 * fit
    f[In.very_like_dominant] = -np.log(1.01 - min(fit, 1.0)) / 2
    f[In.like_other_shape] = 2 * other * other
    f[In.other_shape_count] = np.log1p(count) / 2
    f[In.dominant_count] = np.log1p(s.count[s.dominant]) / 2
    f[In.lead_match] = 3 * (s.match[lead] - 0.7)
    f[In.lead_noise] = log_ratio(s.quiet[lead], 0.15)
    f[In.like_one_interval_ago] = (
        correlation(here, since(s.slope[lead], tick - QRS - int(previous + 0.5)), window) if previous < 300 else 0.0
    )
    f[In.like_last_beat] = 0.0
    if waited < 300:
        for shift in range(-3, 4):
            f[In.like_last_beat] = max(
                f[In.like_last_beat], correlation(here, since(s.slope[lead], int(s.last) - QRS + shift), window)
            )
    f[In.waited] = log_ratio(waited, 80.0)
    f[In.within_t_wave] = min(max((60 - waited) / 15, 0.0), 3.0)
    f[In.waited_over_usual] = 1.5 * min(log_ratio(waited, s.usual), 1.5)
    f[In.on_time] = 2 * np.exp(-(((waited / s.usual - 1) / (0.06 + s.scatter)) ** 2))
    f[In.compensates] = 2 * np.exp(
        -((((waited + previous) / s.usual - (1 if previous < 0.7 * s.usual else 2)) / 0.12) ** 2)
    )
    f[In.waited_over_second_last] = min(log_ratio(waited, s.intervals[1]), 1.5)
    f[In.usual_interval] = log_ratio(s.usual, 90.0)
    f[In.scatter] = log_ratio(s.scatter + 0.01, 0.08)
    f[In.last_beat_trust] = 2 * s.last_sure - 1 + s.last_similarity
    f[In.look] = (look - 34) / 36
    f[In.near_gap] = s.missing_at[lead] > tick - 48
    f[In.like_p_wave] = 2 * _like_p_wave(s, lead, tick) ** 2 if own < 0.5 * s.level[lead] else 0.0
    f[In.size_over_dominant] = (
        log_ratio(size, spread(s.template[s.dominant, lead][BEFORE - QRS :], window)) if s.beats else 0.0
    )
    f[In.steepness] = log_ratio(own / (size + TINY), 0.7) * 2
    f[In.dominant_width] = log_ratio(s.width[s.dominant], 2.0) * 2 if s.beats else 0.0
    f[In.last_interval_over_usual] = 2 * log_ratio(previous, s.usual)
    f[In.log_prominence] = log_ratio(own, highest)
    f[In.few_beats_known] = max(4 - s.beats, 0) / 2
    f[In.just_started] = max(1 - (tick - s.first_tick) / 300, 0.0)
    f[In.paced_patient] = s.paced
    f[In.spike_cut] = tick - 36 < s.cut_at[0] < tick + 6 or tick - 36 < s.cut_at[1] < tick + 6
    f[In.long_silence] = min(max(waited - 250, 0.0) / 500, 1.0) if s.beats else 0.0
    _anatomy(s, lead, tick, look, peak, f)
    _other_leads(s, lead, tick, f)
    return size
