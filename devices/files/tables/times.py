"""A table's column of time."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta

from devices.files import cells
from devices.files.tables.grid import Grid
from devices.files.tables.spool import Rows, Spool
from devices.units import TO_S

EPOCH_S = (6e8, 4e9)  # seconds since 1970, as opposed to seconds since the start


def rises(grid: Grid, k: int) -> bool:
    """Whether a column's first rows rise as times or counts do, where several rows may share a value."""
    values = [cells.number(cell) for cell in grid.texts(k) if cells.is_number(cell)]
    steps = [b - a for a, b in itertools.pairwise(values)]
    return len(values) > 1 and min(steps) >= 0 and sum(step > 0 for step in steps) >= min(2, len(steps))


class TimeColumn:
    """The best of a table's columns of time."""

    def __init__(self, grid: Grid, place: int) -> None:
        self._grid, self.place = grid, place
        self.name, self.unit = grid.columns[place].name, grid.columns[place].unit
        self.is_clock = any(map(cells.is_time, _first(grid, place)))
        dates = [k for k in range(len(grid.columns)) if (x := _first(grid, k)) and all(map(cells.is_date, x))]
        self._date = dates[0] if dates and self.is_clock and len(_first(grid, place)[0]) < 19 else None
        self.clock: cells.Clock | None = None

    @classmethod
    def find(cls, grid: Grid) -> "TimeColumn | None":
        ranked = []
        for k, column in enumerate(grid.columns):
            if texts := _first(grid, k):
                clock = any(map(cells.is_time, texts))
                if column.role == "time" and not clock and not any(map(cells.is_date, texts)):
                    ranked.append((0 if column.unit in TO_S else 2, k))
                elif clock and column.role in ("time", "other"):
                    ranked.append((1, k))
        return cls(grid, min(ranked)[1]) if ranked else None

    def rows(self, wanted: Sequence[int], packed: bool = False) -> Spool:
        def parse() -> Iterator[Rows]:
            self.clock = cells.Clock(self._grid.day_first) if self.is_clock else None
            return self._grid.rows([self.place, *wanted], self.clock, self._date, packed)

        return Spool(parse)

    def start(self, first_s: float, notes: list[str]) -> datetime | None:
        """Call it after the rows were read, as a later date may tell day from month."""
        if self.clock and self.clock.ambiguous:
            notes.append(
                "its dates do not tell day from month, so events have no date unless --start gives it; "
                "the times between are right"
            )
        with contextlib.suppress(OverflowError, ValueError):
            if self.clock:
                return self.clock.midnight and self.clock.midnight + timedelta(seconds=first_s)
            if self._grid.start and first_s < EPOCH_S[0]:
                return self._grid.start + timedelta(seconds=first_s)
            dated = (cells.moment(cell) for row in self._grid.sample[:1] for cell in row if cells.is_time(cell))
            if beside := next(filter(None, dated), None):  # a sensor's own clock may count from any year
                return beside
            return datetime.fromtimestamp(first_s, UTC) if EPOCH_S[0] < first_s < EPOCH_S[1] else None
        return None


def _first(grid: Grid, k: int) -> list[str]:
    return [*itertools.islice((row[k] for row in grid.sample if k < len(row) and not cells.is_missing(row[k])), 3)]
