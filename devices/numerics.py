"""What a device has measured and concluded itself, in one form for all makers. Codes are MDC (IEEE 11073-10101)."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from dsp.events import Category, Index, Priority
from dsp.stage import Condition

MAX_NUMERICS, MAX_ALERTS, MAX_TEXT = 200, 50, 120
SPO2 = 150456

LEADS = {131329: "I", 131330: "II", 131389: "III", 131390: "aVR", 131391: "aVL", 131392: "aVF"}
LEADS |= {131331 + k: f"V{k + 1}" for k in range(6)} | {131395: "V", 131403: "MCL", 131404: "MCL1"}
_PRESSURES = {150020: "cuff", 150032: "art", 150036: "abp", 150044: "pap", 150084: "cvp", 153608: "icp"}
NAMES = {
    147842: "hr",
    148065: "pvc",
    148066: "pvc",
    149530: "pulse",
    149538: "pulse",
    149514: "pressure_pulse",
    192741: "cuff_pulse",
    SPO2: "spo2",
    150448: "perfusion",
    151562: "resp",
    151578: "resp",
    151570: "airway_resp",
    151728: "etco2",
    150344: "temperature",
    147232: "qt",
    147236: "qtc",
    **{code + 512: f"st_{lead.lower()}" for code, lead in LEADS.items()},
    **{
        code + k: f"{site}_{part}"
        for code, site in _PRESSURES.items()
        for k, part in enumerate(("systolic", "diastolic", "mean"), 1)
    },
}
# The unit as it is shown, and as a key ends.
UNITS = {
    262656: ("", ""),
    262688: ("%", "percent"),
    263442: ("mm", "mm"),
    264338: ("ms", "ms"),
    264608: ("/s", "per_s"),
    264640: ("Hz", "hz"),
    264672: ("/min", "per_min"),
    264864: ("bpm", "bpm"),
    264928: ("/min", "per_min"),
    265987: ("kPa", "kpa"),
    266016: ("mmHg", "mmhg"),
    266418: ("mV", "mv"),
    266419: ("uV", "uv"),
    266432: ("ohm", "ohm"),
    266560: ("°F", "f"),
    268192: ("°C", "c"),
}


class Numeric(NamedTuple):
    """`code` and `unit` are MDC numbers, or the maker's own text where there is none."""

    code: int | str
    value: float | None  # None where the device has no valid reading
    unit: int | str = ""
    label: str | None = None  # as the device calls it
    measured: str | None = None  # the device's time of an episodic reading, such as a cuff's, in ISO 8601
    questionable: bool = False


class Alert(NamedTuple):
    text: str
    priority: Priority
    category: Category
    evidence: Mapping[str, Any] = {}  # such as `code` and `source` as MDC numbers, and `silenced`


def printable(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text[: 4 * MAX_TEXT]).split())[:MAX_TEXT]


def _word(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", text[:60].lower()).strip("_")


def numerics(found: Iterable[Numeric]) -> Index:
    """The `device` index. Its keys end in the unit that the device used, and unknown codes pass too."""
    values: dict[str, float | None] = {}
    details: dict[str, Any] = {}
    for numeric, _ in zip(found, range(MAX_NUMERICS), strict=False):
        code, unit = numeric.code, numeric.unit
        name = NAMES.get(code, f"mdc_{code}") if isinstance(code, int) else _word(code) or "unnamed"
        shown, ending = UNITS.get(unit, (f"MDC {unit}", "")) if isinstance(unit, int) else (unit, _word(unit))
        key = first = "_".join(filter(None, (name, ending)))
        for copy in range(2, MAX_NUMERICS + 2):  # two sensors of one kind
            if key not in values:
                break
            key = f"{name}_{copy}{first.removeprefix(name)}"
        values[key] = numeric.value if numeric.value is not None and math.isfinite(numeric.value) else None
        about = {"label": printable(numeric.label or ""), "measured": numeric.measured}
        details[key] = {"code": code if isinstance(code, int) else printable(code), "unit": printable(shown)}
        details[key] |= {k: v for k, v in (about | {"questionable": numeric.questionable}).items() if v}
    index = Index(t=0.0, at=0.0, name="device", values=values, details=details)
    if all(value is None for value in values.values()):
        index.validity, index.reason = "unavailable", "the device has no value"
    return index


class Alerts:
    """The device's standing alerts by a key of the driver's, which becomes the alarm's `channel`.

    They outlast a lost link: only the device can say that one is over.
    """

    def __init__(self) -> None:
        self._standing: dict[str, Alert] = {}

    def set(self, key: str, alert: Alert | None) -> list[Condition]:
        """One alert began or changed, or with None ended. Past the limit only those of high priority get in."""
        before, channel = self._standing.get(key), printable(key)
        if alert == before:
            return []
        if alert is None:
            del self._standing[key]
            return [Condition(code="device_alert", at=0.0, present=False, channel=channel)]
        if before is None and len(self._standing) >= MAX_ALERTS * (2 if alert.priority == "high" else 1):
            return []
        self._standing[key] = alert
        return [
            Condition(
                code="device_alert",
                at=0.0,
                present=True,
                channel=channel,
                message=f"Device: {printable(alert.text) or 'an alert without a text'}",
                priority=alert.priority,
                category=alert.category,
                evidence=dict(alert.evidence),
            )
        ]

    def replace(self, alerts: Mapping[str, Alert]) -> list[Condition]:
        """The device has listed all that stand."""
        ended = [condition for key in list(self._standing) if key not in alerts for condition in self.set(key, None)]
        return ended + [condition for key, alert in alerts.items() for condition in self.set(key, alert)]
