"""Parsed rows, kept so that a table's text is gone through only once."""

import contextlib
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
from msgspec import Struct

from dsp.blocks import Array

_KEPT_BYTES = 2**24  # in memory; the rest goes to a temporary file


class Rows(Struct):
    """A block of rows: a column of values for each wanted column, and the line that each row is on."""

    values: Array
    lines: Array


class Spool:
    """Parses all rows at once, and gives them any number of times. Without room on disk it parses them again."""

    def __init__(self, parse: Callable[[], Iterator[Rows]]) -> None:
        self._parse, self._lock = parse, threading.Lock()
        self._kept: list[Rows] = []
        self._stored: list[tuple[int, int, int, int | None]] = []  # offset, rows, columns, first of lines in a row
        self._file: IO[bytes] | None = None
        self._whole, size = True, 0
        for block in parse():
            if (size := size + block.values.nbytes + block.lines.nbytes) <= _KEPT_BYTES:
                block.values.flags.writeable = False
                self._kept.append(block)
            elif self._whole:
                self._whole = False
                with contextlib.suppress(OSError):
                    self._store(block)
                    self._whole = True

    def _store(self, block: Rows) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        first, count = int(block.lines[0]), len(block.lines)
        in_a_row = block.lines[-1] - first == count - 1 and (np.diff(block.lines) == 1).all()
        self._stored.append((self._file.tell(), count, block.values.shape[1], first if in_a_row else None))
        for part in (block.values,) if in_a_row else (block.values, block.lines.astype(np.int64)):
            if self._file.write(np.ascontiguousarray(part).data) != part.nbytes:
                raise OSError("the disk is full")

    def __iter__(self) -> Iterator[Rows]:
        if not self._whole:
            yield from self._parse()
            return
        yield from self._kept
        for offset, count, width, first in self._stored:
            assert self._file
            with self._lock:
                self._file.seek(offset)
                values = np.frombuffer(self._file.read(8 * count * width)).reshape(count, width)
                lines = (
                    np.frombuffer(self._file.read(8 * count), np.int64) if first is None else first + np.arange(count)
                )
            yield Rows(values, lines)
