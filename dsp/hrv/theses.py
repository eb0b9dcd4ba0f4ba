"""The two theses' features as they computed them, flaws included. For reproduction only: the bands are not true."""

import math

import numpy as np

from dsp.blocks import Array
from dsp.hrv import wavelets
from dsp.hrv.bands import periodogram
from dsp.hrv.long_term import BANDS, NODES, NORMAL_MS, node_sums
from dsp.hrv.resampling import RATE_HZ, resample, smooth_trend
from dsp.hrv.standard import time_domain
from dsp.spectra import welch

# Chosen as if a high-pass branch did not turn its spectrum over.
_SURUCU_NODES = {
    "ulf": NODES["ulf"],
    "vlf": ("aaaaaaaad", "aaaaaaad", "aaaaaad", "aaaaadaa"),
    "lf": ("aaaaadad", "aaaaadd", "aaaad", "aaadaaa", "aaadaada"),
    "hf": ("aaadaadd", "aaadad", "aaadd", "aada", "aaddaaa", "aaddaada"),
}
_SURUCU_NAMES = (
    *("mnn", "sdnn", "rmssd", "sdsd", "nn50", "pnn50", "nn20", "pnn20"),
    *("mednn", "rangenn", "cvsd", "cvnn", "mhr", "maxhr", "minhr", "stdhr"),
    *(f"{method}_{band}" for method in ("fft", "welch", "ls", "wt") for band in (*BANDS, "total", "lftohf")),
    *(f"entropy_{band}" for band in BANDS),
    *("sd1", "sd2", "sd2tosd1", "area"),
)
SURUCU_KEYS = tuple(f"{series}_{name}" for series in ("hrv", "nhrv") for name in _SURUCU_NAMES)
SERIES_LENGTH = 250
SERIES_KEYS = tuple(f"{series}_{k + 1:03d}_ms" for series in ("hrv", "nhrv") for k in range(SERIES_LENGTH))
BILGIN_KEYS = tuple(f"bilgin_{key}" for key in wavelets.KEYS)


def _totals(bands: list[float]) -> list[float]:
    return [*bands, sum(bands), bands[2] / bands[3] if bands[3] > 1e-15 else math.nan]


def _binned(frequencies_hz: Array, spectrum: Array) -> list[float]:
    edges = [0, *frequencies_hz.searchsorted((0.003, 0.04, 0.15, 0.4 + 1e-12), "right")]
    step_hz = frequencies_hz[1] - frequencies_hz[0]
    return _totals([float(spectrum[edges[k] : edges[k + 1]].sum() * step_hz) for k in range(4)])


def _even(rr_s: Array) -> Array:
    samples = resample(np.cumsum(rr_s), rr_s, math.inf)[0]
    return np.asarray(samples - samples.mean())


def _surucu(nn_ms: Array) -> list[float]:
    import pywt

    rr_s, timed = nn_ms / 1000, time_domain(nn_ms)
    timed |= {"sdsd_ms": float(np.abs(np.diff(nn_ms)).std()), "sd_hr_bpm": float((60 / rr_s).std())}
    values = list(timed.values())[:16]
    flat = _even(np.maximum(rr_s - smooth_trend(rr_s, 10.0) + rr_s.mean(), 0.01))
    n = len(flat)
    amplitudes = 2 / n * np.abs(np.fft.rfft(flat * np.blackman(n)))
    values += _binned(np.arange(1, n // 2) * RATE_HZ / n, amplitudes[1 : n // 2])
    values += _binned(*welch(flat, RATE_HZ, 3000, nfft=2**16))
    step_hz = 0.4 / 9999
    power = periodogram(np.cumsum(rr_s), rr_s - rr_s.mean(), step_hz, 10_000)
    values += _binned(np.arange(10_000) * step_hz, 2 * power / (len(rr_s) * max(rr_s.var(), 1e-15)))
    samples = _even(rr_s)
    energies, entropies = node_sums(pywt.pad(samples, 1 << len(samples).bit_length(), "periodization"), _SURUCU_NODES)
    values += _totals([energy / 2 for energy in energies]) + entropies
    sd1, sd2 = (float((rr_s[:-1] + sign * rr_s[1:]).std()) / math.sqrt(2) for sign in (-1, 1))
    return [*values, sd1, sd2, timed["sd2_sd1"], math.pi * sd1 * sd2]


def surucu_indices(nn_ms: Array) -> dict[str, float]:
    """The time domain is in ms, all else is from seconds; `fft` sums amplitudes and `ls` is scaled by the variance."""
    values = dict(zip(SURUCU_KEYS, _surucu(nn_ms) + _surucu(nn_ms * NORMAL_MS / nn_ms.mean()), strict=True))
    return values | {"nhrv_mnn": NORMAL_MS}  # exactly, or feature scaling would blow its rounding error up


def series_values(nn_ms: Array) -> dict[str, float]:
    """The input of Sürücü's raw network: the newest intervals, plain and normalised."""
    newest = np.r_[np.full(SERIES_LENGTH, np.nan), nn_ms][-SERIES_LENGTH:]
    return dict(zip(SERIES_KEYS, np.r_[newest, newest * NORMAL_MS / nn_ms.mean()].tolist(), strict=True))


def _mean_squares(nodes: Array, places: Array, lengths: list[int], wavelet: str) -> Array:
    """Of each node's reconstruction. The bits of its place are its path; `lengths` are those of the levels above."""
    import pywt

    for length in reversed(lengths):
        high = (places % 2 == 1)[:, None]
        nodes = pywt.idwt(np.where(high, 0, nodes), np.where(high, nodes, 0), wavelet, "symmetric")[:, :length]
        places = places // 2
    return np.asarray((nodes * nodes).mean(axis=1))


def bilgin_energies(nn_ms: Array, wavelet: str = "db4") -> tuple[Array, Array, Array]:
    """As `wavelets.energies`, but with the mean left in, symmetric edges, and the leaves in the order of the tree."""
    nodes = resample(np.cumsum(nn_ms) / 1000, nn_ms, math.inf)[0][None]
    lengths, pairs = [], []
    for _ in range(wavelets.LEVELS):
        lengths.append(nodes.shape[1])
        nodes = np.stack(wavelets.split(nodes, wavelet, "symmetric"), axis=1).reshape(2 * len(nodes), -1)
        pairs.append(_mean_squares(nodes[:2], np.arange(2), lengths, wavelet))
    approximations, details = np.array(pairs).T
    return approximations, details, _mean_squares(nodes, np.arange(len(nodes)), lengths, wavelet)


def bilgin_indices(nn_ms: Array, wavelet: str) -> dict[str, float]:
    return dict(zip(BILGIN_KEYS, wavelets.band_values(*bilgin_energies(nn_ms, wavelet)).values(), strict=True))
