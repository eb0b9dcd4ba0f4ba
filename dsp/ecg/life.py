"""Silence has to be earned: `rhythm_unknown` sounds unless a beating heart has been shown, or an alarm says why not.

The evidence is beats that dsp.ecg.proof has checked, or a pulse. Neither rests on a network being right.
"""

from dsp.ecg.looks import LOOK_S, Look
from dsp.ecg.pulse import Witness
from dsp.ecg.silence import State
from dsp.events import Priority
from dsp.stage import Condition, Finding

UNKNOWN_S = 16.0  # longer than the lethal alarms and `noise` need to name the cause
HIGH_S = 30.0
# After an alarm that explained it, the heart has up to this long to show itself. The alarm earns that with this share
# of its length, so that one that comes and goes leaves no silence in between.
GRACE_S, EARNED = 8.0, 0.25
STRANGER_GRACE_S = 1.5  # the beats that end a stranger's asystole are enough for proof, if they are beats
ASK_PULSE_S = 3.0  # beats are overdue by then
PULSE_SPAN_S, PULSE_BREAK_S = 5.0, 2.0  # a pulse shows life if it has had no longer break in this span
FRESH_S = 3.0  # a rate is valid this long after its last proof, beyond one interval
PROVEN_SHARE = 0.5  # and if this much of the last beats was proof
SLOW_BPM = 44.0  # and it is not normal while the proven beats alone are slower than this
AGREEING = 0.15  # or if the pulse's rate is within this share of it


class Life:
    def __init__(self, start_s: float, witness: Witness) -> None:
        self._witness, self._shown_s, self._proven = witness, -1.0, 0.0
        self._since_s, self._doubt_s = start_s, 0.0
        self._priority: Priority | None = None

    def look(self, look: Look, state: State, found: list[Finding]) -> None:
        """In most states another alarm says why. `noise` only sounds in place of the medium one."""
        at, self._proven, noisy = look.at, look.proven, state is State.NOISY
        if look.shown_s > self._shown_s:
            self._shown_s = self._since_s = look.shown_s
            self._doubt_s = at - look.shown_s
        elif state is not State.WATCHING and not noisy:
            grace_s = STRANGER_GRACE_S if state is State.ASYSTOLE and self._shown_s < 0 else GRACE_S
            least_s = min(self._doubt_s + LOOK_S, UNKNOWN_S - grace_s)
            self._doubt_s = max(least_s, min(self._doubt_s, UNKNOWN_S + 1) - EARNED * LOOK_S)
        elif self._doubt_s > ASK_PULSE_S and self._witness.beating(at - PULSE_SPAN_S, at, PULSE_BREAK_S):
            self._since_s, self._doubt_s = at, 0.0
        else:
            self._doubt_s += LOOK_S
        priority: Priority | None = None
        if self._doubt_s >= HIGH_S:
            priority = "high"
        elif self._doubt_s >= UNKNOWN_S and (self._priority or not noisy):
            priority = "medium"
        if priority != self._priority:
            self._priority, evidence = priority, {"seconds": round(at - self._since_s, 1), "limit_s": UNKNOWN_S}
            present = priority is not None
            found.append(
                Condition(
                    code="rhythm_unknown", at=at, present=present, t=self._since_s, evidence=evidence, priority=priority
                )
            )

    def vouches(self, at: float, bpm: float, interval_s: float) -> bool:
        """Whether a rate may be called valid."""
        hides_slow = bpm * self._proven < SLOW_BPM < bpm - 5
        if at - self._shown_s <= FRESH_S + interval_s and self._proven >= PROVEN_SHARE and not hides_slow:
            return True
        pulses = self._witness.between(at - PULSE_SPAN_S, at) or ()
        if len(pulses) < 3 or at - pulses[-1].t > FRESH_S:
            return False
        return abs(60 * (len(pulses) - 1) / (pulses[-1].t - pulses[0].t) / bpm - 1) < AGREEING
