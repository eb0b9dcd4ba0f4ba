"""What goes wrong with an ECG besides the heart. Each nuisance alters the samples (mV) that it is given, in place."""

from collections.abc import Callable

import numpy as np
from scipy.signal import butter, lfilter, sosfilt

from dsp.blocks import Array

Random = np.random.Generator
Nuisance = Callable[[Array, float, Random], None]  # samples with a column a lead, their rate, and a generator


def log_uniform(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _times_s(x: Array, rate_hz: float) -> Array:
    return np.arange(len(x)) / rate_hz


def _shares(x: Array, random: Random) -> Array:
    return random.uniform(0.4, 1, x.shape[1]) * random.choice([-1, 1], x.shape[1])


def _slow(t: Array, random: Random, step_s: float) -> Array:
    """A random course of unit size that turns about once in `step_s`."""
    knots_s = np.arange(0, t[-1] + 2 * step_s, step_s)
    return np.interp(t, knots_s, random.standard_normal(len(knots_s)))


def _turns(t: Array, random: Random, hz: float, unsteady: float) -> Array:
    return 2 * np.pi * (hz * t + random.random() + unsteady * _slow(t, random, 2 / hz))


def _strikes(n: int, rate_hz: float, random: Random, interval_s: float, unsteady: float) -> Array:
    """1 at each of a row of moments, 0 between."""
    intervals_s = interval_s * np.exp(unsteady * random.standard_normal(int(3 * n / rate_hz / interval_s) + 2))
    rows = ((np.cumsum(intervals_s) - random.random() * intervals_s[0]) * rate_hz).astype(int)
    return np.bincount(rows[rows < n], minlength=n).clip(0, 1).astype(float)


def _band(n: int, rate_hz: float, random: Random, low_hz: float, high_hz: float) -> Array:
    band = butter(2, [low_hz, min(high_hz, 0.45 * rate_hz)], "band", fs=rate_hz, output="sos")
    noise = sosfilt(band, random.standard_normal(n))
    return np.asarray(noise / noise.std())


def _mains(x: Array, rate_hz: float, random: Random) -> Array:
    hz = random.choice([50, 60]) + random.uniform(-0.2, 0.2)
    return np.sin(_turns(_times_s(x, rate_hz), random, hz, 0.0))[:, None]


def wander(x: Array, rate_hz: float, random: Random) -> None:
    turns = _turns(_times_s(x, rate_hz), random, random.uniform(0.15, 0.6), random.choice([0, 0.1]))
    x += (np.sin(turns) - np.sin(turns[0]))[:, None] * _shares(x, random) * random.uniform(0.3, 1.8)


def hum(x: Array, rate_hz: float, random: Random) -> None:
    x += _mains(x, rate_hz, random) * _shares(x, random) * log_uniform(random, 0.1, 1)


def clipped_hum(x: Array, rate_hz: float, random: Random) -> None:
    rail_mv = random.uniform(1.5, 6)
    np.clip(x + rail_mv * log_uniform(random, 1.2, 8) * _mains(x, rate_hz, random), -rail_mv, rail_mv, out=x)


def muscle(x: Array, rate_hz: float, random: Random) -> None:
    size_mv = log_uniform(random, 0.015, 0.06) * np.exp(0.3 * _slow(_times_s(x, rate_hz), random, 1.5))
    for lead in x.T:
        lead += size_mv * _band(len(x), rate_hz, random, 15, 100)


def lost_packets(x: Array, rate_hz: float, random: Random) -> None:
    packet = np.arange(len(x)) // max(int(log_uniform(random, 0.02, 0.25) * rate_hz), 1)
    x[(random.random(packet[-1] + 1) < random.uniform(0.05, 0.3))[packet]] = np.nan


def tremor(x: Array, rate_hz: float, random: Random) -> None:
    t = _times_s(x, rate_hz)
    turns = _turns(t, random, random.uniform(4, 9), 0.1)
    wave = (np.sin(turns) + random.uniform(0, 0.4) * np.sin(2 * turns)) * np.exp(0.25 * _slow(t, random, 1.0))
    x += wave[:, None] * _shares(x, random) * log_uniform(random, 0.02, 0.12)


def pump(x: Array, rate_hz: float, random: Random) -> None:
    """The roller of an infusion or dialysis pump: a small blip at a steady pace."""
    lags = np.arange(-0.15, 0.15, 1 / rate_hz) / log_uniform(random, 0.004, 0.03)
    blip = np.exp(-0.5 * lags**2) * (lags if random.random() < 0.5 else 1)
    strikes = _strikes(len(x), rate_hz, random, log_uniform(random, 0.4, 1.5), 0.003)
    x += np.convolve(strikes, blip)[: len(x), None] * _shares(x, random) * log_uniform(random, 0.04, 0.2)


def compressions(x: Array, rate_hz: float, random: Random) -> None:
    t = _times_s(x, rate_hz)
    turns = _turns(t, random, random.uniform(90, 130) / 60, 0.04)
    for lead, share in zip(x.T, _shares(x, random), strict=True):
        wave = sum(random.uniform(0.3, 1) / k**1.7 * np.sin(k * turns + random.uniform(0, 7)) for k in range(1, 5))
        lead += wave * np.exp(0.12 * _slow(t, random, 1.0)) * share * log_uniform(random, 0.4, 2.5)


def gain_step(x: Array, rate_hz: float, random: Random) -> None:
    x *= log_uniform(random, 0.45, 2.5)


def _loosen(x: Array, random: Random) -> Array:
    """The last lead, which has mostly lost the heart."""
    x[:, -1] = x[:, -1] * (random.random() < 0.25) + random.normal(0, log_uniform(random, 0.002, 0.02), len(x))
    return x[:, -1:]


def pops(x: Array, rate_hz: float, random: Random) -> None:
    strikes = _strikes(len(x), rate_hz, random, log_uniform(random, 0.45, 1.8), random.choice([0.02, 0.3]))
    strikes *= np.exp(random.choice([0, 0.4]) * random.standard_normal(len(x))) * random.choice([-1, 1])
    fading = np.exp(-1 / rate_hz / log_uniform(random, 0.006, 0.3))
    _loosen(x, random)[:, 0] += lfilter([1], [1, -fading], strikes) * log_uniform(random, 0.3, 4)


def rails(x: Array, rate_hz: float, random: Random) -> None:
    strikes = _strikes(len(x), rate_hz, random, log_uniform(random, 0.25, 2), random.choice([0.0, 0.3]))
    x[:, -1] = (1 - 2 * (np.cumsum(strikes) % 2)) * log_uniform(random, 0.5, 10)


def motion(x: Array, rate_hz: float, random: Random) -> None:
    bursts = np.exp(random.uniform(0.3, 1) * _slow(_times_s(x, rate_hz), random, random.uniform(0.15, 1)))
    noise = _band(len(x), rate_hz, random, 0.5, log_uniform(random, 3, 15))
    _loosen(x, random)[:, 0] += noise * bursts * log_uniform(random, 0.1, 1.2)


def tapping(x: Array, rate_hz: float, random: Random) -> None:
    """A finger on an electrode, or a cable that swings against the bed: each stroke rings briefly."""
    lags_s = np.arange(0, 0.4, 1 / rate_hz)
    ring = np.sin(2 * np.pi * random.uniform(5, 18) * lags_s) * np.exp(-lags_s / random.uniform(0.02, 0.07))
    strikes = _strikes(len(x), rate_hz, random, log_uniform(random, 0.35, 1.3), 0.08)
    _loosen(x, random)[:, 0] += np.convolve(strikes, ring)[: len(x)] * log_uniform(random, 0.4, 3)


def lead_hum(x: Array, rate_hz: float, random: Random) -> None:
    clipped_hum(_loosen(x, random), rate_hz, random)


def lead_flat(x: Array, rate_hz: float, random: Random) -> None:
    x[:, -1] = x[0, -1] + random.normal(0, random.choice([0, 0.005]), len(x))


def lead_missing(x: Array, rate_hz: float, random: Random) -> None:
    x[:, -1] = np.nan


ON_ALL_LEADS: dict[str, Nuisance] = {
    each.__name__: each
    for each in (wander, hum, muscle, lost_packets, tremor, pump, gain_step, clipped_hum, compressions)
}
ON_ONE_LEAD: dict[str, Nuisance] = {
    each.__name__: each for each in (pops, rails, motion, tapping, lead_hum, lead_flat, lead_missing)
}
NUISANCES = ON_ALL_LEADS | ON_ONE_LEAD
# These can hide the rhythm, or pass for another. Something must sound under them, but it may have another name.
DISGUISING = ("clipped_hum", "compressions", "tremor")
