"""Figures of merit, with intervals."""

from collections.abc import Callable

import numpy as np
from scipy.stats import rankdata

from dsp.blocks import Array


def auc(truth: Array, score: Array) -> float:
    truth = np.asarray(truth, bool)
    cases, controls = truth.sum(), (~truth).sum()
    if not cases or not controls:
        return float("nan")
    return float((rankdata(score)[truth].sum() - cases * (cases + 1) / 2) / (cases * controls))


def mean_auc(truth: Array, scores: Array) -> float:
    """`scores` has a column for each repeat of a cross-validation."""
    return float(np.mean([auc(truth, column) for column in scores.T]))


def share(flags: Array) -> float:
    return float(flags.mean()) if len(flags) else float("nan")


def rates(truth: Array, called: Array) -> tuple[float, float]:
    """Sensitivity and specificity, as shares."""
    return share(called[truth]), share(~called[~truth])


def brier(truth: Array, probability: Array) -> float:
    return float(np.mean((probability - truth) ** 2))


def tenths(probability: Array) -> Array:
    return np.minimum(10 * probability, 9).astype(int)


def calibration(truth: Array, probability: Array, bands: Array) -> list[tuple[int, float, float]]:
    """For each band that has rows: their count, their mean probability and their share of cases."""
    members = (bands == band for band in np.unique(bands))
    return [(int(rows.sum()), probability[rows].mean(), truth[rows].mean()) for rows in members]


def interval(
    figure: Callable[[Array, Array], float],
    truth: Array,
    score: Array,
    subjects: Array | None = None,
    draws: int = 1000,
) -> tuple[float, float]:
    """The 95 % bootstrap interval of a figure, drawing whole subjects."""
    truth, score, random = np.asarray(truth), np.asarray(score), np.random.default_rng(0)
    _, groups = np.unique(np.arange(len(truth)) if subjects is None else subjects, return_inverse=True)
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    values = []
    for _ in range(draws):
        rows = np.concatenate([members[k] for k in random.integers(len(members), size=len(members))])
        values.append(figure(truth[rows], score[rows]))
    low, high = np.nanpercentile(values, [2.5, 97.5])
    return float(low), float(high)
