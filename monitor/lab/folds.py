"""The one way in which subjects are dealt into folds."""

import numpy as np
from numpy.typing import ArrayLike

from dsp.blocks import Array

Folds = list[tuple[Array, Array]]  # training rows and test rows


def deal(subjects: ArrayLike, count: int, truth: Array | None = None, seed: int | None = None) -> Array:
    """Each row's fold. Whole subjects are dealt out like cards, as they first appear or else shuffled by `seed`.

    With `truth` they go in order of their share of cases, so that each fold has its part of both classes.
    """
    _, first, members = np.unique(np.asarray(subjects), return_index=True, return_inverse=True)
    turns = first if seed is None else np.random.default_rng(seed).random(len(first))
    shares = np.zeros(len(first)) if truth is None else np.bincount(members, truth) / np.bincount(members)
    return (np.argsort(np.lexsort((turns, shares))) % count)[members]


def splits(fold: Array) -> Folds:
    """For each fold that was dealt a subject, the other rows and its own."""
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]
