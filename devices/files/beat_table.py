"""Tables of beat times or RR intervals."""

import numpy as np

from devices.arrays import Beats
from devices.files import cells, text
from devices.files.grid import TO_S, Grid
from devices.files.signal_table import TimeColumn
from devices.source import Options, Recording
from dsp.blocks import Array
from dsp.errors import InputError

MAX_BEATS = 10_000_000
_RR_S = (0.2, 3.0)
_MEDIAN_RR_S = (0.1, 10.0)  # beyond this, the unit is wrong
_SHORTEST_S = 0.01
_DROPOUT_S = 5.0  # stamps that run this far ahead of the intervals show that some are missing


def _looks_sampled(values: Array) -> bool:
    """An ECG's steps come in rare, smooth bursts. Those of RR intervals are either evenly spread or alternate."""
    steps = np.diff(values[:100_000])
    power = float(np.mean(steps**2)) if len(steps) > 500 else 0.0
    return bool(power and np.mean(steps[1:] * steps[:-1]) > 0.4 * power and np.mean(steps**4) > 8 * power**2)


def _only_reading(values: Array) -> str:
    if len(values) >= 10 and (np.diff(values) > 0).all() and values[-1] > 3 * values[0]:
        raise InputError("its numbers only rise, as times do; if they are beat times, put `beat_s` above them")
    for unit in ("s", "ms"):
        seconds = values * TO_S[unit]
        if np.mean((seconds >= _RR_S[0]) & (seconds <= _RR_S[1])) >= 0.9 and not _looks_sampled(seconds.clip(0, 9)):
            return unit
    raise InputError(
        f"its numbers, around {np.median(values):g}, do not pass for RR intervals; "
        "give --unit ms or s if they are, or --rate and --unit (V, mV, uV or uncalibrated) for an ECG"
    )


def _check_unit(name: str, intervals: Array, unit: str) -> None:
    if len(intervals) >= 5 and not _MEDIAN_RR_S[0] <= (usual := np.median(intervals)) * TO_S[unit] <= _MEDIAN_RR_S[1]:
        raise InputError(
            f"its column {name!r} has beats {usual:g} {unit} apart, which no heart has; give the true unit with --unit"
        )


def from_intervals(
    name: str, column: str, values: Array, lines: Array, unit: str, stamps_s: Array | None = None
) -> Beats:
    _check_unit(column, values, unit)
    if len(bad := np.flatnonzero(values * TO_S[unit] < _SHORTEST_S)):
        raise InputError(f"line {lines[bad[0]]} has an interval of {values[bad[0]]:g} {unit}, which no heart has")
    # Sums of whole nanoseconds are exact, so the times are the same in either unit.
    intervals_ns = np.rint(values.clip(max=1e12) * (TO_S[unit] * 1e9))
    times_s = np.r_[0.0, np.cumsum(intervals_ns)] / 1e9
    if stamps_s is None:
        return Beats(times_s, name=name)
    lost_s = np.nan_to_num(np.diff(stamps_s) - intervals_ns[1:] / 1e9)
    lost_s[lost_s < _DROPOUT_S] = 0
    times_s[2:] += np.cumsum(lost_s)
    beats = Beats(times_s, name=name)
    beats.notes += [f"gaps in time, kept as missing signal: {np.count_nonzero(lost_s)}"] * bool(lost_s.any())
    return beats


def _labels(grid: Grid, lines: Array) -> list[str] | None:
    k = next((k for k, column in enumerate(grid.columns) if column.name.lower() == "label"), None)
    if k is None:
        return None
    found = []
    for first, block in text.blocks(grid.path):
        a, b = np.searchsorted(lines, (first, first + len(block)))
        found += ["".join(cells.split(block[line - first], grid.separator)[k : k + 1]) for line in lines[a:b].tolist()]
    return found if set(found) <= set("NSVFQ") else None


def open_beats(grid: Grid, k: int, options: Options) -> Recording:
    column, notes = grid.columns[k], []
    time = TimeColumn.find(grid) if column.role != "beat" else None
    time = time if time and (time.is_clock or time.unit in TO_S) else None
    blocks, count = [], 0
    for block in time.rows([k]) if time else grid.rows([k]):
        blocks.append(block)
        if (count := count + len(block.lines)) > MAX_BEATS:
            raise InputError(f"it has more than the limit of {MAX_BEATS:,} beats")
    table = np.concatenate([block.values for block in blocks] or [np.empty((0, 1))])
    known = ~np.isnan(table[:, -1])
    if not known.any():
        raise InputError(f"its column {column.name!r} holds no numbers")
    values, lines = table[known, -1], np.concatenate([block.lines for block in blocks])[known]
    if not known.all():
        notes.append(f"rows without a value in {column.name!r}, passed over: {np.count_nonzero(~known)}")
    unit = column.unit if column.unit in TO_S else None
    if options.unit in ("s", "ms"):
        notes += [f"it is read in {options.unit}, as --unit says, not in {unit}"] * (unit not in (None, options.unit))
        unit = options.unit
    elif unit is None and (options.unit or column.role == "beat"):
        raise InputError(f"it gives no unit for {column.name!r}; give --unit s or ms")
    elif unit is None:
        unit = _only_reading(values)
        notes.append(f"it gives no unit; its numbers are read as RR intervals in {unit}, the only reading that fits")
    if column.role == "beat":
        if len(back := np.flatnonzero(np.diff(values) <= 0)):
            j = back[0] + 1
            raise InputError(f"beat times must rise, but line {lines[j]} has {values[j]:g} after {values[j - 1]:g}")
        _check_unit(column.name, np.diff(values), unit)
        beats = Beats(values / (1 / TO_S[unit]), labels=_labels(grid, lines), name=grid.path.stem)
    elif time:
        stamps_s = table[known, 0] * TO_S.get(time.unit or "", 1.0) if not time.is_clock else table[known, 0]
        beats = from_intervals(grid.path.stem, column.name, values, lines, unit, stamps_s)
        beats.start = time.start(float(stamps_s[0] - values[0] * TO_S[unit]), notes)
    else:
        beats = from_intervals(grid.path.stem, column.name, values, lines, unit)
    beats.notes += notes
    return beats
