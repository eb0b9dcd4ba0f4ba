"""Rebuilding the apnea model, and the published figures for sleep apnea and the breathing rate."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from scipy.signal import periodogram
from scipy.stats import spearmanr

from devices.arrays import Beats
from dsp.blocks import Array
from dsp.events import Index
from dsp.models import Model, shipped
from dsp.sleep import epoch
from dsp.sleep.minute import NAMES
from dsp.sleep.respiration import FASTEST_HZ, SLOWEST_HZ, WINDOW_S
from monitor.config.sources import SourceLike
from monitor.lab import databases
from monitor.lab.shipped.apnea.model import Night, fit, log_odds, minute_figures, nights, rate_per_h, train
from monitor.offline.analyze import analyze

# The thesis's Model 9 is k = 15 neighbours on these, and on the spread of the QRS area, which the nights lack.
_MODEL_9 = [NAMES.index(epoch.NAMES[number - 1]) for number in (1, 2, 3, 6, 8, 10, 12, 13, 14)]
_MODEL_9_MINUTES = (10, 70)


def _scored(model: Model, chosen: Sequence[Night]) -> dict[str, Any]:
    return minute_figures(chosen, [log_odds(model, night) for night in chosen])


def _classes(chosen: Sequence[Night], called: Array) -> dict[str, Any]:
    table = np.zeros((3, 3), int)
    np.add.at(table, (np.array([night.grade for night in chosen]), called), 1)
    return {"rows_by_ahi_columns_called": table.tolist(), "right": int(table.trace()), "of": len(chosen)}


def _agreement(model: Model, chosen: Sequence[Night]) -> dict[str, Any]:
    rates, ahi = np.array([rate_per_h(night, log_odds(model, night)) for night in chosen]), [n.ahi for n in chosen]
    return _classes(chosen, np.digitize(rates, model.card.extra["severity_per_h"])) | {
        "pearson": round(float(np.corrcoef(rates, ahi)[0, 1]), 2),
        "spearman": round(float(spearmanr(rates, ahi).statistic), 2),
        "mean_absolute_difference_per_h": round(float(np.abs(rates - ahi).mean()), 1),
    }


def _thesis(training: Sequence[Night], chosen: Sequence[Night]) -> dict[str, Any]:
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import MinMaxScaler

    x = np.concatenate([night.features[:, _MODEL_9] for night in training])
    whole = np.isfinite(x).all(1)
    learner = make_pipeline(MinMaxScaler(), KNeighborsClassifier(15))
    learner.fit(x[whole], np.concatenate([night.truth for night in training])[whole])
    odds = []
    for night in chosen:
        x = night.features[:, _MODEL_9]
        votes = np.clip(learner.predict_proba(np.nan_to_num(x))[:, 1], 0.01, 0.99)
        odds.append(np.where(np.isfinite(x).all(1), np.log(votes / (1 - votes)), -40.0))
    counts = np.array([(each >= 0).sum() for each in odds])
    called = (counts >= _MODEL_9_MINUTES[0]).astype(int) + (counts > _MODEL_9_MINUTES[1])
    return minute_figures(chosen, odds) | {"nights_by_its_thresholds": _classes(chosen, called)}


def _indices(source: SourceLike, name: str) -> list[Index]:
    return [e for e in analyze(source, only="apnea", strict=True) if isinstance(e, Index) and e.name == name]


def own_beats(data: Path) -> dict[str, Any]:
    """How far the probabilities from the ECG of x22part lie from those from the database's beats."""
    folder = data / "apnea-ecg"
    own, given = (
        {index.t: index.values["probability"] for index in _indices(source, "apnea_minute")}
        for source in (folder / "x22part.hea", Beats(databases.beats(folder / "x22", "qrs")[0]))
    )
    differences = [abs(p - given[t]) for t, p in own.items() if p is not None and given.get(t) is not None]
    return {"minutes": len(own), "compared": len(differences), "mean_difference": round(float(np.mean(differences)), 4)}


def _reference_per_min(resp: Array, rate_hz: float) -> float | None:
    """The rate of a RESP channel, if one peak holds half of its power."""
    if not np.isfinite(resp).all() or not np.ptp(resp):
        return None
    hz, power = periodogram(resp, rate_hz, "hann", 2**16, "linear")
    power = power * ((hz >= 0.08) & (hz <= 1.5))
    peak_hz = hz[power.argmax()]
    clear = power[np.abs(hz - peak_hz) <= 0.04].sum() > 0.5 * power.sum()
    return 60 * peak_hz if clear and SLOWEST_HZ <= peak_hz <= FASTEST_HZ else None


def breathing(data: Path, tuning: bool = False) -> dict[str, Any]:
    """Against the RESP channels of challenge-2015. Every other record served for tuning."""
    records = [r for r in databases.records(data, "challenge-2015") if "RESP" in r.with_suffix(".hea").read_text()]
    errors: dict[str, list[float]] = {"valid": [], "questionable": [], "unavailable": []}
    used = set()
    for record in records[0 if tuning else 1 :: 2]:
        read = wfdb.rdrecord(str(record), channel_names=["RESP"])
        for index in _indices(record.with_suffix(".hea"), "breathing"):
            window = read.p_signal[round((index.t - WINDOW_S) * read.fs) : round(index.t * read.fs), 0]
            if index.t >= WINDOW_S and (truth := _reference_per_min(window, read.fs)):
                errors[index.validity].append(abs((index.values["rate_per_min"] or np.nan) - truth))
                used.add(record)
    found: dict[str, Any] = {"records": len(used), "windows_unavailable": len(errors.pop("unavailable"))}
    for validity, each in errors.items():
        found[validity] = {"windows": len(each)}
        if each:
            found[validity] |= {
                "mean_error_per_min": round(float(np.mean(each)), 1),
                "median_error_per_min": round(float(np.median(each)), 1),
                "within_2_percent": round(100 * float(np.mean(np.less_equal(each, 2)))),
            }
    return found


def _timing(model: Model, fine: Sequence[Night], coarse: Sequence[Night]) -> dict[str, Any]:
    one, other = (np.concatenate([log_odds(model, night) for night in chosen]) for chosen in (fine, coarse))
    difference = np.abs(np.tanh(one / 2) - np.tanh(other / 2)).mean() / 2
    same = ((one >= 0) == (other >= 0)).mean()
    return {"nights": len(fine), "mean_difference": round(difference, 4), "same_call_percent": round(100 * same, 1)}


def rebuild(data: Path, out: Path) -> None:
    train(nights(data, "apnea-ecg", "[abc][0-9][0-9]") + nights(data, "hugcdn", "*")).save(out / "apnea.npz")


def validate(data: Path) -> dict[str, Any]:
    model = shipped("apnea")
    learning, x = (nights(data, "apnea-ecg", f"{letters}[0-9][0-9]", thesis=True) for letters in ("[abc]", "x"))
    hugcdn, coarse = nights(data, "hugcdn", "*"), nights(data, "hugcdn", "*1", tick_s=0.01)
    seen = {night.subject for night in learning}
    new = [night for night in x if night.subject not in seen]
    return {
        "x": _scored(model, x),
        "x_new_subjects": _scored(model, new),
        "cross_validated": model.card.figures,
        "apnea-ecg_to_hugcdn": _scored(fit(learning), hugcdn),
        "hugcdn_to_apnea-ecg": _scored(fit(hugcdn), learning + x),
        "ahi_x": _agreement(model, x),
        "ahi_x_new_subjects": _agreement(model, new),
        "thesis_model_9_x": _thesis(learning, x),
        "thesis_model_9_x_new_subjects": _thesis(learning, new),
        "timing_1_ms_against_10_ms": _timing(model, [n for n in hugcdn if n.name.endswith("1")], coarse),
        "x22part": own_beats(data),
        "breathing": breathing(data),
        "breathing_tuning_records": breathing(data, tuning=True),
    }
