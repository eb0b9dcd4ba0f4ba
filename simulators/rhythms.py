"""Scripted rhythms for the synthetic ECG patient. A script is a list of (rhythm, seconds), played in a loop."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from devices.channels import describe
from devices.source import Options, Recording
from dsp.blocks import Array
from simulators.heart import Bell, Stroke, SyntheticEcg, sinus_bells

Script = Sequence[tuple[str, float]]

_BPM = {"bradycardia": 34.0, "slow": 45.0, "fast": 130.0, "tachycardia": 165.0}
_WITHOUT_BEATS = ("asystole", "vfib")


def ventricular_bells(rr_s: float) -> list[Bell]:
    t_s = min(0.27, 0.52 * rr_s)
    return [
        Bell(0.0, 0.030, (-1.5, 1.2)),
        Bell(0.05, 0.028, (-0.45, 0.5)),
        Bell(t_s, 0.055, (0.65, -0.55)),
    ]


def _phases(script: Script) -> Iterator[tuple[str, float, float]]:
    start_s = 0.0
    for rhythm, seconds in itertools.cycle(script):
        yield rhythm, start_s, start_s + seconds
        start_s += seconds


def _strokes(script: Script, random: np.random.Generator) -> Iterator[Stroke]:
    t, owed_s = -0.3, 0.0
    for rhythm, _, end_s in _phases(script):
        if rhythm in _WITHOUT_BEATS:
            t = end_s - 0.4
            yield Stroke(t, (), "")
            continue
        for k in itertools.count(1):
            breath = math.sin(2 * math.pi * 0.23 * t)
            rr_s = 60 / _BPM.get(rhythm, 72.0)
            rr_s *= 1 + 0.02 * breath + 0.02 * math.sin(2 * math.pi * 0.09 * t) + 0.005 * random.standard_normal()
            label, full_s = "N", rr_s
            if rhythm == "afib":
                rr_s = 0.36 + min(random.gamma(3.0, 0.1), 0.9)
            elif rhythm == "vtach":
                label, rr_s = "V", 0.335 + 0.004 * random.standard_normal()
            elif (rhythm == "bigeminy" and k % 2 == 0) or (rhythm == "ectopy" and k % 24 in (5, 17, 18)):
                label, rr_s = "V", 0.58 * rr_s
            elif rhythm == "ectopy" and k % 24 == 11:
                label, rr_s = "S", 0.64 * rr_s
            elif rhythm == "pause" and k == 1:
                rr_s = 3.4
            if label == "N":
                rr_s += owed_s
            if t + rr_s >= end_s:
                break
            t, owed_s = t + rr_s, full_s - rr_s if label == "V" else 0.0
            if label == "V":
                yield Stroke(t, ventricular_bells(rr_s if rhythm == "vtach" else full_s), "V")
            else:
                yield Stroke(t, sinus_bells(min(rr_s, full_s), 1 + 0.05 * breath, rhythm != "afib"), label)


def _interfere(script: Script, times_s: Array, samples: Array, random: np.random.Generator) -> None:
    edges_s = np.cumsum([seconds for _, seconds in script])
    phase = np.searchsorted(edges_s, times_s % edges_s[-1], "right")
    for k in np.unique(phase):
        rhythm, rows = script[k][0], phase == k
        turn = 2 * np.pi * times_s[rows, None]
        lag = np.arange(samples.shape[1])
        if rhythm == "vfib":
            swing = 4.9 * turn + 2.2 * np.sin(0.43 * turn + lag) + 1.1 * np.sin(1.13 * turn)
            size = 0.45 + 0.18 * np.sin(0.31 * turn + lag) + 0.1 * np.sin(0.83 * turn)
            samples[rows] += size * (np.sin(swing + lag) + 0.2 * np.sin(2 * swing)) + 0.08 * np.sin(6.7 * turn)
        elif rhythm == "afib":
            samples[rows] += 0.03 * np.sin(6.3 * turn + 1.5 * np.sin(0.7 * turn) + lag)
        elif rhythm == "noise":
            samples[rows] += 2.5 * random.standard_normal((rows.sum(), samples.shape[1]))
        elif rhythm == "signal-loss":
            samples[rows] = np.nan


def scripted(
    script: Script, *, rate_hz: float | None = None, duration_s: float = math.inf, seed: int = 0
) -> SyntheticEcg:
    if rate_hz is not None:
        describe(["ECG"], ["mV"], [rate_hz])  # refuses a rate that no ECG has
    return SyntheticEcg(
        functools.partial(_strokes, script),
        interference=functools.partial(_interfere, script),
        rate_hz=rate_hz,
        duration_s=duration_s,
        seed=seed,
    )


SCRIPTS: dict[str, Script] = {
    "sinus": [("sinus", 600)],
    "bradycardia": [("sinus", 20), ("slow", 30), ("bradycardia", 30), ("sinus", 40)],
    "tachycardia": [("sinus", 20), ("fast", 30), ("tachycardia", 30), ("sinus", 40)],
    "pause": [("sinus", 20), ("pause", 40)],
    "asystole": [("sinus", 20), ("asystole", 12), ("sinus", 28)],
    "ectopy": [("sinus", 20), ("ectopy", 100)],
    "bigeminy": [("sinus", 20), ("bigeminy", 40)],
    "vtach": [("sinus", 20), ("vtach", 12), ("sinus", 28)],
    "vfib": [("sinus", 20), ("vfib", 20), ("sinus", 20)],
    "afib": [("sinus", 30), ("afib", 180), ("sinus", 90)],
    "signal-loss": [("sinus", 20), ("signal-loss", 12), ("sinus", 28)],
    "noise": [("sinus", 20), ("noise", 40), ("sinus", 30)],
    # Seven quiet minutes first, so that windowed indices have values before anything happens.
    "arrhythmias": [
        *[("sinus", 420), ("ectopy", 12), ("vtach", 9), ("sinus", 40), ("bigeminy", 25), ("sinus", 30)],
        *[("afib", 120), ("sinus", 60), ("asystole", 7), ("sinus", 40), ("vtach", 5), ("vfib", 14), ("sinus", 30)],
    ],
}


def _scenario(script: Script, options: Options) -> Recording:
    return scripted(script, rate_hz=options.rate_hz)


SCENARIOS: dict[str, Callable[[Options], Recording]] = {
    name: functools.partial(_scenario, script) for name, script in SCRIPTS.items()
}
