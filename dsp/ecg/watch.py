"""The stage that watches the heart. It hands beats, looks, pulses and deadlines, in order, to those who decide."""

import math
from collections.abc import Iterator

import numpy as np

from dsp.blocks import Kind
from dsp.ecg.capture import Capture
from dsp.ecg.detector import VERDICT_S
from dsp.ecg.front import TICK_HZ
from dsp.ecg.life import FRESH_S, Life
from dsp.ecg.looks import LOOK_S, Look, Looks
from dsp.ecg.pulse import Pulse, Witness
from dsp.ecg.rate import Rate
from dsp.ecg.runs import Runs
from dsp.ecg.silence import LAST_PULSE_S, LOST_S, Silence, State, doubt_of
from dsp.ecg.taps import Conditioned
from dsp.ecg.ventricular import Ventricular
from dsp.events import Beat, Index, Validity
from dsp.stage import Context, Finding, Flag, Span, Stage, Ticker

RESTART_S = 6.0  # after a longer asystole, the rate before it says nothing
PAUSE_WAIT_S = 1.5  # a pause that goes on is announced this long past its limit; by default asystole comes first
PAUSE_HELD_S = 0.6  # it outlasts its delay by this, since it is a fact once it has happened
SUSPECT_RR_S = 1.5  # a longer interval may hide missed beats
STEADY = 0.06  # unless it is within this share of the last one: missed beats leave uneven gaps
PLAIN_DOUBT = 0.05
RESTLESS_SHARE = 0.2  # of an interval, beyond one look, in which a beat could have hidden
PULSE_BREAK = 0.6  # a pulse with no longer break than this share of an interval shows that beats were missed

_WHY_NOT = {State.LOST: "no signal", State.FIBRILLATING: "ventricular fibrillation", State.NOISY: "too noisy"}


class Watch(Stage):
    def __init__(self, context: Context, folder: str | None) -> None:
        self._limits, self._delays_s, self._ecg = context.limits, context.delays_s, bool(context.of_kind(Kind.ECG))
        self._ticker, self._witness = Ticker(1.0, context.start_s), Witness()
        self._silence = Silence(context.limits, self._ecg, context.start_s, self._witness)
        self._rate, self._state = Rate(context.limits, context.delays_s), State.WATCHING
        self._pause, self._pause_s, self._last_rr_s = Flag("pause"), 0.0, 0.0
        if self._ecg:
            self._looks = Looks(context.patient.paced, folder)
            runs = Runs(context.limits, self._looks, self._witness, folder)
            self._ventricular = Ventricular(context.limits, context.delays_s, runs, self._witness)
            self._life, self._capture = Life(context.start_s, self._witness), Capture(context.patient.paced)
            self._leads: list[Flag] = []
            self._left_out = 0
            self._first_s: dict[int, float] = {}  # of each lead; one that has never had a sample is not in use

    def warm_up(self) -> None:
        if self._ecg:
            self._looks.warm_up()

    def feed(self, span: Span) -> list[Finding]:
        found: list[Finding] = []
        rows: Iterator[list[float]] = iter(())
        looks: list[Look] = []
        for finding in span.findings:
            while looks and looks[-1].at < finding.at:
                self._look(looks.pop(), found)
            if type(finding) is Beat:
                self._until(finding.at, found)
                self._beat(finding, next(rows) if self._ecg else None, found)
            elif type(finding) is Pulse:
                self._until(finding.at, found)
                self._witness.add(finding)
            elif type(finding) is Conditioned:
                looks, rows = self._looks.take(finding)[::-1], iter(finding.beats.tolist())
                self._leads = self._leads or [Flag("lead_noisy", lead.name) for lead in finding.leads]
                for k in (k for k in range(len(self._leads)) if k not in self._first_s):
                    if len(seen := np.flatnonzero(np.isfinite(finding.ticks[:, k]))):
                        self._first_s[k] = (finding.first_tick + seen[0]) / TICK_HZ
        while looks:
            self._look(looks.pop(), found)
        self._until(span.end_s, found)
        return found

    def finish(self, span: Span) -> list[Finding]:
        found = self.feed(span)
        if self._ecg:
            self._silence.deadline(span.end_s, span.end_s, found)
        return found

    def _until(self, time_s: float, found: list[Finding]) -> None:
        """Run the seconds and the deadline that lie before a moment."""
        if self._ticker.next_s < time_s or self._silence.due_s < time_s:
            for tick_s in self._ticker.before(time_s):
                self._deadline(tick_s, found)
                self._second(tick_s, found)
            self._deadline(time_s, found)

    def _deadline(self, time_s: float, found: list[Finding]) -> None:
        if (at := self._silence.due_s) < time_s - 1e-6:
            self._silence.deadline(at, at - VERDICT_S, found)
            self._follow(at, found)

    def _follow(self, at: float, found: list[Finding]) -> None:
        """Bring the rate into line with the state of the silence."""
        before, self._state = self._state, self._silence.state
        if self._state is before:
            return
        if self._state is State.ASYSTOLE:
            self._rate.set_fast(False, at, found)
        elif self._state is not State.WATCHING or before is State.FIBRILLATING:
            self._rate.forget(at, found)
        if self._state is State.FIBRILLATING and self._delays_s.get("vfib", 0):  # until the engine announces it
            self._rate.set_fast(True, at, found)

    def _asystole_announced(self, at: float) -> bool:
        silence = self._silence
        return silence.state is State.ASYSTOLE and at - silence.since_s >= self._delays_s.get("asystole", 0)

    def _look(self, look: Look, found: list[Finding]) -> None:
        at, silence, before = look.at, self._silence, self._ventricular.called
        self._until(at, found)
        self._ventricular.look(look, found)
        called = self._ventricular.called
        silence.look(look, called, self._capture.failing, found)
        self._follow(at, found)
        if before and not called:
            self._rate.after_run(at, at - silence.beat_s - VERDICT_S, found)
        state, limit_s = silence.state, self._limits["pause"]["seconds"]
        if silence.still_for(limit_s + PAUSE_WAIT_S, at - VERDICT_S) and not self._asystole_announced(at):
            self._paused(at, silence.silent_s, at - VERDICT_S - silence.silent_s, found)
        self._life.look(look, state, found)
        self._capture.look(at, look.spike_s, state is State.ASYSTOLE, found)
        if look.left_out != self._left_out:
            self._left_out = look.left_out
            for k, flag in enumerate(self._leads):
                left_out = bool(look.left_out >> k & 1) and self._first_s.get(k, math.inf) < at - 1
                found += flag.set(left_out, at, leads_left=len(self._leads) - look.left_out.bit_count())

    def _beat(self, beat: Beat, row: list[float] | None, found: list[Finding]) -> None:
        at, silence, doubt = beat.at, self._silence, 0.0
        if row is not None:
            doubt = doubt_of(row)
            self._ventricular.beat(beat, row, found)
            self._capture.beat(beat.t)
        previous_s, announced = silence.beat_s, self._asystole_announced(at)
        rr_s = beat.t - previous_s
        hidden = silence.restless_s > LOOK_S + RESTLESS_SHARE * rr_s
        silence.beat(beat.t, at, doubt, found)
        self._follow(at, found)
        if announced and rr_s > RESTART_S:
            return self._rate.forget(at, found)
        if announced:
            self._rate.after_asystole()
        if beat.rr_ms is None or silence.state is not State.WATCHING or rr_s > self._longest_s():
            return
        steady = doubt < PLAIN_DOUBT and abs(rr_s - self._last_rr_s) < STEADY * rr_s
        self._last_rr_s = rr_s
        if rr_s > SUSPECT_RR_S and not steady and self._beats_missed(previous_s, beat.t, hidden):
            return
        if rr_s >= self._limits["pause"]["seconds"] and not announced:
            self._paused(at, previous_s, rr_s, found)
        self._rate.add(beat.t, at, rr_s, doubt, found)

    def _longest_s(self) -> float:
        """An interval that outlasts the asystole alarm's wait without raising it had something else in it."""
        return max(self._limits["asystole"]["seconds"] + self._delays_s.get("asystole", 0) + 1, RESTART_S)

    def _beats_missed(self, start_s: float, end_s: float, noisy: bool) -> bool:
        if self._witness.beating(start_s, end_s + VERDICT_S, PULSE_BREAK * (end_s - start_s)):
            return True
        return noisy and not self._witness.stopped(start_s + LAST_PULSE_S, end_s - LAST_PULSE_S)

    def _paused(self, at: float, onset_s: float, seconds: float, found: list[Finding]) -> None:
        self._pause_s = at
        found += self._pause.set(True, at, onset_s, seconds=round(seconds, 2), limit_s=self._limits["pause"]["seconds"])

    def _second(self, at: float, found: list[Finding]) -> None:
        silence, rate = self._silence, self._rate
        if self._pause.present and at - self._pause_s > self._delays_s.get("pause", 0) + PAUSE_HELD_S:
            found += self._pause.set(False, at)
        if silence.due_s < math.inf:
            silence.watch(at)  # the limit may have changed
        bpm: float | None = None
        validity: Validity = "unavailable"
        reason = _WHY_NOT.get(State.LOST if self._ecg and at - silence.signal_s > 1.5 * LOST_S else silence.state)
        if silence.state is State.ASYSTOLE:
            bpm, validity, reason = 0.0, "valid", None
        elif reason is None and rate.bpm is None:
            reason = "waiting for beats"
        elif reason is None and rate.bpm is not None:
            bpm, validity = int(rate.bpm * 10 + 0.5) / 10, "valid"
            if self._ecg and at - silence.readable_s > FRESH_S + rate.interval_s:
                validity, reason = "questionable", "noisy signal"
            elif self._ecg and self._ventricular.hides_beats(bpm <= self._limits["hr_high"]["bpm"]):
                validity, reason = "questionable", "the beats of a ventricular rhythm are hard to count"
            elif self._ecg and not self._life.vouches(at, rate.bpm, rate.interval_s):
                validity, reason = "questionable", "the beats are not confirmed"
        found.append(Index(t=at, at=at, name="hr", values={"bpm": bpm}, validity=validity, reason=reason))
