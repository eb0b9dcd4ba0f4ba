"""Gives one fetus's class each minute. A class worsens at once, and improves only on evidence and by steps."""

import math
from collections.abc import Sequence

from msgspec import structs

from dsp.ctg.facts import Reader
from dsp.ctg.guidelines import FIGO_2015, GUIDELINES, Facts, Guideline
from dsp.ctg.ledger import Stretch
from dsp.events import Index, Validity
from dsp.stage import Finding, Flag

DOUBTFUL_PERCENT, _UNREADABLE_PERCENT = 30, 80
RECOVERY_MIN = 20  # the shortest trace that the guidelines judge
_REACTIVE_S, _REACTIVE_COUNT = 1200, 2


class Course:
    """The grade by one guideline from minute to minute."""

    def __init__(self, guideline: Guideline) -> None:
        self.guideline = guideline
        self._gravest: list[str] = []  # the reasons when it was last of the gravest class
        self._gravest_s, self._clear_min = 0.0, 0

    def step(self, facts: Facts, readable: bool, now_s: float) -> tuple[int, list[str]]:
        grade, reasons = self.guideline.judge(facts)
        if grade == 2:
            self._gravest, self._gravest_s, self._clear_min = reasons, now_s, 0
            return grade, reasons
        self._clear_min += readable
        if not self._gravest or self._clear_min > RECOVERY_MIN:
            self._gravest = []
            return grade, reasons
        before = f"{(now_s - self._gravest_s) / 60:.0f} min ago: {self._gravest[0]}"
        if not self._clear_min:
            return 2, [f"too little signal to show a recovery from {before}", *reasons]
        return 1, [*reasons, f"recovering from {before}"]


def is_reactive(accelerations: Sequence[Stretch], judged: bool, now_s: float) -> bool | None:
    """The non-stress test: two accelerations in 20 minutes. Their absence counts only on a trace that can be judged."""
    if sum(each.start_s >= now_s - _REACTIVE_S for each in accelerations) >= _REACTIVE_COUNT:
        return True
    return False if judged else None


class Grader:
    def __init__(self, channel: str | None, guideline: str, reader: Reader) -> None:
        self._channel, self._name, self._reader = channel, guideline, reader
        self._chosen, self._figo = Course(GUIDELINES[guideline]), Course(FIGO_2015)
        self._pathological = Flag("ctg_pathological", channel)
        self.facts = Facts()

    def classify(
        self,
        accelerations: Sequence[Stretch],
        decelerations: Sequence[Stretch],
        loss_percent: float,
        watched_s: float,
        now_s: float,
    ) -> list[Finding]:
        reader, guideline = self._reader, self._chosen.guideline
        facts = self.facts = reader.facts(accelerations, decelerations)
        validity, doubt = _validity(facts, loss_percent, watched_s)
        known = validity != "unavailable"
        grade, figo, reasons = 0, 0, list[str]()
        if known:
            readable = loss_percent <= DOUBTFUL_PERCENT and reader.lost_percent(60) <= DOUBTFUL_PERCENT
            grade, reasons = self._chosen.step(facts, readable, now_s)
            figo = self._figo.step(facts, readable, now_s)[0]
            reasons = reasons or [f"nothing that {guideline.title} counts as abnormal"]
        judged = watched_s >= _REACTIVE_S and reader.lost_percent(_REACTIVE_S) <= DOUBTFUL_PERCENT
        values = {
            "figo": FIGO_2015.classes[figo] if known else None,
            "guideline": self._name,
            "class": guideline.classes[grade] if known else None,
            "baseline_bpm": round(facts.baseline_bpm, 1),
            "variability_bpm": round(facts.variability_bpm, 1),
            "stv_ms": round(reader.short_term_variation_ms(decelerations), 2),
            "sinusoidal_min": facts.sinusoidal_min,
            "accelerations_per_30min": sum(each.end_s > now_s - 1800 for each in accelerations),
            "decelerations_per_30min": sum(each.end_s > now_s - 1800 for each in decelerations),
            "contractions_per_10min": reader.contractions_per_10min(),
            "reactive": is_reactive(accelerations, judged, now_s) if known else None,
            "loss_percent": round(loss_percent),
        }
        index = Index(
            t=now_s,
            at=now_s,
            name="ctg_class",
            values=values,
            validity=validity,
            reason=doubt,
            channel=self._channel,
            details={"reasons": reasons},
        )
        if not known:  # losing the signal is no recovery
            return [index]
        # For one long deceleration, the alarm has joined that deceleration's and stays so. For anything else it is
        # stated again, and so sounds by itself once that alarm is over.
        if guideline.judge(structs.replace(facts, longest_deceleration_min=0, flat_deceleration_min=0))[0] == 2:
            self._pathological.present = False
        return [index, *self._pathological.set(grade == 2, now_s, guideline=guideline.title, reasons=reasons)]


def _validity(facts: Facts, loss_percent: float, watched_s: float) -> tuple[Validity, str | None]:
    lost = f"{loss_percent:.0f} % of the last 10 minutes has no fetal rate"
    if loss_percent > _UNREADABLE_PERCENT:
        return "unavailable", lost
    if math.isnan(facts.baseline_bpm):
        return "unavailable", "a baseline needs 2 minutes of signal"
    if loss_percent > DOUBTFUL_PERCENT:
        return "questionable", lost
    if watched_s < 60 * RECOVERY_MIN:
        return "questionable", "the trace is shorter than 20 minutes"
    return "valid", None
