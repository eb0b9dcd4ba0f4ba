"""The last seconds of a source, for analyses that begin only once a patient was noticed."""

from collections import deque

from msgspec import structs

from dsp.blocks import INSTANT_S, Batch
from dsp.stage import Condition

KEPT_S = 12.0  # as far back as the signs reach by which a patient is noticed


class Recent:
    def __init__(self, start_s: float = 0.0) -> None:
        self.end_s = self._start_s = start_s
        self._batches: deque[Batch] = deque()
        self._earlier: dict[tuple[str, str | None], Condition] = {}  # what stood before the oldest batch

    @property
    def first_s(self) -> float:
        return max(self._start_s, self.end_s - KEPT_S)

    def add(self, batch: Batch) -> None:
        if batch.end_s > self.end_s or batch.findings:
            self.end_s = batch.end_s
            self._batches.append(batch)
            while self._batches[0].end_s < self.end_s - KEPT_S:
                _follow(self._earlier, self._batches.popleft())

    def standing(self, time_s: float) -> list[Condition]:
        """The source's conditions that were present at a moment, as if they began then."""
        standing = dict(self._earlier)
        for batch in self._batches:
            _follow(standing, batch.split(time_s)[0] if batch.end_s > time_s + INSTANT_S else batch)
        return [structs.replace(condition, at=time_s, t=None) for condition in standing.values()]

    def since(self, time_s: float) -> list[Batch]:
        """The signal from a moment on, beginning with the conditions that stood."""
        batches = [batch for batch in self._batches if batch.end_s > time_s + INSTANT_S]
        if batches:
            first = batches[0].split(time_s)[1]
            batches[0] = Batch(first.blocks, first.end_s, [*self.standing(time_s), *first.findings])
        return batches


def _follow(standing: dict[tuple[str, str | None], Condition], batch: Batch) -> None:
    for finding in batch.findings:
        if type(finding) is Condition:
            if finding.present:
                standing[finding.code, finding.channel] = finding
            else:
                standing.pop((finding.code, finding.channel), None)
