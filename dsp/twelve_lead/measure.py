"""Intervals, amplitudes and axes of a delineated median beat."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from dsp.blocks import Array
from dsp.jit import kernel
from dsp.twelve_lead.leads import keys
from dsp.twelve_lead.median import between, sample
from dsp.twelve_lead.waves import Waves

FORMULAS = ("bazett", "fridericia", "framingham", "hodges")
AMPLITUDES = ("r", "s", "st", "t")
ST_AFTER_MS = 60
_LEAST_R_MV = 0.05
_LEAST_AXIS_MV = 0.01  # a wave whose mean is smaller points nowhere


def corrected_qt(qt_ms: float, rr_ms: float) -> dict[str, float]:
    rr_s = rr_ms / 1000
    return {
        "bazett": qt_ms / math.sqrt(rr_s),
        "fridericia": qt_ms / math.cbrt(rr_s),
        "framingham": qt_ms + 154 * (1 - rr_s),
        "hodges": qt_ms + 1.75 * (60 / rr_s - 60),
    }


def from_baseline(leads: Array, waves: Waves) -> Array:
    """The leads, with zero at the median of the last 20 ms of the PR segment."""
    level = np.sort(leads[:, between(waves.qrs_onset_ms - 22, waves.qrs_onset_ms - 2)], axis=1)
    return leads - level[:, level.shape[1] // 2, None]


@kernel
def r_and_s(qrs_mv: Array) -> tuple[float, float]:
    """R is the largest rise and S the deepest fall after an R wave. A QS complex counts as S."""
    r = s = fall = 0.0
    for value in qrs_mv:
        if value > r and r <= _LEAST_R_MV:
            s = 0.0  # what fell before this was a Q wave
        r, s, fall = max(r, value), max(s, -value), max(fall, -value)
    return r, fall if fall > 4 * r else s  # beside a deep fall, a late ripple or a raised J point is no R wave


def amplitudes(leads_mv: Mapping[str, Array], waves: Waves) -> dict[str, float | None]:
    """R and S as magnitudes; the ST level and the T wave with their signs."""
    if not leads_mv:
        return {}
    rows, st = np.array(list(leads_mv.values())), sample(waves.qrs_end_ms + ST_AFTER_MS)
    table = np.full((len(rows), len(AMPLITUDES)), np.nan)
    table[:, :2] = [r_and_s(qrs) for qrs in rows[:, between(waves.qrs_onset_ms, waves.qrs_end_ms)]]
    table[:, 2] = rows[:, st - 5 : st + 5].mean(axis=1)
    if waves.t_peak_ms is not None:
        t_waves = rows[:, between(max(waves.t_peak_ms - 40, waves.qrs_end_ms + 20), waves.t_peak_ms + 40)]
        table[:, 3] = t_waves[np.arange(len(rows)), np.abs(t_waves).argmax(axis=1)]
    values = [None if math.isnan(mv) else mv for mv in (table.round(3) + 0.0).ravel().tolist()]  # + 0.0 clears -0.0
    return dict(zip(amplitude_names(tuple(leads_mv)), values, strict=True))


@functools.lru_cache(256)
def amplitude_names(leads: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{wave}_{lead}_mv" for lead in keys(leads) for wave in AMPLITUDES)


def axis_deg(leads_mv: Mapping[str, Array], onset_ms: float | None, end_ms: float | None) -> int | None:
    """The frontal axis of a wave, from its area in I and aVF."""
    if onset_ms is None or end_ms is None or "I" not in leads_mv or "aVF" not in leads_mv:
        return None
    wave = between(onset_ms, end_ms)
    left, down = float(leads_mv["I"][wave].mean()), float(leads_mv["aVF"][wave].mean()) * 2 / math.sqrt(3)
    return round(math.degrees(math.atan2(down, left))) if math.hypot(left, down) > _LEAST_AXIS_MV else None


def intervals(waves: Waves, rr_ms: float, formula: str, leads_mv: Mapping[str, Array]) -> dict[str, float | None]:
    onset = waves.qrs_onset_ms
    qt_ms = None if waves.t_end_ms is None else round(waves.t_end_ms - onset)
    qtc = {} if qt_ms is None else {name: round(ms) for name, ms in corrected_qt(qt_ms, rr_ms).items()}
    return {
        "pr_ms": None if waves.p_onset_ms is None else round(onset - waves.p_onset_ms),
        "qrs_ms": round(waves.qrs_end_ms - onset),
        "qt_ms": qt_ms,
        "qtc_ms": qtc.get(formula),
        "rr_ms": round(rr_ms),
        "qrs_axis_deg": axis_deg(leads_mv, onset, waves.qrs_end_ms),
        "p_axis_deg": axis_deg(leads_mv, waves.p_onset_ms, waves.p_end_ms),
        "t_axis_deg": axis_deg(leads_mv, waves.t_onset_ms, waves.t_end_ms),
        **{f"qtc_{name}_ms": qtc.get(name) for name in FORMULAS},
    }
