"""Ventricular fibrillation, from the waveform, and ventricular tachycardia, from runs of beats and the waveform."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from dsp import models
from dsp.blocks import UNCALIBRATED, Array
from dsp.ecg import detector, nets, waveform
from dsp.ecg.front import TICK_HZ
from dsp.ecg.pulse import Pulse, Witness
from dsp.ecg.taps import Conditioned
from dsp.events import Beat, Episode, episode_id
from dsp.stage import Context, Finding, Flag, Span, Stage, Tap

LOOK_S = detector.STATUS_TICKS / TICK_HZ
WINDOW_S = waveform.WINDOW / TICK_HZ
RUN_FEATURES = (
    "mean_odds", "least_odds", "sure", "least_sure", "similarity", "noise", "irregularity", "rate", "length",
    "widening", "alike", "wave_odds", "wave_most", "wave_least", "wave_noisy", "pulse_unmoved", "pulse_upset",
)  # fmt: skip

# Evidence is a sum of log odds over looks, kept between 0 and its limit.
_STEP, _ONSET, _LIMIT = 3.5, 5.0, 12.0
_RUN_OVER_S = 1.5
_UNMOVED = 0.5
_BLOCK_BPM = 130.0  # under this rate, the patient's own wide beat is a bundle branch block or pacing
_WAVE_RR_S = 0.4  # beats that the waveform shows and the detector cannot count are at least this fast


class Look(Tap):
    """The state of the ECG, twice a second."""

    blind: bool  # no lead has a signal
    unrest: float  # the calmest lead's activity, as a share of a beat's
    artefact: float  # the chance that every lead shows only artefact
    ventricular: bool  # VF or VT is under way
    fibrillating: bool


class Run(Tap):
    """A suspected run with its features, as the verifier saw it."""

    features: dict[str, float]


class _Rhythm:
    """A condition and its episode."""

    def __init__(self, code: str) -> None:
        self._flag, self._onset_s = Flag(code), 0.0

    @property
    def present(self) -> bool:
        return self._flag.present

    def set(self, present: bool, at: float, t: float, **evidence: Any) -> Iterator[Finding]:
        if present != self._flag.present:
            code, onset_s = self._flag.code, round(t, 3) if present else self._onset_s
            self._onset_s, end_s = onset_s, None if present else round(max(t, onset_s + LOOK_S), 3)
            yield from self._flag.set(present, at, onset_s, **evidence)
            yield Episode(t=onset_s, at=at, id=episode_id(code, onset_s), kind=code, end=end_s)


class Ventricular(Stage):
    def __init__(self, context: Context, folder: str | None) -> None:
        self._limits = context.limits
        self._net = nets.load_weights("waveform", waveform.SIZE, folder)
        self._verifier = models.for_task("vt_run", RUN_FEATURES, folder and f"{folder}/vt_run.npz")
        self._ticks: Array = np.empty((0, 0), np.float32)
        self._first_tick = 0
        self._calibrated: Array = np.empty(0, bool)
        self._witness, self._vfib, self._vtach = Witness(), _Rhythm("vfib"), _Rhythm("vtach")
        self._beats: deque[tuple[float, list[float]]] = deque(maxlen=40)
        self._suspects = self._usual_beats = 0  # how many of the last beats in a row may be ventricular, or are not
        self._usual_width, self._usual_rr_s = 0.0, 0.8
        self._run_s = -math.inf  # the last beat of a verified run
        self._evidence, self._since_s, self._fibrillating, self._wave = 0.0, 0.0, 0.0, False

    def warm_up(self) -> None:
        ticks = np.zeros((waveform.WINDOW, 1), np.float32)
        out = np.empty((1, waveform.COLUMNS))
        waveform.verdicts(self._net, ticks, np.array([waveform.WINDOW]), np.ones(1, bool), True, out)

    def feed(self, span: Span) -> list[Finding]:
        found: list[Finding] = []
        rows: Iterator[list[float]] = iter(())
        looks: list[tuple[float, list[float], list[float]]] = []
        for finding in span.findings:
            while looks and looks[-1][0] < finding.at:
                self._look(*looks.pop(), found)
            if type(finding) is Beat:
                self._beat(finding, next(rows), found)
            elif type(finding) is Conditioned:
                looks = self._take(finding)[::-1]
                rows = iter(finding.beats.tolist())
            elif type(finding) is Pulse:
                self._witness.add(finding)
        while looks:
            self._look(*looks.pop(), found)
        return found

    finish = feed

    def _take(self, ecg: Conditioned) -> list[tuple[float, list[float], list[float]]]:
        if not self._ticks.size:
            self._ticks = np.full((waveform.WINDOW, len(ecg.leads)), np.nan, np.float32)
            self._calibrated = np.array([lead.unit != UNCALIBRATED for lead in ecg.leads])
        self._ticks = np.concatenate([self._ticks[-waveform.WINDOW :], ecg.ticks])
        self._first_tick = ecg.first_tick - waveform.WINDOW
        if not ecg.statuses_at:
            return []
        verdicts = self._verdicts(ecg.statuses[:, detector.STATUS_TICK], False)
        return list(zip(ecg.statuses_at, ecg.statuses.tolist(), verdicts, strict=True))

    def _verdicts(self, last_ticks: Array, thorough: bool) -> list[list[float]]:
        ends = last_ticks.astype(np.int64) + (1 - self._first_tick)
        out = np.empty((len(ends), waveform.COLUMNS))
        waveform.verdicts(self._net, self._ticks, ends, self._calibrated, thorough, out)
        rows: list[list[float]] = out.tolist()
        return rows

    def _look(self, at: float, status: list[float], verdict: list[float], found: list[Finding]) -> None:
        odds, blind = verdict[waveform.VENTRICULAR], bool(status[detector.BLIND])
        if odds > 0 or self._evidence or self._vtach.present:
            found += self._weigh(at, odds, verdict[waveform.FIBRILLATING], blind)
        fibrillating = self._vfib.present
        found.append(
            Look(
                at,
                blind,
                status[detector.UNREST],
                verdict[waveform.NOISY],
                fibrillating or self._vtach.present,
                fibrillating,
            )
        )

    def _weigh(self, at: float, odds: float, fibrillating: float, blind: bool) -> Iterator[Finding]:
        if not self._evidence:
            self._since_s, self._fibrillating = max(at - 0.7 * WINDOW_S, 0.0), 0.3
        step = min(odds, _STEP)
        if self._vfib.present and odds < 0 and not blind:
            step = min(odds + 2, 0.0)  # doubt does not end fibrillation; an organised ECG does
        self._evidence = min(max(self._evidence + step, 0.0), _LIMIT)
        if odds > 0:
            self._fibrillating += 0.25 * (fibrillating - self._fibrillating)
        if not self._wave and self._evidence >= _ONSET:
            # A pulse that beats on unmoved shows an artefact, however much it looks like fibrillation.
            self._wave = (self._witness.unmoved(self._since_s, at, 0.35) or 0.0) <= _UNMOVED
        self._wave = self._wave and self._evidence > 0
        seconds = round(at - self._since_s, 1)
        plain = self._evidence >= _LIMIT and self._fibrillating > 0.75
        vfib = self._wave and (self._fibrillating > 0.15 if self._vfib.present else plain)
        onset_s = max(self._since_s, at - 2 * WINDOW_S) if vfib else at - WINDOW_S
        yield from self._vfib.set(vfib, at, onset_s, probability=round(self._fibrillating, 2), seconds=seconds)

        limits, (bpm, counted) = self._limits["vtach"], self._pace(at)
        fast = bpm is None or (bpm > limits["bpm"] and seconds * bpm / 60 >= limits["beats"])
        # Where every beat is plain to see, a short run is left to be counted.
        lasting = self._evidence >= _LIMIT and seconds > 5.5
        blocked = self._usual_beats > 3 and (bpm or 0) < _BLOCK_BPM and counted
        by_wave = self._wave and not blocked and (self._vtach.present or (fast and (lasting or not counted)))
        vtach = not vfib and (by_wave or at - self._run_s < _RUN_OVER_S)
        edge_s = self._since_s if vtach else max(self._run_s, at - WINDOW_S)
        evidence = {
            "bpm": round(bpm) if bpm and counted else None,
            "limit_bpm": limits["bpm"],
            "seconds": seconds,
            "source": "waveform",
        }
        yield from self._vtach.set(vtach, at, edge_s, **evidence)

    def _pace(self, at: float) -> tuple[float | None, bool]:
        """The rate of the faster beats in the window, unless they are in doubt, and whether all seem to be found."""
        recent = [(t, row) for t, row in self._beats if t > at - WINDOW_S - 1]
        if len(recent) < 3:
            return None, False
        intervals_s = np.diff([t for t, _ in recent])
        sure = all(row[detector.SURE] > 0.9 for _, row in recent)
        unbroken = max(intervals_s.max(), at - recent[-1][0] - 0.4) < max(1.6 * self._usual_rr_s, 2 * intervals_s.min())
        bpm = 60 / float(np.sort(intervals_s)[: (len(intervals_s) + 1) // 2].mean())
        return (bpm if sure and unbroken else max(bpm, 60 / _WAVE_RR_S)), sure and unbroken

    def _beat(self, beat: Beat, row: list[float], found: list[Finding]) -> None:
        self._beats.append((beat.t, row))
        odds = row[detector.VENTRICULAR]
        similarity = row[detector.SIMILARITY]
        if odds < (0 if similarity > 0.93 else -2.5 if similarity > 0.85 else -7):
            self._suspects, self._usual_beats = 0, self._usual_beats + 1
            self._usual_width += (0.1 if self._usual_width else 1.0) * (row[detector.WIDTH] - self._usual_width)
            self._usual_rr_s += 0.1 * ((beat.rr_ms or 800) / 1000 - self._usual_rr_s)
            return
        self._usual_beats = 0
        self._suspects = self._suspects + 1 if beat.rr_ms is not None and beat.rr_ms < 1300 else 1
        limits = self._limits["vtach"]
        n = int(limits["beats"])
        if self._suspects < max(n - 1, 3) or self._vfib.present:
            return
        run = list(self._beats)[-min(n, self._suspects) :]
        intervals_s = sorted(b[0] - a[0] for a, b in itertools.pairwise(run))
        # One interval that is twice the others hides a beat that was missed.
        steady = intervals_s[-2] < 1.25 * intervals_s[0]
        beats = len(run) + (steady and 1.8 * intervals_s[0] < intervals_s[-1] < 2.2 * intervals_s[-2])
        bpm = 60 * (beats - 1) / (beat.t - run[0][0])
        if beats < n or bpm <= limits["bpm"]:
            return
        features = self._describe(run, beat.at)
        found.append(Run(beat.at, features))
        chance = self._verifier.probability(features)
        # A steady pulse that falters with the run is a second opinion, so the ECG's may be weaker.
        needed = self._verifier.card.threshold * (0.4 if features["pulse_upset"] else 1.0)
        if chance > needed and features["pulse_unmoved"] <= _UNMOVED:
            self._run_s = beat.t
            evidence = {"bpm": round(bpm), "limit_bpm": limits["bpm"], "beats": n, "probability": round(chance, 2)}
            found += self._vtach.set(True, beat.at, run[0][0], source="beats", **evidence)

    def _describe(self, run: list[tuple[float, list[float]]], at: float) -> dict[str, float]:
        times_s, rows = np.array([t for t, _ in run]), np.array([row for _, row in run])
        intervals_s, means = np.diff(times_s), rows.mean(axis=0)
        last_tick = min(rows[-1, detector.TICK], self._first_tick + len(self._ticks) - 1)
        (verdict,) = self._verdicts(np.array([last_tick]), True)
        unmoved = self._witness.unmoved(times_s[0], at, intervals_s.mean())
        odds, doubt = np.clip(rows[:, detector.VENTRICULAR], -4, 5), np.log(1.002 - rows[:, detector.SURE])
        values = (
            odds.mean(),
            odds.min(),
            -doubt.mean(),
            -doubt.max(),
            means[detector.SIMILARITY],
            means[detector.NOISE],
            math.log(intervals_s.std() / intervals_s.mean() + 0.03),
            -math.log(max(intervals_s.mean(), 0.3)),
            math.log(min(self._suspects - len(run) + 1, 12)),
            min(max(math.log(means[detector.WIDTH] / (self._usual_width or 2.0)), -0.7), 0.7),
            rows[1:, detector.ALIKE].mean(),
            *(verdict[k] for k in (waveform.VENTRICULAR, waveform.MOST, waveform.LEAST, waveform.NOISY)),
            unmoved or 0.0,
            unmoved == 0,
        )
        return dict(zip(RUN_FEATURES, map(float, values), strict=True))
