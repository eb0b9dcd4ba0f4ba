"""Spectra of NN intervals in ms^2/Hz, and the power in their bands in ms^2."""

import math
from collections.abc import Sequence

import numpy as np

from dsp.blocks import Array
from dsp.errors import InputError
from dsp.hrv.cleaning import Tachogram
from dsp.hrv.resampling import RATE_HZ, detrend, resample
from dsp.jit import kernel, vector_kernel

Spectrum = tuple[Array, Array]

_BRIDGE_HZ = (0.02, 0.04)  # a straight bridge keeps the power below the first and none above the second
_LONGEST_SEGMENT_S = 300.0


@kernel
def _tapered(samples: Array, bridged: Array, length: int, step: int, pieces: Array) -> float:
    """Fill `pieces` with Hann segments of unit energy; give the share of their weight that lies on real signal."""
    mean, lost = samples.sum() / len(samples), 0.0
    for j in range(length):
        taper = (1 - math.cos(2 * math.pi * j / length)) / math.sqrt(1.5 * length)
        for k in range(len(pieces)):
            pieces[k, j] = taper * (samples[k * step + j] - mean)
            lost += taper * taper * bridged[k * step + j]
    return 1 - lost / len(pieces)


def averaged(samples: Array, bridged: Array, segments: int) -> Spectrum:
    """Welch's mean over half-overlapping segments that span the series. One segment is the plain FFT periodogram.

    Only the mean of the whole is removed, since that of each segment is VLF power. Power that holes took is made up.
    """
    length = 2 * len(samples) // (segments + 1)
    nfft = 1 << (3 * length // 2).bit_length()
    pieces = np.zeros((segments, nfft))
    real = _tapered(samples, bridged, length, (len(samples) - length) // max(segments - 1, 1), pieces)
    spectra = np.fft.rfft(pieces)
    density = (spectra.real**2 + spectra.imag**2).sum(axis=0) * (2 / (RATE_HZ * segments))
    frequencies_hz = np.arange(len(density)) * (RATE_HZ / nfft)
    if real < 1:
        density *= np.interp(frequencies_hz, _BRIDGE_HZ, (1, 1 / max(real, 0.25)))
    return frequencies_hz, density


@vector_kernel
def periodogram(t: Array, y: Array, step_hz: float, count: int) -> Array:
    """The classical Lomb-Scargle periodogram at multiples of `step_hz`. Each beat's phase turns by recurrence."""
    n = len(t)
    cos, sin, turn_cos, turn_sin, power = np.ones(n), np.zeros(n), np.empty(n), np.empty(n), np.zeros(count)
    for j in range(n):
        angle = 2 * math.pi * step_hz * (t[j] - t[0])
        turn_cos[j], turn_sin[j] = math.cos(angle), math.sin(angle)
    for k in range(1, count):
        yc = ys = cc = cs = 0.0
        for j in range(n):
            c = cos[j] * turn_cos[j] - sin[j] * turn_sin[j]
            s = sin[j] * turn_cos[j] + cos[j] * turn_sin[j]
            cos[j], sin[j] = c, s
            yc += y[j] * c
            ys += y[j] * s
            cc += c * c
            cs += c * s
        ss = n - cc
        determinant = cc * ss - cs * cs
        if determinant > 1e-9 * n * n:
            power[k] = (yc * yc * ss - 2 * yc * ys * cs + ys * ys * cc) / (2 * determinant)
    return power


def lomb(times_s: Array, nn_ms: Array, top_hz: float, oversampling: int = 2) -> Spectrum:
    """It ends at half the heart rate at the latest: above that it would count the same power again."""
    mean_ms, step_hz = float(nn_ms.sum()) / len(nn_ms), 1 / oversampling / float(times_s[-1] - times_s[0])
    count = min(int(top_hz / step_hz) + 2, int(500 / mean_ms / step_hz) + 1)
    return np.arange(count) * step_hz, periodogram(times_s, nn_ms - mean_ms, step_hz, count) * (mean_ms / 500)


@kernel
def _areas(density: Array, edges: Array) -> Array:
    """Under the line through the points of `density`, between edges that count in bins."""
    areas = np.zeros(len(edges) - 1)
    for band in range(len(areas)):
        for k in range(int(edges[band]), min(int(edges[band + 1]) + 1, len(density) - 1)):
            low, high = max(edges[band] - k, 0.0), min(edges[band + 1] - k, 1.0)
            areas[band] += (high - low) * (density[k] + (low + high) / 2 * (density[k + 1] - density[k]))
    return areas


def powers(of: Spectrum, edges_hz: Sequence[float]) -> list[float]:
    """The power between each two edges, exactly, so that it does not depend on where the bins fall."""
    frequencies_hz, density = of
    if len(density) < 2:
        return [math.nan] * (len(edges_hz) - 1)
    return list((_areas(density, np.array(edges_hz) / frequencies_hz[1]) * frequencies_hz[1]).tolist())


def ratio(a: float, b: float) -> float:
    """NaN where the divisor is no more than rounding error."""
    return a / b if b > 1e-6 else math.nan


def spectrum(series: Tachogram, *, segments: int | None = None, detrend_lambda: float = 0.0) -> Spectrum:
    """Frequencies in Hz, up to 2, and the Welch density in ms^2/Hz.

    By default there are 3 segments, or as many as make each about 5 minutes long.
    """
    if series.normal()[1].sum() < 30_000:
        raise InputError("a spectrum needs 30 s of normal beats or more")
    samples, bridged = resample(*detrend(series, detrend_lambda).normal())
    if segments is None:
        segments = max(3, round(2 * len(samples) / RATE_HZ / _LONGEST_SEGMENT_S) - 1)
    if not 1 <= segments <= len(samples) // 8:
        raise InputError(f"this series allows 1 to {len(samples) // 8} segments, not {segments}")
    return averaged(samples, bridged, segments)
