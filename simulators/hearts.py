"""A patient's beats, drawn at random or cut from a recording, and the rhythms that can be made of them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import butter, iirnotch, lfilter, sosfilt

from dsp.blocks import Array
from simulators.nuisances import Random, log_uniform

LEADS = 3
LAGS_S = np.arange(-0.34, 0.62, 0.004)  # of a wave's samples, after the middle of the QRS
_ST_S = 0.08


@dataclass
class Heart:
    """Waves on `LAGS_S`, with a column for each of three leads, in mV."""

    p_wave: Array
    qrs_t: Array
    wide: Array  # a ventricular beat
    fibrillation: Callable[[Array, Random], Array] | None = None  # from times to samples; drawn if not given


def _bells(centres_s: Array, widths_s: Array, heights_mv: Array) -> Array:
    return np.asarray(np.exp(-0.5 * ((LAGS_S[:, None] - centres_s) / widths_s) ** 2) @ heights_mv)


def drawn_wide(random: Random) -> Array:
    centres_s = np.array([-random.uniform(0.03, 0.07), 0, random.uniform(0.03, 0.08), random.uniform(0.24, 0.33)])
    widths_s = np.r_[log_uniform(random, 0.022, 0.042) * random.uniform(0.7, 1.2, 3), random.uniform(0.05, 0.08)]
    heights = random.normal([[0.05], [1.0], [0.2], [-0.45]], [[0.2], [0.1], [0.35], [0.12]], (4, LEADS))
    return _bells(centres_s, widths_s, heights) * random.choice([-1, 1], LEADS) * random.uniform(0.7, 2.2, LEADS)


def drawn_heart(random: Random) -> Heart:
    """One in five has a bundle branch block."""
    blocked = random.random() < 0.2
    breadth = random.uniform(1.35, 1.8) if blocked else random.uniform(0.75, 1.2)
    centres_s = np.r_[breadth * np.array([-0.024, 0, 0.026, 0.045]), random.uniform(0.22, 0.32)]
    widths_s = np.r_[breadth * random.uniform([0.006, 0.009, 0.009, 0.01], [0.009, 0.012, 0.012, 0.014]), 0.05]
    heights = random.normal(
        [[-0.08], [1.0], [-0.35], [0.0], [0.18]], [[0.07], [0.2], [0.35], [0.03], [0.15]], (5, LEADS)
    )
    heights[3] += blocked * random.normal(0, 0.35, LEADS)
    heights[4] -= blocked * 0.4
    gains = random.choice([-1, 1], LEADS) * np.exp(random.normal(0, 0.35, LEADS))
    p_s = -random.uniform(0.13, 0.2) - 0.02 * blocked + np.array([-0.014, 0.016])
    p_heights = random.normal(0.07, 0.045, (2, LEADS)) * random.choice([-1, 1], LEADS)
    p_wave = _bells(p_s, random.uniform(0.014, 0.024, 2), p_heights)
    return Heart(p_wave, _bells(centres_s, widths_s, heights) * gains, drawn_wide(random))


def _levelled(beat: Array, first: int, last: int) -> Array:
    """One stretch of a beat, which leaves the baseline and returns to it."""
    wave = np.zeros_like(beat)
    wave[first:last] = beat[first:last] - np.linspace(beat[first], beat[last - 1], last - first)
    return wave


def recorded_heart(beat: Array, random: Random) -> Heart:
    """From a mean beat on `LAGS_S` and three leads, cut apart where it is most level before its QRS."""
    slopes = np.convolve(np.abs(np.gradient(beat, axis=0)).sum(axis=1), np.ones(3), "same")
    before = np.flatnonzero((LAGS_S > -0.095) & (LAGS_S < -0.045))
    onset = int(before[np.argmin(slopes[before])])
    first, last = np.searchsorted(LAGS_S, [-0.27, 0.5])
    return Heart(_levelled(beat, first, onset), _levelled(beat, onset, last), drawn_wide(random))


@dataclass
class Strip:
    """An ECG as it is being written, with the truth about it."""

    samples: Array
    rate_hz: float
    beats: list[tuple[float, str]] = field(default_factory=list)  # times and AAMI labels
    spikes_s: list[float] = field(default_factory=list)

    def add(self, wave: Array, t: float, lags_s: Array = LAGS_S) -> None:
        rows = np.arange(max(int((t + lags_s[0]) * self.rate_hz), 0), int((t + lags_s[-1]) * self.rate_hz))
        rows = rows[rows < len(self.samples)]
        for lead in range(LEADS):
            self.samples[rows, lead] += np.interp(rows / self.rate_hz - t, lags_s, wave[:, lead])

    def beat(self, wave: Array, t: float, label: str, rr_s: float, qt: float = 1.0) -> None:
        """The T wave comes sooner at a fast rate, and `qt` times later besides."""
        stretch = qt * min(rr_s / 0.8, 1.2) ** 0.6
        lags_s = np.where(LAGS_S > _ST_S, _ST_S + (LAGS_S - _ST_S) * stretch, LAGS_S)
        self.add(wave * (1 + 0.04 * np.sin(1.5 * t)), t, lags_s)
        self.beats.append((t, label))


Rhythm = Callable[[Strip, Heart, tuple[float, float], Random], float | None]  # writes a span; gives the true rate


def _pace(span: tuple[float, float], bpm: float, unsteady: float, random: Random) -> Array:
    rr_s = 60 / bpm * np.exp(unsteady * random.standard_normal(int((span[1] - span[0]) * bpm / 30) + 2))
    times_s = span[0] + random.uniform(0.3, 0.3 + 30 / bpm) + np.cumsum(rr_s) - rr_s[0]
    return times_s[times_s < span[1] - 0.1]


def _conducted(low_bpm: float, high_bpm: float) -> Rhythm:
    def write(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> float:
        bpm = random.uniform(low_bpm, high_bpm)
        for t in _pace(span, bpm, random.uniform(0.005, 0.03), random):
            strip.add(heart.p_wave, t)
            strip.beat(heart.qrs_t, t, "N", 60 / bpm)
        return bpm

    return write


def afib(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> None:
    bpm = random.uniform(68, 105)
    for t in _pace(span, bpm, 0.18, random):
        strip.beat(heart.qrs_t, t, "N", 60 / bpm)
    for t in _pace(span, random.uniform(300, 420), 0.15, random):
        strip.add(0.4 * heart.p_wave, t)


def flutter(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> float:
    """A sawtooth from the atria, of which every second to fourth wave is conducted."""
    per_min, ratio = random.uniform(250, 330), random.choice([2, 2, 3, 4])
    rows = strip.samples[int(span[0] * strip.rate_hz) : int(span[1] * strip.rate_hz)]
    turns = 2 * np.pi * per_min / 60 * np.arange(len(rows))[:, None] / strip.rate_hz + random.uniform(0, 7, LEADS)
    rows += (np.sin(turns) + random.uniform(0.1, 0.5) * np.sin(2 * turns)) * random.uniform(0.03, 0.22, LEADS)
    for t in _pace(span, per_min / ratio, 0.0, random):
        strip.beat(heart.qrs_t, t, "N", 60 * ratio / per_min)
    return float(per_min / ratio)


def _stimulate(strip: Strip, times_s: Array, random: Random) -> None:
    """A pacemaker's spikes with their afterpotential, as sharp as they come or through a monitor's filters."""
    rate_hz, n = strip.rate_hz, int(0.3 * strip.rate_hz)
    spike = np.r_[
        1.0, -random.uniform(0, 0.15) * 250 / rate_hz * np.exp(-np.arange(n) / rate_hz / random.uniform(0.01, 0.05))
    ]
    if random.random() < 0.8:
        cutoff_hz = min(log_uniform(random, 25, 100), 0.45 * rate_hz)
        spike = sosfilt(butter(random.integers(1, 5), cutoff_hz, fs=rate_hz, output="sos"), spike)
    if random.random() < 0.25:
        spike = lfilter(*iirnotch(random.choice([50, 60]), random.uniform(2, 8), rate_hz), spike)
    heights_mv = log_uniform(random, 0.5, 5) * random.uniform(0.4, 1, LEADS) * random.choice([-1, 1], LEADS)
    uneven, peak = random.choice([0.0, 0.25]), int(np.argmax(spike))
    for t in times_s[times_s > 0.1]:
        room = strip.samples[int(t * rate_hz) - peak :][: len(spike)]
        room += spike[: len(room), None] / spike[peak] * heights_mv * np.exp(uneven * random.standard_normal())
        strip.spikes_s.append(t)


def paced(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> float:
    """Of the ventricle, of the atrium, or of both."""
    bpm, (atrium, ventricle) = random.uniform(58, 112), [(0, 1), (0, 1), (1, 1), (1, 0)][random.integers(4)]
    times_s = _pace(span, bpm, 0.002, random)
    for t in times_s:
        strip.add(heart.p_wave * atrium, t)
        strip.beat(heart.wide if ventricle else heart.qrs_t, t, "N", 60 / bpm)
    early_s = [random.uniform(0.21, 0.26)] * atrium + [random.uniform(0.06, 0.1)] * ventricle
    _stimulate(strip, (times_s[:, None] - early_s).ravel(), random)
    return bpm


def asystole(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> float:
    return 0.0


def p_waves(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> float:
    gain = random.uniform(0.8, 1.4)
    for t in _pace(span, random.uniform(55, 120), random.uniform(0.005, 0.03), random):
        strip.add(gain * heart.p_wave, t)
    return 0.0


def no_capture(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> float:
    """With still atria, with P waves of their own, or with P waves that the pacemaker follows."""
    times_s, atria = _pace(span, random.uniform(50, 100), random.choice([0.002, 0.015]), random), random.random()
    if atria < 0.25:
        p_waves(strip, heart, span, random)
    for t in times_s if atria > 0.85 else ():
        strip.add(heart.p_wave, t)
    _stimulate(strip, np.sort(np.r_[times_s, times_s - 0.16]) if 0.25 < atria < 0.4 else times_s, random)
    return 0.0


def block(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> float:
    """Complete, with a junctional or a ventricular escape."""
    bpm, (wave, label) = random.uniform(22, 37), [(heart.qrs_t, "N"), (heart.wide, "V")][random.integers(2)]
    p_waves(strip, heart, span, random)
    for t in _pace(span, bpm, 0.015, random):
        strip.beat(wave, t, label, 60 / bpm)
    return bpm


def long_qt(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> float:
    """Slow, with a late T wave that may be as tall as the QRS."""
    bpm, qt = random.uniform(27, 37.5), random.uniform(1.1, 1.8)
    heights_mv = np.ptp(heart.qrs_t, axis=0) * random.uniform(-0.9, 0.9, (1, LEADS))
    t_wave = _bells(np.array([random.uniform(0.27, 0.38)]), np.array([random.uniform(0.03, 0.06)]), heights_mv)
    for t in _pace(span, bpm, 0.015, random):
        strip.add(heart.p_wave, t)
        strip.beat(heart.qrs_t + t_wave, t, "N", 60 / bpm, qt)
    return bpm


def vtach(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> float:
    bpm = log_uniform(random, 108, 220)
    if random.random() < 0.5:
        p_waves(strip, heart, span, random)
    for t in _pace(span, bpm, random.uniform(0.004, 0.025), random):
        strip.beat(heart.wide, t, "V", 60 / bpm)
    return bpm


def _drawn_fibrillation(t: Array, random: Random) -> Array:
    def course(step_s: float) -> Array:
        knots_s = np.arange(0, t[-1] + 2 * step_s, step_s)
        return np.interp(t, knots_s, random.standard_normal(len(knots_s)))

    turns, leads = 2 * np.pi * (random.uniform(3.5, 6.5) * t + 0.25 * course(0.45)), []
    for _ in range(LEADS):
        own = turns + random.uniform(0, 7) + 0.6 * course(0.6)
        leads.append(
            (np.sin(own) + 0.25 * np.sin(2 * own + course(0.5)) + 0.2 * course(0.05)) * np.exp(0.35 * course(0.5))
        )
    return np.column_stack(leads) * log_uniform(random, 0.15, 0.7) * random.uniform(0.6, 1.2, LEADS)


def vfib(strip: Strip, heart: Heart, span: tuple[float, float], random: Random) -> None:
    rows = strip.samples[int(span[0] * strip.rate_hz) : int(span[1] * strip.rate_hz)]
    rows += (heart.fibrillation or _drawn_fibrillation)(np.arange(len(rows)) / strip.rate_hz, random)


HARMLESS: dict[str, Rhythm] = {
    "sinus": _conducted(56, 98),
    "fast": _conducted(100, 116),
    "afib": afib,
    "flutter": flutter,
    "paced": paced,
}
GRAVE: dict[str, Rhythm] = {
    each.__name__: each for each in (vfib, vtach, asystole, p_waves, no_capture, block, long_qt)
}
RHYTHMS = HARMLESS | GRAVE
