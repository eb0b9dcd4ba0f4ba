"""CSV, TSV and plain lists: what a table holds decides how it is read."""

import itertools
import re
from pathlib import Path

from devices.channels import MAX_CHANNELS, TO_MV
from devices.files import cells
from devices.files.beat_table import open_beats
from devices.files.grid import Column, Grid, find_grid
from devices.files.signal_table import open_signals
from devices.source import Options, Recording
from dsp.blocks import UNCALIBRATED
from dsp.errors import InputError


def _is_signal(grid: Grid, k: int) -> bool:
    """Whether a column holds numbers that are neither times nor a count of the rows."""
    texts = grid.texts(k)
    if not texts or not all(map(cells.is_number, texts[:5])):
        return False
    values = [cells.number(cell) for cell in texts if cells.is_number(cell)]
    return len(grid.columns) == 1 or not all(a < b for a, b in itertools.pairwise(values))


def _open_unnamed(grid: Grid, options: Options) -> Recording:
    """No column is known by its name, so the options have to say what the numbers are."""
    unknown = [k for k, column in enumerate(grid.columns) if column.role == "other" and _is_signal(grid, k)]
    if unknown and (options.unit or "").lower() in (*TO_MV, UNCALIBRATED):
        texts = grid.texts(0) if grid.header is None and grid.separator is None else []
        if texts and all("," in cell for cell in texts) and not any(re.search(r",0\d", cell) for cell in texts):
            raise InputError(f"{texts[0]!r} may be one number or two; put a header above them, such as `ECG` or `I,II`")
        taken = ", ".join(repr(grid.columns[k].name) for k in unknown[:20])
        for n, k in enumerate(unknown, 1):
            grid.columns[k] = Column(f"ECG{n}", options.unit, "signal")
        recording = open_signals(grid, options)
        recording.notes.append(f"taken for an ECG, as --unit says: {taken}")
        return recording
    alone = len([column for k, column in enumerate(grid.columns) if grid.texts(k)]) == 1
    if len(unknown) == 1 and (alone or options.unit in ("s", "ms")):
        if options.rate_hz and not options.unit:
            raise InputError("it gives no unit; give --unit V, mV, uV or uncalibrated for an ECG, ms or s for RR")
        return open_beats(grid, unknown[0], options)
    if grid.header is None:
        raise InputError(
            f"its {len(grid.columns)} columns have no names; put a header above them, such as `time_s,FHR,UC` "
            "or `time_s,II_mV`, or give --rate and --unit if they are an ECG"
        )
    listed = ", ".join(repr(name[:40]) for name in grid.header[:20])
    raise InputError(
        f"it holds no ECG, fetal heart rate or beats (columns: {listed}); names such as ECG, II, FHR, rr_ms and "
        "beat_s are known, and --unit takes other columns for an ECG"
    )


def open_recording(path: Path, options: Options) -> Recording:
    grid = find_grid(path)
    if len(grid.columns) > MAX_CHANNELS:
        raise InputError(f"it has {len(grid.columns)} columns; the limit is {MAX_CHANNELS}, and a row is one sample")
    roles = [column.role for column in grid.columns]
    if grid.has_signal:
        return open_signals(grid, options)
    timed = [k for k, column in enumerate(grid.columns) if column.role == "beat" and (column.unit or "rr" not in roles)]
    if beats := timed or [k for k, role in enumerate(roles) if role == "rr"]:
        return open_beats(grid, beats[0], options)
    return _open_unnamed(grid, options)
