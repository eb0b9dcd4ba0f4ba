"""A device's own alerts: PCD-04 in both its forms, and the rows of Philips. No I/O."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

from devices.hl7.reading import Segment, number
from devices.numerics import MAX_ALERTS, Alert
from dsp.events import Category, Priority

ALARM = 196616
PHILIPS = "MDIL-ALERT"
BRIEF_S, BRIEF_MOST_S = 10.0, 300.0  # how long an alert stands whose end will not be told

_FACETS = {"ALERT_SOURCE": 2, "EVENT_PHASE": 3, "INACTIVATION_STATE": 5, "_STATE": 4, "PRIORITY": 6, "ALERT_TYPE": 7}
_PRIORITIES: dict[str, Priority] = {"PH": "high", "PM": "medium", "PL": "low"}
_LETHAL = (199684, 199806, 199832)
_LONG_AGO_S = -math.inf


@dataclass
class Notice:
    """What one message says of one alert."""

    alert: Alert | None  # None when it is over
    what: tuple[object, ...]  # the same in each message about it, and in others of its kind
    id: tuple[str, str] = ("", "")  # of its first message, with the namespace
    follows: bool = False  # whether that is an earlier one
    starts: bool = False
    stamp_s: float | None = None
    brief: bool = False  # its end will not be told


def _facets(rows: Sequence[Segment]) -> dict[int, Segment]:
    """Makers number the attributes differently, so their names count, and then the last part of OBX-4."""
    facets: dict[int, Segment] = {}
    for row in rows:
        name, place = row.text(3, 2), row.text(4).split(".")
        if not (row.text(2) or row.text(5)):  # it describes a device
            continue
        facet = next((k for end, k in _FACETS.items() if "_ATTR_" in name and name.endswith(end)), None)
        if facet is None and len(place) > 4 and re.fullmatch("[1-7]", place[-1]):
            facet = int(place[-1])
        facets.setdefault(facet or (2 if 1 in facets else 1), row)
    return facets


def read_alarm(
    request: Segment, rows: Sequence[Segment], stamp: Callable[[Segment], float | None], clean: Callable[[str], str]
) -> Notice | None:
    """One OBR of a PCD-04 message."""
    facets = _facets(rows)
    if 1 not in facets:
        return None
    event, source, *others = (facets.get(k, Segment()) for k in range(1, 8))
    phase, state, _, rank, kind = (row.text(5).upper() for row in others)
    field = 5 if event.code(3) == ALARM else 3  # the technical form has the event as its value
    code, name = event.code(field), event.text(field, 2) or event.text(field)
    text = event.text(5, 9) or (event.text(5) if field == 3 and not event.text(5, 2) else "")
    text = clean(text or (name.removeprefix("MDC_EVT_").replace("_", " ") if name.startswith("MDC_") else name))
    value = number(source.text(5)) if source.text(2) == "NM" else None
    source_code = source.code(5 if "ALERT_SOURCE" in source.text(3, 2) or source.code(3) == 68480 else 3)

    flags = [rank, kind, *event.repetitions(8)]
    rank = next((flag for flag in flags if flag in (*_PRIORITIES, "PN")), "PH" if code in _LETHAL else "PM")
    kind = next((flag for flag in flags if flag in ("SP", "ST", "SA")), "SP" if field == 3 or code in _LETHAL else "")
    quiet = [word for word in others[2].repetitions(5) if re.fullmatch(r"(audio|alarm|alert)-\w{1,20}", word)]
    evidence: dict[str, Any] = {"code": code, "source": source_code, "value": value}
    evidence |= {"silenced": bool(quiet) or None, "latched": state == "LATCHED" or None}
    brief = phase in ("TPOINT", "START_ONLY")
    over = state in ("INACTIVE", "OFF") or (phase in ("END", "RESET", "STOP") and state != "LATCHED")
    alert = None
    if rank != "PN" and (brief or not over):  # PN is a state that is no alarm, such as a sender's heartbeat
        category: Category = "physiological" if kind == "SP" else "technical"
        alert = Alert(text, _PRIORITIES[rank], category, {k: v for k, v in evidence.items() if v is not None})
    parent = request.text(29, 2), request.text(29, 2, 2)
    return Notice(
        alert,
        (code or clean(event.text(field)) or text, source_code, event.text(4)),
        parent if parent[0] else (request.text(3), request.text(3, 2)),
        follows=bool(parent[0]),
        starts=phase == "START",
        stamp_s=stamp(event),
        brief=brief,
    )


def read_philips(row: Segment, clean: Callable[[str], str]) -> Notice | None:
    if not (text := clean(row.text(5))):
        return None
    grade = row.text(3, 2).lower()
    high = row.text(3) == "1" or "red" in grade or "severe" in grade or text.startswith(("***", "!!!"))
    priority: Priority = "high" if high else "low" if "soft" in grade else "medium"
    alert = Alert(text.strip("*! ") or text, priority, "technical" if "inop" in grade else "physiological")
    return Notice(alert, (PHILIPS, re.sub(r"\b[\d.]+", "", text)), brief=True)  # its text holds the latest value


@dataclass
class _Entry:
    device: object
    notice: Notice
    alert: Alert
    onset_s: float | None
    heard_s: float


class Standing:
    """The alerts that stand at one bed. In doubt one goes on: to end another's by mistake would hide it."""

    def __init__(self) -> None:
        self._entries: dict[str, _Entry] = {}
        self._count = count(1)

    @property
    def alerts(self) -> dict[str, Alert]:
        return {key: entry.alert for key, entry in self._entries.items()}

    def take(self, device: object, notice: Notice, now_s: float) -> bool:
        """Returns False if there is no room for it."""
        key, alert = self._find(device, notice), notice.alert
        if alert is None:
            self._entries.pop(key or "", None)
        elif key:
            entry = self._entries[key]
            entry.alert, entry.heard_s = alert, now_s
        else:
            self._drop(lambda entry: entry.device == device and _supersedes(notice, entry))
            if len(self._entries) >= MAX_ALERTS * (2 if alert.priority == "high" else 1):
                return False
            self._entries[f"alert {next(self._count)}"] = _Entry(device, notice, alert, notice.stamp_s, now_s)
        return True

    def age(self, device: object, now_s: float) -> None:
        """The device has sent its numbers, and with them any brief alert that goes on."""
        self._drop(lambda e: e.notice.brief and now_s - e.heard_s > (BRIEF_S if e.device == device else BRIEF_MOST_S))

    def _drop(self, chosen: Callable[[_Entry], bool]) -> None:
        self._entries = {key: entry for key, entry in self._entries.items() if not chosen(entry)}

    def _find(self, device: object, notice: Notice) -> str | None:
        """By the id where the message names one, and by its kind where not. A start has to agree in both."""
        found = []
        for key, entry in self._entries.items():
            (name, space), (its_name, its_space) = notice.id, entry.notice.id
            same_id = name == its_name and (space == its_space or not (space and its_space))
            alike = notice.what == entry.notice.what
            if same_id if notice.follows else alike and (same_id or not notice.starts):
                found.append((entry.device == device, alike, same_id, key))
        best = max(found, key=lambda each: each[:3], default=None)
        return best[3] if best and (best[0] or (best[1] and best[2])) else None  # the device may have a new address


def _supersedes(notice: Notice, entry: _Entry) -> bool:
    """The same alert starts anew, so the end of the last one was lost."""
    same = notice.what == entry.notice.what and notice.alert is not None and notice.alert.text == entry.alert.text
    later = (notice.stamp_s or _LONG_AGO_S) > (entry.onset_s or math.inf)
    return notice.starts and same and later and not entry.alert.evidence.get("latched")
