"""The figures of each hour. In the tables' cells, None stands for what is not known."""

import math
from collections.abc import Callable
from datetime import timedelta
from itertools import pairwise

import numpy as np

from dsp.blocks import Array
from monitor.console import clock
from monitor.offline.figures import Figures
from monitor.offline.stretches import Stretch, common, seconds, within
from monitor.offline.summary import share
from monitor.outputs.report.markup import Markup, badge, section, table, tag

Cells = dict[str, object]

# The longest recording that has rows of this length, and their title.
_ROWS = ((5400, 300, "Every five minutes"), (7 * 86400, 3600, "Hour by hour"), (math.inf, 86400, "Day by day"))
_LEAST_S = 900
_MOST_COLUMNS = 12  # of figures that fit the paper; past that, the heart has a table of its own
_VITALS = (
    ("Pulse", "pulse", "bpm"),
    ("Mean pressure", "pressure", "mean_mmhg"),
    ("Breaths", "respiration", "rate_per_min"),
    ("SpO2", "spo2", "percent"),
)


def _share(part_s: float, whole_s: float) -> str | None:
    return share(round(100 * part_s / whole_s, 3)) if whole_s else None


def _of(values: Array, measure: Callable[[Array], float] = np.median) -> float | None:
    return float(measure(values)) if len(values) else None


def _begun(figures: Figures, kind: str, span: Stretch, seen: bool, channel: str | None = None) -> int | None:
    own = (e for e in figures.tally.episodes if e.kind == kind and channel in (None, e.channel))
    return sum(span[0] <= episode.t < span[1] for episode in own) or (0 if seen else None)


def _heart(figures: Figures, span: Stretch) -> Cells:
    holter, row, own = figures.holter, figures.row, within(figures.counted, span)
    if not holter or "beats" not in row:
        return {}
    counts = holter.count(own, cut=figures.counted)
    cells: Cells = {"Usable": _share(counts.usable_s, seconds(own)) or "left out"}
    cells |= {"Beats": sum(counts.labels.values()), "Mean rate": counts.mean_bpm}
    if "pauses" in row:
        cells |= {"Lowest": counts.lowest and counts.lowest.bpm, "Highest": counts.highest and counts.highest.bpm}
        cells["Pauses"] = counts.pauses if counts.usable_s else None
    if holter.labelled:
        cells |= {label: counts.labels[label] if counts.usable_s else None for label in "VS"}
    return cells | ({"AF": _share(counts.afib_s, counts.measured_s)} if row.get("afib_episodes") else {})


def _others(figures: Figures, span: Stretch) -> Cells:
    tally, own, cells = figures.tally, within(figures.counted, span), Cells()
    for title, name, key in _VITALS:
        if (name, None) in tally.last:
            _, values, valid = tally.series[name, key, None].during(own)
            cells[title] = _of(values[valid])
            if name in ("pressure", "spo2"):
                cells["Lowest SpO2" if name == "spo2" else "Lowest mean"] = _of(values, np.min)
            if name == "spo2":
                cells["Desaturations"] = _begun(figures, "desaturation", span, len(values) > 0)
    for channel in figures.fetuses.values():
        rate, whose = tally.series["fhr", "bpm", channel], f" {channel}" * (len(figures.fetuses) > 1)
        bpm = rate.during(own)[1]
        cells[f"Known{whose}"] = _share(seconds(common(rate.stretches(), own)), seconds(own))
        cells[f"Fetal rate{whose}"] = _of(bpm)
        for title, name, key in (("Baseline", "fhr", "baseline_bpm"), ("Variability", "ctg_class", "variability_bpm")):
            cells[title + whose] = _of(tally.series[name, key, channel].during(own)[1]) if len(bpm) else None
        cells[f"Decelerations{whose}"] = _begun(figures, "deceleration", span, len(bpm) > 0, channel)
    if figures.fetuses:
        rates = tally.series["ctg_class", "contractions_per_10min", figures.fetuses["fhr"]].during(own)[1]
        cells["Contractions"] = _begun(figures, "contraction", span, len(rates) > 0)
    return cells


def _alarms(figures: Figures, span: Stretch) -> Cells:
    tally, alarms = figures.tally, figures.tally.alarms.values()
    count = sum(span[0] <= max(each.first.at, 0) < span[1] for each in alarms)
    grave = any(x.first.at < span[1] and tally.until_s(x) > span[0] for own in figures.critical for x in own)
    return {"Alarms": badge("high", str(count)) if grave else count}


def _shown(cell: object) -> object:
    return "\u2013" if cell is None else f"{cell:,.0f}" if isinstance(cell, int | float) else cell


def hours(figures: Figures) -> Markup | None:
    """Rows follow the clock where that is known."""
    end_s, start = figures.tally.end_s, figures.tally.start
    step_s, title = next((step_s, title) for most_s, step_s, title in _ROWS if end_s <= most_s)
    into_s = (start - start.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds() % step_s if start else 0
    spans = list(pairwise([0.0, *np.arange(step_s - into_s, end_s - step_s / 20, step_s).tolist(), end_s + 1e-3]))
    heart, others = ([part(figures, span) for span in spans] for part in (_heart, _others))
    if end_s < _LEAST_S or not (heart[0] or others[0]):
        return None
    form = "%H:%M" if step_s < 86400 else "%m-%d"
    times: list[Cells] = [
        {"From": clock(a)} | ({"Clock": (start + timedelta(seconds=a)).strftime(form)} if start else {})
        for a, _ in spans
    ]
    alarms, tables = [_alarms(figures, span) for span in spans], []
    for parts in [[heart], [others]] if heart[0] and len(heart[0] | others[0]) > _MOST_COLUMNS else [[heart, others]]:
        rows = [{k: v for cells in row for k, v in cells.items()} for row in zip(times, *parts, alarms, strict=True)]
        tables.append(table(list(rows[0]), [list(map(_shown, row.values())) for row in rows], "figures hours"))
    key = "Rates are in bpm. " + "Vital signs and fetal figures are medians. " * bool(others[0])
    return section(title, tag("p", key, "Red marks a row in which a high alarm was active.", class_="aside"), *tables)
