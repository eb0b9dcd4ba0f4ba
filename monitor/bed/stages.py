"""Runs one bed's stages in order, and restarts those that fail."""

import logging
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

from msgspec import structs

from dsp.blocks import Batch
from dsp.events import Episode
from dsp.stage import Condition, Context, Finding, Span, Stage
from monitor.config.analyses import Analysis

RETRY_S = 1.0
PROVEN_S = 10.0  # a restarted analysis is well again after this long

_log = logging.getLogger(__name__)
_AT = attrgetter("at")


class _Slot:
    """One analysis, with what it has left open, so that nothing stays so after a failure."""

    def __init__(self, analysis: Analysis, context: Context) -> None:
        self.analysis, self.context = analysis, context
        self.stages: list[Stage] | None = analysis.stages(context)
        self.failed_s: float | None = None
        self.conditions: dict[tuple[str, str | None], Condition] = {}
        self.episodes: dict[str, Episode] = {}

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


class Pipeline:
    """With `strict`, a stage's error is raised instead of alarmed."""

    def __init__(
        self, analyses: Sequence[Analysis], context: Context, tables: Mapping[str, Any], strict: bool = False
    ) -> None:
        self._slots = [
            _Slot(analysis, structs.replace(context, settings=analysis.settings(tables.get(analysis.name, {}))))
            for analysis in analyses
        ]
        self._strict, self._now_s = strict, 0.0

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
                    if found := list(stage.finish(span) if last else stage.feed(span)):
                        slot.track(found)
                        findings += found
                        findings.sort(key=_AT)
                if slot.failed_s is not None and self._now_s >= slot.failed_s + PROVEN_S:
                    slot.failed_s = None
                    findings.append(self._failure(slot, batch.end_s, None))
            except Exception as error:
                if self._strict:
                    raise
                findings += self._fail(slot, batch.end_s, error)
        self._now_s = batch.end_s
        return findings

    def _fail(self, slot: _Slot, at: float, error: Exception) -> list[Finding]:
        if slot.failed_s is None:
            _log.error("the analysis %s failed at %.1f s", slot.analysis.name, at, exc_info=error)
        closed: list[Finding] = [structs.replace(c, at=at, present=False) for c in slot.conditions.values()]
        closed += [structs.replace(episode, at=at, end=at) for episode in slot.episodes.values()]
        slot.track(closed)
        slot.stages, slot.failed_s = None, at
        return [self._failure(slot, at, error), *closed]

    @staticmethod
    def _failure(slot: _Slot, at: float, error: Exception | None) -> Condition:
        name, evidence = slot.analysis.name, {"error": f"{type(error).__name__}: {error}"[:300]}
        return Condition(code="stage_failed", at=at, present=error is not None, channel=name, evidence=evidence)
