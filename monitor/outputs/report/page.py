"""The report as a whole, with its summary, fetal trace and log."""

from collections.abc import Callable
from importlib import resources

import numpy as np

from dsp.blocks import Channel, Kind
from monitor.console import clock
from monitor.offline.figures import Figures
from monitor.offline.review import Review
from monitor.offline.summary import CRITICAL, Summary
from monitor.offline.tally import Tally
from monitor.offline.upheld import upheld
from monitor.offline.window import Window, fill
from monitor.outputs.report import beside, heart, hours, moments, strips, trends
from monitor.outputs.report.markup import Markup, badge, named, section, shown, table, tag
from monitor.outputs.report.strips import CTG_S

MAX_CTG_S = 48 * 3600.0
NOTICE = "Made automatically by Bedside, which is not a certified medical device. Never rely on it for care."

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def _channels(channels: tuple[Channel, ...]) -> str:
    groups: dict[str, list[str]] = {}
    for c in channels:
        groups.setdefault(f"{c.rate_hz:g} Hz, {c.unit}" if c.rate_hz else "their times only", []).append(c.name)
    return "; ".join(f"{', '.join(names)} ({what})" for what, names in groups.items()) or "no waves"


def _summary(review: Review, figures: Figures) -> Markup:
    recording, patient, end_s = review.recording, review.patient, review.end_s
    who = [patient.sex, None if patient.age_years is None else f"{patient.age_years:.3g} years"]
    rows: list[tuple[str, object]] = [
        ("Start", f"{recording.start:%Y-%m-%d %H:%M:%S}{review.zone}" if recording.start else "not known"),
        ("Length", f"{clock(end_s)}; times below count from the start"),
        ("Patient", ", ".join(filter(None, who)) or "sex and age not known"),
        ("Signals", _channels(recording.channels)),
        ("Events", "as the monitor gave them live" if review.stored else "from an analysis of the file"),
    ]
    if only := review.settings.get("only"):
        rows.append(("Analyses", f"only {', '.join(only)}"))
    for code, changes in review.settings.get("alarms", {}).items():
        rows.append((f"Setting of {shown(code)}", "; ".join(": ".join(named(*pair)) for pair in changes.items())))
    rows += [
        (name, tag("b", text, class_="grave") if name == CRITICAL else text) for name, text in Summary(figures).lines()
    ]
    rows += [("Note", note) for note in recording.notes]
    return section("Summary", table((), rows, "facts"))


def _corrected(review: Review) -> Markup | None:
    if not review.corrections:
        return None
    text = (
        f" were applied: {review.corrections.describe()}. Beat counts, rates, pauses and variability follow them. "
        "Alarms are as they were given, and AF and apnea were not looked for anew."
    )
    return tag("p", tag("b", "Corrections"), text, class_="corrected")


def _fetal_trace(tally: Tally, rows: list[Window]) -> Markup | None:
    if not rows:
        return None
    moments_s = [each.first.at for each in tally.alarms.values()]
    traces = [tag("span", c.name, class_=f"key {style}") for c, style in strips.fetal_styles(rows[0].samples).items()]
    key = tag(
        "p",
        *traces,
        tag("span", "baseline", class_="key baseline"),
        "1 cm/min and 20 bpm/cm, as recorded. Accelerations (A) and decelerations are shaded, bars mark contractions, "
        "and dashed lines alarms.",
        f" Only the last {MAX_CTG_S / 3600:g} hours are drawn." if tally.end_s > MAX_CTG_S else None,
        class_="aside",
    )
    return section("Cardiotocogram", key, *(strips.ctg_strip(row, tally, moments_s) for row in rows))


def _log(tally: Tally) -> Markup | None:
    rows = [(clock(max(note.t, 0)), note.kind, note.text, (note.values or {}).get("by") or "") for note in tally.notes]
    return section("Log", table(("Time", "Kind", "Entry", "By"), rows)) if rows else None


def render(review: Review, done: Callable[[float], None] = lambda share: None) -> str:
    """The page. It has no script, and loads nothing."""
    recording, corrections = review.recording, review.corrections
    tally = Tally(recording, review.settings, *((corrections.span, corrections.left_out) if corrections else ()))
    tally.add(upheld(review, done))
    end_s = tally.end_s = review.end_s
    figures, paired = Figures(tally), beside.pairs(tally)
    windows = moments.alarm_windows(tally, recording.channels, paired)
    examples = moments.examples(figures, recording.channels)
    fetal = [channel for channel in recording.channels if channel.kind in strips.FETAL]
    begins_s = np.arange(max(end_s - MAX_CTG_S, 0) // CTG_S * CTG_S, end_s, CTG_S).tolist()
    rows = [Window(fetal, t, t + CTG_S) for t in begins_s] if any(c.kind is Kind.FHR for c in fetal) else []
    fill([*filter(None, windows.values()), *(each.window for each in examples), *rows], review.batches())
    synthetic = badge("low", "synthetic patient") if recording.synthetic else None
    night = heart.apnea(figures)
    body = tag(
        "body",
        tag("header", tag("h1", recording.name, " ", synthetic), tag("p", NOTICE, class_="aside"), _corrected(review)),
        _summary(review, figures),
        trends.trends(
            figures, spo2=not night or "below_90_pct" not in figures.row or "pulse_usable_pct" in figures.row
        ),
        hours.hours(figures),
        moments.rhythm(tally, examples),
        heart.median_beats(tally),
        heart.variability(figures),
        night,
        beside.device(tally, paired),
        moments.alarms(tally, windows, stored=review.stored),
        moments.alert_strips(tally, windows),
        _fetal_trace(tally, rows),
        _log(tally),
    )
    head = tag(
        "head",
        Markup('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'),
        Markup(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        tag("title", f"{recording.name}: Bedside report"),
        tag("style", Markup(resources.files("monitor.outputs.report").joinpath("report.css").read_text("utf-8"))),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
