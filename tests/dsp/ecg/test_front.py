import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from dsp.ecg.front import TICK_HZ, FrontEnd

RATES = [100, 128, 250, 360, 499.7, 1000, 2000]


def through(x, rate_hz):
    return FrontEnd(rate_hz, 1).push(0, np.array(x, float)[:, None])[1][:, 0]


def sine(hz, rate_hz, seconds=8):
    return np.sin(2 * np.pi * hz * np.arange(seconds * rate_hz) / rate_hz + 0.4)


@pytest.mark.parametrize("rate_hz", RATES)
def test_the_qrs_band_passes_on_time_as_through_a_first_order_high_pass(rate_hz):
    ticks = through(sine(10, rate_hz), rate_hz)
    pole = 1 - 2 * np.pi * 0.6 / TICK_HZ
    wanted = signal.lfilter([1, -1], [1, -pole], sine(10, TICK_HZ))
    assert ticks[400:900] == pytest.approx(wanted[400:900], abs=0.04)


@pytest.mark.parametrize("rate_hz", RATES)
@pytest.mark.parametrize("hz", [50, 60])
def test_mains_hum_is_40_db_down(rate_hz, hz):
    assert np.abs(through(sine(hz, rate_hz), rate_hz)[400:]).max() < 0.01


def test_an_offset_leaves_no_trace_even_after_a_gap():
    assert not np.nan_to_num(through(np.r_[np.full(500, 300.0), np.full(100, np.nan), np.full(500, -40.0)], 250)).any()


@pytest.mark.parametrize("rate_hz", [250, 500, 2000])
def test_a_pacing_spike_is_removed(rate_hz):
    x = 0.3 * sine(2, rate_hz)
    spiked = x.copy()
    spiked[2 * rate_hz :][: max(rate_hz // 500, 1)] += 200
    assert through(spiked, rate_hz) == pytest.approx(through(x, rate_hz), abs=0.005)


def test_a_long_gap_stays_a_gap_and_one_sample_does_not():
    x = sine(1, 250)
    x[250], x[1000:1250] = np.nan, np.nan
    missing_s = np.flatnonzero(np.isnan(through(x, 250))) / TICK_HZ
    assert (missing_s[0], missing_s[-1]) == pytest.approx((4, 5), abs=0.04)


@given(rate_hz=st.sampled_from(RATES), cuts=st.lists(st.integers(0, 3000), max_size=12), seed=st.integers(0, 9))
def test_any_cutting_gives_the_same_ticks_and_each_by_the_time_it_says(rate_hz, cuts, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(3000, 2)).cumsum(axis=0)
    x[random.integers(3000) :][:80, 0] = random.choice([np.nan, np.inf, 1e300])
    front, pieces = FrontEnd(rate_hz, 2), []
    for start, end in itertools.pairwise([0, *sorted(cuts), 3000]):
        first, ticks, _ = front.push(start, x[start:end])
        assert all(start <= round(front.known_s(first + k) * rate_hz) < end for k in range(len(ticks)))
        pieces.append(ticks)
    np.testing.assert_array_equal(np.concatenate(pieces), FrontEnd(rate_hz, 2).push(0, x)[1])
