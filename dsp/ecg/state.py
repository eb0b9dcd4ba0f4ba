"""Everything that the beat detector remembers, as one fixed record. Times and lengths are in ticks of 8 ms."""

from typing import Any

import numpy as np

from dsp.blocks import Array
from dsp.ecg.nets import MAX_LEADS, OUTPUTS, WORK, Count
from dsp.jit import vector_kernel

State = Any  # one element of an array of STATE

RING = 512  # each ring is stored twice in a row, so that any window of it is contiguous
BEFORE, AFTER = 32, 24  # a template runs from the P wave to the start of the T wave
SPAN = BEFORE + AFTER
QRS = 12  # half of the window in which shapes are compared
SHAPES = 8
INTERVALS = 8
QUEUE = 32
CANDIDATE_FEATURES, LABEL_FEATURES = 168, 128
TINY = 1e-9
NEVER = -1e9

_F = np.float32
STATE = np.dtype(
    [
        ("wave", _F, (MAX_LEADS, 2 * RING)),
        ("slope", _F, (MAX_LEADS, 2 * RING)),
        ("envelope", _F, (MAX_LEADS, 2 * RING)),
        ("joint", _F, (2 * RING,)),  # the leads' envelopes together; its peaks are the candidates
        ("sums", float, (MAX_LEADS, 2)),
        ("boxed", float, (MAX_LEADS, 8)),
        ("leads", np.int64),
        ("calibrated", np.uint8, (MAX_LEADS,)),
        ("whole_until", float, (MAX_LEADS,)),  # up to this tick, an uncalibrated lead has been in whole counts
        ("used", np.uint8, (MAX_LEADS,)),
        ("missing_at", float, (MAX_LEADS,)),
        ("blind_at", float),  # the last tick at which no lead had a signal
        ("first_tick", np.int64),
        ("floor", float, (MAX_LEADS,)),  # mean envelope of the last second
        ("level", float, (MAX_LEADS,)),  # envelope of recent beats
        ("last_level", float, (MAX_LEADS,)),
        ("size", float, (MAX_LEADS,)),  # the candidate's span
        ("tall", float, (MAX_LEADS,)),  # the span of a recent large beat
        ("tall_at", float, (MAX_LEADS,)),
        ("match", float, (MAX_LEADS,)),  # how well recent beats fitted their templates
        ("quiet", float, (MAX_LEADS,)),  # envelope between recent beats, as a share of theirs
        ("unrest", float, (MAX_LEADS,)),  # summed envelope since the last status
        ("noisy_at", float),
        ("between_at", float),  # the end of the first noisy half second after the last beat's T wave
        ("queue", np.int64, (QUEUE,)),
        ("head", np.int64),
        ("tail", np.int64),
        ("due", np.int64),
        ("beats", np.int64),
        ("last", float),
        ("last_sure", float),
        ("last_similarity", float),
        ("last_shape", np.int64),
        ("intervals", float, (INTERVALS,)),  # newest first
        ("usual", float),  # their median
        ("scatter", float),  # median change between them, as a share of that
        ("template", _F, (SHAPES, MAX_LEADS, SPAN)),
        ("template_slope", _F, (SHAPES, MAX_LEADS, 2 * QRS)),
        ("template_power", float, (SHAPES, MAX_LEADS)),
        ("count", float, (SHAPES,)),  # beats of each shape, fading
        ("credit", float, (SHAPES,)),  # the same without those of a wide tachycardia
        ("early", float, (SHAPES,)),  # mean log of the interval before it over the local mean
        ("width", float, (SHAPES,)),
        ("pace", float, (SHAPES,)),  # mean interval before it
        ("p_wave", float, (SHAPES,)),
        ("repeats", float, (SHAPES,)),  # how often it follows itself
        ("ventricular", float, (SHAPES,)),  # mean log odds from the labeller
        ("dominant", np.int64),
        ("beat", _F, (MAX_LEADS, SPAN)),
        ("candidate_features", _F, (MAX_LEADS, CANDIDATE_FEATURES)),
        ("label_features", _F, (MAX_LEADS, LABEL_FEATURES)),
        ("scratch", _F, (160,)),
        ("work", _F, (WORK,)),
        ("logits", _F, (OUTPUTS,)),
    ],
    align=True,
)


def new_state(calibrated: list[bool]) -> Array:
    state = np.zeros(1, STATE)
    state["leads"], state["calibrated"][0, : len(calibrated)] = len(calibrated), calibrated
    for name in ("missing_at", "blind_at", "noisy_at", "between_at", "last"):
        state[name] = NEVER
    state["intervals"] = state["usual"] = 100.0
    state["match"], state["scatter"], state["quiet"], state["first_tick"] = 0.5, 0.3, 0.2, -1
    return state


@vector_kernel
def since(ring: Array, tick: int) -> Array:
    """A ring's values from a tick on."""
    return ring[tick & (RING - 1) :]


@vector_kernel
def dot(a: Array, b: Array, n: Count) -> float:
    total = np.float32(0)
    for i in range(n):
        total += a[i] * b[i]
    return np.float64(total)


@vector_kernel
def correlation(a: Array, b: Array, n: Count) -> float:
    """Pearson's, of the first n values."""
    sa = sb = aa = bb = ab = 0.0
    for i in range(n):
        x, y = np.float64(a[i]), np.float64(b[i])
        sa, sb, aa, bb, ab = sa + x, sb + y, aa + x * x, bb + y * y, ab + x * y
    return (ab - sa * sb / n) / np.sqrt(max((aa - sa * sa / n) * (bb - sb * sb / n), 1e-36))


@vector_kernel
def log_ratio(a: float, b: float) -> float:
    """Bounded, so that no input takes a network far from what it has seen."""
    return min(max(np.log((a + TINY) / (b + TINY)), -3.0), 3.0)


@vector_kernel
def spread(values: Array, n: Count) -> float:
    low = high = values[0]
    for i in range(n):
        low, high = min(low, values[i]), max(high, values[i])
    return np.float64(high - low)
