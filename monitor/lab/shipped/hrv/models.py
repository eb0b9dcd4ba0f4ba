"""Choosing, fitting and judging the research indices, with every choice made inside subject-wise folds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.models import Card, Model
from monitor.lab.folds import deal, splits
from monitor.lab.learners import freeze
from monitor.lab.metrics import interval, mean_auc, rates
from monitor.lab.shipped.hrv.cohorts import Cohort

OUTER_FOLDS, INNER_FOLDS, REPEATS = 10, 5, 5
# The inverse of the ridge penalty, and how many features are kept.
_SHAPES = ((0.01, None), (0.1, None), (0.3, 2), (0.3, 4))


class Candidate(Struct, frozen=True):
    group: str
    strength: float
    keep: int | None = None  # how many features, chosen forward; all if None


def _forward(z: Array, truth: Array, count: int) -> list[int]:
    """The columns that, one after another, explain the most of what the earlier ones left."""
    z, left, kept = z.copy(), truth - truth.mean(), []
    for _ in range(count):
        squares = (z * z).sum(axis=0)
        best = int(np.argmax((left @ z) ** 2 / (squares + 0.1 * len(z))))  # the penalty passes near-copies over
        kept.append(best)
        z -= np.outer(z[:, best], z[:, best] @ z / squares[best])
    return kept


def fit(x: Array, truth: Array, candidate: Candidate, card: Card) -> Model:
    """Ridge logistic regression with equal weight on both classes. A missing value counts as the mean."""
    from sklearn.linear_model import LogisticRegression

    center, scale = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
    scale = np.where(scale > 1e-6, scale, np.inf)  # a constant, such as the normalised mean, says nothing
    if candidate.keep:
        kept = _forward(np.nan_to_num((x - center) / scale), truth, candidate.keep)
        scale = np.where(np.isin(np.arange(len(scale)), kept), scale, np.inf)
    learner = LogisticRegression(C=candidate.strength, class_weight="balanced", solver="newton-cholesky")
    return freeze.network(card, learner.fit(np.nan_to_num((x - center) / scale), truth), center, scale)


class Study:
    def __init__(self, cohort: Cohort, groups: Mapping[str, Sequence[str]], card: Card) -> None:
        self._truth, self._subjects, self._card = cohort.truth, cohort.subjects, card
        self._tables = {group: cohort.table(keys) for group, keys in groups.items()}
        self._candidates = [Candidate(group, *shape) for group in groups for shape in _SHAPES]

    def fitted(self, candidate: Candidate, rows: Array) -> Model:
        return fit(self._tables[candidate.group][rows], self._truth[rows], candidate, self._card)

    def _predict(self, candidate: Candidate, train: Array, test: Array) -> Array:
        return self.fitted(candidate, train).predict(self._tables[candidate.group][test])

    def choose(self, rows: Array, seed: int = 0) -> Candidate:
        """The candidate with the least squared error in cross-validation on these rows."""
        folds = splits(deal(self._subjects[rows], INNER_FOLDS, self._truth[rows], seed))

        def error(candidate: Candidate) -> float:
            misses = (self._predict(candidate, rows[own], rows[out]) - self._truth[rows[out]] for own, out in folds)
            return sum(float(miss @ miss) for miss in misses)

        return min(self._candidates, key=error)

    def nested(self, repeats: int = REPEATS) -> Array:
        """Each row's probability from models that never saw its subject, with a column for each repeat."""
        scores = np.empty((len(self._truth), repeats))
        for seed in range(repeats):
            for train, test in splits(deal(self._subjects, OUTER_FOLDS, self._truth, seed)):
                scores[test, seed] = self._predict(self.choose(train, seed), train, test)
        return scores


def _accuracy_pct(truth: Array, scores: Array) -> float:
    return float(100 * ((scores >= 0.5) == truth[:, None]).mean())


def figures(cohort: Cohort, scores: Array) -> dict[str, Any]:
    """Means over the repeats, with 95 % intervals from drawing whole subjects."""
    truth, result = cohort.truth, dict[str, float]()
    measures: dict[str, Callable[[Array, Array], float]] = {"auc": mean_auc, "accuracy_pct": _accuracy_pct}
    for name, measure in measures.items():
        low, high = interval(measure, truth, scores, cohort.subjects)
        result |= {name: measure(truth, scores), f"{name}_low": low, f"{name}_high": high}
    result["sensitivity_pct"], result["specificity_pct"] = (100 * rate for rate in rates(truth, scores >= 0.5))
    counts = {"records": len(truth), "cases": int(truth.sum()), "subjects": len(set(cohort.subjects))}
    return {name: round(value, 3) for name, value in result.items()} | counts
