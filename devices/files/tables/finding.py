"""Finding the table in a text: its separator, its header and its first row."""

import itertools
import re
from collections.abc import Iterator

from devices.channels import MAX_CHANNELS, VITALS_HZ, identify
from devices.files import cells
from devices.files.tables.grid import Grid, Text, is_blank, is_comment
from devices.headings import Column, column, role_of, unit_of
from devices.units import usual
from dsp.blocks import Kind
from dsp.errors import InputError

MAX_TITLE_ROWS = 200

_SEPARATORS = ("\t", ";", "|", ",", None, " ")
_CALIBRATION = {"CAL", "RAW", "UNCAL"}  # a row of these may stand between the names and the units


class NoTable(InputError):
    """The text holds no rows of numbers."""


def has_signal(columns: list[Column]) -> bool:
    return any(c.role == "signal" and identify(c.name)[0] in (None, Kind.ECG, Kind.FHR) for c in columns)


def has_vitals(columns: list[Column]) -> bool:
    return any(c.role == "signal" and identify(c.name)[0] in VITALS_HZ for c in columns)


def _filled(lines: list[str], k: int) -> Iterator[int]:
    return (j for j in range(k, len(lines)) if not is_blank(lines[j]) and not is_comment(lines[j]))


def _is_value(cell: str) -> bool:
    return cells.is_number(cell) or cells.is_time(cell) or cells.is_date(cell)


def _is_list(cell: str) -> bool:
    return bool(re.fullmatch(r"[\[({][\d\s.,;|]*[\])}]|\d[\d\s.,;|/]*", cell))


def _is_data(row: list[str]) -> bool:
    return all(_is_value(cell) or cells.is_missing(cell) for cell in row) and not all(map(cells.is_date, row))


def trimmed(row: list[str]) -> list[str]:
    while row and not row[-1]:
        row = row[:-1]
    return row


def _with_units(columns: list[Column], row: list[str]) -> list[Column] | None:
    """The columns with the units of this row, if it is a row of units."""
    if any(map(cells.is_number, row)) or not any(map(usual, row)) or any(row[len(columns) :]):
        return None
    result = []
    for old, cell in zip(columns, row + [""] * len(columns), strict=False):
        unit = old.unit or unit_of(cell) or (None if cells.is_missing(cell) else cell.strip("()[]"))
        result.append(Column(old.name, unit, role_of(old.name, unit) if old.role in ("other", "rr") else old.role))
    return result


def _under(text: Text, k: int, separator: str | None, strict: bool) -> tuple[int, Grid] | None:
    """The table whose header is line `k`, if it is one, and how many of its columns are known."""
    lines = text.lines
    header = cells.split(re.sub(r"^\s*[#%]+ ?(?![,;\t])", "", lines[k]), separator)
    if (separator and len(header) < 2) or any(map(_is_value, header)) or all(map(cells.is_missing, header)):
        return None
    if len(header) > 4 * MAX_CHANNELS:
        raise InputError(f"it has {len(header)} columns; the limit is {MAX_CHANNELS}")
    below = [*itertools.islice(_filled(lines, k + 1), 7)]
    rows = [cells.split(lines[j], separator) for j in below]
    if separator and not any(len(row) > 1 for row in rows[:5]):
        return None
    columns = [column(cell) for cell in header]
    if rows and {"CAL"} <= set(trimmed(rows[0])) <= _CALIBRATION:
        for each, mark in zip(columns, rows.pop(0), strict=False):
            each.role = each.role if mark == "CAL" else "unwanted"
    if rows and (units := _with_units(columns, rows[0])):
        columns, rows = units, rows[1:]
    if not rows:
        return None
    known, first = [i for i, c in enumerate(columns) if c.role not in ("other", "unwanted")], rows[0]
    own = [(columns[i].role, first[i]) for i in known if i < len(first)]
    if separator is None and any(cells.is_time(row[0]) for row in rows):
        return None
    if not known and sum(map(bool, header[1:])) < sum(map(bool, first[1:])) / 2:
        return None  # a title
    if strict and not all(_is_value(x) or cells.is_missing(x) or (role == "rr" and _is_list(x)) for role, x in own):
        return None
    if not strict and (is_comment(lines[k]) or (len(known) < 2 and not any(columns[i].unit for i in known))):
        return None
    if not known and not _is_data(first) and not _is_mostly_data(header, rows):
        return None
    if separator == " " and len(first) != len(header) and not (columns[-1].role == "rr" and len(known) > 1):
        return None
    return len(known), Grid(text, separator, columns, below[-len(rows)] + 1, header)


def _is_mostly_data(header: list[str], rows: list[list[str]]) -> bool:
    """Rows as wide as the header, with numbers in the same places and words or lists in the others."""
    places = {tuple(map(_is_value, row)) for row in rows}
    return len(rows) >= 5 and {len(row) for row in rows} == {len(header)} and any(map(all, zip(*places, strict=True)))


def _headless(text: Text, k: int) -> Grid | None:
    """The table of bare values that begins at line `k`, if one does."""
    lines = (text.lines[j] for j in _filled(text.lines, k))
    sample = [*itertools.islice((line for line in lines if line.strip() != cells.LEAD_OFF), 5)] or [cells.LEAD_OFF]
    for separator in ("\t", ";", "|", None, ",", " "):
        rows = [cells.split(line, separator) for line in sample]
        if separator and not any(separator in line.strip(" ") for line in sample[: 1 if len(rows[0]) > 1 else 5]):
            continue
        if separator is None and any(map(cells.is_time, sample)):
            continue
        labelled = separator and _is_value(rows[0][0]) and _is_labelled(rows)
        if (labelled or all(map(_is_data, rows))) and (
            separator is None or len(rows[0]) > 1 or _is_interval(sample[0])
        ):
            width = max(len(trimmed(row)) for row in rows)
            return Grid(text, separator, [Column(f"column {i + 1}", None, "other") for i in range(width)], k + 1)
    return None


def _is_labelled(rows: list[list[str]]) -> bool:
    """Rows of one width, whose words are short and in the same places, as the classes of beats are."""
    shapes = {tuple(map(_is_value, row)) for row in rows}
    return len(rows) >= 5 and len(shapes) == 1 and all(_is_value(x) or len(x) < 3 for row in rows for x in row)


def _is_interval(cell: str) -> bool:
    return cells.is_number(cell) and 200 <= cells.number(cell) <= 3000


def find_grid(text: Text, begin: int = 0) -> Grid:
    """The first header with a known signal over numbers; failing that, the first numbers, with what heads them."""
    lines = text.lines
    filled = list(itertools.islice((k for k in range(begin, len(lines)) if not is_blank(lines[k])), MAX_TITLE_ROWS))
    if not filled:
        raise NoTable("the file is empty")
    worded = [k for k in filled if re.search(r"[^\W\deE]", lines[k])]
    other: Grid | None = None
    # The second round takes a clear header over a bad first row, so that the error can name that row.
    for strict, k in itertools.product((True, False), worded):
        if found := [each for separator in _SEPARATORS if (each := _under(text, k, separator, strict))]:
            grid = max(found, key=lambda each: each[0])[1]
            if (
                has_signal(grid.columns)
                or has_vitals(grid.columns)
                or any(c.role in ("beat", "rr") for c in grid.columns)
            ):
                return grid
            other = other or (grid if strict and not is_comment(lines[k]) else None)
    bare = (_headless(text, k) for k in filled if not is_comment(lines[k]))
    if other := other or next(filter(None, bare), None):
        return other
    if len(filled) <= 2 and any(column(c).role != "other" for c in re.split(r"[,;\t|]", lines[filled[0]])):
        raise InputError("it has a header, but no rows of numbers")
    raise NoTable(
        f"it holds no table of numbers in its first {MAX_TITLE_ROWS} lines; it begins {lines[filled[0]][:60]!r}; "
        "for the log of a serial device, give --format lines"
    )
