"""Tables under lines of `Key=` and values, as LabChart writes them. Each block of a recording repeats those lines."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime, timedelta

import numpy as np
from msgspec import Struct

from devices.files import cells
from devices.files.tables.grid import Grid
from devices.files.tables.spool import Spool
from devices.files.tables.stamps import Placed
from devices.units import TO_MV, TO_S, is_voltage, usual
from dsp.errors import InputError

_DAY_ZERO = datetime(1899, 12, 30, tzinfo=UTC)  # of spreadsheets
_UNKNOWN_GAP_S = 1.0


class Section(Struct):
    rate_hz: float
    names: list[str]
    units: list[str | None]
    start: datetime | None


def rate_of(number: str, unit: str) -> float:
    """From the time between two samples, which is often rounded: 2.77778 ms is 360 Hz."""
    step_s = cells.number(number) * TO_S.get(usual(unit) or "", 0) if cells.is_number(number) else 0
    if not 1e-7 < step_s < 1e4:
        raise InputError(f"its time between samples, {number[:20]} {unit[:20]}, is damaged")
    return float(round(1 / step_s)) if abs(1 - round(1 / step_s) * step_s) < 2e-5 else float(f"{1 / step_s:.9g}")


def section(lines: Iterable[str], separator: str) -> Section:
    rows = [cells.split(line, separator) for line in lines]
    keys = {row[0].rstrip("="): row[1:] for row in rows}
    number, _, unit = (keys.get("Interval") or [""])[0].partition(" ")
    names, start = keys.get("ChannelTitle") or keys.get("Range") or [], None
    while names and not names[-1]:
        names = names[:-1]
    units = []
    for k in range(len(names)):
        converted, measured = ("".join(keys.get(key, [])[k : k + 1]) for key in ("UnitName", "Range"))
        word = converted if converted.strip("*") else re.sub(r"^[^A-Za-z\u00b5\u03bc]*", "", measured)
        units.append(usual(word) or word or None)
    with contextlib.suppress(KeyError, IndexError, ValueError, OverflowError):
        start = _DAY_ZERO + timedelta(seconds=round(86400 * cells.number(keys["ExcelDateTime"][0]), 3))
    if "ChannelTitle" not in keys:
        names = [f"Channel {k + 1}" for k in range(len(names))]
    return Section(rate_of(number, unit), names, units, start)


def placer(grid: Grid, wanted: list[int], rows: Spool, notes: list[str]) -> Callable[[], Iterator[Placed]]:
    """Later blocks lie where their own start puts them, after a gap, and are brought to the first one's units."""
    separator = grid.separator or "\t"
    first = section(grid.text.lines[: grid.first_line - 1], separator)
    heads: dict[int, list[str]] = {}
    for number, line in (grid.sections or {}).items():
        heads[number] = [*heads.pop(number - 1, []), line]
    places = [k - (len(grid.columns) - len(first.names)) for k in wanted]
    starts, factors = [0], [np.ones(len(wanted))]
    for number, lines in heads.items():
        own, factor = section(lines, separator), np.ones(len(wanted))
        same = (own.rate_hz, own.names) == (first.rate_hz, first.names)
        for j, k in enumerate(places if same else ()):
            if is_voltage(new := own.units[k]) and is_voltage(old := first.units[k]):
                factor[j] = TO_MV[str(new).lower()] / TO_MV[str(old).lower()]
            else:
                same = same and own.units[k] == first.units[k]
        if not same:
            raise InputError(f"its rate, channels or units change at line {number}; export each block by itself")
        starts.append(
            round((own.start - first.start).total_seconds() * own.rate_hz) if own.start and first.start else 0
        )
        factors.append(factor)
    notes.append(f"it has {len(starts)} blocks; the time between them is kept as missing signal")
    edges = np.array(list(heads))

    def placed() -> Iterator[Placed]:
        count = current = 0
        for block in rows:
            owners = np.searchsorted(edges, block.lines)
            for owner in np.unique(owners).tolist():
                if owner != current:
                    current = owner
                    count = starts[owner] if starts[owner] >= count else count + round(_UNKNOWN_GAP_S * first.rate_hz)
                values = block.values[owners == owner].clip(-1e290, 1e290) * factors[owner]
                yield np.arange(count, count + len(values)), values
                count += len(values)

    return placed
