"""The reading for left ventricular hypertrophy. What a missing lead or an unknown sex could change is None."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dsp.blocks import Patient
from dsp.models import Model
from dsp.twelve_lead import criteria, features, fuzzy
from dsp.twelve_lead.median import STEP_MS, between
from dsp.twelve_lead.reading import WIDE_MS, Reading, holding

TASK = "lvh"
YOUNG_YEARS = 40
_FINDINGS = 6
_OLDEST_YEARS = 90  # PTB-XL gives no age above it


def _agreed(readings: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    first, last = readings[0], readings[-1]
    return {name: value if value == last[name] else None for name, value in first.items()}


def _either(signs: Sequence[bool | None]) -> bool | None:
    return True if any(signs) else None if None in signs else False


def signs(reading: Reading) -> dict[str, bool | None]:
    """The signs that score points for Romhilt and Estes; None where a lead that would show one is missing."""
    leads, waves, found = reading.leads_mv, reading.waves, reading.amplitudes

    def strain(lead: str) -> bool | None:
        r, s, st, t = (found.get(f"{wave}_{lead}_mv") for wave in ("r", "s", "st", "t"))
        if r is None or s is None or st is None:
            return None
        return r > s and st <= -0.05 and t is not None and t <= -0.1

    left_atrium = False if "V1" in leads else None
    if "V1" in leads and waves.p_onset_ms is not None and waves.p_end_ms is not None:
        p_wave = leads["V1"][between(waves.p_onset_ms, waves.p_end_ms)]
        late = p_wave[len(p_wave) // 3 :] - p_wave[0]
        left_atrium = bool(late.min() <= -0.1 and (late < -0.01).sum() * STEP_MS >= 40)
    axis_deg = reading.intervals["qrs_axis_deg"]
    return {
        "strain": _either([strain(lead) for lead in ("i", "avl", "v5", "v6")]),
        "left_atrium": left_atrium,
        "left_axis": axis_deg is not None and -90 <= axis_deg <= -30 if "I" in leads and "aVF" in leads else None,
        "late_peak": _either(
            [features.r_peak_time_ms(leads[lead], waves) >= 50 if lead in leads else None for lead in ("V5", "V6")]
        ),
    }


def by_rules(inputs: Mapping[str, float | None], sex: str) -> tuple[dict[str, Any], fuzzy.Inference | None]:
    """Every criterion and the fuzzy verdict. The inference is given if no missing input bears on it."""
    known = {name: value for name in criteria.INPUTS if (value := inputs.get(name)) is not None}
    readings, inferences = [], []
    for guess in (0.0,) if len(known) == len(criteria.INPUTS) else (0.0, math.inf):
        values = criteria.criteria(dict.fromkeys(criteria.INPUTS, guess) | known, sex)
        inferences.append(fuzzy.infer(values, sex))
        values["fuzzy_rule"] = inferences[-1].grade > 0
        values["fuzzy_grade"] = round(fuzzy.infer(values, sex, fuzzy.SLOPE).grade, 3)
        readings.append(values)
    return _agreed(readings), inferences[0] if inferences[0] == inferences[-1] else None


_FIRST = ("probability", "likely", "sokolow_lyon_mv", "cornell_mv", "fuzzy_rule", "fuzzy_grade")
NOTHING: dict[str, Any] = dict.fromkeys((*_FIRST, *by_rules({}, "female")[0]))


def model_inputs(reading: Reading, patient: Patient) -> dict[str, float | None]:
    age_years = None if patient.age_years is None else min(patient.age_years, _OLDEST_YEARS)
    found = features.of_ecg(reading.leads_mv, reading.waves) | reading.amplitudes
    found |= {"age_years": age_years, "male": None if patient.sex is None else int(patient.sex == "male")}
    return {name: found[name] for name in features.OFFERED}


def _findings(model: Model, inputs: Mapping[str, float | None]) -> list[dict[str, Any]]:
    """The features that move the log odds most, each against not knowing it."""
    names = model.card.features
    rows = np.tile(np.array([inputs[name] for name in names], float), (len(names) + 1, 1))
    np.fill_diagonal(rows, np.nan)
    logits = model.logit(rows)
    moves = logits[-1] - logits[:-1]
    return [
        {"feature": names[k], "value": inputs[names[k]], "log_odds": round(float(moves[k]), 2)}
        for k in np.argsort(-np.abs(moves), kind="stable")[:_FINDINGS]
        if moves[k]
    ]


def assess(
    reading: Reading, patient: Patient, model: Model, inputs: Mapping[str, float | None] | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The index's values and details. Without the model's `inputs`, only what the leads at hand decide."""
    seen = signs(reading)
    measured = {**reading.amplitudes, **seen, "qrs_ms": reading.intervals["qrs_ms"]}
    by_sex, explained = {}, {}
    for sex in criteria.SEXES if patient.sex is None else (patient.sex,):
        values, inference = by_rules(measured, sex)
        if inputs is not None:
            probability = round(model.probability({**inputs, "male": int(sex == "male")}), 4)
            values |= {"probability": probability, "likely": probability >= model.card.threshold}
        by_sex[sex] = NOTHING | values
        explained[sex] = {
            "fired_rules": inference and inference.fired_rules(),
            "centroids": inference and inference.centroids(),
        }
    values = _agreed(list(by_sex.values()))
    if inputs is None:
        return values, {}
    values["probability"] = round(sum(each["probability"] for each in by_sex.values()) / len(by_sex), 4)
    details = {"findings": _findings(model, inputs), "signs": seen}
    if patient.sex is not None:
        return values, details | explained[patient.sex]
    differing = [name for name in values if by_sex["female"][name] != by_sex["male"][name]]
    both = {sex: {name: by_sex[sex][name] for name in differing} | explained[sex] for sex in by_sex}
    return values, details | {"by_sex": both}


def doubts(reading: Reading, patient: Patient) -> list[str]:
    pr_ms, qrs_ms = reading.intervals["pr_ms"], reading.intervals["qrs_ms"] or 0
    own = {
        "wide QRS": qrs_ms >= WIDE_MS,
        "possible pre-excitation": pr_ms is not None and pr_ms < 120 and qrs_ms >= 110,
        f"age under {YOUNG_YEARS}": patient.age_years is not None and patient.age_years < YOUNG_YEARS,
        "sex unknown, so both readings are given": patient.sex is None,
    }
    return [*reading.doubts, *reading.voltage_doubts, *holding(own)]
