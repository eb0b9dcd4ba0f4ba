"""A spell is a time with the rate beyond a limit. It ends when the rate is seen to come back, and not before.

A heart changes its rate gradually. A rate that jumps back within the limit may be double or half the true one, the
mother's or a twin's, and no rate at all proves nothing. So neither ends a spell.
"""

import math
from typing import NamedTuple

from dsp.ctg.cleaning import JUMP_BPM

BACK_S = 10  # a rate that came back gradually has recovered after so long
SLIP_S = 60  # a stretch between two jumps that is no longer belongs to the spell
FORGOTTEN_S = 120  # a rate that jumped back and stayed for so long, or that follows so long a gap, is believed
QUICK_S = 5  # across a longer gap, a heart may truly have changed its rate
_NEAR_BPM = 15.0  # one heart wanders so far
_CLEAR_BPM = 5.0  # a baseline is read to the nearest 5 bpm
_OCTAVE_ERROR = 0.12  # how exact a doubling or halving is


class Second(NamedTuple):
    end_s: float
    bpm: float  # NaN if lost
    baseline_bpm: float
    step: bool  # the rate has just changed its level abruptly, if only a little


class Spell:
    def __init__(self, sign: int) -> None:
        self._sign = sign  # 1 for over the limit, -1 for under it
        self.onset_s: float | None = None
        self.seconds = 0  # beyond the limit, or in doubt
        self.beyond_s = 0  # measured beyond it
        self.beats = 0.0  # the area beyond the limit
        self.bpm = math.nan  # the last rate beyond it
        self.lost_s = 0  # since a rate was last heard
        self.within_s = 0  # measured since the rate was last beyond the limit
        self.jumped = False  # whether the rate left by a jump
        self.octave = False  # whether that jump was to double or half, a minute ago at most
        self.slipped = False  # whether it has jumped out and back, and not only across gaps
        self._last_bpm, self._landed_bpm, self._sudden = math.nan, math.nan, False
        self._hovered_s = self._held_s = self._left_gap_s = 0
        self._straddled_s = FORGOTTEN_S  # since it jumped to near the limit, where it has stayed

    @property
    def running(self) -> bool:
        """Whether this second counts as beyond the limit."""
        return self.onset_s is not None and (self.octave or not self.within_s)

    def lasted(self, seconds: float) -> bool:
        """Whether it has gone on for so long, and a third of that was measured.

        One that wanders about the limit, and is not clear of it on average, must last three times as long.
        """
        wanders = self._hovered_s > 0 and 60 * self.beats < _CLEAR_BPM * self.seconds
        due = self.seconds >= (3 * seconds if wanders else seconds)
        return self.onset_s is not None and due and self.beyond_s >= seconds / 3

    def add(self, second: Second, limit_bpm: float, patience_s: float, back_s: float = BACK_S) -> None:
        """A rate that drifts within the limit for `patience_s`, and a fifth of its time, only hovers about it."""
        now_s, bpm = second.end_s, second.bpm
        if math.isnan(bpm):
            self.lost_s += 1
            self._doubt(limit_bpm)
            return
        jump, gap_s = second.step or abs(bpm - self._last_bpm) > JUMP_BPM, self.lost_s
        self._last_bpm, self.lost_s = bpm, 0
        if jump:
            self._landed_bpm = bpm
        excess_bpm = self._sign * (bpm - limit_bpm)
        if self.onset_s is not None and jump and gap_s <= QUICK_S and self._sign * (self.bpm - bpm) > JUMP_BPM:
            self._straddled_s = 0
        self._straddled_s += 1 if abs(excess_bpm) <= _NEAR_BPM else FORGOTTEN_S
        if self._straddled_s < FORGOTTEN_S and excess_bpm > 0:
            # It jumped to about the limit, so crossing that is no sign that the same heart is back.
            self._count(self._held_s + 1, limit_bpm)
            self.beyond_s, self.within_s, self._held_s, self.jumped = self.beyond_s + 1, 0, 0, False
        elif excess_bpm > 0:
            self._come_back(jump, gap_s, limit_bpm)
            if self.onset_s is None or self._hovered_s > max(patience_s, self.seconds / 4):
                self.onset_s, self._sudden, self.slipped = now_s - 1, jump and gap_s <= QUICK_S, False
                self.seconds, self.beyond_s, self.beats, self._hovered_s = 0, 0, 0.0, 0
            self.bpm, self.beyond_s = bpm, self.beyond_s + 1
            self._count(1, limit_bpm)
        elif self.onset_s is not None:
            if not self.within_s:
                straddles = self._straddled_s < FORGOTTEN_S
                self.jumped, self._left_gap_s = straddles or (jump and gap_s < FORGOTTEN_S), gap_s
                self.octave = self.jumped and gap_s <= QUICK_S and self._is_octave(bpm)
            # A rate that climbs on from where it landed is the same heart, recovering.
            if self._sign * (self._landed_bpm - bpm) > _NEAR_BPM * (1 + self.octave):
                self.jumped = self.octave = False
            self.within_s += 1
            self.octave = self.octave and self.within_s <= SLIP_S
            self._doubt(limit_bpm)
            if self.within_s >= (max(FORGOTTEN_S, back_s) if self.jumped else back_s):
                self.onset_s, self.within_s, self.jumped, self._straddled_s = None, 0, False, FORGOTTEN_S

    def _is_octave(self, bpm: float) -> bool:
        # A short spell that began with a jump too is more likely the artefact itself.
        exact = abs((bpm / self.bpm) ** -self._sign / 2 - 1) < _OCTAVE_ERROR
        return exact and (not self._sudden or self.slipped or self.seconds >= SLIP_S)

    def _come_back(self, jump: bool, gap_s: int, limit_bpm: float) -> None:
        if self.jumped and jump:
            self.slipped = self.slipped or min(gap_s, self._left_gap_s) <= QUICK_S
            if self._held_s <= max(SLIP_S, 3 * self.beyond_s * self.slipped):
                self._count(self._held_s, limit_bpm)
        else:
            self._hovered_s += self.within_s
        self.within_s, self._held_s, self.jumped, self.octave = 0, 0, False, False

    def _doubt(self, limit_bpm: float) -> None:
        if self.running:
            self._count(1, limit_bpm)
        else:
            self._held_s += 1

    def _count(self, seconds: int, limit_bpm: float) -> None:
        self.seconds += seconds
        self.beats += seconds * self._sign * (self.bpm - limit_bpm) / 60
