"""A recording's events, boiled down for a person."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from dsp.events import Alarm, Beat, Episode, Event, Index
from monitor.console import clock

_LISTED_ALARMS = 20
_LISTED_VALUES = 8


def _show(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else str(value)


class Summary:
    def __init__(self) -> None:
        self._labels: Counter[str] = Counter()
        self._last_label = ""
        self._rr_ms, self._intervals = 0.0, 0
        self._indices: dict[str, Index] = {}
        self._episodes: dict[str, Episode] = {}
        self._alarms: list[Alarm] = []
        self._codes: Counter[str] = Counter()

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if type(event) is Beat:
                if event.previous_label and self._last_label:
                    self._labels.update({self._last_label: -1})
                    self._labels[event.previous_label] += 1
                self._labels[event.label] += 1
                self._last_label = event.label
                if event.rr_ms is not None:
                    self._rr_ms += event.rr_ms
                    self._intervals += 1
            elif type(event) is Index:
                name = f"{event.name} ({event.channel})" if event.channel else event.name
                known = self._indices.get(name)
                if event.validity != "unavailable" or known is None or known.validity == "unavailable":
                    self._indices[name] = event
            elif type(event) is Episode:
                self._episodes[event.id] = event
            elif type(event) is Alarm and event.phase == "start":
                self._codes[event.code] += 1
                if len(self._alarms) < _LISTED_ALARMS:
                    self._alarms.append(event)

    def text(self, title: str, end_s: float) -> str:
        lines = [f"{title}: {clock(end_s)} of signal"]
        if self._labels:
            labels = ", ".join(f"{self._labels[label]} {label}" for label in "NSVFQ" if self._labels[label])
            rate = f", mean rate {60000 * self._intervals / self._rr_ms:.0f} bpm" if self._rr_ms else ""
            lines.append(f"  Beats: {self._labels.total()} ({labels}){rate}")
        kept = [episode for episode in self._episodes.values() if episode.end != episode.t]
        for kind, count in Counter(episode.kind for episode in kept).items():
            seconds = sum((end_s if e.end is None else e.end) - e.t for e in kept if e.kind == kind)
            lines.append(f"  Episodes of {kind}: {count}, {clock(seconds)} in all")
        for name, index in self._indices.items():
            values = [f"{key} {_show(value)}" for key, value in index.values.items() if value is not None]
            shown = ", ".join(values[:_LISTED_VALUES] + ["..."] * (len(values) > _LISTED_VALUES))
            doubt = "" if index.validity == "valid" else f" [{index.validity}: {index.reason}]"
            lines.append(f"  {name} at {clock(index.t)}: {shown}{doubt}")
        lines.append(f"  Alarms: {', '.join(f'{n} {code}' for code, n in self._codes.items()) or 'none'}")
        lines += [f"    {clock(alarm.at)}  {alarm.priority:6}  {alarm.message}" for alarm in self._alarms]
        if more := self._codes.total() - len(self._alarms):
            lines.append(f"    and {more} more; --events - lists them all")
        return "\n".join(lines)
