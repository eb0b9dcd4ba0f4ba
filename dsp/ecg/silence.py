"""Why no beats are counted, as a table of states: asystole, noise, a lost signal or fibrillation.

A pair that is not in the table changes nothing. A table of beat times has only the states WATCHING and LOST.
"""

import math
from collections import deque
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

from dsp.ecg import detector
from dsp.ecg.detector import VERDICT_S
from dsp.ecg.given import GAP_S
from dsp.ecg.looks import LOOK_S, Look
from dsp.ecg.pulse import Witness
from dsp.stage import Condition, Finding

LOST_S = 2.0  # without a signal for this long, it is lost
UNREST = 0.35  # a beat could hide in more activity than this share of its own
# Until a beat is proven, unrest is that beside a small one. Within this factor of UNREST, calm counts this much less.
STRANGER = 3.0
ENDING_BEATS, SURE_DOUBT = (1, 2, 4), 0.05  # in a row, to end asystole: sure ones, others, and before any was proven
CALM_SHARE = 0.6  # of the asystole limit, for which the ECG must have been calm enough to show a beat
GAP_WEIGHT = 1.5  # missing signal puts asystole off by this many times its length, since a beat may lie in each gap
AFTER_VF_S = 2.0  # VF has been over for about this long when the waveform says so
T_WAVE_S = 1.3  # unrest sooner than this after a beat is its own
PULSE_SPAN_S, PULSE_BREAK_S = 6.0, 2.5  # a pulse that has had no longer break in this span refutes asystole
LAST_PULSE_S = 0.4  # the last beat's own pulse is over by then
DOUBT = 0.3  # the last three beats are unreadable if the chances that they are false add up to this
NOISY_BEAT, UNLIKE = 0.45, 0.7  # so is a beat in this much noise that is this unlike the dominant one and the last


class State(Enum):
    WATCHING = auto()
    NOISY = auto()
    ASYSTOLE = auto()
    LOST = auto()
    FIBRILLATING = auto()


class Sign(Enum):
    BEAT = auto()
    STILL = auto()  # no beat for the limit, on a calm ECG without a pulse, or while a steady pulse has stopped
    HIDDEN = auto()  # no readable beat for the noise limit
    READABLE = auto()
    BLIND = auto()  # no signal for LOST_S
    SIGNAL = auto()
    VFIB = auto()
    VFIB_OVER = auto()


TRANSITIONS: dict[tuple[State, Sign], State] = {
    (State.WATCHING, Sign.STILL): State.ASYSTOLE,
    (State.WATCHING, Sign.HIDDEN): State.NOISY,
    (State.WATCHING, Sign.BLIND): State.LOST,
    (State.WATCHING, Sign.VFIB): State.FIBRILLATING,
    (State.NOISY, Sign.STILL): State.ASYSTOLE,
    (State.NOISY, Sign.READABLE): State.WATCHING,
    (State.NOISY, Sign.BLIND): State.LOST,
    (State.NOISY, Sign.VFIB): State.FIBRILLATING,
    (State.ASYSTOLE, Sign.BEAT): State.WATCHING,
    (State.ASYSTOLE, Sign.BLIND): State.LOST,
    (State.ASYSTOLE, Sign.VFIB): State.FIBRILLATING,
    (State.LOST, Sign.SIGNAL): State.WATCHING,
    (State.FIBRILLATING, Sign.VFIB_OVER): State.WATCHING,
    (State.FIBRILLATING, Sign.BLIND): State.LOST,
}
CONDITIONS = {State.NOISY: "noise", State.ASYSTOLE: "asystole", State.LOST: "signal_lost"}


def doubt_of(row: list[float]) -> float:
    """The chance that a beat is false."""
    unlike = row[detector.NOISE] > NOISY_BEAT and max(row[detector.SIMILARITY], row[detector.ALIKE]) < UNLIKE
    return max(1 - row[detector.SURE], DOUBT * unlike)


class Silence:
    def __init__(self, limits: Mapping[str, Mapping[str, float]], ecg: bool, start_s: float, witness: Witness) -> None:
        self.state, self.since_s = State.WATCHING, start_s
        self._limits, self._ecg, self._witness = limits, ecg, witness
        # The last beat; and when one could last have been missed. A table has no data before its first beat.
        self.beat_s = self.silent_s = start_s if ecg else math.inf
        self.signal_s = self.readable_s = start_s
        self.restless_s = self._calm_s = self._unseen_s = 0.0  # since the last beat
        self._in_a_row, self._proven = 0, False
        self._doubts: deque[float] = deque(maxlen=3)
        self.due_s = math.inf
        self.watch(start_s)

    def watch(self, at: float) -> None:
        """Set the deadline anew, as a beat, a gap or a change of the limit has moved it."""
        wait_s = self._limits["asystole"]["seconds"] + VERDICT_S + self._unseen_s if self._ecg else GAP_S
        self.due_s = max(self.silent_s + wait_s, at)

    def still_for(self, seconds: float, judged_s: float) -> bool:
        """Whether the heart has surely not beaten for this long."""
        if judged_s - self.silent_s - self._unseen_s < seconds - 1e-6:
            return False
        at = judged_s + VERDICT_S
        if self._calm_s >= CALM_SHARE * seconds:
            return not self._witness.beating(max(self.silent_s, at - PULSE_SPAN_S), at, PULSE_BREAK_S)
        return self.silent_s == self.beat_s and self._witness.stopped(self.beat_s + LAST_PULSE_S, at)

    def deadline(self, at: float, judged_s: float, found: list[Finding]) -> None:
        self.due_s, limit_s = math.inf, self._limits["asystole"]["seconds"]
        if not self._ecg:
            self._move(Sign.BLIND, at, found, self.beat_s, seconds=GAP_S)
        elif (self.state, Sign.STILL) in TRANSITIONS and self.still_for(limit_s, judged_s):
            self._move(
                Sign.STILL, at, found, self.silent_s, seconds=round(judged_s - self.silent_s, 2), limit_s=limit_s
            )

    def beat(self, t: float, at: float, doubt: float, found: list[Finding]) -> None:
        self._doubts.append(doubt)
        if len(self._doubts) < 3 or sum(self._doubts) < DOUBT:
            self.readable_s = at
        self._in_a_row = 1 + self._in_a_row * (t - self.beat_s < self._limits["asystole"]["seconds"])
        needed = ENDING_BEATS[0 if self._proven and doubt < SURE_DOUBT else 1 if self._proven else 2]
        if self.state is not State.WATCHING and (self._in_a_row >= needed or not self._ecg):
            self._move(Sign.BEAT if self._ecg else Sign.SIGNAL, at, found)
        self.beat_s, self.silent_s = t, max(t, self.silent_s if self._ecg else 0)
        self._calm_s = self.restless_s = self._unseen_s = 0.0
        self.watch(at)

    def look(self, look: Look, ventricular: str | None, bare_spikes: bool, found: list[Finding]) -> None:
        """While there are `bare_spikes`, which no beat follows, the unrest is theirs."""
        at, self._proven = look.at, look.shown_s >= 0
        if look.seen:
            self.signal_s = at
        if self.state is not State.WATCHING or ventricular or not look.seen:
            blind_s = round(at - self.signal_s, 1)
            self._move(
                Sign.BLIND if at - self.signal_s >= LOST_S else Sign.SIGNAL if look.seen else None,
                at,
                found,
                self.signal_s,
                seconds=blind_s,
            )
            self._move(Sign.VFIB if ventricular == "vfib" else Sign.VFIB_OVER, at, found)
        if ventricular or self.state in (State.ASYSTOLE, State.LOST):
            self.readable_s = at
        if self.state in (State.LOST, State.FIBRILLATING):
            self.silent_s = max(self.silent_s, at - (AFTER_VF_S if self.state is State.FIBRILLATING else 0))
            self._calm_s = self._unseen_s = 0.0
            return self.watch(at)
        if look.seen < 1:
            self._unseen_s = min(self._unseen_s + GAP_WEIGHT * (1 - look.seen) * LOOK_S, at - self.silent_s)
            self.watch(at)
        if ventricular and not self._proven:
            self._calm_s = 0.0  # with no beat to measure it by, an uncalibrated waveform may seem calm
        elif look.seen and (look.unrest < (UNREST if self._proven else UNREST / STRANGER) or bare_spikes):
            self._calm_s += look.seen * LOOK_S
        elif look.seen and not self._proven and look.unrest < STRANGER * UNREST:
            self._calm_s += look.seen * LOOK_S / STRANGER
        elif look.seen and at - self.beat_s > T_WAVE_S:
            self.restless_s += LOOK_S
            self._calm_s = max(0.0, self._calm_s - LOOK_S)
        if self.due_s == math.inf:
            self.deadline(at, at - VERDICT_S, found)
        hidden_s, limit_s = at - self.readable_s, self._limits["noise"]["seconds"]
        if hidden_s < limit_s:
            self._move(Sign.READABLE, at, found)
        elif self.due_s == math.inf or not self.still_for(
            CALM_SHARE * limit_s, at - VERDICT_S
        ):  # a plain pause is no noise
            self._move(Sign.HIDDEN, at, found, self.readable_s, seconds=round(hidden_s, 1), limit_s=limit_s)

    def _move(
        self, sign: Sign | None, at: float, found: list[Finding], t: float | None = None, **evidence: Any
    ) -> None:
        if sign and (state := TRANSITIONS.get((self.state, sign))):
            if code := CONDITIONS.get(self.state):
                found.append(Condition(code=code, at=at, present=False))
            if code := CONDITIONS.get(state):
                found.append(Condition(code=code, at=at, present=True, t=t, evidence=evidence))
            self.state, self.since_s = state, at
