"""Telling RR intervals from the samples of a converter, which lie in the same range, when nothing names them."""

import numpy as np

from devices.units import TO_S
from dsp.blocks import Array
from dsp.errors import InputError

RR_S = (0.2, 3.0)
ASK = "give --unit ms or s if they are, or --rate and --unit (V, mV, uV or uncalibrated) for an ECG"
_FEW = 200  # fewer samples than this are under 2 s of any ECG
_SMOOTH = 0.8  # from step to step; slow breathing stays under it, and a pulse wave does not
_HUMMING = 0.9
_DRIFT = 0.015
_APART = 30  # samples from beat to beat at 200 bpm and 100 Hz
_LOOKED_AT = 30_000
_EVER_RR_S = (0.38, 1.9)  # a median outside this is far more often a converter's than a heart's
_USUAL_RR_S = (0.53, 1.7)  # the middle of a converter's range lies outside: 338, 512 or 2048


def _without_lines(x: Array) -> tuple[Array, float]:
    """The series without its sharp spectral lines, such as mains hum, and their share of the power of its steps."""
    spectrum = np.fft.rfft(np.diff(x))
    size = np.abs(spectrum)
    parts = np.array_split(size, max(1, min(16, len(size) // 32)))
    ceiling = np.concatenate([np.full(len(part), 4 * np.median(part)) for part in parts])
    ceiling[: len(size) // 40] = np.inf
    kept = spectrum * np.minimum(1, ceiling / (size + 1e-30))
    return np.cumsum(np.fft.irfft(kept, len(x) - 1)), 1 - float(np.sum(np.abs(kept) ** 2) / (np.sum(size**2) + 1e-30))


def _bursts(x: Array, width: int) -> bool:
    """An ECG's steps come in rare, smooth bursts. Those of RR intervals are either evenly spread or alternate."""
    steps = np.diff(x[: len(x) // width * width].reshape(-1, width).mean(axis=1))
    power = float(np.mean(steps**2)) if len(steps) >= _FEW else 0.0
    return bool(power and np.mean(steps[1:] * steps[:-1]) > 0.4 * power and np.mean(steps**4) > 8 * power**2)


def _beats(x: Array, width: int) -> bool:
    """Whether narrow waves recur as a QRS does, dozens of samples apart. Ectopic beats come sooner, or unevenly."""
    y = x[: len(x) // width * width].reshape(-1, width).mean(axis=1)[: _LOOKED_AT // 10]
    if len(y) < _FEW:
        return False
    y = np.convolve(y, [-1, -2, -1, 2, 4, 2, -1, -2, -1], "valid")
    echo = np.fft.irfft(np.abs(np.fft.rfft(y, 2 * len(y))) ** 2)[: min(len(y) // 2, 8 * _APART)]
    lag = _APART + int(np.argmax(echo[_APART:]))
    if echo[lag] > max(0.25, 6 / np.sqrt(len(y))) * echo[0] and echo[lag] > 1.5 * echo[12 : _APART - 4].max():
        thirds = [part.sum() for part in np.array_split(y[lag:] * y[:-lag], 3)]
        if min(thirds) > 0.1 * echo[lag]:  # not just two ectopic beats
            return True
    size = np.abs(y)
    tall = np.flatnonzero(size > max(0.55 * np.quantile(size, 0.995), 4.5 * np.median(size)))
    steps = np.diff(tall[np.diff(tall, prepend=-99) > 12])
    if len(steps) < 6 or (usual := np.median(steps)) < _APART or steps.sum() < 0.6 * len(y):
        return False
    return bool(np.mean(np.abs(steps / usual - 1) < 0.3) > 0.45 + 1 / np.sqrt(len(steps)))


def looks_sampled(seconds: Array) -> bool:
    """Whether anything about the numbers, read as intervals, is more like a converter than like a heart."""
    x = seconds[:_LOOKED_AT]
    if len(x) < _FEW:
        return False
    usual = _USUAL_RR_S[0] <= np.median(x) <= _USUAL_RR_S[1]
    if not np.ptp(x):
        return not usual
    clean, lines = _without_lines(x)
    if _bursts(x, 1) or any(_bursts(clean, width) or _beats(clean, width) for width in (1, 2, 4, 8)):
        return True
    steps = np.diff(clean)
    if np.mean(steps[1:] * steps[:-1]) > _SMOOTH * np.mean(steps**2) or lines > _HUMMING:
        return True
    # Noise around the middle of a converter's range is a flat line, and must not pass for a steady pulse.
    drift = np.std(x[: len(x) // 50 * 50].reshape(-1, 50).mean(axis=1)) / np.median(x)
    return not usual and (drift < _DRIFT or lines > 0.5 or not _EVER_RR_S[0] < np.median(x) < _EVER_RR_S[1])


def only_reading(values: Array, named: bool) -> str:
    """The unit in which the numbers are RR intervals, unless there is any doubt that they are."""
    if len(values) >= 10 and (np.diff(values) > 0).all() and values[-1] > 3 * values[0]:
        raise InputError(
            "its numbers only rise, as times do; if they are beat times, give --channel 1=beat_s or beat_ms"
        )
    for unit in ("s", "ms"):
        seconds = values * TO_S[unit]
        if np.mean((seconds >= RR_S[0]) & (seconds <= RR_S[1])) >= 0.9 and (
            named or not looks_sampled(seconds.clip(0, 9))
        ):
            return unit
    raise InputError(f"its numbers, around {np.median(values):g}, do not pass for RR intervals; {ASK}")
