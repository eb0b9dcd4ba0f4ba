"""A table that was found, and the numbers in its rows."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime

import numpy as np
from msgspec import Struct

from devices.files import cells
from devices.files.tables import scan
from devices.files.tables.spool import Rows
from devices.files.text import Chunk
from devices.headings import Column
from dsp.blocks import Array
from dsp.errors import InputError

_SHEET_ERROR = re.compile(r'"?#(N/?A|[A-Z/0]+[!?])')
_KEYED = re.compile(r"[A-Za-z]+=")
_SAMPLE_ROWS = 400


class Text(Struct):
    """Where a table's lines come from, and the first of them."""

    name: str
    chunks: Callable[[], Iterator[Chunk]]
    lines: list[str]


class Grid(Struct):
    text: Text
    separator: str | None
    columns: list[Column]
    first_line: int  # of data, counted from 1
    header: list[str] | None = None  # the columns' headings as they stand
    rate_hz: float | None = None  # as the lines above the table give it
    start: datetime | None = None
    day_first: bool = False
    decimal: bool = False  # whether a lone mark in a number is known to be the decimal one
    sections: dict[int, str] | None = None  # if not None, lines of `Key=` may come between the rows, and are kept here
    sample: list[list[str]] = []  # the first rows

    @property
    def headings(self) -> list[str]:
        return [(self.header or [])[k] if k < len(self.header or ()) else c.name for k, c in enumerate(self.columns)]

    def take_sample(self) -> None:
        self.sample = []
        for line in self.text.lines[self.first_line - 1 :]:
            if (row := self.cells_of(line)) and len(self.sample) < _SAMPLE_ROWS:
                self.sample.append(row)
            elif row:
                return

    def cells_of(self, line: str) -> list[str] | None:
        """None for a line that is no row."""
        if is_blank(line) or is_comment(line) or (self.sections is not None and _KEYED.match(line)):
            return None
        row = cells.split(line if self.sections is None else line.partition("#")[0], self.separator)
        return None if row == self.header else row

    def texts(self, k: int) -> list[str]:
        return [row[k] for row in self.sample if k < len(row) and not cells.is_missing(row[k])]

    def rows(
        self, wanted: Sequence[int], clock: cells.Clock | None = None, date: int | None = None, packed: bool = False
    ) -> Iterator[Rows]:
        """With a clock, the first wanted column holds times of day, whose dates may have a column of their own.

        If `packed`, the last wanted column may list several numbers, in its cell or past the table's last column. Each
        gets a row.
        """
        parser = _Parser(self, wanted, clock, date, packed)
        for first, data in self.text.chunks():
            if (skip := self.first_line - first) > 0:
                first, data = self.first_line, b"".join(data.split(b"\n", skip)[skip:])
            if data and len((block := parser.parse(first, data)).lines):
                yield block


class _Parser:
    """The kernel takes the plain rows. What it leaves is read here, where every spelling and every message is."""

    def __init__(
        self, grid: Grid, wanted: Sequence[int], clock: cells.Clock | None, date: int | None, packed: bool
    ) -> None:
        self._grid, self._wanted, self._clock, self._date, self._packed = grid, wanted, clock, date, packed
        self._marks = ["" if grid.decimal else cells.thousands_mark(grid.texts(k)) for k in wanted]
        self._commas = cells.lists_with_commas(grid.texts(wanted[-1])) if packed else False
        self._footer: InputError | None = None
        self._empty = True
        self._plan = np.full(len(grid.columns), scan.SKIP)
        self._plan[list(wanted)] = np.arange(len(wanted))
        if clock:
            self._plan[wanted[0]] = scan.CLOCK
        if date is not None:
            self._plan[date] = scan.DATE

    def _learn(self, rows: list[list[str]], values: Array, plain: Array) -> None:
        """What a mark in a number means, as soon as a column shows one. `rows` are those that are not plain."""
        for j, k in enumerate(self._wanted):
            unsure = self._marks[j] is None and not (self._clock and j == 0)
            listing = self._packed and self._commas is None and j == len(self._wanted) - 1
            texts = [row[k] for row in rows if k < len(row)] if unsure or listing else []
            if listing:
                self._commas = cells.lists_with_commas(texts)
            if unsure and any("," in cell or "." in cell for cell in texts):
                whole = [f"{x:.0f}" for x in values[plain, j][:_SAMPLE_ROWS].tolist() if not math.isnan(x)]
                self._marks[j] = cells.thousands_mark(texts + whole)

    def _scan(self, data: bytes) -> tuple[Array, Array, Array]:
        raw = np.frombuffer(data, np.uint8)
        count, separator = int(np.count_nonzero(raw == 10)), self._grid.separator
        values, starts = np.full((count, len(self._wanted)), np.nan), np.empty(count + 1, np.int64)
        plain = np.empty(count, bool)
        # Where a lone mark may stand for thousands or part two numbers, only numbers without it are plain.
        points = np.array([mark == "" or mark == "," for mark in self._marks])
        commas = np.array([mark == "" for mark in self._marks])
        commas[-1] &= self._commas is False
        scan.scan(raw, ord(separator or "\0"), self._plan, points, commas, values, starts, plain)
        spaced_clock = self._clock and separator == " "
        if self._footer or spaced_clock or any(self._grid.columns[k].words for k in self._wanted):
            plain[:] = False
        if self._clock:
            plain[:-1] &= plain[1:].copy()  # the clock has to see the last time before each change
            plain[[0, -1]] = False
        return values, starts, plain

    def parse(self, first: int, data: bytes) -> Rows:
        values, starts, plain = self._scan(data)
        lines = np.arange(first, first + len(plain))
        if plain.all():
            self._empty = False
            return Rows(values, lines)
        odd = np.flatnonzero(~plain)
        texts = [data[a:b].decode() for a, b in zip(starts[odd].tolist(), (starts[odd + 1] - 1).tolist(), strict=True)]
        rows = [self._row(first + k, line) for k, line in zip(odd.tolist(), texts, strict=True)]
        self._learn([row for row in rows if row], values, plain)
        within_s, first_plain = values[:, 0].copy(), int(np.argmax(plain)) if plain.any() else len(plain)
        copies, closed = np.ones(len(plain), int), 0 if self._footer else len(plain)
        found: list[list[float]] = []
        for k, row in zip(odd.tolist(), rows, strict=True):
            self._empty = self._empty and k < first_plain
            own = self._numbers(first + k, row) if row else []
            copies[k], closed = len(own), min(closed, k) if self._footer else closed
            found += own
        if self._footer and not np.isnan(values[closed:][plain[closed:]]).all():
            raise self._footer
        self._empty = self._empty and not plain.any()
        copies[closed:] = 0
        given = ~plain
        if (copies != 1).any():
            given, values, lines, within_s = (np.repeat(x, copies, axis=0) for x in (given, values, lines, within_s))
        values[given] = np.reshape(found, (-1, values.shape[1]))
        if self._clock and len(values):
            self._add_hours(values[:, 0], within_s, given)
        values[np.isinf(values)] = np.nan
        return Rows(values, lines)

    @staticmethod
    def _add_hours(times_s: Array, within_s: Array, given: Array) -> None:
        """A plain row lies in the hour of the last row that the clock has read."""
        read = np.flatnonzero(given)
        own_s = times_s[read]
        times_s[:] = np.repeat((own_s - within_s[read]).round(7), np.diff(read, append=len(given))) + within_s
        times_s[read] = own_s
        times_s.round(7, out=times_s)

    def _row(self, number: int, line: str) -> list[str] | None:
        if self._grid.sections is not None and _KEYED.match(line):
            self._grid.sections[number] = line
        return self._grid.cells_of(line)

    def _numbers(self, line: int, row: list[str]) -> list[list[float]]:
        """The rows of values that a row of cells gives."""
        grid, width = self._grid, len(self._grid.columns)
        spills = self._packed and self._wanted[-1] == width - 1
        if (any(row[width:]) and not spills) or (
            grid.separator == " " and len(row) < width - spills and cells.is_number(row[0])
        ):
            hint = "; a decimal comma needs another separator, or quotes" if grid.separator == "," else ""
            raise InputError(f"line {line} has {len(row)} cells, but the table has {width} columns{hint}")
        row = row + [""] * (width - len(row))
        try:
            values = [self._value(line, row, j) for j in range(len(self._wanted) - self._packed)]
            listed = [row[self._wanted[-1]], *filter(None, row[width:])] if self._packed else []
            found = [[*values, x] for cell in listed for x in self._several(line, cell)] if listed else [values]
        except InputError as error:
            timed = self._clock or grid.columns[self._wanted[0]].role == "time"
            if self._empty or any(
                row[k] and not row[k][0].isalpha()
                for k in self._wanted[: 1 if timed and row[self._wanted[0]].isalpha() else None]
            ):
                raise self._footer or error from None
            self._footer = self._footer or error  # words, or a total, may close a table, but not interrupt it
            return []
        if self._footer and not all(map(math.isnan, found[0])):
            raise self._footer
        self._empty = False
        return [] if self._footer else found

    def _several(self, line: int, cell: str) -> list[float]:
        try:
            if cell.isdecimal() or (self._marks[-1] and cells.is_number(cell)) or cells.is_missing(cell):
                return [cells.number(cell, self._marks[-1] or "")]
            return cells.several(cell, bool(self._commas))
        except ValueError:
            raise cells.bad_cell(line, self._grid.columns[self._wanted[-1]].name, cell, "number") from None

    def _value(self, line: int, row: list[str], j: int) -> float:
        cell, column = row[self._wanted[j]], self._grid.columns[self._wanted[j]]
        clock = None if j else self._clock
        try:
            if clock:
                return clock.seconds(f"{row[self._date]} {cell}" if self._date is not None and cell else cell)
            if column.words:
                return column.words.index(cell) if cell else math.nan
            return float(cell) if cell.isdecimal() else cells.number(cell, self._marks[j] or "")
        except ValueError:
            what = "time" if clock else " or ".join(column.words) or "number"
            raise cells.bad_cell(line, column.name, cell, what) from None


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\xa0')


def is_comment(line: str) -> bool:
    return line.lstrip(' "').startswith(("#", "%", "//", "----", "====", "```")) and not _SHEET_ERROR.match(line)
