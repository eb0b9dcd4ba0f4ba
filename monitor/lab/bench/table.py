"""Tables of features and of labels, as CSV or Parquet."""

import csv
import itertools
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from devices.files import cells, text
from dsp.blocks import Array
from dsp.errors import InputError
from monitor.config.sources import blaming
from monitor.outputs.export.tables import cell
from monitor.settings import unknown

MAX_CELLS = 50_000_000
_SEPARATORS = (",", ";", "\t", "|")
_TRUTHS = {"true": 1.0, "false": 0.0}
_PARQUET_ROWS = 4096
_GUARD = re.compile(r"(^|[;\t\r\n])'(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")  # what `cell` puts before a formula


def parquet() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError("Parquet needs PyArrow: pip install 'bedside-monitor[parquet]'") from None
    return pyarrow


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def write_csv(path: Path, columns: Iterable[str], rows: Iterable[Mapping[str, Any]]) -> None:
    names = list(columns)
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, names))
        writer.writerows([cell(row.get(name)) for name in names] for row in rows)


def write_parquet(path: Path, columns: Mapping[str, set[str]], rows: Iterable[Mapping[str, Any]]) -> None:
    """`columns` has the names of the types that occur in each."""
    arrow, rows = parquet(), iter(rows)
    kinds = {
        name: arrow.bool_() if found == {"bool"} else arrow.float64() if found <= {"int", "float"} else arrow.string()
        for name, found in columns.items()
    }
    with arrow.parquet.ParquetWriter(path, arrow.schema(kinds)) as writer:
        while part := list(itertools.islice(rows, _PARQUET_ROWS)):
            values = {name: [row.get(name) for row in part] for name in kinds}
            for name in (name for name, kind in kinds.items() if kind == arrow.string()):
                values[name] = [x if x is None or isinstance(x, str) else str(cell(x)) for x in values[name]]
            writer.write_table(arrow.table(values, writer.schema))


def _number(text: str, thousands: str) -> float:
    return _TRUTHS[text.lower()] if text.lower() in _TRUTHS else cells.number(text, thousands)


class Table:
    """Columns by name, in any letter case. Those of a CSV file are kept as text until they are asked for."""

    def __init__(self, path: Path, columns: dict[str, Any], lines: Sequence[int], unit: str = "line") -> None:
        self.path, self._columns, self._lines, self._unit = path, columns, lines, unit
        self.names = list(columns)
        self._spelled = {name.lower(): name for name in columns} | {name: name for name in columns}

    def __len__(self) -> int:
        return len(self._lines)

    def __contains__(self, name: str) -> bool:
        return name in self._spelled or name.lower() in self._spelled

    def spelled(self, name: str) -> str:
        if name not in self:
            raise unknown(f"{self.path}: the column {name!r}", name, self.names[:40])
        return self._spelled.get(name) or self._spelled[name.lower()]

    def place(self, row: int) -> str:
        return f"{self.path}, {self._unit} {self._lines[row]}"

    def texts(self, name: str) -> list[str]:
        """An empty text is a missing value."""
        column = self._columns[self.spelled(name)]
        if isinstance(column, np.ndarray):
            return ["" if math.isnan(x) else str(x).removesuffix(".0") for x in column.tolist()]
        return ["" if cells.is_missing(x) else x for x in _GUARD.sub(r"\1", column.replace("\0", "\n\0")).split("\n\0")]

    def numbers(self, name: str) -> Array:
        column = self._columns[self.spelled(name)]
        if isinstance(column, np.ndarray):
            return column.astype(float)
        texts = column.split("\0")
        if "_" not in column:
            try:
                return np.array([text or "nan" for text in texts], float)
            except ValueError:
                pass
        values, thousands = np.empty(len(texts)), cells.thousands_mark(texts) or ""
        for row, each in enumerate(texts):
            try:
                values[row] = _number(each, thousands)
            except ValueError:
                raise InputError(f"{self.place(row)}: {name} is {each[:40]!r}, which is no number") from None
        return values

    def is_numeric(self, name: str) -> bool:
        """Whether it is meant to hold numbers, even if a few cells are spoiled."""
        texts = [each for each in self.texts(name) if each][:200]
        return 2 * sum(each.lower() in _TRUTHS or cells.is_number(each) for each in texts) >= len(texts) > 0

    def matrix(self, names: Sequence[str]) -> Array:
        x = np.column_stack([self.numbers(name) for name in names])
        return np.where(np.isfinite(x), x, np.nan)


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(f"it has more than {MAX_CELLS:,} cells; table fewer recordings or features")


def _check_names(names: Sequence[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f"it has two columns named {twice[0]!r}")


def _read_parquet(path: Path) -> Table:
    arrow, columns = parquet(), dict[str, Any]()
    try:
        file = arrow.parquet.ParquetFile(path)
        _check_size(file.metadata.num_rows, file.metadata.num_columns)
        whole = file.read()
        _check_names(whole.column_names)
        for name, column in zip(whole.column_names, whole.columns, strict=True):
            if arrow.types.is_floating(column.type):
                columns[name] = column.to_numpy()
            else:
                columns[name] = "\0".join("" if x is None else str(x).replace("\0", "") for x in column.to_pylist())
    except arrow.ArrowException as error:
        raise InputError(f"it is not a usable Parquet file: {error}") from None
    return Table(path, columns, range(1, whole.num_rows + 1), "row")


def _records(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, with their line numbers, from the header on."""
    lines = (line + "\n" for _, block in text.blocks(path) for line in block)
    head = list(itertools.islice(lines, 30))

    def usual_width(separator: str) -> int:
        widths = Counter(len(row) for row in csv.reader(head, delimiter=separator) if any(map(str.strip, row)))
        return max(widths, key=lambda width: (widths[width], width), default=0)

    def named(separator: str) -> int:
        """Decimal commas split the rows, but not the header."""
        rows = csv.reader(head, delimiter=separator)
        return max((len(row) for row in rows if not any(map(cells.is_number, row))), default=0)

    separator = max(_SEPARATORS, key=lambda each: (min(usual_width(each), named(each)), each != ",", usual_width(each)))
    reader, width = (
        csv.reader(itertools.chain(head, lines), delimiter=separator, skipinitialspace=True),
        usual_width(separator),
    )
    rows = ((reader.line_num, [each.strip() for each in row]) for row in reader)
    rows = (row for row in rows if any(row[1]))
    # Titles and comments above the header fill fewer cells.
    return itertools.dropwhile(
        lambda row: sum(map(bool, row[1])) < min(width, 2) or row[1][0][:1] == "#" != row[1][0], rows
    )


def _read_csv(path: Path) -> Table:
    try:
        records = _records(path)
        _, names = next(records, (0, []))
        _check_names(names)
        parts: list[list[str]] = [[] for _ in names]
        lines, width = array("q"), len(names)
        least = max((k + 1 for k, name in enumerate(names) if name), default=0)
        while block := list(itertools.islice(records, 2000)):
            block = [
                (line, row) for line, row in block if row != names and not (row[0][:1] == "#" and not any(row[1:]))
            ]
            for line, row in block:
                if len(row) < least or any(row[width:]):
                    raise InputError(f"line {line} has {len(row)} cells, and the header has {width}")
                row += [""] * (width - len(row))
                lines.append(line)
            _check_size(len(lines), width)
            for part, column in zip(parts, zip(*(row for _, row in block), strict=False), strict=False):
                part.append("\0".join(column))  # far smaller than a string for each cell
    except csv.Error as error:
        raise InputError(f"it is not a usable CSV file: {error}") from None
    return Table(path, {name: "\0".join(part) for name, part in zip(names, parts, strict=True) if name}, lines)


def read(path: Path) -> Table:
    with blaming(path):
        with open(path, "rb") as file:
            magic = file.read(4)
        table = _read_parquet(path) if magic == b"PAR1" or is_parquet(path) else _read_csv(path)
        if not len(table):
            raise InputError("it has no rows under a header")
    return table
