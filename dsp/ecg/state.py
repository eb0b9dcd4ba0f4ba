"""Everything that the beat detector remembers, as one fixed record. Times and lengths are in ticks of 8 ms."""

from typing import Any

import numpy as np

from dsp.blocks import Array
from dsp.ecg.inputs import CANDIDATE_FEATURES, LABEL_FEATURES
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
RECENT, HISTORY = 8, 32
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
        ("sighted_at", float),  # and the last at which one had
        ("present_at", float, (MAX_LEADS,)),
        ("hole_at", float),  # the end of the last blind stretch that was too long to count an interval across
        ("first_tick", np.int64),
        ("paced", np.uint8),  # the patient is known to have a pacemaker
        ("cut_at", float, (2,)),  # the last two spikes that the front end took out
        ("spike_at", float),  # the last of any kind
        ("spike_told", float),
        ("probation", np.int64),  # so many more unfamiliar beats, and the patient is learnt afresh
        ("shows", float, (MAX_LEADS,)),  # the share of recent beats that stood out on the lead
        ("shown_at", float, (MAX_LEADS,)),  # the last of them
        ("vouched", float, (SHAPES,)),  # the share of a shape's beats that were vouched for
        ("acquainted", np.uint8),  # some shape is known to be this patient's
        ("beat_level", float, (MAX_LEADS,)),  # their envelope, whether or not the lead was used
        ("fault", float, (MAX_LEADS,)),
        ("left_out", np.uint8, (MAX_LEADS,)),
        ("recent", float, (RECENT,)),  # the last beats
        ("drift", float, (MAX_LEADS,)),  # the slow part of the slope
        ("seen", float, (MAX_LEADS,)),  # ticks with a signal since the last status
        ("floor", float, (MAX_LEADS,)),  # mean envelope of the last second
        ("level", float, (MAX_LEADS,)),  # envelope of recent beats
        ("last_level", float, (MAX_LEADS,)),
        ("size", float, (MAX_LEADS,)),  # the candidate's span
        ("tall", float, (MAX_LEADS,)),  # the span of a recent large beat
        ("tall_at", float, (MAX_LEADS,)),
        ("match", float, (MAX_LEADS,)),  # how well recent beats fitted their templates
        ("quiet", float, (MAX_LEADS,)),  # envelope between recent beats, as a share of theirs
        ("unrest", float, (MAX_LEADS,)),  # summed quick slope since the last status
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
        ("seen_slow", np.uint8, (SHAPES,)),  # it has been the patient's beat at under 100 bpm
        ("dominant", np.int64),
        ("history", float, (HISTORY,)),  # more intervals, newest first
        ("sinus", float),  # mean interval between beats settled as N
        ("sinus_scatter", float),
        ("p_misfit", float, (MAX_LEADS,)),  # its usual value
        ("supraventricular", float),  # the share of recent beats settled so
        # The last beat, until the next one settles its label.
        ("last_label", np.int64),
        ("label_before", np.int64),
        ("last_interval", float),
        ("last_median", float),
        ("last_least_scatter", float),
        ("last_doubted", np.uint8),
        ("last_paced", np.uint8),
        ("last_odds", float, (2,)),  # the factor on the network's log odds of V, and what is added to them
        ("last_used", np.uint8, (MAX_LEADS,)),
        ("beat", _F, (MAX_LEADS, SPAN)),
        ("candidate_features", _F, (MAX_LEADS, CANDIDATE_FEATURES)),
        ("label_features", _F, (MAX_LEADS, LABEL_FEATURES)),
        ("scratch", _F, (160,)),
        ("work", _F, (WORK,)),
        ("logits", _F, (OUTPUTS,)),
    ],
    align=True,
)


def new_state(calibrated: list[bool], paced: bool) -> Array:
    state = np.zeros(1, STATE)
    state["leads"], state["calibrated"][0, : len(calibrated)] = len(calibrated), calibrated
    for name in ("missing", "blind", "sighted", "hole", "noisy", "between", "cut", "spike"):
        state[f"{name}_at"] = NEVER
    state["last"] = state["recent"] = state["spike_told"] = NEVER
    state["first_tick"], state["paced"] = -1, paced
    return state


@vector_kernel
def forget_patient(s: State) -> None:
    """Also the state in which a stream begins."""
    s.beats = s.probation = s.acquainted = s.dominant = s.last_shape = s.last_label = s.label_before = 0
    s.last_sure = s.last_similarity = s.supraventricular = 0.0
    s.usual, s.sinus, s.scatter, s.sinus_scatter = 100.0, 100.0, 0.3, 0.1
    for i in range(HISTORY):
        s.history[i] = s.intervals[i % INTERVALS] = 100.0
    for lead in range(MAX_LEADS):
        s.level[lead] = s.last_level[lead] = s.beat_level[lead] = s.tall[lead] = s.p_misfit[lead] = 0.0
        s.match[lead], s.quiet[lead], s.shows[lead], s.fault[lead], s.left_out[lead] = 0.5, 0.2, 0.0, 0.0, 0
        for shape in range(SHAPES):
            s.count[shape] = s.credit[shape] = s.template_power[shape, lead] = 0.0
            s.early[shape] = s.width[shape] = s.pace[shape] = s.p_wave[shape] = s.repeats[shape] = 0.0
            s.seen_slow[shape] = 0
            for i in range(SPAN):
                s.template[shape, lead, i] = s.template_slope[shape, lead, i % (2 * QRS)] = 0


@vector_kernel
def order(values: Array, n: Count) -> None:
    """Sort the first n values."""
    for i in range(1, n):
        value, j = values[i], i
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value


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
