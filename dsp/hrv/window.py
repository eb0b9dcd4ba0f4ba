"""A copy of the latest beats, and the verdict on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsp.blocks import Array
from dsp.events import Validity
from dsp.hrv.cleaning import BREAK, ECTOPIC, EXTRA, MISSED, NOISY, UNREADABLE, Tachogram, clean
from dsp.hrv.settings import DEFAULTS, Rule, Settings
from dsp.hrv.standard import LEAST_INTERVALS

Verdict = tuple[Validity, str | None]
Stretch = tuple[float, float | None]

QUALITY_KEYS = (
    *("window_s", "nn_count", "corrected_pct", "missing_pct"),
    *("ectopic_count", "missed_count", "extra_count", "noisy_count"),
)
_LEAST_PCT = 50.0  # of a window must be usable
_MOST_MISSING_PCT = 10.0
_SLACK_S = 5.0  # a recording of five minutes has its first and last beat a little inside them


class Window:
    """The beats of `length_s` up to `end_s`, or fewer if monitoring began later. Those in AF count as missing."""

    def __init__(
        self, times_s: Array, codes: Array, afib: Sequence[Stretch], began_s: float, end_s: float, length_s: float
    ) -> None:
        self.end_s, self.wanted_s, self.length_s = end_s, length_s, min(length_s, end_s - began_s)
        first = times_s.searchsorted(end_s - length_s - 1e-6)
        self.times_s, self.codes = times_s[first:], codes[first:].copy()
        self.in_afib, self.had_afib = any(end is None for _, end in afib), False
        for onset_s, offset_s in afib:
            inside = (self.times_s >= onset_s) & (self.times_s <= (end_s if offset_s is None else offset_s))
            self.codes[inside] |= BREAK
            self.had_afib |= bool(inside.any())
        self._cleaned: dict[Rule, Tachogram] = {}

    def cleaned(self, rule: Rule, settings: Settings) -> Tachogram:
        if rule not in self._cleaned:
            self._cleaned[rule] = clean(self.times_s, self.codes, rule, settings.bilgin_threshold_ms)
        return self._cleaned[rule]

    def unlabelled(self) -> Tachogram:
        """Cleaned by timing, as a table of the same beats would be. An unreadable beat is a gap."""
        if not (self.codes % BREAK).any():
            return self.cleaned("auto", DEFAULTS)
        codes, unreadable = self.codes & BREAK, self.codes % BREAK == UNREADABLE
        codes[unreadable] = BREAK
        codes[1:][unreadable[:-1]] = BREAK
        return clean(self.times_s, codes, "auto")

    def _share_pct(self, intervals_ms: Array) -> float:
        return float(intervals_ms[np.isfinite(intervals_ms)].sum()) / 10 / self.length_s if self.length_s > 0 else 0.0

    def quality(self, series: Tachogram) -> dict[str, Any]:
        counts = np.bincount(series.kinds, minlength=MISSED + 1).tolist()
        values = (
            *(self.length_s, int(np.count_nonzero(np.isfinite(series.nn_ms))), series.corrected_pct),
            *(max(0.0, 100 - self._share_pct(series.rr_ms)), *(counts[k] for k in (ECTOPIC, MISSED, EXTRA, NOISY))),
        )
        return dict(zip(QUALITY_KEYS, values, strict=True))

    def signal_verdict(self, quality: dict[str, Any], least_s: float) -> Verdict:
        """Whether there are enough beats outside AF, of whatever kind."""
        cause = "atrial fibrillation or gaps" if self.had_afib else "gaps"
        missing = f"{cause} take {quality['missing_pct']:.0f} % of the window"
        if self.in_afib:
            return "unavailable", "atrial fibrillation"
        if self.length_s < least_s - _SLACK_S:
            return "unavailable", f"only {self.length_s:.0f} s of beats so far; it needs {least_s:.0f} s"
        if quality["missing_pct"] > 100 - _LEAST_PCT:
            return "unavailable", missing
        if quality["missing_pct"] > _MOST_MISSING_PCT:
            return "questionable", missing
        return "valid", None

    def verdict(self, series: Tachogram, quality: dict[str, Any], least_s: float, most_pct: float) -> Verdict:
        """Whether there are enough normal beats."""
        validity, reason = self.signal_verdict(quality, least_s)
        if validity == "unavailable":
            return validity, reason
        corrected = f"{quality['corrected_pct']:.1f} % of the intervals were corrected"
        if quality["corrected_pct"] > 100 - _LEAST_PCT:
            return "unavailable", corrected
        if quality["nn_count"] < LEAST_INTERVALS or self._share_pct(series.nn_ms) < _LEAST_PCT:
            return "unavailable", "too few normal beats"
        doubts = [reason] if reason else []
        if quality["corrected_pct"] > most_pct:
            doubts.append(corrected)
        if self.length_s < self.wanted_s - _SLACK_S:
            doubts.append(f"only {self.length_s:.0f} s of a window of {self.wanted_s:.0f} s")
        return ("questionable", "; ".join(doubts)) if doubts else ("valid", None)
