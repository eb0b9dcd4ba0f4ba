"""Against the figures that the theses print."""

import re

import numpy as np
import pytest
from scipy.stats import spearmanr

from dsp.hrv import standard_indices, tachogram, theses, wavelets
from monitor.lab.databases import read_beats
from support import require


def surucu(data, record):
    times_s = read_beats(data / "afpdb" / f"{record}.qrs")[0]
    return theses.surucu_indices(tachogram(times_s, cleaning="surucu").normal()[1])


def test_bilgins_table_of_135_series_fits_the_natural_leaf_order(data):
    seeds = list((data.parent / "seeds").glob("002_*.txt"))
    require(seeds, "the thesis is not in ../shared/seeds")
    rows = re.findall(r"load\('(\d+)\.(\w+)'\)[^\t\n]*\t(.*)", seeds[0].read_text(encoding="utf-8"))
    assert len(rows) == 135
    printed = np.array([row[2].replace(",", ".").split() for row in rows], float)
    natural, by_frequency, slots = [], [], np.arange(256)
    for patient, episode, _ in rows:
        times_s = np.r_[0, read_beats(data / "mvtdb" / f"{patient}_{episode}.qrs")[0]]
        *levels, leaves = theses.bilgin_energies(tachogram(times_s, cleaning="bilgin").nn_ms)
        natural.append(wavelets.band_values(*levels, leaves))
        by_frequency.append(wavelets.band_values(*levels, leaves[slots ^ (slots >> 1)]))

    def fit(found, key, column):
        ours = np.array([values[key] for values in found])
        return spearmanr(ours, printed[:, column])[0], np.abs(ours / printed[:, column] - 1)

    totals = fit(natural, "dwt_total_ms2", 8)[1]
    print(f"\ntotals within 1 %: {(totals <= 0.01).sum()}, worst {totals.max():.1%}")
    assert (totals <= 0.01).sum() >= 134 and totals.max() < 0.015
    for k, band in enumerate(wavelets.BANDS):
        dwt = fit(natural, f"dwt_{band}_ms2", 2 * k)
        tree, ordered = (fit(found, f"wp_{band}_ms2", 2 * k + 1) for found in (natural, by_frequency))
        print(band, *(f"rho {rho:.3f}, median error {np.median(error):.1%};" for rho, error in (dwt, tree, ordered)))
        assert dwt[0] > 0.98 and tree[0] > 0.96
        assert tree[0] > ordered[0] and np.median(tree[1]) < 0.6 * np.median(ordered[1])


def test_normalising_scales_the_time_domain_as_in_surucus_table_of_p15(data):
    values = surucu(data, "p15")
    factor = 800 / values["hrv_mnn"]
    powers = {
        1: "mnn sdnn rmssd sdsd mednn rangenn sd1 sd2",
        0: "cvsd cvnn sd2tosd1",
        -1: "mhr maxhr minhr stdhr",
        2: "area",
    }
    for power, names in powers.items():
        for name in names.split():
            assert values[f"nhrv_{name}"] == pytest.approx(values[f"hrv_{name}"] * factor**power), name


def test_p02_has_the_printed_entropies_and_loses_its_vlf_to_detrending(data):
    values = surucu(data, "p02")
    entropies = [values[f"hrv_entropy_{band}"] for band in ("vlf", "lf", "hf")]
    assert entropies == pytest.approx([17.191, 28.687, 36.744], rel=0.15)
    assert values["hrv_welch_vlf"] < 0.01 * values["hrv_welch_total"] < values["hrv_wt_vlf"]
    assert values["hrv_ls_total"] / values["nhrv_ls_total"] == pytest.approx(7243.545 / 6733.129, rel=0.05)


def test_p10_has_the_printed_factor_and_sd2(data):
    values = surucu(data, "p10")
    assert values["nhrv_sd2"] / values["hrv_sd2"] == pytest.approx(0.0425 / 0.0467, rel=0.002)
    # The database's beats miss some, which Sürücü's rule leaves in; the thesis found its own.
    cleaned = standard_indices(tachogram(read_beats(data / "afpdb" / "p10.qrs")[0]))
    assert cleaned["sd2_ms"] == pytest.approx(46.7, rel=0.05)
    assert cleaned["sd1_ms"] < 17.5 < 1000 * values["hrv_sd1"]


def test_surucus_spectra_follow_their_definitions():
    import pywt
    from scipy import interpolate, signal

    rr = 0.8 + np.random.default_rng(1).normal(0, 0.02, 600)
    values = theses.surucu_indices(1000 * rr)

    def even(x):
        t = np.cumsum(x)
        y = interpolate.CubicSpline(t, x)(np.arange(t[0], t[-1], 0.25))
        return y - y.mean()

    def lf(f, spectrum):
        return spectrum[(f > 0.04) & (f <= 0.15)].sum() * (f[1] - f[0])

    second = np.diff(np.eye(600), 2, axis=0)
    flat = even(rr - np.linalg.solve(np.eye(600) + 100 * second.T @ second, rr) + rr.mean())
    n, f = len(flat), np.linspace(1e-8, 0.4, 10_000)[900:3800]
    shape = signal.lombscargle(np.cumsum(rr), rr - rr.mean(), 2 * np.pi * f) * 2 / (600 * rr.var())
    padded = pywt.pad(even(rr), 2048, "periodization")
    ulf = pywt.downcoef("a", padded, "db8", "periodization", 9)
    assert values["hrv_welch_lf"] == pytest.approx(lf(*signal.welch(flat, 4, nperseg=n, nfft=2**16)))
    assert values["hrv_fft_lf"] == pytest.approx(
        lf(np.fft.rfftfreq(n, 0.25), 2 / n * abs(np.fft.rfft(flat * np.blackman(n))))
    )
    assert values["hrv_ls_lf"] == pytest.approx(lf(f, shape), rel=1e-4)
    assert values["hrv_wt_ulf"] == pytest.approx(ulf @ ulf / (2 * len(padded)))
