"""One patient: batches in, events out. It does no I/O and reads no clock, so live and offline runs are the same."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import timedelta

import msgspec

from devices.source import Source
from dsp.blocks import Batch
from dsp.errors import InputError
from dsp.events import Alarm, Beat, Episode, Event, Index, Note, Status, plain
from dsp.stage import Condition, Context, Finding, Job, Tap
from monitor.alarms.engine import Engine
from monitor.alarms.settings import AlarmSettings
from monitor.bed.commands import Command
from monitor.bed.stages import PROVEN_S, Pipeline
from monitor.config import BedConfig
from monitor.config.analyses import choose
from monitor.settings import convert

MAX_NAME = 100

_log = logging.getLogger(__name__)


def check_name(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name):
        raise InputError(f"{name[:MAX_NAME]!r} is no bed name: give 1 to {MAX_NAME} printable characters with --bed")
    return name


class Bed:
    """Jobs run in place unless `defer` takes them; their results then come back through `report`."""

    def __init__(
        self,
        name: str,
        source: Source,
        config: BedConfig | None = None,
        *,
        defer: Callable[["Bed", Job], None] | None = None,
        strict: bool = False,
    ) -> None:
        self.name, self.source = check_name(name), source
        self.config = (config or BedConfig()).over(convert(source.settings or {}, BedConfig))
        self.config.check()
        self.patient = self.config.patient(source.patient)
        self.engine = Engine(AlarmSettings(self.config.alarms))
        self.now_s = 0.0
        analyses = choose(source.channels, self.config.only)
        self.analyses = [analysis.name for analysis in analyses if not analysis.internal]
        limits, delays_s = self.engine.settings.limits, self.engine.settings.delays_s
        context = Context(channels=source.channels, patient=self.patient, limits=limits, delays_s=delays_s)
        self._pipeline = Pipeline(analyses, context, self.config.analysis, strict)
        self._defer, self._strict = defer, strict
        self._job_failed_s: float | None = None

    def warm_up(self) -> None:
        self._pipeline.warm_up()

    def push(self, batch: Batch) -> list[Event]:
        """Analyse the next batch. A `command` note in it, from a recording, is carried out again at its moment."""
        events: list[Event] = []
        while note := next((f for f in batch.findings if type(f) is Note and f.kind == "command"), None):
            batch = Batch(batch.blocks, batch.end_s, [finding for finding in batch.findings if finding is not note])
            if note.at > self.now_s:
                before, batch = batch.split(note.at)
                events += self.push(before)
            events += self.command(convert(note.values or {}, Command))
        findings = self._pipeline.feed(batch)
        self.now_s = batch.end_s
        return events + self.report(findings)

    def finish(self) -> list[Event]:
        """The stream is over. Alarms that are active stay so."""
        return self.report(self._pipeline.feed(Batch((), self.now_s), last=True))

    def report(self, findings: Iterable[Finding]) -> list[Event]:
        """Turn findings, in order of `at`, into events, with the alarm timers that fall between them."""
        events: list[Event] = []
        engine, name = self.engine, self.name
        conditions: list[Condition] = []
        for finding in self._resolved(findings):
            if conditions and finding.at > conditions[0].at:
                events += engine.apply(*conditions)
                conditions.clear()
            if engine.next_s < finding.at:
                events += engine.advance(finding.at)
            if type(finding) is Beat:
                events.append(finding)
            elif isinstance(finding, Condition):
                conditions.append(finding)
            elif isinstance(finding, Index | Episode | Note):
                finding.values = plain(finding.values)
                events.append(finding)
        if conditions:
            events += engine.apply(*conditions)
        if self._job_failed_s is not None and self.now_s > self._job_failed_s + 6 * PROVEN_S:
            self._job_failed_s = None
            events += engine.apply(Condition(code="stage_failed", at=self.now_s, present=False, channel="indices"))
        if engine.next_s < self.now_s:
            events += engine.advance(self.now_s)
        for event in events:
            event.bed = name
        return self._timed(events)

    def run(self, job: Job) -> Sequence[Finding]:
        """Carry out a job, on any thread."""
        try:
            return list(job.run())
        except Exception as error:
            if self._strict:
                raise
            if self._job_failed_s is None:
                _log.error("an index of bed %s failed at %.1f s", self.name, job.at, exc_info=error)
            self._job_failed_s = job.at
            evidence = {"error": f"{type(error).__name__}: {error}"[:300]}
            return [Condition(code="stage_failed", at=job.at, present=True, channel="indices", evidence=evidence)]

    def command(self, command: Command) -> list[Event]:
        """Carry out a command now and log it, or raise InputError and change nothing."""
        values = msgspec.to_builtins(command)
        command, engine, at = convert(values, Command), self.engine, self.now_s
        alarms: list[Alarm] = []
        if command.action == "acknowledge":
            alarms = engine.acknowledge(at, command.alarm_id)
            text = f"Acknowledged: {', '.join(dict.fromkeys(alarm.message for alarm in alarms)) or 'nothing new'}"
        elif command.action == "pause_audio":
            engine.audio_paused_until_s, text = at + command.seconds, f"Audio paused for {command.seconds:g} s"
        elif command.action == "resume_audio":
            engine.audio_paused_until_s, text = 0.0, "Audio resumed"
        elif command.action == "set_limits":
            if not command.limits:
                raise InputError("set_limits needs `limits`, by alarm code")
            engine.settings.change(command.limits)
            alarms = engine.settle(at)
            changes = [f"{code} {k} = {v}" for code, table in command.limits.items() for k, v in table.items()]
            text = f"Limits changed: {', '.join(changes)}"
        else:
            text = command.text or "Marked"
        events: list[Event] = [Note(t=at, at=at, kind="command", text=text, values=values), *alarms]
        for event in events:
            event.bed = self.name
        return self._timed(events)

    def status(self) -> Status:
        settings = self.engine.settings
        status = Status(
            bed=self.name,
            t=self.now_s,
            at=self.now_s,
            state="running" if self.now_s else "starting",
            channels=list(self.source.channels),
            analyses=self.analyses,
            alarms=list(self.engine.standing),
            limits={code: dict(values) for code, values in settings.limits.items() if values},
            alarms_off=sorted(settings.off),
            audio_paused_s=max(0.0, self.engine.audio_paused_until_s - self.now_s),
            synthetic=self.source.synthetic,
            counters=dict(self.source.counters),
        )
        self._timed([status])
        return status

    def _resolved(self, findings: Iterable[Finding]) -> Iterator[Finding]:
        for finding in findings:
            if type(finding) is Job:
                if self._defer is None:
                    yield from self.run(finding)
                else:
                    self._defer(self, finding)
            elif not isinstance(finding, Tap):
                yield finding

    def _timed(self, events: list[Event]) -> list[Event]:
        if (start := self.source.start) is not None:
            for event in events:
                event.time = start + timedelta(seconds=event.t)
        return events
