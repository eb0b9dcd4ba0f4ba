"""The standard short-term indices."""

import math

import numpy as np

from dsp.blocks import Array
from dsp.entropy import sample_entropy
from dsp.hrv.bands import averaged, lomb, powers, ratio
from dsp.hrv.cleaning import Tachogram
from dsp.hrv.resampling import detrend, resample
from dsp.hrv.settings import DEFAULTS, Settings
from dsp.jit import kernel

TIME_KEYS = (
    *("mean_nn_ms", "sdnn_ms", "rmssd_ms", "sdsd_ms", "nn50_count", "pnn50_pct", "nn20_count", "pnn20_pct"),
    *("median_nn_ms", "range_nn_ms", "cvsd", "cvnn", "mean_hr_bpm", "max_hr_bpm", "min_hr_bpm", "sd_hr_bpm"),
    *("sd1_ms", "sd2_ms", "sd2_sd1", "ellipse_ms2"),
)
_BAND_KEYS = ("vlf_ms2", "lf_ms2", "hf_ms2", "total_ms2", "lf_hf")
# The first few are those that a summary shows.
KEYS = tuple(
    dict.fromkeys(
        (
            *("mean_nn_ms", "sdnn_ms", "rmssd_ms", "pnn50_pct", "vlf_ms2", "lf_ms2", "hf_ms2", "lf_hf"),
            *("total_ms2", "lf_nu", "hf_nu", "lf_peak_hz", "hf_peak_hz", *TIME_KEYS),
            *(f"{method}_{key}" for method in ("fft", "lomb") for key in _BAND_KEYS),
            *("sample_entropy", "dfa_alpha1", "dfa_alpha2"),
        )
    )
)
LEAST_INTERVALS = 20
_LEAST_S = (240.0, 110.0, 50.0)  # for VLF, LF and HF
_TIE_MS = 1e-6  # a difference of exactly 50 ms must not count by rounding


@kernel
def _moments(x: Array) -> tuple[float, float]:
    mean = x.sum() / len(x)
    squares = 0.0
    for value in x:
        squares += (value - mean) ** 2
    return mean, math.sqrt(squares / (len(x) - 1)) if len(x) > 1 else math.nan


def time_domain(nn_ms: Array, undetrended_ms: Array | None = None) -> dict[str, float]:
    """TIME_KEYS, from intervals with NaN for those removed. Rates, median and range are taken before detrending."""
    kept = np.isfinite(nn_ms)
    paired = kept[1:] & kept[:-1]
    earlier, later = nn_ms[:-1][paired], nn_ms[1:][paired]
    steps = later - earlier
    ordered = np.sort((nn_ms if undetrended_ms is None else undetrended_ms)[kept])
    n, pairs, shortest, longest = len(ordered), len(steps), float(ordered[0]), float(ordered[-1])
    (mean, sdnn), (rate, rate_sd) = _moments(nn_ms[kept]), _moments(60000 / ordered)
    sdsd, sd2 = _moments(steps)[1], _moments(later + earlier)[1] / math.sqrt(2)
    rmssd, sd1 = math.sqrt(steps @ steps / pairs) if pairs else math.nan, sdsd / math.sqrt(2)
    nn50, nn20 = (int(np.count_nonzero(np.abs(steps) > limit + _TIE_MS)) for limit in (50, 20))
    values = (
        *(mean, sdnn, rmssd, sdsd, nn50, 100 * nn50 / (pairs + 1), nn20, 100 * nn20 / (pairs + 1)),
        *(float(ordered[n // 2] + ordered[(n - 1) // 2]) / 2, longest - shortest, rmssd / mean, sdnn / mean),
        *(rate, 60000 / shortest, 60000 / longest, rate_sd, sd1, sd2, ratio(sd2, sd1), math.pi * sd1 * sd2),
    )
    return dict(zip(TIME_KEYS, values, strict=True))


@kernel
def dfa(nn_ms: Array, smallest: int, largest: int) -> float:
    """The slope of detrended fluctuation over every box size in a range. Boxes do not overlap; 3 of each must fit."""
    n = len(nn_ms)
    if n < 3 * largest:
        return math.nan
    walk, mean, total = np.empty(n), nn_ms.sum() / n, 0.0
    for k in range(n):
        total += nn_ms[k] - mean
        walk[k] = total
    sx = sy = sxx = sxy = 0.0
    for size in range(smallest, largest + 1):
        residue = 0.0
        for start in range(0, n - size + 1, size):
            level = slope = squares = 0.0
            for j in range(size):
                value = walk[start + j] - walk[start]
                level += value
                slope += value * (j - (size - 1) / 2)
                squares += value * value
            residue += squares - level * level / size - 12 * slope * slope / (size * (size * size - 1))
        if residue < 1e-6:
            return math.nan
        x, y = math.log(size), math.log(residue / (n // size * size)) / 2
        sx, sy, sxx, sxy = sx + x, sy + y, sxx + x * x, sxy + x * y
    sizes = largest - smallest + 1
    return (sizes * sxy - sx * sy) / (sizes * sxx - sx * sx)


def _peak_hz(frequencies_hz: Array, density: Array, low_hz: float, high_hz: float) -> float:
    first, last = frequencies_hz.searchsorted((low_hz, high_hz))
    return float(frequencies_hz[first + density[first:last].argmax()]) if last > first else math.nan


def standard_indices(series: Tachogram, settings: Settings = DEFAULTS) -> dict[str, float]:
    """The values of the index `hrv`. NaN stands for what the series is too short for."""
    values = dict.fromkeys(KEYS, math.nan)
    if np.count_nonzero(np.isfinite(series.nn_ms)) < LEAST_INTERVALS:
        return values
    flat = detrend(series, settings.detrend_lambda)
    times_s, nn_ms = flat.normal()
    values |= time_domain(flat.nn_ms, series.nn_ms)
    values["sample_entropy"] = sample_entropy(flat.nn_ms, 2, max(0.2 * values["sdnn_ms"], _TIE_MS))
    values["dfa_alpha1"], values["dfa_alpha2"] = dfa(nn_ms, 4, 16), dfa(nn_ms, 16, 64)
    length_s, edges_hz = times_s[-1] - times_s[0], settings.band_edges_hz
    if length_s < min(_LEAST_S):
        return values
    grid = resample(times_s, nn_ms)
    spectra = {
        "": averaged(*grid, settings.welch_segments),
        "fft_": averaged(*grid, 1),
        "lomb_": lomb(times_s, nn_ms, edges_hz[-1]),
    }
    for method, spectrum in spectra.items():
        bands = zip(powers(spectrum, edges_hz), _LEAST_S, strict=True)
        vlf, lf, hf = (power if length_s >= least_s else math.nan for power, least_s in bands)
        values.update(zip((method + k for k in _BAND_KEYS), (vlf, lf, hf, vlf + lf + hf, ratio(lf, hf)), strict=True))
    for band, edges in (("lf", edges_hz[1:3]), ("hf", edges_hz[2:])):
        values[f"{band}_nu"] = 100 * ratio(values[f"{band}_ms2"], values["lf_ms2"] + values["hf_ms2"])
        if values[f"{band}_ms2"] > 1e-6:
            values[f"{band}_peak_hz"] = _peak_hz(*spectra[""], *edges)
    return values
