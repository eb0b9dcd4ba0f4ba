import numpy as np
import pytest
from msgspec import structs

from dsp.ctg.reading import FEATURES
from dsp.ctg.risk_features import deceleration_capacity
from dsp.errors import InputError
from dsp.models import Model, shipped
from monitor import analyze
from monitor.config import BedConfig
from support import indices, started

QUICK = {"thesis_features": False}


def test_risk_comes_each_minute_from_the_tenth_and_at_the_end(paper):
    events = paper(31.5).read("ctg-risk")
    risks = indices(events, "acidemia_risk")
    assert [e.t for e in risks] == [*range(600, 1861, 60), 1890]
    assert [e.validity for e in risks] == ["questionable"] * 20 + ["valid"] * 3
    values = indices(events, "ctg_features")[-1].values
    assert len(values) == 315 and all(isinstance(value, float) for value in values.values())
    assert risks[-1].values["probability"] == pytest.approx(shipped("acidemia").probability(values), abs=1e-4)


def test_deep_decelerations_on_a_high_baseline_raise_the_risk_and_are_its_drivers(paper):
    trace = paper(60, 165)
    for start_s in range(900, 3500, 170):
        trace.dip(start_s, 100, 80, 25)
    calm, sick = (indices(t.read("ctg-risk", risk=QUICK), "acidemia_risk")[-1] for t in (paper(60, 135), trace))
    assert calm.values["probability"] < 0.03 and sick.values["probability"] > 0.25
    strongest = {driver["feature"]: driver for driver in sick.details["drivers"]}
    assert strongest["baseline_distance_30min_bpm"]["value"] == pytest.approx(30, abs=3)
    assert strongest["baseline_distance_30min_bpm"]["log_odds"] > 0 < strongest["spread_30min_bpm"]["log_odds"]


def test_without_signal_there_is_no_risk_value(paper):
    trace = paper(45)
    trace.fhr[trace.t > 900] = 0
    last = indices(trace.read("ctg-risk"), "acidemia_risk")[-1]
    assert (last.values, last.validity) == ({"probability": None}, "unavailable")


def test_deceleration_capacity_matches_phase_rectified_averaging():
    x = 140 + np.random.default_rng(0).normal(size=600).cumsum()
    anchored = [x[k - 5 : k + 5] for k in range(5, 596) if x[k : k + 5].mean() < x[k - 5 : k].mean()]
    curve = np.mean(anchored, axis=0)
    assert deceleration_capacity(x) == pytest.approx((curve[:5].sum() - curve[5:].sum()) / 10)


def test_a_users_model_may_use_any_feature_and_never_alarms(paper):
    arrays = {"center": np.array([100.0]), "scale": np.array([10.0]), "w0": np.ones((1, 1)), "b0": np.zeros(1)}
    Model(structs.replace(shipped("acidemia").card, features=["mean_bpm"]), arrays).save("own.npz")
    events = paper(30).read("ctg-risk", risk={"model": "own.npz"})
    last = indices(events, "acidemia_risk")[-1]
    assert last.values["probability"] == pytest.approx(1 / (1 + np.exp(-4)), abs=0.002)
    assert last.details["drivers"][0]["log_odds"] == pytest.approx(4, abs=0.1)
    assert not started(events)
    with pytest.raises(InputError, match="mean_bpm"):
        paper(11).read("ctg-risk", risk={"model": "own.npz", **QUICK})


def test_the_reading_comes_each_5_minutes_from_the_same_features_whatever_the_settings(paper):
    trace = paper(41).dip(900, 90, 50)
    events = trace.read("ctg-risk")
    readings = indices(events, "ctg_reading")
    assert [(e.t / 60, e.validity) for e in readings] == [
        *((minute, "unavailable") for minute in (10, 15, 20, 25)),
        *((minute, "valid") for minute in (30, 35, 40)),
    ]
    (values,) = [e.values for e in indices(events, "ctg_features") if e.t == 2400]
    assert readings[-1].values["probability"] == pytest.approx(shipped("ctg-reading").probability(values), abs=1e-4)
    assert shipped("ctg-reading").card.features == list(FEATURES) and len(FEATURES) == 61
    for settings in (QUICK, {"wavelet": "haar", "wavelet_levels": 3}):
        assert indices(trace.read("ctg-risk", risk=settings), "ctg_reading") == readings


def test_the_reading_tells_a_labour_that_experts_call_pathological_from_a_normal_one(data):
    votes = dict(line.split(",") for line in (data / "ctu-uhb/expert-votes-part1.csv").read_text().split())
    config, median = BedConfig(analysis={"ctg-risk": QUICK}), {}
    for vote in ("normal", "pathological"):
        paths = [data / f"ctu-uhb/{name}.hea" for name, given in votes.items() if given == vote][:7]
        runs = [analyze(path, only="ctg-risk", config=config, duration_s=1801) for path in paths]
        median[vote] = np.median([indices(run, "ctg_reading")[-1].values["probability"] or 0 for run in runs])
    assert median["normal"] < shipped("ctg-reading").card.threshold < median["pathological"]


def test_a_users_reading_model_is_given_any_feature(paper):
    arrays = {"center": np.array([100.0]), "scale": np.array([10.0]), "w0": np.ones((1, 1)), "b0": np.zeros(1)}
    Model(structs.replace(shipped("ctg-reading").card, kind="network", features=["median_bpm"]), arrays).save("own.npz")
    last = indices(paper(30).read("ctg-risk", risk={"reading_model": "own.npz"}), "ctg_reading")[-1]
    assert last.values["probability"] == pytest.approx(1 / (1 + np.exp(-4)), abs=0.002)
    with pytest.raises(InputError, match="not for 'acidemia'"):
        paper(11).read("ctg-risk", risk={"model": "own.npz"})


@pytest.mark.parametrize(("weeks", "validity"), [(34, "questionable"), (37, "valid")])
def test_the_shipped_models_are_questionable_before_term(paper, weeks, validity):
    events = paper(30).read("ctg-risk", risk=QUICK, weeks=weeks)
    assert [indices(events, name)[-1].validity for name in ("acidemia_risk", "ctg_reading")] == [validity] * 2
