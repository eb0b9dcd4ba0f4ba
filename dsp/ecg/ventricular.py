"""Whether the ventricles race or fibrillate, as a table of states.

The waveform's log odds are summed, look by look, into evidence. After each look and each verified run of beats, the
first row of the present state whose sign holds is taken, again and again until none does.
"""

import math
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

from dsp.ecg.looks import LOOK_S, WINDOW_S, Look
from dsp.ecg.pulse import UNMOVED, Witness
from dsp.ecg.runs import OWN_BPM, Row, Runs
from dsp.events import Beat, Episode, episode_id
from dsp.stage import Finding, Flag

STEP_ODDS = 3.5  # no look adds more, so that none convinces alone
ONSET_ODDS = 5.0  # evidence of two good looks
MOST_ODDS = 12.0  # and the most that is kept, so that an alarm ends two looks after its cause
DOUBT_ODDS = 2.0  # in VF a look must be this much against it to count: doubt does not end VF, an organised ECG does
CHAOTIC_SHARE, ORDERLY_SHARE = 0.75, 0.15  # of the evidence that is for VF rather than VT: to begin, and to end
LASTING_S = 5.5  # a shorter run whose every beat is plain to see is left to be counted
RUN_OVER_S = 1.5  # a verified run goes on until this long after its last beat
OWN_BEATS = 3  # so many of the patient's own beats in a row are a block, pacing or flutter
FASTEST_PULSE_S = 0.35  # a steady pulse must be slower than this to refute the waveform


class State(Enum):
    CALM = auto()
    RUN = auto()  # VT by its beats alone
    WAVE = auto()  # a ventricular waveform that meets no alarm's definition yet
    VTACH = auto()
    VFIB = auto()


class Sign(Enum):
    CONVINCED = auto()  # the evidence has reached ONSET_ODDS, and no pulse beats on unmoved
    FADED = auto()  # the evidence is gone
    CHAOTIC = auto()  # it is at its most, and for VF
    ORDERLY = auto()
    RACING = auto()  # the waveform has lasted for the limit's beats, above its rate
    OWN_BEAT = auto()  # it is the patient's own beat, and no run is verified
    RUNNING = auto()  # a run of beats is verified
    RUN_OVER = auto()


TRANSITIONS: dict[State, tuple[tuple[Sign, State], ...]] = {
    State.CALM: ((Sign.CONVINCED, State.WAVE), (Sign.RUNNING, State.RUN)),
    State.RUN: ((Sign.CONVINCED, State.VTACH), (Sign.RUN_OVER, State.CALM)),
    State.WAVE: (
        (Sign.FADED, State.CALM),
        (Sign.CHAOTIC, State.VFIB),
        (Sign.RUNNING, State.VTACH),
        (Sign.RACING, State.VTACH),
    ),
    State.VTACH: ((Sign.FADED, State.RUN), (Sign.CHAOTIC, State.VFIB), (Sign.OWN_BEAT, State.WAVE)),
    State.VFIB: ((Sign.FADED, State.RUN), (Sign.ORDERLY, State.WAVE)),
}
CALLED = {State.RUN: "vtach", State.VTACH: "vtach", State.VFIB: "vfib"}


class Ventricular:
    def __init__(
        self, limits: Mapping[str, Mapping[str, float]], delays_s: Mapping[str, float], runs: Runs, witness: Witness
    ) -> None:
        self.state = State.CALM
        self._limits, self._delays_s, self._runs, self._witness = limits, delays_s, runs, witness
        self._flags = {code: Flag(code) for code in ("vfib", "vtach")}
        self._episode: Episode | None = None
        self._evidence = self._since_s = self._vf_share = 0.0
        self._run_s = -math.inf  # the last beat of a verified run
        self._left_out, self._counted = 0, True
        self._signs = {Sign.FADED}

    @property
    def called(self) -> str | None:
        return CALLED.get(self.state)

    def hides_beats(self, looks_normal: bool) -> bool:
        """Whether a ventricular waveform may make the rate too low."""
        return (self.state is State.VTACH and looks_normal) or not (
            self.state in (State.CALM, State.RUN) or self._counted
        )

    def beat(self, beat: Beat, row: Row, found: list[Finding]) -> None:
        if run := self._runs.take(beat, row, self._left_out, self.state is not State.VFIB, found):
            self._run_s = beat.t
            self._signs = self._signs - {Sign.RUN_OVER, Sign.OWN_BEAT} | {Sign.RUNNING}
            self._move(beat.at, run.onset_s, run.evidence, found)

    def look(self, look: Look, found: list[Finding]) -> None:
        self._left_out, at = look.left_out, look.at
        if look.ventricular <= 0 and not self._evidence and self.state is State.CALM:
            return
        self._weigh(look)
        limits, (bpm, counted) = self._limits["vtach"], self._runs.pace(at)
        seconds, running = round(at - self._since_s, 1), at - self._run_s < RUN_OVER_S
        fast = bpm is None or (bpm > limits["bpm"] and seconds * bpm / 60 >= limits["beats"])
        full, self._counted = self._evidence >= MOST_ODDS, counted
        own = counted and (self._runs.usual_beats if (bpm or 0) < OWN_BPM else self._runs.narrow_beats) >= OWN_BEATS
        waiting = self.state in (State.CALM, State.RUN) and self._evidence >= ONSET_ODDS
        signs = {
            Sign.CONVINCED: waiting and (self._witness.unmoved(self._since_s, at, FASTEST_PULSE_S) or 0.0) <= UNMOVED,
            Sign.FADED: not self._evidence,
            Sign.CHAOTIC: full and self._vf_share > CHAOTIC_SHARE,
            Sign.ORDERLY: self._vf_share <= ORDERLY_SHARE,
            Sign.RACING: fast and not own and ((full and seconds > LASTING_S) or not counted),
            Sign.OWN_BEAT: own and not running,
            Sign.RUNNING: running,
            Sign.RUN_OVER: not running,
        }
        self._signs = {sign for sign, holds in signs.items() if holds}
        counted_bpm = round(bpm) if bpm and counted else None
        evidence = {"bpm": counted_bpm, "limit_bpm": limits["bpm"], "seconds": seconds, "source": "waveform"}
        self._move(at, self._since_s, evidence, found)

    def _weigh(self, look: Look) -> None:
        if not self._evidence:  # the waveform fills about this much of the window when it is first seen
            self._since_s, self._vf_share = max(look.at - 0.7 * WINDOW_S, 0.0), 2 * ORDERLY_SHARE
        step = min(look.ventricular, STEP_ODDS)
        if self.state is State.VFIB and step < 0 and look.seen:
            step = min(step + DOUBT_ODDS, 0.0)
        self._evidence = min(max(self._evidence + step, 0.0), MOST_ODDS)
        if look.ventricular > 0:
            self._vf_share += 0.25 * (look.fibrillating - self._vf_share)

    def _move(self, at: float, onset_s: float, evidence: dict[str, Any], found: list[Finding]) -> None:
        before = self.called
        while following := next((state for sign, state in TRANSITIONS[self.state] if sign in self._signs), None):
            self.state = following
        if (code := self.called) == before:
            return
        if last := self._episode:
            end_s = round(max(self._run_s if before == "vtach" else 0.0, at - WINDOW_S, last.t + LOOK_S), 3)
            found.append(Episode(t=last.t, at=at, id=last.id, kind=last.kind, end=end_s))
        onset_s = round(max(onset_s, at - 2 * WINDOW_S) if code == "vfib" else onset_s, 3)
        self._episode = Episode(t=onset_s, at=at, id=episode_id(code, onset_s), kind=code, end=None) if code else None
        vf_evidence = {"probability": round(self._vf_share, 2), "seconds": round(at - self._since_s, 1)}
        found += self._flags["vfib"].set(code == "vfib", at, onset_s, **vf_evidence)
        # While the engine holds VF back for its delay, VT stands in for it.
        as_vtach = code == "vtach" or (code == "vfib" and self._delays_s.get("vfib", 0) > 0)
        found += self._flags["vtach"].set(as_vtach, at, onset_s, **evidence)
        found += [self._episode] if self._episode else []
