"""Sample and approximate entropy, in nats. NaN marks a gap: no template spans one."""

import math

import numpy as np

from dsp.blocks import Array
from dsp.jit import kernel


@kernel
def embed(x: Array, starts: Array, length: int) -> Array:
    """A column for each template that holds no gap, in the order of `starts`."""
    whole = np.empty((length, len(starts)))
    n = 0
    for start in starts:
        usable = start + length <= len(x)
        for k in range(length if usable else 0):
            whole[k, n] = x[start + k]
            usable = usable and math.isfinite(x[start + k])
        n += usable
    return whole[:, :n].copy()


@kernel
def count_matches(templates: Array, length: int, tolerance: float) -> Array:
    """How many others each template matches over its first `length` points.

    Templates are sorted by their first point, so the candidates of each are one run, which is compared with SIMD.
    """
    n = templates.shape[1]
    counts, near = np.zeros(n, np.int64), np.empty(n, np.int64)
    end = 0
    for i in range(n):
        while end < n and templates[0, end] - templates[0, i] <= tolerance:
            end += 1
        run = end - i - 1
        for j in range(run):
            near[j] = 1
        for k in range(1, length):
            own, others = templates[k, i], templates[k, i + 1 : end]
            for j in range(run):
                near[j] &= abs(others[j] - own) <= tolerance
        total, later = 0, counts[i + 1 : end]
        for j in range(run):
            later[j] += near[j]
            total += near[j]
        counts[i] += total
    return counts


def _prepare(x: Array, dimension: int, tolerance: float | None) -> tuple[Array, Array, float]:
    x = np.require(x, np.float64, ("C", "W"))
    if x.ndim != 1 or dimension < 1 or (tolerance is not None and tolerance < 0):
        raise ValueError("entropy needs one series, a dimension of 1 or more and a tolerance of 0 or more")
    if tolerance is None:
        known = x[np.isfinite(x)]
        tolerance = 0.2 * float(known.std(ddof=1)) if len(known) > 1 else 0.0
    return x, np.argsort(x), float(tolerance)


def sample_entropy(x: Array, dimension: int = 2, tolerance: float | None = None) -> float:
    """Richman and Moorman (2000). `tolerance` is in the unit of `x`, by default 0.2 SD. NaN if no templates match."""
    x, order, tolerance = _prepare(x, dimension, tolerance)
    templates = embed(x, order, dimension + 1)
    longer = count_matches(templates, dimension + 1, tolerance).sum()
    return math.log(count_matches(templates, dimension, tolerance).sum() / longer) if longer else math.nan


def approximate_entropy(x: Array, dimension: int = 2, tolerance: float | None = None) -> float:
    """Pincus (1991), with self-matches. `tolerance` is in the unit of `x`, by default 0.2 SD. NaN if too short."""
    x, order, tolerance = _prepare(x, dimension, tolerance)
    phi = []
    for length in (dimension, dimension + 1):
        counts = count_matches(embed(x, order, length), length, tolerance)
        if not len(counts):
            return math.nan
        phi.append(float(np.log((counts + 1) / len(counts)).mean()))
    return phi[0] - phi[1]
