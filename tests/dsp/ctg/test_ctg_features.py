"""Each family of features against a library that owes nothing to ours."""

import itertools

import numpy as np
import pytest
import pywt
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, ndimage, signal, stats
from skimage.feature import graycomatrix, graycoprops, multiblock_lbp
from skimage.filters import threshold_multiotsu
from skimage.measure import block_reduce
from skimage.segmentation import find_boundaries
from skimage.transform import integral_image

from dsp.ctg import features, textures


@pytest.fixture(scope="module")
def bpm(paper):
    trace = paper(30).dip(300, 60, 40).dip(900, 100, 30).dip(1400, 40, -25)
    return np.round(4 * (trace.fhr + np.random.default_rng(1).normal(0, 0.6, 7200))) / 4


@pytest.fixture(scope="module")
def values(bpm):
    return features.thesis_features(bpm)


def test_gaps_are_filled_as_scipy_pchip_does(bpm):
    holed = bpm.copy()
    holed[:10] = holed[500:900] = holed[902:905] = holed[3000] = holed[-50:] = np.nan
    known = np.flatnonzero(np.isfinite(holed))
    expected = interpolate.PchipInterpolator(known, holed[known])(np.arange(10, 7150))
    assert features.fill_gaps(holed) == pytest.approx(expected)


def test_morphology(bpm, values):
    reach = bpm.std() + stats.sem(bpm, ddof=0)
    assert values["trimmed_baseline_bpm"] == pytest.approx(stats.tmean(bpm, (bpm.mean() - reach, bpm.mean() + reach)))
    assert (values["acceleration_count"], values["deceleration_count"]) == (1, 2)
    assert 8 < values["amplitude_bpm"] < values["delta_bpm"]


@pytest.mark.parametrize(("samples", "count"), [(61, 1), (60, 0)])
def test_an_excursion_lasts_from_its_first_sample_to_its_last_and_only_its_peak_needs_15_bpm(samples, count):
    x = 140 + 0.5 * (-1.0) ** np.arange(7200)
    x[999], x[1000 + samples] = 139, 139
    x[1000 : 1000 + samples], x[1030] = 143, 156
    assert features.morphological(x)["acceleration_count"] == count


def test_linear(bpm, values):
    blocks = block_reduce(bpm, 10, np.mean)
    expected = {
        "sd_bpm": stats.tstd(bpm, ddof=0),
        "se_bpm": stats.sem(bpm, ddof=0),
        "lti_bpm": stats.iqr(np.sqrt(bpm[:-1] ** 2 + bpm[1:] ** 2)),
        "delta_bpm": np.mean(block_reduce(bpm, 240, np.max) - block_reduce(bpm, 240, np.min)),
        "stv_bpm": sum(abs(blocks[k + 1] - blocks[k]) for k in range(719)) / 719,
        "interval_index": values["stv_bpm"] / blocks.std(),
        "median_deviation_bpm": stats.median_abs_deviation(bpm),
        "variance_bpm2": stats.moment(bpm, 2),
    }
    assert {name: values[name] for name in expected} == pytest.approx(expected)


def test_entropies_and_lempel_ziv_match_neurokit(bpm):
    import neurokit2

    x, t = bpm[:2400], np.arange(2400)
    z = stats.zscore(x - np.polyval(np.polyfit(t, x, 2), t))
    expected = {"lempel_ziv": neurokit2.complexity_lempelziv((np.diff(z) > 0).astype(int), symbolize="mean")[0]}
    for r in (15, 20):
        expected[f"apen_{r}"] = neurokit2.entropy_approximate(z, dimension=2, tolerance=r / 100)[0]
        expected[f"sampen_{r}"] = neurokit2.entropy_sample(z, dimension=2, tolerance=r / 100)[0]
    assert features.nonlinear(x) == pytest.approx(expected)


@settings(max_examples=300)
@given(st.text("01", max_size=80))
def test_lempel_ziv_matches_its_definition(text):
    start = phrases = 0
    for stop in range(1, len(text) + 1):
        if text[start:stop] not in text[: stop - 1]:
            start, phrases = stop, phrases + 1
    assert features.lempel_ziv_phrases(np.array(list(text), np.uint8)) == phrases + (start < len(text))


def test_welch_bands_match_scipy(bpm, values):
    f, density = signal.welch(bpm, 4, "hann", 256, 160)
    edges = {"vlf": (0, 0.03), "lf": (0.03, 0.15), "mf": (0.15, 0.5), "hf": (0.5, 1)}
    power = {band: density[(f >= low) & (f < high)].sum() / 64 for band, (low, high) in edges.items()}
    assert {band: values[f"{band}_bpm2"] for band in edges} == pytest.approx(power)
    assert values["lf_mf_hf"] == pytest.approx(power["lf"] / (power["mf"] + power["hf"]))
    assert values["mean_frequency_hz"] == pytest.approx(np.average(f, weights=density))


@pytest.mark.parametrize(("family", "depth"), [("db5", 5), ("sym5", 7), ("haar", 12)])
def test_wavelet_statistics_match_scipy(bpm, family, depth):
    found = features.wavelet(bpm, family, depth)
    parts = [f"a{depth}", *(f"d{level}" for level in range(depth, 0, -1))]
    for part, c in zip(parts, pywt.wavedec(bpm, family, "symmetric", depth), strict=True):
        expected = {
            "sd": stats.tstd(c, ddof=0),
            "median_deviation": stats.median_abs_deviation(c),
            "skewness": stats.skew(c),
            "kurtosis": stats.kurtosis(c, fisher=False),
            "max_abs": np.linalg.norm(c, np.inf),
            "min_abs": np.linalg.norm(c, -np.inf),
            **{f"norm{p}": np.linalg.norm(c, p) for p in (1, 2, 3)},
        }
        assert {key: found[f"wavelet_{part}_{key}"] for key in expected} == pytest.approx(expected, abs=1e-8)


def test_the_spectrogram_matches_scipy(bpm):
    f, t, density = signal.spectrogram(bpm, 4, "hann", 256, 240, 1024)
    for ours, theirs in zip(textures.spectrogram(bpm), (f[:256], t, 10 * np.log10(density[:256])), strict=True):
        np.testing.assert_allclose(ours, np.maximum(theirs, -120), atol=1e-6)
    assert textures.Painter().band_images(bpm)["vlf"].shape == (8, 435)


@pytest.mark.parametrize("band", textures.BANDS_HZ)
def test_glcm_matches_scikit_image(bpm, values, band):
    image = textures.Painter().band_images(bpm)[band]
    for angle in textures.ANGLES:
        matrix = graycomatrix(image // 32, [1], [-np.radians(angle)], 8, normed=True)  # its rows count downwards
        expected = [graycoprops(matrix, name)[0, 0] for name in ("contrast", "correlation", "ASM")]
        expected.append((matrix[:, :, 0, 0] / (1 + np.abs(np.subtract.outer(range(8), range(8))))).sum())
        assert [values[f"glcm_{band}_{angle}_{name}"] for name in textures.GLCM_MEASURES] == pytest.approx(expected)


def test_lbp_matches_scikit_image(bpm, values):
    image = textures.Painter().band_images(bpm)["vlf"]
    sums, counts = integral_image(image).astype(np.float32), np.zeros(10)
    for row, column in np.ndindex(image.shape[0] - 2, image.shape[1] - 2):
        bits = f"{multiblock_lbp(sums, row, column, 1, 1):08b}"
        changes = sum(bits[k] != bits[k - 1] for k in range(8))
        counts[bits.count("1") if changes <= 2 else 9] += 1
    assert [values[f"lbp_vlf_{k}"] for k in range(10)] == pytest.approx(counts / counts.sum())


def test_sfta_matches_scikit_image(bpm):
    image = textures.Painter().band_images(bpm)["lf"] // 5  # its search for thresholds is exhaustive
    cuts = threshold_multiotsu(image, 5)
    layers = [(image > low) & (image <= high) for low, high in itertools.pairwise(cuts)]
    for found, layer in zip(textures.sfta(image), layers + [image > cut for cut in cuts], strict=True):
        edge, sides = find_boundaries(layer, connectivity=2, mode="inner"), 2 ** np.arange(10)
        boxes = [block_reduce(edge, int(side), np.max).sum() for side in sides]
        dimension = stats.linregress(-np.log(sides), np.log(boxes)).slope
        assert found == pytest.approx((dimension, ndimage.mean(image, layer), layer.sum()))


def test_box_dimension_of_a_line_a_plane_and_sierpinskis_triangle():
    rows, columns = np.indices((128, 128))
    shapes = rows == 5, rows >= 0, rows & columns == 0
    assert [textures.box_dimension(shape) for shape in shapes] == pytest.approx([1, 2, np.log2(3)])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "x", [np.full(7200, 140.0), np.full(7200, np.nan), np.r_[np.full(6000, np.nan), [90.0] * 1200]]
)
def test_flat_and_missing_signals_give_every_key_and_no_warning(x, values):
    found = features.thesis_features(x)
    assert list(found) == list(values)
    assert np.isnan(found["sampen_20"]) and not np.isinf(list(found.values())).any()


@pytest.mark.parametrize("revised", [0, 1, 300, 6959])
def test_columns_taken_over_from_the_last_minute_are_those_drawn_afresh(revised):
    bpm = 140 + np.cumsum(np.random.default_rng(0).normal(0, 0.5, 7440))
    painter, later = textures.Painter(), bpm[240:].copy()
    painter.band_images(bpm[:7200])
    later[6960 - revised :] += 9
    np.testing.assert_equal(painter.band_images(later), textures.Painter().band_images(later))
