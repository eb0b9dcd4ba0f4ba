"""The apnea model: trained on the a, b and c nights of apnea-ecg and on hugcdn. The x nights only measure it."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct, structs
from sklearn.linear_model import LogisticRegression

from devices.arrays import Beats
from dsp.blocks import Array
from dsp.ecg import afib
from dsp.ecg.given import GivenBeats
from dsp.errors import InputError
from dsp.models import Card, Model
from dsp.sleep import cycles
from dsp.sleep.analysis import ApneaMinutes
from dsp.sleep.minute import NAMES, Describer, Window
from dsp.stage import Context, Finding, Job, Span
from monitor.lab import databases, metrics
from monitor.lab.folds import deal, splits
from monitor.lab.learners import boosting

FOLDS = 4
_STEPS = 16  # of each feature in the linear half of the model
_SHIPPED = len(cycles.NAMES)
# Each pair is one recording, although the table of subjects gives them different people.
_SAME = (("c06", "c05"), ("x34", "x33"), ("x22", "x35"))


class Night(Struct):
    """The labelled minutes of one record. Features are NaN in a minute that cannot be judged."""

    name: str
    subject: str
    ahi: float  # NaN in hugcdn, whose controls are under 5 and whose patients are over 25
    features: Array
    valid: Array
    truth: Array

    @property
    def judged(self) -> Array:
        return np.isfinite(self.features[:, 0])

    @property
    def grade(self) -> int:
        """0 normal, 1 mild, 2 moderate or severe."""
        return int(np.digitize(self.ahi, (5, 15))) if np.isfinite(self.ahi) else 0 if self.name[0] == "C" else 2


def subjects(data: Path) -> dict[str, tuple[str, float]]:
    """The subject (age, sex, height and weight) and the AHI of each apnea-ecg record."""
    path = data / "apnea-ecg" / "additional-information.txt"
    if not path.is_file():
        raise InputError(f"{path} is missing; it tells which records share a subject")
    rows = [row for line in path.read_text().splitlines() if len(row := line.split()) == 12 and row[1].isdigit()]
    who = {row[0]: " ".join(row[8:]) for row in rows}
    for one, other in _SAME:
        who = {name: who[other] if subject == who[one] else subject for name, subject in who.items()}
    return {row[0]: (who[row[0]], float(row[7])) for row in rows}


def minutes(times_s: Array, count: int, thesis: bool = False) -> tuple[Array, Array]:
    """The features of the first minutes, and which of those are valid, from the live stages."""
    features, valid = np.full((count, len(NAMES)), np.nan, np.float32), np.zeros(count, bool)
    describer, recording = Describer(thesis), Beats(times_s)

    def keep(window: Window, _: float) -> Iterable[Finding]:
        validity, _reason, values = describer.describe(window)
        if (k := round(window.start_s / 60)) < count:
            features[k], valid[k] = values, validity == "valid"
        return ()

    context = Context(channels=recording.channels, limits={"apnea": {"minutes": 10}})
    earlier, last = [GivenBeats(), *afib.stages(context)], ApneaMinutes(context, keep)
    jobs: list[Finding] = []
    for batch in recording.batches():
        findings: list[Finding] = []
        for stage in earlier:
            findings += list(stage.feed(Span(batch.blocks, batch.end_s, findings)))
        jobs += last.feed(Span(batch.blocks, batch.end_s, sorted(findings, key=lambda finding: finding.at)))
    for job in [*jobs, *last.finish(Span((), batch.end_s))]:
        assert isinstance(job, Job)
        job.run()
    return features, valid


def nights(data: Path, name: str, pattern: str, thesis: bool = False, tick_s: float = 0.0) -> list[Night]:
    """With `tick_s`, beat times are first rounded to that."""
    known, found = subjects(data), []
    for record in databases.records(data, name, pattern):
        times_s, truth = databases.beats(record, "qrs")[0], databases.marks(record, "apn")[1] == "A"
        times_s = np.unique(np.round(times_s / tick_s)) * tick_s if tick_s else times_s
        subject, ahi = known.get(record.name, (record.name, np.nan))
        found.append(Night(record.name, subject, ahi, *minutes(times_s, len(truth), thesis), truth))
    return found


def _steps(column: int, edges: Array, values: Array, first: int) -> tuple[Array, Array]:
    """A balanced tree, in heap order from node `first`, that gives the value of the bin that a feature falls in."""
    links, numbers = np.full((2 * _STEPS - 1, 4), -1), np.zeros(2 * _STEPS - 1)
    for node in range(_STEPS - 1):
        depth = (node + 1).bit_length() - 1
        width = _STEPS >> depth
        middle = (node + 1 - (1 << depth)) * width + width // 2
        links[node] = column, first + 2 * node + 1, first + 2 * node + 2, middle >= _STEPS // 2  # NaN: the median
        numbers[node] = edges[middle - 1]
    numbers[_STEPS - 1 :] = values
    return links, numbers


def fit(training: Sequence[Night], columns: slice = slice(_SHIPPED)) -> Model:
    """The mean log odds of boosted trees and of a logistic regression, which carries over better to new sleepers.

    The regression sees each feature in 16 steps, so that it too can be stored as trees.
    """
    x = np.concatenate([night.features[night.judged, columns] for night in training]).astype(float)
    truth = np.concatenate([night.truth[night.judged] for night in training])
    card = Card(
        task="apnea",
        features=list(NAMES[columns]),
        data="Apnea-ECG Database (Penzel, Moody, Mark, Goldberger and Peter 2000; PhysioNet) and HuGCDN2014-OXI "
        "(Juliá-Serdá, Navarro-Esteva and Ravelo-García 2023; doi:10.17632/cdxs63gdzc.1)",
        licence="ODC-By 1.0 and CC BY 4.0",
        split="Trained on the a, b and c nights and hugcdn; calibration, thresholds and figures are from "
        f"{FOLDS} folds of these, split by subject",
        figures={},
        rebuild="bedside train --shipped apnea --data DIR --out dsp/weights",
    )
    settings = {"learning_rate": 0.08, "max_leaf_nodes": 24, "min_samples_leaf": 60, "max_features": 0.1}
    model = boosting.fit(card, x, truth, trees=200, bins=31, random_state=0, **settings)
    quantiles = np.nanquantile(x, np.arange(1, 2 * _STEPS) / (2 * _STEPS), axis=0).T
    edges, levels = quantiles[:, 1::2], quantiles[:, ::2]
    levels = (levels - levels.mean(1, keepdims=True)) / (levels.std(1, keepdims=True) + 1e-12)
    for k in range(x.shape[1]):
        x[:, k] = levels[k, np.where(np.isnan(x[:, k]), _STEPS // 2 - 1, edges[k].searchsorted(x[:, k]))]
    linear = LogisticRegression(C=0.001, max_iter=300).fit(x, truth)
    arrays = model.arrays
    roots = len(arrays["numbers"]) + (2 * _STEPS - 1) * np.arange(x.shape[1])
    added = [_steps(k, edges[k], linear.coef_[0, k] * levels[k], root) for k, root in enumerate(roots.tolist())]
    model.arrays = {
        "roots": np.concatenate([arrays["roots"], roots]).astype(np.int32),
        "links": np.concatenate([arrays["links"], *(links for links, _ in added)]).astype(np.int32),
        "numbers": np.concatenate([arrays["numbers"], *(numbers for _, numbers in added)]),
        "bias": arrays["bias"] + linear.intercept_[0],
        "calibration": np.array([0.5, 0.0]),
    }
    return model


def log_odds(model: Model, night: Night) -> Array:
    """A minute that cannot be judged counts as one without apnea."""
    columns = [NAMES.index(name) for name in model.card.features]
    return np.where(night.judged, model.logit(night.features[:, columns]), -40.0)


def out_of_fold(training: Sequence[Night]) -> list[Array]:
    fold = deal([night.subject for night in training], FOLDS)
    models = [fit([training[k] for k in rows]) for rows, _ in splits(fold)]
    return [log_odds(models[k], night) for k, night in zip(fold, training, strict=True)]


def rate_per_h(night: Night, odds: Array) -> float:
    return float(60 * (odds[night.valid] >= 0).mean())


def thresholds_per_h(rates: Array, grades: Array) -> list[float]:
    """Where mild and moderate begin. The first is where normal stops being likelier, by logistic regression.

    Two mild nights are too few to place the second in that way, so it is three times the first, as an AHI of 15 is.
    """
    fitted = LogisticRegression(C=100).fit(np.sqrt(rates)[:, None], grades > 0)
    mild = round(float(fitted.intercept_[0] / fitted.coef_[0, 0]) ** 2, 1)
    return [mild, round(3 * mild, 1)]


def minute_figures(chosen: Sequence[Night], odds: Sequence[Array]) -> dict[str, Any]:
    truth, score = np.concatenate([night.truth for night in chosen]), np.concatenate(odds)
    judged, probability = score > -40, 1 / (1 + np.exp(-score))
    tenth, (sensitivity, specificity) = metrics.tenths(probability[judged]), metrics.rates(truth, score >= 0)
    return {
        "nights": len(chosen),
        "subjects": len({night.subject for night in chosen}),
        "accuracy_percent": round(100 * metrics.share((score >= 0) == truth), 1),
        "sensitivity_percent": round(100 * sensitivity, 1),
        "specificity_percent": round(100 * specificity, 1),
        "auc": round(metrics.auc(truth, score), 3),
        "calibration_error": round(
            float(np.abs(np.bincount(tenth, (probability - truth)[judged])).sum() / len(tenth)), 3
        ),
        "unjudged_percent": round(100 * float(1 - judged.mean()), 1),
    }


def train(training: Sequence[Night]) -> Model:
    odds = out_of_fold(training)
    score, truth = np.concatenate(odds), np.concatenate([night.truth for night in training])
    platt = LogisticRegression(C=1e4).fit(score[score > -40, None], truth[score > -40])
    slope, offset = platt.coef_[0, 0], platt.intercept_[0]
    odds = [np.where(night.judged, slope * each + offset, -40.0) for night, each in zip(training, odds, strict=True)]
    rates = np.array([rate_per_h(night, each) for night, each in zip(training, odds, strict=True)])
    figures = {}
    for name, graded in (("apnea-ecg", True), ("hugcdn", False)):
        rows = [k for k, night in enumerate(training) if np.isfinite(night.ahi) == graded]
        figures[name] = minute_figures([training[k] for k in rows], [odds[k] for k in rows])
    extra = {"severity_per_h": thresholds_per_h(rates, np.array([night.grade for night in training]))}
    model = fit(training)
    model.arrays["calibration"] = np.array([slope * model.arrays["calibration"][0], offset])
    return Model(structs.replace(model.card, figures=figures, extra=extra), model.arrays)
