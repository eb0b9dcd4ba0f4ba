"""The `afib` analysis: episodes of atrial fibrillation, their burden, and the stage that alarms on them."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from msgspec import Struct

from dsp.blocks import INSTANT_S, Array
from dsp.ecg.afib_features import BREAK_S, NAMES, STEP, Irregularity
from dsp.ecg.taps import BeatDetails
from dsp.events import Beat, Episode, Index, episode_id
from dsp.models import Model, for_task
from dsp.stage import Context, Finding, Flag, Span, Stage, Tap, Ticker

_SURE = 4.0  # no single row counts for more log odds than this
_TO_OPEN = 20.0  # summed log odds that open an episode
_TO_CLOSE = 24.0
_STICKY = 3.0  # log odds in favour of AF once it has begun: it has orderly spells, and seldom stops
_BACKDATED_S = 90.0  # the furthest that an onset or an end is placed before the moment it is recognised
_P_WAVES, _P_WAVE_ODDS = np.array([0.1, 0.3, 0.5, 0.8]), np.array([1.0, 0.0, -3.0, -10.0])
_CONDUCTED = frozenset("NS")


class Settings(Struct, forbid_unknown_fields=True):
    model: str | None = None  # a model file in place of the shipped one
    features: bool = False  # also give the index `afib_features`


class Fibrillating(Tap):
    """The open episode is known to have lasted from `onset_s` to `until_s`."""

    onset_s: float
    until_s: float
    evidence: dict[str, Any]


def p_wave_log_odds(correlation: Array) -> Array:
    """A P wave that repeats speaks against AF. Its absence says less, since noise hides it too."""
    return np.where(np.isnan(correlation), 0.0, np.interp(correlation, _P_WAVES, _P_WAVE_ODDS))


class AfibDetector(Stage):
    """Sums the log odds against the present state (Page's test), and dates a change to where that sum left zero."""

    def __init__(self, model: Model, start_s: float = 0.0, features: bool = False) -> None:
        self._model, self._features = model, features
        self._columns = np.array([NAMES.index(name) for name in model.card.features])
        self._even = math.log(model.card.threshold / (1 - model.card.threshold))
        self._irregularity, self._ticker = Irregularity(), Ticker(60.0, start_s)
        self._waiting: list[float] = []  # five numbers an interval
        self._after_conducted = False
        self._analysed_s = 0.0  # a clock that stands still in gaps
        self._open: Episode | None = None
        self._doubt = 0.0
        self._settled: tuple[float, float] | None = None  # the state is final up to this (time, analysed time)
        self._last_beat_s = self._ended_s = 0.0
        self._stale_s = math.inf
        self._totals = [0.0, 0.0, 0]  # settled seconds, those in AF, episodes
        self._history = deque([(0.0, 0.0, 0.0)], 24 * 60 + 1)  # the totals at each minute

    def warm_up(self) -> None:
        Irregularity().feed(np.ones((STEP, 5)))
        self._model.logit(np.zeros(len(self._columns)))

    def feed(self, span: Span) -> Iterable[Finding]:
        self._collect(span)
        found: list[Finding] = []
        if whole := len(self._waiting) // (5 * STEP) * (5 * STEP):
            rows, about = self._irregularity.feed(np.array(self._waiting[:whole]).reshape(-1, 5))
            del self._waiting[:whole]
            if len(rows):
                self._judge(rows, about, found)
        if min(self._ticker.next_s, self._stale_s) < span.end_s:
            self._run_timers(span.end_s, found)
        return found

    def finish(self, span: Span) -> Iterable[Finding]:
        return [self._burden(span.end_s)] if self._totals[0] else []

    def _collect(self, span: Span) -> None:
        """Keep the intervals between two conducted beats: the others say nothing about the atria."""
        beats = [finding for finding in span.findings if type(finding) is Beat]
        if not beats:
            return
        p_waves = [p for finding in span.findings if type(finding) is BeatDetails for p in finding.p_wave.tolist()]
        if len(p_waves) != len(beats):
            p_waves = [math.nan] * len(beats)
        waiting, after_conducted, analysed_s = self._waiting, self._after_conducted, self._analysed_s
        for beat, p_wave in zip(beats, p_waves, strict=True):
            conducted = beat.label in _CONDUCTED
            if (rr_ms := beat.rr_ms) is not None:
                analysed_s += rr_ms / 1000
                if conducted and after_conducted:
                    waiting += (beat.t, beat.at, rr_ms, analysed_s, p_wave)
            after_conducted = conducted
        self._after_conducted, self._analysed_s = after_conducted, analysed_s

    def _judge(self, rows: Array, about: Array, found: list[Finding]) -> None:
        # Rounded, because a matrix product differs in its last bits with the number of rows.
        odds = (self._model.logit(rows.take(self._columns, 1)) + p_wave_log_odds(about[:, 3])).round(4)
        for k, (log_odds, (t, at, analysed_s, p_wave, bpm, last_s)) in enumerate(
            zip(odds.tolist(), about.tolist(), strict=True)
        ):
            if self._ticker.next_s < at or self._stale_s < at:
                self._run_timers(at, found)
            if self._settled is None:
                self._settled = max(t, self._ended_s), analysed_s
            self._last_beat_s, self._stale_s = last_s, at + BREAK_S
            vote = min(max(log_odds - self._even + (_STICKY if self._open else 0.0), -_SURE), _SURE)
            self._doubt = max(0.0, self._doubt + (-vote if self._open else vote))
            changed = self._doubt >= (_TO_CLOSE if self._open else _TO_OPEN)
            if changed and self._open:
                found.append(self._close(self._settled[0], at))
            elif changed:
                onset_s = self._settled[0]
                self._open = Episode(t=onset_s, at=at, id=episode_id("afib", onset_s), kind="afib", end=None)
                self._totals[2] += 1
                found.append(self._open)
            if changed or not self._doubt:
                self._doubt = 0.0
                self._settle(t, analysed_s)
                if self._open:
                    evidence = {"probability": _probability(log_odds), "bpm": round(bpm)}
                    evidence["p_wave_correlation"] = None if math.isnan(p_wave) else round(p_wave, 2)
                    found.append(Fibrillating(at, self._open.t, t, evidence))
            elif (late_s := min(at - _BACKDATED_S, t) - self._settled[0]) > 0:
                self._settle(self._settled[0] + late_s, min(self._settled[1] + late_s, analysed_s))
            if self._features:
                values = dict(zip(NAMES, rows[k].round(6).tolist(), strict=True))
                values["probability"] = _probability(log_odds)
                found.append(Index(t=t, at=at, name="afib_features", values=values))

    def _settle(self, t: float, analysed_s: float) -> None:
        if self._settled and t > self._settled[0]:
            seconds = analysed_s - self._settled[1]
            self._totals[0] += seconds
            if self._open:
                self._totals[1] += seconds
            self._settled = t, analysed_s

    def _close(self, end_s: float, at: float) -> Episode:
        assert self._open
        episode, self._open, self._ended_s = self._open, None, end_s
        return Episode(t=episode.t, at=at, id=episode.id, kind="afib", end=end_s)

    def _run_timers(self, until_s: float, found: list[Finding]) -> None:
        for tick_s in self._ticker.before(until_s):
            found += self._expire(tick_s)
            self._history.append((self._totals[0], self._totals[1], self._totals[2]))
            found.append(self._burden(tick_s))
        found += self._expire(until_s)

    def _expire(self, now_s: float) -> Iterator[Episode]:
        """With nothing to judge for long, an episode ends where it was last seen."""
        if self._settled and self._stale_s < now_s - INSTANT_S:
            if self._open:
                yield self._close(self._settled[0] if self._doubt else self._last_beat_s, self._stale_s)
            self._settled, self._doubt, self._stale_s = None, 0.0, math.inf

    def _burden(self, at: float) -> Index:
        values: dict[str, Any] = {}
        for name, then in (("1h", self._history[max(-61, -len(self._history))]), ("24h", self._history[0])):
            analysed_s, afib_s = self._totals[0] - then[0], self._totals[1] - then[1]
            values[f"last_{name}_percent"] = round(100 * afib_s / analysed_s, 1) if analysed_s else None
            values[f"analysed_{name}_s"] = round(analysed_s)
        values |= {"episodes_24h": round(self._totals[2] - self._history[0][2]), "in_afib": self._open is not None}
        index = Index(t=at, at=at, name="afib_burden", values=values)
        if not values["analysed_24h_s"]:
            index.validity, index.reason = "unavailable", "too few conducted beats"
        elif values["analysed_1h_s"] < 30 * min(len(self._history) - 2, 60):
            index.validity, index.reason = "questionable", "less than half of the last hour could be analysed"
        return index


def _probability(log_odds: float) -> float:
    return round(0.5 + 0.5 * math.tanh(log_odds / 2), 3)


class AfibAlarm(Stage):
    """The condition `afib`, once an episode is known to have lasted for the limit.

    It goes by what the detector has seen, not by the clock: an end is recognised some 20 s late, and a short episode
    would outlast the limit in that time.
    """

    def __init__(self, context: Context) -> None:
        self._limits, self._flag = context.limits, Flag("afib")

    def feed(self, span: Span) -> Iterable[Finding]:
        found: list[Finding] = []
        for finding in span.findings:
            if type(finding) is Fibrillating and not self._flag.present:
                lasted_s, limit_s = finding.until_s - finding.onset_s, self._limits["afib"]["seconds"]
                if lasted_s >= limit_s:
                    evidence = {"seconds": round(lasted_s, 1), "limit_seconds": limit_s, **finding.evidence}
                    found += self._flag.set(True, finding.at, finding.onset_s, **evidence)
            elif type(finding) is Episode and finding.kind == "afib" and finding.end is not None:
                found += self._flag.set(False, finding.at)
        return found


def stages(context: Context) -> list[Stage]:
    settings = context.settings or Settings()
    return [AfibDetector(for_task("afib", NAMES, settings.model), context.start_s, settings.features)]
