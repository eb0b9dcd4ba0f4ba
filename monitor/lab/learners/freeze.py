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
