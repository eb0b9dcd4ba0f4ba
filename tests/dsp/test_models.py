import io
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier

from dsp import InputError, models
from monitor.lab.learners import boosting, freeze

CARD = models.Card(task="demo", features=["a", "b", "c"], data="", licence="", split="", figures={}, rebuild="")
X = np.random.default_rng(0).normal(size=(300, 3))
Y = X[:, 0] * X[:, 1] + X[:, 2] > 0


@pytest.fixture(scope="module")
def trees():
    return boosting.from_histograms(CARD, HistGradientBoostingClassifier(max_iter=5).fit(X, Y))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("estimator", [LogisticRegression(), MLPClassifier((8, 4), max_iter=30, random_state=0)])
def test_a_saved_network_predicts_what_scikit_learn_does(estimator, tmp_path):
    estimator.fit((X - 1) / 2, Y)
    freeze.network(CARD, estimator, np.ones(3), np.full(3, 2.0)).save(tmp_path / "m.npz")
    assert models.load(tmp_path / "m.npz").predict(X) == pytest.approx(estimator.predict_proba((X - 1) / 2)[:, 1])


def test_trees_predict_what_scikit_learn_does_with_missing_values():
    x = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    estimator = HistGradientBoostingClassifier(max_iter=20).fit(x, Y)
    assert boosting.from_histograms(CARD, estimator).predict(x) == pytest.approx(estimator.predict_proba(x)[:, 1])


def test_a_model_for_another_task_or_other_features_is_refused(trees, tmp_path):
    trees.save(tmp_path / "m.npz")
    with pytest.raises(InputError, match="for 'demo', not for 'apnea'"):
        models.for_task("apnea", "abc", "m.npz")
    with pytest.raises(InputError, match="does not give: c"):
        models.for_task("demo", "ab", "m.npz")


def test_a_tree_that_loops_is_refused(trees, tmp_path):
    links = trees.arrays["links"].copy()
    links[0, 1] = 0
    models.Model(trees.card, trees.arrays | {"links": links}).save(tmp_path / "m.npz")
    with pytest.raises(InputError, match="not linked up"):
        models.load("m.npz")


def test_a_pickle_inside_is_never_loaded(trees, tmp_path):
    trees.save(tmp_path / "m.npz")
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], object))
    with zipfile.ZipFile("m.npz", "a") as archive:
        archive.writestr("extra.npy", pickled.getvalue())
    with pytest.raises(InputError, match="not a usable model"):
        models.load("m.npz")


@given(share=st.floats(0, 0.999), value=st.integers(0, 255), cut=st.booleans())
def test_damage_is_refused_or_harmless(trees, tmp_path, share, value, cut):
    trees.save(tmp_path / "m.npz")
    data = bytearray((tmp_path / "m.npz").read_bytes())
    data[int(share * len(data))] = value
    (tmp_path / "m.npz").write_bytes(data[: int(share * len(data))] if cut else data)
    try:
        loaded = models.load("m.npz")
    except InputError:
        return
    assert loaded.predict(X) == pytest.approx(trees.predict(X))


@pytest.mark.parametrize("path", sorted(models.SHIPPED.glob("*.npz")), ids=lambda path: path.stem)
def test_each_shipped_model_says_where_it_comes_from(path):
    card = models.load(path).card
    assert card.task == path.stem
    assert card.data and card.licence and card.split and card.figures
    assert card.rebuild.startswith("bedside train --shipped")
