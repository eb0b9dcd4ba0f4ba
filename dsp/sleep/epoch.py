"""The 27 features of a minute by Timuş (2015): 14 of the RR intervals, 5 of their spectrum, 8 of respiration."""

import math

import numpy as np

from dsp.blocks import Array
from dsp.spectra import band_power, welch

_TIME = (
    *("iqr_ms", "median_ms", "mad_ms", "sdnn_ms", "rmssd_ms", "nn50", "nn50_shorter", "nn50_longer"),
    *("pnn50_percent", "pnn50_shorter_percent", "pnn50_longer_percent", "sdsd_ms", "mean_ms", "hr_bpm"),
)
_SPECTRAL = ("total_ms2", "vlf_ms2", "lf_ms2", "hf_ms2", "lf_hf")
_EDR = (
    *("edr_total_mv2s2", "edr_vlf_mv2s2", "edr_lf_mv2s2", "edr_hf_mv2s2", "edr_lf_hf"),
    *("edr_iqr_mv_s", "edr_median_mv_s", "edr_mad_mv_s"),
)
# Divided by the usual QRS area, which frees them of gain and polarity: (name, the feature, its power of the area).
_RELATIVE = [(f"edr_{name.split('_')[1]}_relative", name, 2 if "mv2" in name else 1) for name in _EDR if "mv" in name]

RR_NAMES = (*_TIME, *_SPECTRAL)
EDR_NAMES = (*_EDR, *(name for name, _, _ in _RELATIVE))
NAMES = (*RR_NAMES, *EDR_NAMES)  # the first 27 in the order of the thesis

_BANDS_HZ = ((0.0, 1.001), (0.015, 0.04), (0.04, 0.15), (0.15, 0.4))
_GRID_S = np.arange(120) / 2
_EDR_HZ, _EDR_LEAD_IN_S = 8, 20


def repaired(times_s: Array, values: Array) -> tuple[Array, Array]:
    """The thesis's repair: drop a peak under 0.5 s after another, and put one into an interval over 1.8 times the mean.

    `values` belong to the peaks; a new peak takes the mean of its neighbours.
    """
    kept: list[int] = []
    for k, time_s in enumerate(times_s.tolist()):
        if not kept or time_s - times_s[kept[-1]] >= 0.5:
            kept.append(k)
    times_s, values = times_s[kept], values[kept]
    rr_s = np.diff(times_s)
    within = rr_s[(times_s[1:] >= 0) & (times_s[1:] < 60)]
    long = np.flatnonzero(rr_s > 1.8 * (within.mean() if len(within) else math.inf))
    times_s, values = (np.insert(x, long + 1, (x[long] + x[long + 1]) / 2) for x in (times_s, values))
    return times_s, values


def _spread(x: Array) -> list[float]:
    low, median, high = np.quantile(x, (0.25, 0.5, 0.75), method="hazen")
    return [high - low, median, np.abs(x - x.mean()).mean()]


def _powers(series: Array) -> list[float]:
    spectrum = welch(series, 2.0, len(series), window="boxcar", nfft=2048)
    total, vlf, lf, hf = (band_power(*spectrum, *band) for band in _BANDS_HZ)
    return [total, vlf, lf, hf, lf / hf if hf > 1e-20 else math.nan]


def rr_features(times_s: Array, rr_ms: Array) -> dict[str, float]:
    """From intervals (NaN where bad) and their ends, in seconds from the start of the minute."""
    within, good = rr_ms[(times_s >= 0) & (times_s < 60)], np.isfinite(rr_ms)
    rr, steps = within[np.isfinite(within)], np.diff(within)
    steps = np.round(steps[np.isfinite(steps)], 6)  # with 10 ms timing, many steps are exactly 50
    if len(steps) < 2:
        return dict.fromkeys(RR_NAMES, math.nan)
    counts = [(np.abs(steps) > 50).sum(), (steps < -50).sum(), (steps > 50).sum()]
    values = [*_spread(rr), rr.std(ddof=1), np.sqrt(np.mean(steps**2)), *counts, *(100 * n / len(rr) for n in counts)]
    values += [
        steps.std(ddof=1),
        rr.mean(),
        60000 / rr.mean(),
        *_powers(np.interp(_GRID_S, times_s[good], rr_ms[good])),
    ]
    return dict(zip(RR_NAMES, map(float, values), strict=True))


class EdrFeatures:
    """QRS areas, joined by a cubic spline and smoothed by a causal Butterworth filter of order 5 at 0.4 Hz."""

    def __init__(self) -> None:
        from scipy import interpolate, signal  # slow to import, and needed for nothing else

        self._spline, self._filter = interpolate.CubicSpline, signal.sosfilt
        self._sections = signal.butter(5, 0.4, fs=_EDR_HZ, output="sos")

    def __call__(self, times_s: Array, areas_mv_s: Array) -> dict[str, float]:
        good = np.isfinite(areas_mv_s)
        near = good & (times_s > -_EDR_LEAD_IN_S - 5) & (times_s < 65)
        if (good & (times_s >= 0) & (times_s < 60)).sum() < 15:
            return dict.fromkeys(EDR_NAMES, math.nan)
        usual, knots_s, areas = float(np.median(areas_mv_s[good])), times_s[near], areas_mv_s[near]
        grid_s = np.clip(np.arange(-_EDR_LEAD_IN_S * _EDR_HZ, 60 * _EDR_HZ) / _EDR_HZ, knots_s[0], knots_s[-1])
        wave = np.clip(
            self._spline(knots_s, areas)(grid_s), 2 * areas.min() - areas.max(), 2 * areas.max() - areas.min()
        )
        wave = (self._filter(self._sections, wave - usual) + usual)[_EDR_LEAD_IN_S * _EDR_HZ :]
        values = dict(zip(_EDR, map(float, [*_powers(wave[:: _EDR_HZ // 2]), *_spread(wave)]), strict=True))
        for name, source, power in _RELATIVE:
            scale = usual if "median" in name else abs(usual) ** power
            values[name] = values[source] / scale if scale else math.nan
        return values
