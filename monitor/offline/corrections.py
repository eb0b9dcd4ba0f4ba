"""What a user has corrected in a recording: a list of edits, and what they amount to."""

import bisect
import math
from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from dsp.events import Beat, Label
from monitor.console import clock
from monitor.offline.stretches import Stretch, seconds, united, without

SAME_S = 0.04  # beats this close are one, so that edits still fit after another analysis
_UNBROKEN_S = 4.0  # an added beat has no interval with one that is further away

Seconds = Annotated[float, Meta(ge=0, le=1e9)]


class Edit(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """`take_back` ends the leaving out of a stretch, and `whole` the choice of a span."""

    action: Literal["add", "remove", "relabel", "leave_out", "take_back", "span", "whole"]
    t: Seconds = 0.0
    end: Seconds | None = None
    label: Label | None = None

    def __post_init__(self) -> None:
        if self.action in ("add", "relabel") and self.label is None:
            raise ValueError(f"{self.action} needs a label")
        if self.action in ("leave_out", "take_back", "span") and (self.end is None or self.end <= self.t):
            raise ValueError(f"{self.action} needs an end after its start")


def near(times_s: Sequence[float], t: float) -> float | None:
    """The one of these sorted times that is the same beat as `t`."""
    k = bisect.bisect_left(times_s, t - SAME_S)
    return times_s[k] if k < len(times_s) and times_s[k] <= t + SAME_S else None


class Corrections:
    def __init__(self, edits: Sequence[Edit]) -> None:
        self.added: dict[float, Label] = {}
        self.changed: dict[float, Label | None] = {}  # the analysis's own beats; None where one is removed
        self.left_out: list[Stretch] = []
        self.span: Stretch | None = None
        self._added_s: list[float] = []
        self._changed_s: list[float] = []
        for edit in edits:
            self._take(edit)
        outside: list[Stretch] = [(-math.inf, self.span[0]), (self.span[1], math.inf)] if self.span else []
        self.excluded = united([*self.left_out, *outside])  # all that does not count
        self._edges_s = [edge for stretch in self.excluded for edge in stretch]

    def __bool__(self) -> bool:
        return bool(self.added or self.changed or self.excluded)

    def _take(self, edit: Edit) -> None:
        t, end_s = edit.t, edit.end or edit.t
        if edit.action == "leave_out":
            self.left_out = united([*self.left_out, (t, end_s)])
        elif edit.action == "take_back":
            self.left_out = without(self.left_out, [(t, end_s)])
        elif edit.action in ("span", "whole"):
            self.span = (t, end_s) if edit.action == "span" else None
        elif (own_s := near(self._added_s, t)) is not None:
            if edit.action == "remove":
                del self.added[own_s]
                self._added_s.remove(own_s)
            else:
                self.added[own_s] = edit.label or "N"
        elif edit.action == "add":
            self.added[t] = edit.label or "N"
            bisect.insort(self._added_s, t)
        else:
            if (known_s := near(self._changed_s, t)) is None:
                bisect.insort(self._changed_s, known_s := t)
            self.changed[known_s] = None if edit.action == "remove" else edit.label

    def part(self, t: float) -> int:
        """Moments have the same number if no edge of an excluded stretch parts them. Inside one it is odd."""
        return bisect.bisect_right(self._edges_s, t)

    def excludes(self, t: float) -> bool:
        return self.part(t) % 2 == 1

    def label_of(self, t: float, given: Label) -> Label | None:
        """What has become of one of the analysis's beats. An added beat at its place replaces it."""
        if near(self._added_s, t) is not None:
            return None
        return given if (known_s := near(self._changed_s, t)) is None else self.changed[known_s]

    def describe(self) -> str:
        """One line, such as `2 beats added, 1 removed; 1 stretch left out (0:00:30)`."""
        removed = sum(label is None for label in self.changed.values())
        counts = {"added": len(self.added), "removed": removed, "relabelled": len(self.changed) - removed}
        beats = [(n, what) for what, n in counts.items() if n]
        words = (f"{n} {what}" if k else f"{n} beat{'s' * (n > 1)} {what}" for k, (n, what) in enumerate(beats))
        parts = [", ".join(words)]
        if n := len(self.left_out):
            parts.append(f"{n} stretch{'es' * (n > 1)} left out ({clock(round(seconds(self.left_out)))})")
        if self.span:
            parts.append(f"only {clock(self.span[0])} to {clock(self.span[1])} counts")
        return "; ".join(filter(None, parts)) or "none"


class BeatEditor:
    """Takes the analysis's beats in order, with settled labels, and gives the corrected ones with their intervals."""

    def __init__(self, corrections: Corrections) -> None:
        self._corrections = corrections
        self._to_add = sorted(corrections.added.items(), reverse=True)
        self._last_s: float | None = None
        self._part = 0
        self._moved = False  # the next beat's own interval begins at a beat that is no longer the one before it
        self._by_added = False  # the next interval begins or ends at an added beat, which closes a gap

    def added_before(self, t: float) -> list[Beat]:
        beats = []
        while self._to_add and self._to_add[-1][0] < t:
            own_s, label = self._to_add.pop()
            self._moved = self._by_added = True
            beats += self._placed(Beat(t=own_s, at=own_s, label=label, rr_ms=None))
            self._moved = self._by_added = True
        return beats

    def take(self, beat: Beat) -> list[Beat]:
        """The beat, unless it is gone, after those that were added before it."""
        beats = self.added_before(beat.t) if self._to_add and self._to_add[-1][0] < beat.t else []
        label = self._corrections.label_of(beat.t, beat.label)
        if label is None:
            self._moved, self._last_s = True, None if beat.rr_ms is None else self._last_s
            return beats
        return beats + self._placed(beat if label == beat.label else structs.replace(beat, label=label))

    def _placed(self, beat: Beat) -> list[Beat]:
        if (part := self._corrections.part(beat.t)) != self._part:
            self._part, self._last_s, self._moved = part, None, True
        if part % 2:
            return []
        closes = self._by_added and self._last_s is not None and beat.t - self._last_s <= _UNBROKEN_S
        if self._moved and (closes or beat.rr_ms is not None):
            rr_ms = None if self._last_s is None else round(1000 * (beat.t - self._last_s), 3)
            beat = structs.replace(beat, rr_ms=rr_ms)
        self._last_s, self._moved, self._by_added = beat.t, False, False
        return [beat]
