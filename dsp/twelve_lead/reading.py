"""Everything that is measured on one window of ECG."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from dsp.blocks import Array, Channel
from dsp.twelve_lead import leads, measure
from dsp.twelve_lead.median import CORE, MedianBeat, between
from dsp.twelve_lead.waves import Waves, delineate

FEW_BEATS = 5
WIDE_MS = 120
_LEAST_QRS_MV = 0.03
_MOST_QRS_MV = 15.0  # over the grossest hypertrophy: such a lead has a wrong unit
_NOISY_MV = 0.05
_SPIKE = 0.12  # of the QRS height


class Reading(Struct):
    beat: MedianBeat
    waves: Waves
    t_doubt_ms: float
    shapes: dict[str, Array]  # each readable lead from its baseline, calibrated or not
    leads_mv: dict[str, Array]  # the calibrated ones, and the limb leads that follow from them
    intervals: dict[str, float | None]
    amplitudes: dict[str, float | None]
    paced: bool
    doubts: list[str]  # about any measurement
    voltage_doubts: list[str]


def _paced(shapes: Array, waves: Waves) -> bool:
    """Whether a spike of a few ms stands before the QRS or at its onset, in a quarter of the leads."""
    y = shapes[:, between(waves.qrs_onset_ms - 300, waves.qrs_onset_ms + 18)]
    rise, fall = y[:, 3:-3] - y[:, :-6], y[:, 3:-3] - y[:, 6:]
    spikes = np.where(rise * fall > 0, np.minimum(np.abs(rise), np.abs(fall)), 0)
    heights = np.ptp(shapes[:, CORE], axis=1, keepdims=True)
    tall = spikes > _SPIKE * np.maximum(heights, heights.mean())  # in a small lead, noise would do
    return bool(tall.sum(axis=0).max() >= len(shapes) / 4)


def read(beat: MedianBeat, channels: Sequence[Channel], weights: Mapping[str, Array], formula: str) -> Reading:
    waves, t_doubt_ms = delineate(beat, weights)
    rows = measure.from_baseline(beat.waves.astype(float), waves)
    heights = np.ptp(rows[:, CORE], axis=1)
    shapes, measured_mv, noisy = {}, {}, []
    for k in np.flatnonzero(beat.readable).tolist():
        name = leads.usual_name(channels[k].name)
        shapes[name] = rows[k]
        if channels[k].unit == "mV" and _LEAST_QRS_MV <= heights[k] <= _MOST_QRS_MV:
            measured_mv[name] = rows[k]
            if beat.noise[k] > _NOISY_MV + 0.02 * heights[k]:
                noisy.append(name)
    leads_mv, limbs_fit = leads.complete(measured_mv, beat.in_turn)
    paced = _paced(rows[beat.readable], waves)
    doubts = {
        f"only {len(beat.centres_s)} beats": len(beat.centres_s) < FEW_BEATS,
        "no beat of this shape is labelled normal": not beat.normal,
        "the leads were recorded in turn, so each has few beats": beat.in_turn,
        "pacing": paced,
    }
    voltage_doubts = {
        f"noise in {', '.join(noisy)}": bool(noisy),
        "the limb leads do not add up, so gains or names are wrong": not limbs_fit,
    }
    return Reading(
        beat,
        waves,
        t_doubt_ms,
        shapes,
        leads_mv,
        measure.intervals(waves, beat.rr_ms, formula, leads_mv if limbs_fit else {}),
        measure.amplitudes(leads_mv, waves),
        paced,
        holding(doubts),
        holding(voltage_doubts),
    )


def holding(reasons: Mapping[str, bool]) -> list[str]:
    return [reason for reason, holds in reasons.items() if holds]
