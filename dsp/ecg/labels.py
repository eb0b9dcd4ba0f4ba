"""Describes a beat to the labelling network: against the patient's dominant beat, by width, and by prematurity."""

import numpy as np

from dsp.blocks import Array
from dsp.ecg.shapes import breadth, p_correlation, trust
from dsp.ecg.state import BEFORE, QRS, SHAPES, TINY, State, correlation, log_ratio, spread
from dsp.jit import vector_kernel

LABELS = "NSVFQ"
WAVES = 80  # the features before this are samples of the beat and of the dominant beat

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
def describe_beat(s: State, shape: int, similarity: float, interval: float, noise: Array) -> tuple[float, float]:
    """Fill the features of `s.beat` on each lead. Returns its width and P-wave correlation over the leads."""
    dominant, window = s.dominant, np.int64(2 * QRS)
    total, width, p_wave, counted = TINY, 0.0, 0.0, TINY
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
        g = f[WAVES:]
        g[0] = fit
        g[1] = -np.log(1.005 - min(fit, 1.0)) / 2 - 1
        g[2] = 2 * log_ratio(size, usual_size)
        g[3] = 2 * log_ratio(steepest, usual_steepest)
        g[4], g[5] = 2 * log_ratio(own_breadth, 2.0), 2 * log_ratio(usual_breadth, 2.0)
        g[6] = 3 * log_ratio(own_breadth, usual_breadth)
        g[7], g[8] = 2 * log_ratio(moving, 9.0), 2 * log_ratio(usual_moving, 9.0)
        g[9] = 3 * log_ratio(moving, usual_moving)
        g[10], g[11] = 2 * early - 1, 2 * usual_early - 1
        g[12] = p_correlation(beat, usual)
        g[13] = correlation(beat[BEFORE + 6 :], usual[BEFORE + 6 :], np.int64(18))
        g[14] = log_ratio(spread(beat[BEFORE + 10 :], np.int64(14)), spread(usual[BEFORE + 10 :], np.int64(14)))
        g[15] = log_ratio(noise[lead], 0.1)
        g[16] = log_ratio(s.quiet[lead], 0.1)
        g[17] = 3 * (s.match[lead] - 0.8)
        g[18] = correlation(own[_QRS_FIRST:], usual[_QRS_FIRST:], window)
        g[19] = 3 * log_ratio(breadth(own), usual_breadth)
        g[20] = p_correlation(own, usual)
        g[21] = min(log_ratio(usual_size, 1.0), 0.0) if s.calibrated[lead] else 0.0
        weight = trust(s, lead)
        total, width = total + weight, width + weight * own_breadth
        p_wave += weight * (p_correlation(beat, own) if shape >= 0 else 0.0)

        g[22] = 3 * log_ratio(interval, s.usual)
        g[23] = 3 * log_ratio(interval, s.pace[dominant]) if s.beats > 2 else 0.0
        g[24] = 2 * log_ratio(interval, s.intervals[0])
        g[25] = 2 * log_ratio(s.intervals[0], s.usual)
        g[26] = 2 * log_ratio(s.intervals[1], s.usual)
        g[27] = 2 * log_ratio(interval, 90.0)
        g[28] = log_ratio(s.scatter + 0.01, 0.08)
        g[29] = min(max((interval / s.usual - 1) / (0.03 + s.scatter), -8.0), 8.0) / 3
        g[30] = 2 * similarity - 1
        g[31] = -np.log(1.005 - similarity) / 2 - 1
        g[32] = 2 * s.last_similarity - 1
        g[33], g[34], g[35] = shape == dominant, shape < 0, shape == s.last_shape
        g[36] = np.log1p(s.credit[dominant]) - 3
        g[37] = s.count[dominant] / counted
        g[38] = 2 * s.p_wave[dominant] - 1
        g[39] = 5 * s.early[dominant]
        g[40] = s.repeats[dominant]
        known = shape >= 0
        g[41] = np.log1p(s.count[shape]) / 2 if known else 0.0
        g[42] = 5 * s.early[shape] if known else 0.0
        g[43] = s.p_wave[shape] if known else 0.0
        g[44] = s.repeats[shape] if known else 0.0
        g[45] = 3 * log_ratio(s.pace[shape], s.pace[dominant]) if known else 0.0
        g[46] = 2 * s.last_sure - 1
        g[47] = s.beats < 3
    return width / total, p_wave / total
