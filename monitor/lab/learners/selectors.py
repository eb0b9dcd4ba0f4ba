"""The theses' feature selectors that scikit-learn lacks. Forward and backward search and PCA are its own."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.feature_selection import f_classif
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dsp.blocks import Array

_ON, _MUTATION = 0.7, 0.05
_ELITE = _LUCKY = 4


def mean_recall(estimator: Any, x: Array, y: Array) -> float:
    """Balanced accuracy, also of a fold that lacks a class."""
    right = estimator.predict(x) == y
    return float(np.mean([right[y == label].mean() for label in np.unique(y)]))


class _Selector(TransformerMixin, BaseEstimator):
    support_: Array

    def get_support(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def transform(self, X: Any) -> Array:
        kept = self.get_support()
        return np.asarray(validate_data(self, X, reset=False))[:, kept]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class TTestSelector(_Selector):
    """The features whose class means differ with p under `alpha`, or else the best one. Of more classes, the F-test."""

    def __init__(self, alpha: float = 0.05) -> None:
        self.alpha = alpha

    def fit(self, X: Any, y: Any) -> Self:
        x, y = validate_data(self, X, y, dtype=np.float64)
        with warnings.catch_warnings(action="ignore"):  # of constant features
            self.pvalues_ = np.nan_to_num(f_classif(x, y)[1], nan=1.0)
        self.support_ = self.pvalues_ < self.alpha
        self.support_[self.pvalues_.argmin()] = True
        return self


def evolve(fitness: Callable[[Array], float], features: int, population: int, generations: int, seed: Any) -> Array:
    """The fittest mask, by Sürücü's scheme: the best four and four others breed, and a mutation only drops features."""
    random, known = check_random_state(seed), dict[bytes, float]()
    masks = random.random_sample((population, features)) < _ON
    for _ in range(generations):
        masks[~masks.any(axis=1), random.randint(features)] = True
        for mask in masks:
            if mask.tobytes() not in known:
                known[mask.tobytes()] = fitness(mask)
        ranked = np.argsort([-known[mask.tobytes()] for mask in masks], kind="stable")
        pairs = random.permutation(np.r_[np.resize(ranked[:_ELITE], _ELITE), random.choice(ranked, _LUCKY)]).reshape(
            2, -1
        )
        mothers, fathers = masks[pairs[:, np.arange(population) % pairs.shape[1]]]
        masks = np.where(random.random_sample(masks.shape) < 0.5, mothers, fathers)
        mutants = random.random_sample((population, 1)) < _MUTATION
        masks &= ~(mutants & (random.random_sample(masks.shape) < _MUTATION))
    return np.frombuffer(max(known, key=known.__getitem__), bool).copy()


class GeneticSelector(_Selector):
    """A genetic search for the features with which `estimator` has the best balanced accuracy in cross-validation."""

    def __init__(
        self, estimator: Any, cv: Any = 3, population: int = 40, generations: int = 5, random_state: Any = None
    ) -> None:
        self.estimator, self.cv, self.random_state = estimator, cv, random_state
        self.population, self.generations = population, generations

    def fit(self, X: Any, y: Any) -> Self:
        x, y = validate_data(self, X, y, dtype=np.float64)
        folds = list(check_cv(self.cv, y, classifier=True).split(x, y))

        def fitness(mask: Array) -> float:
            z, learner = x[:, mask], clone(self.estimator)
            return sum(mean_recall(learner.fit(z[train], y[train]), z[test], y[test]) for train, test in folds)

        self.support_ = evolve(fitness, x.shape[1], self.population, self.generations, self.random_state)
        return self
