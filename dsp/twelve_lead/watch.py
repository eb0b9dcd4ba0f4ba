"""What must last before it is told: a long QTc, and the pattern of hypertrophy."""

import statistics
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

from msgspec import structs

from dsp.events import Episode, Index, episode_id
from dsp.stage import Condition

_QT_VALUES = 6
_QT_LEAST = 3
_QT_KEPT_S = 120.0  # a short loss of signal does not start the alarm's delay again
_PERSIST_S = 60.0
_HYSTERESIS = 0.05


class LongQt:
    """The condition holds while the median of the last minute's values is over the limit."""

    def __init__(self, restarted: bool) -> None:
        self._values: deque[tuple[float, float]] = deque(maxlen=_QT_VALUES)
        self._told = restarted  # the stage before this one may have left the condition standing
        self._evidence: dict[str, Any] = {}

    def update(self, at: float, intervals: Mapping[str, Any] | None, limit_ms: float) -> Iterator[Condition]:
        """`intervals` is None if there is no QT to rely on."""
        if intervals is not None:
            self._values.append((at, intervals["qtc_ms"]))
            self._evidence = {name: intervals[name] for name in ("qt_ms", "qrs_ms", "rr_ms")}
        recent = [qtc_ms for t, qtc_ms in self._values if t > at - _QT_KEPT_S]
        if len(recent) >= (1 if self._told else _QT_LEAST) and (qtc_ms := statistics.median(recent)) > limit_ms:
            self._told, evidence = True, {"qtc_ms": qtc_ms, "limit_ms": limit_ms, **self._evidence}
            yield Condition(code="qtc_long", at=at, present=True, evidence=evidence)
        elif self._told:
            self._told = False
            yield Condition(code="qtc_long", at=at, present=False)


class Advisory:
    """An `lvh` episode. Only a minute of results to the contrary opens or closes it; no result changes nothing."""

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold
        self._open: Episode | None = None
        self._contrary_s: float | None = None

    def update(self, index: Index) -> Iterator[Episode]:
        probability = index.values["probability"]
        limit = self._threshold - (_HYSTERESIS if self._open else 0.0)
        if probability is None or (probability >= limit) == (self._open is not None):
            self._contrary_s = None
        elif self._contrary_s is None:
            self._contrary_s = index.t
        elif index.t - self._contrary_s >= _PERSIST_S:
            since_s, self._contrary_s = self._contrary_s, None
            if self._open:
                yield structs.replace(self._open, at=index.at, end=since_s)
                self._open = None
            else:
                name, values = episode_id("lvh", since_s), {"probability": probability, "reason": index.reason}
                self._open = Episode(t=since_s, at=index.at, id=name, kind="lvh", end=None, values=values)
                yield structs.replace(self._open)
