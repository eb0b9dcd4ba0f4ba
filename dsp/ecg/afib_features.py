"""How disordered the last RR intervals are.

Each interval is described by a few bounded numbers, so that one artefact weighs no more than one beat, and these are
averaged over three trailing windows. Ectopy repeats itself and sinus arrhythmia is smooth or periodic; AF is neither.
"""

import math

import numpy as np

from dsp.blocks import Array
from dsp.ecg.labels import N, Q, S, V
from dsp.ecg.nets import Count
from dsp.ecg.state import order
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
STRIP_NAMES = (
    *_TRAITS, *(f"{trait}_plain" for trait in _TRAITS),
    "median_step", "low_step", "high_step", "spread", "bins_filled", "intervals", "plain_share",
    "supraventricular", "ventricular", "unclear", "noise", "least_noise",
    "p_wave", "low_p_wave", "high_p_wave", "p_seen",
)  # fmt: skip
_PAST = 32  # intervals that a new one is compared with
_KEPT = WINDOWS[-1]
_WIDTH = len(_TRAITS)
_STRIP_WIDTH = len(STRIP_NAMES)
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


@vector_kernel
def _mean_traits(log_rr: Array, out: Array) -> None:
    x, traits = np.empty(_PAST + 3), np.empty(_WIDTH)
    out[:] = 0 if len(log_rr) > 4 else np.nan
    for i in range(2, len(log_rr)):
        for j in range(len(x)):
            x[j] = log_rr[(i - j) % len(log_rr)]  # a short strip is compared with its own end too
        _describe(x, len(log_rr), traits)
        for k in range(_WIDTH):
            out[k] += traits[k] / (len(log_rr) - 2)


@vector_kernel
def _quantile(values: Array, n: Count, share: float) -> float:
    order(values, n)
    return values[int(share * (n - 1) + 0.5)] if n else np.nan


@vector_kernel
def describe_strip(beats: Array) -> Array:
    """A row of `STRIP_NAMES` from rows of (rr_ms or 0, label code, noise, P-wave correlation).

    Traits are of the intervals between conducted beats, and again of the `plain` ones: those between two clear N beats.
    """
    out, total = np.zeros(_STRIP_WIDTH), len(beats)
    conducted, plain, p_waves, noises = np.empty(total), np.empty(total), np.empty(total), np.empty(total)
    n = n_plain = n_p = np.int64(0)
    for i in range(total):
        rr_ms, label, noises[i], p_wave = beats[i, 0], beats[i, 1], beats[i, 2], beats[i, 3]
        if i and rr_ms > 0 and max(label, beats[i - 1, 1]) <= S:
            conducted[n], n = math.log(max(rr_ms, 100.0) / 800), n + 1
            if max(label, beats[i - 1, 1]) == N and max(noises[i], noises[i - 1]) < 0.4:
                plain[n_plain], n_plain = conducted[n - 1], n_plain + 1
        if not math.isnan(p_wave):
            p_waves[n_p], n_p = p_wave, n_p + 1
    _mean_traits(conducted[:n], out[:_WIDTH])
    _mean_traits(plain[:n_plain], out[_WIDTH : 2 * _WIDTH])
    steps, n_steps, filled = np.empty(total), np.int64(max(int(n) - 1, 0)), 0
    for i in range(n_steps):
        steps[i] = abs(conducted[i + 1] - conducted[i])
    f = out[2 * _WIDTH :]
    f[0], f[1], f[2] = _quantile(steps, n_steps, 0.5), _quantile(steps, n_steps, 0.25), _quantile(steps, n_steps, 0.8)
    f[3] = _quantile(conducted, n, 0.85) - _quantile(conducted, n, 0.15)
    for i in range(n_steps):
        filled += math.floor(conducted[i + 1] / 0.03) != math.floor(conducted[i] / 0.03)
    f[4], f[5], f[6] = filled / math.sqrt(n + 1), n, n_plain / (total + 1)
    for i in range(total):
        f[7] += (beats[i, 1] == S) / total
        f[8] += (beats[i, 1] == V) / total
        f[9] += (beats[i, 1] == Q) / total
    f[10], f[11] = _quantile(noises, np.int64(total), 0.6), _quantile(noises, np.int64(total), 0.2)
    f[12], f[13], f[14] = _quantile(p_waves, n_p, 0.5), _quantile(p_waves, n_p, 0.2), _quantile(p_waves, n_p, 0.8)
    f[15] = n_p / (total + 1)
    return out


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
