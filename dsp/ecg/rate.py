"""The heart rate, and the alarms that follow from when beats come, or fail to."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice, takewhile

from dsp.blocks import Kind
from dsp.ecg import detector
from dsp.ecg.given import GAP_S
from dsp.ecg.pulse import Pulse, Witness
from dsp.ecg.taps import Conditioned
from dsp.ecg.ventricular import LOOK_S, Look
from dsp.events import Beat, Index, Validity
from dsp.stage import Context, Finding, Flag, Span, Stage, Ticker

BRADY_BEATS, TACHY_BEATS = 5, 17
_AVERAGED, _AVERAGED_SLOW, _SLOW_S = 12, 4, 1.2
_VERDICT_S = 0.36  # by then the detector has judged a plain beat
_LOST_S = 2.0
_UNREST = 0.35  # a beat could hide in more activity than this
_HYSTERESIS_BPM = 2.0


class Rate(Stage):
    def __init__(self, context: Context) -> None:
        self._limits, self._ecg = context.limits, bool(context.of_kind(Kind.ECG))
        self._ticker, self._witness = Ticker(1.0, context.start_s), Witness()
        self._asystole, self._pause, self._lost, self._noise = map(Flag, ("asystole", "pause", "signal_lost", "noise"))
        self._brady, self._tachy, self._low, self._high = map(
            Flag, ("extreme_brady", "extreme_tachy", "hr_low", "hr_high")
        )
        self._intervals_s: deque[float] = deque(maxlen=TACHY_BEATS - 1)  # newest first
        self._doubts: deque[float] = deque(maxlen=TACHY_BEATS)
        self._unbroken = 0  # intervals since a gap or an asystole
        self._bpm: float | None = None
        self._last_rr_s = 0.0
        # When a beat was last seen, or could last have been missed; a table has no data before its first beat.
        self._beat_s = self._silent_s = context.start_s if self._ecg else math.inf
        self._signal_s = self._readable_s = context.start_s
        self._calm_s = self._restless_s = 0.0  # since the last beat
        self._fibrillating = self._ventricular = False
        self._due_s = math.inf
        self._watch()

    def feed(self, span: Span) -> list[Finding]:
        found: list[Finding] = []
        rows: Iterator[list[float]] = iter(())
        for finding in span.findings:
            if type(finding) is Beat:
                self._until(finding.at, found)
                self._beat(finding, next(rows) if self._ecg else None, found)
            elif type(finding) is Look:
                self._until(finding.at, found)
                self._look(finding, found)
            elif type(finding) is Pulse:
                self._until(finding.at, found)
                self._witness.add(finding)
            elif type(finding) is Conditioned:
                rows = iter(finding.beats.tolist())
        self._until(span.end_s, found)
        return found

    def finish(self, span: Span) -> list[Finding]:
        found = self.feed(span)
        if self._ecg and span.end_s - self._silent_s >= self._limits["asystole"]["seconds"]:
            self._silence(span.end_s, span.end_s, found)
        return found

    def _watch(self) -> None:
        self._due_s = self._silent_s + (self._limits["asystole"]["seconds"] + _VERDICT_S if self._ecg else GAP_S)

    def _until(self, time_s: float, found: list[Finding]) -> None:
        """Run the ticks and the deadline that lie before a moment."""
        if self._ticker.next_s < time_s or self._due_s < time_s:
            for tick_s in self._ticker.before(time_s):
                self._deadline(tick_s, found)
                found.append(self._second(tick_s, found))
            self._deadline(time_s, found)

    def _deadline(self, time_s: float, found: list[Finding]) -> None:
        if self._due_s < time_s - 1e-6:
            at, self._due_s = self._due_s, math.inf
            if self._ecg:
                self._silence(at, at - _VERDICT_S, found)
            else:
                found += self._lost.set(True, at, self._beat_s, seconds=GAP_S)
                self._forget(at, found)

    def _silence(self, at: float, judged_s: float, found: list[Finding]) -> None:
        """No beat has come for the asystole limit. That is asystole if the ECG could have shown one."""
        limit_s = self._limits["asystole"]["seconds"]
        if self._asystole.present or self._fibrillating:
            return
        calm = self._calm_s >= 0.6 * limit_s and not self._witness.beating(max(self._silent_s, at - 6), at, 2.5)
        if calm or (self._silent_s == self._beat_s and self._witness.stopped(self._beat_s + 0.4, at)):
            seconds = round(judged_s - self._silent_s, 2)
            found += self._asystole.set(True, at, self._silent_s, seconds=seconds, limit_s=limit_s)
            found += self._noise.set(False, at)
            self._unbroken = 0
            for flag in (self._tachy, self._high):
                found += flag.set(False, at)

    def _forget(self, at: float, found: list[Finding]) -> None:
        """The rate is no longer known, so nothing can be said to be too fast or too slow."""
        self._intervals_s.clear()
        self._bpm, self._unbroken = None, 0
        for flag in (self._brady, self._tachy, self._low, self._high):
            found += flag.set(False, at)

    def _after_run(self, at: float, found: list[Finding]) -> None:
        """If the rate has fallen with the end of VT, its beats leave the mean: they were alarmed once already."""
        rr, limit_s = self._intervals_s, 60 / self._limits["hr_high"]["bpm"]
        if max(rr[0], at - self._beat_s - _VERDICT_S) > limit_s:
            slow = list(takewhile(lambda rr_s: rr_s > limit_s, rr))
            if len(slow) < len(rr):
                rr.clear()
                rr.extend(slow)
                self._bpm, self._unbroken = self._mean_bpm(_AVERAGED) if slow else None, len(slow)
                found += self._tachy.set(False, at) + self._high.set(False, at)

    def _look(self, look: Look, found: list[Finding]) -> None:
        at = look.at
        if look.fibrillating and not self._fibrillating:
            found += self._asystole.set(False, at)
            self._forget(at, found)
        if self._ventricular and not look.ventricular and len(self._intervals_s) > _AVERAGED_SLOW:
            self._after_run(at, found)
        self._fibrillating, self._ventricular = look.fibrillating, look.ventricular
        if look.blind or look.fibrillating:
            self._silent_s, self._calm_s = max(self._silent_s, at - (0 if look.blind else 2)), 0.0
            self._watch()
        if look.blind:
            if at - self._signal_s >= _LOST_S and not self._lost.present:
                found += self._lost.set(True, at, self._signal_s, seconds=round(at - self._signal_s, 1))
                found += self._asystole.set(False, at) + self._noise.set(False, at)
                self._forget(at, found)
            if self._lost.present:
                self._readable_s = at
            return
        self._signal_s = at
        if self._lost.present:
            found += self._lost.set(False, at)
        if look.unrest < _UNREST:
            self._calm_s += LOOK_S
        elif at - self._beat_s > 1.3:
            self._restless_s += LOOK_S
            self._calm_s = max(0.0, self._calm_s - LOOK_S)
        if self._due_s == math.inf:
            self._silence(at, at - _VERDICT_S, found)
        if look.ventricular or self._asystole.present:
            self._readable_s = at
        hidden_s, limit_s = at - self._readable_s, self._limits["noise"]["seconds"]
        if (hidden_s >= limit_s) != self._noise.present:
            seconds = round(hidden_s, 1)
            found += self._noise.set(hidden_s >= limit_s, at, self._readable_s, seconds=seconds, limit_s=limit_s)
            if self._noise.present:
                self._forget(at, found)

    def _beat(self, beat: Beat, row: list[float] | None, found: list[Finding]) -> None:
        at, doubt = beat.at, 0.0
        if row is not None:
            unlike = row[detector.NOISE] > 0.45 and max(row[detector.SIMILARITY], row[detector.ALIKE]) < 0.7
            doubt = max(1 - row[detector.SURE], 0.3 * unlike)
        doubts = self._doubts
        doubts.appendleft(doubt)
        if len(doubts) < 3 or doubts[0] + doubts[1] + doubts[2] < 0.3:
            self._readable_s = at
        rr_s, hidden = beat.t - self._beat_s, self._restless_s > LOOK_S + 0.2 * (beat.t - self._beat_s)
        if self._asystole.present:
            found += self._asystole.set(False, at)
            if rr_s > 6:
                self._forget(at, found)
            self._unbroken = -1
        elif self._lost.present and not self._ecg:
            found += self._lost.set(False, at)
        previous_s, self._beat_s, self._silent_s = self._beat_s, beat.t, max(beat.t, self._silent_s if self._ecg else 0)
        self._calm_s = self._restless_s = 0.0
        self._watch()
        self._due_s = max(self._due_s, at)
        if beat.rr_ms is None or rr_s > 6 or self._fibrillating or self._noise.present:
            return
        # Missed beats leave uneven gaps, so plain beats at a steady slow pace are believed whatever the pulse says.
        steady = doubt < 0.05 and abs(rr_s - self._last_rr_s) < 0.06 * rr_s
        self._last_rr_s = rr_s
        if rr_s > 1.5 and not steady and self._beats_missed(previous_s, beat.t, hidden):
            return
        self._intervals_s.appendleft(rr_s)
        self._unbroken += 1
        limit_s = self._limits["pause"]["seconds"]
        if rr_s >= limit_s and self._unbroken:
            found += self._pause.set(True, at, previous_s, seconds=round(rr_s, 2), limit_s=limit_s)
        self._rates(at, found)

    def _beats_missed(self, start_s: float, end_s: float, noisy: bool) -> bool:
        if self._witness.beating(start_s, end_s + 0.3, 0.6 * (end_s - start_s)):
            return True
        return noisy and not self._witness.stopped(start_s + 0.4, end_s - 0.4)

    def _mean_bpm(self, intervals: int) -> float:
        return 60 * min(intervals, len(self._intervals_s)) / sum(islice(self._intervals_s, intervals))

    def _rates(self, at: float, found: list[Finding]) -> None:
        rr, limits = self._intervals_s, self._limits
        if len(rr) < 2 and rr[0] < _SLOW_S:
            return
        slow = rr[0] > _SLOW_S and len(rr) > 2 and rr[1] > _SLOW_S and rr[2] > _SLOW_S
        self._bpm = bpm = self._mean_bpm(_AVERAGED_SLOW if slow else _AVERAGED)
        if len(rr) >= BRADY_BEATS - 1:
            self._limit(self._low, bpm, -1, at, found)
            self._limit(self._high, bpm, 1, at, found)
        if self._unbroken >= BRADY_BEATS - 1:
            self._limit(self._brady, 240 / (rr[0] + rr[1] + rr[2] + rr[3]), -1, at, found, BRADY_BEATS)
        if len(rr) == TACHY_BEATS - 1 and (bpm > 0.7 * limits["extreme_tachy"]["bpm"] or self._tachy.present):
            self._limit(self._tachy, self._mean_bpm(TACHY_BEATS - 1), 1, at, found, TACHY_BEATS)

    def _limit(
        self, flag: Flag, bpm: float, side: int, at: float, found: list[Finding], beats: int = _AVERAGED + 1
    ) -> None:
        limit = self._limits[flag.code]["bpm"]
        beyond = side * (bpm - limit) > (-_HYSTERESIS_BPM if flag.present else 1e-6)
        if beyond == flag.present:
            return
        if beyond and side > 0 and sum(islice(self._doubts, beats)) > 0.15 * beats:
            return  # a fast rate of doubtful beats is noise, and is alarmed as that if it lasts
        onset_s = self._beat_s - sum(islice(self._intervals_s, beats - 1))
        found += flag.set(
            beyond, at, onset_s, bpm=round(bpm, 1), limit_bpm=limit, beats=min(beats, len(self._intervals_s) + 1)
        )

    def _second(self, at: float, found: list[Finding]) -> Index:
        if self._pause.present:
            found += self._pause.set(False, at)
        if self._due_s < math.inf:
            self._watch()  # the limit may have changed
            self._due_s = max(self._due_s, at)
        bpm: float | None = None
        validity: Validity = "unavailable"
        if self._lost.present or (self._ecg and at - self._signal_s > 1.5 * _LOST_S):
            reason: str | None = "no signal"
        elif self._fibrillating:
            reason = "ventricular fibrillation"
        elif self._asystole.present:
            bpm, validity, reason = 0.0, "valid", None
        elif self._noise.present:
            reason = "too noisy"
        elif self._bpm is None:
            reason = "waiting for beats"
        else:
            bpm, validity, reason = int(self._bpm * 10 + 0.5) / 10, "valid", None
            if self._ecg and at - self._readable_s > 3 + self._intervals_s[0]:
                validity, reason = "questionable", "noisy signal"
        return Index(t=at, at=at, name="hr", values={"bpm": bpm}, validity=validity, reason=reason)
