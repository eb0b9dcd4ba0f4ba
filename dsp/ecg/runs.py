"""Runs of ventricular beats: counting them, and asking a logistic model whether they are believable."""

import itertools
import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dsp import models
from dsp.ecg import detector, waveform
from dsp.ecg.looks import WINDOW_S, Looks
from dsp.ecg.pulse import UNMOVED, Witness
from dsp.ecg.shapes import SAME
from dsp.events import Beat
from dsp.stage import Finding, Tap

RUN_FEATURES = (
    "mean_odds", "least_odds", "sure", "least_sure", "similarity", "noise", "irregularity", "rate", "length",
    "widening", "alike", "wave_odds", "wave_most", "wave_least", "wave_noisy", "pulse_unmoved", "pulse_upset",
)  # fmt: skip

# A beat is suspect from these log odds of V, by its similarity to the dominant beat: the less alike, the sooner.
SUSPECT_ODDS = ((0.93, 0.0), (0.85, -2.5), (-math.inf, -7.0))
RUN_RR_MS = 1300.0  # a longer interval ends a run
STEADY = 1.25  # in a steady run, all intervals but one are within this ratio
HIDDEN_BEAT = (1.8, 2.2)  # and one that is so many times the others hides a beat that was missed
FALTERING = 0.4  # a steady pulse that falters with the run is a second opinion: this share of the threshold will do
SURE = 0.9  # the detector's confidence from which a beat is plain to see
MISSED = 1.6  # an interval of this many usual ones, and twice the shortest, may hide a beat
OWN_BPM = 130.0  # under this rate, a wide beat that is paced or known as the patient's own is no VT
PACED_BEATS = 3  # in a row; a pacemaker that fires into VT meets fewer
# A lasting wide tachycardia that was never seen slow is VT, unless the labeller is sure that it is not.
WIDE, WIDE_BEATS, WIDE_ODDS = 3.0, 14, -3.0  # width is a QRS's size over its steepness, in ticks
UNCHANGED = 0.9  # a verified run goes on while each beat is this like the last, whatever the labeller comes to think
NARROW, NARROW_ODDS = 2.4, -4.0  # a narrow beat that is surely not V is conducted, however fast, as in flutter
UNCOUNTED_BPM = 150.0  # beats that the waveform shows and the detector cannot count are at least this fast

Row = list[float]


class Run(Tap):
    """A suspected run with its features, as the verifier saw it."""

    features: dict[str, float]


class Verified(NamedTuple):
    onset_s: float
    evidence: dict[str, Any]


class Runs:
    def __init__(
        self, limits: Mapping[str, Mapping[str, float]], looks: Looks, witness: Witness, folder: str | None
    ) -> None:
        self._limits, self._looks, self._witness = limits, looks, witness
        self._verifier = models.for_task("vt_run", RUN_FEATURES, folder and f"{folder}/vt_run.npz")
        self._beats: deque[tuple[float, Row]] = deque(maxlen=40)
        self._suspects = 0  # how many of the last beats in a row may be ventricular
        self.usual_beats = 0  # or are the patient's own, as it has been seen at a slow rate
        self.narrow_beats = self._wide = self._paced = 0  # or are narrow, are wide, or follow a pacing spike
        self._usual_width, self._usual_rr_s = 0.0, 0.8
        self._run: Verified | None = None

    def pace(self, at: float) -> tuple[float | None, bool]:
        """The rate of the faster beats in the window, unless they are in doubt, and whether all seem to be found."""
        recent = [(t, row) for t, row in self._beats if t > at - WINDOW_S - 1]
        if len(recent) < 3:
            return None, False
        intervals_s = np.diff([t for t, _ in recent])
        longest_s = max(intervals_s.max(), at - recent[-1][0] - detector.VERDICT_S)
        counted = longest_s < max(MISSED * self._usual_rr_s, 2 * intervals_s.min())
        counted = counted and all(row[detector.SURE] > SURE for _, row in recent)
        bpm = 60 / float(np.sort(intervals_s)[: (len(intervals_s) + 1) // 2].mean())
        return (bpm if counted else max(bpm, UNCOUNTED_BPM)), counted

    def take(self, beat: Beat, row: Row, left_out: int, wanted: bool, found: list[Finding]) -> Verified | None:
        """Whether this beat ends, or continues, a run that meets the limits. That is not asked unless `wanted`."""
        if not row[detector.KNOWN]:
            self._suspects, self._usual_width = 0, 0.0
        self._beats.append((beat.t, row))
        self._paced = (self._paced + 1) * (beat.paced and (beat.rr_ms or math.inf) > 60000 / OWN_BPM)
        paced, odds = self._paced >= PACED_BEATS, row[detector.VENTRICULAR]
        self.narrow_beats = (self.narrow_beats + 1) * (row[detector.WIDTH] < NARROW and odds < NARROW_ODDS)
        own = paced or (row[detector.SEEN_SLOW] and row[detector.SIMILARITY] > SAME)
        racing = (beat.rr_ms or math.inf) < 60000 / self._limits["vtach"]["bpm"] and not own
        unchanged = racing and row[detector.ALIKE] > UNCHANGED and row[detector.WIDTH] > NARROW
        self._run = (
            self._suspect_run(beat, row, paced, left_out, wanted, found)
            or self._wide_run(beat, row, racing)
            or (self._run if unchanged else None)
        )
        return self._run

    def _wide_run(self, beat: Beat, row: Row, racing: bool) -> Verified | None:
        limits = self._limits["vtach"]
        wide = row[detector.WIDTH] > WIDE and row[detector.VENTRICULAR] > WIDE_ODDS and row[detector.SURE] > SURE
        n = max(WIDE_BEATS, int(limits["beats"]))
        # One beat that does not fit, such as a fusion beat, does not end it.
        self._wide = min(self._wide + 1, n + 4) if wide and racing else max(self._wide - 4, 0)
        if self._wide < n:
            return None
        onset_s = self._beats[-n][0]
        evidence = {"bpm": round(60 * (n - 1) / (beat.t - onset_s)), "limit_bpm": limits["bpm"], "beats": n}
        return Verified(onset_s, {"source": "beats", **evidence, "probability": None})

    def _suspect_run(
        self, beat: Beat, row: Row, paced: bool, left_out: int, wanted: bool, found: list[Finding]
    ) -> Verified | None:
        similarity = row[detector.SIMILARITY]
        conducted = row[detector.WIDTH] < NARROW and similarity > SUSPECT_ODDS[0][0]
        if (
            paced
            or conducted
            or row[detector.VENTRICULAR] < next(odds for least, odds in SUSPECT_ODDS if similarity > least)
        ):
            self._suspects, self.usual_beats = 0, (self.usual_beats + 1) * int(paced or row[detector.SEEN_SLOW])
            self._usual_width += (0.1 if self._usual_width else 1.0) * (row[detector.WIDTH] - self._usual_width)
            self._usual_rr_s += 0.1 * ((beat.rr_ms or 800) / 1000 - self._usual_rr_s)
            return None
        self.usual_beats = 0
        self._suspects = self._suspects + 1 if beat.rr_ms is not None and beat.rr_ms < RUN_RR_MS else 1
        limits = self._limits["vtach"]
        n = int(limits["beats"])
        if self._suspects < max(n - 1, 3) or not wanted:
            return None
        run = list(self._beats)[-min(n, self._suspects) :]
        shortest_s, *_, longest_s = intervals_s = sorted(b[0] - a[0] for a, b in itertools.pairwise(run))
        steady = intervals_s[-2] < STEADY * shortest_s
        beats = len(run) + (steady and HIDDEN_BEAT[0] * shortest_s < longest_s < HIDDEN_BEAT[1] * intervals_s[-2])
        bpm = 60 * (beats - 1) / (beat.t - run[0][0])
        if beats < n or bpm <= limits["bpm"]:
            return None
        features = self._describe(run, beat.at, left_out)
        found.append(Run(beat.at, features))
        chance = self._verifier.probability(features)
        needed = self._verifier.card.threshold * (FALTERING if features["pulse_upset"] else 1.0)
        if chance <= needed or features["pulse_unmoved"] > UNMOVED:
            return None
        evidence = {"bpm": round(bpm), "limit_bpm": limits["bpm"], "beats": n, "probability": round(chance, 2)}
        return Verified(run[0][0], {"source": "beats", **evidence})

    def _describe(self, run: list[tuple[float, Row]], at: float, left_out: int) -> dict[str, float]:
        times_s, rows = np.array([t for t, _ in run]), np.array([row for _, row in run])
        intervals_s, means = np.diff(times_s), rows.mean(axis=0)
        verdict = self._looks.verdict(rows[-1, detector.TICK], left_out)
        unmoved = self._witness.unmoved(times_s[0], at, intervals_s.mean())
        odds, doubt = np.clip(rows[:, detector.VENTRICULAR], -4, 5), np.log(1.002 - rows[:, detector.SURE])
        features = {
            "mean_odds": odds.mean(),
            "least_odds": odds.min(),
            "sure": -doubt.mean(),
            "least_sure": -doubt.max(),
            "similarity": means[detector.SIMILARITY],
            "noise": means[detector.NOISE],
            "irregularity": math.log(intervals_s.std() / intervals_s.mean() + 0.03),
            "rate": -math.log(max(intervals_s.mean(), 0.3)),
            "length": math.log(min(self._suspects - len(run) + 1, 12)),
            "widening": min(max(math.log(means[detector.WIDTH] / (self._usual_width or 2.0)), -0.7), 0.7),
            "alike": rows[1:, detector.ALIKE].mean(),
            "wave_odds": verdict[waveform.VENTRICULAR],
            "wave_most": verdict[waveform.MOST],
            "wave_least": verdict[waveform.LEAST],
            "wave_noisy": verdict[waveform.NOISY],
            "pulse_unmoved": unmoved or 0.0,
            "pulse_upset": unmoved == 0,
        }
        return {name: float(features[name]) for name in RUN_FEATURES}
