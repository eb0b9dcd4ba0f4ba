"""The analysis `hrv`. The stage only keeps beats; all cleaning and arithmetic is done in jobs, on copies."""

import bisect
import functools
import math
from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from dsp.blocks import INSTANT_S, Array
from dsp.events import Beat, Episode, Index
from dsp.hrv.cleaning import BREAK, LABELS
from dsp.hrv.indices import BEATS, BEATS_LEAST_S, LONG_S, RECIPES, Reach, measure
from dsp.hrv.risk import SOURCES, Risk
from dsp.hrv.settings import DEFAULTS, Settings
from dsp.hrv.wavelets import balance
from dsp.hrv.window import Stretch, Window
from dsp.stage import Context, Finding, Job, Span, Stage, Ticker

__all__ = ["Settings", "stages"]

_CODES = {label: code for code, label in enumerate(LABELS)}
_MOST_BEATS_PER_S = 10  # more is no heartbeat, and must not take more memory


class RollingHrv(Stage):
    def __init__(self, settings: Settings, start_s: float = 0.0) -> None:
        self._settings = settings
        names = list(dict.fromkeys(settings.indices))
        self._risks = {name: Risk(name, settings) for name in names if name in SOURCES}
        reaches = {name: RECIPES[SOURCES[name][0] if name in SOURCES else name].reach for name in names}
        steps_s = {"short": settings.step_s, "beats": settings.slow_step_s, "long": settings.long_step_s}
        self._clocks = [
            (Ticker(step_s, start_s), due)
            for reach, step_s in steps_s.items()
            if (due := [name for name in names if reaches[name] == reach])
        ]
        self._next_s = min((ticker.next_s for ticker, _ in self._clocks), default=math.inf)
        self._kept_s = max(settings.window_s, LONG_S)
        self._most = int(_MOST_BEATS_PER_S * self._kept_s)
        self._times_s, self._codes = array("d"), array("B")
        self._began_s = math.inf
        self._afib: dict[str, Stretch] = {}
        self._given_s: dict[str, float] = {}
        self._resting: set[str] = set()
        self._balance: str | None = None

    def warm_up(self) -> None:
        names = {*self._settings.indices, *(name for risk in self._risks.values() for name in risk.sources)}
        _warm_up(frozenset(names.intersection(RECIPES)), self._settings)
        for risk in self._risks.values():
            risk.warm_up()

    def feed(self, span: Span) -> Sequence[Finding]:
        jobs: list[Finding] = []
        for finding in span.findings:
            if type(finding) is Beat:
                if self._next_s < finding.at - INSTANT_S:
                    jobs += self._due(finding.at)
                self._keep(finding)
            elif type(finding) is Episode and finding.kind == "afib":
                jobs += self._due(finding.at)
                self._afib[finding.id] = finding.t, finding.end
                if finding.end == finding.t:
                    del self._afib[finding.id]
        if self._next_s < span.end_s - INSTANT_S:
            jobs += self._due(span.end_s)
        return jobs

    def finish(self, span: Span) -> Sequence[Finding]:
        jobs = list(self.feed(span))
        for _, names in self._clocks:
            if self._times_s and self._times_s[-1] > self._given_s.get(names[0], -math.inf):
                jobs.append(self._job(names, span.end_s, sheddable=False))
        return jobs

    def _keep(self, beat: Beat) -> None:
        if not self._times_s:
            self._began_s = min(self._began_s, beat.t)
        elif beat.t <= self._times_s[-1]:
            return
        elif len(self._times_s) >= self._most:
            del self._times_s[:BEATS], self._codes[:BEATS]
        if beat.previous_label and self._codes:
            self._codes[-1] += _CODES[beat.previous_label] - self._codes[-1] % BREAK
        self._times_s.append(beat.t)
        self._codes.append(_CODES[beat.label] + BREAK * (beat.rr_ms is None))

    def _due(self, before_s: float) -> list[Job]:
        ticks = [(tick_s, names) for ticker, names in self._clocks for tick_s in ticker.before(before_s)]
        self._next_s = min((ticker.next_s for ticker, _ in self._clocks), default=math.inf)
        ticks.sort(key=lambda tick: tick[0])
        # With no beat in memory, the indices say so once and then rest: a table may skip months.
        return [self._job(names, tick_s) for tick_s, names in ticks if self._times_s or names[0] not in self._resting]

    def _job(self, names: Sequence[str], at: float, sheddable: bool = True) -> Job:
        oldest_s = at - self._kept_s - 1
        old = bisect.bisect_left(self._times_s, oldest_s)
        del self._times_s[:old], self._codes[:old]
        self._afib = {key: (t, end) for key, (t, end) in self._afib.items() if end is None or end > oldest_s}
        self._given_s[names[0]] = at
        self._resting = set() if self._times_s else self._resting | {names[0]}
        beats = np.array(self._times_s), np.array(self._codes), list(self._afib.values())
        return Job(at, functools.partial(self._run, names, *beats, min(self._began_s, at), at), sheddable)

    def _run(
        self, names: Sequence[str], times_s: Array, codes: Array, afib: list[Stretch], began_s: float, at: float
    ) -> Iterator[Index]:
        lengths_s = _lengths_s(self._settings, times_s, at - began_s, at)
        window = functools.cache(lambda reach: Window(times_s, codes, afib, began_s, at, lengths_s[reach]))
        measured = functools.cache(lambda name: measure(name, window(RECIPES[name].reach), self._settings))
        for name in names:
            index = self._risks[name].index(measured) if name in self._risks else measured(name)
            if name == "hrv_wavelet":
                # The one thing that a job leaves for the next. If one is shed, the class before it serves as well.
                self._balance = balance(index.values["wp_lf_hf"] or math.nan, self._balance)
                index.values = {"balance": self._balance} | index.values
            yield index


def _lengths_s(settings: Settings, times_s: Array, watched_s: float, at: float) -> dict[Reach, float]:
    beats_s = at - float(times_s[-BEATS - 1]) if len(times_s) > BEATS else watched_s
    return {"short": settings.window_s, "beats": min(max(beats_s, BEATS_LEAST_S), LONG_S), "long": LONG_S}


@functools.lru_cache(maxsize=8)
def _warm_up(names: frozenset[str], settings: Settings) -> None:
    times_s = np.cumsum(0.8 + 0.02 * np.sin(np.arange(2300)))
    window = Window(times_s, np.zeros(len(times_s), np.uint8), (), 0.0, float(times_s[-1]), LONG_S)
    for name in names:
        measure(name, window, settings)


def stages(context: Context) -> list[Stage]:
    return [RollingHrv(context.settings or DEFAULTS, context.start_s)]
