import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from monitor.offline.stretches import common, inside, joined, seconds, without

STRETCHES = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=6)


def cells(stretches):
    return {k for a, b in stretches for k in range(int(a), int(b))}


@given(STRETCHES, STRETCHES)
def test_the_arithmetic_is_that_of_sets(a, b):
    assert cells(without(a, b)) == cells(a) - cells(b)
    assert cells(common(a, b)) == cells(a) & cells(b)
    assert seconds(a) == len(cells(a))
    starts = np.arange(30.0)
    assert inside(starts, starts + 2, a).tolist() == [{k, k + 1} <= cells(a) for k in range(30)]
    assert joined(starts, starts + 1, np.isin(starts, list(cells(a)))) == without(a, [])
