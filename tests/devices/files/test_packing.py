import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from devices.files.packing import pack, unpack

COUNTS = np.cumsum(np.random.default_rng(0).integers(-7, 8, 15_000))  # under 4 bits a sample


def back(*columns):
    return [x.tobytes() for x in unpack(pack(columns), [len(x) for x in columns], 2**20)]


@given(st.lists(arrays(float, st.integers(0, 40)), max_size=3))
def test_any_numbers_come_back_bit_for_bit(columns):
    assert back(*columns) == [x.tobytes() for x in columns]


@given(arrays(np.int32, 30), st.floats(1e-300, 1e290), st.floats(-1e6, 1e6), st.sampled_from([np.nan, np.inf, -0.0]))
def test_any_grid_comes_back_bit_for_bit(counts, step, origin, odd):
    x = np.r_[counts * step + origin, odd, origin, origin + step]
    assert back(x) == [x.tobytes()]


@pytest.mark.parametrize(
    ("x", "most_bits"),
    [
        (COUNTS * 0.005, 5.5),
        ((COUNTS - 1024) / 200, 5.5),
        (COUNTS * (4500 / 24 / (2**23 - 1)), 5.5),
        (np.where(np.arange(15_000) // 500 == 7, np.nan, COUNTS * 0.005), 6),
        (COUNTS * (10 / 65535) + 5 / 65535, 10),
        (np.full(15_000, np.nan), 0.2),
    ],
    ids=["scaled", "divided", "cyton", "a gap", "off zero", "missing"],
)
def test_a_converters_samples_take_little_more_than_their_information(x, most_bits):
    assert 8 * len(pack([x])) / len(x) < most_bits and back(x) == [x.tobytes()]
