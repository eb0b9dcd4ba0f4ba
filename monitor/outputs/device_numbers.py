"""Which of a device's own numerics may be shown now, and how they read on the screen and the terminal. No I/O."""

import math
import re
from collections.abc import Iterable
from datetime import datetime
from itertools import islice
from typing import Any, NamedTuple

from msgspec import Struct

from devices.numerics import MAX_NUMERICS, NAMES, UNITS, printable
from dsp.events import Alarm, Index

FRESH_S = 5.0  # an older number says its age
LONGEST_S = 150.0  # gateways send at least every 2 min
SPOT_S = 3600.0  # a cuff's reading stands this long
MISSED = 2.5  # a number is gone after this many of its own intervals
ARRESTS = ("asystole", "vfib", "pressure_flat")

# The serial drivers' indices: what their keys begin with, and how long a value holds. Some come only on a change.
_SERIAL = {
    "spo2": ("", math.inf),
    "temperature": ("", math.inf),
    "maternal_spo2": ("maternal_", None),
    "maternal_pressure": ("maternal_cuff_", SPOT_S),
    "maternal_temperature": ("maternal_", SPOT_S),
}
_UNITS = {ending: shown for shown, ending in UNITS.values() if ending}
_ENDING = re.compile(f"_({'|'.join(_UNITS)})$")
_PART = re.compile(r"_(systolic|diastolic|mean)(?=_|$)")
_WORDS = {"spo2": "SpO2", "cuff": "NIBP", "etco2": "etCO2", "qtc": "QTc", "maternal": "Mother", "temperature": "Temp"}
_WORDS |= {word: word.capitalize() for word in ("pulse", "resp", "perfusion", "airway", "pressure")}
_WORDS |= {f"av{limb}": f"aV{limb.upper()}" for limb in "rlf"}
_FIRST = {label: k for k, label in enumerate(("HR", "SpO2", "ABP", "ART", "NIBP", "Resp", "Pulse", "etCO2", "Temp"))}


class Number(NamedTuple):
    """`text` is None where there is nothing to trust. The three parts of a pressure are one number."""

    label: str
    text: str | None
    unit: str
    note: str
    doubtful: bool


class _Reading(Struct, gc=False):
    value: float | None
    about: dict[str, Any]
    at: float
    gaps_s: tuple[float, ...]  # the last two, between its messages
    holds_s: float | None


def is_from_device(index: Index) -> bool:
    return index.name == "device" or (index.name in _SERIAL and "percent" not in index.values)


class DeviceNumbers:
    def __init__(self) -> None:
        self._readings: dict[str, _Reading] = {}
        self._void_s = -math.inf  # what was measured before an arrest or a lost link says nothing of now

    def __bool__(self) -> bool:
        return bool(self._readings)

    def take(self, index: Index) -> None:
        """A message may hold only some numerics. One that has never had a value is a sensor that is not in use."""
        (prefix, holds_s), details, at = _SERIAL.get(index.name, ("", None)), index.details or {}, index.at
        for name, given in islice(index.values.items(), MAX_NUMERICS):
            value = given if type(given) in (int, float) and abs(given) < 1e12 else None
            last, about = self._readings.get(key := prefix + name), details.get(name)
            if last or (value is not None and len(self._readings) < MAX_NUMERICS):
                gaps_s = () if not last else (*last.gaps_s[-1:], at - last.at) if at > last.at else last.gaps_s
                self._readings[key] = _Reading(value, about if type(about) is dict else {}, at, gaps_s, holds_s)

    def take_alarm(self, alarm: Alarm) -> None:
        grave = alarm.code == "device_alert" and (alarm.priority, alarm.category) == ("high", "physiological")
        if alarm.state == "active" and (grave or alarm.code == "device_lost" or is_arrest(alarm)):
            self._void_s = max(self._void_s, alarm.t)

    def shown(self, now_s: float, standing: Iterable[Alarm]) -> list[Number]:
        """The vital signs first, then the others as they came."""
        active = [alarm for alarm in standing if alarm.state == "active"]
        lost, arrest = any(alarm.code == "device_lost" for alarm in active), any(map(is_arrest, active))
        groups: dict[str, dict[str, _Reading]] = {}
        for key, reading in self._readings.items():
            part = _PART.search(key)
            groups.setdefault(_PART.sub("_", key) if part else key, {})[part[1] if part else ""] = reading
        numbers = [self._number(key, parts, now_s, lost, arrest) for key, parts in groups.items()]
        return sorted(numbers, key=lambda number: _FIRST.get(number.label, len(_FIRST)))

    def _number(self, key: str, parts: dict[str, _Reading], now_s: float, lost: bool, arrest: bool) -> Number:
        newest, ending = max(parts.values(), key=lambda reading: reading.at), _ENDING.search(key)
        about, age_s, spot = newest.about, now_s - newest.at, "cuff" in key
        label = " ".join(_WORDS.get(word, word.upper()) for word in _ENDING.sub("", key).split("_") if word)
        if "" in parts and not (type(code := about.get("code")) is int and code in NAMES):
            label = str(about.get("label") or label)
        label, unit = printable(label), printable(str(about.get("unit", _UNITS[ending[1]] if ending else "")))
        # An oximeter keeps its last value for a while without a pulse, and one with its own time is from before.
        hidden = lost or (arrest and (spot or "spo2" in key or "measured" in about))
        texts = {part: _digits(each.value) for part, each in parts.items() if self._holds(each, now_s, spot)}
        if hidden or not texts:
            return Number(label, None, unit, "", False)
        text = texts.get("") or f"{texts.get('systolic', '-')}/{texts.get('diastolic', '-')}"
        text += f" ({texts['mean']})" if "mean" in texts else ""
        note = _time(about.get("measured"))
        if not note and age_s > FRESH_S and newest.holds_s != math.inf:
            note = f"{age_s:.0f} s ago" if age_s < 90 else f"{age_s / 60:.0f} min ago"
        return Number(label, text, unit, note, arrest or any(each.about.get("questionable") for each in parts.values()))

    def _holds(self, reading: _Reading, now_s: float, spot: bool) -> bool:
        usual_s = min(MISSED * max(reading.gaps_s, default=LONGEST_S), LONGEST_S)
        holds_s = 0.0 if reading.at < self._void_s else SPOT_S if spot else reading.holds_s or usual_s
        return reading.value is not None and now_s - reading.at <= max(holds_s, FRESH_S)


def is_arrest(alarm: Alarm) -> bool:
    return alarm.code in ARRESTS or (alarm.code == "pulse_lost" and alarm.priority == "high")


def _digits(value: float | None) -> str:
    return f"{round(value or 0, 2 if abs(value or 0) < 10 else 1) + 0:.12g}"


def _time(measured: object) -> str:
    """The device's own time of a reading, with its date unless that is today's."""
    try:
        moment = datetime.fromisoformat(str(measured)).astimezone()
    except (ValueError, OverflowError, OSError):
        return ""
    return moment.strftime("at %H:%M" if moment.date() == datetime.now().astimezone().date() else "%Y-%m-%d %H:%M")
