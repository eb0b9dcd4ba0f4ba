"""Boosted trees as plain data.

scikit-learn has no public way to the trees of its histogram boosting, so this file alone reads private members, as
they are in 1.6 to 1.9. What it reads is checked, and where that fails the public, slower boosting takes its place.
"""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from msgspec import structs
from scipy.special import logit
from sklearn.ensemble import GradientBoostingClassifier, HistGradientBoostingClassifier

from dsp.blocks import Array
from dsp.errors import InputError
from dsp.models import Card, Model

_MISSING = -1e30  # below every feature, so that a missing value always goes left


def _joined(card: Card, trees: Iterable[tuple[Array, Array]], bias: Any) -> Model:
    """From each tree's links (feature or -1, left, right, whether NaN goes left) and its cuts or leaf values."""
    links, numbers = zip(*trees, strict=True)
    roots = np.cumsum([0, *map(len, links[:-1])])
    joined = np.concatenate([each + (0, root, root, 0) for each, root in zip(links, roots, strict=True)])
    arrays = {"roots": roots.astype(np.int32), "links": joined.astype(np.int32), "numbers": np.concatenate(numbers)}
    return Model(structs.replace(card, kind="trees"), arrays | {"bias": np.reshape(bias, ())})


def from_histograms(card: Card, fitted: Any) -> Model:
    """A binary HistGradientBoostingClassifier on numeric features."""
    trees = []
    for (predictor,) in fitted._predictors:  # noqa: SLF001
        nodes = predictor.nodes
        leaf = nodes["is_leaf"] == 1
        feature = np.where(leaf, -1, nodes["feature_idx"].astype(int))
        links = np.c_[feature, nodes["left"], nodes["right"], nodes["missing_go_to_left"]]
        trees.append((links, np.where(leaf, nodes["value"], nodes["num_threshold"])))
    return _joined(card, trees, fitted._baseline_prediction)  # noqa: SLF001


def fit(card: Card, x: Array, truth: Array, *, trees: int, bins: int, **settings: Any) -> Model:
    """`settings` are those that both of scikit-learn's boosters take. NaN in `x` is a missing value."""
    fast = HistGradientBoostingClassifier(max_iter=trees, max_bins=bins, early_stopping=False, **settings).fit(x, truth)
    try:
        model = from_histograms(card, fast)
        if np.allclose(model.logit(x), fast.decision_function(x)):
            return model
    except (AttributeError, LookupError, TypeError, ValueError, InputError):
        pass
    warnings.warn("cannot read this scikit-learn's histogram boosting; plain boosting gives other trees", stacklevel=2)
    plain = GradientBoostingClassifier(n_estimators=trees, max_depth=None, **settings)
    found = []
    for tree in (each.tree_ for (each,) in plain.fit(np.nan_to_num(x, nan=_MISSING), truth).estimators_):
        leaf = tree.children_left < 0
        links = np.c_[np.where(leaf, -1, tree.feature), tree.children_left, tree.children_right, ~leaf]
        found.append((links, np.where(leaf, plain.learning_rate * tree.value[:, 0, 0], tree.threshold)))
    return _joined(card, found, logit(truth.mean()))
