"""The conditions behind the alarms on one fetus's rate. Each is one alarm that escalates with depth and duration."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dsp.blocks import Array
from dsp.ctg.ledger import Stretch
from dsp.ctg.spells import BACK_S, FORGOTTEN_S, SLIP_S, Second, Spell
from dsp.events import Priority
from dsp.stage import Condition, Flag

Limits = Mapping[str, Mapping[str, float]]

PRIORITIES: tuple[Priority, ...] = ("low", "medium", "high")
LOW, MEDIUM, HIGH = range(3)
REPEAT_S = 5
_RECOVERED_S = 30  # within the limit, to end an alarm
_DIP_S = 90  # on a high baseline, a shorter time within the limit is only a deceleration
_PROVEN_S = 60  # measured beyond the limit, for a high priority; with less, the technical alarm carries it
_GLIMPSE_S = 5  # less beyond a limit is too little to go by


class Signal(Flag):
    """A flag with an urgency and words of its own. While it stands they change only for the worse."""

    def __init__(self, code: str, channel: str | None) -> None:
        super().__init__(code, channel)
        self.urgency = LOW
        self._words: str | None = None

    def set(self, present: bool, at: float, t: float | None = None, **evidence: Any) -> tuple[Condition, ...]:
        if not present:
            self.urgency, self._words = LOW, None
        return super().set(present, at, t, **evidence)

    def state(
        self, urgency: int, words: str | None, onset_s: float | None, now_s: float, **evidence: Any
    ) -> tuple[Condition, ...]:
        """Gives what is new, and else repeats itself now and then: the alarm that it has joined may have ended."""
        if self.present and urgency <= self.urgency:
            urgency, words = self.urgency, self._words or words
        if self.present and (urgency, words) == (self.urgency, self._words) and now_s % REPEAT_S:
            return ()
        self.present, self.urgency, self._words = True, urgency, words
        return (
            Condition(
                code=self.code,
                at=now_s,
                present=True,
                t=onset_s,
                channel=self.channel,
                evidence=evidence,
                message=f"{words} ({self.channel})" if words and self.channel else words,
                priority=PRIORITIES[urgency],
            ),
        )


def is_unproven(spell: Spell, seconds: float) -> bool:
    """Whether a spell would alarm by now, had more of it been heard."""
    due = spell.running and spell.seconds >= seconds
    return due and _GLIMPSE_S <= spell.beyond_s < seconds / 3


class RateAlarm:
    """A rate beyond a limit for some time."""

    def __init__(self, code: str, sign: int, limits: Limits, channel: str | None) -> None:
        self._code, self._sign, self._limits = code, sign, limits
        self.signal, self.spell = Signal(code, channel), Spell(sign)
        self._onset_s = 0.0

    @property
    def unproven(self) -> bool:
        return is_unproven(self.spell, self._limits[self._code]["seconds"])

    @property
    def urgency(self) -> int:
        """What the spell calls for, if the time in doubt was like the last rate heard."""
        spell, limits = self.spell, self._limits[self._code]
        if not (spell.running and spell.lasted(limits["seconds"])):
            return LOW
        if spell.seconds >= limits["escalate_seconds"] or spell.beats >= limits["escalate_beats"]:
            return HIGH
        return MEDIUM if spell.seconds >= limits["medium_seconds"] or spell.beats >= limits["medium_beats"] else LOW

    def disown(self, hers: Array, now_s: float) -> None:
        """Forget a spell that has not alarmed if its start is among the last seconds that are the mother's."""
        onset_s = self.spell.onset_s
        if (
            not self.signal.present
            and onset_s is not None
            and now_s - onset_s < len(hers)
            and hers[int(onset_s - now_s) + 1]
        ):
            self.spell = Spell(self._sign)

    def add(
        self, second: Second, least: int = LOW, words: str | None = None, held: bool = False
    ) -> tuple[Condition, ...]:
        """`least` and `words` tell of a graver finding that this spell is part of; while `held`, that one goes on."""
        spell, signal, limits = self.spell, self.signal, self._limits[self._code]
        now_s = second.end_s
        if signal.present:
            back_s = _DIP_S if self._sign > 0 and second.baseline_bpm > limits["bpm"] else _RECOVERED_S
            spell.add(second, limits["bpm"], math.inf, back_s)
        else:
            spell.add(second, limits["bpm"], limits["seconds"] / 4, BACK_S)
        due, held = spell.running and spell.lasted(limits["seconds"]), held and signal.present
        # After a long gap the technical alarm takes over, at the same priority.
        over = spell.onset_s is None or spell.lost_s >= FORGOTTEN_S or (spell.jumped and spell.within_s > SLIP_S)
        if over and not held:
            return signal.set(False, now_s)
        if not (due or held):
            return ()
        if not signal.present:
            self._onset_s = spell.onset_s or 0.0
        urgency = max(least, min(self.urgency, HIGH if spell.beyond_s >= _PROVEN_S else MEDIUM))
        evidence = {"bpm": round(spell.bpm, 1), "limit_bpm": limits["bpm"], "seconds": now_s - self._onset_s}
        return signal.state(urgency, words, self._onset_s, now_s, **evidence, measured_seconds=spell.beyond_s)


class DecelerationAlarm:
    """A deceleration that goes on. It ends when the rate recovers, not when the baseline gives in to it."""

    def __init__(self, limits: Limits, channel: str | None, depth_bpm: float) -> None:
        self._limits, self._depth_bpm = limits, depth_bpm
        self.signal = Signal("prolonged_deceleration", channel)
        self.spell = Spell(-1)  # holds a deceleration together that jumps cut into short episodes
        self.words: str | None = None

    @property
    def unproven(self) -> bool:
        spell, seconds = self.spell, self._limits["prolonged_deceleration"]["seconds"]
        unheard = spell.running and spell.lost_s > 0 and spell.lasted(seconds)
        return not self.signal.present and (unheard or is_unproven(spell, seconds))

    def add(self, second: Second) -> None:
        patience_s = self._limits["prolonged_deceleration"]["seconds"] / 4
        self.spell.add(second, second.baseline_bpm - self._depth_bpm, patience_s)

    def review(
        self, decelerations: Sequence[Stretch], baseline_bpm: float, still_low: bool, now_s: float
    ) -> tuple[Condition, ...]:
        latest, limits = decelerations[-1] if decelerations else None, self._limits["prolonged_deceleration"]
        spell, present = self.spell, self.signal.present
        onset_s, seconds, depth_bpm = now_s, 0.0, 0.0
        if latest is not None and latest.open and (present or latest.values["sustained"]):
            onset_s, seconds, depth_bpm = latest.start_s, latest.duration_s, latest.values["depth_bpm"]
        cut = (spell.slipped or spell.octave) and spell.within_s <= SLIP_S and spell.lost_s < FORGOTTEN_S
        going_on = (spell.running or spell.jumped) if present else spell.running and not spell.lost_s
        cut = cut and going_on and spell.lasted(limits["seconds"])
        if cut and spell.onset_s is not None and spell.seconds > seconds:
            onset_s, seconds, depth_bpm = spell.onset_s, spell.seconds, round(baseline_bpm - spell.bpm, 1)
        if seconds < limits["seconds"]:
            if present and (seconds or (latest is None and still_low)):
                return ()
            self.words = None
            return self.signal.set(False, now_s)
        grave = seconds >= limits["escalate_seconds"] or self.signal.urgency == HIGH
        limit_s = limits["escalate_seconds" if grave else "seconds"]
        self.words = f"deceleration of over {limit_s / 60:.2g} min"
        evidence = {"seconds": seconds, "depth_bpm": depth_bpm, "limit_seconds": limit_s}
        words = self.words.capitalize() if grave else None
        return self.signal.state(HIGH if grave else MEDIUM, words, onset_s, now_s, **evidence)
