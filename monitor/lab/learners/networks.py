"""The theses' networks that scikit-learn lacks, as its estimators."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.cluster import KMeans
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from dsp.blocks import Array
from dsp.model_kinds import ACTIVATIONS, squared_distances

Layers = list[tuple[Array, Array]]

MAX_WEIGHTS = 5000  # of Levenberg-Marquardt, whose steps cost the cube of this
_JACOBIAN_ROWS = 2000


def checked(estimator: Any, x: Any) -> Array:
    check_is_fitted(estimator)
    return np.asarray(validate_data(estimator, x, reset=False, dtype=np.float64))


def class_codes(estimator: Any, x: Any, y: Any) -> tuple[Array, Array]:
    x, y = validate_data(estimator, x, y, dtype=np.float64)
    check_classification_targets(y)
    estimator.classes_, codes = np.unique(y, return_inverse=True)
    if len(estimator.classes_) < 2:
        raise ValueError("there is only one class")
    return x, codes


class Scoring(ClassifierMixin, BaseEstimator):
    """A classifier with one output for two classes, and else one for each."""

    classes_: Array

    def _learn(self, x: Array, targets: Array) -> None:
        """`targets` are -1 and 1."""
        raise NotImplementedError

    def _outputs(self, x: Array) -> Array:
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        x, codes = class_codes(self, X, y)
        targets = 2.0 * np.eye(len(self.classes_))[codes] - 1
        self._learn(x, targets[:, 1:] if len(self.classes_) == 2 else targets)
        return self

    def decision_function(self, X: Any) -> Array:
        outputs = self._outputs(checked(self, X))
        return outputs.ravel() if len(self.classes_) == 2 else outputs

    def predict(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return np.asarray(self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)])


def _unpacked(weights: Array, sizes: Sequence[int]) -> Layers:
    """Views of a flat vector, or of a stack of them."""
    layers, at = [], 0
    for inputs, outputs in itertools.pairwise(sizes):
        block = weights[..., at : at + (inputs + 1) * outputs].reshape(*weights.shape[:-1], inputs + 1, outputs)
        layers.append((block[..., :-1, :], block[..., -1:, :]))
        at += (inputs + 1) * outputs
    return layers


def _spreads(sizes: Sequence[int]) -> Array:
    """For each weight, the size at which its unit starts out in its working range."""
    return np.concatenate([np.full((n + 1) * m, (n + 1) ** -0.5) for n, m in itertools.pairwise(sizes)])


def _activities(layers: Layers, x: Array, activation: str) -> list[Array]:
    """The input, each hidden layer, and the linear output."""
    found = [x]
    for weights, bias in layers[:-1]:
        found.append(ACTIVATIONS[activation](found[-1] @ weights + bias))
    return [*found, found[-1] @ layers[-1][0] + layers[-1][1]]


def jacobian(layers: Layers, x: Array) -> Array:
    """Of a tanh network: a row for each sample and output, a column for each weight."""
    *inputs, outputs = _activities(layers, x, "tanh")
    n, m = outputs.shape
    slopes, blocks = np.broadcast_to(np.eye(m), (n, m, m)), list[Array]()
    for (weights, _), before in zip(reversed(layers), reversed(inputs), strict=True):
        blocks.insert(0, (np.c_[before, np.ones(n)][:, None, :, None] * slopes[:, :, None, :]).reshape(n * m, -1))
        if before is not x:
            slopes = slopes @ weights.T * (1 - before**2)[:, None, :]
    return np.hstack(blocks)


class _Marquardt(BaseEstimator):
    """Tanh layers and a linear output. It stops when the error on `validation_fraction` of the rows stops falling."""

    activation = "tanh"

    def __init__(
        self,
        hidden_layer_sizes: tuple[int, ...] = (10,),
        max_iter: int = 100,
        validation_fraction: float = 0.15,
        n_iter_no_change: int = 10,
        random_state: Any = None,
    ) -> None:
        self.hidden_layer_sizes, self.max_iter, self.random_state = hidden_layer_sizes, max_iter, random_state
        self.validation_fraction, self.n_iter_no_change = validation_fraction, n_iter_no_change

    def _learn(self, x: Array, targets: Array) -> None:
        random, sizes = check_random_state(self.random_state), (x.shape[1], *self.hidden_layer_sizes, targets.shape[1])
        weights = _spreads(sizes)
        if len(weights) > MAX_WEIGHTS:
            raise ValueError(
                f"{len(weights)} weights are over the limit of {MAX_WEIGHTS}; take fewer features or units"
            )
        weights = weights * random.uniform(-1, 1, len(weights))
        held, used = np.split(random.permutation(len(x)), [int(self.validation_fraction * len(x))])

        def misses(weights: Array, rows: Array) -> Array:
            return np.ravel(targets[rows] - _activities(_unpacked(weights, sizes), x[rows], "tanh")[-1])

        def error(weights: Array, rows: Array) -> float:
            return float(np.square(misses(weights, rows)).sum())

        damping, best, least, stalled = 1.0, weights, np.inf, 0
        self.n_iter_ = 0
        while self.n_iter_ < self.max_iter and stalled < self.n_iter_no_change and damping < 1e10:
            self.n_iter_ += 1
            curvature, slope, before = np.zeros((len(weights),) * 2), np.zeros(len(weights)), error(weights, used)
            for rows in np.array_split(used, -(-len(used) // _JACOBIAN_ROWS)):
                part = jacobian(_unpacked(weights, sizes), x[rows])
                curvature += part.T @ part
                slope += misses(weights, rows) @ part
            while damping < 1e10:
                _, step, failed = linalg.lapack.dposv(curvature + damping * np.eye(len(weights)), slope)
                if not failed and error(weights + step, used) < before:
                    weights, damping = weights + step, max(damping / 10, 1e-12)
                    break
                damping *= 10
            stalled += 1
            if (now := error(weights, held if len(held) else used)) < least:
                best, least, stalled = weights, now, 0
        self.layers_ = _unpacked(best, sizes)

    def _outputs(self, x: Array) -> Array:
        return _activities(self.layers_, x, "tanh")[-1]


class MarquardtClassifier(_Marquardt, Scoring):
    """A multilayer perceptron trained on squared error by Levenberg and Marquardt's method."""


class MarquardtRegressor(RegressorMixin, _Marquardt):
    """A multilayer perceptron with one output, trained by Levenberg and Marquardt's method."""

    def fit(self, X: Any, y: Any) -> Self:
        x, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        self._learn(x, y[:, None].astype(float))
        return self

    def predict(self, X: Any) -> Array:
        return self._outputs(checked(self, X))[:, 0]


class GeneticClassifier(Scoring):
    """A ReLU network whose weights are bred. Fitness is the training accuracy; the margin decides between equals."""

    activation = "relu"

    def __init__(
        self,
        hidden_layer_sizes: tuple[int, ...] = (30,),
        population: int = 100,
        parents: int = 8,
        generations: int = 500,
        mutation: float = 0.3,
        patience: int = 100,
        random_state: Any = None,
    ) -> None:
        self.hidden_layer_sizes, self.population, self.parents = hidden_layer_sizes, population, parents
        self.generations, self.mutation, self.patience = generations, mutation, patience
        self.random_state = random_state

    def _learn(self, x: Array, targets: Array) -> None:
        if not 0 < self.parents < self.population:
            raise ValueError("the population must be larger than its parents")
        random = np.random.default_rng(check_random_state(self.random_state).randint(2**31))
        sizes = (x.shape[1], *self.hidden_layer_sizes, targets.shape[1])
        x, spreads = x.astype(np.float32), _spreads(sizes).astype(np.float32)

        def fitness(genes: Array) -> float:
            outputs = _activities(_unpacked(genes, sizes), x, "relu")[-1]
            margin = (
                (outputs * targets)[:, 0]
                if sizes[-1] == 1
                else outputs[targets > 0] - np.where(targets > 0, -np.inf, outputs).max(axis=1)
            )
            return float(((margin > 0).sum() + 0.49 * (1 + np.tanh(margin).mean())) / len(x))

        genes = spreads * (2 * random.random((self.population, len(spreads)), np.float32) - 1)
        scores, stalled = np.array([fitness(each) for each in genes]), 0
        for _ in range(self.generations):
            kept = np.argsort(-scores, kind="stable")[: self.parents]
            genes, scores = genes[kept], scores[kept]
            if stalled >= self.patience or np.floor(scores[0] * len(x)) > 0.99 * len(x):
                break
            mothers, fathers = genes[random.integers(self.parents, size=(2, self.population - self.parents))]
            children = np.where(
                np.arange(len(spreads)) < random.integers(len(spreads), size=(len(mothers), 1)), mothers, fathers
            )
            # One draw says both whether a gene mutates and by how much.
            draws = random.random(children.shape, np.float32) / np.float32(self.mutation)
            children += (draws < 1) * (draws - 0.5) * spreads
            new = np.array([fitness(each) for each in children])
            stalled = 0 if new.max() > scores[0] else stalled + 1
            genes, scores = np.vstack((genes, children)), np.r_[scores, new]
        self.layers_ = _unpacked(genes[scores.argmax()].astype(float), sizes)

    def _outputs(self, x: Array) -> Array:
        return _activities(self.layers_, x, "relu")[-1]


def _ridge(hidden: Array, targets: Array, alpha: float) -> tuple[Array, Array]:
    mean = hidden.mean(axis=0)
    centred = hidden - mean
    weights = np.linalg.solve(centred.T @ centred + alpha * np.eye(len(mean)), centred.T @ targets)
    return weights, targets.mean(axis=0) - mean @ weights


class ExtremeLearningMachine(Scoring):
    """A random layer of sigmoids, and an output layer by ridge regression."""

    activation = "logistic"

    def __init__(self, units: int = 200, alpha: float = 0.01, random_state: Any = None) -> None:
        self.units, self.alpha, self.random_state = units, alpha, random_state

    def _learn(self, x: Array, targets: Array) -> None:
        first = check_random_state(self.random_state).uniform(-1, 1, (x.shape[1] + 1, self.units))
        hidden = ACTIVATIONS["logistic"](x @ first[:-1] + first[-1])
        self.layers_ = [(first[:-1], first[-1]), _ridge(hidden, targets, self.alpha)]

    def _outputs(self, x: Array) -> Array:
        return _activities(self.layers_, x, "logistic")[-1]


class RbfNetwork(Scoring):
    """Gaussian units about k-means centres, and an output layer by ridge regression.

    `width` is their radius, in root-mean-square distances of the rows from their mean.
    """

    def __init__(self, units: int = 30, width: float = 1.0, alpha: float = 0.01, random_state: Any = None) -> None:
        self.units, self.width, self.alpha, self.random_state = units, width, alpha, random_state

    def _hidden(self, x: Array) -> Array:
        return np.exp(-self.gamma_ * squared_distances(x, self.centres_))

    def _learn(self, x: Array, targets: Array) -> None:
        units = min(self.units, len(np.unique(x, axis=0)))
        self.centres_ = KMeans(units, n_init=1, random_state=self.random_state).fit(x).cluster_centers_
        self.gamma_ = 1 / (self.width**2 * (x.var(axis=0).sum() or 1.0))
        self.weights_, self.bias_ = _ridge(self._hidden(x), targets, self.alpha)

    def _outputs(self, x: Array) -> Array:
        return np.asarray(self._hidden(x) @ self.weights_ + self.bias_)
