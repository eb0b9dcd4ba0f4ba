"""Finding the table in a text file: its separator, its header and its rows."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from msgspec import Struct

from devices.channels import MAX_CHANNELS, TO_MV, identify
from devices.files import cells, text
from dsp.blocks import Array, Kind
from dsp.errors import InputError

TO_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
MAX_TITLE_ROWS = 200
_SAMPLE_ROWS = 2000

Role = Literal["time", "count", "beat", "rr", "signal", "other"]

_SEPARATORS = ("\t", ";", "|", ",", None, " ")
_SHEET_ERROR = re.compile(r'"?#(N/?A|[A-Z/0]+[!?])')
_SPELLINGS = {
    "s": "sec|secs|seconds?|sn|sek",
    "ms": "msecs?|millis|milliseconds?",
    "us": "[\u00b5\u03bc]s|usec|microseconds?",
    "ns": "nanoseconds?",
    "min": "mins|minutes?",
    "V": "v|volts?",
    "mV": "mv|millivolts?",
    "uV": "[u\u00b5\u03bc]v|\u00c2\u00b5v|microvolts?",
    "nV": "nv",
    "bpm": "1/min|beats/min",
    "mmHg": "mmhg",
}
_ROLES: dict[Role, str] = {
    "beat": r"beats?(times?)?|rpeaks?(times?)?",
    "rr": r"(rr|nn)(i|intervals?)?|ibi",
    "time": r"t|(elapsed|relative|phone|sensor|unix|epoch)?(date|time|stamp)+(utc)?|elapsed"
    r"|zeit|datum|temps|tiempo|zaman",
    "count": r"n|nseq|index|idx|samples?(number|no|index|interval)?|row|counter",
}


class Column(Struct):
    name: str
    unit: str | None
    role: Role
    words: tuple[str, ...] = ()  # if given, a cell is one of these, and its value is its place among them


def _unit(word: str) -> str | None:
    word = word.strip("()[] ")
    return next((unit for unit, others in _SPELLINGS.items() if re.fullmatch(f"(?i){unit}|{others}", word)), None)


def _role(name: str, unit: str | None) -> Role:
    key = re.sub(r"[\W_]", "", name.lower())
    if role := next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key)), None):
        return role
    return "signal" if identify(name)[0] or (unit or "").lower() in TO_MV else "other"


def column(cell: str) -> Column:
    """A heading such as `ECG (mV)`, `rr_ms` or `seconds`."""
    cell = unicodedata.normalize("NFKC", cell)
    name, unit = cell, None
    if found := re.fullmatch(r"(.*?)\s*[(\[](?:in )?([^()\[\]]*)[)\]]", cell[:200]):
        if _unit(found[2]) or not identify(found[2])[0]:
            name, unit = found[1], _unit(found[2]) or found[2]
        else:
            name = found[2]  # as in `ECG (V5)`
    elif (found := re.fullmatch(r"(.+?)(?:[ _]in)?[ _/,.-]+(\w+)", cell[:200])) and _unit(found[2]):
        if not re.search(r"(?i)( |lead.)v$", cell):  # that is the lead V
            name, unit = found[1], _unit(found[2])
    elif found := re.fullmatch(r"(.+)(Ms|Mv|Uv|Sec|Seconds)", cell[:200]):
        name, unit = found[1], _unit(found[2])
    elif _unit(cell) in TO_S and _unit(cell) != "min":
        return Column(cell, _unit(cell), "time")
    elif cell != "V" and (_unit(cell) or "").lower() in TO_MV:
        unit = _unit(cell)
    return Column(name or cell, unit, _role(name, unit))


class Rows(Struct):
    """A block of rows: a column of values for each wanted column, and the line that each row is on."""

    values: Array
    lines: Array


class Grid(Struct):
    path: Path
    separator: str | None
    columns: list[Column]
    first_line: int  # of data, counted from 1
    titles: list[str]  # the lines above the header
    sample: list[list[str]]  # the first rows
    header: list[str] | None = None

    @property
    def has_signal(self) -> bool:
        return any(c.role == "signal" and identify(c.name)[0] in (None, Kind.ECG, Kind.FHR) for c in self.columns)

    def texts(self, k: int) -> list[str]:
        return [row[k] for row in self.sample if k < len(row) and not cells.is_missing(row[k])]

    def rows(
        self, wanted: Sequence[int], clock: cells.Clock | None = None, date_column: int | None = None
    ) -> Iterator[Rows]:
        """With a clock, the first wanted column holds times of day, whose dates may have a column of their own."""
        marks = [cells.thousands_mark(self.texts(k)) for k in wanted]
        footer: InputError | None = None
        empty = True
        for first, lines in text.blocks(self.path):
            skip = max(self.first_line - first, 0)
            first, lines = first + skip, lines[skip:]
            found = None if clock or footer or any(marks) else self._plain(lines, wanted)
            if found is not None:
                empty = False
                yield Rows(found, np.arange(first, first + len(found)))
                continue
            numbers, table = self._split(first, lines)
            for j, k in enumerate(wanted):
                marks[j] = cells.thousands_mark([row[k] for row in table]) if marks[j] is None else marks[j]
            values, kept = [], []
            for line, row in zip(numbers, table, strict=True):
                try:
                    parsed = self._parse(line, row, wanted, marks, clock, date_column)
                except InputError as error:
                    if empty or any(row[k] and not row[k][0].isalpha() for k in wanted):
                        raise footer or error from None
                    footer = footer or error  # words alone may close a table, but not interrupt it
                    continue
                if footer and not all(map(math.isnan, parsed)):
                    raise footer
                if not footer:
                    empty = False
                    values.append(parsed)
                    kept.append(line)
            if values:
                x = np.array(values)
                yield Rows(np.where(np.isfinite(x), x, np.nan), np.array(kept))

    def _plain(self, lines: list[str], wanted: Sequence[int]) -> Array | None:
        """The values, if all lines are full rows of bare numbers, which NumPy reads ten times as fast."""
        joined, gaps = "\n".join(lines), len(self.columns) - 1
        if not joined.strip() or '"' in joined or "#" in joined or self.separator == " ":
            return None
        if mark := self.separator:
            # NumPy refuses a row without the last wanted column, so then the right total leaves no row too long.
            full = gaps in wanted and joined.count(mark) == gaps * len(lines)
            if not full and any(line.count(mark) not in (gaps, gaps + line.endswith(mark)) for line in lines):
                return None
        try:
            x: Array = np.loadtxt(lines, delimiter=self.separator or "\x1f", usecols=wanted, comments=None, ndmin=2)
        except ValueError:
            return None
        return np.where(np.isfinite(x), x, np.nan) if len(x) == len(lines) else None

    def _split(self, first: int, lines: list[str]) -> tuple[list[int], list[list[str]]]:
        numbers, table, width = [], [], len(self.columns)
        for number, line in enumerate(lines, first):
            if _is_blank(line) or _is_comment(line):
                continue
            row = cells.split(line, self.separator)
            if row == self.header:
                continue
            if any(row[width:]) or (self.separator == " " and len(row) < width and cells.is_number(row[0])):
                hint = "; a decimal comma needs another separator, or quotes" if self.separator == "," else ""
                raise InputError(f"line {number} has {len(row)} cells, but the table has {width} columns{hint}")
            numbers.append(number)
            table.append(row + [""] * (width - len(row)))
        return numbers, table

    def _parse(
        self,
        line: int,
        row: list[str],
        wanted: Sequence[int],
        marks: Sequence[str | None],
        clock: cells.Clock | None,
        date_column: int | None,
    ) -> list[float]:
        values: list[float] = []
        for k, mark in zip(wanted, marks, strict=True):
            timed = clock if not values else None
            try:
                if timed:
                    dated = date_column is not None and row[k]
                    values.append(timed.seconds(f"{row[date_column or 0]} {row[k]}" if dated else row[k]))
                elif words := self.columns[k].words:
                    values.append(words.index(row[k]) if row[k] else math.nan)
                else:
                    values.append(float(row[k]) if row[k].isdecimal() else cells.number(row[k], mark or ""))
            except ValueError:
                what = "time" if timed else " or ".join(self.columns[k].words) or "number"
                raise cells.bad_cell(line, self.columns[k].name, row[k], what) from None
        return values


def _is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\xa0')


def _is_comment(line: str) -> bool:
    return line.lstrip(' "').startswith(("#", "%", "//", "----", "====")) and not _SHEET_ERROR.match(line)


def _filled(lines: list[str]) -> Iterator[str]:
    return (line for line in lines if not _is_blank(line) and not _is_comment(line))


def _sampled(grid: Grid, lines: list[str]) -> Grid:
    rows = itertools.islice(_filled(lines[grid.first_line - 1 :]), _SAMPLE_ROWS)
    grid.sample = [row for line in rows if (row := cells.split(line, grid.separator)) != grid.header]
    return grid


def _is_value(cell: str) -> bool:
    return cells.is_number(cell) or cells.is_time(cell) or cells.is_date(cell)


def _is_data(row: list[str]) -> bool:
    return all(_is_value(cell) or cells.is_missing(cell) for cell in row) and not all(map(cells.is_date, row))


def _trimmed(row: list[str]) -> list[str]:
    while row and not row[-1]:
        row = row[:-1]
    return row


def _with_units(columns: list[Column], row: list[str]) -> list[Column] | None:
    """The columns with the units of this row, if it is a row of units."""
    if any(map(cells.is_number, row)) or not any(map(_unit, row)) or any(row[len(columns) :]):
        return None
    result = []
    for old, cell in zip(columns, row + [""] * len(columns), strict=False):
        unit = old.unit or _unit(cell) or (None if cells.is_missing(cell) else cell.strip("()[]"))
        result.append(Column(old.name, unit, old.role if old.role != "other" else _role(old.name, unit)))
    return result


def _under(path: Path, lines: list[str], k: int, separator: str | None, strict: bool) -> tuple[int, Grid] | None:
    """The table whose header is line `k`, if it is one, and how many of its columns are known."""
    header = cells.split(re.sub(r"^\s*[#%]+ ?(?![,;\t])", "", lines[k]), separator)
    if (separator and len(header) < 2) or any(map(_is_value, header)) or not any(header):
        return None
    if len(header) > 4 * MAX_CHANNELS:
        raise InputError(f"it has {len(header)} columns; the limit is {MAX_CHANNELS}")
    columns = [column(cell) for cell in header]
    below = (j for j in range(k + 1, len(lines)) if not _is_blank(lines[j]) and not _is_comment(lines[j]))
    if (j := next(below, None)) is not None and (units := _with_units(columns, cells.split(lines[j], separator))):
        columns, j = units, next(below, None)
    if j is None:
        return None
    sample = [cells.split(lines[i], separator) for i in [j, *itertools.islice(below, 4)]]
    known = [i for i, c in enumerate(columns) if c.role != "other"]
    first = sample[0]
    if separator and not any(len(row) > 1 for row in sample):
        return None
    if strict and not all(_is_value(first[i]) or cells.is_missing(first[i]) for i in known if i < len(first)):
        return None
    if not strict and (_is_comment(lines[k]) or (len(known) < 2 and not any(columns[i].unit for i in known))):
        return None
    if not known and not _is_data(first):
        return None
    if separator == " " and len(first) != len(header):
        return None
    return len(known), Grid(path, separator, columns, j + 1, lines[:k], sample, header)


def _headless(path: Path, lines: list[str], k: int) -> Grid | None:
    """The table of bare values that begins at line `k`, if one does."""
    sample = list(itertools.islice(_filled(lines[k:]), 5))
    for separator in ("\t", ";", "|", None, ",", " "):
        rows = [cells.split(line, separator) for line in sample]
        if not rows or (separator and separator not in sample[0].strip(" ")):
            continue
        if all(map(_is_data, rows)):
            width = max(len(_trimmed(row)) for row in rows)
            return Grid(
                path,
                separator,
                [Column(f"column {i + 1}", None, "other") for i in range(width)],
                k + 1,
                lines[:k],
                rows,
            )
    return None


def find_grid(path: Path) -> Grid:
    """The first header with a known signal over numbers; failing that, the first numbers, with what heads them."""
    lines = text.first_lines(path)
    filled = list(itertools.islice((k for k, line in enumerate(lines) if not _is_blank(line)), MAX_TITLE_ROWS))
    if not filled:
        raise InputError("the file is empty")
    other: Grid | None = None
    # The second round takes a clear header over a bad first row, so that the error can name that row.
    for strict, k in itertools.product((True, False), filled):
        if found := [each for separator in _SEPARATORS if (each := _under(path, lines, k, separator, strict))]:
            grid = max(found, key=lambda each: each[0])[1]
            if grid.has_signal or any(c.role in ("beat", "rr") for c in grid.columns):
                return _sampled(grid, lines)
            other = other or (grid if strict and not _is_comment(lines[k]) else None)
    bare = (_headless(path, lines, k) for k in filled if not _is_comment(lines[k]))
    if other := other or next(filter(None, bare), None):
        return _sampled(other, lines)
    if len(filled) <= 2 and any(column(c).role != "other" for c in re.split(r"[,;\t|]", lines[filled[0]])):
        raise InputError("it has a header, but no rows of numbers")
    raise InputError(
        f"it holds no table of numbers in its first {MAX_TITLE_ROWS} lines; it begins {lines[filled[0]][:60]!r}"
    )
