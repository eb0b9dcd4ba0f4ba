"""Stretches of signal on the paper that clinicians know: ECG at 25 mm/s, CTG at 1 cm/min."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dsp.blocks import Array, Batch, Block, Channel, Kind, samples_before
from monitor.console import clock
from monitor.outputs.report import drawing
from monitor.outputs.report.digest import Digest
from monitor.outputs.report.drawing import WIDTH, Chart, box, line, rules, svg, text
from monitor.outputs.report.markup import Markup

ECG_MM_S = 25.0
ECG_S = WIDTH / ECG_MM_S
CONTEXT_S = (45.0, 15.0)  # of the thin trace under a strip, before and after its moment
CTG_MM_S = 10 / 60
CTG_S = WIDTH / CTG_MM_S
_AFTER_S = 1.5
_FHR_BPM, _FHR_MM, _TOCO_TOP = (50.0, 210.0), 80.0, 120
_FETAL_STYLES = ("", "second", "third")


class Window:
    """The samples of some channels between two moments, NaN where there are none."""

    def __init__(self, channels: Sequence[Channel], begin_s: float, end_s: float) -> None:
        self.begin_s, self.end_s = begin_s, end_s
        self._first = {channel: samples_before(begin_s, channel.rate_hz) for channel in channels}
        self.samples = {
            c: np.full(samples_before(end_s, c.rate_hz) - first, np.nan, np.float32) for c, first in self._first.items()
        }

    def take(self, block: Block) -> None:
        for k, channel in enumerate(block.channels):
            if (own := self.samples.get(channel)) is not None:
                shift = block.start - self._first[channel]
                a, b = max(shift, 0), min(shift + len(block.samples), len(own))
                if a < b:
                    own[a:b] = block.samples[a - shift : b - shift, k].clip(-1e30, 1e30)

    def trace(self, channel: Channel, begin_s: float = -math.inf, end_s: float = math.inf) -> tuple[Array, Array]:
        times_s = (self._first[channel] + np.arange(len(self.samples[channel]))) / channel.rate_hz
        inside = (times_s >= begin_s) & (times_s <= end_s)
        return times_s[inside], self.samples[channel][inside].astype(float)


def fill(windows: Sequence[Window], batches: Iterable[Batch]) -> None:
    """One pass over the signal serves all windows."""
    begin_s, last_s = 0.0, max((window.end_s for window in windows), default=0)
    for batch in batches if windows else ():
        for window in windows:
            if window.begin_s <= batch.end_s and window.end_s >= begin_s:
                for block in batch.blocks:
                    if isinstance(block, Block):
                        window.take(block)
        if (begin_s := batch.end_s) > last_s:
            return


def strip_leads(channels: Sequence[Channel], concerned: str | None) -> list[Channel]:
    """Two leads: the one that an alarm names, then those that show the rhythm best."""
    order = {"II": 1, "MLII": 1, "V1": 2, concerned: 0}
    return sorted((c for c in channels if c.kind is Kind.ECG), key=lambda c: order.get(c.name, 3))[:2]


def _centred(y: Array) -> tuple[Array, float]:
    """The trace about the middle of its range, and half of that range."""
    known = y[np.isfinite(y)]
    low, high = np.quantile(known, (0.001, 0.999)) if len(known) else (0.0, 0.0)
    return y - (low + high) / 2, float(high - low) / 2


def _context(window: Window, begin_s: float, top: float) -> list[str]:
    """The minute around a strip, on the lead that has most of it."""
    channel = max(window.samples, key=lambda c: np.isfinite(window.samples[c]).mean().round(1))
    times_s, y = window.trace(channel)
    (y, half), per_s = _centred(y), WIDTH / (window.end_s - window.begin_s)
    half = max(half, 0.5) if channel.unit == "mV" else half or 1  # or a flat line would be blown up into noise
    return [
        box((begin_s - window.begin_s) * per_s, top, ECG_S * per_s, 10, "shade"),
        line((times_s - window.begin_s) * per_s, (top + 5 - 4.5 * y / half).clip(top, top + 10), "thin", 700),
        text(0, top + 13, clock(window.begin_s)),
        text(WIDTH, top + 13, clock(window.end_s), "end"),
        text(WIDTH / 2, top + 13, f"{channel.name}; the shaded part is above at 25 mm/s, unfiltered", "middle"),
    ]


def ecg_strip(window: Window, at_s: float, digest: Digest) -> Markup:
    begin_s, row = max(at_s + _AFTER_S - ECG_S, 0), 25.0
    top, height = 4.0, row * len(window.samples)
    parts = [drawing.paper(top, height)]
    for k, channel in enumerate(window.samples):
        times_s, y = window.trace(channel, begin_s, begin_s + ECG_S)
        y, half = _centred(y)
        if channel.unit == "mV":
            gain = next((gain for gain in (10.0, 5.0) if half * gain <= 0.5 * row), 2.5)
            scale = f"{gain:g} mm/mV"
        else:
            gain, scale = 0.4 * row / (_centred(window.trace(channel)[1])[1] or 1), "uncalibrated"
        middle = top + row * (k + 0.5)
        parts.append(line((times_s - begin_s) * ECG_MM_S, (middle - gain * y).clip(top, top + height), ""))
        lost = "" if np.isfinite(y).any() else ", no signal"
        parts.append(text(1, top + row * k + 3.2, f"{channel.name}, {scale}{lost}", "halo"))
    for k in range(*np.searchsorted(digest.beats_s, (begin_s + 0.04, begin_s + ECG_S - 0.04))):
        style = "middle" if digest.labels[k] == "N" else "middle title"
        parts.append(text((digest.beats_s[k] - begin_s) * ECG_MM_S, 3, digest.labels[k], style))
    parts.append(rules([(at_s - begin_s) * ECG_MM_S], [], (0, top, WIDTH, height), "moment"))
    parts += _context(window, begin_s, top + height + 1.5)
    return svg(WIDTH, top + height + 15.5, f"ECG at {clock(at_s)}", parts)


def beat_strip(at_s: float, digest: Digest, span_s: float) -> Markup:
    """What there is to show of a moment without an ECG, and of a pattern too slow for an ECG strip."""
    begin_s = max(at_s - 0.85 * span_s, 0)
    near = slice(*np.searchsorted(digest.beats_s, (begin_s, begin_s + span_s)))
    times_s, rr_ms = digest.beats_s[near], digest.rr_ms[near]
    known = rr_ms[~np.isnan(rr_ms)]
    low_ms, high_ms = (known.min(), known.max()) if len(known) else (400, 1200)
    chart = Chart("RR intervals, ms", (begin_s, begin_s + span_s), drawing.round_ticks(low_ms, high_ms, 3), height=18)
    chart.line(times_s, rr_ms, "thin")
    chart.dots(times_s, rr_ms)
    chart.parts.append(rules([chart.x(at_s)], [], chart.area, "moment"))
    return chart.drawn()


def _fhr_y(bpm: Any) -> Any:
    return 4 + (_FHR_BPM[1] - np.clip(bpm, *_FHR_BPM)) * _FHR_MM / (_FHR_BPM[1] - _FHR_BPM[0])


def fetal_styles(channels: Iterable[Channel]) -> dict[Channel, str]:
    fetal = [channel for channel in channels if channel.kind is Kind.FHR]
    styles = {channel: _FETAL_STYLES[k % len(_FETAL_STYLES)] for k, channel in enumerate(fetal)}
    return styles | {channel: "mother" for channel in channels if channel.kind is Kind.MHR}


def ctg_strip(window: Window, digest: Digest, moments_s: Iterable[float], toco_mm: int = 30) -> Markup:
    begin_s, low = window.begin_s, 4 + _FHR_MM + 4

    def x(time_s: Any) -> Any:
        return np.clip((time_s - begin_s) * CTG_MM_S, 0, WIDTH)

    parts = [box(0, _fhr_y(160), WIDTH, _fhr_y(110) - _fhr_y(160), "usual")]
    marks = {"acceleration": "A", "deceleration": "D", "fhr_coincidence": "mother's rate?"}
    for episode in digest.episodes:
        until_s = window.end_s if episode.end is None else episode.end
        if episode.t < window.end_s and until_s > begin_s:
            left, right = x(episode.t), x(until_s)
            if episode.kind == "contraction":
                parts.append(box(left, low + toco_mm + 0.3, right - left, 1.2, "episode"))
            elif episode.kind in marks:
                parts.append(box(left, 4, right - left, _FHR_MM, "shade"))
                middle = min(max((left + right) / 2, 5), WIDTH - 5)
                parts.append(text(middle, 3, episode.shape or marks[episode.kind], "middle small"))
    parts += [drawing.paper(4, _FHR_MM, 5, 10), drawing.paper(low, toco_mm, 5, 10)]
    for left in (1, 61, 121):
        parts += [text(left, _fhr_y(bpm) + 0.8, bpm, "halo small") for bpm in range(60, 201, 20)]
        parts += [
            text(left, low + toco_mm - mm + 0.8, _TOCO_TOP * mm // toco_mm, "halo small")
            for mm in range(10, toco_mm, 10)
        ]
    for minute in range(math.ceil(begin_s / 180) * 3, math.ceil(window.end_s / 60), 3):
        if x(minute * 60) < WIDTH - 10:
            parts.append(text(x(minute * 60), low - 1.1, clock(minute * 60)))
    for _, series in digest.of("fhr", "baseline_bpm"):
        times_s, bpm, _ = series.columns
        near = np.flatnonzero((times_s >= begin_s) & (times_s < window.end_s))[::5]
        parts.append(line(x(times_s[near]), _fhr_y(bpm[near]), "baseline"))
    styles = fetal_styles(window.samples)
    for channel in window.samples:
        times_s, y = window.trace(channel)
        if channel.kind is Kind.TOCO:
            parts.append(line(x(times_s), low + toco_mm * (1 - y.clip(0, _TOCO_TOP) / _TOCO_TOP), ""))
        else:
            parts.append(line(x(times_s), _fhr_y(np.where(y > 0, y, np.nan)), styles[channel], 2200))
    inside = [x(t) for t in moments_s if begin_s <= t < window.end_s]
    parts.append(rules(inside, [], (0, 4, WIDTH, low + toco_mm - 4), "moment"))
    return svg(WIDTH, low + toco_mm + 1.5, f"CTG from {clock(begin_s)}", parts)
