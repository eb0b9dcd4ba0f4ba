"""The sections about the heart: variability, sleep apnea and the median beats."""

import contextlib
import math
from typing import Any

import numpy as np

from dsp.blocks import TWELVE_LEADS, Array
from dsp.errors import InputError
from dsp.events import Index
from dsp.hrv import Tachogram, spectrum, tachogram
from monitor.console import clock
from monitor.outputs.report import drawing
from monitor.outputs.report.digest import Digest, number
from monitor.outputs.report.drawing import WIDTH, Chart, lanes, line, round_ticks, rules, svg, text
from monitor.outputs.report.markup import Markup, figure, named, section, shown, table, tag, two_tables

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
_NIGHT_S = 1800.0  # less than this is no sleep to speak of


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


def _windows(digest: Digest) -> Markup | None:
    rows = []
    for key, label in _HRV:
        for _, series in digest.of("hrv", key):
            _, values, valid = series.columns
            chosen = values[valid & ~np.isnan(values)] if valid.any() else series.known
            if len(chosen):
                rows.append((label, *(shown(float(x)) for x in np.quantile(chosen, (0.5, 0.1, 0.9)))))
    return two_tables(("Over 5 minutes", "Median", "10 %", "90 %"), rows, "figures") if rows else None


def variability(digest: Digest, end_s: float) -> Markup | None:
    title = "Heart rate variability"
    if (latest := digest.latest.get(("hrv", None))) is None or len(digest.beats_s) < 30:
        return None
    gaps, fibrillating = np.isnan(digest.rr_ms), digest.spans("afib", end_s)
    for span in fibrillating:
        gaps[slice(*np.searchsorted(digest.beats_s, span))] = True
    cleaning = ((latest.details or {}).get("settings") or {}).get("cleaning", "auto")
    series = tachogram(digest.beats_s, list(digest.labels), gaps=gaps, cleaning=cleaning)
    normal = series.nn_ms[~np.isnan(series.nn_ms)]
    if not len(measured := digest.rr_ms[~np.isnan(digest.rr_ms)]):
        return None
    low_ms, high_ms = np.quantile(measured, (0.0005, 0.9995))
    chart = Chart("Tachogram, ms", (0, end_s), round_ticks(low_ms, high_ms), height=32)
    left_out = ~np.isin(digest.beats_s, series.times_s[~np.isnan(series.nn_ms)])
    chart.dots(digest.beats_s[left_out], digest.rr_ms[left_out], "removed")
    chart.line(series.times_s, series.nn_ms, "thin")
    chart.key([("normal intervals", "thin"), ("left out", "dots removed")])
    if len(normal) < 20:
        return section(title, figure(chart.drawn(), "There are too few normal beats for more."), doubt(latest))
    caption = (
        f"The whole recording: {len(normal):,} normal intervals; {shown(series.corrected_pct, '%')} were removed or "
        f"corrected{', and atrial fibrillation is left out' if fibrillating else ''}. The Poincar\u00e9 plot has each "
        "interval against the one before, and its ellipse has the half-axes SD1 and SD2."
    )
    pair = tag("div", _spectrum(series), _poincare(series, round_ticks(normal.min(), normal.max())), class_="pair")
    ever_valid = any(each.columns[2].any() for _, each in digest.of("hrv", "sdnn_ms"))
    return section(title, chart.drawn(), figure(pair, caption), _windows(digest), None if ever_valid else doubt(latest))


def apnea(digest: Digest, end_s: float) -> Markup | None:
    night, minutes = digest.latest.get(("apnea_night", None)), digest.of("apnea_minute", "apnea")
    if not minutes or end_s < _NIGHT_S:
        return None
    times_s, flags, valid = minutes[0][1].columns
    flags = np.where(valid, flags, np.nan)  # as in the night's summary

    def spans(chosen: Array, style: str) -> list[tuple[float, float, str]]:
        return [(t, t + 60, style) for t in times_s[chosen].tolist()]

    rows = [("apnea", spans(flags == 1, "high")), ("normal", spans(flags == 0, "normal"))]
    parts = [lanes("Minutes", end_s, [*rows, ("not judged", spans(np.isnan(flags), "episode"))])]
    for _, series in digest.of("apnea_minute", "probability"):
        chart = Chart("Probability of apnea", (0, end_s), [0, 0.5, 1], height=16)
        chart.line(series.columns[0] + 30, series.columns[1])
        parts.append(chart.drawn())
    caption = (
        f"{(flags == 1).sum()} of {(~np.isnan(flags)).sum()} judged minutes show the pattern of apnea. It is read from "
        "the heart alone, presumes sleep, and is no apnea-hypopnea index."
    )
    values = [named(key, value) for key, value in night.values.items() if value is not None] if night else []
    return section("Sleep apnea", figure(tag("div", *parts), caption), two_tables((), values, "facts"), doubt(night))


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


def median_beats(digest: Digest) -> Markup | None:
    if (median := digest.with_median.get("median_beat")) is None or not (median.details or {}).get("leads"):
        return None
    intervals, lvh = digest.with_median.get("intervals"), digest.with_median.get("lvh")
    parts: list[Markup | None] = [_median_beats(median)]
    if intervals:
        values = [shown(intervals.values.get(key), unit) for key, _, unit in _INTERVALS]
        parts += [table([name for _, name, _ in _INTERVALS], [values], "whole"), doubt(intervals)]
    if lvh and any(lvh.values.get(measure) is not None for _, _, measure, _, _ in _CRITERIA):
        limit = "The model tells how likely a cardiologist is to read hypertrophy, not how thick the wall is."
        parts += [_criteria(lvh), doubt(lvh), tag("p", limit, class_="aside")]
    return section("Median beats", *parts)
