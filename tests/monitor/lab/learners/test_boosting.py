import copy

import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingClassifier, HistGradientBoostingClassifier

from dsp.models import Card
from monitor.lab.learners import boosting

CARD = Card(task="", features=list("abc"), data="", licence="", split="", figures={}, rebuild="")
X = np.random.default_rng(0).normal(size=(300, 3))
Y = X[:, 0] * X[:, 1] + X[:, 2] > 0.3
X[::7, 0] = X[::5, 2] = np.nan
SETTINGS = {"max_leaf_nodes": 6, "random_state": 0}


def test_the_trees_judge_as_histogram_boosting_does():
    wanted = HistGradientBoostingClassifier(max_iter=9, max_bins=31, **SETTINGS).fit(X, Y).decision_function(X)
    assert boosting.fit(CARD, X, Y, trees=9, bins=31, **SETTINGS).logit(X) == pytest.approx(wanted)


@pytest.mark.parametrize(
    "change", [lambda fitted: delattr(fitted, "_predictors"), lambda fitted: fitted._predictors.pop()]
)
def test_plain_boosting_steps_in_when_the_private_members_change(change, monkeypatch):
    read = boosting.from_histograms

    def changed(card, fitted):
        change(fitted := copy.deepcopy(fitted))
        return read(card, fitted)

    monkeypatch.setattr(boosting, "from_histograms", changed)
    with pytest.warns(UserWarning, match="plain boosting"):
        model = boosting.fit(CARD, X, Y, trees=9, bins=31, **SETTINGS)
    filled = np.nan_to_num(X, nan=-1e30)
    wanted = GradientBoostingClassifier(n_estimators=9, max_depth=None, **SETTINGS).fit(filled, Y)
    assert model.logit(X) == pytest.approx(wanted.decision_function(filled))
