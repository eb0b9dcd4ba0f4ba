"""Cömert (2017): normal against pathological traces, on the UCI table and on CTU-UHB with the experts' votes."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from dsp.blocks import Array
from dsp.ctg import textures
from monitor.config import BedConfig
from monitor.config.sources import open_recording
from monitor.lab.bench import table
from monitor.lab.bench.extract import Extractor
from monitor.lab.bench.recipe import Data, Recipe, scaled, trained
from monitor.lab.databases import database
from monitor.lab.folds import Folds
from monitor.lab.learners import catalog
from monitor.lab.metrics import rates
from monitor.lab.theses.rows import COLUMNS, Rows, Tables, percents

FOLDS, REPEATS = 5, 2

SISPORTO = (
    *("LB", "AC", "FM", "UC", "DL", "DS", "DP", "ASTV", "MSTV", "ALTV", "MLTV"),
    *("Width", "Min", "Max", "Nmax", "Nzeros", "Mode", "Mean", "Median", "Variance", "Tendency"),
)
_STATISTICS = ("sd", "mean_deviation", "median_deviation", "skewness", "kurtosis")
FEATURES = (
    *("trimmed_baseline_bpm", "acceleration_count", "deceleration_count", "mean_bpm", "sd_bpm", "lti_bpm"),
    *("delta_bpm", "stv_bpm", "interval_index"),
    *(f"wavelet_{part}_{name}" for part in ("a5", "d5", "d4", "d3") for name in _STATISTICS),
    *(f"glcm_{b}_{a}_{name}" for b in textures.BANDS_HZ for a in textures.ANGLES for name in textures.GLCM_MEASURES),
)

# Learner, settings, and the published shares of pathological and of normal rows recognised (his Sp and Se).
_UCI: dict[str, tuple[str, dict[str, Any], str]] = {
    "MLP, Levenberg-Marquardt": ("mlp-lm", {}, "98 / 100"),
    "ELM": ("elm", {"alpha": 0.001}, "95 / 99"),
    "Random forest": ("forest", {}, "93 / 99"),
    "RBF network": ("rbf", {"units": 100}, "88 / 97"),
    "SVM": ("svm", {"C": 1e4, "class_weight": None}, "20 / 92"),
}
_UCI_THREE: dict[str, tuple[str, dict[str, Any], str]] = {
    "MLP, three classes (accuracy)": ("mlp-lm", {"hidden_layer_sizes": (15,), "max_iter": 25}, "92"),
    "ELM, three classes (accuracy)": ("elm", {"alpha": 0.001}, "93"),
}
# He gives no settings for these.
_LEARNERS = {
    "SVM": ("svm", ["C=1,0.1,10", "gamma=0.01,0.001,0.1"]),
    "MLP": ("mlp", ["hidden_layer_sizes=10", "alpha=0.1,1", "max_iter=50"]),
    "ELM": ("elm", ["units=35,100", "alpha=0.01,1"]),
}
# Columns, the t-test's p, and the published quality index of each learner.
_SETS = {
    "Conventional (9)": (9, None, (82, 72, 65)),
    "+ wavelet (29)": (29, None, (83, 77, 72)),
    "+ VLF texture (45)": (45, None, (87, 83, 70)),
    "+ LF texture (61)": (61, None, (88, 85, 71)),
    "+ MF texture (77)": (77, None, (87, 83, 69)),
    "+ HF texture (93)": (93, None, (87, 83, 69)),
    "t-test, p < 0.01": (93, 0.01, (85, 78, 70)),
    "t-test, p < 0.05": (93, 0.05, (86, 79, 70)),
}


def load(data: Path) -> tuple[Data, Data]:
    uci, folder = table.read(database(data, "uci-ctg") / "ctg.csv"), database(data, "ctu-uhb")
    votes = table.read(folder / "expert-votes-part1.csv")
    read = dict(zip(votes.texts("record"), votes.texts("majority"), strict=True))
    records, rows = [name for name, vote in read.items() if vote in ("normal", "pathological")], []
    for name in records:
        (row,) = Extractor(open_recording(folder / name), ["ctg_features"], BedConfig(), last=True).rows(1800)
        rows.append([row[key] for key in FEATURES])
    return (
        Data(uci.matrix(SISPORTO), uci.matrix(["NSP"])[:, 0].astype(int), np.array(uci.texts("FileName"))),
        Data(np.array(rows, float), np.array([read[name] == "pathological" for name in records]), np.array(records)),
    )


def _predicted(learner: str, settings: dict[str, Any], data: Data, folds: Folds) -> Array:
    found = np.empty_like(data.truth)
    for train, test in folds:
        inputs = scaled(data.x[train], "min-max" if learner == "elm" else "z-score")
        fitted = trained(catalog.estimator(learner, **settings), inputs(data.x[train]), data.truth[train])
        found[test] = fitted.predict(inputs(data.x[test]))
    return found


def _uci(three: Data) -> Rows:
    two, rows = three[three.truth != 2], Rows([("Learner", *COLUMNS)])
    for name, (learner, settings, published) in _UCI.items():
        found = (_predicted(learner, settings, two, each.folds(10)) == two.truth for each in (two.by_row(), two))
        rows.append((name, published, *(percents(*(right[two.truth == k].mean() for k in (3, 1))) for right in found)))
    for name, (learner, settings, published) in _UCI_THREE.items():
        found = (_predicted(learner, settings, three, e.folds(FOLDS)) == three.truth for e in (three.by_row(), three))
        rows.append((name, published, *(percents(right.mean()) for right in found)))
    return rows


def quality(truth: Array, score: Array) -> float:
    """The geometric mean of sensitivity and specificity."""
    return math.sqrt(math.prod(rates(truth, score > 0)))


def _on_the_score(recipe: Recipe, data: Data) -> float:
    """Selection sees every record, and the settings are those that score best."""
    data = structs.replace(data, x=recipe.inputs(data)(data.x))
    recipe = structs.replace(recipe, selection="none", scaling="none")
    runs = [recipe.held_out(data, data.folds(FOLDS, seed)) for seed in range(REPEATS)]
    return float(np.mean([[quality(data.truth, score) for score in run] for run in runs], axis=0).max())


def _nested(recipe: Recipe, data: Data) -> float:
    found = np.empty((REPEATS, len(data.x)))
    for seed in range(REPEATS):
        for train, test in data.folds(FOLDS, seed):
            part = data[train]
            best = np.argmax([quality(part.truth, score) for score in recipe.held_out(part, part.folds(3, seed))])
            found[seed, test] = recipe.plain(part, recipe.inputs(part), recipe.candidates[best]).score(data.x[test])
    return float(np.mean([quality(data.truth, score) for score in found]))


def _ctu(data: Data) -> Rows:
    rows = Rows([("Features", *COLUMNS)])
    for name, (count, p, published) in _SETS.items():
        part, select = structs.replace(data, x=data.x[:, :count]), f"t-test:{p}" if p else "none"
        recipes = [Recipe.parse(learner, changes, select=select) for learner, changes in _LEARNERS.values()]
        ours = (percents(*(protocol(recipe, part) for recipe in recipes)) for protocol in (_on_the_score, _nested))
        rows.append((name, " / ".join(map(str, published)), *ours))
    return rows


def tables(loaded: tuple[Data, Data]) -> Tables:
    uci, ctu = loaded
    yield (
        f"UCI, {len(uci.x)} rows of {len(set(uci.subjects))} recordings: % of pathological / normal recognised",
        _uci(uci),
    )
    counts = f"{(~ctu.truth).sum()} normal and {ctu.truth.sum()} pathological"
    yield f"CTU-UHB, {counts}: quality index in % of {' / '.join(_LEARNERS)}", _ctu(ctu)
