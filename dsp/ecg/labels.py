"""Describes a beat to the labelling network: against the patient's dominant beat, by width, and by prematurity."""

import numpy as np

from dsp.blocks import Array
from dsp.ecg.inputs import Label as In
from dsp.ecg.shapes import P_FIRST, P_LENGTH, breadth, p_correlation, trust
from dsp.ecg.state import BEFORE, HISTORY, QRS, SHAPES, TINY, State, correlation, log_ratio, order, spread
from dsp.jit import vector_kernel

LABELS = "NSVFQ"
N, S, V, F, Q = range(5)

_QRS_FIRST = BEFORE - QRS


@vector_kernel
def _sketch(beat: Array, scale: float, f: Array) -> None:
    """40 values: the QRS in full, and what is before and after it at half the rate."""
    base = (beat[_QRS_FIRST - 1] + beat[_QRS_FIRST] + beat[_QRS_FIRST + 1]) / 3
    for i in range(10):
        f[i] = (beat[2 * i] + beat[2 * i + 1]) / 2
    for i in range(24):
        f[10 + i] = beat[_QRS_FIRST + i]
    for i in range(6):
        f[34 + i] = (beat[BEFORE + QRS + 2 * i] + beat[BEFORE + QRS + 2 * i + 1]) / 2
    for i in range(40):
        value = (f[i] - base) * scale
        f[i] = 2 * value / (1 + 0.5 * abs(value))


@vector_kernel
def _activity(beat: Array) -> tuple[float, float, float]:
    """How long the QRS moves, its steepest slope, and the slope of its first 40 ms as a share of that."""
    steepest = TINY
    for i in range(_QRS_FIRST, BEFORE + QRS):
        steepest = max(steepest, abs(beat[i + 1] - beat[i]))
    moving, first, early = 0.0, -1, 0.0
    for i in range(_QRS_FIRST - 2, BEFORE + QRS + 2):
        share = abs(beat[i + 1] - beat[i]) / steepest
        moving += min(share / 0.3, 1.0) ** 2
        if first < 0 and share > 0.15:
            first = i
        if first >= 0 and i < first + 5:
            early = max(early, share)
    return moving, steepest, early


@vector_kernel
def _unevenness(beat: Array, other: Array, share: float) -> float:
    """RMS of the stretch before a QRS, less a share of another's, about its straight-line trend."""
    middle, total, tilt, power = (P_LENGTH - 1) / 2, 0.0, 0.0, 0.0
    for i in range(P_LENGTH):
        value = beat[P_FIRST + i] - share * other[P_FIRST + i]
        total, tilt, power = total + value, tilt + value * (i - middle), power + value * value
    return np.sqrt(max(power - total**2 / P_LENGTH - 12 * tilt**2 / (P_LENGTH**3 - P_LENGTH), 0.0) / P_LENGTH)


@vector_kernel
def _describe_p_wave(s: State, lead: int, beat: Array, usual: Array, usual_size: float, f: Array) -> None:
    misfit, p_size, typical = _unevenness(beat, usual, 1.0), _unevenness(usual, usual, 0.0), s.p_misfit[lead]
    f[In.p_misfit], f[In.dominant_p_size] = log_ratio(misfit, p_size), log_ratio(p_size, 0.02 * usual_size)
    f[In.p_size_over_dominant] = 1.5 * log_ratio(_unevenness(beat, beat, 0.0), p_size)
    f[In.p_misfit_over_usual] = 1.5 * log_ratio(misfit, typical) if s.beats > 3 else 0.0
    # Steps of one size make it follow the median.
    s.p_misfit[lead] = typical * (1.07 if misfit > typical else 0.92) if typical > 0.02 * misfit else misfit


@vector_kernel
def _rhythm(s: State) -> tuple[float, float, float, float]:
    """Of the last intervals: median, upper quartile, the share that hardly changed, and a change that is small."""
    if s.beats < 2:
        return s.usual, s.usual, 0.5, 0.05
    n, steady = min(HISTORY, s.beats - 1), 0.0
    for i in range(n):
        s.scratch[i] = abs(s.history[i] / s.history[min(i + 1, HISTORY - 1)] - 1)
        steady += (s.scratch[i] < 0.06) / n
    order(s.scratch, n)
    least_scatter = s.scratch[n // 3] + 0.008
    for i in range(n):
        s.scratch[i] = s.history[i]
    order(s.scratch, n)
    return np.float64(s.scratch[n // 2]), np.float64(s.scratch[3 * n // 4]), steady, least_scatter


@vector_kernel
def describe_beat(
    s: State, shape: int, similarity: float, interval: float, paced: bool | np.bool_, noise: Array
) -> tuple[float, float]:
    """Fill the features of `s.beat` on each lead. Returns its width and P-wave correlation over the leads."""
    dominant, window = s.dominant, np.int64(2 * QRS)
    total, width, p_wave, counted = TINY, 0.0, 0.0, TINY
    median, longer, steady, least_scatter = _rhythm(s)
    for other in range(SHAPES):
        counted += s.count[other]
    for lead in range(s.leads):
        if not s.used[lead]:
            continue
        f, beat = s.label_features[lead], s.beat[lead]
        usual = s.template[dominant, lead] if s.template_power[dominant, lead] > 0 else beat
        size, usual_size = spread(beat[_QRS_FIRST:], window), spread(usual[_QRS_FIRST:], window)
        sign = 1.0 if 2 * usual[BEFORE] >= usual[BEFORE - 7] + usual[BEFORE + 7] else -1.0
        _sketch(beat, sign / (size + TINY), f)
        _sketch(usual, sign / (usual_size + TINY), f[40:])
        own_breadth, usual_breadth = breadth(beat), breadth(usual)
        moving, steepest, early = _activity(beat)
        usual_moving, usual_steepest, usual_early = _activity(usual)
        fit = correlation(beat[_QRS_FIRST:], usual[_QRS_FIRST:], window)
        own = s.template[shape, lead] if shape >= 0 and s.template_power[shape, lead] > 0 else beat
        f[In.like_dominant] = fit
        f[In.very_like_dominant] = -np.log(1.005 - min(fit, 1.0)) / 2 - 1
        f[In.size_over_dominant] = 2 * log_ratio(size, usual_size)
        f[In.slope_over_dominant] = 2 * log_ratio(steepest, usual_steepest)
        f[In.width], f[In.dominant_width] = 2 * log_ratio(own_breadth, 2.0), 2 * log_ratio(usual_breadth, 2.0)
        f[In.width_over_dominant] = 3 * log_ratio(own_breadth, usual_breadth)
        f[In.duration], f[In.dominant_duration] = 2 * log_ratio(moving, 9.0), 2 * log_ratio(usual_moving, 9.0)
        f[In.duration_over_dominant] = 3 * log_ratio(moving, usual_moving)
        f[In.early_slope], f[In.dominant_early_slope] = 2 * early - 1, 2 * usual_early - 1
        f[In.p_like_dominant] = p_correlation(beat, usual)
        f[In.st_like_dominant] = correlation(beat[BEFORE + 6 :], usual[BEFORE + 6 :], np.int64(18))
        f[In.st_over_dominant] = log_ratio(
            spread(beat[BEFORE + 10 :], np.int64(14)), spread(usual[BEFORE + 10 :], np.int64(14))
        )
        f[In.noise] = log_ratio(noise[lead], 0.1)
        f[In.lead_noise] = log_ratio(s.quiet[lead], 0.1)
        f[In.lead_match] = 3 * (s.match[lead] - 0.8)
        f[In.shape_like_dominant] = correlation(own[_QRS_FIRST:], usual[_QRS_FIRST:], window)
        f[In.shape_width_over_dominant] = 3 * log_ratio(breadth(own), usual_breadth)
        f[In.shape_p_like_dominant] = p_correlation(own, usual)
        f[In.low_voltage] = min(log_ratio(usual_size, 1.0), 0.0) if s.calibrated[lead] else 0.0
        _describe_p_wave(s, lead, beat, usual, usual_size, f)
        weight = trust(s, lead)
        total, width = total + weight, width + weight * own_breadth
        p_wave += weight * (p_correlation(beat, own) if shape >= 0 else 0.0)

        f[In.interval_over_usual] = 3 * log_ratio(interval, s.usual)
        f[In.interval_over_dominant] = 3 * log_ratio(interval, s.pace[dominant]) if s.beats > 2 else 0.0
        f[In.interval_over_last] = 2 * log_ratio(interval, s.intervals[0])
        f[In.last_interval_over_usual] = 2 * log_ratio(s.intervals[0], s.usual)
        f[In.second_last_over_usual] = 2 * log_ratio(s.intervals[1], s.usual)
        f[In.interval] = 2 * log_ratio(interval, 90.0)
        f[In.scatter] = log_ratio(s.scatter + 0.01, 0.08)
        f[In.lateness_over_scatter] = min(max((interval / s.usual - 1) / (0.03 + s.scatter), -8.0), 8.0) / 3
        f[In.similarity] = 2 * similarity - 1
        f[In.very_similar] = -np.log(1.005 - similarity) / 2 - 1
        f[In.last_similarity] = 2 * s.last_similarity - 1
        f[In.is_dominant], f[In.is_new_shape], f[In.repeats_last_shape] = (
            shape == dominant,
            shape < 0,
            shape == s.last_shape,
        )
        f[In.dominant_credit] = np.log1p(s.credit[dominant]) - 3
        f[In.dominant_share] = s.count[dominant] / counted
        f[In.dominant_p_wave] = 2 * s.p_wave[dominant] - 1
        f[In.dominant_lateness] = 5 * s.early[dominant]
        f[In.dominant_repeats] = s.repeats[dominant]
        known = shape >= 0
        f[In.shape_count] = np.log1p(s.count[shape]) / 2 if known else 0.0
        f[In.shape_lateness] = 5 * s.early[shape] if known else 0.0
        f[In.shape_p_wave] = s.p_wave[shape] if known else 0.0
        f[In.shape_repeats] = s.repeats[shape] if known else 0.0
        f[In.shape_pace_over_dominant] = 3 * log_ratio(s.pace[shape], s.pace[dominant]) if known else 0.0
        f[In.last_beat_sure] = 2 * s.last_sure - 1
        f[In.few_beats_known] = s.beats < 3
        f[In.interval_over_median] = 4 * log_ratio(interval, median)
        f[In.interval_over_longer] = 4 * log_ratio(interval, longer)
        f[In.steady_share], f[In.least_scatter] = 3 * steady - 1.5, log_ratio(least_scatter, 0.03)
        f[In.lateness_over_least_scatter] = np.arcsinh((interval / s.usual - 1) / least_scatter)
        f[In.interval_over_sinus] = 4 * log_ratio(interval, s.sinus)
        f[In.sinus_scatter] = log_ratio(s.sinus_scatter, 0.05)
        f[In.last_was_supraventricular], f[In.last_was_ventricular] = s.last_label == S, s.last_label == V
        f[In.supraventricular_share] = 3 * s.supraventricular
        f[In.dominant_seen_slow], f[In.paced] = s.seen_slow[dominant], paced
        for i in range(In.settled.value, len(f)):
            f[i] = 0
    s.last_interval, s.last_median, s.last_least_scatter = interval, median, least_scatter
    return width / total, p_wave / total


@vector_kernel
def describe_pause(s: State, pause: float, similarity: float) -> None:
    """Add to the last beat's features what the beat after it, which is in `s.beat`, has shown."""
    for lead in range(s.leads):
        f, interval = s.label_features[lead], s.last_interval
        f[In.settled], f[In.next_similarity] = 1, 2 * similarity - 1
        f[In.pause_over_interval] = 3 * log_ratio(pause, interval)
        f[In.pause_over_median] = 4 * log_ratio(pause, s.last_median)
        f[In.pause_over_sinus] = 4 * log_ratio(pause, s.sinus)
        f[In.both_over_two_usual] = 5 * log_ratio(interval + pause, 2 * s.sinus)
        f[In.pause_over_least_scatter] = np.arcsinh((pause / interval - 1) / s.last_least_scatter)
        f[In.next_p_wave] = p_correlation(s.beat[lead], s.template[s.dominant, lead])
