"""Sums a trace up, each minute, in the terms of the guidelines."""

import itertools
import math
import statistics
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from dsp.blocks import Array
from dsp.ctg.contractions import Contractions
from dsp.ctg.guidelines import Facts
from dsp.ctg.ledger import Stretch
from dsp.ctg.shapes import read_as
from dsp.ctg.trace import BASELINE, CLEAN, GAP_FILLED, LEVEL, MARK, MOTHER, RATE_HZ, SMOOTH, SPIKE_FILLED, Trace
from dsp.ctg.variability import SINUSOID_S, is_sinusoidal, minute_ranges, short_term_variation_ms

_MINUTES = 70
_SETTLING_S = 600
_DEEP_BPM = 15.0
_TAIL_S = 15  # an episode ends 5 bpm from the baseline, and its tails would pass for variability
_QUIET_S = 600  # a pattern that has not been seen for so long is over
_RECURRING_S = 1200  # decelerations further apart are not one pattern
_SLOW_RETURN_S = 30
_JUDGED_S = 1200  # the shortest time over which decelerations are set against contractions
_USUAL_PERIOD_S = 200  # between contractions, where none are picked up


def covered(stretches: Sequence[Stretch], now_s: float, seconds: int, margin_s: int = 0) -> Array:
    """Which of the last seconds lie in one of the stretches."""
    mask = np.zeros(seconds, bool)
    for stretch in stretches:
        start, stop = (int(t - now_s) + seconds for t in (stretch.start_s - margin_s, stretch.end_s + margin_s))
        mask[max(0, start) : max(0, stop)] = True
    return mask


def lasting_min(ranges: Sequence[float], meets: Callable[[float], bool]) -> int:
    """For how long the minutes have met a limit. One in five may miss it.

    Unknown minutes among them count, as long as they are not the greater part: doubt must not hold an alarm back.
    """
    known = [(age, meets(bpm)) for age, bpm in enumerate(reversed(ranges)) if not math.isnan(bpm)]
    count, minutes = 0, 0
    for k, (age, met) in enumerate(known):
        if sum(not each for _, each in known[max(0, k - 4) : k + 1]) > 1:
            break
        if met:
            count, minutes = k + 1, min(age - known[0][0] + 1, 2 * (k + 1))
    return minutes if count >= 3 else 0


def concerning(variables: Sequence[Stretch]) -> list[Stretch]:
    """NICE's signs: over 60 s long, flat within, slow to return, or without the shoulders that the last two had."""
    found, shouldered = [], False
    for k, each in enumerate(variables):
        values = each.values
        slow = not each.open and values["recovery_s"] > _SLOW_RETURN_S
        bare = shouldered and not each.open and not values["shoulder"]
        if each.duration_s > 60 or values["flat_floor"] or slow or bare:
            found.append(each)
        if values["shoulder"]:
            shouldered = k > 0 and variables[k - 1].values["shoulder"]
    return found


def recurring_min(decelerations: Sequence[Stretch], now_s: float) -> float:
    """For how long these have kept coming, with any share of the contractions."""
    start_s = now_s
    for each in reversed(decelerations):
        if each.end_s < start_s - _RECURRING_S:
            break
        start_s = each.start_s
    return (decelerations[-1].end_s - start_s) / 60 if start_s < now_s else 0.0


def repetitive_min(decelerations: Sequence[Stretch], contractions: Contractions, now_s: float) -> float:
    """For how long these have come with over half of the contractions: the longest run of three or more, up to now."""
    if len(decelerations) < 3 or decelerations[-1].end_s < now_s - _QUIET_S:
        return 0.0
    minutes, count, end_s = 0.0, 1, decelerations[-1].end_s
    for later, first in itertools.pairwise(reversed(decelerations)):
        if later.start_s - first.end_s > _QUIET_S:
            break
        count += later.start_s - first.start_s > 60  # closer ones belong to one contraction
        start_s = min(first.start_s - 60, now_s - _JUDGED_S)
        seen = contractions.count(start_s, now_s - 60) + round(contractions.unseen_s(start_s, now_s) / _USUAL_PERIOD_S)
        if seen < (now_s - start_s) / _QUIET_S:
            seen = round((now_s - start_s) / _USUAL_PERIOD_S)
        if count >= 3 and count > seen / 2:
            minutes = (end_s - first.start_s) / 60
    return minutes


class Reader:
    def __init__(self, trace: Trace, contractions: Contractions) -> None:
        self._trace, self._contractions = trace, contractions
        self._sinusoidal: deque[float] = deque(maxlen=_MINUTES)
        self.variability_bpm = math.nan
        self._first_bpm = math.nan  # the baseline when monitoring began

    def facts(self, accelerations: Sequence[Stretch], decelerations: Sequence[Stretch]) -> Facts:
        """To be called once a minute."""
        trace, now_s = self._trace, self._trace.now_s
        level, baseline = trace.seconds(LEVEL, 60 * _MINUTES), trace.seconds(BASELINE, 3600)
        calm = ~covered([*accelerations, *decelerations], now_s, len(level), _TAIL_S)
        ranges = minute_ranges(trace.seconds(SMOOTH, len(level)), calm, 30).tolist()
        # Between close decelerations little is left to judge by, so the window widens until it holds three minutes.
        known = [[bpm for bpm in ranges[-minutes:] if not math.isnan(bpm)] for minutes in (10, 20, 30)]
        self.variability_bpm = next((statistics.median(each) for each in known if len(each) >= 3), math.nan)
        mark = trace.samples(MARK, SINUSOID_S).reshape(-1, RATE_HZ)
        drawn = ((mark == GAP_FILLED) | (mark == SPIKE_FILLED)).sum(axis=1) > 1  # a line through a wave spoils it
        wave = is_sinusoidal(np.where(drawn, np.nan, level[-SINUSOID_S:]))
        self._sinusoidal.append(math.nan if wave is None else wave)
        sinusoidal_min = lasting_min(self._sinusoidal, bool)
        latest = [d for d in decelerations if d.end_s > now_s - _QUIET_S]
        recent = [d for d in decelerations if d.end_s > now_s - 1800]

        worrying = concerning([d for d in decelerations if read_as(d) == "variable"])
        if math.isnan(self._first_bpm) and np.isfinite(baseline[-_SETTLING_S:]).all():
            self._first_bpm = float(np.median(baseline[-_SETTLING_S:]))

        def repetitive(*shapes: str) -> float:
            return repetitive_min([d for d in decelerations if read_as(d) in shapes], self._contractions, now_s)

        def count(shape: str, least_s: float = 0, least_bpm: float = 0) -> int:
            return sum(
                read_as(d) == shape and d.duration_s > least_s and d.values["depth_bpm"] > least_bpm for d in recent
            )

        return Facts(
            baseline_bpm=float(baseline[-1]),
            baseline_rise_bpm=float(baseline[-1] - np.fmin.reduce(baseline, initial=self._first_bpm)),
            variability_bpm=self.variability_bpm,
            reduced_min=lasting_min(ranges, lambda bpm: bpm < 5),
            narrow_min=lasting_min(ranges, lambda bpm: bpm < 10),
            increased_min=lasting_min(ranges, lambda bpm: bpm > 25),
            flat_deceleration_min=max((self._flat_min(d) for d in latest if d.shape == "prolonged"), default=0),
            sinusoidal_min=sinusoidal_min and sinusoidal_min + SINUSOID_S // 60 - 1,
            longest_deceleration_min=max((d.duration_s / 60 for d in latest if d.values["sustained"]), default=0),
            repetitive_min=repetitive("early", "variable", "late", "prolonged"),
            repetitive_early_min=repetitive("early"),
            repetitive_late_min=repetitive("late"),
            repetitive_late_or_prolonged_min=repetitive("late", "prolonged"),
            repetitive_late_or_variable_min=repetitive("late", "variable"),
            repetitive_concerning_min=repetitive_min(worrying, self._contractions, now_s),
            concerning_min=recurring_min(worrying, now_s),
            late=sum(read_as(d) == "late" and not d.open for d in recent),
            untyped=sum(d.shape is None for d in recent),
            variable=count("variable"),
            severe_variable=count("variable", 60, 60),
            severe_early=count("early", 0, 40),
            contractions_per_10min=self._contractions.count(now_s - 600, now_s),
            longest_contraction_s=max(
                (c.strong_s for c in self._contractions.recent if c.peak_s > now_s - _QUIET_S), default=0
            ),
        )

    def contractions_per_10min(self) -> int | None:
        return self._contractions.per_10min(self._trace.now_s)

    def lost_percent(self, seconds: int) -> float:
        return 100 * float(np.isnan(self._trace.seconds(LEVEL, seconds)).mean())

    def decelerating_percent(self, decelerations: Sequence[Stretch]) -> float:
        """The share of the last half hour's signal that lies deep in a deceleration."""
        level, baseline = (self._trace.seconds(row, 1800) for row in (LEVEL, BASELINE))
        deep = covered(decelerations, self._trace.now_s, 1800) & (baseline - level > _DEEP_BPM)
        return 100 * int(deep.sum()) / max(int(np.isfinite(level).sum()), 900)

    def fetal_samples(self, seconds: int) -> Array:
        """The cleaned rate at 4 Hz, NaN where it is lost or the mother's."""
        hers = np.repeat(self._trace.seconds(MOTHER, seconds) == 1, RATE_HZ)
        return np.where(hers, np.nan, self._trace.samples(CLEAN, seconds).astype(float))

    def short_term_variation_ms(self, decelerations: Sequence[Stretch]) -> float:
        """Over the last hour, without the minutes that a deceleration touches."""
        touched = covered(decelerations, self._trace.now_s, 3600).reshape(60, 60).any(axis=1)
        return short_term_variation_ms(self.fetal_samples(3600), np.asarray(~touched))

    def _flat_min(self, deceleration: Stretch) -> float:
        """The longest time within it that every minute, starting each 10 s, spans under 5 bpm."""
        start, stop = (max(0, int(t - self._trace.origin_s)) for t in (deceleration.start_s, deceleration.end_s))
        level, longest, run = self._trace.slow[SMOOTH, start:stop], 0, 0
        for first in range(0, len(level) - 59, 10):
            run = run + 1 if minute_ranges(level[first : first + 60], np.ones(60, bool), 30)[0] < 5 else 0
            longest = max(longest, run)
        return longest and (50 + 10 * longest) / 60
