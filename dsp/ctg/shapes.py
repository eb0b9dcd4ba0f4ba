"""What kind a deceleration is, by its shape and its timing against the contractions (FIGO 2015)."""

import numpy as np

from dsp.ctg.contractions import Contractions
from dsp.ctg.excursions import Excursion
from dsp.ctg.ledger import Stretch
from dsp.ctg.trace import BASELINE, SMOOTH, Trace

PROLONGED_S = 180
_GRADUAL_S, _ABRUPT_S = 30, 20  # a fall between the two is gradual if its recovery is
_LATE_ONSET_S = 20
_IN_STEP_S = 15  # a nadir this near the peak coincides with it
_PAIRED_S = (-45, 100)  # where the nadir may lie from the peak of its contraction
_MONITORED_S = 600
_SHOULDER_S, _SHOULDER_BPM = 20, 8.0  # a brief rise over the baseline just before or after
_FLOOR_S, _FLAT_BPM = 30, 2.0  # a floor that spans less for so long has lost its variability


def acceleration(found: Excursion) -> Stretch:
    values = {"height_bpm": round(found.size_bpm, 1), "area_beats": round(found.area_beats, 1)}
    return Stretch(found.start_s, found.end_s, bool(found.open), None, values)


def is_sustained(found: Excursion) -> bool:
    """Whether it is deep for most of its length, rather than a short dip with a long, shallow tail."""
    return found.deep_s >= 0.6 * found.measured_s and found.measured_s >= (found.end_s - found.start_s) / 3


def read_as(deceleration: Stretch) -> str:
    """Its shape, or the gravest that it may have if that is open: calling it harmless would miss an alarm."""
    return deceleration.shape or ("late" if deceleration.values["gradual"] else "variable")


def _has_shoulder(found: Excursion, trace: Trace) -> bool:
    start, stop = (int(t) - trace.origin_s for t in (found.start_s, found.end_s))
    around = trace.slow[:, max(0, start - _SHOULDER_S) : stop + _SHOULDER_S]
    return bool((around[SMOOTH] - around[BASELINE] >= _SHOULDER_BPM).any())


def _has_flat_floor(found: Excursion, trace: Trace) -> bool:
    rates = trace.slow[SMOOTH, max(0, int(found.start_s) - trace.origin_s) : int(found.end_s) - trace.origin_s]
    return bool((rates <= np.fmin.reduce(rates) + _FLAT_BPM).sum() >= _FLOOR_S)


def deceleration(found: Excursion, contractions: Contractions, trace: Trace) -> Stretch:
    near = [c for c in contractions.recent if _PAIRED_S[0] <= found.peak_s - c.peak_s <= _PAIRED_S[1]]
    paired = min(near, key=lambda c: abs(found.peak_s - c.peak_s - _IN_STEP_S), default=None)
    gradual = found.onset_s >= _GRADUAL_S or (found.onset_s >= _ABRUPT_S and found.recovery_s >= _GRADUAL_S)
    shape: str | None
    if found.end_s - found.start_s >= PROLONGED_S and is_sustained(found):
        shape = "prolonged"
    elif paired is None and contractions.may_have_missed(found.peak_s - _PAIRED_S[1], found.peak_s):
        shape = None
    elif not gradual:
        shape = "variable"
    elif paired is None:
        monitored = any(abs(found.peak_s - c.peak_s) < _MONITORED_S for c in contractions.recent)
        shape = "variable" if monitored else None
    elif abs(found.peak_s - paired.peak_s) <= _IN_STEP_S:
        shape = "early"
    else:
        late = found.peak_s > paired.peak_s and found.start_s > paired.start_s + _LATE_ONSET_S
        shape = "late" if late else "variable"
    values = {
        "depth_bpm": round(found.size_bpm, 1),
        "area_beats": round(found.area_beats, 1),
        "nadir_s": round(found.peak_s, 1),
        "fall_s": round(found.onset_s),
        "recovery_s": None if found.open else round(found.recovery_s),
        "lag_s": None if paired is None else round(found.peak_s - paired.peak_s),
        "sustained": is_sustained(found),
        "gradual": gradual,
        "shoulder": _has_shoulder(found, trace),
        "flat_floor": _has_flat_floor(found, trace),
    }
    return Stretch(found.start_s, found.end_s, bool(found.open), shape, values)
