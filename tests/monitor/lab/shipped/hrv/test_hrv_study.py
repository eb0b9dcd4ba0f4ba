import numpy as np
import pytest

from dsp import models
from monitor.lab.shipped.hrv.cohorts import Cohort, onset_s, paf_cohorts
from monitor.lab.shipped.hrv.models import Study, figures
from monitor.lab.shipped.hrv.study import _PAF

CARD = models.Card(task="t", features=[], data="", licence="", split="", figures={}, rebuild="")


@pytest.mark.parametrize(("effect", "low", "high"), [(0.0, 0.25, 0.68), (3.0, 0.88, 1.0)])
def test_nested_folds_find_an_effect_but_learn_nothing_from_a_subjects_twin_record(effect, low, high):
    random, keys = np.random.default_rng(0), [f"f{k}" for k in range(60)]
    truth = np.arange(50) % 2 == 0
    x = random.normal(size=(50, 60))
    x[:, 7] += effect * truth
    rows = [dict(zip(keys, row, strict=True)) for row in np.repeat(x, 2, axis=0)]
    cohort = Cohort([], np.repeat(np.arange(50), 2), np.repeat(truth, 2), rows)
    assert low < figures(cohort, Study(cohort, {"all": keys}, CARD).nested(1))["auc"] <= high


def test_the_cut_finds_a_tachycardia_with_a_dropped_beat_in_it():
    times_s = np.cumsum([0.8] * 100 + [0.3] * 20 + [0.6] + [0.3] * 20)
    assert onset_s(times_s) == pytest.approx(80, abs=1)


def test_the_shipped_paf_models_are_what_the_live_features_give(data):
    for task, cohort in zip(("paf_screening", "paf_imminent"), paf_cohorts(data), strict=True):
        assert set(np.unique(cohort.subjects, return_counts=True)[1]) == {2} and "p37" not in cohort.names
        study, rows, shipped = Study(cohort, _PAF, CARD), np.arange(len(cohort.rows)), models.shipped(task)
        chosen = study.choose(rows)
        expected = study.fitted(chosen, rows).predict(cohort.table(_PAF[chosen.group]))
        np.testing.assert_allclose(shipped.predict(cohort.table(shipped.card.features)), expected, atol=1e-3)
