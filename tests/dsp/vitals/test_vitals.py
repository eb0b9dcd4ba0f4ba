"""Pulse, pressure, breathing and SpO2 against closed forms and SciPy, alone and with a second thing going wrong."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from devices import Samples
from dsp import Alarm
from dsp.vitals.breaths import CUTOFF_HZ, low_pass
from monitor import BedConfig, analyze
from simulators.vitals import IntensiveCare
from support import episodes, indices, started

RATE_HZ = 125
UNITS = {"II": "mV", "PLETH": "NU", "ABP": "mmHg", "RESP": "NU", "SpO2": "%"}


def clock(seconds):
    return np.arange(seconds * RATE_HZ) / RATE_HZ


def pulses(t, bpm):
    """From 0 to 1: a rise of 0.12 s, and a straight fall. Its mean is a half."""
    return np.interp(t % (60 / bpm), [0, 0.12, 60 / bpm], [0, 1, 0])


def breaths(t, per_min):
    return np.sin(2 * np.pi * per_min / 60 * t)


def noise(t, top_hz=50, seed=0):
    x = signal.sosfilt(
        signal.butter(2, top_hz, fs=RATE_HZ, output="sos"), np.random.default_rng(seed).normal(size=len(t))
    )
    return x / x.std()


def watch(rate_hz=RATE_HZ, only="vitals", alarms=None, units=None, **waves):
    unit = [(UNITS | (units or {}))[name] for name in waves]
    source = Samples(np.column_stack(list(waves.values())), rate_hz=rate_hz, unit=unit, names=list(waves))
    return analyze(source, only=only, config=BedConfig(alarms=alarms or {}), strict=True)


def valid(events, name, key, from_s=0, to_s=np.inf):
    return [e.values[key] for e in indices(events, name) if e.validity == "valid" and from_s <= e.at <= to_s]


def codes(events):
    return {alarm.code for alarm in started(events)}


def sounding(events, at):
    """The priority of each alarm that is active at a moment."""
    last = {e.id: e for e in events if isinstance(e, Alarm) and e.at <= at}
    return {alarm.code: alarm.priority for alarm in last.values() if alarm.state == "active"}


@functools.cache
def patient(*script, still=()):
    seconds = sum(length for _, length in script)
    batches = list(IntensiveCare(script, still, rate_hz=RATE_HZ, duration_s=seconds).read())
    waves, spo2 = (np.concatenate([batch.blocks[k].samples for batch in batches]) for k in (0, 1))
    return dict(zip(UNITS, [*waves.T, np.repeat(spo2[:, 0], RATE_HZ)], strict=True))


@pytest.mark.parametrize("rate_hz", [10, 62.5, 500])
def test_the_breathing_filter_is_butterworths(rate_hz):
    ours = np.insert(low_pass(rate_hz), 3, 1, axis=1)
    theirs = signal.butter(4, CUTOFF_HZ, fs=rate_hz, output="sos")
    assert_allclose(signal.sosfreqz(ours)[1], signal.sosfreqz(theirs)[1], atol=1e-8)


@given(st.floats(25, 220), st.floats(1e-3, 1e4), st.floats(-1e3, 1e3))
def test_the_pulse_is_the_waves_rate_at_any_size_and_level(bpm, size, level):
    t = clock(30)
    events = watch(PLETH=level + size * (pulses(t, bpm) + 0.1 * breaths(t, 14)))
    assert_allclose(valid(events, "pulse", "bpm", 20), [bpm] * 10, rtol=0.035)


@pytest.mark.parametrize(("unit", "factor"), [("mmHg", 1), ("kPa", 1 / 7.50062)])
def test_pressures_are_the_waves_top_bottom_and_mean(unit, factor):
    events = watch(units={"ABP": unit}, ABP=factor * (70 + 50 * pulses(clock(30), 75) ** 2))
    assert list(indices(events, "pressure")[-1].values.values()) == pytest.approx([120, 70, 70 + 50 / 3], abs=0.5)
    assert not codes(events)


@given(st.floats(5, 45), st.floats(1e-3, 1e4), st.floats(70, 130))
@settings(max_examples=20)
def test_the_breathing_rate_is_the_chests_and_not_the_hearts(per_min, size, bpm):
    t = clock(90)
    events = watch(RESP=size * (breaths(t, per_min) + 0.3 * pulses(t, bpm)), PLETH=pulses(t, bpm))
    assert_allclose(valid(events, "respiration", "rate_per_min", 70), [per_min] * 20, atol=1)


@pytest.mark.parametrize(
    ("waves", "code"),
    [
        (lambda t: {"PLETH": pulses(t, 45)}, "hr_low"),
        (lambda t: {"PLETH": pulses(t, 30)}, "extreme_brady"),
        (lambda t: {"PLETH": pulses(t, 130)}, "hr_high"),
        (lambda t: {"PLETH": pulses(t, 190)}, "extreme_tachy"),
        (lambda t: {"ABP": 45 + 30 * pulses(t, 70)}, "pressure_low"),
        (lambda t: {"ABP": 90 + 90 * pulses(t, 70)}, "pressure_high"),
        (lambda t: {"RESP": breaths(t, 6)}, "resp_low"),
        (lambda t: {"RESP": breaths(t, 36)}, "resp_high"),
        (lambda t: {"SpO2": 86 + 0 * t}, "spo2_low"),
        (lambda t: {"SpO2": 45 + 0 * t}, "desaturation"),
    ],
)
def test_each_limit_alarms_without_an_ecg(waves, code):
    assert list(sounding(watch(**waves(clock(70))), 69)) == [code]


def test_a_changed_limit_counts():
    assert codes(watch(alarms={"spo2_low": {"percent": 94}}, SpO2=np.full(30 * RATE_HZ, 93.0))) == {"spo2_low"}


@pytest.mark.parametrize("witness", ["PLETH", None])
@pytest.mark.parametrize("bpm", [35, 50, 80, 130])
@pytest.mark.parametrize("stop_s", [0, 60])
def test_a_heartbeat_as_large_as_the_breaths_does_not_hide_that_they_have_stopped(witness, bpm, stop_s):
    t = clock(stop_s + 40)
    waves = {"RESP": breaths(t, 14) * (t < stop_s) + 2 * pulses(t, bpm) + 0.01 * noise(t)}
    events = watch(**waves, **({"PLETH": pulses(t, bpm)} if witness else {}))
    if witness or bpm > 50:
        (alarm,) = started(events, "no_breath")
        assert stop_s + 15 < alarm.at < stop_s + 32
        assert not any(valid(events, "respiration", "rate_per_min", alarm.at))
    else:  # where nothing gives its rate, a slow heart can pass for fast breathing
        assert sounding(events, stop_s + 39).keys() & {"no_breath", "resp_high"}


def test_a_lone_gasp_does_not_end_the_alarm_and_breathing_does():
    t = clock(160)
    events = watch(RESP=breaths(t, 15) * ((t < 40) | (abs(t - 74) < 2) | (t > 120)) + 0.01 * noise(t))
    assert len(started(events, "no_breath")) == 1
    assert ("no_breath" in sounding(events, 119), sounding(events, 135)) == (True, {})


def test_dropouts_only_delay_the_alarm_for_no_breath_by_their_length():
    t = clock(120)
    resp = np.where((t > 40) & (t % 4 < 1), np.nan, breaths(t, 15) * (t < 40) + 0.01 * noise(t))
    assert 60 < started(watch(RESP=resp), "no_breath")[0].at < 70


@pytest.mark.parametrize("broken", [np.nan, 1.0], ids=["missing", "at the rail"])
def test_a_broken_breathing_signal_is_technical(broken):
    t = clock(100)
    events = watch(RESP=np.where(t < 40, breaths(t, 15), broken))
    assert codes(events) == {"resp_lost"} and not valid(events, "respiration", "rate_per_min", 55)


def test_a_sensor_that_fails_in_an_emergency_stays_an_emergency():
    t = clock(120)
    resp = np.where(t < 80, breaths(t, 15) * (t < 40) + 0.01 * noise(t), np.nan)
    assert sounding(watch(RESP=resp), 119)["resp_lost"] == "high"
    assert sounding(watch(SpO2=np.where(t < 80, np.interp(t, [20, 60], [96, 70]), 0)), 119)["spo2_lost"] == "high"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("top_hz", [None, 1, 3, 30])
def test_a_lone_pleth_that_stops_calls_urgently_and_its_noise_is_no_pulse(top_hz, seed):
    t = clock(120)
    events = watch(PLETH=np.where(t < 30, pulses(t, 72), 0.5 + (0.3 * noise(t, top_hz, seed) if top_hz else 0)))
    assert not valid(events, "pulse", "bpm", 43)
    assert started(events, "pulse_lost")[0].at < (52 if top_hz else 38)
    assert {sounding(events, at).get("pulse_lost") for at in range(60, 120)} == {"high"}


def test_an_irregular_pulse_is_a_pulse():
    events = watch(PLETH=patient(("afib", 60))["PLETH"])
    assert len(valid(events, "pulse", "bpm", 15)) > 36 and "pulse_lost" not in codes(events)


def test_a_healthy_patient_has_every_number_and_no_alarm():
    events = watch(only=None, **patient(("sinus", 60)))
    assert not codes(events)
    assert {indices(events, name)[-1].validity for name in ("pulse", "pressure", "respiration", "spo2")} == {"valid"}
    assert indices(events, "pulse")[-1].values["bpm"] == pytest.approx(indices(events, "hr")[-1].values["bpm"], abs=4)


@pytest.mark.parametrize("rhythm", ["asystole", "vfib"])
@pytest.mark.parametrize("trouble", [None, "compressions", "leads off", "leads off, no line"])
def test_an_arrest_sounds_and_shows_no_reassuring_number(rhythm, trouble):
    waves, t = dict(patient(("sinus", 40), (rhythm, 40))), clock(80)
    if trouble == "compressions":
        waves["PLETH"] = np.where(t < 46, waves["PLETH"], pulses(t, 110))
        waves["ABP"] = np.where(t < 46, waves["ABP"], 60 + 50 * pulses(t, 110))
    elif trouble:
        waves["II"] = np.where(t < 25, waves["II"], np.nan)
        waves = {name: wave for name, wave in waves.items() if name != "ABP" or trouble == "leads off"}
    events = watch(only="rhythm,vitals", **waves)
    expected = {"leads off": "pressure_flat", "leads off, no line": "pulse_lost"}.get(trouble, rhythm)
    assert sounding(events, 62).get(expected) == "high"
    for name, key in [("pulse", "bpm"), ("pressure", "mean_mmhg"), ("spo2", "percent")]:
        assert not valid(events, name, key, 52), name


def test_no_number_from_before_it_outlasts_the_first_alarm_of_an_arrest():
    events = watch(only="rhythm,vitals", **patient(("sinus", 40), ("vfib", 40)))
    first_s = started(events, "vtach", "vfib")[0].at
    assert not valid(events, "pulse", "bpm", first_s) + valid(events, "pressure", "mean_mmhg", first_s)


@pytest.mark.parametrize("pulse_returns", [True, False])
def test_after_an_asystole_the_line_sounds_only_if_no_pulse_follows_the_beats(pulse_returns):
    waves = dict(patient(("sinus", 30), ("asystole", 15), ("sinus", 25)))
    waves["ABP"] = waves["ABP"] if pulse_returns else np.where(clock(70) < 44, waves["ABP"], 15.0)
    events = watch(only="rhythm,vitals", **waves)
    assert len(started(events, "pressure_flat")) == (not pulse_returns)
    assert pulse_returns or all("high" in sounding(events, at).values() for at in range(36, 70))


def test_a_heartbeat_without_a_pulse_sounds_by_the_line():
    waves, t = dict(patient(("sinus", 60))), clock(60)
    waves["ABP"] = np.where(t < 30, waves["ABP"], 20 + 60 * np.exp((30 - t) / 2))
    (alarm,) = started(watch(only="rhythm,vitals", **waves), "pressure_flat")
    assert alarm.at < 40 and alarm.priority == "high"


def test_the_ecg_keeps_the_rate_alarms_while_it_can_and_then_the_pulse_has_them():
    waves, t = patient(("sinus", 80)), clock(80)
    events = watch(only="rhythm,vitals", II=np.where(t < 40, waves["II"], np.nan), PLETH=pulses(t, 35))
    assert [(a.code, a.channel) for a in started(events) if a.category == "physiological"] == [
        ("extreme_brady", "pulse")
    ]
    assert 49 < started(events, "extreme_brady")[0].at < 56


def test_a_flush_is_no_pressure():
    t = clock(60)
    events = watch(ABP=np.where(abs(t - 30) < 2, 300, 70 + 50 * pulses(t, 70)), PLETH=pulses(t, 70))
    assert not codes(events) and max(valid(events, "pressure", "systolic_mmhg")) < 125


def test_sensors_that_are_not_in_use_are_quiet_beside_an_ecg_and_not_alone():
    nothing = dict.fromkeys(["PLETH", "ABP", "RESP", "SpO2"], np.full(60 * RATE_HZ, np.nan))
    assert not codes(watch(only="rhythm,vitals", II=patient(("sinus", 60))["II"], **nothing))
    assert codes(watch(**nothing)) == {"pulse_lost", "resp_lost", "spo2_lost"}


def test_the_nights_figures_count_falls_in_an_hour_of_readings():
    t = np.arange(7200.0)
    falls = 96 - 3 * (abs(t % 600 - 200) < 10) - 8 * (abs(t % 600 - 500) < 15) - 9 * (abs(t % 600 - 350) < 1)
    events = watch(1, SpO2=np.r_[falls, np.zeros(3600)])
    expected = {"odi3_per_h": 12, "odi4_per_h": 6, "below_90_pct": 5, "lowest_pct": 88, "valid_h": 2}
    values = indices(events, "oximetry")[-1].values
    assert {key: values[key] for key in expected} == pytest.approx(expected, rel=0.005)
    assert len(episodes(events, "desaturation")) == 24


def test_a_probe_that_keeps_dropping_out_hides_no_desaturation():
    events = watch(1, SpO2=np.r_[np.full(30, 96.0), np.tile([70.0, 0, 0], 20)])
    assert started(events, "desaturation")[0].at < 62


@given(st.floats(0.03, 20), st.integers(0, 2**16))
@settings(max_examples=8)
def test_events_are_the_same_for_any_blocks_and_whatever_follows(block_s, seed):
    x = np.column_stack(list(patient(("sinus", 25), ("vfib", 15), ("sinus", 20), still=((10, 45),)).values()))
    random = np.random.default_rng(seed)
    for start, column in zip(random.integers(len(x), size=6), random.integers(5, size=6), strict=True):
        x[start : start + random.integers(1, 800), column] = random.choice([np.nan, 0, 1e3])

    def events(samples, block_s=None):
        source = Samples(samples, rate_hz=RATE_HZ, unit=list(UNITS.values()), names=list(UNITS))
        return analyze(source, only="rhythm,vitals", block_s=block_s, strict=True)

    whole = events(x)
    assert events(x, block_s) == whole
    assert [e for e in events(x[: 50 * RATE_HZ]) if e.at < 49] == [e for e in whole if e.at < 49]
