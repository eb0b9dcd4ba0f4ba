import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.lab.folds import deal, splits


def test_without_a_seed_subjects_are_dealt_as_they_first_appear():
    assert deal(list("zzbzacb"), 3).tolist() == [0, 0, 1, 0, 2, 0, 1]


def test_a_seed_repeats_its_deal_and_another_gives_another():
    one, again, other = (deal(np.arange(40), 5, seed=seed).tolist() for seed in (0, 0, 1))
    assert one == again != other


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 30), min_size=1), st.integers(2, 10), st.none() | st.integers(0, 99))
def test_subjects_stay_whole_and_each_class_is_spread_evenly(subjects, count, seed):
    subjects = np.array(subjects)
    truth = subjects % 3 == 0
    folds = splits(deal(subjects, count, truth, seed))
    assert len(folds) == min(count, len(set(subjects)))
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(subjects)))
    for train, test in folds:
        assert len(train) + len(test) == len(subjects) and not set(subjects[train]) & set(subjects[test])
    for case in (True, False):
        assert np.ptp([len(set(subjects[test][truth[test] == case])) for _, test in folds]) <= 1
