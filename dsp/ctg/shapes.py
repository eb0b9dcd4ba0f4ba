"""What kind a deceleration is, by its shape and its timing against the contractions (FIGO 2015)."""

from collections.abc import Sequence

from dsp.ctg.contractions import Contraction
from dsp.ctg.excursions import Excursion
from dsp.ctg.ledger import Stretch

PROLONGED_S = 180
_GRADUAL_S, _ABRUPT_S = 30, 20  # a fall between the two is gradual if its recovery is
_LATE_ONSET_S = 20
_IN_STEP_S = 15  # a nadir this near the peak coincides with it
_PAIRED_S = (-45, 100)  # where the nadir may lie from the peak of its contraction
_MONITORED_S = 600


def acceleration(found: Excursion) -> Stretch:
    values = {"height_bpm": round(found.size_bpm, 1), "area_beats": round(found.area_beats, 1)}
    return Stretch(found.start_s, found.end_s, bool(found.open), None, values)


def is_sustained(found: Excursion) -> bool:
    """Whether it is deep for most of its length, rather than a short dip with a long, shallow tail."""
    return found.deep_s >= 0.6 * found.measured_s and found.measured_s >= (found.end_s - found.start_s) / 3


def deceleration(found: Excursion, contractions: Sequence[Contraction]) -> Stretch:
    near = [c for c in contractions if _PAIRED_S[0] <= found.peak_s - c.peak_s <= _PAIRED_S[1]]
    paired = min(near, key=lambda c: abs(found.peak_s - c.peak_s - _IN_STEP_S), default=None)
    gradual = found.onset_s >= _GRADUAL_S or (found.onset_s >= _ABRUPT_S and found.recovery_s >= _GRADUAL_S)
    if found.end_s - found.start_s >= PROLONGED_S and is_sustained(found):
        shape = "prolonged"
    elif not gradual:
        shape = "variable"
    elif paired is None:
        # Where contractions are not picked up, the U shape alone decides: calling it harmless would miss an alarm.
        monitored = any(abs(found.peak_s - c.peak_s) < _MONITORED_S for c in contractions)
        shape = "variable" if monitored else "late"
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
    }
    return Stretch(found.start_s, found.end_s, bool(found.open), shape, values)
