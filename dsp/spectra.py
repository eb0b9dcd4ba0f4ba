"""Power spectra of evenly sampled series, on NumPy alone: importing scipy.signal takes a second."""

import functools
from typing import Literal

import numpy as np

from dsp.blocks import Array

Window = Literal["hann", "hamming", "blackman", "boxcar"]
_COSINES = {"hann": (0.5, -0.5), "hamming": (0.54, -0.46), "blackman": (0.42, -0.5, 0.08), "boxcar": (1.0,)}


@functools.lru_cache(maxsize=32)
def _taper(window: Window, n: int) -> Array:
    """The periodic form of the window, scaled to unit energy."""
    phase = 2 * np.pi * np.arange(n) / n
    taper = np.sum([weight * np.cos(k * phase) for k, weight in enumerate(_COSINES[window])], axis=0)
    return np.asarray(taper / np.sqrt(taper @ taper))


def welch(
    x: Array,
    rate_hz: float,
    segment: int,
    *,
    overlap: int | None = None,
    window: Window = "hann",
    nfft: int | None = None,
) -> tuple[Array, Array]:
    """Frequencies in Hz and the one-sided density in (unit of x)^2 / Hz, as `scipy.signal.welch` gives them.

    `segment` and `overlap` (by default half) count samples; a shorter series is one segment. Each segment loses its
    mean. Segments that hold NaN are left out, and if all do, the density is NaN.
    """
    x = np.ascontiguousarray(x, np.float64)
    overlap = segment // 2 if overlap is None else overlap
    if (
        x.ndim != 1
        or min(len(x), segment) < 2
        or not 0 <= overlap < segment
        or (nfft or segment) < min(len(x), segment)
    ):
        raise ValueError("welch needs a series and a segment of 2 samples or more, with overlap < segment <= nfft")
    step, segment = segment - overlap, min(segment, len(x))
    nfft = nfft or segment
    pieces = np.ndarray((1 + (len(x) - segment) // step, segment), x.dtype, x, strides=(8 * step, 8))
    means = pieces.sum(axis=1, keepdims=True) / segment
    frequencies_hz = np.arange(nfft // 2 + 1) * (rate_hz / nfft)
    if not (whole := np.isfinite(means[:, 0])).all():
        if not whole.any():
            return frequencies_hz, np.full(len(frequencies_hz), np.nan)
        pieces, means = pieces[whole], means[whole]
    spectra = np.fft.rfft((pieces - means) * _taper(window, segment), nfft)
    density = (spectra.real**2 + spectra.imag**2).sum(axis=0) / (rate_hz * len(pieces))
    density[1 : (nfft + 1) // 2] *= 2
    return frequencies_hz, density


def band_power(frequencies_hz: Array, density: Array, low_hz: float, high_hz: float) -> float:
    """The power in the bins with `low_hz <= f < high_hz` of an even grid, so that adjoining bands add up."""
    first, last = frequencies_hz.searchsorted((low_hz - 1e-12, high_hz - 1e-12))
    return float(density[first:last].sum() * (frequencies_hz[1] - frequencies_hz[0]))
