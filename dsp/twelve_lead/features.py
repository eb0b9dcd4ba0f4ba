"""What a model of hypertrophy may use."""

from collections.abc import Mapping

import numpy as np

from dsp.blocks import TWELVE_LEADS, Array
from dsp.twelve_lead import measure
from dsp.twelve_lead.criteria import LEADS
from dsp.twelve_lead.median import STEP_MS, TIMES_MS, between
from dsp.twelve_lead.waves import Waves

_SMOOTH_MS = 6.0  # after this Gaussian, a QRS has the same height at 100 Hz as at 500 Hz
_LATERAL = ("i", "avl", "v5", "v6")
AMPLITUDES = measure.amplitude_names(TWELVE_LEADS)
SHIPPED = (
    *("smooth_sokolow_lyon_mv", "smooth_cornell_mv", "smooth_gubner_mv", "smooth_r_i_mv", "smooth_r_avl_mv"),
    *("smooth_r_v5_v6_mv", "smooth_r_v4_v6_mv", "smooth_s_v1_mv", "smooth_s_v1_v3_mv", "smooth_total_qrs_mv"),
    *("smooth_voltage_ratio", "smooth_lateral_st_mv", "smooth_lateral_t_mv", "smooth_p_terminal_v1_mv"),
    *("r_peak_time_ms", "qrs_ms", "qrs_over_120_ms", "age_years", "male"),
)
OFFERED = tuple(dict.fromkeys((*SHIPPED, *AMPLITUDES, *(f"smooth_{name}" for name in AMPLITUDES))))


def r_peak_time_ms(wave_mv: Array, waves: Waves) -> float:
    qrs = between(waves.qrs_onset_ms, waves.qrs_end_ms)
    return float(TIMES_MS[qrs][wave_mv[qrs].argmax()]) - waves.qrs_onset_ms


def of_ecg(leads_mv: Mapping[str, Array], waves: Waves) -> dict[str, float | None]:
    """All but the patient's age and sex and the unsmoothed amplitudes, from all twelve leads."""
    bell = np.exp(-0.5 * (np.arange(-12, 13) * STEP_MS / _SMOOTH_MS) ** 2)
    smooth = np.array([np.convolve(leads_mv[name], bell / bell.sum(), "same") for name in TWELVE_LEADS])
    smooth = measure.from_baseline(smooth, waves)
    found = measure.amplitudes(dict(zip(TWELVE_LEADS, smooth, strict=True)), waves)
    r, s, st, t = ({lead: found[f"{wave}_{lead}_mv"] or 0.0 for lead in LEADS} for wave in measure.AMPLITUDES)
    left = max(r["v5"], r["v6"])
    p_end = np.zeros(1)
    if waves.p_peak_ms is not None and waves.p_end_ms is not None:
        p_end = smooth[LEADS.index("v1"), between(waves.p_peak_ms, waves.p_end_ms)]
    sums = {
        "sokolow_lyon_mv": s["v1"] + left,
        "cornell_mv": r["avl"] + s["v3"],
        "gubner_mv": r["i"] + s["iii"],
        "r_v5_v6_mv": left,
        "r_v4_v6_mv": max(r["v4"], left),
        "s_v1_v3_mv": max(s["v1"], s["v2"], s["v3"]),
        "total_qrs_mv": float(np.ptp(smooth[:, between(waves.qrs_onset_ms, waves.qrs_end_ms)], axis=1).sum()),
        # A reader needs only one tall wave: the largest of four voltages, each over its customary limit.
        "voltage_ratio": max((s["v1"] + left) / 3.5, r["avl"] / 1.1, left / 2.6, r["i"] / 1.5),
        "lateral_st_mv": sum(st[lead] for lead in _LATERAL) / len(_LATERAL),
        "lateral_t_mv": sum(t[lead] for lead in _LATERAL) / len(_LATERAL),
        "p_terminal_v1_mv": float(p_end.min()),
    }
    found |= {name: round(value, 3) for name, value in sums.items()}
    qrs_ms = round(waves.qrs_end_ms - waves.qrs_onset_ms)
    return {f"smooth_{name}": value for name, value in found.items()} | {
        "r_peak_time_ms": round(r_peak_time_ms(smooth[-2:].sum(axis=0), waves)),
        "qrs_ms": qrs_ms,
        "qrs_over_120_ms": max(qrs_ms - 120, 0),
    }
