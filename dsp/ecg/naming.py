"""The index `rhythm`: one name for what the heart has done lately."""

import itertools
import statistics
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dsp import models
from dsp.blocks import Array
from dsp.ecg.afib_features import STRIP_NAMES, describe_strip
from dsp.ecg.labels import LABELS
from dsp.ecg.taps import BeatDetails
from dsp.events import Beat, Episode, Index
from dsp.stage import Condition, Context, Finding, Span, Stage, Ticker

TASK = "afib_strip"
PERIOD_S, STRIP_S = 10.0, 45.0  # AF is judged on the beats of a strip, all else on those of the last period
LEAST_BEATS, LEAST_FOR_AF = 4, 10
MOST_NOISE, MOST_UNCLEAR = 0.5, 0.3  # mean noise of the beats, and share of Q beats, beyond which nothing is named
PACED_SHARE, ECTOPIC_SHARE = 0.5, 0.3  # of the beats: `paced` from the first, no longer `sinus` from the second
SINUS_P_WAVE = 0.3  # with less correlation than this before its beats, a rhythm is not called sinus
UNEVEN = 0.12  # nor is one whose intervals change by more than this share, in the median
ESCAPE_MS = 1550.0  # nor one as slow as the escape rhythm of a heart block
STEADY = 0.012  # intervals that change by less are no AF, whatever else is seen

# Conditions that name the rhythm by themselves, gravest first.
_NAMED = {
    "vfib": "vfib", "asystole": "asystole", "vtach": "vtach",
    "signal_lost": "unclear", "noise": "unclear", "rhythm_unknown": "unclear", "svt": "svt",
}  # fmt: skip
_T, _RR_MS, _LABEL, _NOISE, _P_WAVE, _PACED = range(6)
_CODES = {label: float(code) for code, label in enumerate(LABELS)}


class Strip:
    """The recent beats, with their settled labels."""

    def __init__(self) -> None:
        self._rows: deque[list[float]] = deque(maxlen=int(5 * STRIP_S))

    def add(self, beat: Beat, noise: float, p_wave: float) -> None:
        if beat.previous_label and self._rows:
            self._rows[-1][_LABEL] = _CODES[beat.previous_label]
        self._rows.append([beat.t, beat.rr_ms or 0.0, _CODES[beat.label], noise, p_wave, beat.paced])

    def rows(self, at: float) -> Array:
        while self._rows and self._rows[0][_T] < at - STRIP_S:
            self._rows.popleft()
        return np.fromiter(itertools.chain.from_iterable(self._rows), float).reshape(-1, 6)


def features(rows: Array) -> Array:
    return describe_strip(np.ascontiguousarray(rows[:, _RR_MS : _P_WAVE + 1]))


class Naming(Stage):
    def __init__(self, context: Context, folder: str | None) -> None:
        own = folder and Path(folder, f"{TASK}.npz")
        self._model = models.for_task(TASK, STRIP_NAMES, str(own) if own and own.exists() else None)
        self._columns = [STRIP_NAMES.index(name) for name in self._model.card.features]
        self._ticker, self._strip = Ticker(PERIOD_S, context.start_s), Strip()
        self._present: set[str] = set()
        self._open: set[str] = set()  # kinds of episode
        self._proven_s = -np.inf  # the last valid heart rate

    def warm_up(self) -> None:
        self._model.logit(features(np.ones((LEAST_FOR_AF, 6)))[self._columns])

    def feed(self, span: Span) -> list[Finding]:
        found: list[Finding] = []
        details: Iterator[tuple[float, float]] = iter(())
        for finding in span.findings:
            if self._ticker.next_s < finding.at:
                found += map(self._index, self._ticker.before(finding.at))
            if type(finding) is Beat:
                self._strip.add(finding, *next(details, (0.0, np.nan)))
            elif type(finding) is BeatDetails:
                details = zip(finding.noise.tolist(), finding.p_wave.tolist(), strict=True)
            elif type(finding) is Index and finding.name == "hr" and finding.validity == "valid":
                self._proven_s = finding.at
            elif type(finding) is Condition and finding.code in _NAMED:
                (self._present.add if finding.present else self._present.discard)(finding.code)
            elif type(finding) is Episode:
                (self._open.add if finding.end is None else self._open.discard)(finding.kind)
        if self._ticker.next_s < span.end_s:
            found += map(self._index, self._ticker.before(span.end_s))
        return found

    def finish(self, span: Span) -> list[Finding]:
        return [*self.feed(span), self._index(span.end_s)]

    def _index(self, at: float) -> Index:
        rows, probability = self._strip.rows(at), None
        name = next((name for code, name in _NAMED.items() if code in self._present), None)
        recent = rows[rows[:, _T] > at - PERIOD_S]
        if name is None and (len(recent) < LEAST_BEATS or at - self._proven_s > PERIOD_S):
            name = "unclear"
        if name is None:
            x = features(rows)
            if len(rows) >= LEAST_FOR_AF and x[STRIP_NAMES.index("median_step")] > STEADY:
                probability = round(float(self._model.predict(x[self._columns])[0]), 3)
            name = self._name(recent, dict(zip(STRIP_NAMES, x.tolist(), strict=True)), probability or 0.0)
        values: dict[str, Any] = {"name": name, "afib_probability": probability}
        if name == "unclear":
            return Index(
                t=at, at=at, name="rhythm", values=values, validity="questionable", reason="too few clear beats"
            )
        return Index(t=at, at=at, name="rhythm", values=values)

    def _name(self, recent: Array, strip: dict[str, float], afib: float) -> str:
        if np.count_nonzero(recent[:, _PACED]) >= PACED_SHARE * len(recent):
            return "paced"
        if afib >= self._model.card.threshold:
            return "afib"
        if "bigeminy" in self._open:
            return "bigeminy"
        if strip["noise"] > MOST_NOISE or strip["unclear"] > MOST_UNCLEAR:
            return "unclear"
        if "afib" in self._open:  # it takes more to end an episode, and the name should not say otherwise meanwhile
            return "afib" if afib > self._model.card.threshold / 2 else "other"
        ectopic = np.count_nonzero(recent[:, _LABEL]) / len(recent) >= ECTOPIC_SHARE
        slow = statistics.median(recent[:, _RR_MS].tolist()) > ESCAPE_MS
        odd = strip["p_wave"] < SINUS_P_WAVE or strip["median_step"] > UNEVEN or slow
        return "other" if ectopic or odd else "sinus"
