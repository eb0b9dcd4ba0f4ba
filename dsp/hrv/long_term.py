"""Sürücü's 48 features of half an hour, in true units and true bands, plain and normalised to 75 bpm."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dsp.blocks import Array
from dsp.hrv.bands import averaged, lomb, powers, ratio
from dsp.hrv.cleaning import Tachogram
from dsp.hrv.resampling import detrend, resample
from dsp.hrv.settings import Settings
from dsp.hrv.standard import TIME_KEYS, time_domain
from dsp.hrv.wavelets import mirrored, split

NORMAL_MS = 800.0
BANDS = ("ulf", "vlf", "lf", "hf")
# Filter paths from the signal: a is low-pass, d high-pass. The edges are 0.0039, 0.0391, 0.1484 and 0.3984 Hz.
NODES = {
    "ulf": ("aaaaaaaaa",),
    "vlf": ("aaaaaaaad", "aaaaaaad", "aaaaaad", "aaaaadda"),
    "lf": ("aaaaaddd", "aaaaada", "aaaad", "aaaddaa", "aaaddadd"),
    "hf": ("aaaddada", "aaaddd", "aaada", "aadd", "aadadaa", "aadadadd"),
}
_WELCH_SEGMENTS = 4  # of 12 minutes
_PLAIN_KEYS = (
    *TIME_KEYS[:-4],
    *(
        f"{method}_{key}"
        for method in ("fft", "welch", "lomb", "wavelet")
        for key in (*(f"{band}_ms2" for band in (*BANDS, "total")), "lf_hf")
    ),
    *(f"entropy_{band}_bits" for band in BANDS),
    *TIME_KEYS[-4:],
)
KEYS = (*_PLAIN_KEYS, *(f"norm_{key}" for key in _PLAIN_KEYS))


def node_sums(x: Array, nodes: Mapping[str, Sequence[str]]) -> tuple[list[float], list[float]]:
    """For each band, the mean square of its db8 nodes and the sum of their Shannon entropies in bits."""
    tree = {"": x}
    energies, entropies = [], []
    for paths in nodes.values():
        energy = entropy = 0.0
        for path in paths:
            for parent in (path[:depth] for depth in range(len(path))):
                if parent + "a" not in tree:
                    tree[parent + "a"], tree[parent + "d"] = split(tree[parent], "db8")
            squares = tree[path] ** 2
            total = float(squares.sum())
            energy += total / len(x)
            if total > 1e-12:
                entropy += math.log2(total) - float(squares @ np.log2(squares + 1e-300)) / total
        energies.append(energy)
        entropies.append(entropy)
    return energies, entropies


def with_totals(bands: Sequence[float]) -> list[float]:
    return [*bands, sum(bands), ratio(bands[2], bands[3])]


def long_indices(series: Tachogram, settings: Settings) -> dict[str, float]:
    """Normalising multiplies each interval, and so time itself, by one factor."""
    flat = detrend(series, settings.detrend_lambda)
    times_s, nn_ms = flat.normal()
    factor, edges_hz = NORMAL_MS / float(nn_ms.mean()), (0.0, *settings.band_edges_hz)
    grid = resample(times_s, nn_ms)
    spectra = (
        averaged(*grid, 1),
        averaged(*grid, _WELCH_SEGMENTS),
        lomb(times_s, nn_ms, edges_hz[-1] * max(factor, 1), oversampling=1),
    )
    values: list[float] = []
    for scale in (1.0, factor):
        timed = list(time_domain(scale * flat.nn_ms, scale * series.nn_ms).values())
        values += timed[:-4]
        for spectrum in spectra:
            values += with_totals([scale**2 * power for power in powers(spectrum, [scale * f for f in edges_hz])])
        samples = grid[0] if scale == 1 else resample(scale * times_s, scale * nn_ms)[0]
        energies, entropies = node_sums(mirrored(samples, 9), NODES)
        values += with_totals(energies) + entropies + timed[-4:]
    return dict(zip(KEYS, values, strict=True))
