import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st
from wfdb.processing import compare_annotations

from devices import Samples
from dsp import InputError
from ecg_support import drawn, errors, recorded, times, watch
from monitor import BedConfig, analyze
from simulators.heart import Bell, sinus_bells
from support import beats

TRUTH_S = 0.6 + np.cumsum(0.8 + 0.05 * np.sin(np.arange(70)))


@pytest.mark.parametrize("rate_hz", [100, 125, 250, 360, 1000, 2000])
@pytest.mark.parametrize("gain", [1, -1, 0.25, 4])
def test_rate_polarity_and_gain_do_not_matter_and_intervals_are_finer_than_a_sample(rate_hz, gain):
    events = watch(gain * drawn(TRUTH_S, 58, rate_hz)[:, 0], rate_hz, "beats")
    assert times(events) == pytest.approx(TRUTH_S, abs=0.01)
    assert np.std([beat.rr_ms for beat in beats(events)[5:]] - 1000 * np.diff(TRUTH_S)[4:]) < 0.6
    assert {beat.label for beat in beats(events)[2:]} == {"N"}


def test_converter_counts_without_a_unit_give_the_same_beats():
    events = watch(512 + np.round(180 * drawn(TRUTH_S, 58)[:, 0]), only="beats", unit="uncalibrated")
    assert errors(events, TRUTH_S) == (0, 0)


@pytest.mark.parametrize("bpm", [15, 30, 120, 200, 300])
def test_slow_and_fast_hearts(bpm):
    truth_s = np.arange(1, 39, 60 / bpm)
    assert errors(watch(drawn(truth_s, 40)[:, 0], only="beats"), truth_s, 3) == (0, 0)


def test_ec13_t_waves_of_1_2_mv_are_not_beats():
    x = drawn(TRUTH_S, 58, bells=lambda rr_s: [*sinus_bells(rr_s, 0.8), Bell(0.24, 0.04, (1.0, 1.0))])
    assert errors(watch(x[:, 0], only="beats"), TRUTH_S) == (0, 0)


@pytest.mark.parametrize("filler", ["flat", "hiss", "spikes", "p waves"])
def test_a_heart_that_stops_gives_no_beats(filler):
    x = drawn(TRUTH_S, 58)[:, 0]
    x[5000:] = 0 if filler == "flat" else np.random.default_rng(1).normal(0, 0.02, len(x) - 5000)
    if filler == "spikes":
        x[5100::250] += 5
    if filler == "p waves":
        x[5000:] = drawn(TRUTH_S, 58, bells=lambda rr_s: sinus_bells(rr_s)[-1:])[5000:, 0]
    assert times(watch(x, only="beats")).max() < 20.1


@pytest.mark.parametrize("noise_mv", [0.1, 0.3, 1, 3])
@pytest.mark.parametrize("leads", [1, 2])
def test_beats_are_not_guessed_into_noise_by_their_rhythm(noise_mv, leads):
    x = drawn(TRUTH_S, 58)[:, :leads]
    x[5000:] = np.random.default_rng(4).normal(0, noise_mv, x[5000:].shape)
    assert (times(watch(x, only="beats")) > 20.1).sum() <= 2


@pytest.mark.parametrize("fault", [np.nan, 0.0, "noise"])
@pytest.mark.parametrize("lead", [0, 1])
def test_losing_one_lead_loses_no_beats(fault, lead):
    x = drawn(TRUTH_S, 58)
    x[5000:10000, lead] = np.random.default_rng(2).normal(0, 2, 5000) if fault == "noise" else fault
    events = watch(x, only="beats")
    assert errors(events, TRUTH_S) == (0, 0)
    assert "V" not in {beat.label for beat in beats(events)}


def test_it_recovers_within_seconds_of_a_huge_artefact_and_gives_no_interval_across_a_gap():
    x = drawn(TRUTH_S, 58)[:, 0]
    x[2500:3000] = np.random.default_rng(3).normal(0, 500, 500)
    x[7500:8500] = np.nan
    events = watch(x, only="beats")
    assert errors(events, TRUTH_S, 15, 29.8) == errors(events, TRUTH_S, 34.5) == (0, 0)
    assert next(beat for beat in beats(events) if beat.t > 31).rr_ms is None


def test_ectopic_beats_are_labelled():
    x, truth = recorded([("sinus", 15), ("ectopy", 60)])
    assert "".join(beat.label for beat in beats(watch(x, only="beats"))[3:]) == "".join(s.label for s in truth[3:])


def test_it_relearns_after_a_lead_change():
    x = drawn(TRUTH_S, 58)
    changed = np.r_[x[:6000, 0], 2 * x[6000:, 1]]
    assert {beat.label for beat in beats(watch(changed, only="beats")) if beat.t > 36} == {"N"}


def test_leads_can_be_chosen_and_an_unknown_one_lists_the_known():
    x = drawn(TRUTH_S, 58) * [0, 1]
    source = Samples(x, rate_hz=250, unit="mV", names=["II", "V1"])
    assert not analyze(source, only="beats", config=BedConfig(analysis={"beats": {"leads": ["ii"]}}))
    with pytest.raises(InputError, match="out of II, V1"):
        analyze(source, only="beats", config=BedConfig(analysis={"beats": {"leads": ["V5"]}}))


@settings(max_examples=15)
@given(seed=st.integers(0, 1000), block_s=st.floats(0.03, 5), leads=st.integers(1, 3))
def test_junk_gives_ordered_timely_beats_whatever_the_block_size(seed, block_s, leads):
    random = np.random.default_rng(seed)
    x = drawn(TRUTH_S, 20)[:, random.integers(2, size=leads)]
    for _ in range(5):
        junk = random.choice([np.nan, 0, 0.3, 5, 1e9]) * random.normal(size=random.integers(1, 900))
        x[random.integers(4000) :][: len(junk), random.integers(leads)] = junk
    events = watch(x)
    assert watch(x, block_s=block_s) == events
    assert (np.diff(times(events)) > 0.12).all()
    assert all(0 <= beat.at - beat.t < 1 for beat in beats(events))


def test_a_real_record_scores_by_the_wfdb_package(data):
    marks = wfdb.rdann(str(data / "mitdb/100"), "atr")
    wanted = marks.sample[np.isin(marks.symbol, list("NAV"))]
    found = np.round(times(analyze(data / "mitdb/100.hea", only="beats", strict=True)) * 360).astype(int)
    score = compare_annotations(wanted, found, 18)
    assert score.fn + score.fp <= 2
