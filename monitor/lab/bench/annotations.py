"""Beats, episodes and alarms against a user's annotations."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.errors import InputError
from dsp.events import Beat, Episode, Event
from monitor.alarms.rules import RULES
from monitor.lab import databases, scoring
from monitor.lab.bench import table
from monitor.lab.bench.dataset import record_key
from monitor.settings import unknown

Spans = list[tuple[float, float]]

BEAT_LABELS = ("N", "S", "V", "F", "Q")
EPISODES = ("afib", "vtach", "vfib", "acceleration", "deceleration", "contraction")
_RHYTHMS = {"(AFIB": "afib", "(VT": "vtach", "(VF": "vfib", "(VFIB": "vfib", "(VFL": "vfib", "(ASYS": "asystole"}
_UNREAD = "unreadable"


class Reference(Struct):
    """One record's annotations. A kind that is in `spans` is scored, even if it has none."""

    beats: list[tuple[float, str]] = []
    spans: dict[str, Spans] = {}


def merged(spans: Spans) -> Spans:
    found: Spans = []
    for start_s, end_s in sorted(spans):
        if found and start_s <= found[-1][1]:
            found[-1] = found[-1][0], max(found[-1][1], end_s)
        else:
            found.append((start_s, end_s))
    return found


def from_wfdb(record: Path, extension: str) -> Reference:
    record = record.absolute()  # the library would take some relative names for addresses
    times_s, symbols, notes = databases.marks(record, extension)
    beats_s, labels = databases.beats(record, extension)
    reference = Reference(list(zip(beats_s.tolist(), labels.tolist(), strict=True)))
    changes = [(float(times_s[k]), note) for k, note in notes.items() if note.startswith("(")]
    flutters_s = [*times_s[symbols == "["].tolist()]
    if changes or flutters_s:
        reference.spans = {kind: [] for kind in _RHYTHMS.values()}
    for (start_s, note), (end_s, _) in zip(changes, [*changes[1:], (math.inf, "")], strict=False):
        if note in _RHYTHMS:
            reference.spans[_RHYTHMS[note]].append((start_s, end_s))
    for start_s in flutters_s:
        reference.spans["vfib"].append(
            (start_s, min(times_s[(symbols == "]") & (times_s > start_s)], default=math.inf))
        )
    return reference


def from_table(path: Path) -> dict[str, Reference]:
    """By record. A kind that any record has is scored in all of them."""
    marks, found = table.read(path), defaultdict[str, Reference](Reference)
    starts_s, kinds = marks.numbers("start_s"), marks.texts("kind")
    ends_s = marks.numbers("end_s") if "end_s" in marks else np.full(len(marks), np.nan)
    known = list(dict.fromkeys((*EPISODES, *RULES, _UNREAD)))
    for k, (record, kind) in enumerate(zip(marks.texts("record"), kinds, strict=True)):
        reference = found[record.lower()]
        if not kind:
            continue
        if not math.isfinite(starts_s[k]):
            raise InputError(f"{marks.place(k)}: start_s is missing")
        if kind.upper() in BEAT_LABELS:
            reference.beats.append((starts_s[k], kind.upper()))
        elif kind.lower() not in known:
            raise unknown(f"{marks.place(k)}: the kind {kind!r}", kind, (*BEAT_LABELS, *known))
        elif not ends_s[k] > starts_s[k]:
            raise InputError(f"{marks.place(k)}: {kind} needs an end_s after its start_s")
        else:
            reference.spans.setdefault(kind.lower(), []).append((starts_s[k], ends_s[k]))
    scored = {kind: Spans() for reference in found.values() for kind in reference.spans}
    whole = {record: Reference(sorted(each.beats), scored | each.spans) for record, each in found.items()}
    return {record_key(record): each for record, each in whole.items()} | whole


class Found(Struct):
    """What the pipeline gave for one record."""

    beats: list[tuple[float, str]] = []
    episodes: dict[str, Episode] = {}
    alarms: list[Event] = []
    end_s: float = 0.0

    def add(self, events: Sequence[Event]) -> None:
        for event in events:
            if isinstance(event, Beat):
                if event.previous_label and self.beats:
                    self.beats[-1] = self.beats[-1][0], event.previous_label
                self.beats.append((event.t, event.label))
            elif isinstance(event, Episode):
                self.episodes[event.id] = event
            elif event.type == "alarm":
                self.alarms.append(event)

    def spans(self, kind: str) -> Spans:
        kept = (e for e in self.episodes.values() if e.kind == kind and e.end != e.t)
        return merged([(e.t, self.end_s if e.end is None else e.end) for e in kept])


def _overlaps_s(spans: Spans, others: Spans) -> Array:
    """For each span, how much of it the others cover. Those are in order and apart."""
    if not spans or not others:
        return np.zeros(len(spans))
    covered = np.r_[0, np.cumsum(np.diff(others))].repeat(2)[1:-1]
    return np.diff(np.interp(spans, np.ravel(others), covered)).ravel()


def _outside(spans: Spans, unread: Spans) -> Spans:
    return [span for span, hidden_s in zip(spans, _overlaps_s(spans, unread), strict=True) if not hidden_s]


class _Episodes:
    def __init__(self) -> None:
        self.counts, self.seconds = np.zeros(4), np.zeros(3)

    def add(self, truth: Spans, found: Spans, unread: Spans) -> None:
        wanted, given = _outside(truth, unread), _outside(found, unread)
        self.counts += (
            (_overlaps_s(wanted, found) > 0).sum(),
            len(wanted),
            (_overlaps_s(given, truth) > 0).sum(),
            len(given),
        )
        both = [(max(a, c), min(b, d)) for a, b in truth for c, d in found if c < b and a < d]
        self.seconds += [sum(b - a for a, b in each) - _overlaps_s(each, unread).sum() for each in (both, truth, found)]

    def figures(self) -> dict[str, Any]:
        (caught, wanted, right, given), (both_s, wanted_s, given_s) = self.counts, self.seconds
        return {
            "reference": int(wanted),
            "found": int(given),
            "sensitivity_pct": scoring.percent(caught, wanted),
            "precision_pct": scoring.percent(right, given),
            "duration_sensitivity_pct": scoring.percent(both_s, wanted_s),
            "duration_precision_pct": scoring.percent(both_s, given_s),
        }


class Score:
    """Gross figures over all the records that are added."""

    def __init__(self) -> None:
        self._beats = defaultdict[str, scoring.Counts](scoring.Counts)
        self._episodes = defaultdict[str, _Episodes](_Episodes)
        self._alarms = defaultdict[str, scoring.AlarmScore](scoring.AlarmScore)

    def _add_beats(self, reference: Reference, found: Found, unscored: Spans) -> None:
        def scored(beats: Collection[tuple[float, str]]) -> tuple[Array, Array]:
            times_s, labels = np.array([t for t, _ in beats]), np.array([label for _, label in beats], str)
            kept = (times_s <= found.end_s) & ~scoring.within(times_s, unscored)
            return times_s[kept], labels[kept]

        (true_s, true), (given_s, given) = scored(reference.beats), scored(found.beats)
        ours, theirs = scoring.match(true_s, given_s)
        self._beats["all"].add(len(ours), len(true), len(given))
        for label in "SV":
            hits = (true[ours] == label) & (given[theirs] == label)
            # As in AAMI EC57, it is no error to call a fusion or unclassifiable beat either way.
            excused = (given[theirs] == label) & np.isin(true[ours], ("F", "Q") if label == "V" else ("Q",))
            self._beats[label].add(hits.sum(), (true == label).sum(), (given == label).sum() - excused.sum())

    def add(self, reference: Reference, found: Found) -> None:
        end_s = found.end_s
        spans = {
            kind: merged([(a, min(b, end_s)) for a, b in own if a < end_s]) for kind, own in reference.spans.items()
        }
        unread = spans.pop(_UNREAD, [])
        if reference.beats:
            self._add_beats(reference, found, unread + spans.get("vfib", []))
        for kind, truth in spans.items():
            if kind in EPISODES:
                self._episodes[kind].add(truth, found.spans(kind), unread)
            if kind in RULES:
                raised = scoring.alarm_spans(found.alarms, [kind])
                self._alarms[kind].catch(_outside(truth, unread), raised)
                self._alarms[kind].blame(raised, truth + unread, end_s - sum(b - a for a, b in unread))

    def figures(self) -> dict[str, Any]:
        groups: dict[str, Any] = {"beats": self._beats, "episodes": self._episodes, "alarms": self._alarms}
        return {name: {key: each.figures() for key, each in group.items()} for name, group in groups.items() if group}
