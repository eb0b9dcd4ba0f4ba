"""The report as a whole: its summary, trends, alarms and fetal trace."""

import math
from collections import Counter
from collections.abc import Callable
from datetime import timedelta
from importlib import resources

import numpy as np

from dsp.blocks import Channel, Kind
from monitor.alarms.rules import RANK
from monitor.console import clock
from monitor.offline.review import Occurrence, Review
from monitor.outputs.report import heart, strips
from monitor.outputs.report.digest import FIGO, Digest
from monitor.outputs.report.drawing import Chart, lanes, round_ticks
from monitor.outputs.report.markup import Markup, join, named, section, shown, table, tag
from monitor.outputs.report.strips import CONTEXT_S, CTG_S, Window

MAX_STRIPS = 300
MAX_CTG_S = 48 * 3600.0
NOTICE = "Made automatically by Bedside, which is not a certified medical device. Never rely on it for care."

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_FETAL = (Kind.FHR, Kind.MHR, Kind.TOCO)
_TRENDS = (
    ("Heart rate, bpm", "hr", {"bpm": ""}),
    ("Variability over 5 minutes, ms", "hrv", {"sdnn_ms": "SDNN", "rmssd_ms": "RMSSD"}),
    ("QTc, ms", "intervals", {"qtc_ms": ""}),
    ("Fetal heart rate, bpm", "fhr", {"bpm": "rate", "baseline_bpm": "baseline"}),
    ("Fetal variability, bpm", "ctg_class", {"variability_bpm": ""}),
    ("Contractions in 10 minutes", "ctg_class", {"contractions_per_10min": ""}),
    ("Probability of acidemia (a research index)", "acidemia_risk", {"probability": ""}),
)
_STYLES = ("", "second", "third", "mother")
_EPISODES = {
    "afib": "atrial fibrillation",
    "vtach": "ventricular tachycardia",
    "vfib": "ventricular fibrillation",
    "lvh": "hypertrophy",
    "fhr_filled": "filled-in signal",
    "fhr_coincidence": "mother's rate",
}
_LABELS = {"N": "normal", "S": "supraventricular", "V": "ventricular", "F": "fusion", "Q": "unclassified"}


def _badge(words: object, priority: str) -> Markup:
    return tag("span", words, class_=f"badge {priority}")


def _channels(channels: tuple[Channel, ...]) -> str:
    groups: dict[str, list[str]] = {}
    for c in channels:
        groups.setdefault(f"{c.rate_hz:g} Hz, {c.unit}" if c.rate_hz else "their times only", []).append(c.name)
    return "; ".join(f"{', '.join(names)} ({what})" for what, names in groups.items())


def _summary(review: Review, digest: Digest) -> Markup:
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
    if digest.labels:
        counts = ", ".join(f"{n:,} {name}" for label, name in _LABELS.items() if (n := digest.labels.count(label)))
        unlabelled = recording.channels[0].kind is Kind.BEATS and set(digest.labels) == {"N"}
        rows.append(("Beats", f"{len(digest.labels):,}" + ("" if unlabelled else f" ({counts})")))
    for name, title in (("hr", "Heart rate"), ("fhr", "Fetal heart rate")):
        for channel, series in digest.of(name, "bpm"):
            x, share = series.known, 100 * len(series.known) / len(series.columns[1])
            figures = f"mean {x.mean():.0f}, from {x.min():.0f} to {x.max():.0f} bpm; known {share:.0f} % of the time"
            rows.append((f"{title} ({channel})" if channel else title, figures))
    for kind in dict.fromkeys(episode.kind for episode in digest.episodes):
        spans = digest.spans(kind, end_s)
        shapes = Counter(episode.shape for episode in digest.episodes if episode.kind == kind and episode.shape)
        detail = f" ({', '.join(f'{n} {shape}' for shape, n in shapes.items())})" if shapes else ""
        total = clock(sum(until_s - begin_s for begin_s, until_s in spans))
        rows.append((_EPISODES.get(kind, shown(kind)).capitalize(), f"{len(spans)}{detail}, {total} in all"))
    for (name, channel), index in digest.latest.items():
        if name == "ctg_class" and index.values.get("figo"):
            reasons = "; ".join(map(str, (index.details or {}).get("reasons") or ()))
            verdict = f"{index.values['figo']} at {clock(index.t)}{': ' * bool(reasons)}{reasons}"
            rows.append((f"Last FIGO class{f' ({channel})' if channel else ''}", join([verdict, heart.doubt(index)])))
    by_priority = Counter(occurrence.priority for occurrence in digest.alarms.values())
    alarms = [_badge(f"{by_priority[p]} {p}", p) for p in reversed(RANK) if by_priority[p]]
    rows.append(("Alarms", join(alarms) or "none"))
    rows += [("Note", note) for note in recording.notes]
    return section("Summary", table((), rows, "facts"))


def _timeline(digest: Digest, end_s: float) -> Markup | None:
    rows: dict[str, list[tuple[float, float, str]]] = {}
    for each in sorted(digest.alarms.values(), key=lambda each: -RANK[each.priority]):
        until_s = end_s if each.ended_s is None else each.ended_s
        rows.setdefault(shown(each.first.code), []).append((each.first.at, until_s, each.priority))
    episodes = [
        (shown(kind), [(a, b, "episode") for a, b in digest.spans(kind, end_s)])
        for kind in dict.fromkeys(episode.kind for episode in digest.episodes)
    ]
    parts = [lanes(title, end_s, own) for title, own in (("Alarms", list(rows.items())), ("Episodes", episodes)) if own]
    for channel, series in digest.of("ctg_class", "figo"):
        times_s, classes, _ = series.columns
        styles = zip(FIGO, ("normal", "medium", "high"), strict=True)
        own = [(name, [(t, t + 60, style) for t in times_s[classes == k]]) for k, (name, style) in enumerate(styles)]
        parts.append(lanes(f"FIGO class {channel or ''}", end_s, own))
    return join(parts) or None


def _trends(digest: Digest, end_s: float) -> Markup | None:
    charts, doubtful = [], False
    for title, name, keys in _TRENDS:
        found = [(f"{label} {c or ''}".strip(), x) for key, label in keys.items() for c, x in digest.of(name, key)]
        if end_s < 30 or max((len(series.known) for _, series in found), default=0) < 3:
            continue
        values = np.concatenate([series.known for _, series in found])
        ticks = round_ticks(values.min(), values.max(), 4 if "bpm" in keys else 3)
        chart = Chart(title, (0, end_s), ticks, height=26 if "bpm" in keys else 16)
        for k, (_, series) in enumerate(found):
            times_s, y, valid = series.columns
            if (~valid & ~np.isnan(y)).any():
                chart.line(times_s, y, f"{_STYLES[k % 4]} faint")
                doubtful = True
            chart.line(times_s, np.where(valid, y, np.nan), _STYLES[k % 4])
        chart.key([(label, _STYLES[k % 4]) for k, (label, _) in enumerate(found)] if len(found) > 1 else [])
        charts.append(chart.drawn())
    timeline = _timeline(digest, end_s)
    key = tag("p", "A pale trace is questionable, and a break is a time without a value.", class_="aside")
    return section("Trends", key if doubtful else None, timeline, *charts) if charts or timeline else None


def _window(channels: tuple[Channel, ...], occurrence: Occurrence) -> Window | None:
    at_s = max(occurrence.first.at, 0)
    fetal = [channel for channel in channels if channel.kind in _FETAL]
    leads = strips.strip_leads(channels, occurrence.first.channel)
    about_fetus = occurrence.first.code.startswith(("fhr", "ctg", "prolonged", "tachysystole"))
    if fetal and (about_fetus or not leads):
        begin_s = max(math.floor(at_s / 60) * 60 - CTG_S + 240, 0)
        return Window(fetal, begin_s, begin_s + CTG_S)
    begin_s = max(at_s - CONTEXT_S[0], 0)
    return Window(leads, begin_s, begin_s + sum(CONTEXT_S)) if leads and occurrence.first.code != "apnea" else None


def _escalation(occurrence: Occurrence) -> str:
    if occurrence.escalated_s is None:
        return ""
    return f", escalated at {clock(max(occurrence.escalated_s, 0))}: {occurrence.message}"


def _strip(number: int, occurrence: Occurrence, window: Window | None, digest: Digest) -> Markup:
    alarm, at_s = occurrence.first, max(occurrence.first.at, 0)
    if window is None:
        drawing = strips.beat_strip(at_s, digest, 900 if alarm.code == "apnea" else 120)
    elif next(iter(window.samples)).kind is Kind.ECG:
        drawing = strips.ecg_strip(window, at_s, digest)
    else:
        drawing = strips.ctg_strip(window, digest, [at_s], toco_mm=20)
    evidence = "; ".join(": ".join(named(key, value)) for key, value in alarm.evidence.items())
    heading = tag(
        "h3",
        f"{number}. {alarm.message} at {clock(at_s)}{_escalation(occurrence)} ",
        _badge(*[occurrence.priority] * 2),
    )
    return tag("div", heading, tag("p", evidence, class_="aside"), drawing, class_="alarm", id=f"alarm-{number}")


def _alarms(review: Review, digest: Digest, windows: dict[str, Window | None]) -> Markup:
    if not digest.alarms:
        return section("Alarms", tag("p", "There were none."))
    rows, drawn, start = [], [], review.recording.start
    for number, (key, each) in enumerate(digest.alarms.items(), 1):
        at_s = max(each.first.at, 0)
        when = clock(at_s) if each.first.at >= 0 else "before the start"
        rows.append(
            (
                tag("a", number, href=f"#alarm-{number}") if key in windows else number,
                f"{when} ({start + timedelta(seconds=each.first.at):%H:%M:%S}{review.zone})" if start else when,
                _badge(each.priority, each.priority),
                each.first.message + _escalation(each),
                "to the end" if each.ended_s is None else clock(max(round(each.ended_s - at_s), 0)),
                "no" if each.acknowledged_s is None else clock(max(each.acknowledged_s, 0)),
            )
        )
        if key in windows:
            drawn.append(_strip(number, each, windows[key], digest))
    head = ("", "Announced", "Priority", "Alarm", "Lasted", "Acknowledged")[: 6 if review.stored else 5]
    limit = f" Only the {MAX_STRIPS} gravest and earliest have a strip." * (len(rows) > len(drawn))
    key_text = tag("p", f"On each strip, a dashed line marks the moment of the alarm.{limit}", class_="aside")
    return section("Alarms", key_text, table(head, [row[: len(head)] for row in rows]), *drawn)


def _fetal_trace(digest: Digest, rows: list[Window], end_s: float) -> Markup | None:
    if not rows:
        return None
    moments_s = [each.first.at for each in digest.alarms.values()]
    traces = [tag("span", c.name, class_=f"key {style}") for c, style in strips.fetal_styles(rows[0].samples).items()]
    key = tag(
        "p",
        *traces,
        tag("span", "baseline", class_="key baseline"),
        "1 cm/min and 20 bpm/cm, as recorded. Accelerations (A) and decelerations are shaded, bars mark contractions, "
        "and dashed lines alarms.",
        f" Only the last {MAX_CTG_S / 3600:g} hours are drawn." if end_s > MAX_CTG_S else None,
        class_="aside",
    )
    return section("Cardiotocogram", key, *(strips.ctg_strip(row, digest, moments_s) for row in rows))


def _log(digest: Digest) -> Markup | None:
    rows = [(clock(max(note.t, 0)), note.kind, note.text, (note.values or {}).get("by") or "") for note in digest.notes]
    return section("Log", table(("Time", "Kind", "Entry", "By"), rows)) if rows else None


def render(review: Review, done: Callable[[float], None] = lambda share: None) -> str:
    """The page. It has no script, and loads nothing."""
    digest = Digest(review.events(done))
    recording, end_s = review.recording, review.end_s
    gravest = sorted(digest.alarms, key=lambda key: -RANK[digest.alarms[key].priority])[:MAX_STRIPS]
    windows = {key: _window(recording.channels, digest.alarms[key]) for key in gravest}
    fetal = [channel for channel in recording.channels if channel.kind in _FETAL]
    begins_s = np.arange(max(end_s - MAX_CTG_S, 0) // CTG_S * CTG_S, end_s, CTG_S).tolist()
    rows = [Window(fetal, t, t + CTG_S) for t in begins_s] if any(c.kind is Kind.FHR for c in fetal) else []
    strips.fill([*filter(None, windows.values()), *rows], review.batches())
    synthetic = _badge("synthetic patient", "low") if recording.synthetic else None
    body = tag(
        "body",
        tag("header", tag("h1", recording.name, " ", synthetic), tag("p", NOTICE, class_="aside")),
        _summary(review, digest),
        _trends(digest, end_s),
        _alarms(review, digest, windows),
        heart.median_beats(digest),
        heart.variability(digest, end_s),
        heart.apnea(digest, end_s),
        _fetal_trace(digest, rows, end_s),
        _log(digest),
    )
    head = tag(
        "head",
        Markup('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'),
        Markup(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        tag("title", f"{recording.name}: Bedside report"),
        tag("style", Markup(resources.files("monitor.outputs.report").joinpath("report.css").read_text("utf-8"))),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
