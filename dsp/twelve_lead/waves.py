"""Wave boundaries that all leads share, from the marks on each."""

from collections.abc import Mapping

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.jit import kernel
from dsp.twelve_lead import network
from dsp.twelve_lead.median import BEFORE_NEXT_S, CORE, TIMES_MS, MedianBeat, NoBeat, between
from dsp.twelve_lead.network import STEP_MS, STEPS_MS

# A wave begins early and ends late among the leads, but never with the first or the last of them.
_SHARES = np.array([0.3, 0.5, 0.7, 0.3, 0.7, 0.3, 0.5, 0.7])
_AGREE_MS = np.array([25.0, 25.0, 25.0, 20.0, 20.0, 50.0, 40.0, 40.0])
_FIRST_MS = float(STEPS_MS[0])
_IRREGULAR = 0.08
_FLAT_T = 0.015  # of the QRS height, beyond what noise spans


class Waves(Struct):
    """Moments in ms from the QRS centre. A wave that cannot be seen has None throughout."""

    p_onset_ms: float | None
    p_peak_ms: float | None
    p_end_ms: float | None
    qrs_onset_ms: float
    qrs_peak_ms: float
    qrs_end_ms: float
    t_onset_ms: float | None
    t_peak_ms: float | None
    t_end_ms: float | None


@kernel
def _quantile(places: Array, masses: Array, share: float) -> float:
    """Of masses at rising places, each lying half before and half after its place."""
    wanted, reached = share * masses.sum(), masses[0] / 2
    if wanted <= reached:
        return places[0]
    for k in range(1, len(places)):
        more = (masses[k - 1] + masses[k]) / 2
        if reached + more >= wanted:
            return places[k - 1] + (places[k] - places[k - 1]) * (wanted - reached) / more
        reached += more
    return places[-1]


@kernel
def _pool(chances: Array, trust: Array) -> Array:
    """From chances by mark, lead and step: for each mark its moment, its doubt in ms and how surely it is there."""
    marks, leads, steps = chances.shape
    pooled, steps_ms = np.empty((marks, 3)), _FIRST_MS + STEP_MS * np.arange(steps)
    places, weights, doubts, there = np.empty(leads), np.empty(leads), np.empty(leads), np.empty(leads)
    for mark in range(marks):
        for lead in range(leads):
            chance = chances[mark, lead]
            place = _quantile(steps_ms, chance, 0.5)
            doubts[lead] = (_quantile(steps_ms, chance, 0.84) - _quantile(steps_ms, chance, 0.16)) / 2
            there[lead] = chance.sum()
            k = lead
            while k and places[k - 1] > place:
                places[k], weights[k] = places[k - 1], weights[k - 1]
                k -= 1
            places[k], weights[k] = place, trust[lead] * there[lead] / doubts[lead] + 1e-30
        shares = np.zeros(leads)
        middle, nearest = _quantile(places, weights, 0.5), 0
        for k in range(leads):
            if abs(places[k] - middle) < abs(places[nearest] - middle):
                nearest = k
        for k in range(leads):
            if abs(places[k] - places[nearest]) <= _AGREE_MS[mark]:
                shares[k] = weights[k]
        # Of two leads neither is the outlier, unless they are so far apart that they mark different waves.
        kept = np.flatnonzero(weights if leads == 2 and places[1] - places[0] < 1.6 * _AGREE_MS[mark] else shares)
        pooled[mark, 0] = _quantile(places[kept[0] : kept[-1] + 1], weights[kept[0] : kept[-1] + 1], _SHARES[mark])
        # Leads that are sure of themselves but disagree leave doubt too.
        own = (trust * there).sum() / weights.sum()
        pooled[mark, 1] = own / (shares.sum() / weights.sum())
        pooled[mark, 2] = (trust * there).sum() / trust.sum()
    return pooled


def delineate(beat: MedianBeat, weights: Mapping[str, Array]) -> tuple[Waves, float]:
    """The boundaries, and the doubt about the end of the T wave in ms."""
    leads = network.scaled(beat.waves[beat.readable])
    chances = network.forward(weights, network.inputs(leads, np.array([beat.span_ms])))
    noise = beat.noise[beat.readable] / np.ptp(beat.waves[beat.readable][:, CORE], axis=1)
    trust = 1 / (1 + (noise.astype(float) / 0.03) ** 2)
    pooled = _pool(np.ascontiguousarray(chances.transpose(2, 1, 0), float), trust)
    places, doubts, there = pooled.T.tolist()
    p_onset, p_peak, p_end, onset, end, t_onset, t_peak, t_end = places
    if end - onset < 30:
        raise NoBeat("the complexes have no clear onset and end")
    qrs = between(onset, end)
    peak = float(TIMES_MS[qrs][np.argmax(np.square(leads[:, qrs] - leads[:, qrs.start, None]).sum(axis=0))])

    # Fibrillation leaves ripples that pass for a faint P wave, so an irregular rhythm needs a plain one.
    sure = there[0] >= (0.85 if beat.irregularity > _IRREGULAR else 0.5) and doubts[0] < 40
    p: tuple[float | None, ...] = (None,) * 3
    if sure and p_onset < p_peak < min(p_end, onset):
        p = p_onset, p_peak, min(p_end, onset)
    t: tuple[float | None, ...] = (None,) * 3
    height = (np.ptp(leads[:, between(end + 40, t_end + 20)], axis=1) - 5 * noise).max()
    next_ms = beat.span_ms[1] + 1000 * BEFORE_NEXT_S if beat.span_ms[1] < TIMES_MS[-1] else beat.rr_ms
    next_p_wave = p[0] is not None and t_onset > next_ms + p[0] - 40  # what is left to find if T is flat
    if there[-1] >= 0.5 and height > _FLAT_T and not next_p_wave and end + 60 < t_end < beat.span_ms[1]:
        t_peak = min(max(t_peak, end + 20), t_end - 20)
        t = min(max(t_onset, end), t_peak - 20), t_peak, t_end
    return Waves(p[0], p[1], p[2], onset, peak, end, t[0], t[1], t[2]), doubts[-1]
