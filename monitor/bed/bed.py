"""One patient: batches in, events out. It does no I/O and reads no clock, so live and offline runs are the same."""

import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from datetime import timedelta
from typing import Any

import msgspec
from msgspec import structs

from devices.source import Source
from dsp.blocks import Batch, Patient
from dsp.errors import InputError
from dsp.events import Alarm, Beat, Episode, Event, Index, Note, Status, Stay, StayState, plain
from dsp.stage import Condition, Context, Finding, Job, Tap
from monitor.alarms.engine import OF_THE_MONITOR, Engine
from monitor.alarms.settings import AlarmSettings
from monitor.bed.commands import Command
from monitor.bed.handover import HANDOVER, Handover
from monitor.bed.recent import Recent
from monitor.bed.stages import PROVEN_S, Pipeline, StageJob, describe
from monitor.config import BedConfig
from monitor.config.analyses import choose
from monitor.settings import convert

MAX_NAME = 100
_ORDERS = ("command", HANDOVER)  # the kinds of note that a bed acts on
_STAY_CHANGES: dict[str, tuple[StayState, str]] = {
    "admit": ("admitted", "Admitted"),
    "standby": ("standby", "Standby"),
    "resume": ("admitted", "Resumed"),
    "discharge": ("discharged", "Discharged"),
    "remove": ("removed", "Bed removed"),
}

_log = logging.getLogger(__name__)


def check_name(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name):
        raise InputError(f"{name[:MAX_NAME]!r} is no bed name: give 1 to {MAX_NAME} printable characters with --bed")
    return name


def _is_order(finding: Any) -> bool:
    if type(finding) is not Note:
        return False
    return finding.kind in _ORDERS or (finding.kind == "info" and "patient" in (finding.values or {}))


class Bed:
    """Jobs run in place unless `defer` takes them; their results then come back through `take`."""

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
        self.stay: StayState = "admitted"
        self.admission = 0
        self._analyses = choose(source.channels, self.config.only if source.channels else None)
        self.analyses = [analysis.name for analysis in self._analyses if not analysis.internal]
        limits, delays_s = self.engine.settings.limits, self.engine.settings.delays_s
        self._context = Context(channels=source.channels, patient=self.patient, limits=limits, delays_s=delays_s)
        self._defer, self._strict = defer, strict
        self._pipeline = self.pipeline(0.0)  # it rests unless the patient is admitted
        self._unwatched = Recent()
        self._job_failed_s: float | None = None

    def pipeline(self, start_s: float, only: Collection[str] | None = None) -> Pipeline:
        """This bed's analyses, or some of them, with nothing learned."""
        chosen = [analysis for analysis in self._analyses if only is None or analysis.name in only]
        return Pipeline(chosen, structs.replace(self._context, start_s=start_s), self.config.analysis, self._strict)

    def warm_up(self) -> None:
        self._pipeline.warm_up()

    def push(self, batch: Batch) -> list[Event]:
        """Analyse the next batch. A `command` note in it, from a recording, is carried out again at its moment."""
        events: list[Event] = []
        while batch.findings and (note := next(filter(_is_order, batch.findings), None)):
            batch = Batch(batch.blocks, batch.end_s, [finding for finding in batch.findings if finding is not note])
            if note.at > self.now_s:
                before, batch = batch.split(note.at)
                events += self.push(before)
            if note.kind == HANDOVER:
                events += self._take_over(convert(note.values or {}, Handover))
            elif note.kind == "info":
                events += self._describe(note)
            else:
                events += self.command(convert(note.values or {}, Command))
        if self.stay != "admitted":
            self._unwatched.add(batch)
            findings = batch.findings
        elif not batch.blocks and batch.end_s == self.now_s:
            findings = batch.findings
        else:
            findings = self._pipeline.feed(batch)
        self.now_s = batch.end_s
        return events + self.report(findings)

    def finish(self) -> list[Event]:
        """The stream is over. Alarms that are active stay so."""
        return self.report(self._pipeline.feed(Batch((), self.now_s), last=True)) if self.stay == "admitted" else []

    def recover(self, now_s: float, standing: Sequence[Condition]) -> list[Event]:
        """An error has cut a batch short. The stages begin anew, and of all conditions only these are left."""
        at = self.now_s = max(self.now_s, now_s)
        closed, self._pipeline, self._unwatched = self._pipeline.close(), self.pipeline(at), Recent(at)
        keys = {(condition.code, condition.channel) for condition in standing}
        over = [structs.replace(c, present=False) for c in self.engine.conditions() if (c.code, c.channel) not in keys]
        return self.report([*closed, *(structs.replace(c, at=at, t=None) for c in (*over, *standing))])

    def report(self, findings: Iterable[Finding]) -> list[Event]:
        """Turn findings, in order of `at`, into events, with the alarm timers that fall between them."""
        events: list[Event] = []
        engine = self.engine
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
            elif isinstance(finding, (Index, Episode, Note)):
                finding.values = plain(finding.values)
                events.append(finding)
        if conditions:
            events += engine.apply(*conditions)
        if self._job_failed_s is not None and self.now_s > self._job_failed_s + 6 * PROVEN_S:
            self._job_failed_s = None
            events += engine.apply(Condition(code="stage_failed", at=self.now_s, present=False, channel="indices"))
        if engine.next_s < self.now_s:
            events += engine.advance(self.now_s)
        return events and self.stamped(events)

    def run(self, job: Job) -> Sequence[Finding] | Exception:
        """Carry out a job, on any thread."""
        try:
            return list(job.run())
        except Exception as error:
            if self._strict:
                raise
            return error

    def take(self, job: Job, outcome: Sequence[Finding] | BaseException) -> list[Event]:
        """What came of a deferred job."""
        return self.report(self._outcome(job, outcome))

    def command(self, command: Command) -> list[Event]:
        """Carry out a command now and log it, or raise InputError and change nothing."""
        command, engine, at = convert(msgspec.to_builtins(command), Command), self.engine, self.now_s
        values = msgspec.to_builtins(command)
        alarms: list[Alarm] = []
        if command.action != "admit" and command.patient != Patient():
            raise InputError(f"{command.action} takes no sex, age, paced or weeks; they belong to admit")
        if command.action in ("admit", "standby", "resume", "discharge", "remove"):
            return self._change_stay(command, values)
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
            if self.stay == "discharged":
                raise InputError("admit the patient first: each stay begins with the configured limits")
            engine.settings.change(command.limits)
            alarms = engine.settle(at)
            changes = [f"{code} {k} = {v}" for code, table in command.limits.items() for k, v in table.items()]
            text = f"Limits changed: {', '.join(changes)}"
        else:
            text = command.text or "Marked"
        return self.stamped([Note(t=at, at=at, kind="command", text=text, values=values), *alarms])

    def status(self) -> Status:
        settings = self.engine.settings
        status = Status(
            t=self.now_s,
            at=self.now_s,
            state="running" if self.now_s else "starting",
            channels=list(self.source.channels),
            analyses=self.analyses,
            alarms=list(self.engine.standing),
            limits=settings.shown_limits,
            alarms_off=sorted(settings.off),
            audio_paused_s=max(0.0, self.engine.audio_paused_until_s - self.now_s),
            synthetic=self.source.synthetic,
            counters=dict(self.source.counters),
            stay=self.stay,
            patient=self._known_patient,
        )
        self.stamped([status])
        return status

    def stamped(self, events: list[Event]) -> list[Event]:
        name, admission, start = self.name, self.admission, self.source.start
        for event in events:
            event.bed, event.admission = name, admission
            if start is not None:
                event.time = start + timedelta(seconds=event.t)
        return events

    @property
    def _known_patient(self) -> Patient | None:
        return self.patient if self.stay in ("admitted", "standby") and self.patient != Patient() else None

    def _stay_event(self, reason: str | None) -> Stay:
        return Stay(t=self.now_s, at=self.now_s, state=self.stay, patient=self._known_patient, reason=reason)

    def _change_stay(self, command: Command, values: dict[str, Any]) -> list[Event]:
        """A bed is one stay, so `admit` only opens it. To ask for the state that it is in does no harm."""
        at, engine, (state, text) = self.now_s, self.engine, _STAY_CHANGES[command.action]
        if command.action == "admit" and at:
            raise InputError("this bed has had its patient")
        if self.stay == "discharged" and state in ("admitted", "standby"):
            raise InputError("the patient was discharged; admit one first")
        before, self.stay, engine.watching = self.stay, state, state == "admitted"
        text = f"{text}: {command.text}" if command.text else text
        events: list[Event] = [Note(t=at, at=at, kind="command", text=text, values=values)]
        if before == "admitted" and state != "admitted":
            events += engine.settle(at)
            events += self.report(self._pipeline.feed(Batch((), at), last=True) if at else ())
            events += self.report(self._pipeline.close())
            self._unwatched, engine.audio_paused_until_s = Recent(at), 0.0
        if state in ("discharged", "removed"):
            events += engine.reset(at, lambda alarm: state == "removed" or alarm.code not in OF_THE_MONITOR)
        events.append(self._stay_event(command.text))
        if before == "standby" and state == "admitted":
            events += self.report(self._relearn()) + engine.settle(at)
        return self.stamped(events)

    def _relearn(self) -> list[Condition]:
        """New stages, as the electrodes have moved. They catch up on the last seconds, and say what stands now."""
        start_s = self._unwatched.first_s
        self._pipeline = self.pipeline(start_s)
        for batch in self._unwatched.since(start_s):
            self._pipeline.feed(batch)
        return [structs.replace(condition, at=self.now_s) for condition in self._pipeline.standing()]

    def _describe(self, note: Note) -> list[Event]:
        """A device has described its patient. The bed's own settings go over that, and the stages begin anew."""
        told = {key: value for key, value in (note.values or {})["patient"].items() if value is not None}
        patient = self.config.patient(convert(structs.asdict(self.patient) | told, Patient))
        if patient == self.patient:
            return self.report([note])
        self.patient, self._context = patient, structs.replace(self._context, patient=patient)
        closed, self._pipeline = self._pipeline.close(), self.pipeline(self.now_s)
        return self.report([note, *closed])

    def _take_over(self, handover: Handover) -> list[Event]:
        at, engine = self.now_s, self.engine
        self.stay, self.admission, engine.watching = handover.stay, handover.admission, handover.stay == "admitted"
        engine.settings.change(handover.limits)
        events: list[Event] = [*engine.take_over(at, handover.unseen, handover.counts)]
        if handover.away_s is not None:
            text, evidence = f"The monitor was restarted after {handover.away_s:.0f} s", {"seconds": handover.away_s}
            events += [Note(t=at, at=at, kind="info", text=text, values=evidence), self._stay_event("restart")]
            gap = Condition(code="interrupted", at=at, present=True, message=text, evidence=evidence)
            events += engine.apply(gap) + engine.apply(structs.replace(gap, present=False))
        return self.stamped(events)

    def _outcome(self, job: Job, outcome: Sequence[Finding] | BaseException) -> Sequence[Finding]:
        if not isinstance(outcome, BaseException):
            return job.accept(outcome) if isinstance(job, StageJob) else outcome
        if isinstance(job, StageJob) and job.stateful:
            return job.fail(outcome)
        if self._job_failed_s is None:
            _log.error("an index of bed %s failed at %.1f s", self.name, job.at, exc_info=outcome)
        self._job_failed_s, evidence = job.at, {"error": describe(outcome)}
        return [Condition(code="stage_failed", at=job.at, present=True, channel="indices", evidence=evidence)]

    def _resolved(self, findings: Iterable[Finding]) -> Iterator[Finding]:
        for finding in findings:
            if isinstance(finding, Job):
                if self._defer is None:
                    yield from self._outcome(finding, self.run(finding))
                else:
                    self._defer(self, finding)
            elif not isinstance(finding, Tap):
                yield finding
