"""Alarms from 17 streams captured from an Olimex shield, and the same alarms through every emulated device."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from wired import ECG_DEVICES, Received, wire

from devices import Samples
from devices.source import Options
from dsp.blocks import TWELVE_LEADS
from monitor import analyze
from monitor.config.sources import open_recording
from simulators import simulate
from simulators.rhythms import scripted
from support import indices, started

# Signal packets, and beats a minute where the rhythm is regular, as the captures' description gives them.
CAPTURES = {
    **{"nsr": (6316, 72), "s-brady": (7406, 40), "j-brady": (6700, 42), "s-tach": (6840, 120), "svt": (7120, 216)},
    **{"afltr": (7293, 151), "afib": (7408, None), "sinus-pvc": (7904, None), "vt-slow": (7403, 140)},
    **{"vt-fast": (6783, 185), "vt-poly": (9721, None), "vf": (6672, None), "asys": (6480, None)},
    **{"2nd-Type1": (7269, None), "2nd-Type2": (7969, None), "2nd-Type2-pvc": (6716, None), "3rd": (9357, None)},
}
LETHAL = ("asystole", "vfib", "vtach")
ALARMS = {
    "vf": {"vfib"},
    "asys": {"asystole"},
    "vt-slow": {"vtach"},
    "vt-fast": {"vtach"},
    "vt-poly": {"vtach", "vfib"},
}
SCRIPT = [("sinus", 20), ("vtach", 10), ("sinus", 15), ("asystole", 8), ("sinus", 15), ("vfib", 15), ("sinus", 12)]


def capture(data, name):
    return data / "captures" / "olimex-p2" / f"{name}.bin"


@pytest.mark.parametrize("name", CAPTURES)
def test_a_capture_gives_its_signal_packets_and_nothing_from_before_the_reset(data, name):
    recording = open_recording(capture(data, name), Options(format="olimex-p2", rate_hz=125))
    samples = Received(recording.channels, list(recording.read())).samples
    assert len(samples) == CAPTURES[name][0] and np.isfinite(samples).all()


@pytest.mark.parametrize("name", CAPTURES)
def test_a_capture_gives_its_rate_and_its_lethal_alarm_or_none(data, name):
    events = analyze(capture(data, name), format="olimex-p2", rate_hz=125, only="rhythm", strict=True)
    if bpm := CAPTURES[name][1]:
        rates = [index.values["bpm"] for index in indices(events, "hr") if index.values["bpm"]]
        assert np.median(rates) == pytest.approx(bpm, abs=2)
    lethal = {alarm.code for alarm in started(events, *LETHAL)}
    assert lethal & ALARMS[name] if name in ALARMS else not lethal
    assert not started(events, "rhythm_unknown")
    assert name != "afib" or indices(events, "rhythm")[-1].values["name"] == "afib"


def alarms(source, only, **options):
    return [(alarm.code, alarm.at) for alarm in started(analyze(source, only=only, strict=True, **options))]


def assert_same(ours, theirs, within_s):
    assert theirs, "the recording must raise something"
    assert [code for code, _ in sorted(ours)] == [code for code, _ in sorted(theirs)]
    assert_allclose([at for _, at in sorted(ours)], [at for _, at in sorted(theirs)], atol=within_s)


@functools.cache
def scripted_alarms():
    return alarms(scripted(SCRIPT, duration_s=95), "rhythm")


@pytest.mark.parametrize("device", ECG_DEVICES)
def test_a_simulated_ecg_gives_the_same_alarms_through_each_device(device):
    assert {"vtach", "asystole", "vfib"} <= {code for code, _ in scripted_alarms()}
    assert_same(alarms(wire(device, scripted(SCRIPT, duration_s=95), step_s=0.2), "rhythm"), scripted_alarms(), 1.5)


@pytest.mark.parametrize("device", ECG_DEVICES)
def test_a_real_ecg_gives_the_same_alarms_through_each_device(data, device):
    path = data / "mitdb" / "205"  # a run of ventricular tachycardia near its fifth minute
    received = wire(device, open_recording(path), 330, step_s=0.4)
    assert_same(alarms(received, "rhythm"), alarms(path, "rhythm", duration_s=330), 1.5)


def test_a_ctg_gives_the_same_alarms_through_the_fetal_monitor():
    fhr = 140 + 4 * np.sin(np.arange(4 * 1200) / 9)
    fhr[4 * 700 : 4 * 950] -= 65
    fhr[4 * 1000 :] = np.nan
    ctg = Samples(np.column_stack([fhr, np.full(len(fhr), 10)]), rate_hz=4, unit="bpm", names=["FHR", "TOCO"])
    assert_same(alarms(wire("series50", ctg, step_s=0.25), "ctg"), alarms(ctg, "ctg"), 1)


def test_an_uncalibrated_ecg_gets_a_heart_rate_but_no_voltage_criteria():
    samples = np.tile(next(simulate("sinus").read()).blocks[0].samples, (3, 6))
    for unit in ("mV", "uncalibrated"):
        twelve = Samples(samples, rate_hz=250, unit="mV", names=TWELVE_LEADS)
        events = analyze(wire("lines", twelve, driver={"unit": unit}), only="rhythm,twelve-lead", strict=True)
        assert indices(events, "hr")[-1].values["bpm"] == pytest.approx(72, abs=8)
        assert any(index.values.get("sokolow_lyon_mv") for index in indices(events, "lvh")) == (unit == "mV")
