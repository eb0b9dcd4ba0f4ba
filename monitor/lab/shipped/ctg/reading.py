"""The learned reading: Cömert's support vector machine, measured against the obstetricians' votes on CTU-UHB.

The votes are free for non-commercial use only, so the shipped model never sees them. It is model-labelled: it learns
from the half hours on which Bedside's four guidelines agree.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from dsp.blocks import Array
from dsp.ctg.features import WINDOW_S
from dsp.ctg.reading import FEATURES, TASK
from dsp.errors import InputError
from dsp.models import Card, Model
from monitor.lab.bench.recipe import Data, Fitted, Recipe
from monitor.lab.metrics import auc, calibration, interval, rates
from monitor.lab.shipped.ctg.experts import HALVES
from monitor.lab.shipped.ctg.labours import Labour

_FOLDS, _INNER_FOLDS = 5, 3
_NORMAL_GRADE, _PATHOLOGICAL_GRADE = 0.75, 1.375  # as in the thesis, what lies between is not learned from
_RECIPE = Recipe.parse("svm", ["C=1", "gamma=0.01"])
_VOTES = ("normal", "suspicious", "pathological")

_CARD = Card(
    task=TASK,
    features=list(FEATURES),
    data="CTU-UHB Intrapartum Cardiotocography Database 1.0.0 (Chudacek et al. 2014, PhysioNet), in half hours",
    licence="Open Data Commons Attribution 1.0",
    split=f"{_FOLDS}-fold cross-validation by labour; scaling and calibration within folds",
    figures={},
    rebuild="bedside train --shipped ctg --data DIR --out dsp/weights",
    extra={"target": "pathological; model-labelled by Bedside's four guidelines, and not by experts"},
)


class Windows:
    """The half hours that have features, a row each."""

    def __init__(self, labours: Sequence[Labour]) -> None:
        rows = [(k, w) for k, each in enumerate(labours) for w in each.windows if not math.isnan(w.features["sd_bpm"])]
        x = np.array([[window.features[name] for name in FEATURES] for _, window in rows])
        grades = np.array([window.grade for _, window in rows])
        self.data = Data(x, grades >= _PATHOLOGICAL_GRADE, np.array([k for k, _ in rows]), FEATURES)
        self.clear = self.data.truth | (grades <= _NORMAL_GRADE)
        self.first = np.array([window.end_s == WINDOW_S for _, window in rows])
        if len(set(self.data.subjects[self.data.truth])) < 2 * _FOLDS:
            raise InputError(f"fewer than {2 * _FOLDS} labours have a pathological half hour")


def _machine(data: Data) -> Fitted:
    return _RECIPE.plain(data, _RECIPE.inputs(data), _RECIPE.candidates[0])


def fit(data: Data, clear: Array) -> Model:
    """Learns from the `clear` rows, and is calibrated on all, since a monitor meets them all."""
    scores = np.empty(len(clear))
    for train, test in data.folds(_INNER_FOLDS):
        scores[test] = _machine(data[train[clear[train]]]).score(data.x[test])
    curve = LogisticRegression(C=10).fit(scores[:, None], data.truth)
    model = _machine(data[clear]).model(_CARD, FEATURES)
    model.arrays["calibration"] = np.array([curve.coef_[0, 0], curve.intercept_[0]])
    model.card.threshold = round(float(curve.predict_proba([[0.0]])[0, 1]), 3)  # the machine's own border
    return model


def _held_out(data: Data, clear: Array) -> tuple[Array, Array]:
    """Each row's probability and call, by a model that never saw its labour."""
    probability, called = np.empty(len(clear)), np.empty(len(clear), bool)
    for train, test in data.folds(_FOLDS, seed=1):
        model = fit(data[train], clear[train])
        probability[test] = model.predict(data.x[test])
        called[test] = probability[test] >= model.card.threshold
    return probability, called


def _against(votes: Array, probability: Array, called: Array) -> dict[str, Any]:
    sick, clear = votes == "pathological", votes != "suspicious"
    sensitivity, specificity = rates(sick[clear], called[clear])
    return {
        "called_of": {vote: [int(called[votes == vote].sum()), int((votes == vote).sum())] for vote in _VOTES},
        "quality_index": round(100 * math.sqrt(sensitivity * specificity)),
        "auc_against_normal": round(auc(sick[clear], probability[clear]), 3),
        "auc_against_normal_95": np.round(interval(auc, sick[clear], probability[clear], draws=500), 3),
        "auc_against_the_rest": round(auc(sick, probability), 3),
    }


def figures(labours: Sequence[Labour], windows: Windows, majority: Mapping[str, str]) -> dict[str, Any]:
    """At minute 30, against the votes: the shipped recipe, and the same machine trained on the votes themselves."""
    votes = np.array([majority.get(labours[k].name, "") for k in windows.data.subjects])
    read = windows.first & np.isin(votes, _VOTES)
    data, votes = windows.data[read], votes[read]
    sick = votes == "pathological"
    shipped = tuple(each[read] for each in _held_out(windows.data, windows.clear))
    own = _held_out(Data(data.x, sick, data.subjects), votes != "suspicious")
    halves = {half: np.isin(data.subjects, np.arange(len(labours))[chosen]) for half, chosen in HALVES.items()}
    bands = calibration(sick, shipped[0], np.digitize(shipped[0], (0.05, 0.2, 0.5)))
    return {
        "shipped": {half: _against(votes[rows], *(each[rows] for each in shipped)) for half, rows in halves.items()},
        "calibration": [{"labours": n, "predicted": round(p, 3), "voted": round(v, 3)} for n, p, v in bands],
        "trained_on_the_votes": _against(votes, *own),
    }
