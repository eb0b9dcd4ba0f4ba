import functools
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices.arrays import Beats, Samples
from dsp import Alarm, InputError
from dsp.models import Card, Model, shipped
from dsp.sleep import cycles, epoch
from dsp.sleep.night import Night, Run
from dsp.sleep.sinus import sinus_intervals
from monitor import analyze
from monitor.config import BedConfig
from monitor.lab.shipped.apnea import model as study
from simulators.sleeper import APNEIC, HEALTHY, sleeper
from support import indices, started


@functools.cache
def beat_times(minutes, apneic=True):
    strokes = sleeper(APNEIC if apneic else HEALTHY).strokes()
    return np.array([s.time_s for s in itertools.takewhile(lambda s: s.time_s < 60 * minutes, strokes)])


def run(source, block_s=None, alarms=None, **options):
    source = Beats(source) if isinstance(source, np.ndarray) else source
    config = BedConfig(analysis={"apnea": options}, alarms=alarms or {})
    return analyze(source, only="apnea", config=config, block_s=block_s, strict=True)


def test_a_run_of_apneas_is_found_in_time_and_alarmed():
    events = run(beat_times(50))
    minutes = indices(events, "apnea_minute")
    assert [index.t for index in minutes] == list(range(0, 3000, 60))
    assert all(index.at <= index.t + 240 and index.validity == "valid" for index in minutes)
    called = [index.values["apnea"] for index in minutes]
    assert all(called[14:32]) and not any(called[:10] + called[37:])
    start, end = (event for event in events if isinstance(event, Alarm))
    assert (start.code, start.priority, start.evidence["minutes"], end.phase) == ("apnea", "low", 10, "end")
    assert start.t == pytest.approx(720, abs=120) and start.at == start.t + 9 * 60 + 240
    night = indices(events, "apnea_night")[-1]
    assert (night.values["severity"], night.validity) == ("moderate_severe", "questionable")
    assert night.values["apnea_minutes_per_h"] == pytest.approx(60 * sum(called) / 50)


def test_the_alarm_follows_its_limit_and_can_be_switched_off():
    assert started(run(beat_times(22), alarms={"apnea": {"minutes": 4}}))[0].evidence["minutes"] == 4
    assert not started(run(beat_times(22), alarms={"apnea": {"minutes": 4, "enabled": False}}))


def test_a_healthy_sleeper_is_normal():
    events = run(beat_times(40, apneic=False))
    assert indices(events, "apnea_night")[-1].values["severity"] == "normal" and not started(events)


def test_gaps_noise_and_af_are_marked_and_left_out_of_the_rate():
    times = beat_times(50)
    af = 2100 + np.cumsum(0.68 * np.exp(np.random.default_rng(0).normal(0, 0.2, 400)))
    times = np.sort(np.r_[times[((times < 300) | (times > 420)) & ((times < 2100) | (times > 2340))], af[af < 2340]])
    labels = np.where((times > 900) & (times < 982), "Q", "N")
    events = run(Beats(times, labels=labels))
    minutes = indices(events, "apnea_minute")
    for k, validity, cause in [
        (5, "unavailable", "missing signal"),
        (15, "unavailable", "noise"),
        (16, "questionable", "noise"),
        (37, "unavailable", "atrial fibrillation"),
    ]:
        assert minutes[k].validity == validity and minutes[k].reason.startswith(cause)
        assert (minutes[k].values["probability"] is None) == (validity == "unavailable")
    valid = [index.values["apnea"] for index in minutes if index.validity == "valid"]
    night = indices(events, "apnea_night")[-1].values
    assert (night["valid_minutes"], night["apnea_minutes"]) == (len(valid), sum(valid))
    assert 8 <= night["spoiled_minutes"] == 50 - len(valid) <= 10


def test_a_fixed_rate_gives_no_reassuring_verdict():
    events = run(np.round(np.arange(0.3, 2400, 60 / 70), 2))
    assert "pacemaker" in indices(events, "apnea_minute")[5].reason
    assert indices(events, "apnea_night")[-1].validity == "unavailable"


def test_10_ms_timing_gives_much_the_same():
    fine, coarse = (
        np.array([index.values["probability"] for index in indices(run(times), "apnea_minute")])
        for times in (beat_times(30), beat_times(30).round(2))
    )
    assert np.abs(fine - coarse).mean() < 0.03


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([0.7, 60.0, 97.0]), st.sampled_from(["omit", "thesis"]))
def test_any_block_size_gives_the_same_from_junk_and_gaps(seed, block_s, repair):
    random = np.random.default_rng(seed)
    parts = [np.diff(beat_times(16))[-300:], random.uniform(0.001, 5, 40), [random.uniform(4, 300)], np.ones(70)]
    times = np.cumsum(np.concatenate([parts[k] for k in random.permutation(4)]))
    source = Beats(times, labels=random.choice(list("N" * 30 + "SVQ"), len(times)))
    events = run(source, features=True, repair=repair)
    assert events == run(source, block_s, features=True, repair=repair)
    assert len(indices(events, "apnea_minute")) == round(times[-1] / 60)


def test_the_past_does_not_depend_on_the_future():
    whole, cut = ([e for e in run(beat_times(minutes)) if e.at < 1019] for minutes in (22, 17))
    assert whole == cut and len(indices(whole, "apnea_minute")) == 13


def test_the_night_is_provisional_for_six_hours_and_forgets_after_twelve():
    night = Night((5.0, 15.0))
    seen = []
    for minute in ["apnea"] * 60 + ["clear"] * 720:
        night.add(minute)
        index = night.index(0, 0)
        seen.append((index.values["severity"], index.validity))
    assert seen[28] == (None, "unavailable") and seen[29] == ("moderate_severe", "questionable")
    assert seen[358] == ("mild", "questionable") and seen[359] == ("mild", "valid")
    assert seen[-1] == ("normal", "valid") and index.values["valid_minutes"] == 720


def test_a_run_needs_minutes_in_a_row_and_outlasts_a_short_break():
    run, kinds = Run(), {"A": "apnea", ".": "clear", "x": "spoiled"}
    changes = [(k, c.present) for k, m in enumerate("AA.AAxAAA..A.x.") for c in run.add(kinds[m], 0.9, 60 * k, 0, 3)]
    assert changes == [(8, True), (14, False)]


def test_artefacts_are_removed_and_a_steep_apneic_slowing_is_kept():
    rr_s = np.full(40, 0.9)
    rr_s[[5, 6, 15, 25, 26]] = 0.6, 1.2, 1.8, 0.4, 0.5
    cleaned = sinus_intervals(rr_s)
    assert np.flatnonzero(np.isnan(cleaned)).tolist() == [5, 6, 25, 26] and cleaned[15] == 0.9
    swing = np.tile(np.r_[np.full(20, 0.7), np.linspace(0.7, 1.4, 14), 1.4, 1.4, 1.1, 0.85, np.full(5, 0.7)], 5)
    assert np.array_equal(sinus_intervals(swing), swing)


def test_the_cycle_features_measure_a_known_swing():
    times_s = np.arange(-209.0, 236, 0.5)
    log_rr = 0.08 * np.sin(2 * np.pi * times_s / 40) + 0.03 * np.sin(2 * np.pi * 0.25 * times_s)
    values = dict(zip(cycles.NAMES, cycles.Cycles().next(times_s, np.exp(log_rr)), strict=True))
    assert np.exp([values["power_3min"], values["ripple_3min"]]) == pytest.approx([0.08 / 2**0.5, 0.03], rel=0.06)
    assert (values["echo_20s_3min"], values["echo_40s_3min"]) == pytest.approx((-1, 1), abs=0.05)
    assert values["breath_hz_3min"] == pytest.approx(0.25, abs=0.005)


def save_model(path, feature, weight):
    card = Card(task="apnea", features=[feature], data="", licence="", split="", figures={}, rebuild="")
    arrays = {"center": np.zeros(1), "scale": np.ones(1), "w0": np.array([[weight]]), "b0": np.array([-1.0])}
    Model(card, arrays).save(path)
    return str(path)


def test_a_users_model_may_use_derived_respiration(tmp_path):
    path = save_model(tmp_path / "edr.npz", "edr_mad_relative", 30.0)
    events = run(sleeper(duration_s=125), model=path, features=True)
    features, minute = indices(events, "apnea_features")[1].values, indices(events, "apnea_minute")[1].values
    assert all(features[name] is not None for name in epoch.NAMES)
    assert minute["probability"] == pytest.approx(1 / (1 + np.exp(1 - 30 * features["edr_mad_relative"])), abs=1e-4)
    with pytest.raises(InputError, match="needs an ECG"):
        run(beat_times(5), model=path)
    raw = Samples(np.zeros(500), rate_hz=250, unit="uncalibrated")
    with pytest.raises(InputError, match="uncalibrated"):
        run(raw, model=save_model(tmp_path / "mv.npz", "edr_mad_mv_s", 1.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"lead": "V9"}, "the leads are II"), ({"mild_per_h": 50}, "must not be above"), ({"peaks": "x"}, "peaks")],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        run(sleeper(duration_s=1), **options)


def test_training_sees_the_features_of_the_live_stage_and_learns_from_them():
    features, valid = study.minutes(beat_times(90), 90)
    live = indices(run(beat_times(90), features=True), "apnea_features")
    assert np.allclose(features[40, : len(cycles.NAMES)], [live[40].values[name] for name in cycles.NAMES], atol=1e-5)
    truth = np.repeat(*zip(*APNEIC, strict=True))
    night = study.Night("a", "a", 30.0, features, valid, truth)
    model = study.fit([night] * 3, slice(8))
    assert ((study.log_odds(model, night) > 0) == truth).mean() > 0.9


def test_a_step_tree_gives_the_value_of_the_bin():
    links, numbers = study._steps(0, np.arange(15) + 0.5, np.arange(16.0), 0)
    card = Card(task="", features=["x"], data="", licence="", split="", figures={}, rebuild="", kind="trees")
    arrays = {"roots": np.zeros(1, np.int32), "links": links.astype(np.int32), "numbers": numbers, "bias": 0.0}
    assert Model(card, arrays).logit(np.r_[-9, np.arange(16), 99, np.nan][:, None]).tolist() == [0, *range(16), 15, 7]


def test_nights_of_subjects_outside_training(data):
    known = study.subjects(data)
    assert known["x01"][0] == known["a07"][0] and known["x22"][0] == known["c01"][0]
    for night in study.nights(data, "apnea-ecg", "x[03][26]"):
        assert night.subject not in {subject for name, (subject, _) in known.items() if name[0] != "x"}
        odds = study.log_odds(shipped("apnea"), night)
        assert ((odds >= 0) == night.truth).mean() > 0.75
