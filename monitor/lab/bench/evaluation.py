"""Nested cross-validation by subject, and the figures of its predictions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsp.blocks import Array
from dsp.errors import InputError
from dsp.models import Card
from monitor.lab.bench.recipe import Data, Recipe
from monitor.lab.metrics import auc, brier, calibration, interval, rates, share, tenths

# Of each class. It must still be there after the outer, the inner and a wrapper's folds have each taken their part.
LEAST_SUBJECTS = 5

NO_CARD = Card(task="", features=[], data="", licence="", split="", figures={}, rebuild="")


def check(data: Data, least: int = LEAST_SUBJECTS) -> None:
    cases, controls = (len(set(data.subjects[data.truth == case])) for case in (True, False))
    if min(cases, controls) < least:
        raise InputError(f"{cases} subjects have cases and {controls} have controls; it takes {least} or more of each")


def nested(
    recipe: Recipe, data: Data, folds: int, done: Callable[[float], None] = lambda count: None
) -> tuple[Array, Array, list[dict[str, Any]]]:
    """Each row's probability from a model that never saw its subject, its fold, and what each fold chose."""
    check(data)
    probability, fold, choices = np.empty(len(data.x)), np.empty(len(data.x), int), []
    for k, (train, test) in enumerate(data.folds(folds, recipe.seed), 1):
        fitted = recipe.fit(data[train])
        model = fitted.model(NO_CARD, data.names)
        probability[test], fold[test] = model.predict(data.x[test][:, fitted.inputs.columns]), k
        choices.append(recipe.chosen(fitted) | ({"features": model.card.features} if recipe.drops_features else {}))
        done(k)
    return probability, fold, choices


def figures(data: Data, probability: Array, threshold: float) -> dict[str, Any]:
    """Each with its 95 % interval, from drawing whole subjects."""
    measures: dict[str, tuple[Callable[[Array, Array], float], int]] = {
        "auc": (auc, 3),
        "accuracy_pct": (lambda truth, p: 100 * share((p >= threshold) == truth), 1),
        "sensitivity_pct": (lambda truth, p: 100 * rates(truth, p >= threshold)[0], 1),
        "specificity_pct": (lambda truth, p: 100 * rates(truth, p >= threshold)[1], 1),
        "precision_pct": (lambda truth, p: 100 * share(truth[p >= threshold]), 1),
        "brier": (brier, 3),
    }
    truth, called = data.truth, probability >= threshold
    found: dict[str, Any] = {"rows": len(truth), "cases": int(truth.sum()), "subjects": len(set(data.subjects))}
    for name, (measure, digits) in measures.items():
        value = measure(truth, probability)
        low, high = (value, value) if np.isnan(value) else interval(measure, truth, probability, data.subjects)
        found |= {name: round(value, digits), f"{name}_low": round(low, digits), f"{name}_high": round(high, digits)}
    counts = np.bincount(2 * truth + called, minlength=4).tolist()
    return found | {
        "threshold": threshold,
        "confusion": dict(
            zip(("true_negative", "false_positive", "false_negative", "true_positive"), counts, strict=True)
        ),
        "calibration": [
            {"rows": rows, "predicted": round(predicted, 3), "observed": round(observed, 3)}
            for rows, predicted, observed in calibration(truth, probability, tenths(probability))
        ],
    }
