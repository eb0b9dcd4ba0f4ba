"""The HRV study: the three research indices, and how well beats are cleaned without labels."""

from pathlib import Path
from typing import Any, get_args

import numpy as np
from msgspec import Struct, structs

from dsp.hrv import long_term, patterns, tachogram, wavelets
from dsp.hrv.settings import DEFAULTS, Rule
from dsp.hrv.standard import time_domain
from dsp.models import Card, Model
from monitor.lab.databases import files, read_beats
from monitor.lab.shipped.hrv.cohorts import Cohort, last_values, paf_cohorts, vtvf_cohort, windows_outside_af
from monitor.lab.shipped.hrv.models import INNER_FOLDS, OUTER_FOLDS, REPEATS, Study, figures

_TIMING = {
    "ectopy": patterns.ECTOPY_KEYS,
    "ectopy_rate": patterns.ECTOPY_KEYS + patterns.RATE_KEYS,
    "timing": patterns.KEYS,
}
_PAF = _TIMING | {
    "plain_48": long_term.KEYS[:48],
    "norm_48": long_term.KEYS[48:],
    "all": patterns.KEYS + long_term.KEYS,
}
_AFPDB = "PAF Prediction Challenge Database (Moody, Goldberger, McClennen and Swiryn, 2001), PhysioNet"
_MVTDB = "Spontaneous Ventricular Tachyarrhythmia Database 1.0 (Medtronic, Inc.), PhysioNet"
_SPLIT = f"by subject: {REPEATS} times {OUTER_FOLDS} folds, with all choices made in {INNER_FOLDS} inner folds"


class Task(Struct):
    name: str
    cohort: Cohort
    groups: dict[str, tuple[str, ...]]
    data: str

    def card(self) -> Card:
        return Card(
            task=self.name,
            features=[],
            data=self.data,
            licence="Open Data Commons Attribution License v1.0",
            split=_SPLIT,
            figures={},
            rebuild="bedside train --shipped hrv --data DIR --out dsp/weights",
        )

    def judged(self, *groups: str) -> dict[str, Any]:
        offered = {group: self.groups[group] for group in groups or self.groups}
        return figures(self.cohort, Study(self.cohort, offered, self.card()).nested())

    def model(self) -> Model:
        """What the judged procedure gives on all subjects, cut down to the features that it uses."""
        study, rows = Study(self.cohort, self.groups, self.card()), np.arange(len(self.cohort.rows))
        chosen = study.choose(rows)
        model = study.fitted(chosen, rows)
        used = np.flatnonzero(np.isfinite(model.arrays["scale"]))
        arrays = model.arrays | {key: model.arrays[key][used] for key in ("center", "scale", "w0")}
        features = [self.groups[chosen.group][k] for k in used]
        return Model(structs.replace(model.card, features=features, figures=self.judged()), arrays)


def _tasks(data: Path) -> list[Task]:
    screening, imminent = paf_cohorts(data)
    return [
        Task("paf_screening", screening, _PAF, _AFPDB),
        Task("paf_imminent", imminent, _PAF, _AFPDB),
        Task("vtvf_risk", vtvf_cohort(data), _TIMING | {"wavelet": wavelets.KEYS}, _MVTDB),
    ]


def rebuild(data: Path, out: Path) -> None:
    for task in _tasks(data):
        task.model().save(out / f"{task.name}.npz")


def _healthy_rows(data: Path) -> list[dict[str, Any]]:
    """The first half of each hour of healthy subjects."""
    rows = []
    for path in files(data, "nsr2db", "*.ecg"):
        times_s = read_beats(path)[0]
        for start_s in np.arange(times_s[0], times_s[-1] - 1810, 3600):
            if len(part := times_s[(times_s >= start_s) & (times_s < start_s + 1810)] - start_s):
                rows.append(
                    last_values(part, ("hrv_long", "paf_features"))
                    | {"vtvf": last_values(part, ("hrv_wavelet", "vtvf_features"))}
                )
    return [row for row in rows if row["hr_bpm_all"] is not None]


def cleaning_figures(data: Path) -> dict[str, Any]:
    """RMSSD without labels over RMSSD with the reviewed labels. The rule `auto` was made on other databases."""
    rules = [rule for rule in get_args(Rule) if rule != "labels"]
    ratios, valid = [], []
    for times_s, labels in windows_outside_af(data):
        reviewed = tachogram(times_s, labels.tolist(), cleaning="labels")
        if reviewed.corrected_pct < 50:
            found = {rule: tachogram(times_s, cleaning=rule) for rule in rules}
            rmssd_ms = np.array([time_domain(series.nn_ms)["rmssd_ms"] for series in found.values()])
            ratios.append(rmssd_ms / time_domain(reviewed.nn_ms)["rmssd_ms"])
            valid.append(found["auto"].corrected_pct <= DEFAULTS.max_corrected_pct)
    columns = dict(zip(rules, np.array(ratios).T, strict=True))
    columns["auto_where_valid"] = columns["auto"][valid]
    return {
        rule: {
            "windows": len(column),
            "within_5_pct": round(100 * float(np.mean(np.abs(column - 1) <= 0.05)), 1),
            "over_10_pct_high": round(100 * float(np.mean(column > 1.1)), 1),
            "over_10_pct_low": round(100 * float(np.mean(column < 0.9)), 1),
            "ratio_95th_percentile": round(float(np.percentile(column, 95)), 2),
        }
        for rule, column in columns.items()
    }


def validate(data: Path) -> dict[str, Any]:
    result: dict[str, Any] = {"cleaning": cleaning_figures(data)}
    healthy = _healthy_rows(data)
    for task in _tasks(data):
        model, vtvf = task.model(), task.name == "vtvf_risk"
        called = [model.probability(row["vtvf"] if vtvf else row) >= 0.5 for row in healthy]
        result[task.name] = model.card.figures | {
            "features": model.card.features,
            "healthy_windows": len(called),
            "healthy_windows_called_pct": round(100 * float(np.mean(called)), 1),
            **{f"{group}_alone": task.judged(group) for group in (["wavelet"] if vtvf else ["plain_48", "norm_48"])},
        }
        if vtvf:
            result[task.name]["120_s_ahead"] = structs.replace(task, cohort=vtvf_cohort(data, 120.0)).judged()
    return result
