"""The acidemia model, trained on CTU-UHB's umbilical pH, and the published figures of fetal monitoring."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import cohen_kappa_score, confusion_matrix, log_loss

from devices.files import open_file
from devices.source import Options
from dsp.blocks import Array
from dsp.ctg.features import WINDOW_S, thesis_features
from dsp.ctg.fetus import History
from dsp.ctg.guidelines import FIGO_2015
from dsp.ctg.risk import TASK
from dsp.ctg.risk_features import MEASURE_OF, risk_features
from dsp.ctg.trace import RATE_HZ
from dsp.errors import InputError
from dsp.events import Alarm, Event, Index, plain
from dsp.models import Card, Model
from dsp.stage import Finding
from monitor.bed import Bed
from monitor.config import BedConfig
from monitor.lab.databases import database
from monitor.lab.folds import Folds, deal, splits
from monitor.lab.learners import freeze
from monitor.lab.metrics import calibration, interval, mean_auc
from monitor.lab.shipped.ctg import experts
from monitor.offline.analyze import play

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


class Labour(Struct):
    name: str
    ph: float
    hours: float
    at_end: dict[str, float]
    earlier: dict[str, float]  # 30 minutes before the end
    figo_at_30min: str | None
    alarms: Counter[str]


class _ListeningBed(Bed):
    """Keeps what the `ctg` analysis hands to `ctg-risk`, which cannot run before its model is made."""

    histories: tuple[History, ...] = ()

    def report(self, findings: Iterable[Finding]) -> list[Event]:
        findings = list(findings)
        self.histories += tuple(finding for finding in findings if isinstance(finding, History))
        return super().report(findings)


def read_labour(header: Path, thesis: bool = False) -> Labour:
    ph = re.search(r"(?m)^#\s*pH\s+(\d\.?\d*)", header.read_text(encoding="utf-8", errors="replace"))
    recording = open_file(header, Options())
    bed = _ListeningBed(header.stem, recording, BedConfig(only=["ctg"]), strict=True)
    events = [event for events in play(bed, recording) for event in events]
    if ph is None or not bed.histories:
        raise InputError(f"{header} needs a comment `#pH 7.25` and a minute of signal")
    last = bed.histories[-1]
    earlier = min(bed.histories, key=lambda history: abs(history.at - (last.at - 1800)))
    at_end, before = (
        risk_features(each) | (thesis_features(each.bpm[-WINDOW_S * RATE_HZ :]) if thesis else {})
        for each in (last, earlier)
    )
    classes = (e.values["figo"] for e in events if isinstance(e, Index) and (e.name, e.t) == ("ctg_class", 1800))
    alarms = Counter(e.code for e in events if isinstance(e, Alarm) and e.phase == "start")
    return Labour(header.stem, float(ph[1]), bed.now_s / 3600, at_end, before, next(classes, None), alarms)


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


def _class_agreement(labours: Sequence[Labour], votes: Path) -> dict[str, Any]:
    majority = {row["record"]: row["majority"] for row in experts.table(votes)}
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


def _alarms_per_hour(labours: Sequence[Labour]) -> dict[str, Any]:
    hours, counts = sum(x.hours for x in labours), sum((x.alarms for x in labours), Counter[str]())
    figures: dict[str, Any] = {"labours": len(labours), "hours": round(hours)}
    for code, count in sorted(counts.items()):
        share = np.mean([code in labour.alarms for labour in labours])
        figures[code] = {"per_hour": round(count / hours, 2), "labours_percent": round(100 * share)}
    return figures


def rebuild(data: Path, out: Path) -> None:
    labours = _labours(data, thesis=False)
    at_end, _, ph = _tables(labours, FEATURES)
    model = fit(at_end, ph)
    model.card.figures = plain(cross_validate(labours, FEATURES))
    model.save(out / f"{TASK}.npz")


def validate(data: Path) -> dict[str, Any]:
    labours = _labours(data, thesis=True)
    thesis = [name for name in labours[0].at_end if name not in MEASURE_OF]
    return {
        "acidemia": cross_validate(labours, FEATURES),
        "acidemia_with_signal_loss": cross_validate(labours, list(MEASURE_OF)),
        "acidemia_from_thesis_features": cross_validate(labours, thesis, repeats=3),
        "figo_at_30min": _class_agreement(labours, data / "ctu-uhb" / "expert-votes-part1.csv"),
        "alarms_with_normal_ph": _alarms_per_hour([labour for labour in labours if labour.ph >= NORMAL_PH]),
        "alarms_with_acidemia": _alarms_per_hour([labour for labour in labours if labour.ph < ACIDEMIA_PH]),
        "episodes": experts.event_agreement(database(data, "fhrma")),
        "false_signals": experts.false_signals(database(data, "fhrma-false-signals")),
    }
