"""Scoring beats and alarms against a reference."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dsp.blocks import Array
from dsp.events import Alarm, Event

Spans = Sequence[tuple[float, float]]

MATCH_S = 0.15  # AAMI EC57


def percent(part: float, whole: float) -> float | None:
    return round(100 * float(part) / float(whole), 2) if whole else None


def within(times_s: Array, spans: Spans, before_s: float = 0.0, after_s: float = 0.0) -> Array:
    inside = np.zeros(len(times_s), bool)
    for start_s, end_s in spans:
        inside |= (times_s >= start_s - before_s) & (times_s <= end_s + after_s)
    return inside


def nearest(times_s: Array, others_s: Array) -> tuple[Array, Array]:
    """For each time, the nearest of the sorted others and how far after it the time lies."""
    padded = np.r_[-1e9, others_s, 1e9]
    k = np.searchsorted(padded, times_s)
    k -= times_s - padded[k - 1] < padded[k] - times_s
    return k - 1, times_s - padded[k]


def match(reference_s: Array, found_s: Array) -> tuple[Array, Array]:
    """Indices of the reference beats and found beats that are each other's nearest, within 150 ms."""
    partner, off_s = nearest(found_s, reference_s)
    close = np.flatnonzero(np.abs(off_s) <= MATCH_S)
    mutual = close[nearest(reference_s[partner[close]], found_s)[0] == close]
    return partner[mutual], mutual


@dataclass
class Counts:
    hit: int = 0
    wanted: int = 0
    given: int = 0

    def add(self, hit: int, wanted: int, given: int) -> None:
        self.hit, self.wanted, self.given = self.hit + int(hit), self.wanted + int(wanted), self.given + int(given)

    def figures(self) -> dict[str, float | None]:
        return {
            "reference": self.wanted,
            "sensitivity_pct": percent(self.hit, self.wanted),
            "precision_pct": percent(self.hit, self.given),
            "f1_pct": percent(2 * self.hit, self.wanted + self.given),
        }


def alarm_spans(events: Iterable[Event], codes: Collection[str]) -> list[tuple[float, float]]:
    """From announcement to end, for each occurrence of the codes."""
    spans: dict[str, tuple[float, float]] = {}
    for event in events:
        if isinstance(event, Alarm) and event.code in codes and event.phase in ("start", "end"):
            spans[event.id] = (event.at, math.inf) if event.phase == "start" else (spans[event.id][0], event.at)
    return list(spans.values())


@dataclass
class AlarmScore:
    """A true episode is caught if an alarm is active in it, or within `grace_s` after it."""

    grace_s: float = 5.0
    delays_s: list[float] = field(default_factory=list)
    episodes: int = 0
    false: int = 0
    watched_s: float = 0.0

    def catch(self, truth: Spans, raised: Spans) -> None:
        self.episodes += len(truth)
        for start_s, end_s in truth:
            if delays_s := [max(a - start_s, 0.0) for a, b in raised if b > start_s and a < end_s + self.grace_s]:
                self.delays_s.append(min(delays_s))

    def blame(self, raised: Spans, excused: Spans, duration_s: float) -> None:
        """Count as false each alarm that starts away from every excused span."""
        starts_s = np.array([start_s for start_s, _ in raised])
        self.false += int((~within(starts_s, excused, self.grace_s, self.grace_s)).sum())
        self.watched_s += duration_s

    def figures(self) -> dict[str, float | None]:
        median_s, late_s = np.percentile(self.delays_s, [50, 90]).round(1) if self.delays_s else (None, None)
        return {
            "episodes": self.episodes,
            "sensitivity_pct": percent(len(self.delays_s), self.episodes),
            "median_delay_s": median_s,
            "p90_delay_s": late_s,
            "false_alarms": self.false,
            "hours": round(self.watched_s / 3600, 1),
            "false_per_24h": round(86400 * self.false / self.watched_s, 1) if self.watched_s else None,
        }
