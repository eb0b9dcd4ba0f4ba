"""Reads one fetal channel: each second the rate and its alarms, each 5 s the episodes, each minute the class."""

import math
from collections.abc import Sequence

import numpy as np

from dsp.blocks import Array
from dsp.ctg import baseline, cleaning, marks, shapes
from dsp.ctg.alarms import HIGH, LOW, DecelerationAlarm, Limits, RateAlarm
from dsp.ctg.contractions import Contractions
from dsp.ctg.doubts import CoincidenceAlarm, ErraticAlarm, LossAlarm
from dsp.ctg.excursions import Excursion, find_excursions
from dsp.ctg.facts import Reader
from dsp.ctg.grading import Grader
from dsp.ctg.guidelines import Facts
from dsp.ctg.intake import is_step, take_second
from dsp.ctg.ledger import Ledger, Stretch
from dsp.ctg.settings import Settings
from dsp.ctg.spells import Second
from dsp.ctg.trace import BASELINE, HEARD, KEPT_S, LEVEL, MOTHER, Trace
from dsp.events import Episode, Index
from dsp.stage import Condition, Finding, Tap

HISTORY_S = 3600
SETTLED_S = 290
_REVIEW_S = 5
_SHALLOW_BPM = 10.0  # on a flat trace, a late deceleration need be no deeper
_TWINS_AGREE_BPM, _TWINS_APART_BPM = 1.5, 7.0


class History(Tap):
    """A copy of one fetus's last hour, each minute and at the end. Arrays end at `at`; NaN is unknown."""

    channel: str | None
    watched_s: float
    bpm: Array  # 4 Hz, cleaned
    baseline_bpm: Array  # 1 Hz
    decelerations: Sequence[Stretch]
    facts: Facts  # as of the last whole minute


def _swapped(one: Array, other: Array) -> bool:
    """Whether two rates took each other's place within two seconds."""
    apart = one - other
    crossed = (apart[2:] * apart[:-2] < 0) & (np.minimum(abs(apart[2:]), abs(apart[:-2])) > _TWINS_APART_BPM)
    return bool(crossed.any())


class Fetus:
    def __init__(
        self,
        channel: str | None,
        settings: Settings,
        weeks: float | None,
        limits: Limits,
        contractions: Contractions,
        start_s: int,
    ) -> None:
        self.channel, self.trace = channel, Trace(start_s)
        self.in_use = False  # whether the channel ever had a rate
        self._settings, self._limits, self._contractions = settings, limits, contractions
        self._revise = baseline.revise_weighted if settings.baseline == "weighted-median" else baseline.revise_trimmed
        self._state, self._reader = cleaning.new_state(), Reader(self.trace, contractions)
        self._accelerations = Ledger("acceleration", channel, SETTLED_S, start_s)
        self._decelerations = Ledger("deceleration", channel, SETTLED_S, start_s)
        self._filled = Ledger("fhr_filled", channel, cleaning.REVISED_S + 2 * _REVIEW_S, start_s)
        self._maternal = Ledger("fhr_coincidence", channel, cleaning.REVISED_S + 2 * _REVIEW_S, start_s)
        self._low, self._high = RateAlarm("fhr_low", -1, limits, channel), RateAlarm("fhr_high", 1, limits, channel)
        self._prolonged = DecelerationAlarm(limits, channel, settings.deceleration_bpm)
        self._loss, self.erratic = LossAlarm(limits, channel, start_s), ErraticAlarm(limits, channel)
        self._coincidence = CoincidenceAlarm(limits, channel)
        self._grader = Grader(channel, settings.guideline, self._reader)
        self._least_acceleration = settings.least_acceleration(weeks)
        self._maternal_s, self._fell_first, self._spent = 0, False, False

    def add(self, second: Array, column: int, mother_column: int, expected: bool, out: list[Finding]) -> None:
        """Take a second of the grid. A channel that is not `expected` stays silent until it has a rate."""
        trace = self.trace
        trace.add_second()
        was_hers = self._maternal_s > 0
        bpm, baseline_bpm, mother_bpm, present_s, self._maternal_s = take_second(
            trace.fast, trace.slow, trace.n - 1, second, column, mother_column, self._state
        )
        now_s, heard = float(trace.now_s), not math.isnan(bpm)
        self.in_use = self.in_use or heard or self._maternal_s > 0
        if not (expected or self.in_use):
            out += self._loss.unused(now_s)
            return
        index = Index(t=now_s, at=now_s, name="fhr", values={}, channel=self.channel)
        if self._maternal_s and not was_hers:
            self._fell_first = (trace.seconds(LEVEL, 90) < self._limits["fhr_low"]["bpm"]).sum() >= 10
        alarming_bpm = bpm
        if not heard:
            heard_bpm = float(trace.slow[HEARD, trace.n - 1])
            hers = not math.isnan(heard_bpm)
            index.validity, index.reason = "unavailable", "the mother's rate" if hers else "no signal"
            # A rate that may be hers still alarms, unless her own channel confirms it and the fetus was not low before.
            if math.isnan(mother_bpm) or self._fell_first:
                alarming_bpm = heard_bpm
            elif hers:
                self._high.disown(trace.seconds(MOTHER, cleaning.REVISED_S) == 1, now_s)
        out.append(index)
        if now_s % baseline.STEP_S == 0:
            self._revise(trace.slow, trace.n)
        if now_s % _REVIEW_S == 0:
            out += self._review(now_s)
        out += self._rate_alarms(Second(now_s, alarming_bpm, baseline_bpm, is_step(trace.fast, trace.n - 1)))
        unproven = self._low.unproven or self._high.unproven or self._prolonged.unproven
        out += self._loss.add(heard, present_s, unproven, self._low.urgency, now_s)
        self.erratic.add(bpm, now_s)
        if heard and (self._low.spell.octave or self._high.spell.octave):
            factor = "double" if self._low.spell.octave else "half"
            index.validity, index.reason = "questionable", f"may be {factor} the true rate"
        index.values = {
            "bpm": round(bpm, 2),
            "baseline_bpm": round(baseline_bpm, 1),
            "loss_percent": round(self._loss.percent),
        }
        if mother_column >= 0:
            index.values["maternal_bpm"] = round(mother_bpm, 2)
        if now_s % 60 == 0:
            self._minute(now_s, out)

    def _rate_alarms(self, second: Second) -> list[Condition]:
        """A low rate takes on the urgency and the words of the deceleration that it is part of, so one alarm sounds."""
        prolonged, conditions = self._prolonged, tuple[Condition, ...]()
        now_s, baseline_bpm = second.end_s, second.baseline_bpm
        prolonged.add(second)
        if now_s % _REVIEW_S == 0:
            conditions = prolonged.review(
                self._decelerations.current, baseline_bpm, self._low.spell.onset_s is not None, now_s
            )
        least, why = (prolonged.signal.urgency, prolonged.words) if prolonged.signal.present else (LOW, None)
        if self._spent:
            least, why = HIGH, why or "after much time in decelerations"
        words = why and f"Fetal heart rate low: {why}"
        low = self._low.add(second, least, words, prolonged.signal.present and prolonged.spell.running)
        return [*low, *conditions, *self._high.add(second)]

    def _minute(self, now_s: float, out: list[Finding]) -> None:
        accelerations, decelerations = (
            each.since(now_s - KEPT_S) for each in (self._accelerations, self._decelerations)
        )
        self._spent = self._reader.decelerating_percent(decelerations) > self._limits["fhr_low"]["escalate_percent"]
        out += self._grader.classify(
            accelerations, decelerations, self._loss.percent, now_s - self._loss.since_s, now_s
        )
        out += self.erratic.review(now_s)
        out.append(self._history(now_s))

    def check_source(self, others: Sequence["Fetus"]) -> tuple[Condition, ...]:
        """Whether this channel follows the mother, or the same heart as another fetal channel."""
        twin = None
        for other in others:
            apart = np.abs(self.trace.seconds(LEVEL, 120) - other.trace.seconds(LEVEL, 120))
            # Twins often have much the same rate; only one heart gives the same wiggles.
            share = 0.7 if self._coincidence.present else 0.9
            if (apart <= _TWINS_AGREE_BPM).sum() >= max(60, share * np.isfinite(apart).sum()):
                twin = other.channel
            if _swapped(self.trace.seconds(HEARD, _REVIEW_S + 2), other.trace.seconds(HEARD, _REVIEW_S + 2)):
                for fetus in (self, other):
                    fetus.erratic.swapped(float(self.trace.now_s))
        heard_bpm = float(self.trace.slow[HEARD, self.trace.n - 1])
        return self._coincidence.review(self._maternal_s, twin, heard_bpm, float(self.trace.now_s))

    def finish(self, at: float) -> list[Finding]:
        if not self.in_use or self.trace.now_s % 60 == 0:
            return []
        self._revise(self.trace.slow, self.trace.n)
        return [*self._review(at), self._history(at)]

    def _excursions(self, ledger: Ledger, sign: float, bpm: float, seconds: float, beats: float) -> list[Excursion]:
        trace = self.trace
        start = max(int(ledger.floor_s) - trace.origin_s, trace.n - HISTORY_S // 2)
        rows = find_excursions(trace.slow, start, trace.n, sign, bpm, seconds, beats).tolist()
        t = trace.origin_s
        return [Excursion(row[0] + t, row[1] + t, row[2], row[3], row[4], row[5] + t, *row[6:]) for row in rows]

    def _review(self, at: float) -> list[Episode]:
        trace, settings, t = self.trace, self._settings, self.trace.origin_s
        rises = self._excursions(self._accelerations, 1.0, *self._least_acceleration)
        events = self._accelerations.review([shapes.acceleration(found) for found in rises], at)

        least_bpm = settings.deceleration_bpm
        flat = self._reader.variability_bpm < 5 and not self._accelerations.since(at - 1200)
        found_bpm = min(least_bpm, _SHALLOW_BPM) if flat else least_bpm
        dips = self._excursions(
            self._decelerations, -1.0, found_bpm, settings.deceleration_s, settings.deceleration_beats
        )
        typed = [shapes.deceleration(found, self._contractions, trace) for found in dips if found.end_s > at - 900]
        deep = [d for d in typed if d.values["depth_bpm"] >= least_bpm or shapes.read_as(d) in ("late", "prolonged")]
        events += self._decelerations.review(deep, at)

        start = max(int(self._filled.floor_s) - t, trace.n - 3 * cleaning.REVISED_S)
        rows = marks.repairs(trace.fast, start, trace.n).tolist()
        filled = [Stretch(a + t, b + t, False, None, {"cause": marks.CAUSES[int(cause)]}) for a, b, cause in rows]
        events += self._filled.review(filled, at)
        if self._maternal_s or self._maternal.current:
            known_s = self._maternal.current[0].start_s if self._maternal.current else at
            start = max(int(min(known_s, at - 2 * cleaning.REVISED_S)), int(self._maternal.floor_s)) - t
            rows = marks.maternal_runs(trace.slow, max(start, trace.n - KEPT_S), trace.n).tolist()
            hers = [Stretch(a + t, b + t, bool(is_open)) for a, b, is_open in rows]
            if hers and start < trace.n - KEPT_S:  # it began before the trace does
                hers[0].start_s = known_s
            events += self._maternal.review(hers, at)
        return events

    def _history(self, at: float) -> History:
        return History(
            at,
            self.channel,
            self.trace.now_s - self._loss.since_s,
            self._reader.fetal_samples(HISTORY_S),
            self.trace.seconds(BASELINE, HISTORY_S).astype(float),
            self._decelerations.since(at - HISTORY_S),
            self._grader.facts,
        )
