"""Cömert's (2017) features of 30 minutes of fetal rate at 4 Hz. As in his work, every gap is filled first."""

import functools
import math

import numpy as np

from dsp.blocks import Array
from dsp.ctg import textures
from dsp.ctg.baseline import trimmed_mean
from dsp.ctg.trace import RATE_HZ
from dsp.jit import kernel
from dsp.spectra import band_power, welch

WINDOW_S = 1800
LEAST_S = 300  # Lempel-Ziv complexity needs 1000 samples
_BLOCK = 10  # samples: 2.5 s
_EVENT_BPM, _EVENT_S, _ACCELERATION_MOST_S = 15, 15, 600


def fill_gaps(bpm: Array) -> Array:
    """The rate from its first known sample to its last, with cubic Hermite curves over the gaps (as `pchip`)."""
    known = np.flatnonzero(~np.isnan(bpm))
    filled = bpm[known[0] : known[-1] + 1].copy()
    y, x = bpm[known], known - known[0]
    widths = np.diff(x)
    steps = np.diff(y) / widths
    outer, inner = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        harmonic = np.where(steps[:-1] * steps[1:] > 0, (outer + inner) / (outer / steps[:-1] + inner / steps[1:]), 0)
    slopes = np.concatenate((steps[:1], harmonic, steps[-1:]))
    gaps = np.flatnonzero(np.isnan(filled))
    k = x.searchsorted(gaps) - 1
    u = (gaps - x[k]) / widths[k]
    bend = (slopes[k] - steps[k]) * (1 - u) - (slopes[k + 1] - steps[k]) * u
    filled[gaps] = y[k] + (gaps - x[k]) * (steps[k] + (1 - u) * bend)
    return filled


def morphological(x: Array) -> dict[str, float]:
    """One baseline for the window, and the excursions between its crossings. The live episodes are found otherwise."""
    baseline = trimmed_mean(x)
    away = x - baseline
    starts = np.flatnonzero(np.diff(np.sign(away), prepend=np.nan))
    seconds = (np.diff(starts, append=len(x)) - 1) / RATE_HZ
    events = (np.maximum.reduceat(np.abs(away), starts) >= _EVENT_BPM) & (seconds >= _EVENT_S)
    rises = events & (away[starts] > 0) & (seconds <= _ACCELERATION_MOST_S)
    dips = events & (away[starts] < 0)
    calm = _minutes(np.where(np.repeat(rises | dips, np.diff(starts, append=len(x))), np.nan, x))
    calm = calm[np.isfinite(calm).sum(axis=1) >= 30 * RATE_HZ]
    return {
        "trimmed_baseline_bpm": baseline,
        "acceleration_count": float(rises.sum()),
        "deceleration_count": float(dips.sum()),
        "amplitude_bpm": float(np.mean(np.nanmax(calm, 1) - np.nanmin(calm, 1))) if len(calm) else math.nan,
    }


def _minutes(x: Array) -> Array:
    return x[len(x) % (60 * RATE_HZ) :].reshape(-1, 60 * RATE_HZ)


def linear(x: Array) -> dict[str, float]:
    blocks = x[len(x) % _BLOCK :].reshape(-1, _BLOCK).mean(axis=1)
    stv, sd, median = float(np.abs(np.diff(blocks)).mean()), float(x.std()), float(np.median(x))
    low, high = np.percentile(np.hypot(x[:-1], x[1:]), (25, 75))
    return {
        "mean_bpm": x.mean(),
        "sd_bpm": sd,
        "lti_bpm": high - low,
        "delta_bpm": np.ptp(_minutes(x), axis=1).mean(),
        "stv_bpm": stv,
        "interval_index": _ratio(stv, blocks.std()),
        "median_bpm": median,
        "se_bpm": sd / math.sqrt(len(x)),
        "max_bpm": x.max(),
        "min_bpm": x.min(),
        "range_bpm": np.ptp(x),
        "mean_deviation_bpm": np.abs(x - x.mean()).mean(),
        "median_deviation_bpm": np.median(np.abs(x - median)),
        "variance_bpm2": sd**2,
    }


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom > 1e-12 else math.nan


@kernel
def lempel_ziv_phrases(bits: Array) -> int:
    """The phrases of Lempel and Ziv's (1976) parsing, with an unfinished last one. Linear, by a suffix automaton."""
    size = 2 * len(bits) + 2
    moves, link, length = np.full((size, 2), -1), np.full(size, -1), np.zeros(size, np.int64)
    states, last, at, matched, phrases = 1, 0, 0, 0, 0
    for bit in bits:
        while at and matched <= length[link[at]]:  # a clone may have taken over the phrase so far
            at = link[at]
        if moves[at, bit] < 0:
            at, matched, phrases = 0, 0, phrases + 1
        else:
            at, matched = moves[at, bit], matched + 1
        new, p = states, last
        length[new], link[new], states, last = length[last] + 1, 0, states + 1, new
        while p >= 0 and moves[p, bit] < 0:
            moves[p, bit], p = new, link[p]
        if p >= 0:
            q = link[new] = moves[p, bit]
            if length[q] > length[p] + 1:
                moves[states, 0], moves[states, 1] = moves[q, 0], moves[q, 1]
                length[states], link[states] = length[p] + 1, link[q]
                while p >= 0 and moves[p, bit] == q:
                    moves[p, bit], p = states, link[p]
                link[q] = link[new] = states
                states += 1
    return phrases + (matched > 0)


@kernel
def _matches(first: Array, second: Array, third: Array, narrow: float, wide: float) -> Array:
    """Four counts of 16 bits for each template: the pairs, then the triples, that match it within each tolerance.

    Templates are sorted by their first point, so the candidates of each are one run, which is compared with SIMD.
    """
    counts, end = np.zeros(len(first), np.int64), 0
    for i in range(len(first)):
        while end < len(first) and first[end] - first[i] <= wide:
            end += 1
        a, b, c, later = first[i + 1 : end], second[i + 1 : end], third[i + 1 : end], counts[i + 1 : end]
        own_a, own_b, own_c, total = first[i], second[i], third[i], 0
        for j in range(len(later)):
            apart_b, apart_c = abs(b[j] - own_b), abs(c[j] - own_c)
            close, near = (a[j] - own_a <= narrow) & (apart_b <= narrow), apart_b <= wide
            found = (close + (near << 32)) + ((close & (apart_c <= narrow)) << 16) + ((near & (apart_c <= wide)) << 48)
            later[j] += found
            total += found
        counts[i] += total
    return counts


def _entropies(z: Array) -> list[float]:
    """ApEn, then SampEn, at both tolerances. Counting matches is the main cost of all features, so they share it."""
    order = np.argsort(z[:-1])
    last = int(np.argmax(order))  # the one pair that starts no triple, which SampEn leaves out
    counts = _matches(z[order], z[order + 1], np.append(z, np.nan)[order + 2], 0.15, 0.2)
    approximate, sample = [], []
    for shift in (0, 32):
        short, long = counts >> shift & 0xFFFF, np.delete(counts >> (shift + 16) & 0xFFFF, last)
        approximate.append(float(np.log((short + 1) / len(short)).mean() - np.log((long + 1) / len(long)).mean()))
        sample.append(math.log((short.sum() - 2 * short[last]) / long.sum()) if long.any() else math.nan)
    return approximate + sample


def nonlinear(x: Array) -> dict[str, float]:
    t = np.linspace(-1, 1, len(x))
    basis = np.array([np.ones(len(x)), t, t**2 - np.mean(t**2)])
    rest = x - (basis @ x / (basis**2).sum(axis=1)) @ basis
    names = "apen_15", "apen_20", "sampen_15", "sampen_20", "lempel_ziv"
    if rest.std() < 1e-6:
        return dict.fromkeys(names, math.nan)
    z = rest / rest.std()
    bits = (np.diff(z) > 0).astype(np.uint8)
    return dict(zip(names, [*_entropies(z), lempel_ziv_phrases(bits) * math.log2(len(bits)) / len(bits)], strict=True))


def spectral(x: Array) -> dict[str, float]:
    frequencies_hz, density = welch(x, RATE_HZ, 256, overlap=160)
    power = {band: band_power(frequencies_hz, density, *edges) for band, edges in textures.BANDS_HZ.items()}
    return {
        **{f"{band}_bpm2": value for band, value in power.items()},
        "total_bpm2": sum(power.values()),
        "lf_hf": _ratio(power["lf"], power["hf"]),
        "lf_mf_hf": _ratio(power["lf"], power["mf"] + power["hf"]),
        "mean_frequency_hz": _ratio(float(frequencies_hz @ density), density.sum()),
    }


def wavelet(x: Array, family: str = "db5", depth: int = 5) -> dict[str, float]:
    """His final five statistics and his norms, for each component."""
    import pywt

    approximation, details = x, {}
    for level in range(1, depth + 1):
        approximation, details[f"d{level}"] = pywt.dwt(approximation, family, "symmetric")
    values: dict[str, float] = {}
    for name, c in {f"a{depth}": approximation, **dict(reversed(details.items()))}.items():
        centred, size = c - c.mean(), np.abs(c)
        squares = centred * centred
        variance = squares.mean()
        statistics = {
            "sd": math.sqrt(variance),
            "mean_deviation": np.abs(centred).mean(),
            "median_deviation": np.median(np.abs(c - np.median(c))),
            "skewness": _ratio(squares @ centred / len(c), variance**1.5),
            "kurtosis": _ratio(squares @ squares / len(c), variance**2),
            "norm1": size.sum(),
            "norm2": math.sqrt(c @ c),
            "norm3": (size @ (c * c)) ** (1 / 3),
            "max_abs": size.max(),
            "min_abs": size.min(),
        }
        values |= {f"wavelet_{name}_{key}": value for key, value in statistics.items()}
    return values


def co_occurrence(band: str, image: Array) -> dict[str, float]:
    return {
        f"glcm_{band}_{angle}_{name}": value
        for angle, offset in textures.ANGLES.items()
        for name, value in zip(textures.GLCM_MEASURES, textures.glcm(image, *offset), strict=True)
    }


def texture(x: Array, painter: textures.Painter | None = None) -> dict[str, float]:
    values: dict[str, float] = {}
    for band, image in (painter or textures.Painter()).band_images(x).items():
        values |= co_occurrence(band, image)
        values |= {f"lbp_{band}_{k}": share for k, share in enumerate(textures.lbp(image))}
        for k, layer in enumerate(textures.sfta(image), 1):
            values |= {f"sfta_{band}_{k}_{name}": v for name, v in zip(textures.SFTA_MEASURES, layer, strict=True)}
    return values


def _of_filled(x: Array, family: str, depth: int, painter: textures.Painter | None = None) -> dict[str, float]:
    return morphological(x) | linear(x) | nonlinear(x) | spectral(x) | wavelet(x, family, depth) | texture(x, painter)


@functools.cache
def names(family: str = "db5", depth: int = 5) -> tuple[str, ...]:
    """The keys of `thesis_features`. The first call loads the kernels."""
    return tuple(_of_filled(140 + np.sin(np.arange(LEAST_S * RATE_HZ)), family, depth))


def thesis_features(
    bpm: Array, family: str = "db5", depth: int = 5, painter: textures.Painter | None = None
) -> dict[str, float]:
    """All are NaN with under five minutes of signal."""
    if np.isfinite(bpm).sum() < LEAST_S * RATE_HZ:
        return dict.fromkeys(names(family, depth), math.nan)
    return _of_filled(fill_gaps(bpm), family, depth, painter)
