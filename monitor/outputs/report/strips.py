"""Stretches of signal on the paper that clinicians know: ECG at 25 mm/s, CTG at 1 cm/min."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dsp.blocks import UNCALIBRATED, Array, Channel, Kind
from dsp.hrv.cleaning import LABELS
from dsp.vitals.oxygen import READINGS_PERCENT
from monitor.console import clock
from monitor.offline.stretches import within, without
from monitor.offline.tally import Tally
from monitor.offline.window import Window
from monitor.outputs.report import drawing
from monitor.outputs.report.drawing import WIDTH, Chart, box, line, rules, svg, text
from monitor.outputs.report.markup import Markup, join

ECG_MM_S = 25.0
ECG_S = WIDTH / ECG_MM_S
CONTEXT_S = (45.0, 15.0)  # of the thin trace under a strip, before and after its moment
CTG_MM_S = 10 / 60
CTG_S = WIDTH / CTG_MM_S
AFTER_S = 1.5  # of a strip, after its alarm
FETAL = (Kind.FHR, Kind.MHR, Kind.TOCO)
_FHR_BPM, _FHR_MM, _TOCO_TOP = (50.0, 210.0), 80.0, 120
_FETAL_STYLES = ("", "second", "third")


def strip_leads(channels: Sequence[Channel], concerned: str | None) -> list[Channel]:
    """The lead that an alarm names, then those that show the rhythm best: one more than a strip has room for."""
    order = {"II": 1, "MLII": 1, "V1": 2, concerned: 0}
    return sorted((c for c in channels if c.kind is Kind.ECG), key=lambda c: order.get(c.name, 3))[:3]


def _in_use(window: Window, concerned: str | None) -> list[Channel]:
    """Two leads and one other wave. A hospital monitor has channels that nothing is plugged into."""
    live = [c for c, samples in window.samples.items() if c.name == concerned or np.isfinite(samples).any()]
    leads = [c for c in live if c.kind is Kind.ECG][:2] or list(window.samples)[:1]
    return leads + [c for c in live if c.kind is not Kind.ECG][:1]


def _centred(y: Array) -> tuple[Array, float]:
    """The trace about the middle of its range, and half of that range."""
    known = y[np.isfinite(y)]
    low, high = np.quantile(known, (0.001, 0.999)) if len(known) else (0.0, 0.0)
    return y - (low + high) / 2, float(high - low) / 2


def _context(window: Window, begin_s: float, top: float) -> list[str]:
    """The minute around a strip, on the lead that has most of it."""
    leads = (channel for channel in window.samples if channel.kind is Kind.ECG)
    channel = max(leads, key=lambda c: np.isfinite(window.samples[c]).mean().round(1))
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


def ecg_strip(
    window: Window,
    begin_s: float,
    tally: Tally,
    at_s: float | None = None,
    *,
    context: bool = True,
    concerned: str | None = None,
) -> Markup:
    """`at_s` is a moment to mark. A channel that is no ECG is drawn to the scale of its minute."""
    begin_s, row, channels = max(begin_s, 0), 25.0, _in_use(window, concerned)
    top, height = 4.0, row * len(channels)
    parts = [drawing.paper(top, height)]
    for k, channel in enumerate(channels):
        times_s, y = window.trace(channel, begin_s, begin_s + ECG_S)
        (centred, half), minute = _centred(y), window.trace(channel)[1]
        if channel.kind is not Kind.ECG:
            low, *_, high = _ticks(channel, minute)
            centred, gain = y - (low + high) / 2, row / (high - low)
            scale = f"{low:g} to {high:g} {channel.unit}" if channel.kind is Kind.ABP else "no scale"
        elif channel.unit == "mV":
            half = half if context else _centred(minute)[1]  # strips that follow each other share a gain
            gain = next((gain for gain in (10.0, 5.0) if half * gain <= 0.5 * row), 2.5)
            scale = f"{gain:g} mm/mV"
        else:
            gain, scale = 0.4 * row / (_centred(minute)[1] or 1), "uncalibrated"
        middle = top + row * (k + 0.5)
        parts.append(line((times_s - begin_s) * ECG_MM_S, (middle - gain * centred).clip(top, top + height), ""))
        lost = "" if np.isfinite(y).any() else ", no signal"
        parts.append(text(1, top + row * k + 3.2, f"{channel.name}, {scale}{lost}", "halo"))
    beats_s, labels = tally.beats.times_s, tally.beats.labels
    for k in range(*beats_s.searchsorted((begin_s + 0.04, begin_s + ECG_S - 0.04))):
        parts.append(
            text((beats_s[k] - begin_s) * ECG_MM_S, 3, LABELS[labels[k]], "middle" + " title" * bool(labels[k]))
        )
    for a, b in within(without([(0.0, tally.end_s)], tally.counted), (begin_s, begin_s + ECG_S)):
        left = (a - begin_s) * ECG_MM_S
        parts += [
            box(left, top, (b - a) * ECG_MM_S, height, "shade"),
            text(left + 1, top + height - 1, "left out", "halo"),
        ]
    if at_s is not None:
        parts.append(rules([(at_s - begin_s) * ECG_MM_S], [], (0, top, WIDTH, height), "moment"))
    parts += _context(window, begin_s, top + height + 1.5) if context else []
    label = f"ECG from {clock(begin_s)}" if at_s is None else f"ECG at {clock(at_s)}"
    return svg(WIDTH, top + height + (15.5 if context else 0.5), label, parts)


def _ticks(channel: Channel, y: Array) -> list[float]:
    """A scale wide enough that a flat wave looks flat."""
    known = y[np.isfinite(y)] if np.isfinite(y).any() else np.r_[0.0, 1.0]
    low, high = float(known.min()), float(known.max())
    if channel.kind is Kind.SPO2:
        low, high = min(low, 90), 100
    elif channel.kind is Kind.ABP and channel.unit.lower() == "mmhg":
        low, high = min(low, 50), max(high, 100)
    elif channel.unit == "mV":
        low = min(low, high - 1)
    return drawing.round_ticks(low, high, 3)


def wave_strip(window: Window, at_s: float) -> Markup:
    """Waves that have no paper of their own, over a common time."""
    charts: list[Markup] = []
    for channel in window.samples:
        times_s, y = window.trace(channel)
        if channel.kind is Kind.SPO2:
            y = np.where((y > READINGS_PERCENT[0]) & (y < READINGS_PERCENT[1]), y, np.nan)
        if charts and not np.isfinite(y).any():
            continue
        title = channel.name + f", {channel.unit}" * (channel.unit not in (UNCALIBRATED, "NU", ""))
        title += "" if np.isfinite(y).any() else ", no signal"
        chart = Chart(title, (window.begin_s, window.end_s), _ticks(channel, y), height=15)
        chart.line(times_s, y)
        chart.parts.append(rules([chart.x(at_s)], [], chart.area, "moment"))
        charts.append(chart.drawn())
    return join(charts)


def beat_strip(at_s: float, tally: Tally, span_s: float) -> Markup:
    """What there is to show of a moment without an ECG, and of a pattern too slow for an ECG strip."""
    begin_s = max(at_s - 0.85 * span_s, 0)
    near = slice(*tally.beats.times_s.searchsorted((begin_s, begin_s + span_s)))
    times_s, rr_ms = tally.beats.times_s[near], tally.beats.rr_ms[near]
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


def ctg_strip(window: Window, tally: Tally, moments_s: Iterable[float], toco_mm: int = 30) -> Markup:
    begin_s, low = window.begin_s, 4 + _FHR_MM + 4

    def x(time_s: Any) -> Any:
        return np.clip((time_s - begin_s) * CTG_MM_S, 0, WIDTH)

    parts = [box(0, _fhr_y(160), WIDTH, _fhr_y(110) - _fhr_y(160), "usual")]
    marks = {"acceleration": "A", "deceleration": "D", "fhr_coincidence": "mother's rate?"}
    for episode in tally.episodes:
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
    for _, series in tally.of("fhr", "baseline_bpm"):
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
