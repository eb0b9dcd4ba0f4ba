"""Fitted scikit-learn estimators as plain-data models."""

from typing import Any

import numpy as np
from msgspec import structs

from dsp.blocks import Array
from dsp.models import Card, Model


def network(card: Card, estimator: Any, center: Array, scale: Array) -> Model:
    """A LogisticRegression, or an MLPClassifier with ReLU, that was fitted on `(x - center) / scale`."""
    if hasattr(estimator, "coefs_"):
        layers = list(zip(estimator.coefs_, estimator.intercepts_, strict=True))
    else:
        layers = [(estimator.coef_.T, estimator.intercept_)]
    arrays = {"center": np.asarray(center), "scale": np.asarray(scale)}
    for k, (weights, bias) in enumerate(layers):
        arrays |= {f"w{k}": np.ascontiguousarray(weights), f"b{k}": np.asarray(bias)}
    return Model(structs.replace(card, kind="network"), arrays)


def boosted_trees(card: Card, estimator: Any) -> Model:
    """A binary HistGradientBoostingClassifier on numeric features."""
    trees = [predictor.nodes for (predictor,) in estimator._predictors]
    roots = np.cumsum([0] + [len(tree) for tree in trees[:-1]])
    nodes = np.concatenate(trees)
    offsets = np.repeat(roots, [len(tree) for tree in trees])
    leaf = nodes["is_leaf"] == 1
    feature = np.where(leaf, -1, nodes["feature_idx"].astype(int))
    links = np.column_stack([feature, nodes["left"] + offsets, nodes["right"] + offsets, nodes["missing_go_to_left"]])
    arrays = {
        "roots": roots.astype(np.int32),
        "links": links.astype(np.int32),
        "numbers": np.where(leaf, nodes["value"], nodes["num_threshold"]),
        "bias": np.asarray(estimator._baseline_prediction).reshape(()),
    }
    return Model(structs.replace(card, kind="trees"), arrays)
