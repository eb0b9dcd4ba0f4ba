"""Ectopy and variability as model inputs, from timing alone and whatever the settings.

The models learn from beat times without labels, so an ECG's labels must not change what they are given.
"""

import math
from collections.abc import Mapping

import numpy as np

from dsp.hrv.bands import ratio
from dsp.hrv.cleaning import ECTOPIC, FOLLOWING, NORMAL, Tachogram
from dsp.hrv.standard import LEAST_INTERVALS, standard_indices, time_domain

_SPANS_S = {"all": math.inf, "5min": 300.0, "1min": 60.0}
_COMPENSATED = 0.95  # of two normal intervals; a beat that resets the sinus node, as atrial ones do, leaves less
_EARLY = 0.7  # of the last normal interval
_ECTOPY = ("ectopic", "reset", "compensated", "run", "early")
_SPECTRAL = ("vlf_ms2", "lf_ms2", "hf_ms2")
_SHAPE = ("sample_entropy", "dfa_alpha1")

ECTOPY_KEYS = tuple(f"log_{kind}_per_h_{span}" for span in _SPANS_S for kind in _ECTOPY)
RATE_KEYS = (*(f"hr_bpm_{span}" for span in _SPANS_S), "hr_rise_bpm_5min", "hr_rise_bpm_1min")
VARIABILITY_KEYS = (
    *(f"log_{key}_{span}" for span in ("all", "5min") for key in ("sdnn_ms", "rmssd_ms", "raw_rmssd_ms")),
    *(f"{key}_{span}" for span in ("all", "5min") for key in ("turns_pct", "log_sd2_sd1")),
    *(f"log_{key}_5min" for key in _SPECTRAL),
    *(f"{key}_5min" for key in _SHAPE),
)
KEYS = (*ECTOPY_KEYS, *RATE_KEYS, *VARIABILITY_KEYS)


def _variability(part: Tachogram, span: str) -> dict[str, float]:
    found: Mapping[str, float] = standard_indices(part) if span == "5min" else time_domain(part.nn_ms)
    steps = np.diff(part.rr_ms)
    steps = steps[np.isfinite(steps)]
    values = {f"log_raw_rmssd_ms_{span}": math.log1p(math.sqrt(ratio(float(steps @ steps), len(steps))))}
    values |= {
        f"log_{key}_{span}": math.log1p(found[key]) for key in ("sdnn_ms", "rmssd_ms", *_SPECTRAL) if key in found
    }
    turns = np.diff(part.nn_ms)
    turns = turns[1:] * turns[:-1]
    values[f"turns_pct_{span}"] = 100 * ratio(int((turns < -1e-6).sum()), int((np.abs(turns) > 1e-6).sum()))
    values[f"log_sd2_sd1_{span}"] = math.log1p(found["sd2_sd1"])
    return values | {f"{key}_{span}": found[key] for key in _SHAPE if key in found}


def pattern_values(series: Tachogram) -> dict[str, float]:
    """KEYS, where `log` is ln(1 + x) and a span reaches back from the last beat."""
    kinds, rr, values = series.kinds, series.rr_ms, dict.fromkeys(KEYS, math.nan)
    ectopic = kinds == ECTOPIC
    single, compensated, run = np.zeros((3, len(kinds)), bool)
    single[1:-1] = ectopic[1:-1] & (kinds[:-2] != ECTOPIC) & (kinds[2:] == FOLLOWING)
    run[1:] = ectopic[1:] & ectopic[:-1]
    last_normal = rr[np.maximum.accumulate(np.where(kinds == NORMAL, np.arange(len(rr)), 0))]
    compensated[:-1] = single[:-1] & (rr[:-1] + rr[1:] >= 2 * _COMPENSATED * last_normal[:-1])
    events = np.array([ectopic, single & ~compensated, compensated, run, ectopic & (rr < _EARLY * last_normal)])
    for span, length_s in _SPANS_S.items():
        first = series.times_s.searchsorted(series.times_s[-1] - length_s, "right")
        part = Tachogram(series.times_s[first:], rr[first:], series.nn_ms[first:], kinds[first:])
        measured = np.isfinite(part.rr_ms)
        measured_ms = float(part.rr_ms[measured].sum())
        for kind, count in zip(_ECTOPY, np.count_nonzero(events[:, first:], axis=1).tolist(), strict=True):
            values[f"log_{kind}_per_h_{span}"] = math.log1p(ratio(3.6e6 * count, measured_ms))
        values[f"hr_bpm_{span}"] = ratio(60000.0 * np.count_nonzero(measured), measured_ms)
        if span != "1min" and np.count_nonzero(part.kinds == NORMAL) >= LEAST_INTERVALS:
            values |= _variability(part, span)
    for span in ("5min", "1min"):
        values[f"hr_rise_bpm_{span}"] = values[f"hr_bpm_{span}"] - values["hr_bpm_all"]
    return values
