"""A decision tree after Quinlan's C4.5 (release 8), for numeric features. scikit-learn has only CART."""

from typing import Any, Self

import numpy as np
from scipy.special import betaincinv, xlogy
from sklearn.base import BaseEstimator, ClassifierMixin

from dsp.blocks import Array
from monitor.lab.learners.networks import checked, class_codes


def _nats(counts: Array) -> Array:
    """Entropy times the number of rows, along the last axis."""
    total = counts.sum(axis=-1)
    return np.asarray(xlogy(total, total) - xlogy(counts, counts).sum(axis=-1))


def best_split(x: Array, members: Array, least: int) -> tuple[int, float] | None:
    """Each feature is cut where it gains most. Of those that gain at least the average, the best gain ratio wins."""
    n, counts = len(x), members.sum(axis=0)
    least = max(least, min(int(0.1 * n / len(counts)), 25))
    if n < 2 * least or counts.max() == n:
        return None
    order = np.argsort(x, axis=0, kind="stable")
    ranked, left = np.take_along_axis(x, order, axis=0), members[order].cumsum(axis=0)[least - 1 : n - least]
    below, above = ranked[least - 1 : n - least], ranked[least : n - least + 1]
    gains = np.where(below < above, _nats(counts) - _nats(left) - _nats(counts - left), -np.inf)
    cuts = gains.argmax(axis=0)
    gain = gains.max(axis=0) - np.log(np.maximum((below < above).sum(axis=0), 1))  # the price of naming the cut
    if not (useful := gain > 1e-9).any():
        return None
    ratio = gain / _nats(np.c_[cuts + least, n - cuts - least])
    feature = int(np.where(useful & (gain >= gain[useful].mean() - 1e-9), ratio, -np.inf).argmax())
    low, high = below[cuts[feature], feature], above[cuts[feature], feature]
    return feature, float(middle if (middle := (low + high) / 2) < high else low)


def feared_errors(rows: Array, errors: Array, confidence: float) -> Array:
    """The upper confidence limit of a leaf's errors."""
    return np.asarray(rows * betaincinv(errors + 1, rows - errors, 1 - confidence))


class C45Classifier(ClassifierMixin, BaseEstimator):
    """Gain-ratio splits and error-based pruning; a lower `confidence` prunes more. Subtrees are not raised.

    A row of `links_` is a node's feature (-1 in a leaf) and its two children.
    """

    classes_: Array

    def __init__(self, confidence: float = 0.25, min_samples_leaf: int = 2) -> None:
        self.confidence, self.min_samples_leaf = confidence, min_samples_leaf

    def fit(self, X: Any, y: Any) -> Self:
        if not 0 < self.confidence < 1:
            raise ValueError("confidence must be between 0 and 1")
        x, codes = class_codes(self, X, y)
        members, nodes = np.eye(len(self.classes_))[codes], [np.arange(len(x))]
        links, cuts = [], []
        for rows in nodes:  # grows
            feature, cut = best_split(x[rows], members[rows], self.min_samples_leaf) or (-1, 0.0)
            links.append((feature, len(nodes), len(nodes) + 1))
            cuts.append(cut)
            if feature >= 0:
                nodes += [rows[x[rows, feature] <= cut], rows[x[rows, feature] > cut]]
        self.links_, self.cuts_ = np.array(links), np.array(cuts)
        self.counts_ = np.array([members[rows].sum(axis=0) for rows in nodes])
        self._prune()
        return self

    def _prune(self) -> None:
        rows = self.counts_.sum(axis=1)
        feared = feared_errors(rows, rows - self.counts_.max(axis=1), self.confidence)
        for node in np.flatnonzero(self.links_[:, 0] >= 0)[::-1]:
            if (below := feared[self.links_[node, 1:]].sum()) + 0.1 < feared[node]:
                feared[node] = below
            else:
                self.links_[node, 0] = -1

    def apply(self, X: Any) -> Array:
        x = checked(self, X)
        nodes = np.zeros(len(x), int)
        while len(rows := np.flatnonzero(self.links_[nodes, 0] >= 0)):
            feature, left, right = self.links_[nodes[rows]].T
            nodes[rows] = np.where(x[rows, feature] <= self.cuts_[nodes[rows]], left, right)
        return nodes

    def predict_proba(self, X: Any) -> Array:
        leaves = self.apply(X)
        counts = self.counts_[leaves] + 1  # Laplace's rule, or a tiny leaf would be surer than a large one
        return np.asarray(counts / counts.sum(axis=1, keepdims=True))

    def predict(self, X: Any) -> Array:
        likeliest = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])
