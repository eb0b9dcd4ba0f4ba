import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.twelve_lead import criteria, fuzzy
from dsp.twelve_lead.lvh import by_rules
from dsp.twelve_lead.measure import corrected_qt, r_and_s
from support import DATA, require

NOTHING = dict.fromkeys(criteria.INPUTS, 0.0) | {"qrs_ms": 80.0}
VOLTAGES = [name for name in criteria.INPUTS if name.endswith("_mv")]
voltages = st.fixed_dictionaries({name: st.integers(0, 350).map(lambda n: n / 100) for name in VOLTAGES})
sexes = st.sampled_from(criteria.SEXES)


@pytest.fixture(scope="module")
def thesis():
    """Table 4.1 of Mahrous (2018), in mm: by record, its inputs, sex and diagnosis."""
    path = DATA.parent / "methods" / "lvh-voltages.csv"
    require(path.is_file(), f"{path} is absent")
    return {
        row["record"]: (
            {f"{name.lower()}_mv": float(mm) / 10 for name, mm in row.items() if name[:2] in ("R_", "S_")},
            {"F": "female", "M": "male"}[row["sex"]],
            row["lvh"] == "1",
        )
        for row in csv.DictReader(path.read_text().splitlines())
    }


def wrong(thesis, verdict):
    called = {record: verdict(inputs, sex) for record, (inputs, sex, _) in thesis.items()}
    assert len(called) == 25 and set(called.values()) == {True, False}
    return tuple(" ".join(r for r, (*_, lvh) in thesis.items() if lvh == was != called[r]) for was in (True, False))


@pytest.mark.parametrize(
    ("name", "missed", "false"),
    [
        ("fuzzy_rule", "", ""),
        ("weighted_sum", "", ""),
        ("sokolow_lyon", "I20 I21", "I28"),
        ("cornell", "", "I55"),
        ("rec_crta", "", "I24 I28 I33 I41 I55 I70"),
        ("crta1", "I20 I21 I36 I72 H1", "I55"),
        ("crta2", "I20 I21 I22", "I55"),
        ("gubner", "I20 I21 I22", "I55"),
        ("crta3", "I20 I21", ""),
        ("crta4", "I20 I21", ""),
        ("crta5", "I20 I21", "I28 I41"),
        ("crta6", "I20 I21", "I28 I33 I70 P74"),
    ],
)
def test_the_thesis_records_give_its_errors(thesis, name, missed, false):
    assert wrong(thesis, lambda inputs, sex: by_rules(inputs, sex)[0][name]) == (missed, false)


@pytest.mark.parametrize(("weight", "errors"), [(0.1, ("I20 I21", "")), (0.3, ("I20 I21", "")), (0.7, ("", "I28"))])
def test_other_weights_in_the_sum(thesis, weight, errors):
    assert (
        wrong(thesis, lambda x, sex: fuzzy.infer(criteria.criteria(NOTHING | x, sex, weight), sex).grade > 0) == errors
    )


@pytest.mark.parametrize(
    ("record", "rules", "centroids"),
    [
        ("I21", [1, 3], (0.5, None, 0.5)),
        ("I73", [1, 2, 4], (0.5, 0.5, 3.5)),
        ("I10", [5], (None, None, 2.0)),
        ("I50", [6], (None, None, 2.0)),
        ("I28", [1, 6], (0.5, None, 2.0)),
    ],
)
def test_worked_cases_fire_their_rules(thesis, record, rules, centroids):
    inference = by_rules(*thesis[record][:2])[1]
    assert [rule["rule"] for rule in inference.fired_rules()] == rules
    assert tuple(inference.centroids().values()) == centroids


@given(voltages, sexes)
def test_the_fuzzy_system_is_the_boolean_rule_and_its_grade_agrees(x, sex):
    v = by_rules(NOTHING | x, sex)[0]
    first, second = v["cornell"] or v["rec_crta"], v["cornell"] and v["sokolow_lyon"] and v["crta_count"] >= 5
    assert v["fuzzy_rule"] == ((v["weighted_sum"] and first) or second)
    assert v["fuzzy_grade"] >= 0.5 if v["fuzzy_rule"] else v["fuzzy_grade"] <= 0.5


def test_the_grade_rises_by_degrees(thesis):
    x, sex, _ = thesis["I21"]
    grades = [
        by_rules({k: mv * gain for k, mv in x.items()}, sex)[0]["fuzzy_grade"] for gain in (0.7, 0.9, 1, 1.1, 1.3)
    ]
    assert grades[0] == 0 < grades[1] < 0.5 < grades[2] < grades[3] < grades[4] == 1


@given(voltages, sexes, st.sets(st.sampled_from(criteria.INPUTS), min_size=1, max_size=5))
def test_a_missing_input_never_gives_another_answer(x, sex, missing):
    whole, part = (by_rules(NOTHING | x | gone, sex)[0] for gone in ({}, dict.fromkeys(missing)))
    assert all(value is None or value == whole[name] for name, value in part.items())


def test_a_missing_lead_leaves_a_yes_but_never_a_no():
    assert by_rules({"s_v1_mv": 1.0, "r_v5_mv": 1.0}, "male")[0]["sokolow_lyon"] is None
    values = by_rules({"s_v1_mv": 2.0, "r_v5_mv": 2.0}, "male")[0]
    assert (values["sokolow_lyon"], values["sokolow_lyon_mv"]) == (True, None)


@pytest.mark.parametrize(
    ("name", "sex", "just_not", "just"),
    [
        ("sokolow_lyon", "male", {"s_v1_mv": 1.3, "r_v6_mv": 2.2}, {"s_v1_mv": 1.301}),
        ("cornell", "male", {"r_avl_mv": 1.1, "s_v3_mv": 1.7}, {"s_v3_mv": 1.701}),
        ("cornell_product", "male", {"s_v3_mv": 2.44, "qrs_ms": 100}, {"qrs_ms": 101}),
        ("cornell_product", "female", {"r_avl_mv": 1.64, "qrs_ms": 100}, {"qrs_ms": 101}),
        ("peguero_lo_presti", "female", {"s_iii_mv": 1.5, "s_v2_mv": 1.4, "s_v4_mv": 0.79}, {"s_v4_mv": 0.8}),
        ("peguero_lo_presti", "male", {"s_v4_mv": 1.39}, {"s_v4_mv": 1.4}),
        ("romhilt_estes", "male", {"s_v2_mv": 3.0, "late_peak": 1, "qrs_ms": 89}, {"qrs_ms": 90}),
        ("romhilt_estes", "male", {"left_axis": 1, "r_avl_mv": 1.99}, {"r_avl_mv": 2.0}),
        ("romhilt_estes", "male", {"strain": 1, "late_peak": 1}, {"left_atrium": 1, "late_peak": 0}),
        ("weighted_sum", "female", {"r_v5_mv": 7.5}, {"r_avf_mv": 0.002}),
        ("weighted_sum", "male", {"r_v5_mv": 10.499}, {"r_avf_mv": 0.002}),
    ],
)
def test_limits(name, sex, just_not, just):
    assert [criteria.criteria(NOTHING | x, sex)[name] for x in (just_not, just_not | just)] == [False, True]


def test_qt_corrections():
    wanted = {"bazett": 415.7, "fridericia": 396.2, "framingham": 398.5, "hodges": 395.0}
    assert corrected_qt(360, 750) == pytest.approx(wanted, abs=0.05)


@pytest.mark.parametrize(
    ("corners", "r", "s"),
    [
        ([0, -0.4, 1.5, -0.2, 0], 1.5, 0.2),  # qRs: the Q is no S
        ([0, -0.3, 1.2, 0], 1.2, 0.0),
        ([0, -1.8, 0.1], 0.1, 1.8),  # QS with a raised J point
        ([0, 0.3, -0.7, 0.9, 0], 0.9, 0.7),  # rSR'
    ],
)
def test_r_and_s_by_shape(corners, r, s):
    assert r_and_s(np.interp(np.arange(10 * len(corners)) / 10, range(len(corners)), corners)) == pytest.approx((r, s))
