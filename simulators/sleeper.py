"""A synthetic sleeper. Breathing sways the heart rate and the size of the QRS; an apnea slows the heart until the
arousal that ends it."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from devices.channels import describe
from devices.source import Options, Recording
from dsp.blocks import Patient
from simulators.heart import Stroke, SyntheticEcg, sinus_bells

# (whether apneas recur, minutes), played in a loop.
Night = Sequence[tuple[bool, int]]

APNEIC: Night = [(False, 12), (True, 22), (False, 18), (True, 28), (False, 10)]
HEALTHY: Night = [(False, 90)]
BREATHS_PER_MIN = 14.0

_RR_S = 0.95


def _cycles(night: Night, random: np.random.Generator) -> Iterator[tuple[float, float, float]]:
    """The start, the end of the apnea and the end of the recovery. Quiet breathing is one cycle without an apnea."""
    start_s = edge_s = 0.0
    for apneic, minutes in itertools.cycle(night):
        edge_s += 60 * minutes
        while start_s < edge_s - 20:
            arousal_s = start_s + random.uniform(22, 36) if apneic else start_s
            end_s = arousal_s + random.uniform(18, 26) if apneic else edge_s
            yield start_s, arousal_s, end_s
            start_s = end_s


def _strokes(night: Night, breaths_per_min: float, random: np.random.Generator) -> Iterator[Stroke]:
    t, phase, pace, drift, tone, depth = 0.4, 0.0, 0.0, 0.0, 0.0, 1.0
    for start_s, arousal_s, end_s in _cycles(night, random):
        surge = random.uniform(0.16, 0.24)
        while t < end_s:
            if arousal_s == start_s:
                wanted_tone, wanted_depth = 0.0, 1.0
            elif t < arousal_s:
                wanted_tone, wanted_depth = 0.12 * (t - start_s) / (arousal_s - start_s), 0.15
            else:
                left = (end_s - t) / (end_s - arousal_s)
                wanted_tone, wanted_depth = -surge * min(1.0, 1.6 * left), 1.0 + left
            tone += 0.35 * (wanted_tone - tone)
            depth += 0.4 * (wanted_depth - depth)
            drift = 0.97 * drift + 0.002 * random.standard_normal()
            pace = 0.95 * pace + 0.01 * random.standard_normal()
            breath = depth * math.sin(phase)
            rr_s = _RR_S * (1 + tone + drift - 0.028 * breath + 0.006 * random.standard_normal())
            yield Stroke(t, sinus_bells(_RR_S, 1 + 0.08 * breath))
            t += rr_s
            phase += 2 * math.pi * rr_s * (1 + pace) * breaths_per_min / 60


def sleeper(
    night: Night = APNEIC,
    *,
    breaths_per_min: float = BREATHS_PER_MIN,
    rate_hz: float | None = None,
    duration_s: float = math.inf,
    seed: int = 0,
) -> SyntheticEcg:
    if rate_hz is not None:
        describe(["ECG"], ["mV"], [rate_hz])  # refuses a rate that no ECG has
    return SyntheticEcg(
        functools.partial(_strokes, night, breaths_per_min),
        leads=("II",),
        rate_hz=rate_hz,
        duration_s=duration_s,
        patient=Patient("male", 54),
        seed=seed,
    )


def _scenario(night: Night, options: Options) -> Recording:
    return sleeper(night, rate_hz=options.rate_hz)


SCENARIOS: dict[str, Callable[[Options], Recording]] = {
    "sleeper": functools.partial(_scenario, APNEIC),
    "healthy-sleeper": functools.partial(_scenario, HEALTHY),
}
