from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices.arrays import Beats
from dsp import Beat, Episode, Index, InputError, models, to_json
from dsp.hrv import Settings
from dsp.hrv.analysis import RollingHrv
from dsp.hrv.indices import RECIPES
from dsp.hrv.settings import IndexName
from dsp.stage import Span
from monitor.config import BedConfig
from monitor.offline.analyze import analyze
from support import indices

RISKS = ("paf_screening", "paf_imminent", "vtvf_risk")


def sinus(seconds):
    k = np.arange(int(seconds / 0.8))
    return np.cumsum(
        0.8 + 0.03 * np.sin(k / 2) + 0.01 * np.sin(1.3 * k) + np.random.default_rng(0).normal(0, 0.003, len(k))
    )


def run(times_s, labels=None, block_s=None, only="hrv", **table):
    config = BedConfig(analysis={"hrv": table})
    return analyze(Beats(times_s, labels=labels), only=only, config=config, block_s=block_s, strict=True)


def of_stage(times_s, *episodes, start_s=0.0, **table):
    findings = sorted([Beat(t=t, at=t, label="N", rr_ms=800.0) for t in times_s] + list(episodes), key=lambda f: f.at)
    jobs = RollingHrv(Settings(**table), start_s).feed(Span((), times_s[-1] + 0.1, findings))
    return [index for job in jobs for index in job.run()]


def test_hrv_comes_each_30_s_and_earns_its_verdict_as_the_window_fills():
    found = indices(run(sinus(400)), "hrv")
    assert [index.t for index in found[:-1]] == list(range(30, 400, 30)) and found[-1].t > 390
    assert "".join(index.validity[0] for index in found) == "u" + "q" * 8 + "v" * 5
    assert found[1].values["hf_ms2"] > 0 and found[1].values["lf_ms2"] is None
    assert len({tuple(index.values) for index in found}) == 1
    assert found[-1].details["settings"]["cleaning"] == "auto"


def test_every_index_is_whole_after_half_an_hour():
    events = run(sinus(1800), indices=get_args(IndexName), slow_step_s=900, long_step_s=900)
    for name in get_args(IndexName):
        first, last = indices(events, name)[0], indices(events, name)[-1]
        assert list(first.values) == list(last.values) and None not in last.values.values(), name
        assert last.validity == ("questionable" if name in ("hrv_surucu", "hrv_series", "hrv_bilgin") else "valid")
    assert indices(events, "hrv_long")[0].validity == "unavailable"
    assert indices(events, "hrv_wavelet")[-1].values["window_s"] == pytest.approx(1024 * 0.8, abs=2)
    assert indices(events, "hrv_wavelet")[-1].values["balance"] == "sympathetic"


@pytest.mark.parametrize(
    ("every", "validity", "share_pct"), [(100, "valid", 2), (10, "questionable", 20), (2, "unavailable", 100)]
)
def test_the_share_corrected_decides_the_verdict(every, validity, share_pct):
    times_s = sinus(400)
    times_s[5::every] -= 0.3
    last = [index for index in of_stage(times_s) if index.name == "hrv"][-1]
    assert (last.validity, last.values["corrected_pct"]) == (validity, pytest.approx(share_pct, abs=1))
    assert (last.values["rmssd_ms"] is None) == (validity == "unavailable")


def test_it_is_unavailable_during_af_and_leaves_af_out_afterwards():
    times_s = np.r_[sinus(400), 400 + np.cumsum(np.random.default_rng(0).uniform(0.35, 1.1, 400))]
    found = [e for e in run(times_s) if isinstance(e, Index) and e.name in ("hrv", "hrv_wavelet", *RISKS) and e.t > 560]
    assert {(index.validity, index.reason) for index in found} == {("unavailable", "atrial fibrillation")}
    opened, closed = (Episode(id="a", kind="afib", t=100, at=at, end=end) for at, end in ((130, None), (200, 190)))
    by_time = {index.t: index for index in of_stage(sinus(520), opened, closed, indices=("hrv",))}
    assert [by_time[t].validity for t in (180, 330, 510)] == ["unavailable", "questionable", "valid"]
    assert by_time[330].values["missing_pct"] == pytest.approx(30, abs=1)
    withdrawn = Episode(id="a", kind="afib", t=100, at=200, end=100)
    assert of_stage(sinus(340), opened, withdrawn, indices=("hrv",))[-1].validity == "valid"


def test_a_restarted_stage_counts_its_window_from_its_own_first_beat():
    found = of_stage(5000 + sinus(200), start_s=5000.0, indices=("hrv",))
    assert found[0].t == 5010 and found[-1].values["missing_pct"] < 1 and "of a window" in found[-1].reason


def test_a_day_without_beats_gives_no_flood():
    found = of_stage(np.r_[sinus(100), 86400 + sinus(400)], indices=("hrv",))
    assert len(found) < 90 and found[-1].validity == "valid"
    assert [index for index in found if index.t < 86400][-1].validity == "unavailable"


def test_cleaning_changes_no_beat_and_no_alarm():
    times_s = np.delete(sinus(200), [100, 101, 102])
    others = [
        [to_json(e) for e in run(times_s, only=["hrv", "beats"], **table) if not isinstance(e, Index)]
        for table in ({"indices": []}, {"cleaning": "bilgin"}, {})
    ]
    assert others[0] == others[1] == others[2] and len(others[0]) >= len(times_s)


@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(0.3, 90), st.sampled_from(["auto", "labels", "surucu", "bilgin", "none"]))
def test_junk_gives_the_same_events_for_any_block_size(seed, block_s, cleaning):
    random = np.random.default_rng(seed)
    intervals_s = np.diff(sinus(1900))
    odd = random.random(len(intervals_s)) < random.choice([0.01, 0.1, 0.5])
    intervals_s[odd] = random.choice([0.001, 0.1, 0.5, 1.6, 3.9, 4.1], odd.sum())
    labels = random.choice(list("NSVFQ"), len(intervals_s), p=[0.96, 0.01, 0.01, 0.01, 0.01]).tolist()
    table = {
        "cleaning": cleaning,
        "step_s": 200,
        "slow_step_s": 900,
        "long_step_s": 620,
        "detrend_lambda": 500 * (seed % 2),
    }
    whole, cut = (run(np.cumsum(intervals_s), labels, size, **table) for size in (None, block_s))
    assert list(map(to_json, whole)) == list(map(to_json, cut))


@pytest.mark.parametrize("interval_s", [0.02, 0.8, 3.9])
@pytest.mark.filterwarnings("error")
def test_a_fixed_rate_breaks_no_index(interval_s):
    found = of_stage(
        np.arange(0, 1805, interval_s), indices=get_args(IndexName), step_s=1800, slow_step_s=1800, long_step_s=1800
    )
    assert sorted(index.name for index in found) == sorted(get_args(IndexName))
    assert (found[0].validity == "unavailable") if interval_s < 0.2 else (found[0].values["rmssd_ms"] < 1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"window_s": 5}, "window_s"),
        ({"cleaning": "kubios"}, "cleaning"),
        ({"band_edges_hz": [0.04, 0.003, 0.15, 0.4]}, "must rise"),
        ({"indices": ["hvr"]}, "indices"),
        ({"vtvf_risk_model": "absent.npz"}, "cannot read the model"),
    ],
)
def test_bad_settings_are_named(table, message):
    with pytest.raises(InputError, match=message):
        run(sinus(10), **table)


def last_risks(times_s, labels=None, **table):
    events = run(times_s, labels, indices=RISKS, slow_step_s=5000, long_step_s=5000, **table)
    return {name: indices(events, name)[-1] for name in RISKS}


def test_risks_rise_with_low_variability_ectopy_and_rate_and_carry_their_auc():
    rigid = sinus(1800)
    calm = rigid + 3 * np.sin(2 * np.pi * rigid / 180)
    ectopic = calm.copy()
    for k in range(len(calm) - 300, len(calm) - 5, 20):
        ectopic[k : k + 2] -= 0.3, 0.6
    racing = np.r_[calm, calm[-1] + np.cumsum(np.linspace(0.8, 0.5, 120))]
    before = last_risks(calm)
    for name, times_s in zip(RISKS, (rigid, ectopic, racing), strict=True):
        assert last_risks(times_s)[name].values["probability"] > before[name].values["probability"] + 0.1
        assert before[name].values["auc"] == models.shipped(name).card.figures["auc"]


def test_labels_leave_the_timing_models_alone_and_other_settings_are_told():
    times_s = sinus(1800)
    labels = ["V" if k % 90 == 5 else "N" for k in range(len(times_s))]
    plain, labelled = last_risks(times_s), last_risks(times_s, labels, detrend_lambda=500)
    assert labelled["vtvf_risk"] == plain["vtvf_risk"]
    assert "default detrend_lambda" in labelled["paf_screening"].reason


def test_a_users_model_may_take_a_thesis_feature_and_is_labelled_if_no_better_than_chance(tmp_path):
    about = dict.fromkeys(("data", "licence", "split", "rebuild"), "")
    card = models.Card(task="vtvf_risk", features=["d5_rms_ms"], figures={"auc": 0.55, "auc_low": 0.45}, **about)
    arrays = {"center": np.zeros(1), "scale": np.ones(1), "w0": np.full((1, 1), 0.1), "b0": np.zeros(1)}
    models.Model(card, arrays).save(tmp_path / "own.npz")
    events = run(sinus(400), vtvf_risk_model=str(tmp_path / "own.npz"))
    risk, rms_ms = indices(events, "vtvf_risk")[-1], indices(events, "hrv_wavelet")[-1].values["d5_rms_ms"]
    assert risk.values["probability"] == pytest.approx(1 / (1 + np.exp(-0.1 * rms_ms)))
    assert (risk.validity, risk.reason) == ("questionable", "the model is no better than chance")


def test_no_two_indices_that_feed_one_model_share_a_key():
    from dsp.hrv.risk import SOURCES

    for names in SOURCES.values():
        keys = [key for name in names for key in RECIPES[name].keys]
        assert len(keys) == len(set(keys))
