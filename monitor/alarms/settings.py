"""A bed's own alarm settings: the rules, changed by the configuration and at the bedside."""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct, structs

from dsp.errors import InputError
from dsp.events import Priority
from monitor.alarms.rules import ORDERED, RULES
from monitor.settings import convert, merged, unknown

MAX_DELAY_S = 3600.0


class _Changes(Struct):
    enabled: bool | None = None
    priority: Priority | None = None
    latching: bool | None = None
    delay_s: float | None = None
    clear_s: float | None = None


class AlarmSettings:
    def __init__(self, tables: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        self.rules = dict(RULES)
        self.limits = {code: {k: float(v.default) for k, v in rule.limits.items()} for code, rule in RULES.items()}
        self.delays_s: dict[str, float] = {}
        self.off: set[str] = set()
        self.changed: dict[str, Any] = {}  # since the configuration
        self.change(tables or {})
        self.changed = {}

    def change(self, tables: Mapping[str, Mapping[str, Any]]) -> None:
        """Apply all of the changes, by alarm code, or refuse them all."""
        rules, off = dict(self.rules), set(self.off)
        limits = {code: dict(values) for code, values in self.limits.items()}
        for code, table in tables.items():
            if code not in RULES:
                raise unknown(f"alarms.{code}", code, RULES)
            rule = rules[code]
            for key, value in table.items():
                if limit := rule.limits.get(key):
                    limits[code][key] = _number(f"alarms.{code}.{key}", value, limit.least, limit.most)
                elif key in ("delay_s", "clear_s"):
                    _number(f"alarms.{code}.{key}", value, 0, MAX_DELAY_S if rule.optional else 10)
                elif key not in _Changes.__struct_fields__:
                    raise unknown(f"alarms.{code}.{key}", key, [*rule.limits, *_Changes.__struct_fields__])
            changes = structs.asdict(convert(table, _Changes, f"alarms.{code}"))
            enabled = changes.pop("enabled")
            if enabled is False and not rule.optional:
                raise InputError(f"alarms.{code}.enabled: this alarm cannot be switched off")
            if enabled is not None:
                (off.discard if enabled else off.add)(code)
            rules[code] = structs.replace(rule, **{key: value for key, value in changes.items() if value is not None})
        for (low, low_key), (high, high_key) in ORDERED:
            if limits[low][low_key] >= limits[high][high_key]:
                raise InputError(
                    f"alarms.{low}.{low_key} ({limits[low][low_key]:g}) must be under "
                    f"alarms.{high}.{high_key} ({limits[high][high_key]:g})"
                )
        self.rules, self.off, self.changed = rules, off, merged(self.changed, tables)
        for code, values in limits.items():
            self.limits[code].update(values)  # in place, since the stages hold these
            self.delays_s[code] = rules[code].delay_s
        self.shown_limits = {code: values for code, values in limits.items() if values}  # a copy, which statuses share


def _number(key: str, value: Any, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        raise InputError(f"{key} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)
