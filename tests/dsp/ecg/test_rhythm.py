import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices import Beats
from dsp import Alarm
from ecg_support import drawn, recorded, watch
from monitor import analyze
from simulators.heart import Bell, Stroke, draw, sinus_bells
from simulators.rhythms import SCRIPTS, ventricular_bells
from support import episodes, indices, started

LETHAL = ("asystole", "vfib", "vtach")


def after_sinus(rhythm, seconds, then_s=25):
    return recorded([("sinus", 20), (rhythm, seconds), ("sinus", then_s)])[0]


def pulse_wave(times_s, seconds, rate_hz=250):
    strokes = [Stroke(t, [Bell(0.35, 0.06, (40.0,)), Bell(0.55, 0.09, (18.0,))]) for t in times_s]
    return 70 + draw(strokes, np.arange(seconds * rate_hz) / rate_hz, 1)


def with_pulse(x, times_s):
    both = np.c_[x, pulse_wave(times_s, len(x) // 250)]
    return watch(both, unit=["mV", "mV", "mmHg"], names=["II", "V1", "ABP"])


@pytest.mark.parametrize(
    ("rhythm", "seconds", "code", "within_s"),
    [
        ("asystole", 12, "asystole", 4.5),
        ("vfib", 15, "vfib", 7),
        ("vtach", 10, "vtach", 3),
        ("tachycardia", 20, "extreme_tachy", 8),
        ("bradycardia", 25, "extreme_brady", 8),
        ("fast", 25, "hr_high", 10),
        ("slow", 25, "hr_low", 10),
        ("pause", 10, "pause", 5),
        ("signal-loss", 12, "signal_lost", 3),
        ("noise", 30, "noise", 12),
    ],
)
@pytest.mark.parametrize("leads", [1, 2])
def test_each_rhythm_raises_its_alarm_in_time_with_evidence_and_then_ends_it(rhythm, seconds, code, within_s, leads):
    events = watch(after_sinus(rhythm, seconds, 90)[:, :leads])
    (alarm,) = started(events, code)
    assert 20 < alarm.at <= 20 + within_s
    assert alarm.evidence
    assert {e.code for e in started(events, *LETHAL)} <= {code, "vtach" if code == "vfib" else code}
    last = {e.id: e for e in events if isinstance(e, Alarm)}
    assert {e.phase for e in last.values()} == {"end"}


def test_the_rate_says_why_it_is_missing_and_is_zero_in_asystole():
    def at_32_s(rhythm):
        (index,) = (e for e in indices(watch(after_sinus(rhythm, 15)), "hr") if e.t == 32)
        return index.values["bpm"], index.reason

    assert at_32_s("sinus")[0] == pytest.approx(72, abs=2)
    assert at_32_s("asystole") == (0, None)
    assert at_32_s("signal-loss") == (None, "no signal")
    assert at_32_s("vfib") == (None, "ventricular fibrillation")


def test_one_run_is_one_alarm():
    assert [e.code for e in started(watch(after_sinus("vtach", 12)))] == ["vtach"]


def test_a_slow_escape_after_large_wide_beats_is_bradycardia():
    paced = [Stroke(t, [Bell(0, 0.025, (5.0, -4.0)), Bell(0.28, 0.05, (-2.0, 2.0))]) for t in np.arange(1, 20, 0.75)]
    events = watch(drawn(np.arange(21.6, 29, 1.6), 29) + draw(paced, np.arange(29 * 250) / 250, 2))
    assert started(events, "extreme_brady")[0].at < 27


def test_a_monitor_started_in_asystole_or_fibrillation_alarms():
    assert started(watch(recorded([("asystole", 10)])[0]), "asystole")[0].at < 5
    assert started(watch(recorded([("vfib", 12)])[0]), "vfib")


@pytest.mark.parametrize(("count", "rr_s", "alarmed"), [(3, 0.36, False), (6, 0.36, True), (8, 0.75, False)])
def test_ventricular_tachycardia_is_five_ventricular_beats_over_100_bpm(count, rr_s, alarmed):
    run_s = 20.5 + rr_s * np.arange(count)
    normal_s = np.r_[np.arange(1, 20.1, 1), np.arange(run_s[-1] + 1.2, 39, 1)]
    strokes = [Stroke(t, ventricular_bells(rr_s), "V") for t in run_s]
    events = watch(drawn(normal_s, 40) + draw(strokes, np.arange(10000) / 250, 2))
    assert bool(started(events, "vtach")) == alarmed
    assert [e.values["beats"] for e in episodes(events, "ventricular_run")] == [count]


def test_a_bundle_branch_block_that_speeds_up_is_not_ventricular():
    def wide(rr_s):
        return [*sinus_bells(rr_s, 0.9), Bell(0.065, 0.018, (-0.45, 0.9))]

    times_s = np.cumsum(np.r_[np.linspace(0.85, 0.48, 60), np.full(60, 0.48)])
    assert {e.code for e in started(watch(drawn(times_s, 68, bells=wide)))} == {"hr_high"}


def test_bigeminy_couplets_and_counts():
    x, truth = recorded([("sinus", 15), ("bigeminy", 20), ("sinus", 5), ("ectopy", 25)])
    events = watch(x)
    (bigeminy,) = episodes(events, "bigeminy")
    assert (bigeminy.t, bigeminy.end) == pytest.approx((15, 35), abs=2)
    assert len(episodes(events, "couplet")) == 1
    counted = indices(events, "ectopy")[0].values["ventricular_per_min"]
    assert counted == sum(s.label == "V" and s.time_s < 59.7 for s in truth)


def test_a_pulse_that_goes_on_turns_a_flat_ecg_into_a_technical_alarm():
    times_s = np.arange(1, 49, 0.8)
    x = drawn(times_s[times_s < 25], 50)
    assert [e.code for e in started(with_pulse(x, times_s))] == ["noise"]
    assert [e.code for e in started(with_pulse(x, times_s[times_s < 25]))] == ["asystole"]


def test_a_pulse_that_goes_on_unmoved_refutes_fibrillation_and_one_that_stops_does_not():
    x, times_s = after_sinus("vfib", 15), np.arange(0.5, 59, 0.83)
    assert not started(with_pulse(x, times_s), *LETHAL)
    assert started(with_pulse(x, times_s[(times_s < 20) | (times_s > 35)]), "vfib")


@pytest.mark.parametrize(("wave", "code"), [(70.0, "asystole"), (np.nan, "noise")])
def test_behind_noise_a_pulse_that_stops_is_asystole_and_a_missing_wave_is_not(wave, code):
    times_s = np.arange(1, 25, 0.8)
    x = np.c_[drawn(times_s, 45), pulse_wave(times_s, 45)]
    x[25 * 250 :, :2], x[25 * 250 + 100 :, 2] = np.random.default_rng(0).normal(0, 1.5, (5000, 2)), wave
    assert [e.code for e in started(watch(x, unit=["mV", "mV", "mmHg"], names=["II", "V1", "ABP"]))] == [code]


def test_limits_belong_to_the_bed():
    x = after_sinus("tachycardia", 20)
    assert not started(watch(x, hr_high={"bpm": 180}, extreme_tachy={"bpm": 200}, svt={"bpm": 180}))


@pytest.mark.parametrize(("code", "rr_s", "intervals"), [("extreme_brady", 1.52, 4), ("extreme_tachy", 0.425, 16)])
def test_extreme_rates_are_announced_at_the_beat_that_meets_the_definition(code, rr_s, intervals):
    times_s = np.cumsum(np.r_[np.full(20, 0.8), np.full(30, rr_s)])
    (alarm,) = started(analyze(Beats(times_s), only="rhythm", strict=True), code)
    assert alarm.at == pytest.approx(times_s[19 + intervals])


def test_in_a_table_of_beats_a_long_interval_is_lost_signal_and_a_late_start_is_nothing():
    events = analyze(Beats(np.r_[np.arange(30, 60, 0.8), np.arange(80, 99, 0.8)]), only="rhythm", strict=True)
    assert [(e.code, e.at) for e in started(events)] == [("signal_lost", pytest.approx(63.6))]


@pytest.mark.parametrize(("record", "bpm"), [("aami3a", 80), ("aami3b", 60)])
def test_ec13_irregular_rhythms(data, record, bpm):
    events = analyze(data / f"aami-ec13/{record}.hea", only="rhythm", strict=True)
    assert [e.values["bpm"] for e in indices(events, "hr")[15:]] == pytest.approx([bpm] * 44, abs=5)
    assert not started(events, *LETHAL)


@settings(max_examples=12)
@given(
    rhythms=st.lists(
        st.sampled_from(sorted({r for script in SCRIPTS.values() for r, _ in script})), min_size=3, max_size=4
    ),
    block_s=st.floats(0.05, 7),
    cut_s=st.integers(10, 35),
)
def test_events_depend_on_neither_the_block_size_nor_the_future(rhythms, block_s, cut_s):
    x = np.c_[recorded([(rhythm, 12) for rhythm in rhythms])[0], pulse_wave(np.arange(0, 20, 0.9), 12 * len(rhythms))]
    channels = {"unit": ["mV", "mV", "mmHg"], "names": ["II", "V1", "ABP"]}
    whole = watch(x, **channels)
    assert watch(x, block_s=block_s, **channels) == whole
    assert [e for e in watch(x[: cut_s * 250], **channels) if e.at < cut_s] == [e for e in whole if e.at < cut_s]
