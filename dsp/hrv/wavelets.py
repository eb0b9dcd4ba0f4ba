"""Wavelet and wavelet-packet energies of the 4 Hz series, after Bilgin (2008), with the packets in frequency order."""

import bisect
import math

import numpy as np

from dsp.blocks import Array
from dsp.hrv.bands import ratio

LEVELS = 8
LEAF_HZ = 1 / 128
BANDS = ("vlf", "lf", "hf")
DETAILS = {"vlf": (7, 8), "lf": (5, 6), "hf": (3, 4)}
# First and last leaf.
LEAVES = {"vlf": (1, 4), "lf": (5, 19), "hf": (20, 51)}
SUB_BANDS = {
    "vlf": [(k, k + 2) for k in (1, 2)],
    "lf": [(k, k + 5) for k in range(5, 15)],
    "hf": [(k, k + 10) for k in range(20, 42)],
}
CORES = {"lf": (5, 7), "hf": (24, 33)}
_LEVEL_EDGES_MS2 = {
    "vlf": (500, 1000, 1500, 3000, 8000),
    "lf": (400, 750, 1500, 2500, 3500),
    "hf": (100, 200, 400, 800, 1300),
}
BALANCES = ("parasympathetic", "balanced", "sympathetic")
_BALANCE_EDGES, _HYSTERESIS = (1.4, 2.1), 1.05


def mirrored(samples: Array, levels: int) -> Array:
    """The newest samples and their mirror image, less their mean, in a length that halves `levels` times.

    A periodic transform of it meets no jump and is orthogonal, so its energies add up to the variance.
    """
    newest = samples[len(samples) % (1 << levels - 1) :]
    return np.concatenate([newest, newest[::-1]]) - newest.mean()


def split(rows: Array, wavelet: str, mode: str = "periodization") -> tuple[Array, Array]:
    import pywt

    low, high = pywt.dwt(rows, wavelet, mode)
    return low, high


def energies(samples: Array, wavelet: str) -> tuple[Array, Array, Array]:
    """Mean squares in ms^2 of the approximations and the details of levels 1 to 8, and of the leaves by frequency."""
    nodes = mirrored(samples, LEVELS)[None]
    n, approximations, details = nodes.size, np.empty(LEVELS), np.empty(LEVELS)
    for level in range(LEVELS):
        low, high = split(nodes, wavelet)
        approximations[level], details[level] = low[0] @ low[0], high[0] @ high[0]
        # Decimation turns the spectrum of each odd node over, so its high-pass child holds the lower half.
        nodes = np.empty((2 * len(low), low.shape[1]))
        nodes[0::4], nodes[1::4], nodes[2::4], nodes[3::4] = low[0::2], high[0::2], high[1::2], low[1::2]
    return approximations / n, details / n, (nodes * nodes).sum(axis=1) / n


def balance(lf_hf: float, last: str | None = None) -> str | None:
    """The class of a ratio. The last class holds until the ratio is 5 % past its edge."""
    if math.isnan(lf_hf):
        return None
    low, high = _BALANCE_EDGES
    classes = [BALANCES[(x >= low) + (x > high)] for x in (lf_hf, lf_hf * _HYSTERESIS, lf_hf / _HYSTERESIS)]
    return last if last in classes else classes[0]


def band_values(approximations: Array, details: Array, leaves: Array) -> dict[str, float]:
    below = [0.0, *np.cumsum(leaves).tolist()]
    values: dict[str, float] = {}
    for method, bands, total in (
        ("wp", [below[last + 1] - below[first] for first, last in LEAVES.values()], below[-1]),
        (
            "dwt",
            [float(details[a - 1] + details[b - 1]) for a, b in DETAILS.values()],
            approximations[-1] + details.sum(),
        ),
    ):
        values |= {f"{method}_{band}_ms2": energy for band, energy in zip(BANDS, bands, strict=True)}
        values |= {f"{method}_lf_hf": ratio(bands[1], bands[2]), f"{method}_total_ms2": float(total)}
    for band, windows in SUB_BANDS.items():
        whole, parts = values[f"wp_{band}_ms2"], [below[last + 1] - below[first] for first, last in windows]
        best = parts.index(max(parts))
        dominant = (
            best + 1,
            windows[best][0] * LEAF_HZ,
            (windows[best][1] + 1) * LEAF_HZ,
            100 * ratio(parts[best], whole),
        )
        for key, value in zip(("", "_from_hz", "_to_hz", "_pct"), dominant, strict=True):
            values[f"{band}_dominant{key}"] = value if whole > 1e-6 else math.nan
        values[f"{band}_level"] = bisect.bisect_right(_LEVEL_EDGES_MS2[band], whole)
        values |= {f"{band}{k}_ms2": part for k, part in enumerate(parts, 1)}
    values |= {f"{band}_core_ms2": below[last + 1] - below[first] for band, (first, last) in CORES.items()}
    for letter, squares in (("a", approximations), ("d", details)):
        values |= {f"{letter}{level}_rms_ms": rms for level, rms in enumerate(np.sqrt(squares).tolist(), 1)}
    return values


KEYS = tuple(band_values(np.ones(LEVELS), np.ones(LEVELS), np.ones(1 << LEVELS)))
