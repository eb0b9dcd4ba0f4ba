import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

from dsp import InputError, models
from monitor.lab.bench.evaluation import NO_CARD
from monitor.lab.bench.recipe import Data, Recipe


def trained(learner):
    x = np.random.default_rng(0).normal(size=(40, 3))
    data = Data(x, x[:, 0] > 0, np.arange(40), ["a", "b", "c"])
    return Recipe.parse(learner).fit(data).model(NO_CARD, data.names)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_loading_runs_no_code():
    trained("knn").save("good.npz")
    np.savez("inside.npz", **dict(np.load("good.npz")) | {"points": np.array([Trap()], object)})
    Path("whole.npz").write_bytes(pickle.dumps(Trap()))
    for path in ("inside.npz", "whole.npz"):
        with pytest.raises(InputError, match="not a usable model"):
            models.load(path)
    assert not Path("ran").exists()
    np.load("inside.npz", allow_pickle=True)["points"]
    assert Path("ran").exists()


def test_a_damaged_file_is_refused_or_judges_the_same():
    model, random, x = trained("logistic"), np.random.default_rng(0), np.eye(3)
    model.save("good.npz")
    good, refused = Path("good.npz").read_bytes(), 0
    for at in random.integers(len(good), size=300):
        for damaged in (good[:at], good[:at] + bytes([good[at] ^ 1 << random.integers(8)]) + good[at + 1 :]):
            Path("bad.npz").write_bytes(damaged)
            try:
                assert (models.load("bad.npz").predict(x) == model.predict(x)).all()
            except InputError:
                refused += 1
    assert refused > 400


@pytest.mark.parametrize(
    ("learner", "name", "change"),
    [
        ("knn", "k", lambda k: k * 0),
        ("knn", "k", lambda k: k * 1000),
        ("knn", "cases", lambda cases: cases[:-1]),
        ("knn", "points", lambda points: points * np.r_[np.nan, np.ones(39)][:, None]),
        ("svm", "kernel", lambda kernel: kernel + 7),
        ("svm", "scale", lambda scale: scale[:1]),
        ("elm", "w1", lambda weights: weights[1:]),
        ("elm", "fill", lambda fill: fill.astype(str)),
        ("c45", "links", lambda links: links * np.int32([1, 0, 0, 1])),
        ("c45", "links", lambda links: links + np.int32([3, 0, 0, 0])),
    ],
)
def test_arrays_that_do_not_fit_are_refused(learner, name, change):
    model = trained(learner)
    model.arrays[name] = change(model.arrays[name])
    model.save("bad.npz")
    with pytest.raises(InputError, match="not a usable model"):
        models.load("bad.npz")


def test_a_part_that_is_no_array_is_refused():
    with zipfile.ZipFile("bad.npz", "w") as archive:
        archive.writestr("card", "{}")
    with pytest.raises(InputError, match="holds no numbers"):
        models.load("bad.npz")


def test_a_model_for_other_work_is_refused():
    trained("knn").save("own.npz")
    with pytest.raises(InputError, match="not for 'apnea'"):
        models.for_task("apnea", "abc", "own.npz")
    with pytest.raises(InputError, match="does not give: c"):
        models.for_task("", "ab", "own.npz")
