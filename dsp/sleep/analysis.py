"""The `apnea` analysis: each minute is judged three minutes after it ends, and the minutes add up to the night."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from dsp.blocks import INSTANT_S, UNCALIBRATED, Channel, Kind
from dsp.ecg.beats import choose_leads
from dsp.errors import InputError
from dsp.events import Beat, Episode, Index
from dsp.models import Model, for_task, shipped
from dsp.sleep import epoch
from dsp.sleep.cycles import AFTER_S, BEFORE_S, Cycles
from dsp.sleep.minute import LEAST_S, NAMES, Describer, Window
from dsp.sleep.night import Minute, Night, Run
from dsp.sleep.respiration import Areas, Respiration
from dsp.sleep.sinus import sinus_intervals
from dsp.stage import Context, Finding, Job, Span, Stage, Ticker

DELAY_S = 240.0  # from the start of a minute to its result
_CONDUCTED = frozenset("NS")

Rate = Annotated[float, Meta(gt=0, le=60)]


class Settings(Struct, forbid_unknown_fields=True):
    model: str | None = None  # a model file in place of the shipped one
    lead: str | None = None  # the lead for derived respiration; chosen by name if not given
    features: bool = False  # also give the index `apnea_features`
    mild_per_h: Rate | None = None  # apnea minutes an hour at which a class begins; the model's if not given
    moderate_severe_per_h: Rate | None = None
    peaks: Literal["beats", "teager"] = "beats"  # these two change only the thesis's features
    repair: Literal["omit", "thesis"] = "omit"


class Judge:
    """The windowed work. It sees the minutes in order, and keeps the night."""

    def __init__(self, model: Model, settings: Settings, edr: bool) -> None:
        self._model, self._features = model, settings.features
        thesis = settings.features or not set(model.card.features).isdisjoint(epoch.NAMES)
        self._describer = Describer(thesis, edr, settings.peaks == "teager", settings.repair == "thesis")
        self._columns = np.array([NAMES.index(name) for name in model.card.features])
        self._run, self._night = Run(), Night(_thresholds(model, settings))

    def __call__(self, window: Window, limit_minutes: float) -> list[Finding]:
        t, at = window.start_s, window.at
        validity, reason, features = self._describer.describe(window)
        index = functools.partial(Index, t=t, at=at, validity=validity, reason=reason)
        found: list[Finding] = []
        probability, apnea = math.nan, None
        if validity != "unavailable":
            probability = round(float(self._model.predict(features[self._columns])[0]), 4)
            apnea = probability >= self._model.card.threshold
        if self._features:
            found.append(index(name="apnea_features", values=dict(zip(NAMES, features.tolist(), strict=True))))
        found.append(index(name="apnea_minute", values={"apnea": apnea, "probability": probability}))
        minute: Minute = "spoiled" if validity != "valid" else "apnea" if apnea else "clear"
        self._night.add(minute)
        found.append(self._night.index(min(t + 60, at), at))
        return [*found, *self._run.add(minute, probability, t, at, limit_minutes)]


def _thresholds(model: Model, settings: Settings) -> tuple[float, float]:
    fitted = model.card.extra.get("severity_per_h") or shipped("apnea").card.extra["severity_per_h"]
    mild, moderate = settings.mild_per_h or fitted[0], settings.moderate_severe_per_h or fitted[1]
    if mild > moderate:
        raise InputError(f"analysis.apnea.mild_per_h ({mild:g}) must not be above moderate_severe_per_h ({moderate:g})")
    return mild, moderate


class ApneaMinutes(Stage):
    """Keeps the beats, AF episodes and QRS areas of the last few minutes, and hands a copy to the judge each minute."""

    def __init__(self, context: Context, judge: Callable[[Window, float], Iterable[Finding]]) -> None:
        self._limits, self._judge = context.limits, judge
        first_s = 60 * math.ceil(context.start_s / 60)
        self._ticker = Ticker(60.0, first_s + DELAY_S - 1, DELAY_S)
        self._new: list[Beat] = []
        self._beats = np.empty((0, 3))  # t, rr_s, conducted
        self._afib: dict[str, tuple[float, float]] = {}
        self._areas: list[Areas] = []

    def warm_up(self) -> None:
        Cycles().next(np.arange(60.0), sinus_intervals(np.ones(60)))
        model = shipped("apnea")
        model.predict(np.zeros(len(model.card.features)))

    def feed(self, span: Span) -> Iterable[Finding]:
        jobs: list[Finding] = []
        ticker = self._ticker
        for finding in span.findings:
            if finding.at > ticker.next_s:
                jobs += [self._job(tick_s - DELAY_S, tick_s) for tick_s in ticker.before(finding.at)]
            if type(finding) is Beat:
                self._new.append(finding)
            elif type(finding) is Areas:
                self._areas.append(finding)
            elif type(finding) is Episode and finding.kind == "afib":
                self._afib[finding.id] = finding.t, math.inf if finding.end is None else finding.end
        if ticker.next_s < span.end_s:
            jobs += [self._job(tick_s - DELAY_S, tick_s) for tick_s in ticker.before(span.end_s)]
        return jobs

    def finish(self, span: Span) -> Iterable[Finding]:
        """The last minutes are judged on what there is; a remnant too short to judge is no minute."""
        jobs = list(self.feed(span))
        ticks_s = self._ticker.before(span.end_s + DELAY_S - LEAST_S + 2 * INSTANT_S)
        return jobs + [self._job(tick_s - DELAY_S, span.end_s) for tick_s in ticks_s]

    def _job(self, start_s: float, at: float) -> Job:
        new = [(beat.t, (beat.rr_ms or math.nan) / 1000, beat.label in _CONDUCTED) for beat in self._new]
        beats = np.concatenate([self._beats, np.array(new, float).reshape(-1, 3)])
        first, last = beats[:, 0].searchsorted((start_s - BEFORE_S, start_s + AFTER_S))
        self._new, self._beats = [], beats[first:]
        self._areas = [tap for tap in self._areas if tap.at > start_s - BEFORE_S]
        self._afib = {key: (t, end) for key, (t, end) in self._afib.items() if end > max(start_s - BEFORE_S, t)}
        times_s, rr_s, conducted = beats[first:last].T
        conducted = conducted > 0
        conducted[1:] &= conducted[:-1].copy()
        afib = [(onset_s - start_s, end_s - start_s) for onset_s, end_s in self._afib.values()]
        window = Window(start_s, at, times_s - start_s, rr_s, conducted, afib, list(self._areas))
        return Job(at, functools.partial(self._judge, window, self._limits["apnea"]["minutes"]), sheddable=False)


def _leads(context: Context, name: str | None) -> tuple[tuple[Channel, ...], int]:
    """The leads for the breathing rate, and which of them gives the features."""
    if name is None:
        leads = choose_leads(context.channels)
        return leads, next((k for k, lead in enumerate(leads) if lead.name in ("II", "MLII")), 0)
    known = context.of_kind(Kind.ECG)
    if not (named := [lead for lead in known if lead.name.lower() == name.lower()]):
        raise InputError(f"analysis.apnea.lead is {name!r}, but the leads are {', '.join(c.name for c in known)}")
    return (named[0],), 0


def stages(context: Context) -> list[Stage]:
    settings = context.settings or Settings()
    model, ecg = for_task("apnea", frozenset(NAMES), settings.model), bool(context.of_kind(Kind.ECG))
    needed = [name for name in model.card.features if name in epoch.EDR_NAMES]
    if not ecg and (needed or settings.peaks == "teager"):
        what = f"{settings.model} uses derived respiration, which" if needed else 'analysis.apnea.peaks = "teager"'
        raise InputError(f"{what} needs an ECG, and this source has only beat times")
    minutes = ApneaMinutes(context, Judge(model, settings, ecg))
    if not ecg:
        return [minutes]
    leads, main = _leads(context, settings.lead)
    if leads[main].unit == UNCALIBRATED and any("_mv" in name for name in needed):
        raise InputError(
            f"{settings.model} uses QRS areas in mV s, but {leads[main].name} is uncalibrated; give --unit"
        )
    return [Respiration(leads, main, context.start_s, settings.peaks == "teager"), minutes]
