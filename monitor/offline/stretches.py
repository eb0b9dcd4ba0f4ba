"""Arithmetic on stretches of time, each a start and an end in seconds."""

from collections.abc import Iterable

import numpy as np

from dsp.blocks import Array

Stretch = tuple[float, float]


def united(stretches: Iterable[Stretch]) -> list[Stretch]:
    """In order, with those that touch joined and the empty ones dropped."""
    joined: list[Stretch] = []
    for start_s, end_s in sorted((start_s, end_s) for start_s, end_s in stretches if end_s > start_s):
        if joined and start_s <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], end_s)
        else:
            joined.append((start_s, end_s))
    return joined


def within(stretches: Iterable[Stretch], span: Stretch) -> list[Stretch]:
    return united((max(start_s, span[0]), min(end_s, span[1])) for start_s, end_s in stretches)


def seconds(stretches: Iterable[Stretch]) -> float:
    return sum(end_s - start_s for start_s, end_s in united(stretches))


def touched(starts_s: Array, ends_s: Array, stretches: Iterable[Stretch]) -> Array:
    """For each interval, whether it shares time with a stretch. A moment is an interval that ends at its start."""
    edges = np.array([*united(stretches), (np.inf, np.inf)])
    return np.asarray(edges[edges[:, 1].searchsorted(starts_s, "right"), 0] < np.maximum(ends_s, starts_s + 1e-9))
