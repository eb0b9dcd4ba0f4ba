"""The stage on the synthetic patient, given the true beats, so that no detector stands between cause and effect."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from dsp import Beat, Block, Channel, Index, InputError, Kind, Patient, from_json, models, to_json
from dsp.blocks import TWELVE_LEADS
from dsp.stage import Context, Span
from dsp.twelve_lead import analysis, features
from simulators.heart import Stroke, draw
from simulators.rhythms import ventricular_bells
from simulators.twelve_lead import HYPERTROPHY, NORMAL, Heart

RATE_HZ = 500.0
ADULT = Patient("female", 60)
V = {lead: k for k, lead in enumerate(TWELVE_LEADS)}


def ecg(heart=NORMAL, seconds=10.0, rate_hz=RATE_HZ, noise_mv=0.008):
    times_s = np.arange(0.5, seconds - 0.3, 60 / heart.bpm + 0.0013)
    x = draw([Stroke(t, heart.bells(60 / heart.bpm)) for t in times_s], np.arange(seconds * rate_hz) / rate_hz, 12)
    return x + noise_mv * np.random.default_rng(0).standard_normal(x.shape), times_s


def run(x, times_s, *, names=TWELVE_LEADS, rate_hz=RATE_HZ, labels=None, unit="mV", patient=ADULT, **more):
    block_s, start_s = more.pop("block_s", 1e3), more.pop("start_s", 0.0)
    channels = tuple(Channel(name, Kind.ECG, rate_hz, unit) for name in names)
    limits, chosen = {"qtc_long": {"ms": 500}}, analysis.Settings(**more)
    (stage,) = analysis.stages(
        Context(channels=channels, patient=patient, limits=limits, settings=chosen, start_s=start_s)
    )
    rr_ms = [None, *(1000 * np.diff(times_s)).tolist()]
    beats = [
        Beat(t=t + start_s, at=t + start_s + 0.25, label=label, rr_ms=rr)
        for t, label, rr in zip(times_s, labels or itertools.repeat("N"), rr_ms, strict=False)
    ]
    rest, jobs, now_s = Block(channels, round(start_s * rate_hz), x), [], start_s
    end_s = rest.end_s
    while now_s < end_s:
        last_s, now_s = now_s, min(now_s + block_s, end_s)
        block, rest = rest.split(now_s)
        jobs += stage.feed(Span([block], now_s, [beat for beat in beats if last_s <= beat.at < now_s]))
    jobs += stage.finish(Span((), end_s))
    return [finding for job in jobs for finding in job.run()]


def last(*arguments, **options):
    return {each.name: each for each in run(*arguments, **options) if isinstance(each, Index)}


def spans(found):
    return np.array([found["intervals"].values[name] for name in ("pr_ms", "qrs_ms", "qt_ms")], float)


def near(values, wanted, tolerance):
    return dict(values) == pytest.approx(dict(wanted), abs=tolerance)


@pytest.fixture(scope="module")
def clean():
    return last(*ecg())


@pytest.mark.parametrize("leads", [TWELVE_LEADS, ("II", "V1"), ("II",)])
@pytest.mark.parametrize(
    "heart",
    [
        NORMAL,
        Heart(bpm=40, qtc_ms=430),
        Heart(bpm=115, pr_ms=130, qtc_ms=390),
        Heart(bpm=55, qtc_ms=640),
        Heart(bpm=90, qtc_ms=530),
        Heart(qtc_ms=330),
        Heart(pr_ms=300),
        Heart(qrs_ms=150, qtc_ms=470),
    ],
    ids=lambda heart: f"{heart.bpm}-{heart.pr_ms}-{heart.qrs_ms}-{heart.qtc_ms}",
)
def test_intervals_are_those_drawn(heart, leads):
    x, times_s = ecg(heart)
    values = last(x[:, [V[lead] for lead in leads]], times_s, names=leads)["intervals"].values
    assert values["pr_ms"] == pytest.approx(heart.pr_ms, abs=18)
    assert values["qrs_ms"] == pytest.approx(heart.qrs_ms, abs=18)
    assert values["qtc_ms"] == values["qtc_fridericia_ms"] == pytest.approx(heart.qtc_ms, abs=20)
    assert values["rr_ms"] == pytest.approx(60000 / heart.bpm, abs=3)


def test_boundaries_come_in_order_and_lie_on_the_drawing(clean):
    marks, drawing = clean["median_beat"].values, clean["median_beat"].details
    assert list(marks.values()) == sorted(marks.values()) and list(drawing["leads"]) == list(TWELVE_LEADS)
    wave = np.array(drawing["leads"]["II"])
    times_ms = drawing["start_ms"] + 1000 * np.arange(len(wave)) / drawing["rate_hz"]
    for name, height_mv in (("p", 0.12), ("qrs", 1.1), ("t", 0.3)):
        assert np.interp(marks[f"{name}_peak_ms"], times_ms, wave) == pytest.approx(height_mv, rel=0.15)
        assert abs(np.interp(marks[f"{name}_end_ms"], times_ms, wave)) < 0.03


@pytest.mark.parametrize("rate_hz", [250.0, 360.0, 500.0, 2000.0])
def test_amplitudes_survive_offset_wander_and_hum(rate_hz):
    x, times_s = ecg(HYPERTROPHY, rate_hz=rate_hz)
    t = np.arange(len(x))[:, None] / rate_hz
    x += (
        300 + 0.4 * t + 0.3 * np.sin(2 * np.pi * 0.2 * t) + 0.2 * np.sin(2 * np.pi * (60 if rate_hz == 360 else 50) * t)
    )
    found = last(x, times_s, rate_hz=rate_hz)
    values, true_ms = found["amplitudes"].values, np.arange(-100, 400)
    true = draw([Stroke(0, HYPERTROPHY.bells(60 / HYPERTROPHY.bpm))], true_ms / 1000, 12)
    assert values["r_v5_mv"] == pytest.approx(true[:, V["V5"]].max(), rel=0.015)
    assert values["s_v1_mv"] == pytest.approx(-true[:, V["V1"]].min(), rel=0.015)
    assert values["st_v5_mv"] == pytest.approx(true[true_ms == 112, V["V5"]][0], abs=0.03)
    assert values["t_v6_mv"] == pytest.approx(true[true_ms > 150, V["V6"]].min(), abs=0.04)
    assert np.abs(spans(found) - spans(last(*ecg(HYPERTROPHY)))).max() < 12


@pytest.mark.parametrize("axis_deg", [-60, 0, 45, 120, -150])
def test_axis(axis_deg):
    one, two = np.cos(np.radians([axis_deg, axis_deg - 60]))
    limbs = {
        name: (size * one, size * two, *getattr(NORMAL, name)[2:])
        for name, size in (("septum", -0.1), ("wall", 1.2), ("base", -0.2))
    }
    assert last(*ecg(Heart(**limbs)))["intervals"].values["qrs_axis_deg"] == pytest.approx(axis_deg, abs=3)


def test_it_does_not_matter_where_in_the_qrs_a_beat_is_given(clean):
    x, times_s = ecg()
    found = last(x, times_s + np.random.default_rng(0).uniform(-0.05, 0.05, len(times_s)))
    assert near(found["amplitudes"].values, clean["amplitudes"].values, 0.015)
    assert np.abs(spans(found) - spans(clean)).max() <= 3


@pytest.mark.parametrize("labels", ["NV", "NQ", "NN", "QV"])
def test_ectopic_beats_stay_out_whatever_they_are_called(clean, labels):
    normal_s = np.arange(0.5, 18.5, 2.0)
    ectopic_s = np.r_[normal_s + 0.7, 19.6]
    x = draw([Stroke(t, NORMAL.bells(60 / NORMAL.bpm)) for t in normal_s], np.arange(10000) / RATE_HZ, 12)
    if labels == "NN":
        ectopic_s = ectopic_s[::2]  # with nothing else to go by, the commoner shape wins
    x += np.tile(draw([Stroke(t, ventricular_bells(0.9)) for t in ectopic_s], np.arange(10000) / RATE_HZ, 2), 6)
    times_s = np.sort(np.r_[normal_s, ectopic_s])
    found = last(x, times_s, labels=[labels[t in ectopic_s.tolist()] for t in times_s.tolist()])
    assert near(found["amplitudes"].values, clean["amplitudes"].values, 0.03)
    assert found["median_beat"].details["beats"] == len(normal_s)
    assert found["intervals"].validity == ("questionable" if labels == "QV" else "valid")


@pytest.mark.parametrize("offset_s", [-0.2, 0.27])
def test_p_or_t_waves_that_were_taken_for_beats_are_dropped(clean, offset_s):
    x, times_s = ecg()
    found = last(x, np.sort(np.r_[times_s, times_s + offset_s]))
    assert near(found["intervals"].values, clean["intervals"].values, 3)


def test_a_fast_ventricular_rhythm_has_no_intervals():
    times_s = np.arange(0.3, 9.7, 0.35)
    x = draw([Stroke(t, ventricular_bells(0.35)) for t in times_s], np.arange(5000) / RATE_HZ, 2)
    index = last(x, times_s, names=("II", "V1"), labels="V" * 99)["intervals"]
    assert (index.validity, index.reason, index.values["qt_ms"]) == ("unavailable", "no normal beats", None)


@pytest.mark.parametrize("leads", [TWELVE_LEADS, ("II", "V2", "V5")])
@pytest.mark.parametrize("fault", ["long", "noise", "flat", "missing"])
def test_one_outlying_lead_sets_no_boundary(fault, leads):
    x, times_s = ecg()
    columns = [V[lead] for lead in leads]
    others = [lead for lead in leads if lead != "V2"]
    without = spans(last(x[:, [V[lead] for lead in others]], times_s, names=others))
    x[:, V["V2"]] = {
        "long": 5 * ecg(Heart(pr_ms=260, qrs_ms=160, qtc_ms=600))[0][:, V["V2"]],
        "noise": np.random.default_rng(1).normal(0, 3, len(x)),
        "flat": 7.0,
        "missing": np.nan,
    }[fault]
    assert np.abs(spans(last(x[:, columns], times_s, names=leads)) - without).max() <= 5


def test_absent_waves_have_no_interval():
    none = (0.0,) * 8
    found = last(*ecg(Heart(right_atrium=none, left_atrium=none)))
    assert np.isnan(spans(found)).tolist() == [True, False, False]
    found = last(*ecg(Heart(t_wave=none)))
    assert np.isnan(spans(found)).tolist() == [False, False, True] and "no T wave" in found["intervals"].reason


@pytest.mark.parametrize("limbs", [("i", "II"), ("avl", "III")])
def test_leads_go_by_name_and_limb_leads_are_derived(clean, limbs):
    names = ("v6", "V2", limbs[0], "v4", "V5", "V1", limbs[1], "v3")
    x, times_s = ecg()
    found = last(x[:, [[lead.lower() for lead in V].index(name.lower()) for name in names]], times_s, names=names)
    assert near(found["amplitudes"].values, clean["amplitudes"].values, 0.04)
    assert (found["lvh"].validity, found["lvh"].values["likely"]) == ("valid", False)


def test_hypertrophy_is_found_and_explained(clean):
    index = last(*ecg(HYPERTROPHY))["lvh"]
    assert index.validity == "valid" and index.values["probability"] > 0.9 > 0.1 > clean["lvh"].values["probability"]
    assert index.values["fuzzy_rule"] is True and clean["lvh"].values["fuzzy_rule"] is False
    assert [rule["rule"] for rule in index.details["fired_rules"]] == [1, 3]
    assert index.details["signs"]["strain"] and index.details["signs"]["left_atrium"]
    assert not any(clean["lvh"].details["signs"].values())
    assert all(finding["log_odds"] > 0 for finding in index.details["findings"][:3])


def test_v_is_not_v5_and_a_dead_lead_is_no_small_one():
    x, times_s = ecg()
    index = last(x, times_s, names=[lead.replace("V5", "V") for lead in TWELVE_LEADS])["lvh"]
    assert (index.validity, index.reason) == ("unavailable", "missing: V5")
    x[:, V["V5"]] = np.random.default_rng(1).normal(0, 0.01, len(x))
    index = last(x, times_s)["lvh"]
    assert (index.validity, index.reason) == ("unavailable", "unreadable: V5")
    assert [index.values[name] for name in ("probability", "sokolow_lyon", "cornell")] == [None, None, False]


def test_an_uncalibrated_signal_has_intervals_but_no_voltages(clean):
    x, times_s = ecg()
    found = last(2048 + 400 * x, times_s, unit="uncalibrated")
    assert np.abs(spans(found) - spans(clean)).max() <= 1 and found["median_beat"].details["unit"] == "uncalibrated"
    for index in (found["lvh"], found["amplitudes"]):
        assert index.validity == "unavailable" and "uncalibrated" in index.reason
        assert set(index.values.values()) == {None}


def test_unknown_sex_gives_both_readings():
    x, times_s = ecg(HYPERTROPHY)
    index = last(0.72 * x, times_s, patient=Patient())["lvh"]
    assert index.validity == "questionable" and "sex unknown" in index.reason
    assert (index.values["cornell"], index.values["fuzzy_rule"], index.values["sokolow_lyon"]) == (None, None, True)
    for sex, verdict in (("female", True), ("male", False)):
        known = last(0.72 * x, times_s, patient=Patient(sex))["lvh"].values
        assert index.details["by_sex"][sex]["fuzzy_rule"] is known["fuzzy_rule"] is verdict
        assert index.details["by_sex"][sex]["probability"] == known["probability"]


@pytest.mark.parametrize("doubt", ["wide QRS", "pacing", "age under 40", "pre-excitation", "limb leads", "noise in V3"])
def test_what_makes_hypertrophy_questionable(doubt):
    hearts = {"wide QRS": Heart(qrs_ms=140, qtc_ms=460), "pre-excitation": Heart(pr_ms=100, qrs_ms=120)}
    x, times_s = ecg(hearts.get(doubt, NORMAL))
    if doubt == "pacing":
        x[np.rint((times_s - 0.05) * RATE_HZ).astype(int)] += 1.5
    elif doubt == "limb leads":
        x[:, V["II"]] *= 2
    elif doubt == "noise in V3":
        x[:, V["V3"]] += np.random.default_rng(1).normal(0, 0.3, len(x))
    index = last(x, times_s, patient=Patient("male", 25 if "age" in doubt else 60))["lvh"]
    assert index.validity == "questionable" and doubt in index.reason and index.values["probability"] is not None


def test_old_beats_are_not_passed_off_as_current():
    x, times_s = ecg(seconds=30)
    x[round(11 * RATE_HZ) :] = np.nan
    found = [each for each in run(x, times_s[times_s < 10.7]) if isinstance(each, Index) and each.name == "intervals"]
    assert [(each.t, each.validity) for each in found] == [(10, "valid"), (20, "unavailable"), (30, "unavailable")]


def test_settings(tmp_path):
    card = structs.replace(models.shipped("lvh").card, features=["r_avl_mv"])
    arrays = {"center": np.zeros(1), "scale": np.ones(1), "w0": np.ones((1, 1)), "b0": np.zeros(1)}
    models.Model(card, arrays).save(tmp_path / "own.npz")
    found = last(*ecg(), model="own.npz", features=True, qtc="bazett", median_beat_s=0)
    assert "median_beat" not in found and tuple(found["lvh_features"].values) == features.OFFERED
    assert found["intervals"].values["qtc_ms"] == found["intervals"].values["qtc_bazett_ms"]
    wanted = 1 / (1 + np.exp(-found["amplitudes"].values["r_avl_mv"]))
    assert found["lvh"].values["probability"] == pytest.approx(wanted, abs=1e-4)
    models.Model(structs.replace(card, features=["weight_kg"]), arrays).save(tmp_path / "own.npz")
    with pytest.raises(InputError, match="weight_kg"):
        last(*ecg(), model="own.npz")


@settings(max_examples=10)
@given(st.sampled_from([0.031, 0.13, 1.0, 10.0, 23.7]), st.sampled_from([100.0, 257.0]), st.sampled_from([0.0, 33.0]))
def test_any_block_size_gives_the_same(block_s, rate_hz, start_s):
    x, times_s = ecg(seconds=45, rate_hz=rate_hz)
    x[round(12 * rate_hz) : round(14 * rate_hz), :5] = np.nan
    whole, split = (run(x, times_s, rate_hz=rate_hz, block_s=size, start_s=start_s) for size in (1e3, block_s))
    assert whole == split and sum(getattr(each, "validity", "") == "valid" for each in whole) >= 12


@pytest.mark.filterwarnings("error")
@settings(max_examples=150)
@given(st.integers(0, 2**32), st.sampled_from([1, 2, 12]), st.sampled_from([100.0, 500.0]), st.booleans())
def test_junk_never_raises(seed, leads, rate_hz, false_beats):
    random = np.random.default_rng(seed)
    x, times_s = ecg(rate_hz=rate_hz, noise_mv=random.choice([0, 0.01, 0.5]))
    x = x[: random.choice([1, 150, len(x), len(x)]), :leads] * random.choice([1e-9, 1, 1, 1e7])
    for _ in range(random.integers(6)):
        first, junk = random.integers(len(x)), random.choice([np.nan, 0, 1e300, -50, np.inf])
        x[first :: random.choice([1, 1, 7, 300])][: random.integers(2000), random.random(leads) < 0.6] = junk
    if false_beats:
        times_s = np.unique(random.uniform(0, 9.7, random.integers(60)))
    labels = random.choice(list("NNNSVFQ"), len(times_s)).tolist()
    found = last(x, times_s, names=TWELVE_LEADS[:leads], rate_hz=rate_hz, labels=labels)
    assert set(found) == {"intervals", "amplitudes", "lvh", "median_beat"}
    for index in found.values():
        assert from_json(to_json(index)) == index  # which NaN would break
        assert (index.validity == "valid") == (index.reason is None)


def in_turn(x, groups, rhythm, filling):
    """As a cart stores its printed layout: each group of leads for its share of the time."""
    own = np.arange(len(x))[:, None] * groups // len(x) == np.arange(12) * groups // 12
    return np.where(own | np.isin(TWELVE_LEADS, rhythm), x, filling)


@pytest.mark.parametrize(("groups", "rhythm"), [(4, ["II"]), (4, ["V1", "II", "V5"]), (4, []), (2, ["II"]), (2, [])])
@pytest.mark.parametrize("filling", [np.nan, 0.0])
@pytest.mark.parametrize("bpm", [48, 75, 110])
def test_leads_that_were_recorded_in_turn_are_measured_each_in_its_own_stretch(groups, rhythm, filling, bpm):
    x, times_s = ecg(structs.replace(HYPERTROPHY, bpm=bpm))
    whole, parts = (
        {e.name: e for e in run(y, times_s) if type(e) is Index} for y in (x, in_turn(x, groups, rhythm, filling))
    )
    assert parts["amplitudes"].values == pytest.approx(whole["amplitudes"].values, abs=0.08)
    for name in ("pr_ms", "qrs_ms", "qt_ms"):
        assert parts["intervals"].values[name] == pytest.approx(whole["intervals"].values[name], abs=12)
    assert parts["lvh"].values["likely"] and "in turn" in parts["lvh"].reason and "add up" not in parts["lvh"].reason


def test_a_lead_that_is_only_lost_for_a_while_is_no_layout():
    x, times_s = ecg()
    x[:2500, 6:9] = x[2500:, 11] = np.nan
    assert [e.reason for e in run(x, times_s) if type(e) is Index and "in turn" in (e.reason or "")] == []
