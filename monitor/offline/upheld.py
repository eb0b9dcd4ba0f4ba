"""Ventricular episodes after corrections: the analysis found them in labels that may since have changed."""

from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence

from msgspec import structs

from dsp.events import Beat, Episode, Event
from monitor.offline.corrections import SAME_S
from monitor.offline.review import Review

_LEAST_BEATS = {"couplet": 2, "ventricular_run": 3, "bigeminy": 3, "vtach": 3}


def _count(times_s: Sequence[float], episode: Episode, end_s: float) -> int:
    until_s = end_s if episode.end is None else episode.end
    return bisect_left(times_s, until_s + SAME_S) - bisect_left(times_s, episode.t - SAME_S)


def upheld(review: Review, done: Callable[[float], None]) -> Iterator[Event]:
    """The review's events, and then a withdrawal of each episode that corrections have left too few V beats."""
    if not review.corrections or not review.corrections.changed:
        yield from review.events(done)
        return
    ventricular_s, episodes = array("d"), dict[str, Episode]()
    for event in review.events(done):
        if isinstance(event, Beat) and event.label == "V":
            ventricular_s.append(event.t)
        elif isinstance(event, Episode) and event.kind in _LEAST_BEATS:
            episodes[event.id] = event
        yield event
    changed_s, end_s = sorted(review.corrections.changed), review.end_s
    for each in episodes.values():
        if _count(changed_s, each, end_s) and _count(ventricular_s, each, end_s) < _LEAST_BEATS[each.kind]:
            yield structs.replace(each, at=end_s, end=each.t)
