"""Excel workbooks. The first sheet with a table is turned into lines, and read as any other table."""

import contextlib
import functools
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

import openpyxl

from devices.channels import MAX_CHANNELS
from devices.files import text
from devices.files.limits import MAX_LINE, MAX_SHEET_BYTES, MAX_WHOLE_BYTES
from devices.files.tables.finding import NoTable
from devices.files.tables.grid import Text
from devices.files.tables.reader import open_text
from devices.source import Options, Recording
from dsp.errors import InputError

_MAX_ROWS = 2**20  # Excel's own
_SHEETS_TRIED = 5
_CHUNK_ROWS = 5000
_BLANKS = str.maketrans('\t\r\n\0"', "     ")


def _check_size(path: Path) -> None:
    """The archive gives no more of a part than its directory says, so these sizes are binding."""
    with zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
        sheets = sum(part.file_size for part in archive.infolist())
        whole = sum(part.file_size for part in parts if "worksheets/" not in part.filename)
    for size, limit, what in ((sheets, MAX_SHEET_BYTES, "in all"), (whole, MAX_WHOLE_BYTES, "of texts and styles")):
        if size > limit:
            raise InputError(f"it unpacks to {size >> 20:,} MiB {what}; the limit is {limit >> 20} MiB; save it as CSV")


def _cell(value: Any) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ", "milliseconds").removesuffix(" 00:00:00.000")
    if isinstance(value, time):
        return value.isoformat("milliseconds")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value).translate(_BLANKS)


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            yield
    except (InputError, PermissionError):
        raise
    except Exception as error:  # the archive, its XML and openpyxl each fail in many ways
        raise InputError(f"it is damaged, or no workbook ({type(error).__name__}: {str(error)[:200]})") from None


def _chunks(path: Path, place: int, titles: list[str]) -> Iterator[text.Chunk]:
    with open(path, "rb") as file:
        with _reading():
            _check_size(path)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheet = book.worksheets[place]
            sheet.reset_dimensions()  # other programs write them wrong
            rows = sheet.iter_rows(values_only=True)
            titles[:] = [each.title for each in book.worksheets]
        for number in range(1, _MAX_ROWS + _CHUNK_ROWS, _CHUNK_ROWS):
            with _reading():
                lines = [_line(row) for _, row in zip(range(_CHUNK_ROWS), rows, strict=False)]
                data = "".join(lines).encode(errors="replace")
            if not lines:
                return
            yield number, data
        raise InputError(f"it has more than the {_MAX_ROWS:,} rows that a sheet can have")


def _line(row: tuple[Any, ...]) -> str:
    if len(row) > MAX_CHANNELS and any(value is not None for value in row[MAX_CHANNELS:]):
        raise InputError(f"it has {len(row)} columns; the limit is {MAX_CHANNELS}, and a row is one sample")
    if len(line := "\t".join(map(_cell, row[:MAX_CHANNELS])).rstrip("\t")) > MAX_LINE:
        raise InputError(f"a row is longer than the limit of {MAX_LINE:,} characters")
    return line + "\n"


def open_recording(path: Path, options: Options) -> Recording:
    titles: list[str] = []
    place = 0
    while True:
        chunks = functools.partial(_chunks, path, place, titles)
        try:
            recording = open_text(Text(path.stem, chunks, text.opening(chunks())), options)
        except NoTable:
            if (place := place + 1) >= min(len(titles), _SHEETS_TRIED):
                raise
        else:
            recording.notes += [f"of its {len(titles)} sheets, only {titles[place]!r} is read"] * (len(titles) > 1)
            return recording
