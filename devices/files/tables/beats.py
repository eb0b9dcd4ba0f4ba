"""Tables of beat times or RR intervals."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from devices.files import cells
from devices.files.limits import MAX_DURATION_S
from devices.files.tables import bare, holes
from devices.files.tables.grid import Grid
from devices.files.tables.signals import titled_rate
from devices.files.tables.spool import Rows, Spool
from devices.files.tables.times import TimeColumn
from devices.headings import unit_of
from devices.source import Options, Recording
from devices.units import SAMPLES, TICKS, TO_S
from dsp.blocks import BEATS, INSTANT_S, Array, Batch, BeatTimes
from dsp.errors import InputError

Found = tuple[Array, list[str] | None, Array | None]  # rising beat times in seconds, their labels, which follow a gap

_LABELS = ("N", "S", "V", "F", "Q")
_PIECE_S = 600.0
_MEDIAN_RR_S = (0.1, 10.0)  # beyond this, the unit is wrong
_SHORTEST_S = 0.01
_FILLERS = (0.0, -1.0)  # what devices send when they have no interval
_STUDIED = 3000  # rows that show how the stamps relate to the intervals


def _check_unit(name: str, intervals: Array, unit: str, to_s: float) -> None:
    if len(intervals) >= 5 and not _MEDIAN_RR_S[0] <= (usual := np.median(intervals)) * to_s <= _MEDIAN_RR_S[1]:
        raise InputError(
            f"its column {name!r} has beats {usual:g} {unit} apart, which no heart has; give the true unit with --unit"
        )


def _summed(blocks: Iterable[tuple[Array, Array]], counts: Counter[str]) -> Iterator[Found]:
    """Beat times from intervals and the time that is missing before each. After a hole, a beat begins the interval."""
    total_ns, gaps = 0.0, 0
    yield np.zeros(1), None, None
    for intervals_s, holes_s in blocks:
        after = np.flatnonzero(holes_s)
        steps_s = np.insert(intervals_s, after, holes_s[after].clip(_SHORTEST_S)) if len(after) else intervals_s
        # Sums of whole nanoseconds are exact, so the times are the same in any unit.
        sums_ns = total_ns + np.cumsum(np.rint(steps_s.clip(max=1e9) * 1e9))
        yield sums_ns / 1e9, None, np.insert(np.zeros(len(intervals_s), bool), after, True) if len(after) else None
        total_ns, gaps = sums_ns[-1], gaps + len(after)
    counts["gaps where intervals are missing; no interval spans them"] = gaps


def _listed(blocks: Iterable[Rows], to_s: float, labelled: bool, with_rr: bool) -> Iterator[Found]:
    """Beat times as they stand, in the last column. Before it may come places in `_LABELS`, and then intervals."""
    last, last_rr, ratio = -math.inf, math.nan, math.nan
    for block in blocks:
        values = block.values[:, -1]
        if len(back := np.flatnonzero((steps := np.diff(values, prepend=last)) <= 0)):
            j, before = back[0], np.r_[last, values][back[0]]
            raise InputError(f"beat times must rise, but line {block.lines[j]} has {values[j]:g} after {before:g}")
        labels = [_LABELS[int(k)] for k in np.nan_to_num(block.values[:, 0]).tolist()] if labelled else None
        last, gaps = values[-1], None
        if with_rr:
            rr = block.values[:, -2]
            if math.isnan(ratio) and (known := (rr > 1e-6) & np.isfinite(steps)).any():
                ratio = float(np.median(steps[known] / rr[known]))
            # A row may give the interval before its beat or the one after. Our own exports give none after a gap.
            longest, last_rr = np.maximum(rr, np.r_[last_rr, rr[:-1]]), rr[-1]
            gaps = ((steps - ratio * longest) * to_s > bare.RR_S[0]) | (np.isnan(rr) & labelled)
        yield values / (1 / to_s), labels, gaps


class BeatTable(Recording):
    """A first pass checks all beats."""

    duration_s: float

    def __init__(self, name: str, found: Callable[[], Iterable[Found]]) -> None:
        super().__init__(name, (BEATS,))
        for times_s, _, _ in found():
            if times_s[0] < 0 or times_s[-1] > MAX_DURATION_S:
                raise InputError("beat times must count from the start of the recording, and stay within 366 days")
            self.duration_s = float(times_s[-1]) + 1e-3
        self._found = found

    def read(self) -> Iterator[Batch]:
        edge_s = _PIECE_S
        for times_s, labels, gaps in self._found():
            rest = BeatTimes(times_s, min(float(times_s[-1]) + 1e-3, self.duration_s), labels, gaps)
            while edge_s < times_s[-1]:
                first, rest = rest.split(edge_s)
                edge_s += _PIECE_S
                yield Batch((first,), first.end_s)
            # The next block may begin within the millisecond that closes the last one.
            rest.end_s = rest.end_s if rest.end_s == self.duration_s else float(times_s[-1]) + 2 * INSTANT_S
            edge_s += _PIECE_S * (edge_s <= rest.end_s)
            yield Batch.of(rest)


def _seconds(block: Rows, unit: str, to_s: float) -> Array:
    values = block.values[:, -1]
    if len(bad := np.flatnonzero(values * to_s < _SHORTEST_S)):
        raise InputError(f"line {block.lines[bad[0]]} has an interval of {values[bad[0]]:g} {unit}, which no heart has")
    return values * to_s


def from_intervals(name: str, column: str, rows: Rows, unit: str) -> Recording:
    _check_unit(column, rows.values[:, 0], unit, TO_S[unit])
    intervals_s = _seconds(rows, unit, TO_S[unit])
    return BeatTable(name, lambda: _summed([(intervals_s, np.zeros(len(intervals_s)))], Counter()))


class _Reader:
    def __init__(self, grid: Grid, places: list[int], options: Options) -> None:
        self._grid, self._places, self._options, self._column = grid, places, options, grid.columns[places[0]]
        self.notes: list[str] = []
        self.counts: Counter[str] = Counter()

    def _unit(self, values: Array) -> tuple[str, float]:
        """The unit of the numbers, and its length in seconds."""
        column, known = self._column, (*TO_S, SAMPLES)
        unit, given = column.unit if column.unit in known else None, unit_of(self._options.unit or "")
        if given in known:
            self.notes += [f"it is read in {given}, as --unit says, not in {unit}"] * (unit not in (None, given))
            unit = given
        elif unit is None and (self._options.unit or column.role == "beat"):
            raise InputError(f"it gives no unit for {column.name!r}; give --unit s or ms, or --unit samples and --rate")
        elif unit is None:
            unit = bare.only_reading(values, named=column.role == "rr")
            self.notes.append(
                f"it gives no unit; its numbers are read as RR intervals in {unit}, unless --unit is given"
            )
        if unit != SAMPLES:
            to_s = TO_S[str(unit)]
        elif rate_hz := self._options.rate_hz or titled_rate(self._grid):
            to_s = 1 / rate_hz
        else:
            raise InputError(f"its column {column.name!r} counts samples; give --rate")
        _check_unit(column.name, np.diff(values) if column.role == "beat" else values, str(unit), to_s)
        return str(unit), to_s

    def _first(self, rows: Iterable[Rows]) -> Array:
        parts: list[Array] = []
        for block in rows:
            parts.append(block.values[: 10 * _STUDIED])
            if sum(map(len, parts)) >= _STUDIED:
                break
        if not parts:
            raise InputError(
                f"its column {self._column.name!r} holds no numbers; --channel NUMBER=rr_ms chooses another"
            )
        return np.concatenate(parts)

    def _filled(self, spool: Spool, fillers: tuple[float, ...] = ()) -> Iterator[Rows]:
        """The rows that have a value, with a row for each where several columns share the values."""
        n, empty, filling = len(self._places), 0, 0
        for block in spool:
            values, lines = block.values.clip(-1e30, 1e30), block.lines
            if n == 1 and values[:, -1].min() > 0:
                yield Rows(values, lines)
                continue
            empty += int(np.isnan(values[:, -n:]).all(axis=1).sum())
            if n > 1:
                values, lines = np.c_[values[:, :-n].repeat(n, axis=0), values[:, -n:].ravel()], lines.repeat(n)
            filler = np.isin(values[:, -1], fillers)
            known, filling = ~np.isnan(values[:, -1]) & ~filler, filling + int(filler.sum())
            if known.any():
                yield Rows(values, lines) if known.all() else Rows(values[known], lines[known])
        self.counts[f"rows without a value in {self._column.name!r}, passed over"] = empty
        self.counts["intervals of 0 or -1, passed over as filler"] = filling

    def times(self) -> Recording:
        grid = self._grid
        named = (j for j, other in enumerate(grid.columns) if other.name.lower() == "label")
        labels = [j for j in named if grid.texts(j) and set(grid.texts(j)) <= set(_LABELS)][:1]
        for j in labels:
            grid.columns[j].words = _LABELS
        rr = [j for j, x in enumerate(grid.columns) if x.role == "rr" and all(map(cells.is_number, grid.texts(j)))]
        rr = [j for j in rr if 2 * len(grid.texts(j)) > len(grid.sample)][:1]
        spool = Spool(lambda: grid.rows([*labels, *rr, *self._places]))
        to_s = self._unit(self._first(self._filled(spool))[:, -1])[1]
        beats = BeatTable(grid.text.name, lambda: _listed(self._filled(spool), to_s, bool(labels), bool(rr)))
        beats.start = grid.start
        return beats

    def _unstamped(self, spool: Spool, unit: str, to_s: float) -> Iterator[tuple[Array, Array]]:
        """In a list, a mark of a missing value stands for an interval, which is taken to be as long as the next."""
        marked = [np.empty(0)]
        if len(self._grid.columns) == 1:
            marked += [block.lines[np.isnan(block.values[:, 0])] for block in spool]
        marks, passed = np.concatenate(marked), None
        for block in self._filled(spool, _FILLERS):
            intervals_s = _seconds(block, unit, to_s)
            if not len(marks):
                yield intervals_s, np.zeros(len(intervals_s))
                continue
            before = np.searchsorted(marks, block.lines)
            yield intervals_s, np.diff(before, prepend=before[0] if passed is None else passed) * intervals_s
            passed = before[-1]

    def _stamp_unit(self, time: TimeColumn, first: Array, usual_s: float) -> float | None:
        """The length of the stamps' unit in seconds, or None if they are of no use."""
        stamps = first[~np.isnan(first[:, 0]), 0]
        span = float(np.ptp(stamps)) if len(stamps) else 0.0
        if span and (time.is_clock or time.unit in TO_S) and not (np.diff(stamps) < 0).mean() > 0.5:
            return 1.0 if time.is_clock else TO_S[str(time.unit)]
        counts_rows = len(stamps) > 1 and stamps[0] in (0, 1) and (np.diff(stamps) == 1).all()
        for unit in () if counts_rows or time.is_clock or time.unit in TO_S else ("s", "ms", "us", "ns"):
            if 0.2 < span * TO_S[unit] / (len(first) * usual_s) < 200:
                self.notes.append(f"its column {time.name!r} is read in {unit}")
                return TO_S[unit]
        self.notes.append(f"its column {time.name!r} is passed over, and the intervals are taken to follow each other")
        return None

    def _stamped(self, spool: Spool, stamp_s: float, unit: str, to_s: float) -> Iterator[tuple[Array, Array]]:
        origin, last = math.nan, 0.0
        for block in self._filled(spool, _FILLERS):
            stamps = block.values[:, 0]
            known = ~np.isnan(stamps)
            origin = stamps[np.argmax(known)] if math.isnan(origin) else origin
            stamps_s = (stamps - origin) * stamp_s
            if not known.all():
                stamps_s = np.r_[last, stamps_s[known]][np.cumsum(known)]
            last = stamps_s[-1]
            yield stamps_s, _seconds(block, unit, to_s)

    def _stamping(self, spool: Spool, stamp_s: float, unit: str, to_s: float) -> holes.Stamping:
        rows = (Rows(np.column_stack(pair), pair[0]) for pair in self._stamped(spool, stamp_s, unit, to_s))
        return holes.stamping(*self._first(rows)[:_STUDIED].T)

    def intervals(self) -> Recording:
        grid, places, time = self._grid, self._places, TimeColumn.find(self._grid)
        packed = len(places) == 1
        spool = time.rows(places, packed) if time else Spool(lambda: grid.rows(places, packed=packed))
        first = self._first(self._filled(spool, _FILLERS))
        unit, to_s = self._unit(first[:, -1])
        if not time or not (stamp_s := self._stamp_unit(time, first, float(np.median(first[:, -1])) * to_s)):
            beats = BeatTable(grid.text.name, lambda: _summed(self._unstamped(spool, unit, to_s), self.counts))
            beats.start = grid.start
            return beats
        how = self._stamping(spool, stamp_s, unit, to_s)
        if unit == "ms" and not self._options.unit and abs(how.pace - 1.024) < 0.008 and how.pace_error < 0.004:
            self.notes = [note for note in self.notes if "gives no unit" not in note]
            self.notes.append("its stamps show that its intervals are in 1024ths of a second; --unit ms goes over that")
            unit, to_s = TICKS, TO_S[TICKS]
            how = self._stamping(spool, stamp_s, unit, to_s)
        if how.pace > 1.05 + 5 * how.pace_error:
            raise InputError(
                f"its intervals last {how.pace:.2f} times as long as its stamps allow, so some are repeated or a unit "
                f"is wrong; give --unit, or --channel {time.place + 1}=none to take the intervals without the stamps"
            )

        def found() -> Iterator[Found]:
            return _summed(holes.with_holes(self._stamped(spool, stamp_s, unit, to_s), how), self.counts)

        beats = BeatTable(grid.text.name, found)
        beats.start = time.start(float(first[0, 0] * stamp_s - first[0, -1] * to_s * (not how.at_start)), self.notes)
        return beats


def packet_columns(grid: Grid, first: int) -> list[int]:
    """The columns that share a packet's intervals: `RR1`, `RR2` and so on, or nameless ones after the first."""
    base, places = re.sub(r"[\W_]*\d+$", "", grid.columns[first].name), [first]
    for k in range(first + 1, len(grid.columns)):
        other = grid.columns[k]
        alike = other.role == "rr" and re.sub(r"[\W_]*\d+$", "", other.name) == base
        if not (alike and other.unit in (None, grid.columns[first].unit)) and (other.name or not grid.texts(k)):
            break
        places.append(k)
    later = [row[k] if k < len(row) else "" for row in grid.sample for k in places[1:]]
    if later and all(cells.is_number(cell) and cells.number(cell) > 0 for cell in later) and not TimeColumn.find(grid):
        flags = [f"--channel {k + 1}=rr_{grid.columns[first].unit or 'ms'}" for k in places]
        raise InputError(
            f"it has {len(places)} full columns of intervals; give {flags[0]} for one of them, "
            f"or {' '.join(flags[:9])} if each row holds intervals that follow each other"
        )
    return places


def open_beats(grid: Grid, places: list[int], options: Options) -> Recording:
    reader = _Reader(grid, places, options)
    beats = reader.times() if grid.columns[places[0]].role == "beat" else reader.intervals()
    others = [k for k, column in enumerate(grid.columns) if column.role == "rr" and k not in places and grid.texts(k)]
    if others and grid.columns[places[0]].role != "beat":
        reader.notes.append(
            f"its other columns of intervals are passed over; --channel {others[0] + 1}=rr takes the next"
        )
    beats.notes = reader.notes + [f"{what}: {count}" for what, count in reader.counts.items() if count]
    return beats
