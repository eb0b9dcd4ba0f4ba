"""The driver against the emulator in simulated time: the signal, the faults, and the alarms under them."""

import functools

import numpy as np
import pytest
from intellivue_support import Patient, as_leads, ecg_of, link
from numpy.testing import assert_allclose

from dsp import blocks
from monitor import analyze
from monitor.config.sources import open_recording
from simulators import simulate
from simulators.rhythms import scripted
from support import started

SCRIPT = [("sinus", 20), ("vtach", 10), ("sinus", 15), ("asystole", 8), ("sinus", 15), ("vfib", 15), ("sinus", 12)]
WAYS = {"udp": {}, "serial": {"link": "serial"}, "split": {"split": True, "kpa": True}, "listening": {"owner": "all"}}
FAULTS = {
    "abort": {"monitor": {"abort": "21"}},
    "dropout": {"dropouts": ((20, 9),)},
    "restart": {"unplugs": ((20, 5),)},
    "standby": {"monitor": {"standby": "20:9"}},
    "deaf": {"deaf": lambda now_s: 10 < now_s < 24},
}


@functools.cache
def ecg(*script):
    return ecg_of(scripted(script, duration_s=sum(seconds for _, seconds in script)))


def alarms(source, only="rhythm,vitals", **options):
    return [(alarm.code, alarm.at) for alarm in started(analyze(source, only=only, strict=True, **options))]


def codes(source, **options):
    return [code for code, _ in alarms(source, **options)]


def assert_in_place(heard, patient, name="ECG1", sent="II", atol=0.003):
    every = round(250 / next(c.rate_hz for c in heard.channels if c.name == name))
    expected = patient.samples[sent][::every]
    x = heard.samples[name][: len(expected)]
    assert np.isfinite(x[-len(x) // 10 :]).mean() > 0.6
    assert_allclose(x[np.isfinite(x)], expected[np.isfinite(x)], atol=atol)


@pytest.mark.parametrize("way", WAYS)
def test_waves_have_their_units_and_times_across_renewals_and_the_wrap_of_the_clock(way):
    heard = link(patient := Patient(130), monitor=WAYS[way])
    for name, sent, atol in (
        ("ECG1", "II", 0.003),
        ("ECG2", "V1", 0.003),
        ("ABP", "ABP", 0.04),
        ("RESP", "RESP", 4e-4),
    ):
        assert_in_place(heard, patient, name, sent, atol)
        assert [gap for gap in heard.gaps(name) if gap[0] or way != "split"] == []
    assert np.corrcoef(heard.samples["PLETH"][:16000], patient.samples["PLETH"][:32000:2])[0, 1] > 0.9999
    assert set(heard.samples["SpO2"][6:130]) == {96}
    values = heard.numerics[20].values
    assert values["abp_systolic_kpa"] == 15.3 if way == "split" else values["abp_systolic_mmhg"] == 115
    assert max(heard.delays_s[200:]) < 2.1 and not heard.conditions("device_lost")
    assert (heard.emulator.counters["too_fast"], heard.emulator.counters["aborted"]) == (0, 0)
    assert bool(heard.requests) == (way != "listening")


def test_leads_by_name_come_at_500_hz():
    heard = link(patient := Patient(10), driver={"waves": "V1,II"})
    assert [(c.name, c.rate_hz) for c in heard.channels] == [("V1", 500), ("II", 500), ("SpO2", 1)]
    assert_allclose(heard.samples["V1"][:4900:2], patient.samples["V1"][:2450], atol=0.003)


@pytest.mark.parametrize("way", ["udp", "serial"])
def test_lost_repeated_and_swapped_packets_are_gaps_and_move_nothing(way):
    faults = {"drop": 0.05, "repeat": 0.2, "swap": 0.03, "corrupt": 0.03 * (way == "serial"), "seed": 2}
    heard = link(patient := Patient(60), monitor=WAYS[way], **faults)
    assert_in_place(heard, patient)
    assert 0.03 < np.isnan(heard.samples["ECG1"]).mean() < 0.25 and not heard.conditions("device_lost")
    assert len({index.at for index in heard.numerics[5:]}) == len(heard.numerics[5:]) > 45


@pytest.mark.parametrize("seed", range(6))
def test_an_association_comes_about_although_a_third_of_the_answers_are_lost(seed):
    assert np.isfinite(link(Patient(20), drop=0.33, seed=seed).samples["ECG1"][-2500:]).mean() > 0.3


def test_one_lost_renewal_costs_nothing():
    heard = link(Patient(100), deaf=lambda now_s: 29 < now_s < 32)
    assert heard.gaps("ECG1") == [] and heard.emulator.counters["associated"] == 1


@pytest.mark.parametrize("fault", FAULTS)
def test_an_absence_is_one_alarm_and_a_gap_of_its_length(fault):
    heard = link(patient := Patient(50), **FAULTS[fault])
    assert len(heard.gaps("ECG1")) == 1 and heard.duration_s == pytest.approx(50.2, abs=0.3)
    if fault != "restart":  # then only the wall clock can size it
        assert_in_place(heard, patient)
    [lost] = started(analyze(link(as_leads(ecg(("sinus", 50))), **FAULTS[fault]), only="rhythm,vitals", strict=True))
    assert lost.code == "device_lost" and ("standby" in lost.evidence["reason"]) == (fault == "standby")


@pytest.mark.parametrize("arrest", ["asystole", "vfib"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_heart_that_stops_while_the_monitor_is_away_is_found_on_its_return(fault, arrest):
    heard = link(as_leads(ecg(("sinus", 21), (arrest, 29))), **FAULTS[fault])
    found = dict(alarms(heard))
    assert found["device_lost"] < 22 and found[arrest] < heard.gaps("ECG1")[0][1] + 6.5


def test_a_third_of_the_packets_lost_neither_fakes_an_asystole_nor_hides_one():
    found = alarms(link(as_leads(ecg(("sinus", 60), ("asystole", 25))), drop=0.3))
    assert 64 < min(at for code, at in found if code == "asystole") < 72


def test_sensors_that_are_plugged_in_later_are_asked_for():
    heard = link(patient := Patient(40, {"ABP": (0, 10), "II": (0, 20), "V1": (0, 20)}))
    assert heard.gaps("ABP")[0][1] < 16 and heard.gaps("ECG1")[0][1] < 26 and heard.gaps("PLETH") == []
    assert_in_place(heard, patient)


def test_the_heart_is_watched_across_a_change_of_the_lead():
    x = ecg(("sinus", 40), ("asystole", 10)).copy()
    x[5000:, 0] = x[:5000, 1] = np.nan
    heard = link(as_leads(x, ("II", "I")), driver={"waves": "ECG1"})
    assert heard.told == ["ECG1 is lead II", "ECG1 is lead I"]
    assert alarms(heard) == [("asystole", pytest.approx(44, abs=1))]


def test_leads_that_come_off_are_a_lost_signal_with_the_monitors_alert():
    x = ecg(("sinus", 40)).copy()
    x[5000:8000] = np.nan
    assert sorted(codes(link(as_leads(x)))) == ["device_alert", "signal_lost"]


@pytest.mark.parametrize(
    ("monitor", "driver", "cause"),
    [
        ({"granted": False}, {}, "granted no waves"),
        ({"owner": "numerics"}, {"waves": "ECG,ABP"}, "owner does not ask"),
        ({"owner": "bare"}, {"scale": "sent"}, "without a scale"),
    ],
)
def test_waves_that_never_come_are_alarms_with_their_cause(monitor, driver, cause):
    heard = link(simulate("icu"), 40, monitor=monitor, driver=driver)
    found = {alarm.code: alarm for alarm in started(analyze(heard, only="rhythm,vitals", strict=True))}
    assert cause in found["pressure_lost"].message and "signal_lost" in found and "asystole" not in found
    assert any("measures ECG" in text and cause in text for text in heard.told) and len(heard.numerics) > 30


def test_waves_without_context_take_the_usual_scale_when_told_to():
    heard = link(patient := Patient(10), monitor={"owner": "bare"})
    assert_in_place(heard, patient)
    assert_in_place(heard, patient, "ABP", "ABP", 0.04)


@pytest.mark.parametrize("waves", ["none", "ECG1,PLETH"])
def test_the_monitors_spo2_raises_our_alarms(waves):
    patient = Patient(70, {"SpO2": (50, 70)})
    patient.samples["SpO2"][250 * 20 : 250 * 50] = 72
    found = dict(alarms(link(patient, driver={"waves": waves}), only="vitals"))
    assert found == {"desaturation": pytest.approx(31, abs=2), "spo2_lost": pytest.approx(61, abs=2)}


def test_an_alert_comes_at_once_and_outlasts_a_lost_link():
    heard = link(Patient(50), monitor={"alerts": "vfib:10:15", "split": True}, dropouts=((15, 15),))
    began, ended = heard.conditions("device_alert")
    assert (began.message, began.priority) == ("Device: *** VENT FIB/TACH", "high")
    assert began.at < 10 and 27 < ended.at < 36


def test_an_alert_sounds_in_standby():
    heard = link(Patient(40), monitor={"alerts": "no_pulse:20:5", "standby": "10:40"})
    assert [each.present for each in heard.conditions("device_alert")] == [True, False]


def test_the_patient_is_described():
    known = blocks.Patient("male", 67, True)
    heard = link(Patient(5, patient=known))
    assert heard.receiver.decoder.patient == known and "The monitor's patient: male, 67 years, paced" in heard.told


def assert_same(ours, theirs, within_s):
    assert theirs and [code for code, _ in sorted(ours)] == [code for code, _ in sorted(theirs)]
    assert_allclose([at for _, at in sorted(ours)], [at for _, at in sorted(theirs)], atol=within_s)


@pytest.mark.parametrize("way", WAYS)
def test_a_simulated_ecg_gives_the_alarms_of_the_file(way):
    recording = as_leads(ecg(*SCRIPT))
    assert {"vtach", "asystole", "vfib"} <= set(codes(recording))
    assert_same(alarms(link(recording, monitor=WAYS[way])), alarms(recording), 1.5)


def test_an_arrest_with_all_waves_gives_the_alarms_of_the_file():
    expected = alarms(simulate("icu-arrest"), duration_s=70)
    assert_same(alarms(link(simulate("icu-arrest"), 72), duration_s=70), expected, 2)


def test_a_real_ecg_gives_the_alarms_of_the_file(data):
    path = data / "mitdb" / "205"
    assert_same(alarms(link(open_recording(path), 332, step_s=0.2)), alarms(path, duration_s=330), 1.5)
