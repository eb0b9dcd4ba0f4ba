"""The spectrogram of the fetal rate, and the textures of its bands as grey images (Cömert 2017)."""

import itertools

import numpy as np

from dsp.blocks import Array
from dsp.ctg.trace import RATE_HZ
from dsp.jit import kernel

BANDS_HZ = {"vlf": (0.0, 0.03), "lf": (0.03, 0.15), "mf": (0.15, 0.5), "hf": (0.5, 1.0)}
# Fixed limits, so that a grey level means the same in every window.
BLACK_DB, WHITE_DB = -40.0, 50.0
ANGLES = {0: (0, 1), 45: (-1, 1), 90: (-1, 0), 135: (-1, -1)}
GLCM_MEASURES = ("contrast", "correlation", "energy", "homogeneity")
SFTA_MEASURES = ("dimension", "grey", "pixels")
SFTA_IMAGES = 7
LBP_BINS = 10

_SEGMENT, _HOP, _NFFT = 256, 16, 1024
_TAPER = np.hanning(_SEGMENT + 1)[:-1]
_HZ = np.arange(_NFFT // RATE_HZ) * (RATE_HZ / _NFFT)
_MINUTE = 60 * RATE_HZ
_LEVELS = 8
_THRESHOLDS = 4
_RING = np.array([(0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1)])


def spectrogram(bpm: Array) -> tuple[Array, Array, Array]:
    """Frequencies up to 1 Hz, times, and the density in dB of bpm^2/Hz, a row a frequency, of a rate at 4 Hz.

    Hann windows of 64 s, each without its mean, are 4 s apart. One that holds NaN gives a column of NaN.
    """
    bpm = np.asarray(bpm, float)
    frequencies_hz = _HZ.copy()
    if len(bpm) < _SEGMENT:
        return frequencies_hz, np.empty(0), np.empty((len(frequencies_hz), 0))
    pieces = np.lib.stride_tricks.sliding_window_view(bpm, _SEGMENT)[::_HOP]
    spectra = np.fft.rfft((pieces - pieces.mean(axis=1, keepdims=True)) * _TAPER, _NFFT)[:, : len(frequencies_hz)]
    density = (spectra.real**2 + spectra.imag**2) * (2 / (RATE_HZ * (_TAPER @ _TAPER)))
    density[:, 0] /= 2
    times_s = (np.arange(len(pieces)) * _HOP + _SEGMENT / 2) / RATE_HZ
    return frequencies_hz, times_s, 10 * np.log10(np.maximum(density.T, 1e-12))


class Painter:
    """Makes the grey images of one window after another. What the last had drawn a minute earlier is taken over."""

    def __init__(self) -> None:
        self._bpm, self._grey = np.empty(0), np.empty((len(_HZ), 0), np.uint8)

    def band_images(self, bpm: Array) -> dict[str, Array]:
        """An 8-bit image for each band of a rate without gaps."""
        before = self._bpm[_MINUTE:][: len(bpm)]
        same = int(np.argmin(np.append(before == bpm[: len(before)], False)))
        kept = max(0, (same - _SEGMENT) // _HOP + 1)
        new = np.clip((spectrogram(bpm[kept * _HOP :])[2] - BLACK_DB) * (256 / (WHITE_DB - BLACK_DB)), 0, 255)
        self._bpm, self._grey = bpm, np.hstack([self._grey[:, _MINUTE // _HOP :][:, :kept], new.astype(np.uint8)])
        return {band: np.ascontiguousarray(self._grey[slice(*_HZ.searchsorted(hz))]) for band, hz in BANDS_HZ.items()}


@kernel
def glcm(image: Array, down: int, right: int) -> tuple[float, float, float, float]:
    """Contrast, correlation, energy and homogeneity of the pairs of pixels at an offset, on 8 grey levels."""
    counts = np.zeros((_LEVELS, _LEVELS))
    rows, columns = image.shape
    for r in range(max(0, -down), rows - max(0, down)):
        for c in range(max(0, -right), columns - max(0, right)):
            counts[image[r, c] >> 5, image[r + down, c + right] >> 5] += 1
    total = counts.sum()
    mean_p = mean_q = 0.0
    for p in range(_LEVELS):
        for q in range(_LEVELS):
            mean_p, mean_q = mean_p + p * counts[p, q] / total, mean_q + q * counts[p, q] / total
    contrast = covariance = energy = homogeneity = spread_p = spread_q = 0.0
    for p in range(_LEVELS):
        for q in range(_LEVELS):
            share = counts[p, q] / total
            contrast += (p - q) ** 2 * share
            covariance += (p - mean_p) * (q - mean_q) * share
            spread_p, spread_q = spread_p + (p - mean_p) ** 2 * share, spread_q + (q - mean_q) ** 2 * share
            energy, homogeneity = energy + share**2, homogeneity + share / (1 + abs(p - q))
    correlation = covariance / np.sqrt(spread_p * spread_q) if min(spread_p, spread_q) > 1e-20 else 0.0
    return contrast, correlation, energy, homogeneity


@kernel
def lbp_codes(image: Array) -> Array:
    """The local binary pattern of each inner pixel, from its 3 x 3 neighbours, anticlockwise from the right."""
    codes = np.zeros((image.shape[0] - 2, image.shape[1] - 2), np.uint8)
    for r in range(codes.shape[0]):
        centre, out = image[r + 1, 1:-1], codes[r]
        for bit in range(8):
            neighbour = image[r + 1 + _RING[bit, 0], 1 + _RING[bit, 1] :]
            for c in range(len(out)):
                out[c] |= (neighbour[c] >= centre[c]) << bit
    return codes


_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
_UNIFORM = np.where((np.roll(_BITS, 1, axis=1) != _BITS).sum(axis=1) <= 2, _BITS.sum(axis=1), 9).astype(np.intp)


def lbp(image: Array) -> Array:
    """The shares of Ojala's uniform patterns with 0 to 8 bright neighbours, and of all others."""
    counts = np.bincount(lbp_codes(image).ravel(), minlength=256)
    return np.bincount(_UNIFORM, counts, LBP_BINS) / counts.sum()


@kernel
def otsu_thresholds(histogram: Array, count: int) -> Array:
    """The thresholds with the most variance between classes, by dynamic programming. Each is its class's last level."""
    n = len(histogram)
    mass, moment = np.zeros(n + 1), np.zeros(n + 1)
    for level in range(n):
        mass[level + 1], moment[level + 1] = mass[level] + histogram[level], moment[level] + level * histogram[level]
    best, cut = np.zeros((count + 2, n + 1)), np.zeros((count + 2, n + 1), np.int64)
    best[0, 1:] = -np.inf
    for classes in range(1, count + 2):
        for stop in range(1, n + 1):
            best[classes, stop] = -np.inf
            for start in range(min(cut[classes, stop - 1], stop - 1), stop):  # the best cut never moves back
                inside = mass[stop] - mass[start]
                score = best[classes - 1, start] + ((moment[stop] - moment[start]) ** 2 / inside if inside else 0.0)
                if score > best[classes, stop]:
                    best[classes, stop], cut[classes, stop] = score, start
    thresholds, stop = np.empty(count, np.int64), n
    for k in range(count - 1, -1, -1):
        stop = cut[k + 2, stop]
        thresholds[k] = stop - 1
    return thresholds


@kernel
def border(inside: Array) -> Array:
    """The set pixels that have an unset one among their eight neighbours."""
    rows, columns = inside.shape
    across = inside.copy()
    for r in range(rows):
        row, out = inside[r], across[r]
        for c in range(columns - 2):
            out[c + 1] = row[c] & row[c + 1] & row[c + 2]
        out[0], out[-1] = row[0] & row[1], row[-1] & row[-2]
    edge = np.empty_like(inside)
    for r in range(rows):
        above, level, below = across[max(r - 1, 0)], across[r], across[min(r + 1, rows - 1)]
        row, out = inside[r], edge[r]
        for c in range(columns):
            out[c] = row[c] & ~(above[c] & level[c] & below[c])
    return edge


@kernel
def box_dimension(pixels: Array) -> float:
    """The slope of the log count of occupied boxes as their side halves, from one box down to pixels. 0 if empty."""
    boxes = pixels.copy()
    rows, columns = boxes.shape
    k = sum_y = sum_ky = 0.0
    while True:
        count = 0
        for r in range(rows):
            row = boxes[r]
            for c in range(columns):
                count += row[c]
        if not count:
            return 0.0
        k, sum_y, sum_ky = k + 1, sum_y + np.log2(count), sum_ky + k * np.log2(count)
        if rows == columns == 1:
            return (sum_y * (k - 1) / 2 - sum_ky) / (k * (k * k - 1) / 12)
        for r in range(0, rows, 2):
            upper, lower, out = boxes[r], boxes[min(r + 1, rows - 1)], boxes[r // 2]
            for c in range(0, columns, 2):
                right = min(c + 1, columns - 1)
                out[c // 2] = upper[c] | lower[c] | upper[right] | lower[right]
        rows, columns = (rows + 1) // 2, (columns + 1) // 2


def sfta(image: Array) -> list[tuple[float, float, float]]:
    """Costa's segmentation-based fractal texture: the three layers between four thresholds, then all above each.

    For each, the dimension of its border, its mean grey level (0 if empty) and its count of pixels.
    """
    histogram = np.bincount(image.ravel(), minlength=256)
    cuts = otsu_thresholds(histogram, _THRESHOLDS).tolist()
    measures = []
    for low, high in [*itertools.pairwise(cuts), *((cut, 255) for cut in cuts)]:
        counts = histogram[low + 1 : high + 1]
        pixels = float(counts.sum())
        grey = float(counts @ np.arange(low + 1, high + 1)) / pixels if pixels else 0.0
        measures.append((box_dimension(border((image > low) & (image <= high))), grey, pixels))
    return measures
