"""What a Holter reading counts: usable time, rates, ectopic beats and their runs, AF and pauses."""

import functools
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.lib.stride_tricks import sliding_window_view

from dsp.blocks import Array
from dsp.hrv.cleaning import LABELS, UNREADABLE
from monitor.offline.stretches import Stretch, common, inside, joined, runs, seconds, touched, united, without
from monitor.offline.tally import Tally

AVERAGED = 8  # intervals in the lowest and the highest rate
PAUSE_S = 2.0
_WARM_UP_S = 4.0  # and two intervals: the first rate of a recording vouches for the beats that it waited for
_DOUBT_LAG_S = 3.0  # a rate is still valid this long into noise
_BLIND = ("signal_lost", "noise", "rhythm_unknown", "device_lost")
_PIECE = 2**16


class Extreme(NamedTuple):
    bpm: float
    at_s: float


class Pause(NamedTuple):
    seconds: float
    at_s: float  # its beginning
    open: bool  # no beat was seen at one of its ends, so it may have been longer


class Run(NamedTuple):
    beats: int
    bpm: float
    at_s: float


class Counts(Struct):
    """Of some stretches of a recording."""

    usable_s: float
    labels: dict[str, int]
    paced: int
    mean_bpm: float | None
    lowest: Extreme | None  # 0 if there was an asystole
    highest: Extreme | None
    runs: dict[str, list[Run]]  # two or more S or V beats in a row
    pauses: int
    longest: Pause | None
    afib_s: float
    measured_s: float  # the time between beats in which AF could be seen


class Holter:
    """An ECG is usable while the monitor vouched for its rate and every beat, or saw a pause, asystole, VT or VF.

    A table of beats is usable wherever it has no gap. So is an ECG that was not `watched` by the analysis `rhythm`.
    """

    def __init__(self, tally: Tally) -> None:
        beats, self._afib = tally.beats, tally.spans("afib")
        self._times_s, self._labels, self._paced = beats.times_s, beats.labels, beats.paced
        self._known = ~np.isnan(beats.rr_ms) & (np.arange(len(beats)) > 0)
        self._starts_s = np.where(self._known, np.roll(self._times_s, 1), self._times_s)
        self._rr_s = self._times_s - self._starts_s
        self.watched = ("hr", None) in tally.last
        self.labelled = tally.has_ecg or bool(self._labels.any())
        self.vfib = tally.spans("vfib")
        self.asystoles = self._asystoles(tally)
        self._ventricular = united(tally.spans("vtach") + self.vfib)
        self._still = self.asystoles + self._announced_pauses(tally)
        if tally.has_ecg and self.watched:
            self.usable = united(self._vouched(tally) + self._still + self._ventricular)
        else:
            self.usable = joined(self._starts_s, self._times_s, self._known)
        self._measured = self._known & inside(self._starts_s, self._times_s, self.usable)
        self._measured &= ~touched(self._starts_s, self._times_s, self.vfib)
        # Extremes are where artefact shows first, so they keep clear of doubtful beats and of what precedes noise.
        unusable = without([(0.0, tally.end_s - 1)], self.usable) if tally.has_ecg else []
        self._clear = self._measured & (self._labels != UNREADABLE) & (np.roll(self._labels, 1) != UNREADABLE)
        self._clear &= ~touched(self._starts_s, self._times_s, [(a - _DOUBT_LAG_S, b) for a, b in unusable])
        self._slow_bpm, self._fast_bpm = self._rates(tally.has_ecg)

    def _vouched(self, tally: Tally) -> list[Stretch]:
        valid = tally.series["hr", "bpm", None].stretches()
        if valid and valid[0][0] <= _WARM_UP_S + self._rr_s[:3].sum():
            valid.append((0.0, valid[0][1]))
        if valid and max(valid)[1] >= tally.end_s - 1:
            valid.append((max(valid)[1], tally.end_s))
        onsets = [(each.first.t, each.first.at) for each in tally.alarms.values() if each.first.code in _BLIND]
        before_s, after_s = self._times_s[:-1], self._times_s[1:]
        breaks = joined(before_s, after_s, ~self._known[1:] & ~touched(before_s, after_s, tally.left_out))
        return without(valid, onsets + breaks)

    def _asystoles(self, tally: Tally) -> list[Stretch]:
        """An alarm outlasts its asystole, goes on through a lone beat, and stays when its beats are corrected."""
        lost = [(each.first.t, each.first.at) for each in tally.alarms.values() if each.first.code == "signal_lost"]
        pieces = []
        for each in tally.alarms.values():
            alarm = each.first
            if alarm.code == "asystole" and alarm.state == "active":
                start_s, end_s = max(alarm.t, 0), tally.until_s(each)
                beats_s = self._times_s[slice(*self._times_s.searchsorted((start_s, end_s)))].tolist()
                least_s = alarm.evidence.get("limit_s", PAUSE_S) - 0.1 if beats_s else 0.0
                pieces += [(a, b) for a, b in pairwise([start_s, *beats_s, end_s]) if b - a >= least_s]
        return [rest for piece in pieces for rest in without([piece], lost + self.vfib)]

    def _announced_pauses(self, tally: Tally) -> list[Stretch]:
        """They count whatever comes after them: a patient who faints makes noise."""
        pauses = []
        for alarm in (each.first for each in tally.alarms.values() if each.first.code == "pause"):
            k, end_s = self._times_s.searchsorted(alarm.t + 1e-3), alarm.t + alarm.evidence.get("seconds", 0)
            if k < len(self._times_s) and (self._known[k] or self._times_s[k] < end_s + 0.01):
                end_s = float(self._times_s[k])
            if end_s - max(alarm.t, 0) >= PAUSE_S and not common([(alarm.t, end_s)], self.asystoles):
                pauses.append((max(alarm.t, 0), end_s))
        return pauses

    def _rates(self, judged: bool) -> tuple[Array, Array]:
        """Over the intervals up to each beat, for the lowest and for the highest; NaN unless all are clear.

        Nothing has judged the beats of a table, so there the median must agree: a missed or extra beat leaves it alone.
        """
        rr_s = np.where(self._clear, self._rr_s, np.nan)
        slow, fast = np.full(len(rr_s), np.nan), np.full(len(rr_s), np.nan)
        for first in range(AVERAGED - 1, len(rr_s), _PIECE):
            windows = sliding_window_view(rr_s[first - AVERAGED + 1 : first + _PIECE], AVERAGED)
            mean = windows.mean(axis=1)
            median = mean if judged else np.median(windows, axis=1)
            slow[first : first + _PIECE] = 60 / np.minimum(mean, median)
            fast[first : first + _PIECE] = 60 / np.maximum(mean, median)
        return slow, fast

    def _extreme(self, rates: Array, near: slice, chosen: Array, sign: int) -> Extreme | None:
        whole = np.convolve(chosen, np.ones(AVERAGED))[: len(chosen)] == AVERAGED if len(chosen) else chosen
        scores = np.where(whole, sign * rates[near], np.nan)
        if np.isnan(scores).all():
            return None
        k = near.start + int(np.nanargmax(scores))
        return Extreme(float(rates[k]), float(self._times_s[k - AVERAGED // 2]))

    def typical_s(self, stretches: Sequence[Stretch]) -> float | None:
        """The middle of the clear beats whose rate and longest interval are nearest to the medians of those."""
        ends = np.flatnonzero(~np.isnan(self._slow_bpm))
        if not len(ends := ends[inside(self._times_s[ends - AVERAGED], self._times_s[ends], stretches)]):
            return None
        measures = self._slow_bpm[ends], functools.reduce(np.maximum, (self._rr_s[ends - k] for k in range(AVERAGED)))
        return float(self._times_s[ends[np.argmin(sum(abs(x / np.median(x) - 1) for x in measures))] - AVERAGED // 2])

    def _runs(self, label: str, near: slice, counted: Array) -> list[Run]:
        times_s, own = self._times_s[near], (self._labels[near] == LABELS.index(label)) & counted
        own &= ~touched(times_s, times_s, self.vfib)  # what is counted in VF has no true rate
        firsts, lasts = runs(own[1:] & own[:-1] & self._known[near][1:])
        rates = 60 * (lasts - firsts) / (times_s[lasts] - times_s[firsts])
        return list(map(Run, (lasts - firsts + 1).tolist(), rates.tolist(), times_s[firsts].tolist()))

    def _is_beat(self, time_s: float) -> bool:
        k = self._times_s.searchsorted(time_s - 1e-3)
        return bool(k < len(self._times_s) and self._times_s[k] < time_s + 1e-3)

    def count(self, stretches: Sequence[Stretch], *, cut: Sequence[Stretch] | None = None) -> Counts:
        """With `cut`, the stretches are an hour of those: a pause that begins in the hour counts there in full."""
        reach = (stretches[0][0], stretches[-1][1]) if stretches else (0.0, 0.0)
        near = slice(*self._times_s.searchsorted(reach).tolist())
        times_s, starts_s, rr_s = self._times_s[near], self._starts_s[near], self._rr_s[near]
        counted = inside(times_s, times_s, stretches)
        whole = inside(starts_s, times_s, cut or stretches) & counted
        measured = self._measured[near] & whole
        still = [piece for each in self._still for piece in common([each], cut or stretches)]
        beating = measured & ~touched(starts_s + 1e-3, times_s - 1e-3, still)
        rate_s = float(rr_s[beating].sum()) + seconds(common(still, stretches))

        pauses = [Pause(b - a, a, not (self._is_beat(a) and self._is_beat(b))) for a, b in still]
        pauses = [pause for pause in pauses if any(a <= pause.at_s < b for a, b in stretches)]
        plain = np.where(beating & self._clear[near] & ~touched(starts_s, times_s, self._ventricular), rr_s, 0)
        many = len(pauses) + int((plain >= PAUSE_S - 1e-6).sum())
        if plain.any():
            pauses.append(Pause(float(plain.max()), float(starts_s[plain.argmax()]), False))
        stopped = common(self.asystoles, stretches)
        return Counts(
            usable_s=seconds(common(self.usable, stretches)),
            labels=dict(zip(LABELS, np.bincount(self._labels[near][counted], minlength=5).tolist(), strict=True)),
            paced=int(self._paced[near][counted].sum()),
            mean_bpm=60 * int(measured.sum()) / rate_s if rate_s else None,
            lowest=Extreme(0.0, stopped[0][0]) if stopped else self._extreme(self._slow_bpm, near, whole, -1),
            highest=self._extreme(self._fast_bpm, near, whole, 1),
            runs={label: self._runs(label, near, counted) for label in "SV"},
            pauses=many,
            longest=max(pauses, default=None),
            afib_s=float(rr_s[beating & inside(times_s, times_s, self._afib)].sum()),
            measured_s=float(rr_s[beating].sum()),
        )
