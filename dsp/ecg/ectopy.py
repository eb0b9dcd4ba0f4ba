"""Ectopic beats: counts each minute, and couplets, runs and bigeminy as episodes and as alarms."""

from collections import deque
from collections.abc import Iterator

from dsp.ecg.patterns import Patterns
from dsp.ecg.taps import BeatDetails
from dsp.events import Beat, Episode, Index, episode_id
from dsp.stage import Context, Finding, Span, Stage, Ticker

_BIGEMINY_PAIRS = 3
_OVER_S = 4.0  # without a beat for this long, a pattern is over


class Ectopy(Stage):
    def __init__(self, context: Context) -> None:
        self._minutes, self._seconds = Ticker(60.0, context.start_s), Ticker(_OVER_S, context.start_s)
        self._counts = dict.fromkeys("NSVFQ", 0)
        self._recent: deque[Beat] = deque(maxlen=2 * _BIGEMINY_PAIRS)
        self._run_s, self._run_beats, self._alternating = 0.0, 0, 0
        self._bigeminy_s: float | None = None
        self._last_v_s = 0.0
        self._patterns = Patterns(context.limits, context.delays_s)

    def feed(self, span: Span) -> list[Finding]:
        found: list[Finding] = []
        noises: Iterator[float] = iter(())
        for finding in span.findings:
            if type(finding) is Beat:
                if self._seconds.next_s < finding.at:
                    self._until(finding.at, found)
                self._beat(finding, found)
                self._patterns.beat(finding, next(noises), self._bigeminy_s, found)
            elif type(finding) is BeatDetails:
                noises = iter(finding.noise.tolist())
        if self._seconds.next_s < span.end_s:
            self._until(span.end_s, found)
        return found

    def finish(self, span: Span) -> list[Finding]:
        found = self.feed(span)
        self._close_run(span.end_s, found)
        return found

    def _until(self, time_s: float, found: list[Finding]) -> None:
        for at in self._seconds.before(time_s):
            if not self._recent or at - self._recent[-1].t > _OVER_S:
                self._patterns.no_beats(at, found)
                self._close_run(at, found)
                self._close_bigeminy(at, found)
                self._recent.clear()
            if at >= self._minutes.next_s:
                found += [self._minute(minute_s) for minute_s in self._minutes.before(at + 1)]

    def _minute(self, at: float) -> Index:
        counts, self._counts = self._counts, dict.fromkeys("NSVFQ", 0)
        total = sum(counts.values())
        values = {
            "ventricular_per_min": counts["V"],
            "supraventricular_per_min": counts["S"],
            "fusion_per_min": counts["F"],
            "unclassified_per_min": counts["Q"],
            "beats_per_min": total,
        }
        if not total:
            return Index(
                t=at, at=at, name="ectopy", values=dict.fromkeys(values), validity="unavailable", reason="no beats"
            )
        if counts["Q"] > 0.2 * total:
            return Index(t=at, at=at, name="ectopy", values=values, validity="questionable", reason="noisy signal")
        return Index(t=at, at=at, name="ectopy", values=values)

    def _beat(self, beat: Beat, found: list[Finding]) -> None:
        if beat.previous_label and self._recent and self._counts[self._recent[-1].label]:  # still in this minute
            self._counts[self._recent[-1].label] -= 1
            self._counts[beat.previous_label] += 1
        self._counts[beat.label] += 1
        ventricular, recent = beat.label == "V", self._recent
        if self._run_beats and (not ventricular or beat.rr_ms is None):
            self._close_run(beat.at, found)
        if recent and beat.rr_ms is not None and ventricular != (recent[-1].label == "V"):
            self._alternating += 1
        elif self._alternating:
            self._close_bigeminy(beat.at, found)
        recent.append(beat)
        if not ventricular:
            return
        self._run_s, self._last_v_s = self._run_s if self._run_beats else beat.t, beat.t
        self._run_beats += 1
        if self._run_beats == 3:
            found.append(_episode("ventricular_run", self._run_s, beat.at, None))
        if self._alternating >= 2 * _BIGEMINY_PAIRS - 1 and self._bigeminy_s is None:
            self._bigeminy_s = recent[0].t
            found.append(_episode("bigeminy", self._bigeminy_s, beat.at, None))

    def _close_run(self, at: float, found: list[Finding]) -> None:
        beats, self._run_beats = self._run_beats, 0
        if beats > 1:
            episode = _episode("couplet" if beats == 2 else "ventricular_run", self._run_s, at, self._last_v_s)
            episode.values = {"beats": beats, "bpm": round(60 * (beats - 1) / (self._last_v_s - self._run_s), 1)}
            found.append(episode)

    def _close_bigeminy(self, at: float, found: list[Finding]) -> None:
        if self._bigeminy_s is not None:
            found.append(_episode("bigeminy", self._bigeminy_s, at, self._last_v_s))
        self._bigeminy_s, self._alternating = None, 0


def _episode(kind: str, onset_s: float, at: float, end_s: float | None) -> Episode:
    return Episode(t=onset_s, at=at, id=episode_id(kind, onset_s), kind=kind, end=end_s)
