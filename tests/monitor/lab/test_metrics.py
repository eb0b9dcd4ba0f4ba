import numpy as np
import pytest
from sklearn.calibration import calibration_curve
from sklearn.metrics import brier_score_loss, recall_score, roc_auc_score

from monitor.lab import metrics

RISK = np.random.default_rng(0).random(400)
TRUTH = np.random.default_rng(1).random(400) < RISK


def test_the_figures_are_those_of_scikit_learn():
    assert metrics.auc(TRUTH, RISK.round(1)) == pytest.approx(roc_auc_score(TRUTH, RISK.round(1)))
    assert metrics.brier(TRUTH, RISK) == pytest.approx(brier_score_loss(TRUTH, RISK))
    assert metrics.rates(TRUTH, RISK > 0.3) == pytest.approx(recall_score(TRUTH, RISK > 0.3, average=None)[::-1])
    _, predicted, observed = np.transpose(metrics.calibration(TRUTH, RISK, metrics.tenths(RISK)))
    assert np.array([observed, predicted]) == pytest.approx(np.array(calibration_curve(TRUTH, RISK, n_bins=10)))


def test_copies_of_a_subjects_row_do_not_narrow_the_interval():
    copies = (each.repeat(3) for each in (TRUTH, RISK, np.arange(400)))
    wanted = metrics.interval(metrics.brier, TRUTH, RISK, draws=50)
    assert metrics.interval(metrics.brier, *copies, draws=50) == pytest.approx(wanted)
