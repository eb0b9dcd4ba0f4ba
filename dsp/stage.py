"""The interface of an analysis stage, and small parts that most stages need."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from msgspec import Struct, field

from dsp.blocks import INSTANT_S, Array, BeatTimes, Block, Channel, Kind, Patient
from dsp.events import Beat, Category, Episode, Index, Note, Priority

_FLOAT = np.dtype(np.float64)


class Condition(Struct, kw_only=True):
    """The cause of an alarm began or ended. The alarm engine decides what is signalled, and when.

    Sent again while present, it refreshes the evidence; a higher `priority` escalates and a new `message` updates.
    """

    code: str
    at: float
    present: bool
    t: float | None = None
    channel: str | None = None
    evidence: dict[str, Any] = field(default_factory=dict)
    message: str | None = None
    priority: Priority | None = None
    category: Category | None = None  # for an alert that a device has classed itself


class Job(Struct):
    """Windowed work on a copy of its data. Live, it runs off the event loop; later stages never see its results.

    A bed's jobs run one at a time, in order. Under overload the sheddable ones are dropped, so a job that gives a
    Condition, or keeps state for the next job, is not sheddable.
    """

    at: float
    run: Callable[[], Iterable["Finding"]]
    sheddable: bool = True


class Tap(Struct):
    """Base of what one stage tells later ones. It never leaves the pipeline."""

    at: float


Finding = Beat | Index | Episode | Note | Condition | Job | Tap


class Context(Struct, kw_only=True):
    """What stages are built from. `limits` (by alarm code) changes at the bedside: look values up when needed."""

    channels: tuple[Channel, ...]
    patient: Patient = Patient()
    limits: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    delays_s: Mapping[str, float] = field(default_factory=dict)  # how long the engine holds each condition back
    settings: Any = None
    start_s: float = 0.0  # not 0 when a stage is restarted

    def of_kind(self, *kinds: Kind) -> tuple[Channel, ...]:
        return tuple(channel for channel in self.channels if channel.kind in kinds)


class Span(Struct):
    """The signal up to `end_s`, with what the source and earlier stages found in it, in order of `at`."""

    blocks: Sequence[Block | BeatTimes]
    end_s: float
    findings: Sequence[Finding] = ()

    def samples(self, channels: tuple[Channel, ...]) -> tuple[int, Array]:
        """The first index and the samples (C order, a column each) of channels that share a rate. Do not alter them."""
        for block in self.blocks:
            if type(block) is Block and block.channels == channels:
                x = block.samples
                return block.start, x if x.flags.carray and x.dtype is _FLOAT else np.array(x, _FLOAT, order="C")
        blocks = [block for block in self.blocks if isinstance(block, Block)]
        columns = [(b.start, b.samples[:, b.channels.index(c)]) for c in channels for b in blocks if c in b.channels]
        if not columns:
            return 0, np.empty((0, len(channels)))
        samples = np.empty((len(columns[0][1]), len(channels)))
        for k, (_, column) in enumerate(columns):
            samples[:, k] = column
        return columns[0][0], samples


class Stage:
    """One incremental analysis. Its findings are the same for any cutting of the signal into spans."""

    def warm_up(self) -> None:
        """Call each kernel once on dummy data, so that nothing compiles while a patient is watched."""

    def feed(self, span: Span) -> Iterable[Finding]:
        """Give every finding with `at` before `span.end_s` that was not given yet."""
        raise NotImplementedError

    def finish(self, span: Span) -> Iterable[Finding]:
        """The stream is over: give what can be given, with `at` equal to `span.end_s`. The span has findings only."""
        return ()


class Ticker:
    """The moments `offset_s + k * period_s` after `start_s`, each once."""

    def __init__(self, period_s: float, start_s: float = 0.0, offset_s: float = 0.0) -> None:
        self._period_s, self._offset_s = period_s, offset_s
        self._k = max(0, math.floor((start_s - offset_s) / period_s) + 1)
        self.next_s = offset_s + self._k * period_s

    def before(self, time_s: float) -> Iterator[float]:
        while self.next_s < time_s - INSTANT_S:
            tick_s = self.next_s
            self._k += 1
            self.next_s = self._offset_s + self._k * self._period_s
            yield tick_s


class Flag:
    """Remembers whether a condition is present, and gives a Condition only when that changes."""

    def __init__(self, code: str, channel: str | None = None) -> None:
        self.code, self.channel, self.present = code, channel, False

    def set(self, present: bool, at: float, t: float | None = None, **evidence: Any) -> tuple[Condition, ...]:
        if present == self.present:
            return ()
        self.present = bool(present)
        return (Condition(code=self.code, at=at, present=self.present, t=t, channel=self.channel, evidence=evidence),)
