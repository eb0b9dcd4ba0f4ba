"""The indices against closed forms, SciPy, PyWavelets and NeuroKit2."""

import numpy as np
import pytest
import pywt
from scipy.interpolate import CubicSpline
from scipy.signal import lombscargle

from dsp.hrv import Settings, spectrum, standard_indices, tachogram, wavelets
from dsp.hrv.bands import periodogram, powers
from dsp.hrv.long_term import NODES, long_indices, node_sums
from dsp.hrv.resampling import resample, smooth_trend

RANDOM = np.random.default_rng(0)
NOISE = RANDOM.normal(0, 30, 2560)


def tones(seconds, *amplitudes_and_hz, level_s=0.8):
    times = [0.0]
    while times[-1] < seconds:
        times.append(
            times[-1] + level_s + sum(a / 1000 * np.sin(2 * np.pi * f * times[-1]) for a, f in amplitudes_and_hz)
        )
    return np.array(times)


@pytest.mark.parametrize("method", ["", "fft_", "lomb_"])
def test_tones_have_half_their_squared_amplitude_in_ms2(method):
    values = standard_indices(tachogram(tones(300, (30, 0.02), (40, 0.1), (20, 0.25))))
    assert [values[f"{method}{band}_ms2"] for band in ("vlf", "lf", "hf")] == pytest.approx([450, 800, 200], rel=0.04)
    assert (values["lf_peak_hz"], values["hf_peak_hz"]) == pytest.approx((0.1, 0.25), abs=0.003)
    assert values["lf_nu"] == pytest.approx(80, abs=1)


def test_a_gap_neither_adds_power_nor_takes_it():
    times = tones(300, (40, 0.1), (20, 0.25))
    values = standard_indices(tachogram(times[(times < 130) | (times > 170)]))
    assert [values[key] for key in ("lf_ms2", "hf_ms2", "fft_hf_ms2")] == pytest.approx([800, 200, 200], rel=0.1)


def test_lomb_counts_no_alias_at_a_slow_rate():
    assert standard_indices(tachogram(tones(300, (20, 0.28), level_s=1.6)))["lomb_hf_ms2"] == pytest.approx(
        200, rel=0.05
    )


def test_the_spectrum_of_hours_is_in_ms2_per_hz():
    assert powers(spectrum(tachogram(tones(7200, (40, 0.1)))), (0.04, 0.15)) == pytest.approx([800], rel=0.01)


@pytest.mark.parametrize("n", [4, 5, 200])
def test_the_spline_equals_scipys(n):
    rr_ms = 800 + NOISE[:n]
    times = np.cumsum(rr_ms) / 1000
    expected = CubicSpline(times, rr_ms)(np.arange(times[0], times[-1], 0.25))
    np.testing.assert_allclose(resample(times, rr_ms)[0], expected)


def test_the_periodogram_equals_scipys():
    times, y = np.cumsum(0.8 + NOISE[:400] / 1000), NOISE[:400] - NOISE[:400].mean()
    expected = lombscargle(times, y, 2 * np.pi * 0.001 * np.arange(1, 400))
    np.testing.assert_allclose(periodogram(times, y, 0.001, 400)[1:], expected, rtol=1e-6)


def test_the_trend_solves_the_smoothness_priors_system():
    second = np.diff(np.eye(200), 2, axis=0)
    expected = np.linalg.solve(np.eye(200) + 500**2 * second.T @ second, NOISE[:200])
    np.testing.assert_allclose(smooth_trend(NOISE[:200], 500.0), expected, atol=1e-6)


@pytest.mark.parametrize(("cycles", "gain"), [(0.02, 0.0243), (0.05, 0.489), (0.1, 0.936), (0.25, 0.9975)])
def test_the_gain_of_detrending(cycles, gain):
    x = np.sin(2 * np.pi * cycles * np.arange(1000))
    assert (x - smooth_trend(x, 10.0))[300:700].std() / x[300:700].std() == pytest.approx(gain, abs=5e-4)


def test_detrending_takes_a_drift_out_and_leaves_the_rest():
    series = tachogram(tones(300, (80, 0.005), (40, 0.1)))
    plain, flat = standard_indices(series), standard_indices(series, Settings(detrend_lambda=500))
    assert plain["sdnn_ms"] > 55 and flat["sdnn_ms"] == pytest.approx(40 / np.sqrt(2), rel=0.03)
    assert flat["vlf_ms2"] < 2 and flat["lf_ms2"] == pytest.approx(800, rel=0.03)
    assert (flat["mean_nn_ms"], flat["max_hr_bpm"]) == pytest.approx((plain["mean_nn_ms"], plain["max_hr_bpm"]))


@pytest.mark.parametrize("wavelet", ["db4", "db20"])
@pytest.mark.filterwarnings("ignore:Level value")
def test_wavelet_energies_equal_pywavelets_and_add_up_to_the_variance(wavelet):
    approximations, details, leaves = wavelets.energies(800 + NOISE, wavelet)
    x = np.r_[NOISE, NOISE[::-1]] - NOISE.mean()
    nodes = pywt.WaveletPacket(x, wavelet, "periodization", maxlevel=8).get_level(8, "freq")
    np.testing.assert_allclose(leaves, [(node.data**2).sum() / len(x) for node in nodes])
    levels = [(c**2).sum() / len(x) for c in pywt.wavedec(x, wavelet, "periodization", level=8)]
    np.testing.assert_allclose([approximations[-1], *details[::-1]], levels)
    assert leaves.sum() == pytest.approx(NOISE.var())


@pytest.mark.parametrize(
    ("hz", "leaf", "shares"),
    [
        (0.02, 2, (0.94, 0.05, 0)),
        (0.058, 7, (0, 0.99, 0.01)),
        (0.1, 12, (0, 0.96, 0.04)),
        (0.2, 25, (0, 0, 0.99)),
        (0.3, 38, (0, 0, 0.96)),
    ],
)
def test_a_tone_falls_in_its_own_leaf_and_sub_band(hz, leaf, shares):
    found = wavelets.energies(np.sqrt(2) * np.sin(2 * np.pi * hz * np.arange(2**15) / 4), "db4")
    values, band = wavelets.band_values(*found), wavelets.BANDS[np.argmax(shares)]
    assert found[2].argmax() == leaf
    assert [values[f"wp_{name}_ms2"] for name in wavelets.BANDS] == pytest.approx(shares, abs=0.015)
    assert values[f"{band}_dominant_from_hz"] <= hz <= values[f"{band}_dominant_to_hz"]


def test_the_balance_class_changes_only_clearly_past_an_edge():
    last, classes = None, ""
    for lf_hf in (1.39, 1.45, 1.5, 1.36, 2.15, 2.3, 2.05, 1.9, 1.0):
        last = wavelets.balance(lf_hf, last)
        classes += last[0]
    assert classes == "ppbbbssbp"
    assert wavelets.balance(np.nan, last) is None


def test_the_half_hour_nodes_tile_their_bands():
    def edges(path):
        slot = 0
        for step in path:
            slot = 2 * slot + ((step == "d") ^ (slot % 2))
        return 2 * slot / 2 ** len(path), 2 * (slot + 1) / 2 ** len(path)

    end = 0
    for paths, top_hz in zip(NODES.values(), (0.0039, 0.0391, 0.1484, 0.3984), strict=True):
        for low, high in sorted(map(edges, paths)):
            assert low == end
            end = high
        assert end == pytest.approx(top_hz, abs=1e-4)


def test_node_energies_and_entropies_equal_pywavelets():
    tree = pywt.WaveletPacket(NOISE, "db8", "periodization", maxlevel=9)
    for paths, energy, entropy in zip(NODES.values(), *node_sums(NOISE, NODES), strict=True):
        squares = [tree[path].data ** 2 for path in paths]
        assert energy == pytest.approx(sum(map(sum, squares)) / len(NOISE))
        assert entropy == pytest.approx(-sum((s / s.sum()) @ np.log2(s / s.sum()) for s in squares))


def test_normalising_equals_measuring_the_rescaled_beats():
    times = tones(1800, (30, 0.02), (20, 0.1), (10, 0.17), level_s=0.6)
    values = long_indices(tachogram(times), Settings())
    rescaled = long_indices(tachogram(times * 800 / values["mean_nn_ms"]), Settings())
    assert len(values) == 96 and values["norm_mean_nn_ms"] == pytest.approx(800)
    for key in list(values)[:48]:
        assert values[f"norm_{key}"] == pytest.approx(rescaled[key], rel=0.01, abs=0.5 * key.endswith("ms2")), key
    for method in ("fft", "welch", "lomb", "wavelet"):
        assert values[f"{method}_total_ms2"] == pytest.approx(700, rel=0.03)
        assert values[f"{method}_lf_ms2"] == pytest.approx(200, rel=0.1 if method == "wavelet" else 0.03)
    assert values["welch_hf_ms2"] > 45 and values["norm_welch_hf_ms2"] < 2  # 0.17 Hz moves to 0.127 Hz


@pytest.mark.filterwarnings("ignore")
def test_clean_windows_of_real_records_agree_with_neurokit(data):
    from benchmarks.hrv import disagreement_pct

    worst = disagreement_pct(data, every=7)
    assert worst.pop("windows") >= 8
    assert max(worst.pop(key) for key in ("vlf_ms2", "lf_ms2", "hf_ms2")) < 2
    assert worst.pop("dfa_alpha1") < 5  # NeuroKit2 leaves out the boxes that lie on a straight line
    assert max(worst.values()) < 0.1
