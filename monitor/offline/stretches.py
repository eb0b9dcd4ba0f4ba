"""Arithmetic on stretches of time, each a start and an end in seconds."""

from collections.abc import Iterable

import numpy as np

from dsp.blocks import Array

Stretch = tuple[float, float]


def united(stretches: Iterable[Stretch]) -> list[Stretch]:
    """In order, with those that touch joined and the empty ones dropped."""
    merged: list[Stretch] = []
    for start_s, end_s in sorted((start_s, end_s) for start_s, end_s in stretches if end_s > start_s):
        if merged and start_s <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end_s)
        else:
            merged.append((start_s, end_s))
    return merged


def within(stretches: Iterable[Stretch], span: Stretch) -> list[Stretch]:
    return united((max(start_s, span[0]), min(end_s, span[1])) for start_s, end_s in stretches)


def seconds(stretches: Iterable[Stretch]) -> float:
    return sum(end_s - start_s for start_s, end_s in united(stretches))


def touched(starts_s: Array, ends_s: Array, stretches: Iterable[Stretch]) -> Array:
    """For each interval, whether it shares time with a stretch. A moment is an interval that ends at its start."""
    edges = np.array([*united(stretches), (np.inf, np.inf)])
    return np.asarray(edges[edges[:, 1].searchsorted(starts_s, "right"), 0] < np.maximum(ends_s, starts_s + 1e-9))


def without(stretches: Iterable[Stretch], removed: Iterable[Stretch]) -> list[Stretch]:
    left, holes, k = [], united(removed), 0
    for start_s, end_s in united(stretches):
        while k < len(holes) and holes[k][0] < end_s:
            left.append((start_s, holes[k][0]))
            start_s = max(start_s, holes[k][1])
            if holes[k][1] > end_s:
                break
            k += 1
        left.append((start_s, end_s))
    return united(left)


def common(stretches: Iterable[Stretch], others: Iterable[Stretch]) -> list[Stretch]:
    return without(stretches, without([(-np.inf, np.inf)], others))


def inside(starts_s: Array, ends_s: Array, stretches: Iterable[Stretch]) -> Array:
    """For each interval, whether one stretch holds all of it, to the millisecond."""
    edges = np.array([*united(stretches), (np.inf, np.inf)])
    return np.asarray(edges[edges[:, 1].searchsorted(ends_s - 1e-3), 0] <= starts_s + 1e-3)


def runs(chosen: Array) -> tuple[Array, Array]:
    """Where each run of true values begins, and the place after its last."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    return edges[::2], edges[1::2]


def joined(starts_s: Array, ends_s: Array, chosen: Array) -> list[Stretch]:
    """The chosen ones of many intervals in order, as few stretches."""
    starts_s, ends_s = starts_s[chosen], ends_s[chosen]
    if not len(starts_s):
        return []
    apart = starts_s[1:] > ends_s[:-1] + 1e-3
    return list(zip(starts_s[np.r_[True, apart]].tolist(), ends_s[np.r_[apart, True]].tolist(), strict=True))
