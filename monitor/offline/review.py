"""Looking back at a recording: its signal and its events, as exports and reports need them."""

import math
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path

import msgspec
from msgspec import Struct

from devices.files.bedside import BedsideRecording
from devices.source import Recording
from dsp.blocks import Batch
from dsp.errors import InputError
from dsp.events import Alarm, Event, Priority
from dsp.stage import Context
from monitor.bed import MAX_NAME, Bed
from monitor.config import BedConfig
from monitor.config.analyses import ANALYSES, choose
from monitor.offline import corrected
from monitor.offline.analyze import SIMULATED_S, play
from monitor.offline.corrections import Corrections
from monitor.offline.sidecar import Sidecar
from monitor.settings import convert, merged


class Review:
    """A Bedside recording gives the events that it stored, unless `reanalyze` is set. Any other is analysed.

    With the `path` of its file, the corrections saved beside that apply. `corrections` is None if there are none.
    """

    def __init__(
        self,
        recording: Recording,
        config: BedConfig | None = None,
        *,
        reanalyze: bool = False,
        duration_s: float | None = None,
        path: Path | None = None,
    ) -> None:
        self.recording, self._config = recording, config or BedConfig()
        self.stored = isinstance(recording, BedsideRecording) and not reanalyze
        self.limit_s = duration_s or (SIMULATED_S if recording.duration_s == math.inf else math.inf)
        self.end_s = min(self.limit_s, recording.duration_s or math.inf)  # certain once the events were read
        self.settings = merged(recording.settings or {}, msgspec.to_builtins(self._config))
        self.patient = self._config.patient(convert(recording.settings or {}, BedConfig).patient(recording.patient))
        # Most files give the time on their device's clock, in a zone that they do not name.
        self.zone = " UTC" if isinstance(recording, BedsideRecording) else ""
        self.sidecar = Sidecar(path, recording) if path else None
        self.corrections: Corrections | None = None
        self._known: Callable[[], Iterator[Event]] | None = None
        try:
            self.corrections = (Corrections(self.sidecar.read()[0]) or None) if self.sidecar else None
        except InputError as error:
            recording.notes.append(f"corrections are not applied: {error}")

    def reuse(self, events: Callable[[], Iterator[Event]], end_s: float) -> None:
        """Take the uncorrected events from an analysis that was run before."""
        self._known, self.end_s = events, end_s

    def events(self, done: Callable[[float], None] = lambda share: None) -> Iterator[Event]:
        events = self.uncorrected(done)
        return self._corrected(events, self.corrections) if self.corrections else events

    def _corrected(self, events: Iterator[Event], corrections: Corrections) -> Iterator[Event]:
        recording, hrv = self.recording, ANALYSES["hrv"]
        events = corrected.with_rate(corrected.with_beats(events, corrections, self.end_s), corrections)
        if recording.channels and hrv in choose(recording.channels, self.settings.get("only")):
            settings = hrv.settings(self.settings.get("analysis", {}).get("hrv", {}))
            (stage,) = hrv.stages(Context(channels=recording.channels, settings=settings))
            events = corrected.with_indices(events, stage, settings.indices)
        for event in corrected.with_exclusions(events, corrections, self.end_s):
            event.bed = event.bed or recording.name[:MAX_NAME]
            event.time = recording.start and recording.start + timedelta(seconds=event.t)
            yield event

    def uncorrected(self, done: Callable[[float], None] = lambda share: None) -> Iterator[Event]:
        if self._known:
            yield from self._known()
            return
        if self.stored and isinstance(self.recording, BedsideRecording):
            for k, event in enumerate(self.recording.events()):
                if event.at <= self.limit_s:
                    yield event
                if not k % 4096:
                    done(min(event.at / self.end_s, 1))
            return
        bed = Bed(self.recording.name[:MAX_NAME], self.recording, self._config)
        for events in play(bed, self.recording, duration_s=self.limit_s):
            yield from events
            done(bed.now_s / self.end_s)
        self.end_s = bed.now_s

    def batches(self) -> Iterator[Batch]:
        for batch in self.recording.read():
            yield batch.split(self.limit_s)[0] if batch.end_s > self.limit_s else batch
            if batch.end_s >= self.limit_s:
                return


class Occurrence(Struct):
    """One alarm from its start to its end, with the gravest form that it took."""

    first: Alarm
    message: str
    priority: Priority
    escalated_s: float | None = None
    ended_s: float | None = None
    acknowledged_s: float | None = None


def follow(occurrences: dict[str, Occurrence], alarm: Alarm) -> None:
    """Enter an alarm event under its id."""
    occurrence = occurrences.setdefault(alarm.id, Occurrence(alarm, alarm.message, alarm.priority))
    if alarm.phase == "escalate":
        occurrence.message, occurrence.priority, occurrence.escalated_s = alarm.message, alarm.priority, alarm.at
    if alarm.state != "active" and occurrence.ended_s is None:
        occurrence.ended_s = alarm.at
    if alarm.acknowledged and occurrence.acknowledged_s is None:
        occurrence.acknowledged_s = alarm.at
