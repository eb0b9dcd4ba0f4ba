"""A small convolutional network that marks the waves on one lead's median beat.

For each mark it gives a probability at every step of 8 ms; what is left of 1 is the chance that the lead lacks it.
"""

from collections.abc import Mapping

import numpy as np

from dsp.blocks import Array
from dsp.twelve_lead.median import CORE, TIMES_MS

TASK = "wave-boundaries"
MARKS = ("p_onset", "p_peak", "p_end", "qrs_onset", "qrs_end", "t_onset", "t_peak", "t_end")
INPUTS = ("level", "slope_before", "slope_after", "slow_slope", "time", "inside", "near_start", "near_end")
DILATIONS = (1, 2, 4, 8, 16, 32, 3, 1)
STEPS_MS = TIMES_MS.reshape(-1, 4).mean(axis=1)
STEP_MS = float(STEPS_MS[1] - STEPS_MS[0])


def scaled(waves: Array) -> Array:
    """Leads in units of their QRS height, so that neither gain nor calibration matters."""
    return waves / (np.ptp(waves[:, CORE], axis=1, keepdims=True) + 1e-12)


def inputs(waves: Array, spans_ms: Array) -> Array:
    """By step, lead and input, from scaled leads and the start and end of each one's span."""
    y = ((waves[:, ::2] + waves[:, 1::2]) / 2).T
    y = np.concatenate([y[:1].repeat(4, axis=0), y, y[-1:].repeat(4, axis=0)])
    pairs, after_start, before_end = (
        y[::2] + y[1::2],
        STEPS_MS[:, None] - spans_ms[:, 0],
        spans_ms[:, 1] - STEPS_MS[:, None],
    )
    x = np.empty((len(STEPS_MS), len(waves), len(INPUTS)), np.float32)
    x[..., 0] = 6 * pairs[2:-2]
    x[..., 1] = 60 * (y[5:-3:2] - y[3:-5:2])
    x[..., 2] = 60 * (y[6:-2:2] - y[4:-4:2])
    x[..., 3] = 15 * (pairs[3:-1] + pairs[4:] - pairs[1:-3] - pairs[:-4])
    x[..., :4] = 0.6 * np.arcsinh(x[..., :4])  # P and T waves are small beside the QRS
    x[..., 4] = np.tanh(STEPS_MS[:, None] / 250)
    x[..., 5] = (after_start >= 0) & (before_end >= 0)
    x[..., 6] = np.clip(1 - after_start / 300, 0, 1)
    x[..., 7] = np.clip(1 - before_end / 400, 0, 1)
    return x


def forward(weights: Mapping[str, Array], x: Array, trace: list[tuple[Array, Array]] | None = None) -> Array:
    """Probabilities by step, lead and mark. Training passes `trace` to get each layer's input and output."""
    steps, leads, _ = x.shape
    h = x.reshape(steps * leads, -1) @ weights["w0"] + weights["b0"]
    for layer, dilation in enumerate(DILATIONS):
        (past, now, future), shift = weights[f"taps{layer}"], dilation * leads
        change = h @ now
        change += weights[f"offset{layer}"]
        change[shift:] += h[:-shift] @ past
        change[:-shift] += h[shift:] @ future
        np.maximum(change, 0, out=change)
        if trace is not None:
            trace.append((h, change))
        h = h + change
    logits = (h @ weights["head"] + weights["head_offset"]).reshape(steps, leads, -1)
    if trace is not None:
        trace.append((h, logits))
    top = np.maximum(logits.max(axis=0), 0)
    odds = np.exp(np.maximum(logits - top, -40))
    return odds / (odds.sum(axis=0) + np.exp(-top))
