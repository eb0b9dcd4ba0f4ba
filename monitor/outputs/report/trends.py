"""The recording over time: timelines and trends."""

from collections.abc import Mapping

import numpy as np

from dsp.blocks import Array
from monitor.alarms.rules import RANK
from monitor.offline.figures import Figures
from monitor.offline.review import Occurrence
from monitor.offline.series import Series
from monitor.offline.stretches import without
from monitor.offline.tally import COUNTERPARTS, FIGO, OF_BEATS, Tally
from monitor.outputs.report.drawing import Chart, lanes, round_ticks
from monitor.outputs.report.markup import Markup, join, section, shown, tag

Lane = tuple[str, list[tuple[float, float, str]]]

SPO2 = ("SpO2, %", "spo2", {"percent": ""})
_TRENDS = (
    ("Heart rate, bpm", "hr", {"bpm": ""}),
    ("Pulse, bpm", "pulse", {"bpm": ""}),
    ("Pressure, mmHg", "pressure", {"systolic_mmhg": "systolic", "mean_mmhg": "mean", "diastolic_mmhg": "diastolic"}),
    ("Breathing, /min", "respiration", {"rate_per_min": ""}),
    SPO2,
    ("Variability over 5 minutes, ms", "hrv", {"sdnn_ms": "SDNN", "rmssd_ms": "RMSSD"}),
    ("QTc, ms", "intervals", {"qtc_ms": ""}),
    ("Fetal heart rate, bpm", "fhr", {"bpm": "rate", "baseline_bpm": "baseline"}),
    ("Fetal variability, bpm", "ctg_class", {"variability_bpm": ""}),
    ("Contractions in 10 minutes", "ctg_class", {"contractions_per_10min": ""}),
    ("Probability of acidemia (a research index)", "acidemia_risk", {"probability": ""}),
)
_TALL = ("hr", "fhr", "pressure", "spo2")
_LEAST_RANGES = {"hr": 15, "pulse": 15, "respiration": 5}  # or a steady value would look unsteady
_STYLES = ("", "second", "third", "mother")


def _alarm_lanes(tally: Tally, alarms: Mapping[str, Occurrence]) -> list[Lane]:
    rows: dict[str, list[tuple[float, float, str]]] = {}
    for each in sorted(alarms.values(), key=lambda each: -RANK[each.priority]):
        name = each.priority if each.first.code == "device_alert" else shown(each.first.code)
        rows.setdefault(name, []).append((each.first.at, tally.until_s(each), each.priority))
    return list(rows.items())


def _timeline(figures: Figures) -> Markup | None:
    tally, holter, end_s = figures.tally, figures.holter, figures.tally.end_s
    spans = {kind: tally.spans(kind) for kind in dict.fromkeys(e.kind for e in tally.episodes) if kind not in OF_BEATS}
    if holter and holter.watched:
        runs = holter.count(figures.counted).runs["V"]
        spans["V couplet"] = [(run.at_s, run.at_s) for run in runs if run.beats == 2]
        spans["V run"] = [(run.at_s, run.at_s + 60 * (run.beats - 1) / run.bpm) for run in runs if run.beats > 2]
        spans["not usable"] = [(a, b) for a, b in without(figures.counted, holter.usable) if b - a > 2]
    spans["left out"] = without([(0.0, end_s)], figures.counted)
    episodes = [(shown(kind), [(a, b, "episode") for a, b in own]) for kind, own in spans.items() if own]
    groups = {"Alarms": _alarm_lanes(tally, tally.alarms), "The device's alerts": _alarm_lanes(tally, tally.alerts)}
    groups["Episodes"] = episodes
    for channel, series in tally.of("ctg_class", "figo"):
        times_s, classes, _ = series.columns
        styles = enumerate(zip(FIGO, ("normal", "medium", "high"), strict=True))
        own = [(name, [(t, t + 60, style) for t in times_s[classes == k]]) for k, (name, style) in styles]
        groups[f"FIGO class {channel or ''}"] = own
    return join(lanes(title, end_s, own) for title, own in groups.items() if own) or None


def _broken(series: Series) -> tuple[Array, Array, Array]:
    """Its columns, with a NaN wherever values stopped coming, as in standby or while a device was away."""
    times_s, values, valid = series.columns
    steps_s = np.diff(times_s)
    after = np.flatnonzero(steps_s > max(5 * np.median(steps_s), 5) if len(steps_s) else steps_s) + 1
    return np.insert(times_s, after, times_s[after]), np.insert(values, after, np.nan), np.insert(valid, after, False)


def trend(tally: Tally, title: str, name: str, keys: Mapping[str, str]) -> Chart | None:
    """Our values, over the device's own of the same quantity."""
    ours = [(f"{label} {c or ''}".strip(), x) for key, label in keys.items() for c, x in tally.of(name, key)]
    theirs = [x for key in keys for own in COUNTERPARTS.get((name, key), ()) for _, x in tally.of("device", own)]
    styled = [(x, "device") for x in theirs] + [(x, _STYLES[k % 4]) for k, (_, x) in enumerate(ours)]
    if tally.end_s < 30 or max((len(series.known) for series, _ in styled), default=0) < 3:
        return None
    values = np.concatenate([series.known for series, _ in styled])
    low, high = (min(values.min(), 90), 100) if name == "spo2" else (values.min(), values.max())
    high = max(high, low + _LEAST_RANGES.get(name, 0))
    ticks = round_ticks(low, high, 4 if name in _TALL else 3)
    chart = Chart(title, (0, tally.end_s), ticks, height=26 if name in _TALL else 16)
    for series, style in styled:
        times_s, y, valid = _broken(series)
        if (~valid & ~np.isnan(y)).any():
            chart.line(times_s, y, f"{style} faint")
        chart.line(times_s, np.where(valid, y, np.nan), style)
    entries = [(label or "Bedside", _STYLES[k % 4]) for k, (label, _) in enumerate(ours)]
    chart.key(entries + [("the device's", "device")] if theirs else entries if len(entries) > 1 else [])
    return chart


def trends(figures: Figures, *, spo2: bool) -> Markup | None:
    found = (trend(figures.tally, *each) for each in _TRENDS if spo2 or each is not SPO2)
    charts, timeline = [chart.drawn() for chart in found if chart], _timeline(figures)
    key = tag("p", "A pale trace is questionable, and a break is a time without a value.", class_="aside")
    return section("Trends", key if charts else None, timeline, *charts) if charts or timeline else None
