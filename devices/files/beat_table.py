"""Tables of beat times or RR intervals."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from devices.files.grid import TO_S, Column, Grid, Rows
from devices.files.limits import MAX_DURATION_S
from devices.files.signal_table import TimeColumn
from devices.source import Options, Recording
from dsp.blocks import BEATS, INSTANT_S, Array, Batch, BeatTimes
from dsp.errors import InputError

Found = tuple[Array, list[str] | None]  # rising beat times in seconds, and their labels

_LABELS = ("N", "S", "V", "F", "Q")
_KEPT_BEATS = 2**17
_PIECE_S = 600.0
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


def _summed(blocks: Iterable[Rows], unit: str, stamp_s: float | None, counts: Counter[str]) -> Iterator[Found]:
    """Beat times from intervals. With `stamp_s`, the first column has time stamps in that unit."""
    total_ns, lost_s, last_stamp = 0.0, 0.0, math.nan
    yield np.zeros(1), None
    for block in blocks:
        values = block.values[:, -1]
        if len(bad := np.flatnonzero(values * TO_S[unit] < _SHORTEST_S)):
            raise InputError(
                f"line {block.lines[bad[0]]} has an interval of {values[bad[0]]:g} {unit}, which no heart has"
            )
        # Sums of whole nanoseconds are exact, so the times are the same in either unit.
        intervals_ns = np.rint(values.clip(max=1e12) * (TO_S[unit] * 1e9))
        sums_ns, gaps_s = total_ns + np.cumsum(intervals_ns), np.zeros(len(values))
        if stamp_s:
            stamps = block.values[:, 0].clip(-1e30, 1e30)
            late_s = np.diff(stamps, prepend=last_stamp) * stamp_s - intervals_ns / 1e9
            gaps_s, last_stamp = np.where(late_s >= _DROPOUT_S, late_s, 0), stamps[-1]
            counts["gaps in time, kept as missing signal"] += int(np.count_nonzero(gaps_s))
        yield sums_ns / 1e9 + lost_s + np.cumsum(gaps_s), None
        total_ns, lost_s = sums_ns[-1], lost_s + gaps_s.sum()


def _listed(blocks: Iterable[Rows], unit: str) -> Iterator[Found]:
    """Beat times as they stand. A second column holds places in `_LABELS`."""
    last = -math.inf
    for block in blocks:
        values = block.values[:, -1]
        if len(back := np.flatnonzero(values <= np.r_[last, values[:-1]])):
            j, before = back[0], np.r_[last, values][back[0]]
            raise InputError(f"beat times must rise, but line {block.lines[j]} has {values[j]:g} after {before:g}")
        last, places = values[-1], np.nan_to_num(block.values[:, 0]) if block.values.shape[1] > 1 else None
        yield values / (1 / TO_S[unit]), None if places is None else [_LABELS[int(k)] for k in places]


class BeatTable(Recording):
    """A first pass checks all beats. A short table is kept from it, and a long one is read again."""

    duration_s: float

    def __init__(self, name: str, found: Callable[[], Iterable[Found]]) -> None:
        super().__init__(name, (BEATS,))
        kept: list[Found] = []
        count = 0
        for times_s, labels in found():
            if times_s[0] < 0 or times_s[-1] > MAX_DURATION_S:
                raise InputError("beat times must count from the start of the recording, and stay within 366 days")
            count, self.duration_s = count + len(times_s), float(times_s[-1]) + 1e-3
            kept = [*kept, (times_s, labels)] if count <= _KEPT_BEATS else []
        self._found = found if not kept else lambda: kept

    def read(self) -> Iterator[Batch]:
        edge_s = _PIECE_S
        for times_s, labels in self._found():
            rest = BeatTimes(times_s, min(float(times_s[-1]) + 1e-3, self.duration_s), labels)
            while edge_s < times_s[-1]:
                first, rest = rest.split(edge_s)
                edge_s += _PIECE_S
                yield Batch.of(first)
            # The next block may begin within the millisecond that closes the last one.
            rest.end_s = rest.end_s if rest.end_s == self.duration_s else float(times_s[-1]) + 2 * INSTANT_S
            edge_s += _PIECE_S * (edge_s <= rest.end_s)
            yield Batch.of(rest)


def from_intervals(name: str, column: str, rows: Rows, unit: str) -> Recording:
    _check_unit(column, rows.values[:, 0], unit)
    return BeatTable(name, lambda: _summed([rows], unit, None, Counter()))


def _unit(column: Column, values: Array, given: str | None, notes: list[str]) -> str:
    unit = column.unit if column.unit in TO_S else None
    if given in ("s", "ms"):
        notes += [f"it is read in {given}, as --unit says, not in {unit}"] * (unit not in (None, given))
        unit = given
    elif unit is None and (given or column.role == "beat"):
        raise InputError(f"it gives no unit for {column.name!r}; give --unit s or ms")
    elif unit is None:
        unit = _only_reading(values)
        notes.append(f"it gives no unit; its numbers are read as RR intervals in {unit}, the only reading that fits")
    _check_unit(column.name, np.diff(values) if column.role == "beat" else values, unit)
    return unit


def open_beats(grid: Grid, k: int, options: Options) -> Recording:
    column, counts, notes = grid.columns[k], Counter[str](), list[str]()
    time = TimeColumn.find(grid) if column.role != "beat" else None
    time = time if time and (time.is_clock or time.unit in TO_S) else None
    named = (j for j, other in enumerate(grid.columns) if other.name.lower() == "label" and column.role == "beat")
    labels = [j for j in named if grid.texts(j) and set(grid.texts(j)) <= set(_LABELS)][:1]
    for j in labels:
        grid.columns[j].words = _LABELS

    def rows() -> Iterator[Rows]:
        counts.clear()
        for block in time.rows([k]) if time else grid.rows([*labels, k]):
            known = ~np.isnan(block.values[:, -1])
            counts[f"rows without a value in {column.name!r}, passed over"] += int((~known).sum())
            if known.any():
                yield Rows(block.values[known].clip(-1e30, 1e30), block.lines[known])

    if (first := next(rows(), None)) is None:
        raise InputError(f"its column {column.name!r} holds no numbers")
    unit = _unit(column, first.values[:, -1], options.unit, notes)
    stamp_s = None if time is None else 1.0 if time.is_clock else TO_S[time.unit or "s"]
    if column.role == "beat":
        beats = BeatTable(grid.path.stem, lambda: _listed(rows(), unit))
    else:
        beats = BeatTable(grid.path.stem, lambda: _summed(rows(), unit, stamp_s, counts))
    if time and stamp_s:
        beats.start = time.start(float(first.values[0, 0] * stamp_s - first.values[0, -1] * TO_S[unit]), notes)
    beats.notes = notes + [f"{what}: {count}" for what, count in counts.items() if count]
    return beats
