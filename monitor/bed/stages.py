"""Runs one bed's stages in order, and restarts those that fail."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any

from msgspec import structs

from dsp.blocks import Batch
from dsp.events import Episode
from dsp.stage import Condition, Context, Finding, Job, Span, Stage
from monitor.config.analyses import Analysis

RETRY_S = 1.0
PROVEN_S = 10.0  # a restarted analysis is well again after this long

_log = logging.getLogger(__name__)
_AT = attrgetter("at")
_TRACKED = frozenset((Condition, Episode, Job))


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:300]


class _Slot:
    """One analysis, with what it has left open, so that nothing stays so after a failure."""

    def __init__(self, analysis: Analysis, context: Context) -> None:
        self.analysis, self.context = analysis, context
        self.stages: list[Stage] | None = analysis.stages(context)
        self.failed_s: float | None = None
        self.error: BaseException | None = None
        self.conditions: dict[tuple[str, str | None], Condition] = {}
        self.episodes: dict[str, Episode] = {}

    def take(self, found: Iterable[Finding], stages: list[Stage]) -> list[Finding]:
        """What a stage has found, with its jobs tied to it."""
        findings = list(found)
        if _TRACKED.isdisjoint(map(type, findings)):
            return findings
        self.track(findings)
        return [
            StageJob(f.at, f.run, f.sheddable, slot=self, stages=stages, stateful=not f.sheddable)
            if type(f) is Job
            else f
            for f in findings
        ]

    def track(self, findings: Sequence[Finding]) -> None:
        for finding in findings:
            if type(finding) is Condition:
                if finding.present:
                    self.conditions[finding.code, finding.channel] = finding
                else:
                    self.conditions.pop((finding.code, finding.channel), None)
            elif type(finding) is Episode:
                if finding.end is None:
                    self.episodes[finding.id] = finding
                else:
                    self.episodes.pop(finding.id, None)

    def close(self, at: float) -> list[Finding]:
        closed: list[Finding] = [structs.replace(c, at=at, present=False) for c in self.conditions.values()]
        closed += [structs.replace(episode, at=at, end=at) for episode in self.episodes.values()]
        self.track(closed)
        self.stages = None
        return closed

    def fail(self, at: float, error: BaseException) -> list[Finding]:
        if self.failed_s is None:
            _log.error("the analysis %s failed at %.1f s", self.analysis.name, at, exc_info=error)
        self.failed_s, self.error = at, error
        return [self.failure(at, error), *self.close(at)]

    def failure(self, at: float, error: BaseException | None = None) -> Condition:
        evidence = {"error": describe(error)} if error else {}
        return Condition(code="stage_failed", at=at, present=bool(error), channel=self.analysis.name, evidence=evidence)


class StageJob(Job, kw_only=True):
    """A job that knows its stages, so that what it finds is closed with them."""

    slot: _Slot
    stages: list[Stage]
    stateful: bool  # later jobs build on it, so its failure is that of its stages

    def accept(self, findings: Sequence[Finding]) -> Sequence[Finding]:
        if self.slot.stages is not self.stages:  # nobody would end what it begins
            return [f for f in findings if not (type(f) is Condition or (type(f) is Episode and f.end is None))]
        self.slot.track(findings)
        return findings

    def fail(self, error: BaseException) -> Sequence[Finding]:
        return self.slot.fail(self.at, error) if self.slot.stages is self.stages else ()


class Pipeline:
    """With `strict`, a stage's error is raised instead of alarmed."""

    def __init__(
        self, analyses: Sequence[Analysis], context: Context, tables: Mapping[str, Any], strict: bool = False
    ) -> None:
        self._slots = [
            _Slot(analysis, structs.replace(context, settings=analysis.settings(tables.get(analysis.name, {}))))
            for analysis in analyses
        ]
        self._strict, self._now_s = strict, context.start_s

    def warm_up(self) -> None:
        for slot in self._slots:
            for stage in slot.stages or ():
                stage.warm_up()

    def feed(self, batch: Batch, last: bool = False) -> list[Finding]:
        """All findings in order of `at`; at one moment, in the order of the stages."""
        findings: list[Finding] = list(batch.findings)
        span = Span(batch.blocks, batch.end_s, findings)
        for slot in self._slots:
            try:
                if slot.stages is None:
                    if last or self._now_s < (slot.failed_s or 0) + RETRY_S:
                        continue
                    slot.stages = slot.analysis.stages(structs.replace(slot.context, start_s=self._now_s))
                for stage in slot.stages:
                    if found := stage.finish(span) if last else stage.feed(span):
                        findings += slot.take(found, slot.stages)
                        findings.sort(key=_AT)
                if slot.failed_s is not None and self._now_s >= slot.failed_s + PROVEN_S:
                    slot.failed_s = None
                    findings.append(slot.failure(batch.end_s))
            except Exception as error:
                if self._strict:
                    raise
                findings += slot.fail(batch.end_s, error)
        self._now_s = batch.end_s
        return findings

    def standing(self) -> list[Condition]:
        """The conditions that are present, failures included."""
        failed = [slot.failure(self._now_s, slot.error) for slot in self._slots if slot.failed_s is not None]
        return [*failed, *(condition for slot in self._slots for condition in slot.conditions.values())]

    def close(self) -> list[Finding]:
        """End all that is open. The pipeline is of no use after this."""
        mended = [slot.failure(self._now_s) for slot in self._slots if slot.failed_s is not None]
        return [*mended, *(finding for slot in self._slots for finding in slot.close(self._now_s))]
