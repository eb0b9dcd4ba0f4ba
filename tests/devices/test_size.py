import asyncio

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, lfilter

from devices import Samples
from devices.size import Watch
from dsp import InputError
from files_support import ecg_mv, opened, plain
from monitor import BedConfig, Monitor, analyze
from monitor.config.sources import open_recording
from support import bedside

ECG = ecg_mv(30)
T = np.arange(len(ECG)) / 250
NOISE = np.random.default_rng(0).standard_normal(len(ECG))
VF = np.sin(2 * np.pi * 5 * T + 2 * np.sin(T)) * (0.4 + 0.1 * np.sin(3 * T))  # 1 mV from top to bottom


def checked(x, unit="mV"):
    return open_recording(Samples(x, rate_hz=250, unit=unit))


def alarms(x):
    path = plain("time_s,II_mV\n" + "".join(f"{t:.3f},{value:.6f}\n" for t, value in zip(T, x, strict=True)))
    return {event.code for event in analyze(path, only="rhythm", strict=True) if event.type == "alarm"}


@pytest.mark.parametrize(
    ("factor", "unit", "flag"),
    [(1, "uV", "mV"), (1e-3, "mV", "V"), (1e3, "mV", "uV"), (1, "V", "mV"), (40, "mV", "uncalibrated")],
)
@pytest.mark.parametrize(
    "x", [ECG, ECG + 0.5 * np.sin(2 * np.pi * 50 * T) + np.sin(T), 2 * VF], ids=["clean", "hum", "vf"]
)
def test_a_size_that_no_heart_gives_is_refused_with_the_flag_that_mends_it(x, factor, unit, flag):
    with pytest.raises(InputError, match=f"no ECG does; give --unit {flag} "):
        checked(x * factor, unit)


def test_a_wrong_unit_shows_after_a_gap_or_a_flat_start_and_beside_an_unused_lead():
    for start in (np.nan, 0.0):
        for factor in (1e-3, 1e3):
            x = np.r_[np.full(250 * 1200, start), ECG * factor]
            with pytest.raises(InputError, match="no ECG does"):
                checked(np.c_[x, np.zeros(len(x))])


@pytest.mark.parametrize(
    "x",
    [0 * T, 0 * T + 0.3, 0.001 * NOISE, 0.004 * NOISE, (0.0004 * NOISE).round(3), 0.003 * np.sin(2 * np.pi * 50 * T)],
    ids=["zeros", "level", "1 uV", "4 uV", "last bit", "hum"],
)
def test_a_flat_line_in_millivolts_is_asystole(x):
    assert "asystole" in alarms(x)


@given(
    st.integers(0, 9999),
    st.sampled_from([1e-5, 5e-4, 2e-3]),
    st.sampled_from([8, 40, 100]),
    st.sampled_from([3, 10, 30]),
)
def test_no_noise_passes_for_a_tiny_heart(seed, size_mv, band_hz, seconds):
    noise = np.random.default_rng(seed).laplace(0, size_mv, 250 * seconds)
    assert checked(lfilter(*butter(2, band_hz, fs=250), noise)).channels[0].unit == "mV"


@pytest.mark.parametrize("x", [0.03 * ECG, 0.1 * ECG, 5 * ECG, 0.02 * VF, 0.1 * VF, 6 * VF, ECG + 300], ids=range(7))
def test_low_and_high_voltage_and_fine_fibrillation_are_read_as_they_are(x):
    np.testing.assert_array_equal(next(checked(x).read()).blocks[0].samples[:, 0], x)


def test_shocks_and_a_lead_that_is_off_do_not_make_an_arrest_a_wrong_unit():
    shock = np.where(T > 12, 200 * np.exp(-3 * np.abs(T - 12)), 0)
    for x in (
        shock,
        shock + 0.003 * NOISE,
        np.c_[0.003 * NOISE, 90 * NOISE],
        np.c_[(0.002 * NOISE).round(2), 90 * NOISE],
    ):
        assert checked(x).channels[0].unit == "mV"


def test_one_lead_of_a_wrong_size_is_told_and_states_no_voltage():
    samples = Samples(np.c_[ECG, 1000 * ECG], rate_hz=250, unit="mV", names=["II", "V5"])
    values = [e.values for e in analyze(samples, only="twelve-lead") if e.type == "index" and e.name == "amplitudes"][
        -1
    ]
    assert values["r_ii_mv"] > 0.5 and values["r_v5_mv"] is None and "'V5' swings by" in samples.notes[-1]


def test_a_fetal_rate_is_checked_in_any_format():
    with pytest.raises(InputError, match="no heart rate"):
        open_recording(Samples(np.full(900, 14000.0), rate_hz=4, unit="bpm", names="FHR"))


def test_no_public_arrest_or_false_alarm_is_refused(data):
    headers = [path for name in ("cudb", "vfdb") for path in (data / name).glob("*.hea")]
    headers += (data / "challenge-2015").glob("a*.hea")
    assert len([opened(path) for path in headers]) > 100


def test_a_live_source_is_watched_until_its_size_is_right():
    source = Samples(np.r_[ECG / 1000, ECG, 0.001 * NOISE, ECG / 1000], rate_hz=250, unit="mV")
    watch = Watch(source.channels)
    changes = [(batch.end_s, watch.swing_mv is not None) for batch in source.batches(0.2) if watch.add(batch)]
    assert [wrong for _, wrong in changes] == [True, False] and changes[0][0] < 13 and 30 < changes[1][0] < 55


def test_a_raw_log_and_an_export_meet_the_same_check():
    path = plain("".join(f"{1000 * x:.0f}\n" for x in ECG), "port.bin")
    done = bedside("export", path, "--format", "lines", "--rate", 250, "--unit", "mV")
    assert done.returncode == 2 and "--unit uV" in done.stderr


def test_a_monitor_says_so_beside_the_lethal_alarm_and_never_in_its_place():
    async def codes(x):
        monitor = Monitor(speed=200)
        monitor.add(Samples(x, rate_hz=250, unit="mV"), config=BedConfig(only=["rhythm"]))
        async with monitor, monitor.subscribe("alarm") as events:
            return {event.code async for event in events}

    assert asyncio.run(codes(ECG / 1000)) == {"wrong_unit", "asystole"}
    assert asyncio.run(codes(0.001 * NOISE)) == {"asystole"}
