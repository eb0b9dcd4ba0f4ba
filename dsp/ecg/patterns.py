"""Alarms on patterns of ectopic beats: their rate, runs, bigeminy and supraventricular tachycardia."""

from collections import deque
from collections.abc import Mapping
from itertools import islice

from dsp.events import Beat
from dsp.stage import Finding, Flag

MOST_NOISE = 0.35  # a beat in more noise than this share of itself is too doubtful to alarm on
MOST_IN_RUN = 0.5  # where the waves of the beats beside it count as noise too
PVC_BACK = 0.7  # the rate of V beats is back under this share of its limit
RUN_GOES_ON = 10  # a run is announced at its end, when it is known not to be VT, or else at this many beats
REGULAR = 0.12  # in SVT, each interval is within this share of the one before
ABRUPT = 1.25  # and the rate has jumped by this much, where sinus tachycardia creeps up


class Patterns:
    def __init__(self, limits: Mapping[str, Mapping[str, float]], delays_s: Mapping[str, float]) -> None:
        self._limits, self._delays_s = limits, delays_s
        self._pvcs, self._run, self._bigeminy, self.svt = map(Flag, ("pvc_rate", "ventricular_run", "bigeminy", "svt"))
        self._pvcs_s: deque[float] = deque()
        self._run_s: list[float] = []  # its first beat and its last
        self._run_beats, self._run_over_s = 0, 0.0
        self._intervals_s: deque[float] = deque(maxlen=4)  # before the fast ones, newest first
        self._fast, self._fast_s, self._last_rr_s = 0, 0.0, 0.0

    def beat(self, beat: Beat, noise: float, bigeminy_s: float | None, found: list[Finding]) -> None:
        at, clear = beat.at, noise <= (MOST_IN_RUN if self._run_beats else MOST_NOISE)
        if beat.label == "V" and clear:
            self._pvcs_s.append(beat.t)
        if self._pvcs_s or self._pvcs.present or self._run.present:
            self._count(at, found)
            self._follow_run(beat.t if beat.label == "V" and clear and beat.rr_ms is not None else None, at, found)
        if bigeminy_s is not None or self._bigeminy.present:
            seconds, limit_s = 0.0 if bigeminy_s is None else beat.t - bigeminy_s, self._limits["bigeminy"]["seconds"]
            found += self._bigeminy.set(seconds >= limit_s, at, bigeminy_s, seconds=round(seconds, 1), limit_s=limit_s)
        self._follow_svt(beat, clear, found)

    def no_beats(self, at: float, found: list[Finding]) -> None:
        self._count(at, found)
        self._follow_run(None, at, found)
        self._fast = 0
        self._intervals_s.clear()
        found += self._bigeminy.set(False, at) + self.svt.set(False, at)

    def _count(self, at: float, found: list[Finding]) -> None:
        times_s, limit = self._pvcs_s, self._limits["pvc_rate"]["per_min"]
        while times_s and times_s[0] < at - 60:
            times_s.popleft()
        beyond = len(times_s) > limit * (PVC_BACK if self._pvcs.present else 1)
        found += self._pvcs.set(beyond, at, times_s[0] if times_s else None, per_min=len(times_s), limit_per_min=limit)

    def _follow_run(self, t: float | None, at: float, found: list[Finding]) -> None:
        """`t` is the next beat of a run, or None if there is none."""
        limit = self._limits["ventricular_run"]["beats"]
        if t is not None:
            self._run_s, self._run_beats = [self._run_s[0] if self._run_beats else t, t], self._run_beats + 1
        if self._run_beats >= (limit if t is None else max(limit, RUN_GOES_ON)):
            bpm = round(60 * (self._run_beats - 1) / (self._run_s[1] - self._run_s[0]))
            found += self._run.set(True, at, self._run_s[0], beats=self._run_beats, limit_beats=limit, bpm=bpm)
            self._run_over_s = at + self._delays_s.get("ventricular_run", 0)
        elif at > self._run_over_s:
            found += self._run.set(False, at)
        self._run_beats *= t is not None

    def _follow_svt(self, beat: Beat, clear: bool, found: list[Finding]) -> None:
        limits, rr_s, before = self._limits["svt"], (beat.rr_ms or 0.0) / 1000, self._intervals_s
        fast = 0 < rr_s < 60 / limits["bpm"] and beat.label in "NS" and (clear or self.svt.present)
        if fast and self._fast and (self.svt.present or abs(rr_s - self._last_rr_s) < REGULAR * rr_s):
            self._fast += 1
        else:
            if self._fast:
                before.appendleft(self._last_rr_s)
            self._fast, self._fast_s = int(fast), beat.t
            if rr_s and not fast:
                before.appendleft(rr_s)
        self._last_rr_s = rr_s
        if self._fast >= limits["beats"] and not self.svt.present:
            mean_s = (beat.t - self._fast_s) / (self._fast - 1)
            if not before or max(islice(before, 3)) > ABRUPT * mean_s:
                evidence = {"bpm": round(60 / mean_s), "limit_bpm": limits["bpm"], "beats": self._fast}
                found += self.svt.set(True, beat.at, self._fast_s, **evidence)
        elif not self._fast:
            found += self.svt.set(False, beat.at)
