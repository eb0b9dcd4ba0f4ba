"""Trains the network that marks waves, on median beats that are stretched, retimed and disturbed."""

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.twelve_lead import network
from dsp.twelve_lead.median import TIMES_MS
from dsp.twelve_lead.network import DILATIONS, INPUTS, MARKS, STEPS_MS

WIDTH = 24
STEPS = 3000
BATCH = 24
_BLUR_MS = np.array([7, 7, 7, 5, 5, 12, 7, 9])  # of each mark's target
_P_ONSET, _, _P_END, _QRS_ONSET, _QRS_END, _T_ONSET, _T_PEAK, _T_END = range(len(MARKS))


class Example(Struct):
    """One scaled lead with its marks in ms, NaN where the cardiologists saw no such wave."""

    wave: Array
    span_ms: tuple[float, float]
    marks_ms: Array


def _retimed(example: Example, random: np.random.Generator) -> Example:
    """The same waves with other sizes and intervals, repeated at another rate. Resting ECGs lack the extremes."""
    marks, has_p = example.marks_ms.copy(), np.isfinite(example.marks_ms[_P_ONSET])
    onset, end = marks[_QRS_ONSET], marks[_QRS_END]
    p_onset, p_end = marks[[_P_ONSET, _P_END]] if has_p else (onset - 160, onset - 50)
    t_onset, t_end = marks[[_T_ONSET, _T_END]]
    old = np.array([p_onset - 50, p_onset, p_end, onset, end, t_onset, t_end, t_end + 70])
    old = np.maximum.accumulate(old) + 0.01 * np.arange(len(old))
    pace = np.exp(random.uniform(-0.5, 0.6))
    factors = np.exp(random.normal(0, [0, 0.12, 0.5, 0.15, 0.35, 0.12, 0])) * pace ** np.array(
        [0, 0.2, 0.5, 0, 1.4, 0.8, 0]
    )
    new = np.r_[0, np.cumsum(np.diff(old) * factors)]
    new -= np.interp(0, old, new)
    ends = np.interp(old[[0, 3, -1]], TIMES_MS, example.wave)
    p_size = np.exp(random.normal(0, 0.35)) * random.choice([1, -1, 0], p=[0.8, 0.08, 0.12])
    t_size = np.exp(random.normal(0, 0.45)) * random.choice([1, -1, 0.25, 0], p=[0.74, 0.14, 0.07, 0.05])
    if not p_size:
        marks[:_QRS_ONSET] = np.nan
    if not t_size:
        marks[_T_ONSET:] = np.nan
    wave = example.wave - np.interp(TIMES_MS, old[[0, 3, -1]], ends)
    wave *= np.interp(TIMES_MS, old, [p_size, p_size, p_size, 1, 1, t_size, t_size, t_size], 0, 0)
    rr_ms = max(new[-2] - new[1] + random.uniform(-50, 450) * pace**2, new[-2] - new[3] + 70, 330)
    wave = np.interp(np.interp(TIMES_MS + rr_ms * np.array([[-1], [0], [1]]), new, old), TIMES_MS, wave).sum(axis=0)
    span_ms = max(100 - rr_ms, TIMES_MS[0]), min(rr_ms - 70, TIMES_MS[-1])
    return Example(wave, span_ms, np.interp(marks, old, new))


def _repolarised(example: Example, random: np.random.Generator) -> Example:
    """With a shifted ST segment that has faded by the end of the T wave, or with a U wave after that."""
    end, t_peak, t_end = example.marks_ms[[_QRS_END, _T_PEAK, _T_END]]
    t_size = np.interp(t_peak, TIMES_MS, example.wave) - np.interp(t_end, TIMES_MS, example.wave)
    if random.random() < 0.6:
        corners = np.maximum.accumulate([end - 25, end, (end + t_peak) / 2 + random.uniform(-30, 30), t_peak + 10])
        bump = np.interp(TIMES_MS, corners, np.array([0, random.uniform(0.4, 1), 1, 0]) * random.normal(0, 0.1))
    else:
        bump = np.exp(-0.5 * ((TIMES_MS - t_end - random.uniform(70, 130)) / random.uniform(28, 45)) ** 2)
        bump *= t_size * random.uniform(-0.15, 0.35)
    window = np.hanning(15)
    return Example(example.wave + np.convolve(bump, window / window.sum(), "same"), example.span_ms, example.marks_ms)


def _varied(example: Example, random: np.random.Generator) -> Example:
    for change, share in ((_retimed, 0.55), (_repolarised, 0.4)):
        if random.random() < share and np.isfinite(example.marks_ms[_QRS_ONSET:]).all():
            example = change(example, random)
    stretch, shift_ms = np.exp(random.normal(0, 0.06)), random.normal(0, 9)
    wave = np.interp((TIMES_MS - shift_ms) / stretch, TIMES_MS, example.wave)
    if random.random() < 0.3:  # a slow rate or a monitor's filter
        window = np.hanning(random.choice([7, 11, 15]))
        wave = np.convolve(wave, window / window.sum(), "same")
    for every, size in ((2, 0.003), (6, 0.002), (24, 0.003), (160, 0.008)):
        bumps = random.standard_normal(len(wave) // every + 2) * size * random.exponential() * random.integers(2)
        wave += np.interp(np.arange(len(wave)) / every, np.arange(len(bumps)), bumps)
    start_ms, end_ms = (
        edge if edge in (TIMES_MS[0], TIMES_MS[-1]) else np.clip(edge * stretch + shift_ms, TIMES_MS[0], TIMES_MS[-1])
        for edge in example.span_ms
    )
    wave = np.interp(np.clip(TIMES_MS, start_ms, end_ms), TIMES_MS, wave)
    gain = random.choice([-1, 1], p=[0.3, 0.7]) * np.exp(random.normal(0, 0.25))
    return Example(gain * wave, (start_ms, end_ms), example.marks_ms * stretch + shift_ms)


def batch(examples: list[Example]) -> tuple[Array, Array]:
    """Inputs, and target probabilities by step, lead and mark."""
    x = network.inputs(np.array([e.wave for e in examples]), np.array([e.span_ms for e in examples]))
    marks_ms = np.array([e.marks_ms for e in examples])
    distance = (STEPS_MS[:, None, None] - np.nan_to_num(marks_ms, nan=1e4)) / _BLUR_MS
    bells = np.where(np.abs(distance) < 5, np.exp(-0.5 * np.minimum(distance**2, 25)), 0)
    return x, (bells / (bells.sum(axis=0) + 1e-9)).astype(np.float32)


def gradients(weights: dict[str, Array], x: Array, targets: Array) -> dict[str, Array]:
    """Of the mean cross-entropy of a lead."""
    trace: list[tuple[Array, Array]] = []
    leads = x.shape[1]
    error = (network.forward(weights, x, trace) - targets).reshape(-1, len(MARKS)) / leads
    ones = np.ones(len(error), error.dtype)
    found = {"head": trace.pop()[0].T @ error, "head_offset": ones @ error}
    error = error @ weights["head"].T
    for layer in reversed(range(len(DILATIONS))):
        (h, change), shift = trace[layer], DILATIONS[layer] * leads
        past, now, future = np.ascontiguousarray(weights[f"taps{layer}"].transpose(0, 2, 1))
        inner = error * (change > 0)
        found[f"taps{layer}"] = np.array([h[:-shift].T @ inner[shift:], h.T @ inner, h[shift:].T @ inner[:-shift]])
        found[f"offset{layer}"] = ones @ inner
        error += inner @ now
        error[:-shift] += inner[shift:] @ past
        error[shift:] += inner[:-shift] @ future
    return found | {"w0": x.reshape(-1, len(INPUTS)).T @ error, "b0": ones @ error}


def initial(random: np.random.Generator) -> dict[str, Array]:
    weights = {"w0": random.normal(0, 0.35, (len(INPUTS), WIDTH)), "b0": np.zeros(WIDTH)}
    for layer in range(len(DILATIONS)):
        weights[f"taps{layer}"] = random.normal(0, 0.07, (3, WIDTH, WIDTH))
        weights[f"offset{layer}"] = np.zeros(WIDTH)
    weights |= {"head": random.normal(0, 0.03, (WIDTH, len(MARKS))), "head_offset": np.full(len(MARKS), -3.0)}
    return {name: value.astype(np.float32) for name, value in weights.items()}


def train(examples: list[Example], steps: int = STEPS) -> dict[str, Array]:
    """AdamW, with a rate that rises briefly and then falls to nothing."""
    random = np.random.default_rng(0)
    weights = initial(random)
    means, squares = ({name: np.zeros_like(value) for name, value in weights.items()} for _ in range(2))
    for step in range(1, steps + 1):
        chosen = [_varied(examples[k], random) for k in random.integers(len(examples), size=BATCH)]
        rate = 0.008 * min(step / 60, 1 - step / steps)
        for name, gradient in gradients(weights, *batch(chosen)).items():
            means[name] += 0.1 * (gradient - means[name])
            squares[name] += 0.01 * (gradient**2 - squares[name])
            move = means[name] / (1 - 0.9**step) / (np.sqrt(squares[name] / (1 - 0.99**step)) + 1e-6)
            weights[name] -= rate * (move + 0.03 * weights[name])
    return weights
