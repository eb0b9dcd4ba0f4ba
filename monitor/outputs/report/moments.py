"""The moments that get a strip: alarms, and the rhythm at its usual and at its extremes."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dsp.blocks import Channel, Kind
from monitor.console import clock
from monitor.offline.figures import Figures, by_gravity
from monitor.offline.review import Occurrence
from monitor.offline.stretches import common
from monitor.offline.tally import Tally
from monitor.offline.window import Window
from monitor.outputs.report import beside, strips
from monitor.outputs.report.markup import Markup, badge, named, section, table, tag
from monitor.outputs.report.strips import CONTEXT_S, CTG_S, ECG_S, FETAL

MAX_STRIPS = 300
_OF_THE_FETUS = ("fhr", "ctg", "prolonged", "tachysystole", "toco")
# How an alarm's code begins, the waves that show it, and the seconds before and after it.
_WAVES = (
    (("no_breath", "resp_"), (Kind.RESP, Kind.SPO2), (70, 50)),
    (("desaturation", "spo2_low"), (Kind.SPO2, Kind.RESP), (120, 60)),
    (("spo2_lost",), (Kind.SPO2, Kind.PLETH), (30, 10)),
    (("pressure_",), (Kind.ABP, Kind.PLETH, Kind.ECG), (25, 15)),
    (("pulse",), (Kind.PLETH, Kind.ABP, Kind.ECG), (25, 15)),
)


class Example(NamedTuple):
    title: str
    at_s: float  # the middle of its strip
    window: Window


def _ecg_window(channels: Sequence[Channel], at_s: float) -> Window:
    begin_s = max(at_s - CONTEXT_S[0], 0)
    return Window(channels, begin_s, begin_s + sum(CONTEXT_S))


def _window(channels: Sequence[Channel], occurrence: Occurrence, end_s: float) -> Window | None:
    alarm = occurrence.first
    at_s, code = max(alarm.at, 0), alarm.code if alarm.code != "device_alert" else beside.meaning(alarm) or ""
    leads, fetal = strips.strip_leads(channels, alarm.channel), [c for c in channels if c.kind in FETAL]

    def of(*kinds: Kind) -> list[Channel]:
        return [c for kind in kinds for c in (leads[:1] if kind is Kind.ECG else channels) if c.kind is kind][:4]

    def around(waves: Sequence[Channel], before_s: float, after_s: float) -> Window | None:
        begin_s = max(min(at_s + after_s, end_s) - after_s - before_s, 0)
        return Window(waves, begin_s, begin_s + before_s + after_s) if waves else None

    for beginnings, kinds, (before_s, after_s) in _WAVES:
        if ("pulse" if alarm.channel == "pulse" else code).startswith(beginnings) and of(*kinds[:2]):
            return around(of(*kinds), before_s, after_s)
    if fetal and (code.startswith(_OF_THE_FETUS) or not leads):
        return Window(fetal, begin_s := max(math.floor(at_s / 60) * 60 - CTG_S + 240, 0), begin_s + CTG_S)
    if code == "apnea":
        return around(of(Kind.SPO2), 780, 120)
    if leads:  # with the wave that tells whether the heart pumps
        return _ecg_window(leads + of(Kind.ABP, Kind.PLETH)[:2], at_s)
    return around(of(Kind.ABP, Kind.PLETH, Kind.RESP, Kind.SPO2, Kind.OTHER), 25, 15)


def alarm_windows(tally: Tally, channels: Sequence[Channel], paired: Mapping[str, str]) -> dict[str, Window | None]:
    """By id, for our alarms and for the alerts that only the device gave."""
    alone = [each for key, each in tally.alerts.items() if key not in paired]
    alone = [each for each in alone if each.priority == "high" or beside.meaning(each.first)]
    gravest = by_gravity([*tally.alarms.values(), *alone])[:MAX_STRIPS]
    return {each.first.id: _window(channels, each, tally.end_s) for each in gravest if channels}


def _escalation(occurrence: Occurrence) -> str:
    if occurrence.escalated_s is None:
        return ""
    return f", escalated at {clock(occurrence.escalated_s)}: {occurrence.message}"


def _strip(number: int | None, occurrence: Occurrence, window: Window | None, tally: Tally) -> Markup:
    alarm, at_s = occurrence.first, max(occurrence.first.at, 0)
    if window is None:
        drawing = strips.beat_strip(at_s, tally, 900 if alarm.code == "apnea" else 120)
    elif (kind := next(iter(window.samples)).kind) is Kind.ECG:
        drawing = strips.ecg_strip(window, at_s + strips.AFTER_S - ECG_S, tally, at_s, concerned=alarm.channel)
    elif kind in FETAL:
        drawing = strips.ctg_strip(window, tally, [at_s], toco_mm=20)
    else:
        drawing = strips.wave_strip(window, at_s)
    evidence = "; ".join(": ".join(named(key, value)) for key, value in alarm.evidence.items()) if number else None
    title = f"{f'{number}. ' if number else ''}{alarm.message} at {clock(at_s)}{_escalation(occurrence)} "
    parts = tag("h3", title, badge(occurrence.priority)), tag("p", evidence, class_="aside"), drawing
    return tag("div", *parts, class_="alarm", id=number and f"alarm-{number}")


def alarms(tally: Tally, windows: Mapping[str, Window | None], *, stored: bool) -> Markup:
    if not tally.alarms:
        return section("Alarms", tag("p", "Bedside gave none."))
    rows, drawn = [], []
    for number, (key, each) in enumerate(tally.alarms.items(), 1):
        at_s = max(each.first.at, 0)
        rows.append(
            (
                tag("a", number, href=f"#alarm-{number}") if key in windows else number,
                tally.moment(each.first.at),
                badge(each.priority),
                each.first.message + _escalation(each) + " (in what is left out)" * tally.is_left_out(each),
                "to the end" if each.ended_s is None else clock(round(each.ended_s - at_s)),
                "no" if each.acknowledged_s is None else clock(each.acknowledged_s),
            )
        )
        if key in windows:
            drawn.append(_strip(number, each, windows[key], tally))
    head = ("", "Announced", "Priority", "Alarm", "Lasted", "Acknowledged")[: 6 if stored else 5]
    limit = f" Only the {MAX_STRIPS} gravest and earliest have a strip." * (len(rows) > len(drawn))
    key_text = tag("p", f"On each strip, a dashed line marks the moment of the alarm.{limit}", class_="aside")
    return section(
        "Alarms", key_text if drawn else None, table(head, [row[: len(head)] for row in rows], "listed"), *drawn
    )


def alert_strips(tally: Tally, windows: Mapping[str, Window | None]) -> Markup | None:
    drawn = [_strip(None, each, windows[key], tally) for key, each in tally.alerts.items() if key in windows]
    return section("Alerts that only the device gave", *drawn) if drawn else None


def examples(figures: Figures, channels: Sequence[Channel]) -> list[Example]:
    tally, row, leads = figures.tally, figures.row, strips.strip_leads(channels, None)
    if not leads:
        return []
    first_s = figures.counted[0][0] if figures.counted else 0.0
    if figures.resting:
        found = [("", t + ECG_S / 2) for t in np.arange(0, tally.end_s - 0.5, ECG_S).tolist()]
    else:
        usual_s = figures.holter and figures.holter.typical_s(figures.counted)
        found = [("At the median rate", usual_s) if usual_s else ("The beginning", first_s + ECG_S / 2)]
        for end in ("lowest", "highest"):
            if bpm := row.get(f"hr_{end}_bpm"):
                found.append((f"The {end} rate, {bpm:.0f} bpm", row[f"hr_{end}_at_s"]))
        if row.get("pauses"):
            length_s = row["longest_pause_s"]
            title = f"The longest pause, {'at least ' * row['longest_pause_open']}{length_s:.1f} s"
            found.append((title, row["longest_pause_at_s"] + min(length_s / 2, ECG_S / 2 - 1)))
        for x, kind in (("v", "ventricular"), ("s", "supraventricular")):
            if beats := row.get(f"{x}_longest_run_beats"):
                found.append((f"The longest {kind} run, {beats} beats", row[f"{x}_longest_run_at_s"] + ECG_S / 2 - 1.5))
        if afib := common(tally.spans("afib"), figures.counted):
            found.append(("Within the longest AF", sum(max(afib, key=lambda span: span[1] - span[0])) / 2))
    return [Example(title, at_s, _ecg_window(leads, 0 if figures.resting else at_s + 15)) for title, at_s in found]


def rhythm(tally: Tally, found: Sequence[Example]) -> Markup | None:
    drawn = []
    for title, at_s, window in found:
        begin_s = max(at_s - ECG_S / 2, 0)
        heading = tag("h3", f"{title}, from {tally.moment(begin_s)}" if title else f"From {begin_s:g} s")
        drawn.append(tag("div", heading, strips.ecg_strip(window, begin_s, tally, context=bool(title)), class_="alarm"))
    key = tag("p", "25 mm/s, unfiltered. The letters are the beats' labels.", class_="aside")
    return section("Rhythm strips", key, *drawn) if drawn else None
