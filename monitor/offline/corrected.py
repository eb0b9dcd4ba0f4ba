"""A recording's events as its corrections make them. Alarms stay as they were given."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter

import numpy as np
from msgspec import structs

from dsp.blocks import INSTANT_S
from dsp.events import Beat, Episode, Event, Index, Note, plain
from dsp.stage import Finding, Job, Span, Stage
from monitor.console import clock
from monitor.offline.beats import BeatSeries
from monitor.offline.corrections import BeatEditor, Corrections
from monitor.offline.stretches import without

LEFT_OUT = "left out by a correction"
_HELD = 5000  # events that wait for the next beat
_LATEST_S = 60.0  # no beat is announced later than this
_AVERAGED, _STALE_S = 12, 4.0  # intervals in a rate, and how long it outlasts the last of them
_AT = attrgetter("at")


def _notes(corrections: Corrections) -> list[Note]:
    texts = [(a, f"Left out until {clock(b)}") for a, b in corrections.left_out]
    if span := corrections.span:
        texts += [(span[0], "The chosen span begins"), (span[1], "The chosen span ends")]
    return [Note(t=t, at=t, kind="info", text=text) for t, text in sorted(texts)]


def with_beats(events: Iterable[Event], corrections: Corrections, end_s: float) -> Iterator[Event]:
    """Events wait for the next beat, which settles the label of the last and tells which added ones lie between."""
    editor, notes = BeatEditor(corrections), deque(_notes(corrections))
    last: Beat | None = None
    held: list[Event] = []

    def released(before_s: float) -> Iterator[Event]:
        beats = (editor.take(last) if last else []) + editor.added_before(before_s)
        for beat in beats if last else ():
            beat.at = max(beat.at, last.at if last else 0.0)
        due = [notes.popleft() for _ in range(len(notes)) if notes[0].at <= before_s]
        return heapq.merge(beats, due, held, key=_AT) if beats or due else iter(held)

    for event in events:
        if isinstance(event, Beat):
            if last and event.previous_label:
                last.label = event.previous_label
            yield from released(event.t)
            last, held = structs.replace(event, previous_label=None), []
        else:
            held.append(event)
            if len(held) >= _HELD:
                yield from released(event.at - _LATEST_S)
                last, held = None, []
    yield from released(end_s)


def edited(beats: BeatSeries, corrections: Corrections) -> BeatSeries:
    """As `with_beats` for corrections that exclude nothing, but in a time that goes by the number of edits."""
    edits_s = [*corrections.added, *corrections.changed]
    around = beats.times_s.searchsorted(edits_s)[:, None] + np.arange(-2, 3)
    near = np.isin(np.arange(len(beats)), around)
    editor, changed = BeatEditor(corrections), BeatSeries()
    for beat in [*(new for old in beats[near].events() for new in editor.take(old)), *editor.added_before(math.inf)]:
        changed.add(beat)
    return beats[~near].joined(changed)


def with_rate(events: Iterable[Event], corrections: Corrections) -> Iterator[Event]:
    """The heart rate is taken anew for as long as an added or removed beat bears on it."""
    edits_s = deque(sorted([*corrections.added, *(t for t, label in corrections.changed.items() if label is None)]))
    beats: deque[Beat] = deque(maxlen=_AVERAGED)
    edited_s = -math.inf
    for event in events:
        if isinstance(event, Beat):
            if event.rr_ms is None:
                beats.clear()
            else:
                beats.append(event)
        elif isinstance(event, Index) and event.name == "hr" and event.values.get("bpm"):
            while edits_s and edits_s[0] <= event.t:
                edited_s = edits_s.popleft()
            total_ms = sum(beat.rr_ms or 0.0 for beat in beats)
            if edited_s >= (beats[-1].t - total_ms / 1000 if beats else event.t) - _STALE_S:
                if total_ms and event.t - beats[-1].t <= _STALE_S:
                    event = structs.replace(event, values=event.values | {"bpm": round(6e4 * len(beats) / total_ms, 1)})
                else:
                    event = _unavailable(event, "its beats were removed")
        yield event


def with_indices(events: Iterable[Event], stage: Stage, names: Sequence[str]) -> Iterator[Event]:
    """The indices of these names come from `stage`, which is fed the beats and episodes."""

    def results(findings: Iterable[Finding]) -> Iterator[Index]:
        for found in (found for job in findings if isinstance(job, Job) for found in job.run()):
            if isinstance(found, Index):
                found.values = plain(found.values)
                yield found

    now_s = 0.0
    for event in events:
        fed = [event] if isinstance(event, Beat | Episode) else []
        if fed or event.at > now_s + INSTANT_S:
            now_s = max(now_s, event.at)
            yield from results(stage.feed(Span((), now_s, fed)))
        if not (isinstance(event, Index) and event.name in names):
            yield event
    yield from results(stage.finish(Span((), now_s)))


def _unavailable(index: Index, reason: str) -> Index:
    values = dict.fromkeys(index.values)
    return structs.replace(index, values=values, validity="unavailable", reason=reason, details=None)


def pieces(episode: Episode, corrections: Corrections, end_s: float) -> list[Episode]:
    """What counts of an episode. Only AF is cut, since its time is what is summed."""
    until_s = end_s if episode.end is None else episode.end
    if until_s <= episode.t:
        return [] if corrections.excludes(episode.t) else [episode]
    left = without([(episode.t, until_s)], corrections.excluded)
    if left == [(episode.t, until_s)] or (left and episode.kind != "afib"):
        return [episode]
    return [
        structs.replace(
            episode, id=f"{episode.id}-{k}" if k else episode.id, t=a, end=b if b < until_s else episode.end
        )
        for k, (a, b) in enumerate(left)
    ]


def with_exclusions(events: Iterable[Event], corrections: Corrections, end_s: float) -> Iterator[Event]:
    given: dict[str, list[Episode]] = {}
    for event in events:
        if isinstance(event, Index) and corrections.excludes(event.t - INSTANT_S):
            yield _unavailable(event, LEFT_OUT)
        elif isinstance(event, Episode):
            now, before = pieces(event, corrections, end_s), given.get(event.id, [])
            yield from now
            yield from (structs.replace(piece, at=event.at, end=piece.t) for piece in before[len(now) :])
            given[event.id] = now
        else:
            yield event
