"""Research indices: models over the other indices' values."""

from collections.abc import Callable
from typing import Any

from dsp import models
from dsp.events import Index
from dsp.hrv.indices import RECIPES
from dsp.hrv.settings import DEFAULTS, Settings
from dsp.hrv.window import QUALITY_KEYS

_PAF = ("paf_features", "hrv_long", "hrv_surucu", "hrv_series")
# The indices whose values a model may use. The first gives the window and its quality.
SOURCES = {"paf_screening": _PAF, "paf_imminent": _PAF, "vtvf_risk": ("vtvf_features", "hrv_wavelet", "hrv_bilgin")}
_ORDER = ("valid", "questionable", "unavailable")


class Risk:
    def __init__(self, task: str, settings: Settings) -> None:
        self.task, names = task, SOURCES[task]
        offered = {key for name in names for key in RECIPES[name].keys}.union(QUALITY_KEYS)
        self._path = getattr(settings, f"{task}_model")
        self._model = models.for_task(task, offered, self._path)
        wanted = set(self._model.card.features)
        self.sources = (names[0], *(name for name in names[1:] if wanted.intersection(RECIPES[name].keys)))
        figures = self._model.card.figures
        self._figures = {key: _number(figures.get(key)) for key in ("auc", "auc_low", "auc_high")}
        self._doubts = []
        if (low := self._figures["auc_low"] or self._figures["auc"]) is not None and low <= 0.5:
            self._doubts.append("the model is no better than chance")
        bearing = {key for name in self.sources[1:] for key in ("cleaning", *RECIPES[name].shown)}
        changed = sorted(key for key in bearing if getattr(settings, key) != getattr(DEFAULTS, key))
        if changed and self._path is None:
            self._doubts.append(f"the model was trained with the default {', '.join(changed)}")

    def warm_up(self) -> None:
        self._model.probability(dict.fromkeys(self._model.card.features, 0.0))

    def index(self, measured: Callable[[str], Index]) -> Index:
        parts = [measured(name) for name in self.sources]
        worst = max(parts, key=lambda part: _ORDER.index(part.validity))
        validity, reason, probability = worst.validity, worst.reason, None
        if validity != "unavailable":
            probability = self._model.probability({k: v for part in parts for k, v in part.values.items()})
            if self._doubts:
                validity, reason = "questionable", "; ".join(filter(None, (*self._doubts, reason)))
        first = parts[0]
        values = {"probability": probability, **self._figures, **{key: first.values[key] for key in QUALITY_KEYS}}
        details = {"settings": (first.details or {})["settings"] | {"model": self._path or "shipped"}}
        return Index(
            t=first.t, at=first.at, name=self.task, values=values, validity=validity, reason=reason, details=details
        )


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) else None
