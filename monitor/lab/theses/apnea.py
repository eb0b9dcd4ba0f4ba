"""Timuş (2015): 16 models that judge a minute, and the class of a night from the count of apneic minutes.

Models 9 to 16 need respiration from an ECG. The public nights are beat times alone, so synthetic sleepers stand in.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct, structs

from dsp.blocks import Array
from dsp.sleep import epoch, minute
from monitor.config import BedConfig
from monitor.lab.bench.extract import Extractor
from monitor.lab.bench.recipe import Data, Recipe
from monitor.lab.shipped.apnea import model as apnea
from monitor.lab.theses.rows import COLUMNS, Rows, Tables, percents
from simulators.sleeper import sleeper

FOLDS = 5
TRAINED_MINUTES = 6238  # as many as he had
SLEEPERS, SLEEP_MINUTES = 10, 40
FEATURES = epoch.NAMES[:27]


def _mlp(units: int) -> tuple[str, dict[str, Any]]:
    return "mlp", {"hidden_layer_sizes": (units,), "activation": "logistic", "alpha": 1e-4, "max_iter": 100}


def _svm(c: float) -> tuple[str, dict[str, Any]]:
    return "svm", {"C": c, "gamma": 0.1, "class_weight": None}


def _knn(k: int) -> tuple[str, dict[str, Any]]:
    return "knn", {"n_neighbors": k}


_C45 = "c45", {"confidence": 0.1, "min_samples_leaf": 1}
_NAMES = {"knn": "kNN", "mlp": "MLP", "svm": "SVM", "c45": "C4.5"}
# The learner, the numbers of its features, and the published accuracy for minutes and for three classes of nights.
MODELS = (
    (_knn(17), (1, 2, 3, 4, 5, 6, 9, 10, 11, 12, 13, 14), 77, 90),
    (_mlp(15), (1, 3, *range(6, 15)), 75, 87),
    (_svm(5), (6, 9, 12, 14), 73, 83),
    (_C45, (2, 3, 6, 8, 10, 11, 12, 14), 77, 70),
    (_knn(5), (1, 2, 3, 5, 8, 9, 10, 12, 14, 15, 16), 77, 93),
    (_mlp(21), (1, 2, 3, 4, *range(6, 15), 16, 18, 19), 76, 77),
    (_svm(10), (1, 3, 6, 9, 11, 12, 14, 19), 74, 93),
    (_C45, (2, 3, 6, 8, 9, 12, 16), 77, 70),
    (_knn(15), (1, 2, 3, 6, 8, 10, 12, 13, 14, 25), 76, 97),
    (_mlp(21), (1, 2, 3, 4, 6, 8, 10, 11, 12, 13, 14, 26), 75, 90),
    (_svm(5), (1, 4, 6, 9, 13, 14, 25, 26, 27), 77, 80),
    (_C45, (2, 8, 9, 11, 12, 14, 26, 27), 78, 70),
    (_knn(15), (1, 2, 3, 4, 5, 6, 10, 12, 14, 15, 19, 25), 76, 80),
    (_mlp(17), (1, 2, 3, *range(5, 15), *range(16, 23)), 74, 80),
    (_svm(10), (1, 9, 10, 13, 14, 15, 16, 19, 25, 26, 27), 78, 80),
    (_C45, (2, 4, 6, 9, 12, 15, 17, 26, 27), 79, 70),
)


class Sleep(Struct):
    minutes: Data
    night: Array  # of each minute
    grades: Array  # of each night
    tested: Array  # whether a night is of the database's test set
    synthetic: Data


def _synthetic() -> Data:
    rows, truth, subjects = [], list[bool](), []
    for seed in range(SLEEPERS):
        random = np.random.default_rng(seed)
        plan = [(k % 2 == 1, int(random.integers(6, 14))) for k in range(SLEEP_MINUTES // 6 + 1)]
        apneic = [state for state, minutes in plan for _ in range(minutes)]
        ecg = sleeper(plan, breaths_per_min=random.uniform(11, 19), duration_s=60 * SLEEP_MINUTES, seed=seed)
        for row in Extractor(ecg, ["apnea_features"], BedConfig()).rows():
            rows.append([row[name] for name in FEATURES])
            truth.append(apneic[round(row["t_s"] / 60)])
            subjects.append(seed)
    return Data(np.array(rows, float), np.array(truth), np.array(subjects))


def load(data: Path) -> Sleep:
    nights = apnea.nights(data, "apnea-ecg", "[abcx][0-9][0-9]", thesis=True)
    columns = [minute.NAMES.index(name) for name in FEATURES]
    night = np.repeat(np.arange(len(nights)), [each.judged.sum() for each in nights])
    minutes = Data(
        np.concatenate([each.features[each.judged][:, columns] for each in nights]).astype(float),
        np.concatenate([each.truth[each.judged] for each in nights]),
        np.array([each.subject for each in nights])[night],
    )
    grades, tested = np.array([each.grade for each in nights]), np.array([each.name[0] == "x" for each in nights])
    return Sleep(minutes, night, grades, tested, _synthetic())


def _drawn(data: Data) -> Data:
    return data[np.random.default_rng(0).permutation(len(data.x))[:TRAINED_MINUTES]]


def _called(recipe: Recipe, train: Data, x: Array) -> Array:
    return recipe.plain(train, recipe.inputs(train), recipe.candidates[0]).score(x) > 0


def _crossed(recipe: Recipe, data: Data) -> Array:
    called = np.empty(len(data.x), bool)
    for train, test in data.folds(FOLDS):
        called[test] = _called(recipe, _drawn(data[train]), data.x[test])
    return called


def _mixed(recipe: Recipe, data: Data) -> float:
    """Folds of minutes, so that each sleeper is on both sides."""
    return float(np.mean(_crossed(recipe, data.by_row()) == data.truth))


def best_limits(counts: Array, grades: Array) -> tuple[float, float]:
    """The two counts of apneic minutes that class most of these nights rightly."""
    known = np.unique(counts)
    edges = np.r_[known[0], (known[:-1] + known[1:]) / 2, known[-1] + 1]
    pairs = itertools.combinations_with_replacement(edges.tolist(), 2)
    return max(pairs, key=lambda pair: ((counts >= pair[0]).astype(int) + (counts >= pair[1]) == grades).sum())


def _real(recipe: Recipe, sleep: Sleep, data: Data) -> tuple[str, str]:
    grades, tested, test_rows = sleep.grades, sleep.tested, sleep.tested[sleep.night]
    learning = _drawn(data[~test_rows])
    counts = np.bincount(sleep.night[test_rows], _called(recipe, learning, data.x[test_rows]), len(grades))[tested]
    on_test = np.digitize(counts, best_limits(counts, grades[tested])) == grades[tested]
    called = _crossed(recipe, data)
    counts, right = np.bincount(sleep.night, called, len(grades)), []
    for rows in data.folds(FOLDS):
        train, test = (np.unique(sleep.night[each]) for each in rows)
        right += (np.digitize(counts[test], best_limits(counts[train], grades[train])) == grades[test]).tolist()
    return percents(_mixed(recipe, learning), on_test.mean()), percents(
        np.mean(called == data.truth), sum(right) / len(right)
    )


def tables(sleep: Sleep) -> Tables:
    rows = Rows([("Model", *COLUMNS)])
    for number, ((learner, settings), features, of_minutes, of_nights) in enumerate(MODELS, 1):
        recipe, columns = Recipe(learner, [settings], "min-max"), np.array(features) - 1
        name, breathing = f"{number}, {_NAMES[learner]}", max(features) > len(epoch.RR_NAMES)
        data = sleep.synthetic if breathing else sleep.minutes
        data = structs.replace(data, x=data.x[:, columns])
        if breathing:
            shares = _mixed(recipe, data), float(np.mean(_crossed(recipe, data) == data.truth))
            ours = tuple(f"synthetic: {percents(share)}" for share in shares)
        else:
            ours = _real(recipe, sleep, data)
        rows.append((name, f"{of_minutes} / {of_nights}", *ours))
    minutes, nights = f"{len(sleep.night)} minutes ({percents(sleep.minutes.truth.mean())} % apneic)", len(sleep.grades)
    yield f"Accuracy in % for minutes / for three classes of nights; {minutes} of {nights} nights", rows
