"""Turns one bed's batches and events into the chunks of its recordings. It does no I/O."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec import Struct, structs

from devices.files.bedside import Header, Part, StoredCondition
from dsp.blocks import INSTANT_S, Batch, Block, Channel, Kind
from dsp.events import Alarm, Beat, Episode, Event, Index, Note, Stay, plain, to_json
from dsp.stage import Condition
from monitor.alarms.standing import Standing
from monitor.bed import Bed
from monitor.bed.handover import HANDOVER
from monitor.settings import merged

DAY_S = 86400.0
CHUNK_S = 0.6  # leaves time for one more block and the write within the second that may be lost
_STEP_S = 10 * INSTANT_S


class Chunk(Struct):
    """One row. Chunks with the same header belong in the same file."""

    header: Header
    end_s: float
    events: list[bytes]
    vital: list[bytes]  # the alarms and notes among the events
    inputs: list[bytes]
    parts: list[Part]
    samples: bytes

    @property
    def size(self) -> int:
        return 500 + len(self.samples) + sum(map(len, self.events)) + sum(map(len, self.inputs))

    def thinned(self) -> "Chunk":
        """Without all that there is much of."""
        return Chunk(self.header, self.end_s, self.vital, self.vital, self.inputs, [], b"")


def _number(alarm_id: str) -> int:
    digits = alarm_id.rpartition("-")[2]
    return int(digits) if digits.isdecimal() else 0


class Journal:
    def __init__(self, bed: Bed, day_s: float = DAY_S) -> None:
        self.bed, self._day_s = bed, day_s
        self._places = {channel: k for k, channel in enumerate(bed.source.channels)}
        self._settings: dict[str, Any] = msgspec.to_builtins(bed.config)
        self._header: Header | None = None
        self._offset_s = self._end_s = self._cut_s = 0.0
        self._outside_s = -1.0  # when the last condition from outside was stored
        self._blocks: dict[tuple[Channel, ...], tuple[Part, list[bytes]]] = {}
        self._events: list[bytes] = []
        self._vital: list[bytes] = []
        self._inputs: list[bytes] = []
        self._ready: list[Chunk] = []
        # What the next day's file has to begin with.
        self._conditions: dict[tuple[str, str | None], Condition] = {}
        self._standing = Standing()
        self._standby = False
        self._episodes: dict[str, Episode] = {}
        self._started: Counter[str] = Counter()
        self._earlier: Counter[str] = Counter()

    def add(self, batch: Batch | None, events: Sequence[Event]) -> bool:
        """Returns whether there is an alarm or a command among the events."""
        while batch is not None and batch.end_s > (edge_s := self._offset_s + self._day_s) + INSTANT_S:
            before, batch = batch.split(edge_s)
            self._add(before, [event for event in events if event.at < edge_s])
            events = [event for event in events if event.at >= edge_s]
            self._roll_over(edge_s)
        return self._add(batch, events) or any(chunk.vital for chunk in self._ready)

    @property
    def due(self) -> bool:
        return bool(self._ready) or self._end_s - self._cut_s >= CHUNK_S - INSTANT_S

    def take(self) -> list[Chunk]:
        """All that was added since the last call."""
        self._cut()
        ready, self._ready = self._ready, []
        return ready

    def _add(self, batch: Batch | None, events: Sequence[Event]) -> bool:
        if batch is not None:
            passing = batch.blocks or (not self._places and batch.end_s > self._end_s)  # a device may send no waves
            (self._add_signal if passing else self._add_outside)(batch)
        urgent = False
        for event in events:
            if isinstance(event, Beat | Index):
                self._events.append(to_json(event))
            elif isinstance(event, Episode):
                self._events.append(to_json(event))
                self._episodes[event.id] = event
                if event.end is not None:
                    del self._episodes[event.id]
            elif isinstance(event, Alarm | Note | Stay):
                self._vital.append(text := to_json(event))
                self._events.append(text)
                if isinstance(event, Alarm):
                    self._add_alarm(event)
                elif isinstance(event, Stay):
                    self._standby = event.state == "standby"
                elif event.kind == "command":
                    self._add_command(event)
                urgent = urgent or not isinstance(event, Note) or event.kind == "command"
        return urgent

    def _add_signal(self, batch: Batch) -> None:
        self._end_s = batch.end_s
        for block in batch.blocks:
            if isinstance(block, Block):
                channels, first, values, labels = block.channels, block.start, block.samples, None
            else:
                channels = tuple(channel for channel in self._places if channel.kind is Kind.BEATS)
                first, values, labels = 0, block.times_s, "".join(block.labels or "N" * len(block.times_s))
            if len(values):
                if channels not in self._blocks:
                    self._blocks[channels] = Part([self._places[channel] for channel in channels], first, 0), []
                part, data = self._blocks[channels]
                if not isinstance(block, Block) and block.gaps is not None:
                    part.gaps += (part.count + block.gaps.nonzero()[0]).tolist()
                part.count += len(values)
                if labels:
                    part.labels = (part.labels or "") + labels
                data.append(values.astype("<f8", copy=False).tobytes())
        for finding in batch.findings:
            self._add_input(finding)

    def _add_outside(self, batch: Batch) -> None:
        """The monitor tells a bed these from outside the analysis, so a replay could not find them again."""
        for finding in batch.findings:
            if isinstance(finding, Condition):
                # Signal time may stand still; a small step keeps the order of what happens then.
                self._outside_s = max(finding.at, self._outside_s + _STEP_S)
                finding = structs.replace(finding, at=self._outside_s)
            self._add_input(finding)

    def _add_input(self, finding: object) -> None:
        if isinstance(finding, Condition):
            self._add_condition(finding)
        elif isinstance(finding, Beat | Index | Episode | Note) and getattr(finding, "kind", None) != "command":
            self._inputs.append(to_json(finding))
            if isinstance(finding, Note) and finding.kind == HANDOVER:
                handover = finding.values or {}
                self._settings = merged(self._settings, {"alarms": handover.get("limits", {})})
                self._standby = handover.get("stay") == "standby"

    def _add_condition(self, condition: Condition) -> None:
        self._inputs.append(msgspec.json.encode(StoredCondition(**plain(structs.asdict(condition)))))
        if condition.present:
            self._conditions[condition.code, condition.channel] = condition
        else:
            self._conditions.pop((condition.code, condition.channel), None)

    def _add_alarm(self, alarm: Alarm) -> None:
        self._standing.take(alarm)
        if alarm.phase == "start":
            self._started[alarm.code] = _number(alarm.id)

    def _add_command(self, note: Note) -> None:
        values = dict(note.values or {})
        if values.get("action") == "set_limits":
            self._settings = merged(self._settings, {"alarms": values["limits"]})
        if alarm_id := values.get("alarm_id"):
            code = alarm_id.rpartition("-")[0]
            if self._earlier[code]:  # a replay of this file counts its alarms from 1
                values["alarm_id"] = f"{code}-{_number(alarm_id) - self._earlier[code]}"
        self._inputs.append(to_json(structs.replace(note, at=max(note.at, self._outside_s + _STEP_S), values=values)))

    def _new_header(self, settings: dict[str, Any]) -> Header:
        source = self.bed.source
        return Header(
            bed=self.bed.name,
            channels=source.channels,
            start=source.start,
            offset_s=self._offset_s,
            patient=source.patient,
            settings=settings,
            synthetic=source.synthetic,
        )

    def _cut(self) -> None:
        if self._end_s > self._cut_s or self._events or self._inputs:
            # Made late, as a feed knows its start only once it runs.
            self._header = self._header or self._new_header(msgspec.to_builtins(self.bed.config))
            parts = [part for part, _ in self._blocks.values()]
            samples = b"".join(piece for _, data in self._blocks.values() for piece in data)
            self._ready.append(
                Chunk(self._header, self._end_s, self._events, self._vital, self._inputs, parts, samples)
            )
            self._events, self._vital, self._inputs, self._blocks = [], [], [], {}
            self._cut_s = self._end_s

    def _roll_over(self, edge_s: float) -> None:
        self._cut()
        self._offset_s = edge_s
        self._header = self._new_header(self._settings)
        if self._standby:
            self._inputs.append(
                to_json(Note(t=edge_s, at=edge_s, kind="command", text="", values={"action": "standby"}))
            )
        for condition in list(self._conditions.values()):
            self._add_condition(structs.replace(condition, at=edge_s, t=None))
        self._events += map(to_json, sorted([*self._standing, *self._episodes.values()], key=lambda event: event.at))
        active = Counter(alarm.code for alarm in self._standing if alarm.state == "active")
        self._earlier = self._started - active
