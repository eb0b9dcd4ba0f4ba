import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.entropy import approximate_entropy, sample_entropy


def windows(x, length):
    rows = np.lib.stride_tricks.sliding_window_view(x, length)
    return rows[np.isfinite(rows).all(axis=1)]


def matches(rows, tolerance):
    return (np.abs(rows[:, None] - rows[None]).max(axis=2) <= tolerance).sum(axis=1)


@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from([0.0, 1.0, 2.5]), st.sampled_from([0, 0.05]))
def test_entropies_equal_their_definitions_with_ties_and_gaps(seed, dimension, tolerance, missing):
    random = np.random.default_rng(seed)
    x = random.integers(0, 6, 150).astype(float)
    x[random.random(150) < missing] = np.nan
    longer = windows(x, dimension + 1)
    a, b = ((matches(rows, tolerance) - 1).sum() for rows in (longer, longer[:, :-1]))
    assert sample_entropy(x, dimension, tolerance) == pytest.approx(math.log(b / a) if a else math.nan, nan_ok=True)
    phi = [np.log(matches(rows, tolerance) / len(rows)).mean() for rows in (windows(x, dimension), longer)]
    assert approximate_entropy(x, dimension, tolerance) == pytest.approx(phi[0] - phi[1])


def test_white_noise_has_the_sample_entropy_of_theory():
    x = np.random.default_rng(0).normal(size=5000)
    assert sample_entropy(x) == pytest.approx(-math.log(math.erf(0.1)), rel=0.02)


@pytest.mark.parametrize("entropy", [sample_entropy, approximate_entropy])
def test_too_little_gives_nan_and_a_flat_line_zero(entropy):
    assert all(math.isnan(entropy(np.array(x))) for x in ([], [1.0], [1.0, 2.0], [np.nan] * 9, [np.inf] * 9))
    assert entropy(np.ones(50)) == 0
    with pytest.raises(ValueError, match="dimension"):
        entropy(np.ones(50), 0)
