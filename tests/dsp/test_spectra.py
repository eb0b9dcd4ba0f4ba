import numpy as np
import pytest
from scipy import signal

from dsp.spectra import band_power, welch

NOISE = np.random.default_rng(0).normal(5, 2, 1200)


@pytest.mark.parametrize("window", ["hann", "hamming", "blackman", "boxcar"])
@pytest.mark.parametrize(("segment", "overlap", "nfft"), [(256, None, None), (255, 160, None), (300, 0, 1024)])
def test_welch_equals_scipy(window, segment, overlap, nfft):
    ours = welch(NOISE, 4.0, segment, overlap=overlap, window=window, nfft=nfft)
    np.testing.assert_allclose(ours, signal.welch(NOISE, 4.0, window, segment, overlap, nfft), atol=1e-12)


def test_a_short_series_is_one_segment():
    np.testing.assert_allclose(welch(NOISE[:100], 4.0, 256), signal.welch(NOISE[:100], 4.0, nperseg=100))


def test_segments_with_a_gap_are_left_out():
    np.testing.assert_allclose(welch(np.r_[NOISE[:512], np.nan, NOISE[:200]], 4.0, 256), welch(NOISE[:512], 4.0, 256))
    assert np.isnan(welch(np.full(300, np.nan), 4.0, 256)[1]).all()


def test_a_sine_has_half_its_squared_amplitude_and_bands_add_up():
    spectrum = welch(3 * np.sin(2 * np.pi * 0.25 * np.arange(1200) / 4), 4.0, 256)
    assert band_power(*spectrum, 0.15, 0.4) == pytest.approx(4.5)
    assert band_power(*spectrum, 0.15, 0.25) + band_power(*spectrum, 0.25, 0.4) == pytest.approx(4.5)
