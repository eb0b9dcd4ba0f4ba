"""The one check of a signal's size against what a heart can give. It never rescales anything.

A small signal is no proof of a wrong unit: it may be asystole, and that must alarm. So a lead is too small only where
it has the shape of a beating heart at a size that no amplifier could resolve.
"""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Literal

import numpy as np

from devices.source import Recording
from devices.units import TO_MV
from dsp.blocks import Array, Batch, Block, Channel, Kind
from dsp.errors import InputError

_LOOK_S = 2.4  # holds a beat at any rate over 25 bpm, and fits into a lead of a 4x3 layout
_SHORTEST_S = 1.0
_SLOPE_S = 0.012  # a Gaussian of this width keeps the QRS and leaves a thousandth of any mains hum
_FAINT_BEATS_MV = 0.012  # under an amplifier's own noise, and over a thousandth of the tallest QRS
_FAINT_WAVES_MV = 0.006  # the same for VT and flutter; fine VF is ten times this
_ROUNDING_MV = 1e-7  # what a filter leaves of a flat line
_FLAT_MV = 0.02
# A QRS is about twice as tall as its fast part, by which these two go.
_MOST_QRS_MV = 10.0  # over the grossest hypertrophy
_MOST_OF_MANY_MV = 4.0  # one lead may be taller than this, but not the middle one of six or more
_MOST_SWING_MV = 70.0  # of any shape; a lead that is off can fill the 65 mV of 16 bits at 1 uV
_LEAST_LEVELS = 8  # a flat line that toggles its last bits has fewer
_SPIKY = 9.0  # steepest slope over the median one; noise stays under 7
_PERIODIC = 0.7  # correlation at one period; noise stays under 0.55
_FHR_BPM = (30.0, 300.0)
_ENOUGH_LOOKS = 8
_MOST_LOOKS = 500  # over all leads: 10 minutes of two leads that move
_MOST_S = 6 * 3600.0
_LIVE_LOOKS = 5

Shape = Literal["beats", "waves", "other"]
Verdict = Literal["small", "large", "right"] | None


@functools.lru_cache(16)
def _slope_taps(rate_hz: float) -> Array:
    distance = np.arange(-(half := math.ceil(4 * _SLOPE_S * rate_hz)), half + 1) / (_SLOPE_S * rate_hz)
    taps = -distance * np.exp(-0.5 * distance**2)
    return taps / taps[:half].sum()  # a step keeps its height


def _shape(x: Array, slope: Array, rate_hz: float) -> Shape:
    slope = slope - np.median(slope)
    if not (steepest := np.abs(slope).max()) > 1e-3 * np.ptp(x) or min(slope.max(), -slope.min()) < 0.15 * steepest:
        return "other"  # drift, hum, a step or its decay
    if steepest > _SPIKY * np.median(np.abs(slope)):
        return "beats"
    slope = slope / steepest
    echo = np.fft.irfft(np.abs(np.fft.rfft(slope, 2 * len(slope))) ** 2)[: round(0.6 * rate_hz)]
    echo = echo / (len(slope) - np.arange(len(echo)))
    turned = np.argmax(echo < 0)
    late = echo[max(turned, round(0.12 * rate_hz)) :]
    return "waves" if turned > 0.012 * rate_hz and late.max() > _PERIODIC * echo[0] else "other"


class _Lead:
    """Looks at one lead, a stretch at a time."""

    def __init__(self, channel: Channel, most_looks: int) -> None:
        self.channel, self._most_looks, self._rest = channel, most_looks, np.empty(0)
        self.looks: list[tuple[float, float, Shape]] = []  # swing, height of the fast waves, and shape
        self._right_in_a_row = 0
        self.flat, self.flat_mv = 0, 0.0  # stretches of too few levels to have a shape, and their largest swing

    def add(self, x: Array) -> None:
        x, n = np.concatenate([self._rest, x]), round(_LOOK_S * self.channel.rate_hz)
        known = np.abs(x) < 1e30
        edges = np.flatnonzero(np.diff(known, prepend=False, append=False)).tolist()
        self._rest = x[:0]
        for first, stop in zip(edges[::2], edges[1::2], strict=True):
            while stop - first >= n and not self.settled:
                self._look(x[first : first + n])
                first += n
            if stop == len(x):
                self._rest = x[max(first, stop - n) :]
            elif stop - first < n and not self.settled:
                self._look(x[first:stop])

    def finish(self) -> None:
        if not self.looks:
            self._look(self._rest)

    def _look(self, x: Array) -> None:
        rate_hz = self.channel.rate_hz
        if len(x) < _SHORTEST_S * rate_hz:
            return
        if not np.ptp(x) or len(np.unique(x)) < _LEAST_LEVELS:
            self.flat, self.flat_mv = self.flat + 1, max(self.flat_mv, float(np.ptp(x)))
        else:
            slope = np.convolve(x - x[0], _slope_taps(rate_hz), "valid")
            self.looks.append((float(np.ptp(x)), float(np.abs(slope).max()), _shape(x, slope, rate_hz)))
            self._right_in_a_row = (self._right_in_a_row + 1) * (_judged(*self.looks[-1]) == "right")

    def _count(self) -> Counter[Verdict]:
        return Counter(_judged(*look) for look in self.looks)

    @property
    def settled(self) -> bool:
        return self._right_in_a_row >= _ENOUGH_LOOKS or len(self.looks) >= self._most_looks

    @property
    def swing_mv(self) -> float:
        return float(np.median([swing for swing, _, _ in self.looks]))

    @property
    def height_mv(self) -> float:
        return float(np.median([height for _, height, _ in self.looks]))

    @property
    def least_mv(self) -> float:
        return float(np.quantile([height for _, height, _ in self.looks], 0.2))

    @property
    def verdict(self) -> Verdict:
        count, n = self._count(), len(self.looks)
        # Shocks and movement are huge too, but a wrong unit leaves no heart of a right size, and lasts.
        lasting = count["large"] >= _ENOUGH_LOOKS or 2 * count["large"] > n + self.flat
        if lasting and 4 * count["large"] > 3 * n and count["large"] > 20 * count["right"]:
            return "large"
        if count["small"] > 3 * count["right"] and (2 * count["small"] > n or count["small"] >= max(4, n / 10)):
            return "small"
        return "right" if count["right"] > count["large"] + count["small"] else None


def _judged(swing_mv: float, height_mv: float, shape: Shape) -> Verdict:
    if swing_mv > _MOST_SWING_MV or (shape != "other" and height_mv > _MOST_QRS_MV):
        return "large"
    if shape == "other" or swing_mv < _ROUNDING_MV:
        return None
    return "small" if swing_mv < (_FAINT_BEATS_MV if shape == "beats" else _FAINT_WAVES_MV) else "right"


class Gauge:
    """Takes a source's batches, and tells whether its leads in mV have a size that a heart can give."""

    def __init__(self, channels: tuple[Channel, ...]) -> None:
        leads = [channel for channel in channels if channel.kind is Kind.ECG and channel.unit == "mV"]
        self.leads = {channel: _Lead(channel, max(_ENOUGH_LOOKS, _MOST_LOOKS // len(leads))) for channel in leads}

    def add(self, batch: Batch) -> None:
        for channel, x in _columns(batch):
            if lead := self.leads.get(channel):
                lead.add(x)

    @property
    def done(self) -> bool:
        return not self.leads or any(lead.settled for lead in self.leads.values())

    def culprit(self) -> _Lead | None:
        """A lead that shows the unit to be wrong. One lead may be off or saturated; a wrong unit shows in all."""
        seen = [lead for lead in self.leads.values() if lead.looks]
        shaped = sorted((lead for lead in seen if lead.verdict), key=lambda lead: lead.height_mv)
        if len(shaped) >= 6 and (middle := shaped[len(shaped) // 2]).least_mv > _MOST_OF_MANY_MV:
            return middle
        if not shaped or any(lead.verdict == "right" for lead in shaped):
            return None
        # Beside a lead that is off and swings wildly, a flat one may show a true asystole.
        if shaped[-1].verdict == "large":
            quiet = [lead for lead in self.leads.values() if not lead.looks and 0 < lead.flat_mv < _MOST_QRS_MV]
            return shaped[-1] if not quiet and all(lead.swing_mv > _MOST_QRS_MV for lead in seen) else None
        return shaped[-1] if all(lead.height_mv < _FLAT_MV for lead in seen) else None


def _columns(batch: Batch) -> Iterator[tuple[Channel, Array]]:
    for block in batch.blocks:
        if isinstance(block, Block):
            yield from zip(block.channels, block.samples.T, strict=True)


def _way_out(swing_mv: float, read_in: str) -> str:
    stored = swing_mv / TO_MV[read_in.lower()]
    fitting = [unit for unit in ("mV", "uV", "V", "nV") if 0.15 < stored * TO_MV[unit.lower()] < 8]
    counts = "--unit uncalibrated if they are a converter's counts or their scale is unknown"
    return f"give --unit {fitting[0]} if that is their true unit, or {counts}" if fitting else f"give {counts}"


def _fetal_levels(recording: Recording) -> None:
    rates: dict[Channel, list[Array]] = {c: [] for c in recording.channels if c.kind is Kind.FHR}
    for batch in _opening(recording) if rates else ():
        for channel, x in _columns(batch):
            if channel in rates and len(present := x[np.abs(x) > 0]):
                rates[channel].append(present)
        if any(sum(map(len, parts)) > 600 * channel.rate_hz for channel, parts in rates.items()):
            break
    levels = {c.name: float(np.median(np.concatenate(parts).clip(-1e30, 1e30))) for c, parts in rates.items() if parts}
    if levels and not any(_FHR_BPM[0] <= level <= _FHR_BPM[1] for level in levels.values()):
        name, level = next(iter(levels.items()))
        raise InputError(
            f"channel {name!r} is around {level:g}, which is no heart rate in bpm; "
            "if another channel holds the rate, give --channel NUMBER=FHR"
        )


def _opening(recording: Recording) -> Iterator[Batch]:
    with contextlib.suppress(InputError):  # damage is told where the analysis meets it, after all that came before
        for batch in recording.read():
            yield batch
            if batch.end_s > _MOST_S:
                return


def check(recording: Recording) -> None:
    """Refuse a recording that no heart can have given, and note what is only odd."""
    _fetal_levels(recording)
    gauge = Gauge(recording.channels)
    for batch in () if gauge.done else _opening(recording):
        gauge.add(batch)
        if gauge.done:
            break
    for lead in gauge.leads.values():
        lead.finish()
    if culprit := gauge.culprit():
        name = culprit.channel.name
        unit = recording.read_in.get(name, "mV")
        raise InputError(
            f"its numbers for {name!r} swing by {culprit.swing_mv / TO_MV[unit.lower()]:.3g} {unit}, "
            f"which no ECG does; {_way_out(culprit.swing_mv, unit)}"
        )
    seen = [lead for lead in gauge.leads.values() if lead.looks]
    notes = [
        f"channel {lead.channel.name!r} swings by {lead.swing_mv:.3g} mV at first, which no ECG does; "
        "if it is not just off, give its unit as in --channel NUMBER=II_uV, or leave it out with --channel NUMBER=none"
        for lead in seen
        if lead.verdict in ("small", "large")
    ]
    swings_mv = [swing for lead in seen for swing, _, _ in lead.looks]
    swings_mv += [lead.flat_mv for lead in gauge.leads.values() if lead.flat]
    if swings_mv and max(swings_mv) < _FLAT_MV:
        notes = ["it begins as a flat line, and is read as one; if its unit is wrong, give the true one with --unit"]
    recording.notes += [note for note in notes if note not in recording.notes]


class Watch:
    """The same check for a live source, which cannot be refused. It ends once a heart of a right size was seen."""

    def __init__(self, channels: tuple[Channel, ...]) -> None:
        self._channels, self._gauge = channels, Gauge(channels)
        self._over = not self._gauge.leads
        self.swing_mv: float | None = None  # while the size is wrong

    def add(self, batch: Batch) -> bool:
        """Returns whether `swing_mv` has come or gone."""
        if self._over:
            return False
        self._gauge.add(batch)
        if max(len(lead.looks) for lead in self._gauge.leads.values()) < _LIVE_LOOKS:
            return False
        culprit, was_wrong = self._gauge.culprit(), self.swing_mv is not None
        self._over = not culprit and any(lead.verdict == "right" for lead in self._gauge.leads.values())
        self._gauge, self.swing_mv = Gauge(self._channels), culprit.swing_mv if culprit else None
        return was_wrong != bool(culprit)
