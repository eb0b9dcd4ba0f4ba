"""The learners by name: how each is made, what may be set, and how it becomes plain data."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from msgspec import Struct
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

from dsp.blocks import Array
from dsp.errors import InputError
from dsp.model_kinds import ACTIVATIONS, KERNELS
from monitor.lab.learners import networks
from monitor.lab.learners.c45 import C45Classifier
from monitor.lab.learners.convolution import ConvolutionalClassifier
from monitor.settings import unknown

Frozen = tuple[str, dict[str, Array]]  # a kind of dsp.models, and its arrays
Grid = dict[str, list[Any]]

MAX_CANDIDATES = 500
_WORDS = {
    "activation": tuple(ACTIVATIONS),
    "kernel": ("linear", *KERNELS),
    "solver": ("adam", "sgd", "lbfgs"),
    "class_weight": ("balanced", "none"),
}
_SHARES = ("dropout", "validation_fraction")
_COUNTS = ("hidden_layer_sizes", "kernels", "channels")


def _stack(layers: Iterable[tuple[Array, Array]], activation: str = "relu") -> Frozen:
    arrays = {"activation": np.array(list(ACTIVATIONS).index(activation))}
    for k, (weights, bias) in enumerate(layers):
        arrays |= {f"w{k}": np.ascontiguousarray(weights), f"b{k}": np.ravel(bias)}
    return "layers", arrays


def _linear(fitted: Any) -> Frozen:
    return _stack([(fitted.coef_.T, fitted.intercept_)])


def _mlp(fitted: Any) -> Frozen:
    return _stack(zip(fitted.coefs_, fitted.intercepts_, strict=True), fitted.activation)


def _own_network(fitted: Any) -> Frozen:
    return _stack(fitted.layers_, fitted.activation)


def _kernels(kernel: str, shape: tuple[float, float, float], points: Array, weights: Array, bias: Array) -> Frozen:
    arrays = {
        "kernel": KERNELS.index(kernel),
        "shape": shape,
        "points": points,
        "weights": weights.ravel(),
        "bias": bias[0],
    }
    return "kernels", {name: np.array(value) for name, value in arrays.items()}


def _svm(fitted: Any) -> Frozen:
    if fitted.kernel == "linear":
        return _linear(fitted)
    shape = fitted.gamma_, fitted.coef0, fitted.degree
    return _kernels(fitted.kernel, shape, fitted.support_vectors_, fitted.dual_coef_, fitted.intercept_)


def _rbf(fitted: Any) -> Frozen:
    return _kernels("rbf", (fitted.gamma_, 0, 0), fitted.centres_, fitted.weights_, fitted.bias_)


def _knn(fitted: Any) -> Frozen:
    points, k = np.ascontiguousarray(fitted.points_), min(fitted.n_neighbors, fitted.n_samples_fit_)
    return "neighbours", {
        "points": points,
        "cases": fitted.labels_.astype(np.uint8),
        "k": np.array(k),
    }


def _trees(trees: Iterable[tuple[Array, Array, Array]]) -> Frozen:
    """From each tree's links, cuts and class counts."""
    links, cuts, counts = zip(*trees, strict=True)
    roots = np.cumsum([0, *map(len, links[:-1])])
    joined = np.concatenate([each + (0, root, root) for each, root in zip(links, roots, strict=True)])
    shares = np.concatenate([each[:, 1] / each.sum(axis=1) for each in counts])
    return "forest", {
        "roots": roots.astype(np.int32),
        "links": np.c_[joined, np.zeros(len(joined))].astype(np.int32),
        "numbers": np.where(joined[:, 0] < 0, shares, np.concatenate(cuts)),
    }


def _forest(fitted: Any) -> Frozen:
    trees = (each.tree_ for each in fitted.estimators_)
    return _trees((np.c_[t.feature, t.children_left, t.children_right], t.threshold, t.value[:, 0]) for t in trees)


class SupportVectors(SVC):
    """As scikit-learn's, but it tells the number that `gamma="scale"` stood for."""

    def fit(self, X: Any, y: Any) -> Self:
        super().fit(X, y)
        spread = self.n_features_in_ * np.var(X, dtype=float)
        self.gamma_ = 1 / (spread or 1.0) if self.gamma == "scale" else self.gamma
        return self


class Neighbours(KNeighborsClassifier):
    """As scikit-learn's, but it shows its rows, and a fold may have fewer of them than `n_neighbors`."""

    def fit(self, X: Any, y: Any) -> Self:
        super().fit(X, y)
        self.points_, self.labels_ = X, y
        return self

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        return super().kneighbors(X, n_neighbors or min(self.n_neighbors, self.n_samples_fit_), return_distance)


class Learner(Struct):
    make: Callable[..., Any]
    freeze: Callable[[Any], Frozen]
    grid: Grid  # all that may be set, with the values that the inner folds choose from


def _defaults(make: Callable[..., Any], **choices: list[Any]) -> Grid:
    return {name: [value] for name, value in make().get_params().items() if name != "random_state"} | choices


def _own(make: Callable[..., Any], freeze: Callable[[Any], Frozen], **choices: list[Any]) -> Learner:
    return Learner(make, freeze, _defaults(make, **choices))


LEARNERS = {
    "logistic": Learner(
        LogisticRegression, _linear, {"C": [0.1, 0.01, 1.0], "max_iter": [500], "class_weight": [None]}
    ),
    "knn": Learner(Neighbours, _knn, {"n_neighbors": [5, 1, 9, 15, 23]}),
    "svm": Learner(
        SupportVectors,
        _svm,
        {
            "C": [1.0, 0.1, 10.0],
            "gamma": ["scale"],
            "kernel": ["rbf"],
            "degree": [3],
            "class_weight": ["balanced"],
            "max_iter": [10**6],
        },
    ),
    "mlp": Learner(
        MLPClassifier,
        _mlp,
        {
            "hidden_layer_sizes": [(15,)],
            "alpha": [1.0, 0.01],
            "activation": ["tanh"],
            "solver": ["lbfgs"],
            "max_iter": [200],
        },
    ),
    "mlp-lm": _own(networks.MarquardtClassifier, _own_network),
    "mlp-ga": _own(networks.GeneticClassifier, _own_network),
    "elm": _own(networks.ExtremeLearningMachine, _own_network, alpha=[1.0, 0.01, 100.0]),
    "rbf": _own(networks.RbfNetwork, _rbf, width=[1.0, 0.5, 2.0]),
    "forest": Learner(
        RandomForestClassifier, _forest, {"n_estimators": [100], "min_samples_leaf": [1], "class_weight": [None]}
    ),
    "c45": _own(C45Classifier, lambda f: _trees([(f.links_, f.cuts_, f.counts_ + 1)]), confidence=[0.25, 0.05]),
    "cnn": _own(ConvolutionalClassifier, lambda fitted: ("convolution", fitted.arrays_)),
}


def estimator(name: str, seed: int = 0, **settings: Any) -> Any:
    """Unfitted. What is not given has the first value of the learner's grid."""
    made = LEARNERS[name].make(**{key: values[0] for key, values in LEARNERS[name].grid.items()} | settings)
    return made.set_params(random_state=seed) if "random_state" in made.get_params() else made


def _value(name: str, text: str, usual: Any) -> Any:
    if name in _WORDS:
        if text not in _WORDS[name]:
            raise unknown(f"--set {name}={text}", text, _WORDS[name])
        return None if text == "none" else text
    if text == usual:
        return text
    kind = int if isinstance(usual, int | tuple) else float
    try:
        numbers = [kind(part) for part in (text.split("x") if name in _COUNTS else [text])]
    except ValueError:
        numbers = [math.nan]
    if not all(0 <= n < 1 if name in _SHARES else 0 < n < math.inf for n in numbers):
        wanted = "a whole number above 0" if kind is int else "from 0 to under 1" if name in _SHARES else "above 0"
        raise InputError(f"--set {name} must be {wanted}{', or several as in 10x5' * (name in _COUNTS)}, not {text!r}")
    return tuple(numbers) if name in _COUNTS else numbers[0]


def candidates(name: str, changes: Iterable[str] = ()) -> list[dict[str, Any]]:
    """Every combination of the learner's settings. A change is `NAME=VALUE` or `NAME=VALUE,VALUE...`."""
    if name not in LEARNERS:
        raise unknown(f"the learner {name!r}", name, LEARNERS)
    grid = dict(LEARNERS[name].grid)
    for change in changes:
        key, _, texts = (part.strip() for part in change.partition("="))
        if key not in grid:
            raise unknown(f"the setting {key!r} of {name}", key, grid)
        grid[key] = [_value(key, text.strip(), LEARNERS[name].grid[key][0]) for text in texts.split(",")]
    if (count := math.prod(map(len, grid.values()))) > MAX_CANDIDATES:
        raise InputError(f"--set gives {count} combinations; the limit is {MAX_CANDIDATES}")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
