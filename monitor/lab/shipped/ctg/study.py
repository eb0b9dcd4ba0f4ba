"""The acidemia model, trained on CTU-UHB's umbilical pH, and the published figures of fetal monitoring."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import cohen_kappa_score, confusion_matrix, log_loss

from dsp.blocks import Array
from dsp.ctg.guidelines import FIGO_2015
from dsp.ctg.risk import TASK
from dsp.ctg.risk_features import MEASURE_OF
from dsp.errors import InputError
from dsp.events import plain
from dsp.models import Card, Model
from monitor.lab.databases import database
from monitor.lab.folds import Folds, deal, splits
from monitor.lab.learners import freeze
from monitor.lab.metrics import calibration, interval, mean_auc
from monitor.lab.shipped.ctg import experts, reading
from monitor.lab.shipped.ctg.labours import Labour, read_labour

ACIDEMIA_PH, MILD_PH, NORMAL_PH = 7.05, 7.15, 7.20
# Signal loss says more about the ward than about the fetus, so the shipped model does without it.
FEATURES = [name for name, measure in MEASURE_OF.items() if measure != "loss"]
_PENALTIES = (10.0, 30.0, 100.0, 1000.0)
_REPEATS, _FOLDS = 10, 10
_SOFT_PH = 0.04

_CARD = Card(
    task=TASK,
    features=FEATURES,
    data="CTU-UHB Intrapartum Cardiotocography Database 1.0.0 (Chudacek et al. 2014, PhysioNet), at each record's end",
    licence="Open Data Commons Attribution 1.0",
    split=f"{_REPEATS} times {_FOLDS}-fold cross-validation by labour; scaling, penalty and calibration within folds",
    figures={},
    rebuild="bedside train --shipped ctg --data DIR --out dsp/weights",
    extra={"target": f"umbilical artery pH under {ACIDEMIA_PH}"},
)


def _labours(data: Path, thesis: bool) -> list[Labour]:
    labours = [read_labour(header, thesis) for header in sorted(database(data, "ctu-uhb").glob("*.hea"))]
    if sum(labour.ph < ACIDEMIA_PH for labour in labours) < 2 * _FOLDS:
        raise InputError(f"{data / 'ctu-uhb'} has fewer than {2 * _FOLDS} records with a pH under {ACIDEMIA_PH}")
    return labours


def _folds(ph: Array, seed: int) -> Folds:
    return splits(deal(np.arange(len(ph)), _FOLDS, ph < ACIDEMIA_PH, seed))


def _shrunk(x: Array, ph: Array, penalty: float) -> Model:
    """Logistic regression on a soft label: a pH of 7.06 is nearly a case, which makes the most of few cases."""
    center, scale = np.nanmean(x, axis=0), np.maximum(np.nanstd(x, axis=0), 1e-9)
    z, case = np.nan_to_num((x - center) / scale), 1 / (1 + np.exp((ph - ACIDEMIA_PH) / _SOFT_PH))
    estimator = LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-8)
    estimator.fit(np.vstack((z, z)), np.repeat((1, 0), len(z)), np.concatenate((case, 1 - case)))
    return freeze.network(_CARD, estimator, center, scale)


def fit(x: Array, ph: Array) -> Model:
    """The penalty and the calibration come from cross-validation within the labours given."""
    held_out = np.empty((len(_PENALTIES), len(x)))
    for train, test in _folds(ph, 0):
        held_out[:, test] = [_shrunk(x[train], ph[train], penalty).logit(x[test]) for penalty in _PENALTIES]
    cases, columns = ph < ACIDEMIA_PH, held_out[:, :, None]
    curves = [LogisticRegression(C=1e3, solver="newton-cholesky").fit(column, cases) for column in columns]
    best = int(np.argmin([log_loss(cases, c.predict_proba(column)) for c, column in zip(curves, columns, strict=True)]))
    model = _shrunk(x, ph, _PENALTIES[best])
    model.arrays["calibration"] = np.array([curves[best].coef_[0, 0], curves[best].intercept_[0]])
    return model


def _sensitivity(truth: Array, score: Array, false_share: float) -> float:
    return float(np.mean(score[truth] > np.quantile(score[~truth], 1 - false_share, method="higher")))


def _ranking(truth: Array, repeats: Array) -> dict[str, Any]:
    """Each figure is the mean over the repeats; the interval is that of the mean AUC, drawing labours."""
    return {
        "auc": round(mean_auc(truth, repeats.T), 3),
        "auc_95": np.round(interval(mean_auc, truth, repeats.T, draws=500), 3),
        **{
            f"sensitivity_at_{percent}": round(np.mean([_sensitivity(truth, s, percent / 100) for s in repeats]), 3)
            for percent in (10, 15)
        },
    }


def _tables(labours: Sequence[Labour], names: Sequence[str]) -> tuple[Array, Array, Array]:
    at_end = np.array([[labour.at_end[name] for name in names] for labour in labours])
    earlier = np.array([[labour.earlier[name] for name in names] for labour in labours])
    return at_end, earlier, np.array([labour.ph for labour in labours])


def cross_validate(labours: Sequence[Labour], names: Sequence[str], repeats: int = _REPEATS) -> dict[str, Any]:
    at_end, earlier, ph = _tables(labours, names)
    risks = np.empty((2, repeats, len(ph)))
    for repeat in range(repeats):
        for train, test in _folds(ph, repeat + 1):
            model = fit(at_end[train], ph[train])
            risks[:, repeat, test] = model.predict(at_end[test]), model.predict(earlier[test])
    figures: dict[str, Any] = {
        moment: {f"ph_under_{limit}": _ranking(ph < limit, risk) for limit in (ACIDEMIA_PH, MILD_PH)}
        for moment, risk in zip(("at_end", "30min_before"), risks, strict=True)
    }
    cases, bands = np.broadcast_to(ph < ACIDEMIA_PH, risks[0].shape), np.digitize(risks[0], (0.03, 0.1, 0.25))
    figures["calibration"] = [
        {"labours": round(rows / repeats), "predicted": round(predicted, 3), "observed": round(observed, 3)}
        for rows, predicted, observed in calibration(cases, risks[0], bands)
    ]
    return figures


def _class_agreement(labours: Sequence[Labour], majority: dict[str, str]) -> dict[str, Any]:
    figures, classes = {}, list(FIGO_2015.classes)
    for half, chosen in experts.HALVES.items():
        read = [(majority[x.name], x.figo_at_30min) for x in labours[chosen] if majority.get(x.name) in classes]
        theirs, ours = zip(*(pair for pair in read if pair[1]), strict=True)
        figures[half] = {
            "not_classed": len(read) - len(ours),
            "agreement_percent": round(100 * np.mean(np.equal(theirs, ours)), 1),
            "kappa": round(cohen_kappa_score(theirs, ours), 2),
            "experts_by_ours": confusion_matrix(theirs, ours, labels=classes),
        }
    return figures


def alarm_burden(labours: Sequence[Labour]) -> dict[str, Any]:
    """By code, and over all. An alarm counts at the highest priority that it reached."""
    hours = sum(labour.hours for labour in labours)

    def burden(code: str | None) -> dict[str, float]:
        chosen = [[alarm for alarm in labour.alarms if code in (None, alarm.code)] for labour in labours]
        high = [any(a.priority == "high" and (code or a.category == "physiological") for a in each) for each in chosen]
        priorities = [alarm.priority for each in chosen for alarm in each]
        return {
            "low_per_hour": round(priorities.count("low") / hours, 2),
            "medium_or_high_per_hour": round((len(priorities) - priorities.count("low")) / hours, 2),
            "labours_with_a_high_one_percent": round(100 * float(np.mean(high))),
        }

    codes = sorted({alarm.code for labour in labours for alarm in labour.alarms})
    return {
        "labours": len(labours),
        "hours": round(hours),
        "all": burden(None),
        **{code: burden(code) for code in codes},
    }


def _majority(data: Path) -> dict[str, str]:
    return {row["record"]: row["majority"] for row in experts.table(data / "ctu-uhb" / "expert-votes-part1.csv")}


def rebuild(data: Path, out: Path) -> None:
    labours = _labours(data, thesis=False)
    at_end, _, ph = _tables(labours, FEATURES)
    risk = fit(at_end, ph)
    risk.card.figures = plain(cross_validate(labours, FEATURES))
    windows = reading.Windows(labours)
    reader = reading.fit(windows.data, windows.clear)
    reader.card.figures = plain(reading.figures(labours, windows, _majority(data))["shipped"])
    for model in (risk, reader):
        model.save(out / f"{model.card.task}.npz")


def validate(data: Path) -> dict[str, Any]:
    labours, majority = _labours(data, thesis=True), _majority(data)
    thesis = [name for name in labours[0].at_end if name not in MEASURE_OF]
    return {
        "acidemia": cross_validate(labours, FEATURES),
        "acidemia_with_signal_loss": cross_validate(labours, list(MEASURE_OF)),
        "acidemia_from_thesis_features": cross_validate(labours, thesis, repeats=3),
        "figo_at_30min": _class_agreement(labours, majority),
        "reading_at_30min": reading.figures(labours, reading.Windows(labours), majority),
        "alarms_with_normal_ph": {
            half: alarm_burden([labour for labour in labours[chosen] if labour.ph >= NORMAL_PH])
            for half, chosen in experts.HALVES.items()
        },
        "alarms_with_acidemia": {
            half: alarm_burden([labour for labour in labours[chosen] if labour.ph < ACIDEMIA_PH])
            for half, chosen in experts.HALVES.items()
        },
        "episodes": experts.event_agreement(database(data, "fhrma")),
        "false_signals": experts.false_signals(database(data, "fhrma-false-signals")),
    }
