"""Text, as an Arduino prints it: a line for each sample, a column for each channel, and `!` while a lead is off."""

import re
from collections import Counter

import numpy as np

from devices.protocols.base import Baud, Decoder, EcgSettings, Item, channel_names, layout_of
from dsp.blocks import Kind
from dsp.errors import InputError

MAX_LINE, MAX_COLUMNS = 1024, 64
LEAD_OFF = b"!"
_LARGEST = 1e12  # beyond this a value is missing
_OFF, _OFF_TEXT = -7e307, b"-7e307"  # stands for `!` among the numbers
_SEPARATORS = bytes.maketrans(b",;\t\r_", b"   \n?")  # float() would read 1_0 as ten
_LABEL = re.compile(rb"(?<![^ ])[A-Za-z][\w?]{0,31}:")  # as the Arduino plotter takes them


def _numbers(line: bytes) -> list[float] | None:
    if b":" in line:
        line = _LABEL.sub(b" ", line)
    try:
        return list(map(float, line.replace(LEAD_OFF, _OFF_TEXT).split()))
    except ValueError:
        return None


def count_columns(text: bytes) -> int:
    """How many numbers most lines hold; 0 if none holds any."""
    rows = (_numbers(line) for line in text.translate(_SEPARATORS).split(b"\n"))
    widths = Counter(len(row) for row in rows if row and row != [_OFF])
    return widths.most_common(1)[0][0] if widths else 0


class LinesSettings(EcgSettings, kw_only=True, frozen=True):
    baud: Baud = 9600


class Lines(Decoder):
    Settings = LinesSettings

    def __init__(self, settings: LinesSettings) -> None:
        if settings.rate is None:
            raise InputError("lines of text do not say how many come in a second; give --rate")
        names = channel_names(settings.channels, MAX_COLUMNS)
        super().__init__(settings, layout_of(names, settings.unit, settings.rate))
        self._width = len(names)
        self._rates = [k for k, channel in enumerate(self.channels) if channel.kind in (Kind.FHR, Kind.MHR)]

    def reconnect(self) -> None:
        super().reconnect()
        self._opening = True  # the port may have been opened in the middle of a line
        self._skipped = 0

    def _decode(self, buffer: bytes, items: list[Item]) -> int:
        *lines, rest = buffer.translate(_SEPARATORS).split(b"\n")
        if self._opening and lines:
            self._opening, lines = False, lines[1:]
        rows: list[list[float]] = []
        for line in filter(None, lines):
            row = _numbers(line)
            if row == [_OFF]:
                row = [_OFF] * self._width
            if row is not None and len(row) == self._width and len(line) <= MAX_LINE:
                rows.append(row)
            elif row != [] or len(line) > MAX_LINE:
                self._flush(rows, items)
                self._reject(row)
        self._flush(rows, items)
        # Of a line that is too long already, only enough is kept to know that.
        return len(buffer) - min(len(rest), MAX_LINE + 1)

    def _reject(self, row: list[float] | None) -> None:
        if row:
            example = "12" if len(row) == 12 else ",".join(["ECG"] + ["-"] * (min(len(row), MAX_COLUMNS) - 1))
            self.problem = f"lines have {len(row)} columns, not {self._width}; name them, as in ?channels={example}"
        self.counters["lines_skipped"] += 1
        self._skipped += 1

    def _flush(self, rows: list[list[float]], items: list[Item]) -> None:
        if rows:
            samples = np.array(rows)[:, self._columns]
            off = samples == _OFF
            samples[np.abs(samples) > _LARGEST] = np.nan
            for k in self._rates:
                samples[samples[:, k] <= 0, k] = np.nan
            items += self._run(samples, self._skipped, off if off.any() else None)
            self._skipped = 0
            rows.clear()


DECODER = Lines
