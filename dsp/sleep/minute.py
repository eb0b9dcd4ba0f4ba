"""One minute: whether it can be judged, and its features."""

import math

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.events import Validity
from dsp.sleep import cycles, epoch
from dsp.sleep.respiration import Areas
from dsp.sleep.sinus import sinus_intervals

NAMES = (*cycles.NAMES, *epoch.NAMES)
LEAST_S, ENOUGH_S = 30.0, 42.0  # seconds of sinus rhythm in a minute for an estimate, and for a valid one
_STILL_S = 0.001  # under a fixed-rate pacemaker, the mean of 16 intervals varies less than this


class Window(Struct):
    """A copy of what is known around one minute. Times are in seconds from its start."""

    start_s: float
    at: float
    times_s: Array
    rr_s: Array  # NaN after a gap
    conducted: Array  # whether both beats of the interval came from the atria
    afib: list[tuple[float, float]]
    areas: list[Areas]


def sinus_seconds(times_s: Array, rr_s: Array) -> float:
    """How much of the minute these intervals cover."""
    return float(np.maximum(np.minimum(times_s, 60) - np.maximum(times_s - rr_s, 0), 0).sum())


def _quality(window: Window, good: Array, sinus_s: Array) -> tuple[Validity, str | None]:
    if any(onset_s < 60 and end_s > 0 for onset_s, end_s in window.afib):
        return "unavailable", "atrial fibrillation"
    seconds = sinus_seconds(window.times_s[good], window.rr_s[good])
    if seconds < ENOUGH_S:
        known = np.isfinite(window.rr_s)
        seen_s = sinus_seconds(window.times_s[known], window.rr_s[known])
        cause = "missing signal" if 60 - seen_s >= seen_s - seconds else "noise or ectopic beats"
        return "unavailable" if seconds < LEAST_S else "questionable", f"{cause}: {seconds:.0f} s of sinus rhythm"
    rr_s = sinus_s[good]
    if rr_s[: len(rr_s) // 16 * 16].reshape(-1, 16).mean(1).std() < _STILL_S:
        return "questionable", "the heart rate hardly varies, as with a pacemaker"
    return "valid", None


class Describer:
    """Sees the minutes in order. The thesis's features are NaN unless asked for, with `edr` those of breathing too."""

    def __init__(self, thesis: bool = False, edr: bool = False, teager: bool = False, repair: bool = False) -> None:
        self._thesis, self._teager, self._repair = thesis, teager, repair
        self._cycles, self._edr = cycles.Cycles(), epoch.EdrFeatures() if thesis and edr else None

    def describe(self, window: Window) -> tuple[Validity, str | None, Array]:
        """The validity, its reason, and the values of `NAMES`."""
        times_s, features = window.times_s, np.full(len(NAMES), np.nan)
        rr_s = np.where(window.conducted, window.rr_s, np.nan)
        for onset_s, end_s in window.afib:
            rr_s[(times_s > onset_s) & (times_s <= end_s)] = np.nan
        sinus_s = sinus_intervals(rr_s)
        good = np.isfinite(sinus_s)
        validity, reason = _quality(window, good, sinus_s)
        if validity != "unavailable":
            features[: len(cycles.NAMES)] = self._cycles.next(times_s[good], sinus_s[good])
            if self._thesis:
                features[len(cycles.NAMES) :] = self._of_thesis(window, np.where(sinus_s == rr_s, rr_s, np.nan))
        return validity, reason, features

    def _of_thesis(self, window: Window, rr_s: Array) -> list[float]:
        peaks_s = np.concatenate([[], *(tap.times_s for tap in window.areas)]) - window.start_s
        areas = np.concatenate([[], *(tap.areas_mv_s for tap in window.areas)])
        times_s, teager = window.times_s, self._teager
        if self._repair:
            peaks_s, areas = epoch.repaired(peaks_s, areas)
            times_s = peaks_s if teager else epoch.repaired(times_s, times_s)[0]
            rr_s = np.diff(times_s, prepend=np.nan)
        elif teager:
            times_s, rr_s = peaks_s, sinus_intervals(np.diff(peaks_s, prepend=np.nan))
        values = epoch.rr_features(times_s, 1000 * rr_s) | (self._edr(peaks_s, areas) if self._edr else {})
        return [values.get(name, math.nan) for name in epoch.NAMES]
