"""Breathing from the ECG: as the chest moves, the heart's axis turns and the area of the QRS changes with it."""

import functools
import math
import statistics
from collections.abc import Iterable

import numpy as np

from dsp.blocks import INSTANT_S, Array, Channel, samples_before
from dsp.events import Beat, Index
from dsp.jit import kernel
from dsp.sleep.teager import TeagerPeaks
from dsp.stage import Finding, Job, Span, Stage, Tap, Ticker

PERIOD_S, WINDOW_S = 15.0, 45.0
SLOWEST_HZ, FASTEST_HZ = 0.1, 0.7
_HALF_S = 0.05  # half the window of the area
_FLANK_S = 0.2  # the baseline is the mean from the window out to here
_KEPT_S = 5.0  # no beat is reported later than this
_RATE_HZ, _FFT = 4.0, 1024
_GRID_S = np.arange(-WINDOW_S, 0, 1 / _RATE_HZ)
_TAPER = np.sin(np.pi * (np.arange(len(_GRID_S)) + 0.5) / len(_GRID_S))
_TREND = np.full(33, 1 / 33)
_HZ = np.fft.rfftfreq(_FFT, 1 / _RATE_HZ)
_PEAK_BINS = 8  # 0.03 Hz to either side
_CLEAR, _DOUBTFUL = 0.5, 0.35  # the share of power that the peak holds


class Areas(Tap):
    """The peaks of the last few seconds, with their QRS areas on the first lead."""

    times_s: Array
    areas_mv_s: Array


@kernel
def _integral(x: Array, first: float, last: float) -> float:
    """Sample `i` stands for i - 0.5 to i + 0.5, so that the result moves smoothly with the edges."""
    if first < -0.5 or last >= len(x) - 0.5:
        return np.nan
    total = 0.0
    for i in range(int(first + 0.5), int(last + 0.5) + 1):
        total += x[i] * (min(last, i + 0.5) - max(first, i - 0.5))
    return total


@kernel
def qrs_areas(samples: Array, positions: Array, rate_hz: float, flanks: bool) -> Array:
    """The signed area of 100 ms around each position on each lead; with `flanks`, above the level on both sides."""
    areas, half, flank = np.empty((len(positions), samples.shape[1])), _HALF_S * rate_hz, _FLANK_S * rate_hz
    for k, centre in enumerate(positions):
        for lead in range(samples.shape[1]):
            area = _integral(samples[:, lead], centre - half, centre + half)
            if flanks:
                area -= (_integral(samples[:, lead], centre - flank, centre + flank) - area) * half / (flank - half)
            areas[k, lead] = area / rate_hz
    return areas


def _shares(times_s: Array, values: Array, band: Array) -> Array | None:
    """How the power of one series is spread over the band; None if the series has too many holes or is flat."""
    good = np.isfinite(values)
    times_s, values = times_s[good], values[good]
    if len(values) < 15 or np.minimum(np.diff(times_s), 2.0).sum() < 0.7 * WINDOW_S:
        return None
    wave = np.interp(_GRID_S, times_s, values)
    wave -= np.convolve(np.concatenate([wave[16:0:-1], wave, wave[-2:-18:-1]]), _TREND, "valid")
    most = 1.5 * np.partition(np.abs(wave), 3 * len(wave) // 4)[3 * len(wave) // 4]
    if not most > 1e-9 * np.abs(values).max():
        return None
    spectrum = np.fft.rfft(np.maximum(np.minimum(wave, most), -most) * _TAPER, _FFT)
    power = (spectrum.real**2 + spectrum.imag**2) * band
    return np.asarray(power / power.sum())


def _peak(shares: Array) -> tuple[int, float]:
    k = int(shares.argmax())
    return k, float(shares[k - _PEAK_BINS : k + _PEAK_BINS + 1].sum())


def breathing(at: float, rows: Array) -> list[Index]:
    """The rate from rows of (time, area on each lead). Leads count by how clear their peak is."""
    times_s, spectra = rows[:, 0] - at, []
    if len(rows) >= 15:
        # Beats sample the breathing, so nothing above half the heart rate can be seen.
        band = (_HZ >= SLOWEST_HZ) & (min(FASTEST_HZ, 0.48 / statistics.median(np.diff(times_s).tolist())) >= _HZ)
        if band.any():
            spectra = [shares for areas in rows.T[1:] if (shares := _shares(times_s, areas, band)) is not None]
    index = Index(t=at, at=at, name="breathing", values={"rate_per_min": None, "clarity": None})
    if not spectra:
        index.validity, index.reason = "unavailable", "too few normal beats, or their size does not vary"
        return [index]
    weights = [_peak(shares)[1] ** 3 for shares in spectra]
    k, clarity = _peak(np.dot(weights, spectra) / sum(weights))
    index.values["clarity"] = round(clarity, 2)
    if clarity < _DOUBTFUL:
        index.validity, index.reason = "unavailable", "the QRS area shows no steady breathing"
        return [index]
    index.values["rate_per_min"] = round(60 * float(_HZ[k]), 1)
    if clarity < _CLEAR:
        index.validity, index.reason = "questionable", "the breathing is irregular or weak in the QRS area"
    return [index]


class Respiration(Stage):
    """Gives the index `breathing`, and `Areas` at the bed's beats or, with `teager`, at the thesis's own peaks."""

    def __init__(self, leads: tuple[Channel, ...], main: int, start_s: float = 0.0, teager: bool = False) -> None:
        self._leads, self._main, self._rate_hz = leads, main, leads[0].rate_hz
        self._ticker = Ticker(PERIOD_S, start_s)
        self._pieces: list[Array] = []
        self._first: int | None = None  # the index of the first sample in them
        self._beats: list[Beat] = []
        self._rows = np.empty((0, 1 + len(leads)))
        self._teager = TeagerPeaks(self._rate_hz) if teager else None
        self._filtered = np.empty(0)
        self._filtered_to: int | None = None

    def warm_up(self) -> None:
        qrs_areas(np.zeros((1, 1)), np.zeros(1), 1.0, True)
        if self._teager:
            TeagerPeaks(self._rate_hz).feed(0, np.zeros(1))

    def feed(self, span: Span) -> Iterable[Finding]:
        start, samples = span.samples(self._leads)
        if len(samples):
            self._first = start if self._first is None else self._first
            self._pieces.append(samples)
        self._beats += [finding for finding in span.findings if type(finding) is Beat and finding.label == "N"]
        if self._ticker.next_s >= span.end_s:
            return ()
        found: list[Finding] = []
        for tick_s in self._ticker.before(span.end_s):
            found.append(self._measure(tick_s))
            found.append(Job(tick_s, functools.partial(breathing, tick_s, self._rows)))
        return found

    def finish(self, span: Span) -> Iterable[Finding]:
        return [self._measure(span.end_s)]

    def _measure(self, now_s: float) -> Areas:
        if self._first is None:
            return Areas(now_s, np.empty(0), np.empty(0))
        signal = self._pieces[0] if len(self._pieces) == 1 else np.concatenate(self._pieces)
        past = signal[: max(samples_before(now_s, self._rate_hz) - self._first, 0)]
        n = sum(beat.at <= now_s + INSTANT_S and beat.t < now_s - 2 * _FLANK_S for beat in self._beats)
        times_s = np.array([beat.t for beat in self._beats[:n]], float)
        del self._beats[:n]
        areas = qrs_areas(past, times_s * self._rate_hz - self._first, self._rate_hz, True)
        rows = np.concatenate([self._rows, np.column_stack([times_s, areas])])
        self._rows = rows[rows[:, 0] > now_s - WINDOW_S]
        tap = self._by_teager(now_s, past, self._first) if self._teager else Areas(now_s, times_s, areas[:, self._main])
        dropped = max(len(past) - math.ceil(_KEPT_S * self._rate_hz), 0)
        self._pieces, self._first = [signal[dropped:]], self._first + dropped
        return tap

    def _by_teager(self, now_s: float, past: Array, first: int) -> Areas:
        assert self._teager
        start = first if self._filtered_to is None else self._filtered_to
        clean, peaks = self._teager.feed(start, past[start - first :, self._main])
        kept = self._filtered[-math.ceil(self._rate_hz) :]
        self._filtered, self._filtered_to = np.concatenate([kept, clean]), first + len(past)
        positions = (peaks - start + len(kept)).astype(float)
        areas = qrs_areas(self._filtered.reshape(-1, 1), positions, self._rate_hz, False)
        return Areas(now_s, peaks / self._rate_hz, areas[:, 0])
