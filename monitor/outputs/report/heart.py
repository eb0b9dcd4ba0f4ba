"""The sections about the heart: variability, sleep apnea and the median beats."""

import contextlib
import math
from typing import Any

import numpy as np

from dsp.blocks import TWELVE_LEADS
from dsp.errors import InputError
from dsp.events import Index
from dsp.hrv import Tachogram, spectrum
from monitor.console import clock
from monitor.offline.figures import NIGHT_S, Figures
from monitor.offline.series import number
from monitor.offline.stretches import without
from monitor.offline.summary import Summary
from monitor.offline.tally import Tally
from monitor.outputs.report import drawing, trends
from monitor.outputs.report.drawing import WIDTH, Chart, lanes, line, round_ticks, rules, svg, text
from monitor.outputs.report.markup import Markup, figure, section, shown, table, tag

_HRV = (
    ("mean_nn_ms", "Mean NN, ms"),
    ("sdnn_ms", "SDNN, ms"),
    ("rmssd_ms", "RMSSD, ms"),
    ("pnn50_pct", "pNN50, %"),
    ("sd1_ms", "SD1, ms"),
    ("sd2_ms", "SD2, ms"),
    ("vlf_ms2", "VLF, ms\u00b2"),
    ("lf_ms2", "LF, ms\u00b2"),
    ("hf_ms2", "HF, ms\u00b2"),
    ("lf_hf", "LF/HF"),
)
_LONG_HRV = (
    ("sdann_ms", "SDANN, ms"),
    ("sdnn_index_ms", "SDNN index, ms"),
    ("triangular_index", "Triangular index"),
    ("dfa_alpha1", "DFA \u03b11"),
)
_BANDS_HZ = (("VLF", 0.003, 0.04), ("LF", 0.04, 0.15), ("HF", 0.15, 0.4))
_INTERVALS = (
    ("rr_ms", "RR", "ms"),
    ("pr_ms", "PR", "ms"),
    ("qrs_ms", "QRS", "ms"),
    ("qt_ms", "QT", "ms"),
    ("qtc_fridericia_ms", "QTc Fridericia", "ms"),
    ("qtc_bazett_ms", "QTc Bazett", "ms"),
    ("qrs_axis_deg", "QRS axis", "\u00b0"),
)
# Verdict, name, measure, its unit, and when the criterion is met.
_CRITERIA = (
    ("likely", "Model", "probability", "", "Probability at or over the model's threshold"),
    ("sokolow_lyon", "Sokolow-Lyon", "sokolow_lyon_mv", "mV", "S V1 + R V5 or V6 > 3.5"),
    ("cornell", "Cornell", "cornell_mv", "mV", "R aVL + S V3 > 2.0 (female), 2.8 (male)"),
    ("cornell_product", "Cornell product", "cornell_product_mv_ms", "mV ms", "> 244"),
    ("gubner", "Gubner", "gubner_mv", "mV", "R I + S III > 2.5"),
    ("peguero_lo_presti", "Peguero-Lo Presti", "peguero_lo_presti_mv", "mV", "\u2265 2.3 (female), 2.8 (male)"),
    ("romhilt_estes", "Romhilt-Estes", "romhilt_estes_points", "points", "5 or more"),
    ("rec_crta", "REC-CRTA", "rec_crta_mv", "mV", "S III + largest chest wave > 3.0, or R aVL > 1.3"),
    ("weighted_sum", "Weighted sum", "weighted_sum_mv", "mV", "> 7.5 (female), \u2265 10.5 (male)"),
    ("fuzzy_rule", "Fuzzy rule", "fuzzy_grade", "", "Rules of Mahrous (2018)"),
)


def doubt(index: Index | None) -> Markup | None:
    if index is None or index.validity == "valid":
        return None
    return tag("p", f"{index.validity.capitalize()}: {index.reason or 'no reason is given'}.", class_="doubt")


def _spectrum(series: Tachogram) -> Markup | None:
    with contextlib.suppress(InputError):
        hz, density = spectrum(series)
        hz, density = hz[hz <= 0.5], density[hz <= 0.5] / 1000
        # The lowest frequencies can dwarf the rest, and are cut off if they do.
        top = min(density.max(), 3 * density[hz >= 0.04].max())
        title, ticks = "Spectrum, 1000 ms\u00b2/Hz against Hz", [k / 10 for k in range(6)]
        chart = Chart(title, (0, 0.5), round_ticks(0, top), x_ticks=ticks, width=108, height=50)
        for name, low_hz, high_hz in _BANDS_HZ:
            chart.band(low_hz, high_hz, "shade" if name == "LF" else "usual")
            chart.parts.append(text(chart.x((low_hz + high_hz) / 2), 8.8, name, "middle halo"))
        chart.line(hz, density)
        return chart.drawn()
    return None


def _poincare(series: Tachogram, ticks: list[float]) -> Markup:
    title, limits = "Poincar\u00e9 plot, ms", (ticks[0], ticks[-1])
    chart = Chart(title, limits, ticks, x_ticks=ticks, width=68, height=50, margin=13)
    a, b = series.nn_ms[:-1], series.nn_ms[1:]
    chart.line(np.array(limits), np.array(limits), "thin faint")
    chart.dots(a, b)
    if (both := ~np.isnan(a + b)).sum() > 2:
        turn = np.linspace(0, 2 * math.pi, 61)
        along, across = np.std((a + b)[both]) / 2 * np.cos(turn), np.std((a - b)[both]) / 2 * np.sin(turn)
        chart.line(a[both].mean() + along + across, a[both].mean() + along - across, "removed")
    return chart.drawn()


def _measures(tally: Tally, whole: Index) -> Markup | None:
    head, rows = ("", "The whole", "Five minutes: median", "10th percentile", "90th percentile"), []
    for key, label in (*_HRV, *_LONG_HRV):
        _, values, valid = tally.series["hrv", key, None].during(tally.counted)
        chosen = values[valid] if valid.any() else values
        spread = np.quantile(chosen, (0.5, 0.1, 0.9)).tolist() if len(chosen) else [None] * 3
        if whole.values.get(key) is not None or len(chosen):
            rows.append((label, tag("b", shown(whole.values.get(key))), *map(shown, spread)))
    return table(head, rows, "figures whole") if rows else None


def variability(figures: Figures) -> Markup | None:
    title, tally = "Heart rate variability", figures.tally
    beats_s, rr_ms = tally.beats.times_s, tally.beats.rr_ms
    if figures.hrv is None or len(measured := rr_ms[~np.isnan(rr_ms)]) < 30:
        return None
    whole, series = figures.hrv.index, figures.hrv.series
    normal = series.nn_ms[~np.isnan(series.nn_ms)]
    low_ms, high_ms = np.quantile(measured, (0.0005, 0.9995)).clip(max=2.5 * np.median(measured))
    chart = Chart("Tachogram, ms", (0, tally.end_s), round_ticks(low_ms, high_ms), height=32)
    left_out = ~np.isin(beats_s, series.times_s[~np.isnan(series.nn_ms)])
    chart.dots(beats_s[left_out], rr_ms[left_out], "removed")
    chart.line(series.times_s, series.nn_ms, "thin")
    chart.key([("normal intervals", "thin"), ("left out", "dots removed")])
    if len(normal) < 20:
        return section(title, figure(chart.drawn(), "There are too few normal beats for more."), doubt(whole))
    caption = (
        f"{'The whole recording' if tally.whole else 'All that counts'}: {len(normal):,} normal intervals; "
        f"{shown(series.corrected_pct, '%')} were removed or corrected"
        f"{', and atrial fibrillation is left out' if tally.spans('afib') else ''}. The Poincar\u00e9 plot has each "
        "interval against the one before, and its ellipse has the half-axes SD1 and SD2."
    )
    if (whole.details or {}).get("spectrum") == "segments":
        caption += " The table's band powers of the whole are means over five-minute segments."
    powers = None if whole.validity == "unavailable" else _spectrum(series)
    pair = tag("div", powers, _poincare(series, round_ticks(normal.min(), normal.max())), class_="pair")
    return section(title, chart.drawn(), figure(pair, caption), _measures(tally, whole), doubt(whole))


def apnea(figures: Figures) -> Markup | None:
    """From the heart, from SpO2, or from both over the same time."""
    tally, row, end_s = figures.tally, figures.row, figures.tally.end_s
    minutes, spo2 = tally.of("apnea_minute", "apnea"), "below_90_pct" in row and trends.trend(tally, *trends.SPO2)
    if not (minutes or spo2) or end_s < NIGHT_S:
        return None
    parts, captions = [], []
    rows: list[trends.Lane] = []
    for _, series in minutes:
        times_s, flags, valid = series.columns
        judged = {"apnea": valid & (flags == 1), "normal": valid & (flags == 0)}
        spans = {name: [(t, t + 60) for t in times_s[chosen].tolist()] for name, chosen in judged.items()}
        spans["not judged"] = without([(0.0, end_s)], spans["apnea"] + spans["normal"])
        styled = zip(spans.items(), ("high", "normal", "episode"), strict=True)
        rows += [(name, [(a, b, style) for a, b in own]) for (name, own), style in styled]
        captions.append(
            f"{row['apnea_minutes']} of {row['apnea_judged_minutes']} judged minutes show the pattern of apnea. "
            "It is read from the heart alone, presumes sleep, and is no apnea-hypopnea index."
        )
    for _, series in tally.of("apnea_minute", "probability"):
        chart = Chart("Probability of apnea", (0, end_s), [0, 0.5, 1], height=16)
        chart.line(series.columns[0] + 30, series.columns[1])
        parts.append(chart.drawn())
    if spo2:
        rows.append(("desaturation", [(a, b, "medium") for a, b in tally.spans("desaturation")]))
        spo2.parts.append(rules([], [spo2.y(90)], spo2.area, "moment"))
        parts.append(spo2.drawn())
        captions.append(
            "ODI3 and ODI4 count falls of 3 and of 4 points under the mean of the last two minutes that last 10 s, "
            "for each hour of readings, whether asleep or not."
        )
    facts = [line for line in Summary(figures).lines() if line[0].startswith(("Apnea", "SpO2", "Desaturations"))]
    charts = tag("div", lanes("Minutes" if minutes else "Episodes", end_s, rows), *parts)
    return section("Sleep apnea", figure(charts, " ".join(captions)), table((), facts, "facts"))


def _median_beats(median: Index) -> Markup:
    details: dict[str, Any] = median.details or {}
    leads = {name: np.array([number(x) for x in samples]) for name, samples in details["leads"].items()}
    names = [name for name in TWELVE_LEADS if name in leads] + [name for name in leads if name not in TWELVE_LEADS]
    n_rows, calibrated = -(-len(names) // 4), details.get("unit") == "mV"
    tallest = max(float(np.ptp(np.r_[0, np.nan_to_num(x)])) for x in leads.values()) or 1.0
    gain = next((gain for gain in (10.0, 5.0) if gain * tallest <= 70), 2.5) if calibrated else 20 / tallest
    marks_ms = [number(median.values.get(f"{key}_ms")) for key in ("p_onset", "qrs_onset", "qrs_end", "t_end")]
    parts, top = [], 0.0
    for row in range(n_rows):
        own = names[row::n_rows]
        reach = (gain * np.nan_to_num(np.concatenate([leads[name] for name in own]))).clip(-70, 70)
        zero = top + 5 * math.ceil(max(reach.max(), 10) / 5 + 0.4)
        for column, name in enumerate(own):
            left, y = 42.5 * column + 11, leads[name]
            xs = [left + (ms - details["start_ms"]) / 40 for ms in marks_ms if not math.isnan(ms)]
            parts.append(rules(xs, [], (0, zero - 3, 0, 6), "mark"))
            parts.append(line(left + 25 * np.arange(len(y)) / details["rate_hz"], zero - gain * y, ""))
            parts.append(text(left, top + 4, name, "title halo"))
        if calibrated:
            parts.append(line(np.array([1, 2, 2, 7, 7, 8.0]), zero - gain * np.array([0, 0, 1, 1, 0, 0]), ""))
        top = zero + 5 * math.ceil(max(-reach.min(), 2) / 5 + 0.2)
    scale = f"{gain:g} mm/mV" if calibrated else "uncalibrated"
    caption = (
        f"The median of {details.get('beats', 'the')} beats before {clock(median.t)}; 25 mm/s, {scale}. "
        "Ticks mark the onset of P, the onset and end of the QRS, and the end of T."
    )
    return figure(svg(WIDTH, top, "Median beats", [drawing.paper(0, top), *parts]), caption)


def _criteria(lvh: Index) -> Markup:
    by_sex = (lvh.details or {}).get("by_sex") or {}

    def spelled(key: str, unit: str = "") -> str:
        if lvh.values.get(key) is None and by_sex and all(key in each for each in by_sex.values()):
            return ", ".join(f"{shown(each[key], unit)} if {sex}" for sex, each in by_sex.items())
        return shown(lvh.values.get(key), unit)

    rows = [
        (name, spelled(measure, unit), tag("b", "yes") if lvh.values.get(key) else spelled(key), rule)
        for key, name, measure, unit, rule in _CRITERIA
    ]
    return table(("Left ventricular hypertrophy", "Value", "Met", "Criterion"), rows, "whole")


def median_beats(tally: Tally) -> Markup | None:
    if (median := tally.with_median.get("median_beat")) is None or not (median.details or {}).get("leads"):
        return None
    intervals, lvh = tally.with_median.get("intervals"), tally.with_median.get("lvh")
    parts: list[Markup | None] = [_median_beats(median)]
    if intervals:
        values = [shown(intervals.values.get(key), unit) for key, _, unit in _INTERVALS]
        parts += [table([name for _, name, _ in _INTERVALS], [values], "whole"), doubt(intervals)]
    if lvh and any(lvh.values.get(measure) is not None for _, _, measure, _, _ in _CRITERIA):
        limit = "The model tells how likely a cardiologist is to read hypertrophy, not how thick the wall is."
        parts += [_criteria(lvh), doubt(lvh), tag("p", limit, class_="aside")]
    return section("Median beats", *parts)
