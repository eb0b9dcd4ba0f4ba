"""The network that marks waves (LUDB) and the model of hypertrophy (PTB-XL), each cross-validated by subject."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from dsp.blocks import Array
from dsp.events import plain
from dsp.models import Card, Model, shipped
from dsp.twelve_lead import features, lvh, network
from dsp.twelve_lead.median import NoBeat
from dsp.twelve_lead.reading import Reading, read
from monitor.lab import metrics
from monitor.lab.folds import deal, splits
from monitor.lab.learners import freeze
from monitor.lab.shipped.twelve_lead import waves
from monitor.lab.shipped.twelve_lead.records import INTERVALS, Delineated, Diagnosed, Resting, ludb, ptb_xl

Weights = Mapping[str, Array]

REBUILD = "bedside train --shipped twelve-lead --data DIR --out dsp/weights"
LUDB_FOLDS, PTB_FOLDS = 4, 10
LEAD_SETS = {"twelve_leads": None, "II_and_V1": ("II", "V1"), "II": ("II",)}
# Each verdict, with the measure that it rests on.
CRITERIA = {
    "sokolow_lyon": "sokolow_lyon_mv",
    "cornell": "cornell_mv",
    "cornell_product": "cornell_product_mv_ms",
    "gubner": "gubner_mv",
    "romhilt_estes": "romhilt_estes_points",
    "peguero_lo_presti": "peguero_lo_presti_mv",
    **{f"crta{k}": f"crta{k}_mv" for k in range(1, 7)},
    "rec_crta": "rec_crta_mv",
    "weighted_sum": "weighted_sum_mv",
    "fuzzy_rule": "fuzzy_grade",
}


def _read(ecg: Resting | None, weights: Weights, leads: Sequence[str] | None = None) -> Reading | None:
    if ecg is None or (beat := ecg.beat) is None:
        return None
    if leads is not None:
        beat = structs.replace(beat, readable=beat.readable & [channel.name in leads for channel in ecg.channels])
    try:
        return read(beat, ecg.channels, weights, "fridericia") if beat.readable.any() else None
    except NoBeat:
        return None


def _train(records: Sequence[Delineated]) -> dict[str, Array]:
    return waves.train([example for record in records for example in record.examples()])


def _errors(errors_ms: Array, wanted: Array) -> dict[str, float]:
    given = errors_ms[np.isfinite(errors_ms)]
    return {
        "records": int(wanted.sum()),
        "measured": len(given),
        "mean": round(given.mean(), 1),
        "sd": round(given.std(), 1),
    }


def interval_figures(records: Sequence[Delineated], weights: Sequence[Weights]) -> dict[str, Any]:
    """Errors in ms of each record as read with its own weights."""
    reference_ms = np.array([record.reference_ms() for record in records])
    figures: dict[str, Any] = {}
    for name, leads in LEAD_SETS.items():
        readings = [_read(record.ecg, own, leads) for record, own in zip(records, weights, strict=True)]
        given_ms = np.array([[each and each.intervals[key] for key in INTERVALS] for each in readings], float)
        errors_ms, wanted = given_ms - reference_ms, np.isfinite(reference_ms)
        figures[name] = {key: _errors(errors_ms[:, k], wanted[:, k]) for k, key in enumerate(INTERVALS)}
        if leads is None:
            # How the leads are pooled was chosen on the second, fourth ... record.
            figures["twelve_leads_not_tuned_on"] = {
                key: _errors(errors_ms[::2, k], wanted[::2, k]) for k, key in enumerate(INTERVALS)
            }
            figures["pr_without_p_wave"] = {
                "records": int((~wanted[:, 0]).sum()),
                "given": int(np.isfinite(given_ms[~wanted[:, 0], 0]).sum()),
            }
    return figures


def cross_validate_waves(records: Sequence[Delineated]) -> dict[str, Any]:
    # In pairs, so that each fold has records that tuned the pooling of leads and records that did not.
    fold = deal(np.arange(len(records)) // 2, LUDB_FOLDS)
    trained = [_train([records[k] for k in rows]) for rows, _ in splits(fold)]
    return interval_figures(records, [trained[k] for k in fold])


def _row(reading: Reading | None, record: Diagnosed) -> Array:
    if reading is None or len(reading.leads_mv) < 12:
        return np.full(len(features.SHIPPED), np.nan)
    inputs = lvh.model_inputs(reading, record.patient)
    return np.array([inputs[name] for name in features.SHIPPED], float)


def fit_lvh(x: Array, truth: Array, figures: dict[str, Any] | None = None) -> Model:
    from sklearn.linear_model import LogisticRegression

    whole = np.isfinite(x).all(axis=1)
    x, truth = x[whole], truth[whole]
    center, scale = x.mean(axis=0), x.std(axis=0)
    card = Card(
        task=lvh.TASK,
        features=list(features.SHIPPED),
        data=f"{len(x)} records of PTB-XL 1.0.3 (Wagner et al. 2020, PhysioNet), {truth.sum()} of them with LVH. "
        "The labels are cardiologists' readings of the ECG, not echocardiography",
        licence="CC BY 4.0",
        split=f"{PTB_FOLDS} folds by patient",
        figures=plain(figures or {}),
        rebuild=REBUILD,
    )
    return freeze.network(card, LogisticRegression(C=0.1).fit((x - center) / scale, truth), center, scale)


def _rates(truth: Array, called: Array) -> dict[str, float]:
    sensitivity, specificity = metrics.rates(truth, called)
    return {"sensitivity": round(100 * sensitivity, 1), "specificity": round(100 * specificity, 1)}


def study_lvh(records: Sequence[Diagnosed], weights: Weights) -> tuple[Model, dict[str, Any]]:
    """The model fitted on all records, and figures in which a record without a result counts as negative."""
    readings = [_read(record.ecg, weights) for record in records]
    x = np.array([_row(reading, record) for reading, record in zip(readings, records, strict=True)])
    truth, subjects = np.array(["LVH" in r.codes for r in records]), np.array([r.subject for r in records])
    has_result, score = np.isfinite(x).any(axis=1), np.zeros(len(x))
    for train, test in splits(deal(subjects, PTB_FOLDS, truth, seed=0)):
        score[test] = fit_lvh(x[train], truth[train]).predict(x[test]) * has_result[test]
    held_out = {
        "auc": round(metrics.auc(truth, score), 3),
        "auc_95": [round(edge, 3) for edge in metrics.interval(metrics.auc, truth, score, subjects)],
        **_rates(truth, score >= 0.5),
        "brier": round(metrics.brier(truth, score), 3),
    }
    model = fit_lvh(x, truth, held_out)
    values = [
        lvh.NOTHING if reading is None else lvh.assess(reading, record.patient, model, None)[0]
        for reading, record in zip(readings, records, strict=True)
    ]
    criteria = {
        verdict: _rates(truth, np.array([bool(each[verdict]) for each in values]))
        | {"auc": round(metrics.auc(truth, np.array([each[measure] or 0 for each in values])), 3)}
        for verdict, measure in CRITERIA.items()
    }
    pairs = np.array([(x[k], _row(_read(r.fast, weights), r)) for k, r in enumerate(records) if r.fast is not None])
    gaps = np.abs(model.predict(pairs[:, 0]) - model.predict(pairs[:, 1])) if len(pairs) else np.full(1, np.nan)
    has_pr = np.array([reading is not None and reading.intervals["pr_ms"] is not None for reading in readings])
    afib, sinus = (np.array([code in record.codes for record in records]) for code in ("AFIB", "SR"))
    return model, {
        "records": len(records),
        "with_lvh": int(truth.sum()),
        "with_result": int(has_result.sum()),
        "probability": held_out,
        "probability_over_0.2": _rates(truth, score >= 0.2),
        "criteria": criteria,
        "100_against_500_hz": {"records": len(pairs), "mean": round(gaps.mean(), 4), "largest": round(gaps.max(), 4)},
        "pr_given": {"afib": [has_pr[afib].sum(), afib.sum()], "sinus_rhythm": [has_pr[sinus].sum(), sinus.sum()]},
    }


def waves_model(records: Sequence[Delineated]) -> Model:
    card = Card(
        task=network.TASK,
        features=list(network.INPUTS),
        data=f"{len(records)} records of the Lobachevsky University Electrocardiography Database 1.0.1 "
        "(Kalyakulina et al. 2020, PhysioNet)",
        licence="ODC-By 1.0",
        split=f"{LUDB_FOLDS} folds by subject",
        figures={"see": "docs/validation.md"},
        rebuild=REBUILD,
        extra={"note": "w0 and b0 are the first layer; dsp.twelve_lead.network runs the convolutions after it"},
    )
    unscaled = {"center": np.zeros(len(network.INPUTS)), "scale": np.ones(len(network.INPUTS))}
    return Model(card, _train(records) | unscaled)


def rebuild(data: Path, out: Path) -> None:
    delineated, diagnosed = ludb(data), ptb_xl(data)
    marker = waves_model(delineated)
    marker.save(out / f"{network.TASK}.npz")
    study_lvh(diagnosed, marker.arrays)[0].save(out / f"{lvh.TASK}.npz")


def validate(data: Path) -> dict[str, Any]:
    delineated, diagnosed = ludb(data), ptb_xl(data)
    return {"intervals": cross_validate_waves(delineated), "lvh": study_lvh(diagnosed, shipped(network.TASK).arrays)[1]}
