"""HTML, with all text escaped unless it is marked as markup."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

_UNITS = {"mmhg": "mmHg"} | {
    "ms": "ms",
    "ms2": "ms\u00b2",
    "mv": "mV",
    "bpm": "bpm",
    "s": "s",
    "pct": "%",
    "percent": "%",
    "min": "min",
}


class Markup(str):
    __slots__ = ()


def safe(text: object) -> Markup:
    return text if isinstance(text, Markup) else Markup(html.escape(str(text)))


def join(parts: Iterable[object]) -> Markup:
    return Markup("".join(safe(part) for part in parts if part is not None))


def tag(name: str, *content: object, **attributes: object) -> Markup:
    """In an attribute's name, an underscore is dropped at the end (`class_`) and is a hyphen elsewhere."""
    pairs = ((key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items() if value is not None)
    written = "".join(f' {key}="{safe(value)}"' for key, value in pairs)
    return Markup(f"<{name}{written}>{join(content)}</{name}>")


def badge(priority: str, words: object = None) -> Markup:
    return tag("span", words or priority, class_=f"badge {priority}")


def table(head: Sequence[str], rows: Iterable[Sequence[object]], style: str | None = None) -> Markup:
    header = tag("thead", tag("tr", *(tag("th", cell) for cell in head))) if head else None
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("table", header, body, class_=style)


def two_tables(head: Sequence[str], rows: Sequence[Sequence[object]], style: str) -> Markup:
    half = -(-len(rows) // 2)
    return tag("div", table(head, rows[:half], style), table(head, rows[half:], style), class_="pair")


def figure(drawing: Markup, caption: object) -> Markup:
    return tag("figure", drawing, tag("figcaption", caption))


def section(title: str, *content: object) -> Markup:
    return tag("section", tag("h2", title), *content, id=title.lower().replace(" ", "-"))


def shown(value: Any, unit: str = "") -> str:
    """A value as a reader wants it, with about three figures."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "\u2013"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        text = f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 1 if abs(value) >= 10 else 2) + 0:g}"
        return f"{text} {unit}".rstrip()
    if isinstance(value, list):
        return ", ".join(shown(item, unit) for item in value)
    return str(value).replace("_", " ") if str(value).isidentifier() else str(value)


def named(key: str, value: Any) -> tuple[str, str]:
    """A key that may end in its unit, and its value, in words."""
    name, _, unit = key.rpartition("_")
    if name and unit in _UNITS and not name.endswith("_per"):
        return name.replace("_", " "), shown(value, _UNITS[unit])
    return key.replace("_", " "), shown(value)
