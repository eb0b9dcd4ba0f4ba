"""Events as the annotations of a signal file."""

from array import array

from dsp.events import Alarm, Beat, Episode, Event, Note
from monitor.offline.review import Occurrence, follow


class Marks:
    def __init__(self) -> None:
        self.beats_s, self.labels = array("d"), bytearray()
        self._alarms: dict[str, Occurrence] = {}
        self._episodes: dict[str, Episode] = {}
        self._notes: list[Note] = []

    def add(self, event: Event) -> None:
        if isinstance(event, Beat):
            if event.t >= 0:
                self.beats_s.append(event.t)
                self.labels += event.label.encode()
        elif isinstance(event, Alarm):
            follow(self._alarms, event)
        elif isinstance(event, Episode):
            self._episodes[event.id] = event
        elif isinstance(event, Note):
            self._notes.append(event)

    @property
    def episodes(self) -> list[Episode]:
        return [episode for episode in self._episodes.values() if episode.end != episode.t]

    def texts(self, end_s: float) -> list[tuple[float, float | None, str]]:
        """Onset, duration and text of all but the beats, in order. An alarm begins when it was announced."""
        spans = [
            (each.first.at, each.ended_s, f"Alarm {each.first.code} ({each.priority}): {each.message}")
            for each in self._alarms.values()
        ]
        spans += [(e.t, e.end, " ".join(filter(None, ("Episode", e.kind, e.shape, e.channel)))) for e in self.episodes]
        texts: list[tuple[float, float | None, str]] = [
            (max(t, 0), max((end_s if end is None else end) - max(t, 0), 0), text) for t, end, text in spans
        ]
        texts += [(max(note.t, 0), None, f"Note: {note.text}") for note in self._notes]
        return sorted(texts, key=lambda text: text[0])
