"""A bed's latest values, and whether each may still go out as a number. No I/O."""

import math
from datetime import datetime
from typing import NamedTuple

from devices.numerics import MAX_NUMERICS, NAMES, UNITS
from dsp.events import Alarm, Index, Status
from monitor.outputs.device_numbers import is_arrest
from monitor.outputs.hl7 import codes

STALE_S = 5.0  # after the next one was due
AVERAGED_S = 5.0  # a number that comes this soon after a lethal alarm still holds beats from before it
SLOWEST_DEVICE_S = 120.0
FORGOTTEN_S = 600.0  # a device's stale number is sent as "no value" for this long


class Term(NamedTuple):
    code: int | str
    unit: int | str
    text: str = ""
    period_s: float = 0.0  # between two of them, where that is more than a second or two
    limits: tuple[str | None, str | None, str] | None = None  # the low alarm, the high one, and their limit's key


_OURS: dict[str, dict[str, Term]] = {
    "hr": {"bpm": Term(codes.HR, codes.BPM, limits=("hr_low", "hr_high", "bpm"))},
    "pulse": {"bpm": Term(codes.PULSE, codes.BPM)},
    "spo2": {"percent": Term(codes.SPO2, codes.PERCENT, limits=("spo2_low", None, "percent"))},
    "respiration": {"rate_per_min": Term(codes.RESP, codes.BREATHS, limits=("resp_low", "resp_high", "per_min"))},
    "pressure": {
        key: Term(code, codes.MMHG, limits=("pressure_low", "pressure_high", key))
        for code, (unit, key) in codes.SOURCES.items()
        if unit == codes.MMHG
    },
    "rhythm": {"name": Term("rhythm", "", "Rhythm", 10)},
    "ectopy": {"ventricular_per_min": Term(codes.PVC, codes.PER_MIN, period_s=60)},
    "intervals": {"qt_ms": Term(codes.QT, codes.MS, period_s=10), "qtc_ms": Term(codes.QTC, codes.MS, period_s=10)},
    "hrv": {"sdnn_ms": Term("sdnn", codes.MS, "SDNN", 30), "rmssd_ms": Term("rmssd", codes.MS, "RMSSD", 30)},
    "fhr": {
        "bpm": Term("fhr", codes.BPM, "Fetal heart rate", limits=("fhr_low", "fhr_high", "bpm")),
        "baseline_bpm": Term("fhr_baseline", codes.BPM, "Fetal baseline"),
    },
    "ctg_class": {"class": Term("ctg_class", "", "CTG class", 60)},
}
_OF_A_PULSE = ("hr", "pulse", "pressure_pulse", "spo2")
_UNIT_CODES = {shown: code for code, (shown, _) in UNITS.items()} | {"/min": codes.PER_MIN}


class Value(NamedTuple):
    term: Term
    value: float | str | None
    time: datetime  # of the measurement
    heard_s: float
    at: float
    good_s: float  # how long it holds
    place: int  # the same throughout a stay
    channel: str | None = None
    of_device: bool = False
    episodic: bool = False  # measured at some earlier time, as by a cuff


def _unit(code: int | str, shown: str) -> int | str:
    if shown.startswith("MDC ") and shown[4:].isdecimal():
        return int(shown[4:])
    if shown == "/min" and isinstance(code, int) and NAMES.get(code, "").endswith("resp"):
        return codes.BREATHS
    return _UNIT_CODES.get(shown, shown)


def _sure(value: object, valid: bool) -> float | str | None:
    """A doubtful number is withheld too, as a receiver may drop the flag that would say so."""
    fit = isinstance(value, str) or (isinstance(value, int | float) and math.isfinite(value))
    return value if valid and fit else None  # type: ignore[return-value]


class Values:
    """`now_s` is wall time."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._values: dict[tuple[str, str, str | None], Value] = {}
        self._places = 0
        self._grave: dict[str, Alarm] = {}  # those that are active
        self._grave_at = 0.0

    def take_alarm(self, alarm: Alarm) -> bool:
        """Returns whether it has made void all that was measured before it."""
        grave = _is_lethal(alarm) or alarm.code == "device_lost"
        new = self._grave.pop(alarm.id, None) is None
        if not grave or alarm.state != "active":
            return False
        self._grave[alarm.id] = alarm
        if new:
            self._grave_at = alarm.at
            self._values = {key: value._replace(value=None) for key, value in self._values.items()}
        return new

    def take(self, index: Index, now: datetime, now_s: float) -> None:
        valid = index.validity == "valid"
        for key, term in _OURS.get(index.name, {}).items():
            if key in index.values:
                if index.name == "pulse" and codes.is_pressure(index.values.get("source")):
                    term = term._replace(code=codes.PRESSURE_PULSE)
                value = Value(term, _sure(index.values[key], valid), now, now_s, index.at, term.period_s + STALE_S, 0)
                self._put((index.name, key, index.channel), value._replace(channel=index.channel))
        for key, about in (index.details or {}).items() if index.name == "device" else ():
            code, measured = about.get("code", key), about.get("measured")
            term = Term(code, _unit(code, about.get("unit", "")), about.get("label", ""))
            before = self._values.get(("device", key, None))
            # A device's pace shows only with its second number. A single reading has to last until the next message.
            period_s = self._interval_s if measured or before is None else now_s - before.heard_s
            time = _aware(measured) or now
            reading = _sure(index.values.get(key), valid and not about.get("questionable"))
            value = Value(term, reading, time, now_s, index.at, min(period_s, SLOWEST_DEVICE_S) + STALE_S, 0)
            self._put(("device", key, None), value._replace(of_device=True, episodic=bool(measured)))

    def current(self, status: Status, now_s: float) -> list[Value]:
        """All of them, with None for each that is not known to hold now."""
        self._values = {k: v for k, v in self._values.items() if not v.of_device or now_s - v.heard_s < FORGOTTEN_S}
        watched = status.stay == "admitted" and status.state != "ended"
        return [
            value
            if watched and self._holds(value, max(now_s - value.heard_s, status.at - value.at))
            else value._replace(value=None)
            for value in self._values.values()
        ]

    def _holds(self, value: Value, age_s: float) -> bool:
        """In an arrest only what is measured now goes out, and no device's word that the heart still beats."""
        if not any(map(_is_lethal, self._grave.values())):
            return age_s <= value.good_s
        of_a_pulse = value.of_device and isinstance(value.term.code, int) and NAMES.get(value.term.code) in _OF_A_PULSE
        early = value.term.unit and value.at < self._grave_at + AVERAGED_S
        if value.value and (early or (of_a_pulse and any(map(is_arrest, self._grave.values())))):
            return False
        return age_s <= STALE_S and not value.episodic and not (value.term.period_s and value.term.unit)

    def _put(self, key: tuple[str, str, str | None], value: Value) -> None:
        if key in self._values:
            self._values[key] = value._replace(place=self._values[key].place)
        elif not value.of_device or len(self._values) < MAX_NUMERICS:
            self._places += 1
            self._values[key] = value._replace(place=self._places)


def _is_lethal(alarm: Alarm) -> bool:
    of_device = (alarm.code, alarm.priority, alarm.category) == ("device_alert", "high", "physiological")
    return is_arrest(alarm) or of_device or alarm.code in ("vtach", "no_capture")


def _aware(text: str | None) -> datetime | None:
    try:
        return datetime.fromisoformat(text or "").astimezone()
    except (ValueError, OverflowError, OSError):
        return None


def limits(term: Term, status: Status) -> tuple[float | None, float | None]:
    """The alarm limits in force."""
    low, high, key = term.limits or (None, None, "")
    found = [None if code in status.alarms_off else status.limits.get(code or "", {}).get(key) for code in (low, high)]
    return found[0], found[1]
