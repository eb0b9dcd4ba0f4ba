"""Contractions: humps of the toco signal. An external transducer shows their timing, not their strength."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from dsp.ctg import humps
from dsp.ctg.ledger import Ledger, Stretch
from dsp.ctg.toco import TocoWatch
from dsp.events import Episode

_REVIEW_S = 5
_SETTLED_S = 120
_SOUGHT_S = _SETTLED_S + humps.REACH_S + 2 * _REVIEW_S  # how far back a peak can be whose hump is not settled
_KEPT_S, _SLACK_S = _SOUGHT_S + 2 * humps.REACH_S, 600
_HELD_S = 15  # the longest dropout that is bridged
_USUAL_S, _USUAL_SHARE = 900, 0.3  # a contraction has at least this share of the rise of the recent ones
_UNSEEN_S = 60  # a longer failure of the toco can hide a whole contraction


class Contraction(NamedTuple):
    start_s: float
    peak_s: float
    rise: float
    strong_s: float  # over half of its rise


class Contractions:
    def __init__(self, least_rise: float, watch: TocoWatch | None, start_s: float) -> None:
        """`watch` is None where there is no toco."""
        self.recent: list[Contraction] = []
        self._least_rise, self._watch = least_rise, watch
        self._ledger = Ledger("contraction", None, _SETTLED_S, start_s)
        self._toco, self._n = np.full((2, _KEPT_S + _SLACK_S), np.nan), _KEPT_S
        self._last, self._needed = math.nan, least_rise

    def count(self, start_s: float, end_s: float) -> int:
        return sum(start_s < contraction.peak_s <= end_s for contraction in self.recent)

    def per_10min(self, now_s: float) -> int | None:
        """None unless the toco works, and has done so for nearly all of that time."""
        if self._watch is None or self._watch.lost or self._watch.dead_s(now_s - 600, now_s) > _UNSEEN_S:
            return None
        return self.count(now_s - 600, now_s)

    def may_have_missed(self, start_s: float, end_s: float) -> bool:
        """Whether a toco that is there failed between two moments."""
        return self._watch is not None and self._watch.may_have_missed(start_s, end_s)

    def unseen_s(self, start_s: float, end_s: float) -> float:
        return end_s - start_s if self._watch is None else self._watch.dead_s(start_s, end_s)

    def add(self, toco: float, missing_s: int, now_s: float) -> list[Episode]:
        """Take the second that ends now. `missing_s` is for how long the toco has given nothing."""
        if self._n == _KEPT_S + _SLACK_S:
            self._toco[:, :_KEPT_S], self._n = self._toco[:, _SLACK_S:].copy(), _KEPT_S
        self._last = math.nan if missing_s > _HELD_S else self._last if missing_s else toco
        self._toco[:, self._n] = self._last
        self._n += 1
        return [] if now_s % _REVIEW_S else self._review(now_s)

    def _review(self, now_s: float) -> list[Episode]:
        ledger, n = self._ledger, self._n
        t = now_s - n
        humps.smooth(self._toco, n)
        first = max(n - _SOUGHT_S, int(ledger.floor_s - t))
        found = [
            Stretch(
                max(start + t, ledger.floor_s),
                end + t,
                bool(is_open),
                None,
                {"peak_s": round(peak + t, 1), "rise": round(rise, 1), "strong_s": strong_s},
            )
            for start, end, is_open, peak, rise, strong_s in humps.find_humps(
                self._toco, first, n, self._least_rise, self._needed
            ).tolist()
        ]
        events = ledger.review(found, now_s)
        if events or ledger.current:
            self.recent = [Contraction(each.start_s, **each.values) for each in ledger.since(-math.inf)]
        if now_s % 60 == 0:
            rises = [each.values["rise"] for each in ledger.settled if each.end_s > now_s - _USUAL_S]
            self._needed = max(self._least_rise, _USUAL_SHARE * statistics.median(rises or [0.0]))
        return events
