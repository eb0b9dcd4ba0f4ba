"""The analysis `ctg-risk`: a fetus's features, its risk of acidemia and a learned reading. Advice, never an alarm."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct

from dsp.ctg import features, reading
from dsp.ctg.fetus import History
from dsp.ctg.risk_features import MEASURE_OF, MEASURES, risk_features
from dsp.ctg.textures import Painter
from dsp.ctg.trace import RATE_HZ
from dsp.events import Index, Validity
from dsp.models import Model, for_task
from dsp.stage import Context, Finding, Job, Span, Stage

TASK = "acidemia"
_FIRST_S = 600
_DRIVERS = 5
_DOUBTFUL_PERCENT = 30
_TERM_WEEKS = 37


class Settings(Struct, forbid_unknown_fields=True):
    model: str | None = None
    reading_model: str | None = None
    thesis_features: bool = True
    wavelet: Literal["db5", "haar", "sym5", "sym10", "coif4"] = "db5"
    wavelet_levels: Annotated[int, Meta(ge=1, le=12)] = 5


def drivers(model: Model, values: dict[str, float]) -> list[dict[str, Any]]:
    """How far each measure, over all its windows, moves the log odds from where they would be if it were average."""
    names = model.card.features
    groups = [MEASURE_OF.get(name, name) for name in names]
    measures = list(dict.fromkeys(groups))
    row = np.array([values[name] for name in names])
    shifts = model.logit(row) - model.logit(np.where(np.equal.outer(measures, groups), np.nan, row))
    found = []
    for k in np.argsort(-np.abs(shifts), kind="stable")[:_DRIVERS]:
        name, text = measures[k], measures[k]
        if name in MEASURES:
            unit, text = MEASURES[name]
            name = f"{name}_30min_{unit}"
        value = None if np.isnan(values[name]) else round(float(values[name]), 2)
        found.append({"feature": name, "text": text, "value": value, "log_odds": round(float(shifts[k]), 3)})
    return found


def _validity(history: History, loss_percent: float) -> tuple[Validity, str | None]:
    if np.isfinite(history.bpm[-features.WINDOW_S * RATE_HZ :]).sum() < features.LEAST_S * RATE_HZ:
        return "unavailable", "under 5 of the last 30 minutes have a fetal rate"
    if history.watched_s < features.WINDOW_S:
        return "questionable", "the trace is shorter than 30 minutes"
    if loss_percent > _DOUBTFUL_PERCENT:
        return "questionable", f"{loss_percent:.0f} % of the last 30 minutes has no fetal rate"
    return "valid", None


class Risk(Stage):
    def __init__(self, settings: Settings, weeks: float | None = None) -> None:
        self._wavelet = (settings.wavelet, settings.wavelet_levels) if settings.thesis_features else None
        offered = {*MEASURE_OF, *(features.names(*self._wavelet) if self._wavelet else ())}
        self._model = for_task(TASK, offered, settings.model)
        self._own_model, self._own_reader = settings.model is not None, settings.reading_model is not None
        self._reader = for_task(reading.TASK, offered if self._own_reader else reading.FEATURES, settings.reading_model)
        self._painters: defaultdict[str | None, Painter] = defaultdict(Painter)
        self._preterm = weeks is not None and weeks < _TERM_WEEKS

    def warm_up(self) -> None:
        self._model.logit(np.zeros(len(self._model.card.features)))
        self._reader.logit(np.zeros(len(self._reader.card.features)))
        reading.reading_features(140 + np.sin(np.arange(features.LEAST_S * RATE_HZ)))

    def feed(self, span: Span) -> list[Finding]:
        return [
            Job(history.at, functools.partial(self._assess, history))
            for history in span.findings
            if type(history) is History and history.watched_s >= _FIRST_S
        ]

    finish = feed

    def _assess(self, history: History) -> Iterator[Index]:
        values = risk_features(history)
        if self._wavelet and history.watched_s < features.WINDOW_S:  # counts and norms grow with the window
            values |= dict.fromkeys(features.names(*self._wavelet), np.nan)
        elif self._wavelet:
            window, painter = history.bpm[-features.WINDOW_S * RATE_HZ :], self._painters[history.channel]
            values |= features.thesis_features(window, *self._wavelet, painter)
        validity, reason = _validity(history, values["loss_30min_percent"])
        index = functools.partial(
            Index, t=history.at, at=history.at, validity=validity, reason=reason, channel=history.channel
        )
        yield index(name="ctg_features", values=values)
        risk = index(name="acidemia_risk", values={"probability": None})
        if validity != "unavailable":
            risk.values["probability"] = round(self._model.probability(values), 4)
            risk.details = {"drivers": drivers(self._model, values)}
        yield risk if self._own_model else self._at_term_only(risk)
        if history.at % reading.PERIOD_S == 0:
            read = index(name="ctg_reading", values={"probability": None})
            if history.watched_s < features.WINDOW_S:
                read.validity, read.reason = "unavailable", "warming up: it takes 30 minutes of trace"
            elif validity != "unavailable":
                seen = values if self._own_reader else reading.reading_features(history.bpm)
                read.values["probability"] = round(self._reader.probability(seen), 4)
                read.details = {"threshold": self._reader.card.threshold}
            yield read if self._own_reader else self._at_term_only(read)

    def _at_term_only(self, index: Index) -> Index:
        if self._preterm and index.validity == "valid":
            index.validity, index.reason = "questionable", f"the model knows no labour before {_TERM_WEEKS} weeks"
        return index


def stages(context: Context) -> list[Stage]:
    return [Risk(context.settings or Settings(), context.patient.weeks)]
