"""The `twelve-lead` analysis. The stage only keeps the last seconds; every 10 s a job measures them."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from dsp.blocks import INSTANT_S, Array, Channel, Kind, Patient, samples_before
from dsp.events import Beat
from dsp.stage import Context, Finding, Job, Span, Stage, Ticker
from dsp.twelve_lead import leads
from dsp.twelve_lead.median import MAX_BEATS
from dsp.twelve_lead.results import Reporter, Window
from dsp.twelve_lead.settings import Settings

__all__ = ["Settings", "stages"]

PERIOD_S = 10.0

# Takes each window, and whether it is the last.
Consumer = Callable[[Window, bool], Finding]


class Windows(Stage):
    """Hands over the samples and beats of the last `window_s`, at each tick and at the end."""

    def __init__(self, channels: tuple[Channel, ...], window_s: float, start_s: float, consumer: Consumer) -> None:
        self._channels, self._rate_hz, self._consumer = channels, channels[0].rate_hz, consumer
        self._pieces, self._most = [np.empty((0, len(channels)))], math.ceil(window_s * self._rate_hz)
        self._end = samples_before(start_s, self._rate_hz)
        self._beats: deque[tuple[float, str, float | None]] = deque(maxlen=MAX_BEATS)
        self._ticker = Ticker(PERIOD_S, start_s)

    def warm_up(self) -> None:
        _load_kernels()

    def feed(self, span: Span) -> Iterable[Finding]:
        start, samples = span.samples(self._channels)
        beats = [finding for finding in span.findings if type(finding) is Beat]
        found = []
        if self._ticker.next_s < span.end_s:
            for tick_s in self._ticker.before(span.end_s):
                n = max(samples_before(tick_s, self._rate_hz) - start, 0)
                known = sum(beat.at < tick_s - INSTANT_S for beat in beats)
                self._keep(start, samples[:n], beats[:known])
                start, samples, beats = start + n, samples[n:], beats[known:]
                found.append(self._consumer(self._window(tick_s), False))
        self._keep(start, samples, beats)
        return found

    def finish(self, span: Span) -> Iterable[Finding]:
        self._keep(0, np.empty(0), [finding for finding in span.findings if type(finding) is Beat])
        return [self._consumer(self._window(span.end_s), True)]

    def _keep(self, start: int, samples: Array, beats: list[Beat]) -> None:
        for beat in beats:
            self._beats.append((beat.t, beat.label, beat.rr_ms))
        if len(samples):
            self._pieces.append(samples)
            self._end = start + len(samples)

    def _window(self, end_s: float) -> Window:
        samples = np.concatenate(self._pieces)[-self._most :]
        self._pieces, start_s = [samples], (self._end - len(samples)) / self._rate_hz
        return Window(samples, self._rate_hz, start_s, end_s, [beat for beat in self._beats if beat[0] > start_s])


@functools.cache
def _load_kernels() -> None:
    rate_hz = 250.0
    pulses = np.exp(-0.5 * ((np.arange(1250) / rate_hz % 1 - 0.5) / 0.012) ** 2)
    window = Window(pulses[:, None], rate_hz, 0.0, 5.0, [(k + 0.5, "N", 1000.0) for k in range(5)])
    reporter = Reporter([Channel("II", Kind.ECG, rate_hz, "mV")], Patient(), Settings(), False)
    list(reporter.report(window, math.inf))


def stages(context: Context) -> list[Stage]:
    settings = context.settings or Settings()
    channels = leads.choose(context.of_kind(Kind.ECG))
    reporter = Reporter(channels, context.patient, settings, restarted=context.start_s > 0)

    def job(window: Window, last: bool) -> Job:
        limit_ms = context.limits["qtc_long"]["ms"]
        return Job(window.end_s, functools.partial(reporter.report, window, limit_ms, last), sheddable=False)

    return [Windows(channels, settings.window_s, context.start_s, job)]
