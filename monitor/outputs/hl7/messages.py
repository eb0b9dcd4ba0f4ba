"""The text of PCD-04 and PCD-01 messages. No I/O."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import count
from typing import Any

from msgspec import Struct

from devices.hl7.writing import APPLICATION, UTF_8, VERSION, decimal, encoded, joined, segment, stamp
from devices.numerics import LEADS
from dsp.events import Alarm, Status
from monitor.outputs.hl7 import codes
from monitor.outputs.hl7.codes import coded
from monitor.outputs.hl7.settings import Settings
from monitor.outputs.hl7.values import Value, limits

_PROFILES = {
    "R01": ("IHE_PCD_001", "1.3.6.1.4.1.19376.1.6.1.1.1"),
    "R40": ("IHE_PCD_ACM_001", "1.3.6.1.4.1.19376.1.6.1.4.1"),
}
_PRIORITIES = {"high": "PH", "medium": "PM", "low": "PL"}
_TYPES = {"physiological": "SP", "technical": "ST"}
_LEAD_CODES = {lead: code for code, lead in LEADS.items()}
_OURS, _THE_DEVICE = 1, 2  # the first part of OBX-4
_EQUIPMENT = {_OURS: APPLICATION, _THE_DEVICE: "DEVICE"}

Row = dict[int, object]


class Subject(Struct, frozen=True):
    """Whom a message is about. Bedside knows no patient, so the id is that of the stay."""

    bed: str
    stay_id: str
    synthetic: bool  # or played from a file


class Change(Struct):
    """What one message says of an alarm."""

    alarm: Alarm
    time: datetime
    audio_paused: bool = False
    restated: bool = False  # nothing has happened, but the receiver may have forgotten


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _range(low: float | None, high: float | None) -> str:
    if low is None or high is None:
        return f">{decimal(low)}" if low is not None else f"<{decimal(high)}" if high is not None else ""
    return f"{decimal(low)}-{decimal(high)}"


def _device_row(owner: int) -> Row:
    return {3: coded(codes.MONITOR), 4: f"{owner}.0.0.0", 11: "X", 18: _EQUIPMENT[owner]}


def _event_and_source(alarm: Alarm) -> tuple[int | str, int | str]:
    evidence = alarm.evidence
    if alarm.code == "device_alert":
        event, source = (evidence.get(key) if type(evidence.get(key)) is int else None for key in ("code", "source"))
        return event or alarm.code, source or codes.MONITOR
    event, source = codes.EVENTS.get(alarm.code, (alarm.code, codes.MONITOR))
    if source == codes.ECG:
        return event, _LEAD_CODES.get(alarm.channel or "", source)
    if source == codes.SYSTOLIC:
        beyond = evidence.get("limits", ())
        given = (code for code in (codes.SYSTOLIC, codes.MEAN, codes.DIASTOLIC) if codes.SOURCES[code][1] in beyond)
        return event, next(given, source)
    if source == codes.HR and alarm.channel == "pulse":
        return event, codes.PRESSURE_PULSE if codes.is_pressure(evidence.get("source")) else codes.PULSE
    return event, source or codes.MONITOR


def _phase(change: Change, first: bool) -> str:
    alarm = change.alarm
    if first and alarm.state != "inactive":
        return "start"
    if change.restated:
        return "continue"
    return "update" if alarm.phase == "end" and alarm.state == "latched" else alarm.phase  # `end` would close it


class Writer:
    def __init__(self, settings: Settings, run: str) -> None:
        self._settings, self._run, self._count = settings, run, count(1)

    def new_id(self) -> str:
        """It fits the 20 characters of older versions."""
        return f"{self._run[:10]}-{next(self._count):x}"

    def alarm(self, control_id: str, first_id: str | None, subject: Subject, change: Change, now: datetime) -> bytes:
        """`first_id` is that of the alarm's first message, and None in that one."""
        alarm, phase = change.alarm, _phase(change, first_id is None)
        event, source = _event_and_source(alarm)
        owner = _THE_DEVICE if alarm.code == "device_alert" else _OURS
        priority, kind = _PRIORITIES[alarm.priority], _TYPES[alarm.category]
        time = change.time - timedelta(seconds=max(0.0, alarm.at - alarm.t) if phase == "start" else 0)
        what: Row = {8: joined("A", priority, kind, by="~"), 14: stamp(time), 18: _EQUIPMENT[owner]}
        if alarm.category == "technical":
            value = joined(coded(event, alarm.message), *[""] * 5, alarm.message)
            what |= {2: "CWE", 3: coded(codes.ALARM), 5: value}
        else:
            what |= {2: "ST", 3: coded(event, alarm.message), 5: alarm.message}
        where: Row = {2: "CWE", 3: coded(codes.ALERT_SOURCE), 5: coded(source)}
        if alarm.category != "technical" and source in codes.SOURCES:
            unit, key = codes.SOURCES[source]
            where = {2: "NM", 3: coded(source), 6: coded(unit), 11: "X"}
            # Later events repeat the evidence of these, which is old by then.
            fresh = alarm.phase in ("start", "escalate") and not change.restated
            if fresh and _is_number(alarm.evidence.get(key)):
                where |= {5: decimal(alarm.evidence[key]), 11: "R", 14: stamp(change.time)}
        quiet = ["audio-paused"] * change.audio_paused + ["alert-acknowledged"] * alarm.acknowledged
        facets = {
            codes.PHASE: phase,
            codes.STATE: alarm.state,
            codes.INACTIVATION: joined(*quiet, by="~") or "enabled",
            codes.PRIORITY: priority,
            codes.TYPE: kind,
        }
        rows: list[Row] = [{2: "ST", 3: coded(code), 5: value} for code, value in facets.items()]
        rows = [{4: f"{owner}.1.1.1.{k}", 11: "R"} | row for k, row in enumerate([what, where, *rows], 1)]
        request: Row = {3: self._filler(control_id), 4: coded(codes.ALARM)}
        if first_id:
            request[29] = joined("", joined(first_id, self._settings.application, by="&"))
        return self._message("R40", control_id, subject, now, [(request, [_device_row(owner), *rows])])

    def values(
        self, control_id: str, subject: Subject, status: Status, values: Sequence[Value], now: datetime
    ) -> bytes:
        state = "ended" if status.state == "ended" else status.stay
        rows: dict[int, list[Row]] = {_OURS: [{2: "ST", 3: coded("stay", "Stay"), 4: "1.0.0.1", 5: state, 11: "R"}]}
        for each in values:
            term, owner = each.term, _THE_DEVICE if each.of_device else _OURS
            text = f"{term.text} ({each.channel})" if each.channel and term.text else term.text
            row: Row = {
                2: "NM" if each.of_device or term.unit else "ST",
                3: coded(term.code, text),
                4: f"{owner}.1.1.{each.place}",
                6: coded(term.unit),
                7: _range(*limits(term, status)),
                11: "X",
                18: _EQUIPMENT[owner],
            }
            if each.value is not None:
                row |= {5: each.value if isinstance(each.value, str) else decimal(each.value), 11: "R"}
                if each.of_device or term.period_s:
                    row[14] = stamp(each.time)
            rows.setdefault(owner, []).append(row)
        service = joined(182777000, "monitoring of patient", "SCT")
        groups: list[tuple[Row, list[Row]]] = [
            ({3: self._filler(f"{control_id}.{owner}"), 4: service}, [_device_row(owner), *own])
            for owner, own in rows.items()
        ]
        return self._message("R01", control_id, subject, now, groups)

    def _filler(self, name: str) -> str:
        return joined(name, self._settings.application)

    def _message(
        self, event: str, control_id: str, subject: Subject, now: datetime, groups: list[tuple[Row, list[Row]]]
    ) -> bytes:
        settings, (profile, oid) = self._settings, _PROFILES[event]
        header: Row = {
            3: settings.application,
            4: settings.facility,
            5: settings.receiving_application,
            6: settings.receiving_facility,
            7: stamp(now),
            9: joined("ORU", event, f"ORU_{event}"),
            10: control_id,
            11: "D" if subject.synthetic else "P",
            12: VERSION,
            15: "AL",
            16: "NE",
            18: UTF_8,
            21: joined(profile, "IHE PCD", oid, "ISO"),
        }
        lines = [
            segment("MSH", header),
            segment("PID", {3: joined(subject.stay_id, "", "", APPLICATION, "PI"), 5: joined(*[""] * 6, "U")}),
            segment("PV1", {2: "I", 3: joined(settings.unit, "", subject.bed)}),
        ]
        for k, (request, rows) in enumerate(groups, 1):
            lines.append(segment("OBR", {1: k, 7: stamp(now)} | request))
            lines += [segment("OBX", {1: j} | row) for j, row in enumerate(rows, 1)]
        return encoded(lines)
