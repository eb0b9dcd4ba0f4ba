"""The device's own alerts beside our alarms, and its numerics."""

import re
from collections.abc import Sequence

import numpy as np

from devices.numerics import NAMES
from dsp.events import Alarm
from monitor.console import clock
from monitor.offline.review import Occurrence
from monitor.offline.summary import lasting
from monitor.offline.tally import Tally
from monitor.outputs.hl7.codes import EVENTS
from monitor.outputs.report.markup import Markup, badge, join, section, table, tag, two_tables

APART_S = 30.0  # two alarms are of one event if no more than this lies between them

# Alarms that two monitors may give for the same event.
_KIN = (
    ("asystole", "pause", "extreme_brady", "no_capture"),
    ("vfib", "vtach"),
    ("vtach", "ventricular_run"),
    ("extreme_tachy", "svt", "hr_high"),
    ("extreme_brady", "hr_low"),
    ("bigeminy", "pvc_rate"),
    ("no_breath", "resp_low"),
    ("desaturation", "spo2_low"),
    ("pressure_flat", "pressure_low", "pressure_lost"),
    ("lead_off", "signal_lost"),
    ("noise", "rhythm_unknown", "lead_noisy"),
    ("spo2_lost", "pulse_lost"),
)
_SIDES = {EVENTS["hr_high"][0]: "high", EVENTS["hr_low"][0]: "low"}
_MEASURED = {"hr": "hr|pulse|pressure_pulse", "spo2": "spo2", "resp": "(airway_)?resp|rr", "pressure": r"(abp|art)\w*"}
_OF_THE_PROBE = ("spo2", "pulse")
# For alerts without a code that we know: a maker's own, such as the IntelliVue's for VF and AF.
_WORDS = {
    "asystole": "asystol",
    "vfib": r"\bv(ent\w*)?[ .-]*fib|\bvf\b",
    "vtach": r"(?<!non-sustain )\bv(ent\w*)?[ .-]*tach|\bvt\b",
    "afib": r"\ba(trial)?[ .-]*fib",
    "extreme_brady": "brady",
    "extreme_tachy": "tachy",
    "pause": "pause",
    "no_breath": "apno?e",
    "desaturation": "desat",
    "lead_off": r"leads? off",
}
_OWN_CODES = {258052: "vfib", 258504: "afib"}


def meaning(alert: Alarm) -> str | None:
    """The code of our alarm that says what the device's alert does."""
    code, measured = (x if isinstance(x := alert.evidence.get(key), int) else 0 for key in ("code", "source"))
    source, text = NAMES.get(measured, ""), alert.message.lower()
    if alert.category == "technical" and (source in _OF_THE_PROBE or "spo2" in text):
        return "spo2_lost"
    side = _SIDES.get(code) or (found[0] if (found := re.search(r"\b(high|low)\b", text)) else None)
    if side and alert.category == "physiological":
        what = next((ours for ours, names in _MEASURED.items() if re.search(rf"\b({names})\b", source or text)), None)
        if what or code in _SIDES:
            return f"{what}_{side}" if f"{what}_{side}" in EVENTS else None
    by_code = (ours for ours, (event, _) in EVENTS.items() if event == code)
    by_words = (ours for ours, words in _WORDS.items() if re.search(words, text))
    known = _OWN_CODES.get(code) or next(by_code, None) or next(by_words, None)
    # A code such as that for noise may be of any sensor.
    return None if alert.category == "technical" and source not in ("", "hr") else known


def _near(tally: Tally, a: Occurrence, b: Occurrence, apart_s: float) -> bool:
    return a.first.at <= tally.until_s(b) + apart_s and b.first.at <= tally.until_s(a) + apart_s


def pairs(tally: Tally) -> dict[str, str]:
    """For an alert's id, that of our alarm for the same event. Like goes to like first, then the nearest in time."""
    by_code: dict[str, list[Occurrence]] = {}
    for each in tally.alarms.values():
        by_code.setdefault(each.first.code, []).append(each)
    offers = []
    for alert in tally.alerts.values():
        if meant := meaning(alert.first):
            for code in {meant}.union(*(kin for kin in _KIN if meant in kin)):
                near = (ours for ours in by_code.get(code, ()) if _near(tally, alert, ours, APART_S))
                offers += [(code != meant, abs(x.first.at - alert.first.at), alert.first.id, x.first.id) for x in near]
    paired: dict[str, str] = {}
    taken = set()
    for _, _, theirs, ours in sorted(offers):
        if theirs not in paired and ours not in taken:
            paired[theirs] = ours
            taken.add(ours)
    return paired


def _words(each: Occurrence) -> str:
    return each.message.removeprefix("Device: ")


def _cell(each: Occurrence | None) -> Markup:
    return join([clock(each.first.at), " ", badge(each.priority), _words(each)] if each else ["\u2013"])


def _alone(tally: Tally, each: Occurrence, others: Sequence[Occurrence], side: str, other_side: str) -> str:
    meanwhile = list(dict.fromkeys(_words(other) for other in others if _near(tally, each, other, 0)))
    return f"Only {side}" + f"; meanwhile {other_side} had: {', '.join(meanwhile[:3])}" * bool(meanwhile)


def _comparison(tally: Tally, paired: dict[str, str]) -> list[Markup]:
    alarms, alerts, taken = list(tally.alarms.values()), list(tally.alerts.values()), set(paired.values())
    rows: list[tuple[Occurrence | None, Occurrence | None, str]] = []
    leads_s = []
    for alert in alerts:
        if ours := tally.alarms.get(paired.get(alert.first.id, "")):
            leads_s.append(lead_s := round(alert.first.at - ours.first.at, 1))
            first = f"{'Bedside' if lead_s > 0 else 'The device'}, by {lasting(abs(lead_s))}" if lead_s else "Together"
            rows.append((alert, ours, first))
        else:
            rows.append((alert, None, _alone(tally, alert, alarms, "the device", "Bedside")))
    rows += [(None, x, _alone(tally, x, alerts, "Bedside", "the device")) for x in alarms if x.first.id not in taken]
    rows.sort(key=lambda row: min(each.first.at for each in row[:2] if each))
    both = len(paired)
    words = f"Both gave {both}, only the device {len(alerts) - both}, only Bedside {len(alarms) - both}."
    if leads_s:
        median_s = float(np.median(leads_s))
        words += (
            f" Bedside came first in {sum(x > 0 for x in leads_s)} and the device in {sum(x < 0 for x in leads_s)};"
        )
        words += f" by the median, Bedside was {lasting(abs(median_s))} {'later' if median_s < 0 else 'earlier'}."
    limit = "An alert's time is when it reached Bedside, so the device may have sounded sooner. Limits may differ."
    cells = [(_cell(alert), _cell(ours), first) for alert, ours, first in rows]
    return [
        tag("p", words),
        tag("p", limit, class_="aside"),
        table(("The device", "Bedside", "First"), cells, "thirds"),
    ]


def device(tally: Tally, paired: dict[str, str]) -> Markup | None:
    if not tally.alerts and not tally.readings:
        return None
    parts = _comparison(tally, paired) if tally.alerts else [tag("p", "The device sent no alerts.")]
    rows = [
        (f"{key} ({x.label})" if x.label else key, *(f"{value:g}" for value in (x.lowest, x.highest, x.last)))
        for key, x in tally.readings.items()
    ]
    numerics = two_tables(("The device's own numerics", "Lowest", "Highest", "Last"), rows, "figures") if rows else None
    return section("Beside the device", *parts, numerics)
