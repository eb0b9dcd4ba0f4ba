"""How disordered the last RR intervals are.

Each interval is described by a few bounded numbers, so that one artefact weighs no more than one beat, and these are
averaged over three trailing windows. Ectopy repeats itself and sinus arrhythmia is smooth or periodic; AF is neither.
"""

import math

import numpy as np

from dsp.blocks import Array
from dsp.jit import vector_kernel

STEP = 4  # intervals from one row of features to the next
LAG = 10  # a row is about the moment this many intervals back, so that it has seen both sides of it
WINDOWS = (12, 28, 64)
BREAK_S = 30.0  # after this long without an interval, earlier ones say nothing about the rhythm

_TRAITS = (
    *("log_rr", "step", "step_tiny", "step_small", "step_huge", "rise", "turn", "zigzag", "bend", "compensated"),
    *(f"{trait}{lag}" for lag in (2, 3, 4, 5, 6) for trait in ("same", "apart")),
    *("alike1", "alike2", "alike3", "nearest2", "nearest3", "above", "outlying"),
)
NAMES = (*(f"{trait}_{n}" for n in WINDOWS for trait in _TRAITS), "filled")
_PAST = 32  # intervals that a new one is compared with
_KEPT = WINDOWS[-1]
_WIDTH = len(_TRAITS)
_LEAST = 16


@vector_kernel
def _near(difference: float, scale: float) -> float:
    ratio = difference / scale
    return 1 / (1 + ratio * ratio)


@vector_kernel
def _describe(x: Array, known: int, out: Array) -> None:
    """`x` holds log intervals, newest first, of which `known` are real."""
    step, before = x[0] - x[1], x[1] - x[2]
    soft, soft_before = step / (abs(step) + 0.04), before / (abs(before) + 0.04)
    out[0], out[1] = x[0], min(abs(step), 0.3)
    out[2], out[3], out[4] = _near(step, 0.02), _near(step, 0.06), 1 - _near(step, 0.5)
    out[5], out[6] = soft, soft * soft_before
    out[7] = min(max(step, -0.2), 0.2) * min(max(before, -0.2), 0.2)
    out[8] = min(abs(step - before), 0.4)
    out[9] = max(soft, 0.0) * _near(math.log(0.5 * (math.exp(x[0]) + math.exp(x[1]))) - x[2], 0.03)
    for lag in range(2, 7):
        out[6 + 2 * lag], out[7 + 2 * lag] = _near(x[0] - x[lag], 0.025), min(abs(x[0] - x[lag]), 0.3)
    n = max(min(known - 3, _PAST), 1)
    alike1 = alike2 = alike3 = above = mean = 0.0
    nearest2 = nearest3 = 0.3
    for j in range(1, n + 1):
        one = abs(x[0] - x[j])
        two = max(one, abs(x[1] - x[j + 1]))
        three = max(two, abs(x[2] - x[j + 2]))
        alike1 += _near(one, 0.025)
        alike2 += _near(two, 0.035)
        alike3 += _near(three, 0.045)
        above += (x[0] - x[j]) / (one + 0.02)
        mean += x[j]
        nearest2, nearest3 = min(nearest2, two), min(nearest3, three)
    out[20], out[21], out[22] = math.sqrt(alike1 / n), math.sqrt(alike2 / n), math.sqrt(alike3 / n)
    out[23], out[24], out[25] = math.sqrt(nearest2), math.sqrt(nearest3), above / n
    out[26] = min(abs(x[0] - mean / n), 0.3)


@vector_kernel
def _advance(intervals: Array, count: Array, x: Array, traits: Array, marks: Array) -> tuple[Array, Array]:
    rows = np.empty((len(intervals) // STEP + 1, len(WINDOWS) * _WIDTH + 1))
    about = np.empty((len(rows), 6))
    sums, given = np.empty(_WIDTH), 0
    for i in range(len(intervals)):
        if intervals[i, 0] - marks[(count[0] - 1) % _KEPT, 0] > BREAK_S:
            count[1] = 0
        newest = math.log(max(intervals[i, 2], 100.0) / 800)
        for j in range(len(x) - 1, 0, -1):
            x[j] = x[j - 1] if count[1] else newest
        x[0] = newest
        slot = count[0] % _KEPT
        count[0] += 1
        count[1] += 1
        _describe(x, count[1], traits[slot])
        for k in range(5):
            marks[slot, k] = intervals[i, k]
        if count[0] % STEP or count[1] < _LEAST:
            continue
        sums[:] = 0
        n = 0
        for w in range(len(WINDOWS)):
            while n < min(WINDOWS[w], count[1] - 2):
                past = (slot - n) % _KEPT
                for k in range(_WIDTH):
                    sums[k] += traits[past, k]
                n += 1
            for k in range(_WIDTH):
                rows[given, w * _WIDTH + k] = sums[k] / n
        rows[given, -1] = n / _KEPT
        n = min(2 * LAG, count[1])
        p_wave = seen = total_ms = 0.0
        for j in range(n):
            past = (slot - j) % _KEPT
            total_ms += marks[past, 2]
            if not math.isnan(marks[past, 4]):
                p_wave, seen = p_wave + marks[past, 4], seen + 1
        past = (slot - (LAG if count[1] >= _LEAST + STEP else count[1] - 1)) % _KEPT
        about[given, 0], about[given, 1], about[given, 2] = marks[past, 0], intervals[i, 1], marks[past, 3]
        about[given, 3] = p_wave / seen if 2 * seen >= n else np.nan
        about[given, 4], about[given, 5] = 60000 * n / total_ms, intervals[i, 0]
        given += 1
    return rows[:given], about[:given]


class Irregularity:
    """Intervals in, a row of `NAMES` out after every `STEP` of them."""

    def __init__(self) -> None:
        self._count = np.zeros(2, np.int64)  # intervals in all, and since the last break
        self._state = np.zeros(_PAST + 3), np.zeros((_KEPT, _WIDTH)), np.zeros((_KEPT, 5))

    def feed(self, intervals: Array) -> tuple[Array, Array]:
        """Takes rows of (t, at, rr_ms, seconds analysed so far, P-wave correlation).

        Gives the features, and for each of their rows (the moment it is about, at, seconds analysed until that moment,
        mean P-wave correlation, heart rate, t of its last beat).
        """
        return _advance(intervals, self._count, *self._state)
