"""Sürücü: paroxysmal AF from 48 features of plain and of heart-rate-normalised HRV, on the PAF Prediction Challenge."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from dsp.blocks import Array
from dsp.hrv import tachogram
from dsp.hrv.long_term import NORMAL_MS
from dsp.hrv.theses import SERIES_LENGTH, SURUCU_KEYS
from dsp.model_kinds import squared_distances
from monitor.lab.bench.recipe import SCALINGS, Data, scaled, trained
from monitor.lab.databases import files, read_beats
from monitor.lab.learners import catalog
from monitor.lab.learners.convolution import require_torch
from monitor.lab.learners.selectors import evolve
from monitor.lab.shipped.hrv.cohorts import last_values
from monitor.lab.theses.rows import COLUMNS, Rows, Tables, percents

FOLDS = 5
EXCLUDED = ("n27", "p37")
_REPEATED = "p38"  # the same recording as p02
_KS = np.arange(1, 24, 2)
_POPULATION, _GENERATIONS = 40, 2
_SVM_GRID = [{"C": c, "gamma": gamma, "class_weight": None} for c in (1.0, 10.0, 50.0) for gamma in (0.001, 0.1, 1.0)]
# Smaller and shorter than his, which take hours.
_MLP = {"population": 30, "generations": 60}
_CNN = {"kernels": (7,), "channels": (16,), "dense": 64, "epochs": 40, "learning_rate": 0.003, "validation_fraction": 0}
_RAW_CNN = {"kernels": (6, 6), "channels": (8,), "pool": 3, "dense": 32, "epochs": 15, "validation_fraction": 0}

# Best accuracy over the scalings: screening with plain and with normalised HRV, then the same for an imminent episode.
_PUBLISHED = {
    ("kNN", False): "66 / 70 / 62 / 62",
    ("kNN", True): "81 / 86 / 78 / 82",
    ("SVM", False): "98 / 97 / 90 / 98",
    ("SVM", True): "87 / 93 / 84 / 82",
    ("MLP", False): "90 / 91 / 94 / 98",
    ("MLP", True): "92 / 96 / - / -",
    ("CNN", False): "96 / 100 / 88 / 100",
    ("CNN", True): "-",
}
_PUBLISHED_RAW = "89 / 52 / 55 / 51"

Case = tuple[Data, Data]  # the records' features, and the chunks of their intervals


def load(data: Path) -> list[Case]:
    """In the order of the published figures."""
    require_torch()
    paths = [path for path in files(data, "afpdb", "[np][0-9][0-9].qrs") if path.stem not in EXCLUDED]
    beats_s = [read_beats(path)[0] for path in paths]
    x = np.array(
        [[row[key] for key in SURUCU_KEYS] for row in (last_values(t, ("hrv_surucu",)) for t in beats_s)], float
    )
    series_ms = [tachogram(times_s, cleaning="surucu").normal()[1] for times_s in beats_s]
    numbers = np.array([2 if path.stem == _REPEATED else int(path.stem[1:]) for path in paths])
    ill = np.array([path.stem[0] == "p" for path in paths])
    subjects, cases = 100 * ill + (numbers + 1) // 2, []
    for truth, used in ((ill, np.ones(len(ill), bool)), (numbers % 2 == 0, ill)):
        for normalised, features in enumerate(np.hsplit(x, 2)):
            whole = [nn * (NORMAL_MS / nn.mean() if normalised else 1) for nn in series_ms]
            chunks = [nn[: len(nn) // SERIES_LENGTH * SERIES_LENGTH].reshape(-1, SERIES_LENGTH) for nn in whole]
            of = np.repeat(np.arange(len(paths)), list(map(len, chunks)))
            cases.append(
                (Data(features, truth, subjects)[used], Data(np.vstack(chunks), truth[of], subjects[of])[used[of]])
            )
    return cases


def _votes(z: Array, truth: Array, groups: Array) -> Array:
    """The accuracy of each k when a row's own group may not vote. One matrix serves all, as the search needs speed."""
    distances = np.where(groups[:, None] == groups, np.inf, squared_distances(z, z))
    cases = truth[np.argsort(distances, axis=1, kind="stable")[:, : _KS[-1]]].cumsum(axis=1)[:, _KS - 1]
    return np.asarray(((2 * cases > _KS) == truth[:, None]).mean(axis=0))


def _mask(z: Array, truth: Array, groups: Array, select: bool) -> Array:
    if not select:
        return np.ones(z.shape[1], bool)
    return evolve(lambda mask: _votes(z[:, mask], truth, groups).max(), z.shape[1], _POPULATION, _GENERATIONS, 0)


def _svm(data: Data) -> dict[str, Any]:
    def right(settings: dict[str, Any]) -> int:
        return sum(_right("svm", settings, data[train], data[test]).sum() for train, test in data.folds(3))

    return max(_SVM_GRID, key=right)


def _right(learner: str, settings: dict[str, Any], train: Data, test: Data) -> Array:
    fitted = trained(catalog.estimator(learner, **settings), train.x, train.truth)
    return np.asarray(fitted.predict(test.x) == test.truth)


_LEARNERS: dict[str, tuple[str, Callable[[Data], dict[str, Any]]]] = {
    "kNN": ("knn", lambda data: {"n_neighbors": _KS[_votes(data.x, data.truth, data.subjects).argmax()]}),
    "SVM": ("svm", _svm),
    "MLP": ("mlp-ga", lambda _: dict(_MLP)),
    "CNN": ("cnn", lambda _: dict(_CNN)),
}


def _prepared(train: Data, test: Data, scaling: str, select: bool) -> tuple[Data, Data]:
    inputs = scaled(train.x, scaling)
    inputs = inputs.only(_mask(inputs(train.x), train.truth, train.subjects, select))
    return structs.replace(train, x=inputs(train.x)), structs.replace(test, x=inputs(test.x))


def _as_published(data: Data, scaling: str, select: bool) -> list[float]:
    """Scaling and selection see all records. kNN leaves one out; the others train on 90 % and are scored on all."""
    data = _prepared(data.by_row(), data, scaling, select)[0]
    train = data[data.folds(10)[0][0]]
    others = (_right(learner, tuned(train), train, data).mean() for learner, tuned in list(_LEARNERS.values())[1:])
    return [_votes(data.x, data.truth, data.subjects).max(), *others]


def _apart(data: Data, scaling: str, select: bool) -> Array:
    right = np.empty((len(_LEARNERS), len(data.x)))
    for rows, out in data.folds(FOLDS):
        train, test = _prepared(data[rows], data[out], scaling, select)
        right[:, out] = [_right(learner, tuned(train), train, test) for learner, tuned in _LEARNERS.values()]
    return np.asarray(right.mean(axis=1))


def _raw(chunks: Data) -> tuple[float, float]:
    chunks = structs.replace(chunks, x=(chunks.x - NORMAL_MS) / 100)
    published = _right("cnn", dict(_RAW_CNN), chunks[chunks.by_row().folds(10)[0][0]], chunks)
    apart = [_right("cnn", dict(_RAW_CNN), chunks[train], chunks[test]) for train, test in chunks.folds(FOLDS)]
    return published.mean(), np.concatenate(apart).mean()


def tables(cases: list[Case]) -> Tables:
    grid = list(itertools.product((False, True), SCALINGS, cases))
    published, apart = (
        np.reshape(
            [protocol(data, scaling, select) for select, scaling, (data, _) in grid], (2, len(SCALINGS), len(cases), -1)
        )
        for protocol in (_as_published, _apart)
    )
    short, full = Rows([("Classifier", *COLUMNS)]), Rows([("Classifier", "Scaling", *COLUMNS[1:])])
    for (k, learner), select in itertools.product(enumerate(_LEARNERS), (0, 1)):
        name, seen, unseen = learner + ", selected" * select, published[select, ..., k], apart[select, ..., k]
        short.append(
            (name, _PUBLISHED[learner, bool(select)], percents(*seen.max(axis=0)), percents(*unseen.mean(axis=0)))
        )
        full += [(name, scaling, percents(*seen[j]), percents(*unseen[j])) for j, scaling in enumerate(SCALINGS)]
    raw = np.array([_raw(chunks) for _, chunks in cases])
    short.append(("CNN on raw intervals", _PUBLISHED_RAW, *(percents(*column) for column in raw.T)))
    yield "Accuracy in %: screening, plain / normalised; imminent episode, plain / normalised", short
    yield "The same for each scaling", full
