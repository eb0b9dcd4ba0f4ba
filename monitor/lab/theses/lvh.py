"""Mahrous (2018): nine voltage criteria for left ventricular hypertrophy and his own rule, here on PTB-XL."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.twelve_lead import criteria
from monitor.config import BedConfig
from monitor.config.sources import open_recording
from monitor.lab.bench import table
from monitor.lab.bench.extract import Extractor
from monitor.lab.databases import database
from monitor.lab.metrics import rates
from monitor.lab.theses.rows import COLUMNS, Rows, Tables, percents

DRAWS, CASES, CONTROLS = 200, 11, 14
WEIGHTS = (0.1, 0.3, 0.5, 0.7)

# Each verdict's name, and its published sensitivity and specificity.
_PUBLISHED = {
    "sokolow_lyon": ("Sokolow-Lyon", "82 / 93"),
    "cornell": ("Cornell", "100 / 93"),
    "rec_crta": ("REC-CRTA", "100 / 57"),
    "crta1": ("CRTA1", "55 / 93"),
    "crta2": ("CRTA2", "73 / 93"),
    "crta3": ("CRTA3", "82 / 100"),
    "crta4": ("CRTA4", "82 / 100"),
    "crta5": ("CRTA5", "82 / 86"),
    "crta6": ("CRTA6", "82 / 71"),
    "fuzzy_rule": ("His rule, with his limits", "100 / 100"),
}


class Ecgs(Struct):
    rows: list[dict[str, Any]]
    truth: Array
    male: Array
    patients: Array

    def holds(self, verdict: str) -> Array:
        """A record that cannot be measured counts as negative."""
        return np.array([bool(row[verdict]) for row in self.rows])

    def sums_mv(self, weight: float) -> Array:
        inputs = ({name: row.get(name) or 0.0 for name in criteria.INPUTS} for row in self.rows)
        return np.array([criteria.criteria(each, "male", weight)["weighted_sum_mv"] for each in inputs])


def load(data: Path) -> Ecgs:
    folder = database(data, "ptb-xl")
    labels, rows = table.read(folder / "labels.csv"), list[dict[str, Any]]()
    male = np.array(labels.texts("sex")) != "F"
    for record, is_male in zip(labels.texts("record"), male, strict=True):
        config = BedConfig(sex="male" if is_male else "female")
        rows += Extractor(open_recording(folder / record), ["lvh", "amplitudes"], config, last=True).rows()
    truth = np.array(["LVH" in codes.split() for codes in labels.texts("codes")])
    return Ecgs(rows, truth, male, np.array(labels.texts("patient")))


def _draws(ecgs: Ecgs) -> list[tuple[Array, Array]]:
    """A sample of his size, and the records of all other patients."""
    random, found = np.random.default_rng(0), []
    for _ in range(DRAWS):
        groups = (ecgs.truth, CASES), (~ecgs.truth, CONTROLS)
        sample = np.concatenate([random.choice(np.flatnonzero(group), size, replace=False) for group, size in groups])
        found.append((sample, np.flatnonzero(~np.isin(ecgs.patients, ecgs.patients[sample]))))
    return found


def _tuned(ecgs: Ecgs, draws: list[tuple[Array, Array]]) -> list[Array]:
    """For each draw, the calls of his rule with the weight and the two limits that suit its sample best."""
    either = ecgs.holds("cornell") | ecgs.holds("rec_crta")
    many = sum(ecgs.holds(f"crta{k}").astype(int) for k in range(1, 7)) >= 5
    sure, sums_mv = ecgs.holds("cornell") & ecgs.holds("sokolow_lyon") & many, [ecgs.sums_mv(x) for x in WEIGHTS]

    def best(sum_mv: Array, sample: Array) -> Array:
        called = np.empty(len(sum_mv), bool)
        for sex in (ecgs.male, ~ecgs.male):
            own = sample[sex[sample]]
            limits_mv = [0.0, *(sum(pair) / 2 for pair in itertools.pairwise(np.sort(sum_mv[own]))), np.inf]
            calls = sure | (either & (sum_mv > np.array(limits_mv)[:, None]))
            called[sex] = calls[(calls[:, own] == ecgs.truth[own]).sum(axis=1).argmax(), sex]
        return called

    options = [np.array([best(sum_mv, sample) for sum_mv in sums_mv]) for sample, _ in draws]
    return [
        x[(x[:, rows] == ecgs.truth[rows]).sum(axis=1).argmax()] for x, (rows, _) in zip(options, draws, strict=True)
    ]


def tables(ecgs: Ecgs) -> Tables:
    rows, draws = Rows([("Criterion", *COLUMNS)]), _draws(ecgs)
    calls = {names: [ecgs.holds(verdict)] * DRAWS for verdict, names in _PUBLISHED.items()}
    calls["His rule, tuned on the sample", "100 / 100"] = _tuned(ecgs, draws)
    for names, called in calls.items():
        found = [
            [rates(ecgs.truth[part], own[part]) for part in parts] for own, parts in zip(called, draws, strict=True)
        ]
        rows.append((*names, *(percents(*pair) for pair in np.mean(found, axis=0))))
    yield f"Sensitivity / specificity in %; {len(ecgs.rows)} records, {ecgs.truth.sum()} with LVH", rows
