"""Finds the beats of the dominant shape, and lines them up finer than a sample."""

import numpy as np

from dsp.blocks import Array
from dsp.jit import vector_kernel
from dsp.twelve_lead.resample import median, slopes

_RATE_HZ = 250.0
_REACH = 56  # samples to each side of a beat's given time
_HALF = 22  # half of the stretch that is compared
_LAGS = 10
_ALIKE = 0.85
_OWN_WAVES_S = 0.5  # a beat's P and T waves lie this near
_DWARFED = 6
_VOTES = {"N": 1.0, "S": 0.7, "Q": 0.3, "F": 0.1, "V": 0.1}


@vector_kernel
def _centres(slope: Array) -> Array:
    """For each beat, the centre of the slope's energy, sought from the given time."""
    leads, beats, count = slope.shape
    centres, energy = np.empty(beats, np.int64), np.empty(count)
    for beat in range(beats):
        energy[:] = 0.0
        for lead in range(leads):
            for k in range(count):
                energy[k] += slope[lead, beat, k] ** 2
        centre = _REACH
        for _ in range(4):
            total, moment = 1e-30, 0.0
            for k in range(-_HALF, _HALF + 1):
                total += energy[centre + k]
                moment += k * energy[centre + k]
            centre = min(max(centre + round(moment / total), _HALF + _LAGS), count - 1 - _HALF - _LAGS)
        centres[beat] = centre
    return centres


@vector_kernel
def _match(slope: Array, centres: Array, template: Array) -> tuple[Array, Array]:
    """For each beat, where it fits the template best, and the correlation there."""
    leads, beats, _ = slope.shape
    places, fits, scores = np.empty(beats), np.empty(beats), np.empty(2 * _LAGS + 1)
    for beat in range(beats):
        best = 0
        for lag in range(len(scores)):
            first = centres[beat] + lag - _LAGS - _HALF
            product, own, other = 0.0, 1e-30, 1e-30
            for lead in range(leads):
                for k in range(2 * _HALF + 1):
                    a, b = slope[lead, beat, np.uint64(first + k)], template[lead, k]
                    product += a * b
                    own += a * a
                    other += b * b
            scores[lag] = product / np.sqrt(own * other)
            if scores[lag] > scores[best]:
                best = lag
        places[beat], fits[beat] = centres[beat] + best - _LAGS, scores[best]
        if 0 < best < len(scores) - 1:
            bend = scores[best - 1] - 2 * scores[best] + scores[best + 1]
            places[beat] += 0.5 * (scores[best - 1] - scores[best + 1]) / min(bend, -1e-12)
    return places, fits


def _weighted(slope: Array) -> Array:
    """Each clean lead gets the same say whatever its gain; a lead without clear complexes gets next to none."""
    size = np.sort(np.abs(slope), axis=2)
    present = size[:, :, -1] > 1e-6  # a NaN sorts last, so this is false for a beat with a gap
    peak = median(np.where(present, size[:, :, -1], np.nan), 1)[0]
    floor = median(np.where(present, size[:, :, _REACH * 2 // 3], np.nan), 1)[0]
    weight = np.clip(1 - 7 * floor / peak, 0.05, 1) ** 2 * present.mean(axis=1) / peak
    usable = present & (size[:, :, -1] < 4 * peak[:, None])
    return np.where(usable[:, :, None], slope * weight[:, None, None], 0).astype(np.float32)


def _around(slope: Array, centres: Array) -> Array:
    return slope[:, np.arange(len(centres))[:, None], centres[:, None] + np.arange(-_HALF, _HALF + 1)]


def complexes(x: Array, rate_hz: float, times_s: Array) -> Array:
    """Which beats are QRS complexes. One that its neighbour dwarfs in most leads is that neighbour's P or T wave."""
    real, close = np.ones(len(times_s), bool), np.diff(times_s) < _OWN_WAVES_S
    if close.any():
        size = np.abs(slopes(x, rate_hz, times_s - 0.08, _RATE_HZ / 2, 21)).max(axis=2)
        real[:-1] &= ~(close & ((size[:, 1:] > _DWARFED * size[:, :-1]).mean(axis=0) > 0.5))
        real[1:] &= ~(close & ((size[:, :-1] > _DWARFED * size[:, 1:]).mean(axis=0) > 0.5))
    return real


def align(x: Array, rate_hz: float, times_s: Array, labels: Array) -> tuple[Array, Array]:
    """The QRS centre of each beat, and whether it has the dominant shape. Labels only weigh the vote on that."""
    slope = _weighted(slopes(x, rate_hz, times_s - _REACH / _RATE_HZ, _RATE_HZ, 2 * _REACH + 1))
    centres = _centres(slope)
    shapes = _around(slope, centres)
    flat = shapes.transpose(1, 0, 2).reshape(len(times_s), -1)
    flat = flat / (np.linalg.norm(flat, axis=1, keepdims=True) + 1e-12)
    votes = np.array([_VOTES[label] for label in labels])
    typical = np.argmax(np.maximum(flat @ flat.T, 0) ** 6 @ votes)
    places, fits = _match(slope, centres, np.ascontiguousarray(shapes[:, typical]))
    # The mean of its like is a cleaner template than one beat.
    template = _around(slope, np.rint(places).astype(int))[:, fits >= min(fits[typical], _ALIKE - 0.1)].mean(axis=1)
    places, fits = _match(slope, centres, np.ascontiguousarray(template))
    alike = fits >= _ALIKE
    return np.where(alike, times_s + (places - _REACH) / _RATE_HZ, times_s), alike
