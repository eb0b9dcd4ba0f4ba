"""Derived respiration, and the thesis's features, peaks and repair."""

import functools
import itertools
import statistics

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from devices.arrays import Samples
from dsp.sleep import epoch
from dsp.sleep.respiration import breathing, qrs_areas
from dsp.sleep.teager import TeagerPeaks
from monitor import analyze
from monitor.config import BedConfig
from simulators.rhythms import scripted
from simulators.sleeper import HEALTHY, sleeper
from support import indices


def samples_of(patient):
    return np.concatenate([batch.blocks[0].samples[:, 0] for batch in patient.read()])


@functools.cache
def quiet_ecg():
    return samples_of(sleeper(HEALTHY, duration_s=130))


def run(x, block_s=None, **options):
    source = Samples(x, rate_hz=250, unit="mV") if isinstance(x, np.ndarray) else x
    return analyze(source, only="apnea", config=BedConfig(analysis={"apnea": options}), block_s=block_s, strict=True)


@pytest.mark.parametrize("rate_hz", [100.0, 256.0])
def test_the_area_of_a_bell_on_a_sloping_baseline(rate_hz):
    t = np.arange(2 * rate_hz) / rate_hz
    x = 1.2 * np.exp(-0.5 * ((t - 1.003) / 0.012) ** 2) + 5 + 0.7 * t
    area, outside = qrs_areas(x[:, None].copy(), np.array([1.003, 1.99]) * rate_hz, rate_hz, True)[:, 0]
    assert area == pytest.approx(1.2 * 0.012 * np.sqrt(2 * np.pi), rel=0.005) and np.isnan(outside)


@pytest.mark.parametrize(("per_min", "rate_hz"), [(9, 250), (14, 100), (24, 360)])
def test_the_breathing_rate_of_a_sleeper(per_min, rate_hz):
    found = indices(run(sleeper(HEALTHY, breaths_per_min=per_min, rate_hz=rate_hz, duration_s=125)), "breathing")
    assert found[0].validity == "unavailable" and {index.validity for index in found[3:]} == {"valid"}
    assert [index.values["rate_per_min"] for index in found[3:]] == pytest.approx([per_min] * 5, rel=0.08)


def test_areas_that_do_not_breathe_seldom_give_a_valid_rate():
    times_s, random = np.arange(0, 45, 0.8), np.random.default_rng(0)
    assert breathing(45, np.column_stack([times_s, np.ones(57)]))[0].validity == "unavailable"
    found = [breathing(45, np.column_stack([times_s, random.normal(1, 0.1, 57)]))[0] for _ in range(200)]
    assert sum(index.validity == "valid" for index in found) < 20


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([0.13, 15.0]), st.sampled_from(["beats", "teager"]))
def test_any_block_size_gives_the_same_through_gaps_and_noise(seed, block_s, peaks):
    x, random = quiet_ecg().copy(), np.random.default_rng(seed)
    gap, burst = random.integers(len(x) - 2000, size=2)
    x[gap : gap + 2000] = np.nan
    x[burst : burst + 1000] += random.normal(0, 2, 1000)
    events = run(x, features=True, peaks=peaks)
    assert events == run(x, block_s, features=True, peaks=peaks)
    assert len(indices(events, "apnea_features")) == 2 and len(indices(events, "breathing")) == 8


def test_time_features_against_the_formulas():
    rr = [800, 860, 850, 790, 840, 910, 905, 820]
    steps = [b - a for a, b in itertools.pairwise(rr)]
    values = epoch.rr_features(np.cumsum(rr) / 1000, np.array(rr, float))
    mean = statistics.mean(rr)
    expected = [882.5 - 810, 845, statistics.mean(abs(x - mean) for x in rr), statistics.stdev(rr)]
    expected += [statistics.mean(d * d for d in steps) ** 0.5, 4, 2, 2, 50, 25, 25]
    expected += [statistics.stdev(steps), mean, 60000 / mean]
    assert [values[name] for name in epoch.NAMES[:14]] == pytest.approx(expected)


def test_band_powers_of_known_waves():
    times_s = np.arange(-30, 70, 0.25)
    wave = 40 * np.sin(2 * np.pi * 0.1 * times_s) + 20 * np.sin(2 * np.pi * 0.25 * times_s)
    rr = epoch.rr_features(times_s, 900 + wave)
    assert [rr["total_ms2"], rr["lf_ms2"], rr["hf_ms2"], rr["lf_hf"]] == pytest.approx([1000, 800, 200, 4], rel=0.1)
    edr, flipped = (epoch.EdrFeatures()(times_s, gain * (1000 + wave)) for gain in (1.0, -0.01))
    assert [edr["edr_lf_mv2s2"], edr["edr_hf_mv2s2"], edr["edr_median_mv_s"]] == pytest.approx(
        [800, 200, 1000], rel=0.1
    )
    assert all(edr[name] == pytest.approx(flipped[name]) for name in epoch.EDR_NAMES if "relative" in name)


def test_the_thesis_repair_drops_a_double_peak_and_fills_a_missed_one():
    times_s = np.r_[np.arange(10.0), 9.3, np.arange(11.0, 30)]
    repaired_s, values = epoch.repaired(times_s, 2 * times_s)
    assert repaired_s.tolist() == list(range(30)) and values[10] == 20


def test_teager_peaks_match_an_offline_chain_and_the_true_beats():
    x = quiet_ecg()
    clean, peaks = TeagerPeaks(250.0).feed(0, x)
    y = signal.lfilter(*signal.butter(2, 40, fs=250), x - x[0])
    y = signal.lfilter([1, -1], [1, -(0.995**0.8)], signal.lfilter(*signal.butter(2, 0.5, "high", fs=250), y))
    assert np.allclose(clean, y, atol=1e-9)
    truth_s = [stroke.time_s for stroke in itertools.islice(sleeper(HEALTHY).strokes(), len(peaks))]
    assert len(peaks) > 130 and peaks / 250 == pytest.approx(truth_s, abs=0.016)


def test_teager_peaks_lose_beats_above_100_bpm_as_in_the_thesis():
    peaks = TeagerPeaks(250.0).feed(0, samples_of(scripted([("fast", 60)], duration_s=60)))[1]
    assert np.diff(peaks).min() >= 150 and 20 < len(peaks) < 100


def test_the_thesis_options_change_its_features_but_not_the_shipped_verdict():
    usual, thesis = run(quiet_ecg(), features=True), run(quiet_ecg(), features=True, peaks="teager", repair="thesis")
    assert indices(usual, "apnea_minute") == indices(thesis, "apnea_minute")
    one, other = (indices(events, "apnea_features")[1].values for events in (usual, thesis))
    assert one["sdnn_ms"] != other["sdnn_ms"] == pytest.approx(one["sdnn_ms"], rel=0.05)
    assert one["edr_hf_mv2s2"] != other["edr_hf_mv2s2"] == pytest.approx(one["edr_hf_mv2s2"], rel=0.5)
