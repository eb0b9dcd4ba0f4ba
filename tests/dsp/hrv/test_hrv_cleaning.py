import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp import InputError
from dsp.hrv import Interval, spectrum, standard_indices, tachogram


def around(*odd_ms, level_ms=800):
    return np.cumsum([0] + [level_ms] * 30 + list(odd_ms) + [level_ms] * 30) / 1000


def breathing(depth_s, period_s, seconds=300, level_s=0.8):
    times = [0.0]
    while times[-1] < seconds:
        times.append(times[-1] + level_s + depth_s * np.sin(2 * np.pi * times[-1] / period_s))
    return np.array(times)


@pytest.mark.parametrize(
    ("odd_ms", "kinds"),
    [
        ((560, 1040), "ECTOPIC FOLLOWING"),
        ((560, 820), "ECTOPIC FOLLOWING"),
        ((700, 900), "ECTOPIC FOLLOWING"),
        ((500, 480, 1100), "ECTOPIC ECTOPIC FOLLOWING"),
        ((420, 390, 1100), "ECTOPIC ECTOPIC FOLLOWING"),
        ((755, 860), "ECTOPIC FOLLOWING"),
        ((1600,), "MISSED"),
        ((1600, 2400), "MISSED MISSED"),
        ((300, 500), "EXTRA FOLLOWING"),
        ((760, 40), "EXTRA FOLLOWING"),
        ((9000,), "GAP"),
        ((500, 1100) * 12, " ".join(["ECTOPIC FOLLOWING"] * 12)),
    ],
)
def test_timing_finds_each_fault_and_leaves_no_trace_of_it(odd_ms, kinds):
    series = tachogram(around(*odd_ms))
    assert " ".join(Interval(kind).name for kind in series.kinds if kind) == kinds
    assert series.normal()[1] == pytest.approx([800] * 60)


@pytest.mark.parametrize(("depth_s", "period_s"), [(0.15, 10), (0.12, 4.3), (0.2, 7)])
def test_deep_sinus_arrhythmia_is_left_alone(depth_s, period_s):
    assert tachogram(breathing(depth_s, period_s, level_s=1.0)).corrected_pct == 0


@pytest.mark.parametrize("cleaning", ["auto", "labels"])
def test_a_label_removes_a_beat_that_is_on_time(cleaning):
    labels = ["N"] * 61
    labels[10], labels[40] = "V", "Q"
    series = tachogram(around(), labels, cleaning=cleaning)
    assert np.flatnonzero(np.isnan(series.nn_ms)).tolist() == [9, 10, 39, 40]
    assert series.kinds[[9, 39]].tolist() == [Interval.ECTOPIC, Interval.NOISY]
    assert series.corrected_pct == pytest.approx(100 * 4 / 60)


def test_no_difference_spans_a_removed_beat_or_a_gap():
    times = np.cumsum([0.8] * 100 + [0.5, 1.1] + [0.83] * 100 + [0.9] + [0.86] * 100)
    values = standard_indices(tachogram(times, gaps=np.arange(len(times)) == 202))
    assert values["rmssd_ms"] < 1e-6 and values["sd1_ms"] < 1e-6 and values["nn20_count"] == 0
    assert standard_indices(tachogram(times, cleaning="none"))["rmssd_ms"] > 40


@pytest.mark.parametrize(
    ("odd_ms", "repaired_ms"),
    [
        ((560, 1040, 800), [800] * 3),
        ((560, 800, 800), [720] * 3),
        ((280, 470, 800), [280, 470, 800]),
        ((1600, 800, 800), [1600, 800, 800]),
    ],
)
def test_the_rule_of_surucu(odd_ms, repaired_ms):
    times = around(*odd_ms)
    series = tachogram(times, cleaning="surucu")
    assert series.nn_ms[30:33] == pytest.approx(repaired_ms)
    assert series.times_s[-1] == pytest.approx(times[-1])


def test_the_rule_of_bilgin():
    assert tachogram(around(560, 1040), cleaning="bilgin").nn_ms[28:33] == pytest.approx([800, 800, 830, 770, 800])
    assert tachogram(around(840), cleaning="bilgin").corrected_pct == 0


@given(st.lists(st.floats(0.001, 6), max_size=150), st.sampled_from(["auto", "labels", "surucu", "bilgin", "none"]))
def test_any_intervals_give_a_sound_tachogram(intervals_s, cleaning):
    series = tachogram(np.cumsum(intervals_s), cleaning=cleaning)
    assert len(series.kinds) == max(len(intervals_s) - 1, 0)
    assert (np.diff(series.times_s) > 0).all() and (series.normal()[1] > 0).all()
    assert np.isnan(series.nn_ms[np.array(intervals_s[1:]) > 4.001]).all()
    assert not any(value < 0 for key, value in standard_indices(series).items() if key.endswith(("_ms", "_ms2")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tachogram([1, 1]), "rising"),
        (lambda: tachogram([1, np.nan]), "rising"),
        (lambda: tachogram([1, 2], ["N", "A"]), "labels"),
        (lambda: tachogram([1, 2], gaps=[True]), "each beat"),
        (lambda: tachogram([1, 2], cleaning="kubios"), "choose from auto"),
        (lambda: spectrum(tachogram([1, 2, 3])), "30 s"),
        (lambda: spectrum(tachogram(around()), segments=0), "segments"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
