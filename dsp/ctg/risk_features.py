"""The simple measures behind the acidemia risk, each over the last 10, 30 and 60 minutes."""

import math
from collections.abc import Sequence

import numpy as np

from dsp.blocks import Array
from dsp.ctg.fetus import History
from dsp.ctg.ledger import Stretch
from dsp.ctg.shapes import read_as
from dsp.ctg.trace import RATE_HZ

WINDOWS_MIN = (10, 30, 60)
LEAST_S = 60
_USUAL_BPM = 135.0
_CAPACITY_S = 5

# Each measure's unit, and its name for a person.
MEASURES = {
    "baseline_distance": ("bpm", "distance of the baseline from 135 bpm"),
    "baseline_range": ("bpm", "movement of the baseline"),
    "spread": ("bpm", "spread of the rate"),
    "excursion": ("bpm", "usual distance of the rate from the baseline"),
    "deceleration_area": ("bpm", "deceleration area"),
    "deceleration_capacity": ("bpm", "deceleration capacity"),
    "late_or_prolonged": ("per_10min", "late or prolonged decelerations"),
    "under_100": ("percent", "time under 100 bpm"),
    "over_160": ("percent", "time over 160 bpm"),
    "step": ("bpm", "change of the rate from second to second"),
    "slowness": ("ratio", "slow swings against quick ones"),
    "loss": ("percent", "signal loss"),
}
MEASURE_OF = {f"{name}_{w}min_{unit}": name for name, (unit, _) in MEASURES.items() for w in WINDOWS_MIN}


def _mean(x: Array) -> float:
    known = x[~np.isnan(x)]
    return float(known.mean()) if len(known) else math.nan


def deceleration_capacity(level: Array) -> float:
    """Bauer's phase-rectified average at 1 Hz: half the fall between adjoining 5 s means, wherever they fall."""
    means = np.convolve(level, np.full(_CAPACITY_S, 1 / _CAPACITY_S), "valid")
    falls = means[:-_CAPACITY_S] - means[_CAPACITY_S:]
    return _mean(falls[falls > 1e-9]) / 2


def _window(level: Array, baseline: Array, decelerations: Sequence[Stretch], watched_s: float) -> dict[str, float]:
    measured = ~np.isnan(level + baseline)
    bpm, base, seconds = level[measured], baseline[measured], int(measured.sum())
    loss = {"loss": 100 * max(0.0, 1 - seconds / max(1.0, min(len(level), watched_s)))}
    if seconds < LEAST_S:
        return loss
    step, swing = (_mean(np.abs(level[lag:] - level[:-lag])) for lag in (1, 15))
    grave = sum(d.shape in ("late", "prolonged") for d in decelerations)
    return loss | {
        "baseline_distance": np.abs(base - _USUAL_BPM).mean(),
        "baseline_range": np.ptp(base),
        "spread": bpm.std(),
        "excursion": np.median(np.abs(bpm - base)),
        "deceleration_area": 60 * sum(d.values["area_beats"] for d in decelerations) / seconds,
        "deceleration_capacity": deceleration_capacity(level),
        "late_or_prolonged": 600 * grave / max(seconds, 600),
        "under_100": 100 * np.mean(bpm < 100),
        "over_160": 100 * np.mean(bpm > 160),
        "step": step,
        "slowness": swing / step if step > 0 else math.nan,
    }


def _part_after(deceleration: Stretch, start_s: float) -> Stretch:
    """Only the share of its area that lies in the window counts."""
    share = min(1.0, (deceleration.end_s - start_s) / deceleration.duration_s)
    area = {"area_beats": share * deceleration.values["area_beats"]}
    return Stretch(deceleration.start_s, deceleration.end_s, deceleration.open, read_as(deceleration), area)


def risk_features(history: History) -> dict[str, float]:
    """By the keys of MEASURE_OF; NaN where a window has under a minute of signal."""
    samples = history.bpm.reshape(-1, RATE_HZ)
    with np.errstate(invalid="ignore"):
        level = np.nansum(samples, axis=1) / np.isfinite(samples).sum(axis=1)
    features: dict[str, float] = {}
    for minutes in WINDOWS_MIN:
        start_s, last = history.at - 60 * minutes, slice(-60 * minutes, None)
        inside = [_part_after(d, start_s) for d in history.decelerations if d.end_s > start_s]
        values = _window(level[last], history.baseline_bpm[last], inside, history.watched_s)
        features |= {f"{k}_{minutes}min_{unit}": float(values.get(k, math.nan)) for k, (unit, _) in MEASURES.items()}
    return features
