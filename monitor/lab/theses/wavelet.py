"""Bilgin (2008): networks on the wavelet energies of the intervals before VT or VF.

Their targets are worked out from the same energies, so they show how well a network copies a formula, and no more.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.hrv import tachogram, wavelets
from dsp.hrv.theses import bilgin_indices
from monitor.lab.bench.recipe import Data, scaled
from monitor.lab.databases import files, read_beats
from monitor.lab.learners.networks import MarquardtRegressor
from monitor.lab.theses.rows import COLUMNS, Rows, Tables, percents

FOLDS, STARTS, TESTED = 5, 3, 35
WAVELETS = ("db4", "db8", "db10", "db16", "db20")

# Test accuracy for each wavelet, by cleaning and inputs.
_BALANCE = {
    ("none", "ad"): "97 / 89 / 97 / 94 / 97",
    ("none", "d"): "97 / 94 / 97 / 94 / 91",
    ("none", "a"): "89 / 89 / 86 / 89 / 88",
    ("bilgin", "ad"): "94 / 86 / 94 / 94 / 84",
    ("bilgin", "d"): "97 / 89 / 91 / 97 / 94",
    ("bilgin", "a"): "63 / 77 / 86 / 69 / 60",
}
_DOMINANT = {"vlf": "VLF1: 97", "lf": "LF2: 74", "hf": "HF7: 69"}


class Series(Struct):
    patients: Array
    values: dict[tuple[str, str], list[dict[str, float]]]  # by cleaning and wavelet

    def columns(self, cleaning: str, wavelet: str, names: Sequence[str]) -> Array:
        return np.array([[row[f"bilgin_{name}"] for name in names] for row in self.values[cleaning, wavelet]])


def load(data: Path) -> Series:
    """As in the thesis, each series is one window, with the start of its arrhythmia."""
    paths = files(data, "mvtdb", "*_v[tf]*.qrs")
    beats_s, values = [read_beats(path)[0] for path in paths], dict[tuple[str, str], list[dict[str, float]]]()
    for cleaning in ("none", "bilgin"):
        series_ms = [tachogram(times_s, cleaning=cleaning).normal()[1] for times_s in beats_s]
        values |= {(cleaning, name): [bilgin_indices(nn_ms, name) for nn_ms in series_ms] for name in WAVELETS}
    return Series(np.array([path.stem[:4] for path in paths]), values)


def _right(train: Data, test: Data, hidden: tuple[int, ...], seed: int = 0) -> Array:
    inputs = scaled(np.log(train.x), "z-score")
    network = MarquardtRegressor(hidden, max_iter=40, random_state=seed).fit(inputs(np.log(train.x)), train.truth)
    levels = (
        network.predict(inputs(np.log(test.x)))
        .round()
        .clip(train.truth.min(), max(train.truth.max(), test.truth.max()))
    )
    return np.asarray(levels == test.truth)


def _as_published(data: Data, hidden: tuple[int, ...]) -> float:
    """The last 35 series are the test, and the best run counts."""
    return max(_right(data[:-TESTED], data[-TESTED:], hidden, seed).mean() for seed in range(STARTS))


def _apart(data: Data, hidden: tuple[int, ...]) -> float:
    return np.concatenate([_right(data[train], data[test], hidden) for train, test in data.folds(FOLDS)]).mean()


def _balance(series: Series) -> Rows:
    rows = Rows([("Signal, inputs", *COLUMNS)])
    for (cleaning, letters), published in _BALANCE.items():
        names, sets = [f"{letter}{level + 1}_rms_ms" for letter in letters for level in range(wavelets.LEVELS)], []
        for wavelet in WAVELETS:
            ratios = series.columns(cleaning, wavelet, ["dwt_lf_hf"])[:, 0].tolist()
            classes = np.array([wavelets.BALANCES.index(wavelets.balance(ratio) or "") - 1 for ratio in ratios])
            sets.append(Data(series.columns(cleaning, wavelet, names), classes, series.patients))
        name = f"{'With ectopics' if cleaning == 'none' else 'Cleaned'}, {' + '.join(letters.upper())}"
        rows.append((name, published, *(percents(*(f(each, (10,)) for each in sets)) for f in (_as_published, _apart))))
    return rows


def _dominant(series: Series) -> Rows:
    rows, hidden = Rows([("Band", *COLUMNS)]), (10, 10)
    for band, published in _DOMINANT.items():
        names = [f"{band}{k + 1}" for k in range(len(wavelets.SUB_BANDS[band]))]
        levels = series.columns("bilgin", "db4", [f"{band}_level"])[:, 0]
        sets = [Data(series.columns("bilgin", "db4", [f"{name}_ms2"]), levels, series.patients) for name in names]
        on_test = [_as_published(each, hidden) for each in sets]
        chosen, right = [], []
        for train, test in sets[0].folds(FOLDS):
            inner, held = sets[0][train].folds(3)[0]
            chosen.append(
                int(np.argmax([_right(each[train[inner]], each[train[held]], hidden).mean() for each in sets]))
            )
            right += _right(sets[chosen[-1]][train], sets[chosen[-1]][test], hidden).tolist()
        best = f"{names[np.argmax(on_test)].upper()}: {percents(max(on_test))}"
        apart = f"{', '.join(names[k].upper() for k in sorted(set(chosen)))}: {percents(sum(right) / len(right))}"
        rows.append((band.upper(), published, best, apart))
    return rows


def tables(series: Series) -> Tables:
    yield f"Balance class of {len(series.patients)} series: accuracy in % with {' / '.join(WAVELETS)}", _balance(series)
    yield "The dominant sub-band, and its accuracy in % for the level of the whole band", _dominant(series)
