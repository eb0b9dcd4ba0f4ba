import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

from dsp.ctg import cleaning
from dsp.ctg.trace import CLEAN, GAP_FILLED, MARK, MEASURED, SPIKE_FILLED, WAS_DOUBLED, WAS_HALVED, Trace

WAVE = 140 + 6 * np.sin(np.arange(600) / 17)


def clean(bpm):
    trace, state = Trace(), cleaning.new_state()
    first = 4 * trace.n
    for k, value in enumerate(bpm):
        cleaning.clean_sample(trace.fast, first + k, float(value), state)
    return trace.fast[[CLEAN, MARK], first : first + len(bpm)]


def changed(part, values):
    bpm = WAVE.copy()
    bpm[part] = values
    return bpm


def test_a_good_signal_is_left_alone():
    bpm, marks = clean(WAVE)
    assert bpm == pytest.approx(WAVE)
    assert (marks == MEASURED).all()


@pytest.mark.parametrize("missing", [0, np.nan, -1, 600, np.inf])
@pytest.mark.parametrize("length", [1, 23, 60])
def test_a_gap_of_up_to_15_s_is_filled_as_scipy_pchip_does(missing, length):
    gap = np.arange(200, 200 + length)
    bpm, marks = clean(changed(gap, missing))
    known = np.delete(np.arange(600), gap)
    assert bpm == pytest.approx(PchipInterpolator(known, WAVE[known])(np.arange(600)), abs=1e-3)
    assert np.array_equal(np.flatnonzero(marks == GAP_FILLED), gap)


def test_a_longer_gap_stays_missing():
    bpm, _ = clean(changed(slice(200, 261), 0))
    assert np.array_equal(np.flatnonzero(np.isnan(bpm)), np.arange(200, 261))


@pytest.mark.parametrize("length", [1, 4, 30])
def test_a_spike_becomes_a_straight_line(length):
    bpm, marks = clean(changed(slice(200, 200 + length), 190))
    assert bpm[199 : 201 + length] == pytest.approx(np.linspace(WAVE[199], WAVE[200 + length], length + 2))
    assert (marks[200 : 200 + length] == SPIKE_FILLED).all()


@pytest.mark.parametrize(("level", "factor", "mark"), [(1, 0.5, WAS_HALVED), (0.55, 2, WAS_DOUBLED)])
def test_halved_and_doubled_rates_are_put_right(level, factor, mark):
    bpm, marks = clean(level * changed(slice(200, 360), factor * WAVE[200:360]))
    assert bpm == pytest.approx(level * WAVE)
    assert (marks[200:360] == mark).all()


def test_a_sudden_lasting_fall_to_half_is_believed():
    given_bpm = changed(slice(100, 500), WAVE[100:500] / 2)
    assert clean(given_bpm)[0] == pytest.approx(given_bpm)


@pytest.mark.parametrize("extreme", [40, 230])
def test_extreme_rates_are_not_taken_for_loss(extreme):
    ramp = np.linspace(140, extreme, 600)
    assert clean(ramp)[0] == pytest.approx(ramp)


@given(st.lists(st.tuples(st.floats() | st.sampled_from([0, 35, 70, 140, 110, 220]), st.integers(1, 70)), max_size=30))
def test_junk_gives_only_possible_rates_and_never_rewrites_more_than_a_minute(runs):
    given_bpm = np.array([140.0] * 8 + [value for value, count in runs for _ in range(count)])
    bpm, marks = clean(given_bpm)
    assert not ((bpm < 25) | (bpm > 265)).any()
    assert bpm[marks == MEASURED] == pytest.approx(given_bpm[marks == MEASURED])
    half = len(given_bpm) // 2
    settled = max(0, half - 4 * cleaning.REVISED_S)
    assert np.array_equal(clean(given_bpm[:half])[0, :settled], bpm[:settled], equal_nan=True)
