"""The ECG files in an export of Apple Health. Their labels are in the phone's language, so values are found by form."""

import re
from pathlib import Path

from devices.files import cells, stamps, text
from devices.files.grid import Column, Grid
from devices.files.signal_table import SignalTable
from devices.source import Options, Recording
from dsp.errors import InputError

_RATE = re.compile(r'(?i)[^,;\d]+[,;\t] ?"?(\d{3}(?:[.,]\d+)?)\s*(?:hertz|hz|[^\x00-\x7f]+)"?[,;\t]*')
_UNIT = re.compile(r'[^,;\d]+[,;\t] ?"?\W?[u\u00b5\u03bc]V"?[,;\t]*')
_HEAD = 30


def _unit_line(lines: list[str]) -> int | None:
    return next((k for k, line in enumerate(lines[:_HEAD]) if _UNIT.fullmatch(line.strip())), None)


def recognises(lines: list[str]) -> bool:
    if (k := _unit_line(lines)) is None or not any(_RATE.fullmatch(line.strip()) for line in lines[:k]):
        return False
    return cells.is_number(next((line for line in lines[k + 1 :] if line.strip(",; \t")), "").strip('",; \t'))


def open_recording(path: Path, options: Options) -> Recording:
    lines = text.first_lines(path)
    if not recognises(lines):
        raise InputError("it is no Apple Watch ECG: it needs a rate in hertz and the unit \u00b5V above its samples")
    first = (_unit_line(lines) or 0) + 1
    rate_hz = next(cells.number(found[1]) for line in lines[:first] if (found := _RATE.fullmatch(line.strip())))
    # A spreadsheet that saves the file again pads each sample to the two columns of the lines above.
    sample = next(line for line in lines[first:] if line.strip(",; \t")).strip(" ")
    separator = sample[-1] if sample[-1] in ",;\t" else None
    grid = Grid(path, separator, [Column("I", "uV", "signal")], first + 1, [], [["0.5"]])
    recording = SignalTable(path.stem, lambda: stamps.in_sequence(grid.rows([0])), ["I"], ["uV"], rate_hz, [])
    dates = (re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d [-+]\d{4}", line) for line in lines[:first])
    recording.start = next((cells.moment(found[0]) for found in dates if found), None)
    return recording
