"""Beats from a source that gives their times instead of an ECG."""

from collections.abc import Iterator
from typing import cast

from dsp.blocks import BeatTimes
from dsp.events import Beat, Label
from dsp.stage import Finding, Span, Stage

GAP_S = 4.0  # in a table of beats, a longer interval is missing data


class GivenBeats(Stage):
    """Beats without a label are called N, so later stages must judge them by their timing."""

    def __init__(self) -> None:
        self._last_s = -float("inf")

    def feed(self, span: Span) -> Iterator[Finding]:
        for block in span.blocks:
            if isinstance(block, BeatTimes):
                for k, t in enumerate(block.times_s.tolist()):
                    rr_s, self._last_s = t - self._last_s, t
                    label = "N" if block.labels is None else cast(Label, block.labels[k])
                    known = rr_s <= GAP_S + 1e-9 and (block.gaps is None or not block.gaps[k])
                    yield Beat(t=t, at=t, label=label, rr_ms=round(1000 * rr_s, 3) if known else None)
