"""Units as people and programs spell them."""

import re
import unicodedata

from dsp.blocks import UNCALIBRATED

TICKS = "1/1024s"  # Bluetooth chest straps count in these
SAMPLES = "samples"
TO_MV = {"v": 1000.0, "mv": 1.0, "uv": 0.001, "\u00b5v": 0.001, "\u03bcv": 0.001, "nv": 1e-6}
TO_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, TICKS: 1 / 1024}

_MICRO = "(?:[u\u03bc]|\u00c2\u03bc|micro ?)"
_SPELLINGS = {
    "s": "s|secs?|seconds?|sn|sek",
    "ms": "ms|msecs?|millis|milli ?sec(?:ond)?s?",
    "us": f"{_MICRO}s(?:ec|econds?)?",
    "ns": "ns|nanoseconds?",
    "min": "mins?|minutes?",
    TICKS: r"(?:1 ?/ ?)?1024(?:ths?)?(?: of a)?[ _]?(?:s|secs?|seconds?)?|s ?/ ?1024",
    "V": "v|volts?",
    "mV": "(?:m|milli ?)v(?:olts?)?",
    "uV": f"{_MICRO}v(?:olts?)?|\u043c\u043a\u0432",
    "nV": "nv",
    "bpm": "bpm|1/min|beats/min",
    "mmHg": "mmhg",
    UNCALIBRATED: UNCALIBRATED,
}
_ANY = re.compile("|".join(f"({pattern})" for pattern in _SPELLINGS.values()), re.IGNORECASE)


def usual(word: str | None) -> str | None:
    """The usual spelling of a unit, if it is one that is known."""
    found = _ANY.fullmatch(unicodedata.normalize("NFKC", (word or "")[:40]).strip("()[]* "))
    return list(_SPELLINGS)[(found.lastindex or 0) - 1] if found else None


def is_voltage(unit: str | None) -> bool:
    return (usual(unit) or "").lower() in TO_MV


def suits_ecg(unit: str | None) -> bool:
    return is_voltage(unit) or usual(unit) == UNCALIBRATED
