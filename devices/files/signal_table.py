"""Tables of samples: an ECG, or a fetal monitor's export."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from devices.channels import RATES_HZ, TO_MV, Layout, describe, identify
from devices.files import cells, stamps
from devices.files.grid import TO_S, Grid, Rows
from devices.files.limits import PIECE_SAMPLES, check_duration
from devices.files.stamps import Placed
from devices.source import Options, Recording
from dsp.blocks import UNCALIBRATED, Array, Batch, Block, Kind
from dsp.errors import InputError

_EPOCH_S = (6e8, 4e9)  # seconds since 1970, as opposed to seconds since the start
_SWING_MV = (0.02, 50.0)  # what no ECG stays under, and what none keeps exceeding
_FHR_BPM = (30.0, 300.0)

Placer = Callable[[], Iterator[Placed]]


class TimeColumn:
    """The best of a table's columns of time."""

    def __init__(self, grid: Grid, place: int) -> None:
        self._grid, self.place = grid, place
        self.name, self.unit = grid.columns[place].name, grid.columns[place].unit
        self.is_clock = any(map(cells.is_time, grid.texts(place)[:3]))
        dates = [k for k in range(len(grid.columns)) if (x := grid.texts(k)[:3]) and all(map(cells.is_date, x))]
        self._date = dates[0] if dates and self.is_clock and len(grid.texts(place)[0]) < 19 else None
        self.clock: cells.Clock | None = None

    @classmethod
    def find(cls, grid: Grid) -> "TimeColumn | None":
        ranked = []
        for k, column in enumerate(grid.columns):
            if texts := grid.texts(k)[:3]:
                clock = any(map(cells.is_time, texts))
                if column.role == "time" and not clock and not any(map(cells.is_date, texts)):
                    ranked.append((0 if column.unit in TO_S else 2, k))
                elif clock and column.role in ("time", "other"):
                    ranked.append((1, k))
        return cls(grid, min(ranked)[1]) if ranked else None

    def rows(self, wanted: Sequence[int]) -> Iterator[Rows]:
        self.clock = cells.Clock() if self.is_clock else None
        return self._grid.rows([self.place, *wanted], self.clock, self._date)

    def start(self, first_s: float, notes: list[str]) -> datetime | None:
        """Call it after the rows were read, as a later date may tell day from month."""
        if self.clock and self.clock.ambiguous:
            notes.append("its dates do not tell day from month, so events have no date; the times between are right")
        with contextlib.suppress(OverflowError, ValueError):
            if self.clock:
                return self.clock.midnight and self.clock.midnight + timedelta(seconds=first_s)
            return datetime.fromtimestamp(first_s, UTC) if _EPOCH_S[0] < first_s < _EPOCH_S[1] else None
        return None


class _Survey:
    """What a whole pass over the table shows of each column."""

    def __init__(self, placed: Iterable[Placed], width: int, rate_hz: float) -> None:
        self.count, self.used = 0, np.zeros(width, bool)
        self.swing, self.usual_swing, self.level = np.zeros(width), np.full(width, np.inf), np.zeros(width)
        for indices, values in placed:
            self.count = int(indices[-1]) + 1
            check_duration(self.count / rate_hz)
            for k in range(width):
                x = values[:, k][~np.isnan(values[:, k])].clip(-1e300, 1e300)
                if not x.any():
                    continue
                if not self.used[k]:
                    self.used[k], self.level[k] = True, np.median(x[x != 0])
                n = min(len(x), max(1, round(2 * rate_hz)))
                self.swing[k] = max(self.swing[k], np.ptp(x))
                if len(x) > 1 and (n < len(x) or self.usual_swing[k] == np.inf):
                    usual = np.median(np.ptp(x[: len(x) // n * n].reshape(-1, n), axis=1))
                    self.usual_swing[k] = min(self.usual_swing[k], usual)


class SignalTable(Recording):
    """Reads the table once to check it, and again for each analysis, so that its size does not matter."""

    def __init__(
        self, name: str, placer: Placer, names: list[str], units: list[str | None], rate_hz: float, notes: list[str]
    ) -> None:
        layout = describe(names, units, [rate_hz] * len(names), telling=TO_MV)
        survey = _Survey(placer(), len(names), rate_hz)
        if not survey.count:
            raise InputError("it has a header, but no rows of numbers")
        keep = [j for j, k in enumerate(layout.columns) if survey.used[k]]
        unused = [repr(channel.name) for j, channel in enumerate(layout.channels) if j not in keep]
        if not any(layout.channels[j].kind in (Kind.ECG, Kind.FHR) for j in keep):
            raise InputError(f"it has nothing to analyse: {', '.join(unused)} hold only zeros or empty cells")
        super().__init__(name, tuple(layout.channels[j] for j in keep))
        self._placer, self.duration_s = placer, survey.count / rate_hz
        self._columns, self._factors = [layout.columns[j] for j in keep], np.array([layout.factors[j] for j in keep])
        self.notes = notes + layout.notes + [f"unused channels passed over: {', '.join(unused)}"] * bool(unused)
        self._check(layout, survey, units)

    @staticmethod
    def _check(layout: Layout, survey: _Survey, units: list[str | None]) -> None:
        used = [
            each for each in zip(layout.channels, layout.columns, layout.factors, strict=True) if survey.used[each[1]]
        ]
        for channel, k, _ in used:
            if channel.kind is Kind.FHR and not _FHR_BPM[0] <= survey.level[k] <= _FHR_BPM[1]:
                raise InputError(
                    f"column {channel.name!r} is around {survey.level[k]:g}, which is no heart rate in bpm"
                )
        leads = [(channel, k, factor) for channel, k, factor in used if channel.unit == "mV" and survey.swing[k]]
        # One lead may be off or saturated; a wrong unit shows in all of them.
        small = all(survey.swing[k] * factor < _SWING_MV[0] for _, k, factor in leads)
        large = all(_SWING_MV[1] < survey.usual_swing[k] * factor < np.inf for _, k, factor in leads)
        if leads and (small or large):
            channel, k, _ = leads[0]
            raise InputError(
                f"column {channel.name!r} swings by {survey.swing[k]:.3g} {units[k]}, which no ECG does; "
                "give its true unit with --unit (V, mV, uV or uncalibrated)"
            )

    def read(self) -> Iterator[Batch]:
        start, step = 0, max(1, PIECE_SAMPLES // len(self.channels))
        for indices, values in self._placer():
            values = values[:, self._columns] * self._factors
            while start <= indices[-1]:
                stop = min(start + step, int(indices[-1]) + 1)
                a, b = np.searchsorted(indices, (start, stop))
                samples = np.full((stop - start, len(self.channels)), np.nan)
                samples[indices[a:b] - start] = values[a:b]
                yield Batch.of(Block(self.channels, start, samples))
                start = stop


def _titled_rate(grid: Grid) -> float | None:
    pattern = (
        r"(?i)(?:sampl\w*[ _]?(?:rate|freq\w*)|^\W*(?:fs|rate))(?: ?[(\[]hz[)\]])?[\s\":=,;]+(\d+(?:[.,]\d+)?)\s*(k?)"
    )
    found = next((found for line in grid.titles if (found := re.search(pattern, line))), None)
    return float(found[1].replace(",", ".")) * (1000 if found[2] else 1) if found else None


def _units(grid: Grid, wanted: list[int], given: str | None, notes: list[str]) -> list[str | None]:
    titled = next((m[1] for line in grid.titles if (m := re.match(r"(?i)\W*units?[\s\":=,;]+(\w+)", line))), None)
    units = [grid.columns[k].unit for k in wanted]
    for j, k in enumerate(wanted):
        name = grid.columns[k].name
        stated = units[j] or titled
        known = (stated or "").lower() in TO_MV
        if identify(name)[0] is not Kind.ECG and not known:
            continue
        if given is not None and given.lower() not in (*TO_MV, UNCALIBRATED):
            raise InputError(f"--unit must be V, mV, uV or uncalibrated for an ECG, not {given!r}")
        if given is None and not known:
            raise InputError(f"it gives no unit of voltage for {name!r}; give --unit V, mV, uV or uncalibrated")
        if given and known and TO_MV.get(given.lower()) != TO_MV[(stated or "").lower()]:
            notes.append(f"column {name!r} is read in {given}, as --unit says, not in {stated}")
        units[j] = given or stated
    return units


def _time_scale(time: TimeColumn, first: Array, kind: Kind, rate_hz: float | None) -> float | None:
    """Seconds to the column's unit, or None if its stamps are of no use and the given rate has to do."""
    step, (low_hz, high_hz) = stamps.typical_step(first), RATES_HZ[kind]
    if step < 0:
        raise InputError(f"its column {time.name!r} runs backwards; sort the rows by time, oldest first")
    counts = not time.is_clock and step == 1 and not (first % 1 > 0).any() and abs(first[0]) < _EPOCH_S[0]
    if counts and not (time.unit == "ms" and kind is Kind.ECG):
        if rate_hz is None:
            usual = " (fetal monitors give 4; give 1 if they are true seconds)" if kind is Kind.FHR else ""
            raise InputError(
                f"its column {time.name!r} counts the rows, so it may hold sample numbers; give --rate{usual}"
            )
        return 1 / rate_hz
    scales = [1.0] if time.is_clock else [TO_S[time.unit]] if time.unit in TO_S else [1.0, 1e-3, 1e-6, 1e-9]
    for scale in scales:
        if step and 0.98 * low_hz <= 1 / (step * scale) <= 1.02 * high_hz:
            return scale
    if rate_hz is None:
        advance = f"{step:.4g} {'s' if time.is_clock else time.unit or ''}".rstrip()
        raise InputError(
            f"its column {time.name!r} advances by {advance} a row, and {kind.name} needs "
            f"{low_hz:g} to {high_hz:g} rows a second; correct the column's unit, or give --rate"
        )
    return None


def _fetal_rate(step_s: float) -> float:
    rate_hz = 1 / step_s
    return 4.0 if 3 <= rate_hz <= 5 else float(round(rate_hz)) if rate_hz > 0.9 else round(rate_hz, 2)


def _timed_table(
    grid: Grid, time: TimeColumn, wanted: list[int], units: list[str | None], rate_hz: float | None, notes: list[str]
) -> Recording | None:
    names = [grid.columns[k].name for k in wanted]
    kinds = {identify(name)[0] for name in names}
    kind = Kind.FHR if Kind.FHR in kinds and Kind.ECG not in kinds else Kind.ECG
    first = next(time.rows(wanted), Rows(np.empty((0, 1)), np.empty(0))).values[:, 0]
    first = first[~np.isnan(first)]
    if len(first) < 4 or (scale := _time_scale(time, first, kind, rate_hz)) is None:
        notes.append(f"its column {time.name!r} is passed over, and the rows are taken as consecutive samples")
        return None
    if not time.is_clock and time.unit not in TO_S and (rate_hz is None or scale != 1 / rate_hz):
        notes.append(f"its column {time.name!r} is read in {next(u for u, s in TO_S.items() if s == scale)}")

    def rows() -> Iterator[Rows]:
        return stamps.timed(time.rows(wanted), scale)

    counts: Counter[str] = Counter()
    if kind is Kind.ECG:
        steady = stamps.Steady(next(rows()).values[:, 0])
        own_hz = steady.rate_hz(rows())
        own_hz = rate_hz if rate_hz and math.isclose(rate_hz, own_hz, rel_tol=0.01) else own_hz
        counts = steady.counts.copy()
        table = SignalTable(grid.path.stem, lambda: steady.place(rows(), own_hz), names, units, own_hz, notes)
    else:
        own_hz = rate_hz if rate_hz and scale == 1 / rate_hz else _fetal_rate(stamps.typical_step(first) * scale)
        coarse = bool(np.mean(np.diff(first) == 0) > 0.4)
        table = SignalTable(
            grid.path.stem, lambda: stamps.uneven(rows(), own_hz, coarse, counts), names, units, own_hz, notes
        )
    table.start = time.start(float(first[0]) * scale, table.notes)
    said = {
        "gaps": "gaps in time, kept as missing signal",
        "repeats": "rows that repeat a moment, passed over",
        "resets": "times that the clock is set back, where the rows simply go on",
    }
    table.notes += [f"{what}: {counts[key]}" for key, what in said.items() if counts[key]]
    if rate_hz and own_hz != rate_hz:
        table.notes.append(f"its time stamps give {own_hz:g} Hz, which is used instead of {rate_hz:g} Hz")
    return table


def open_signals(grid: Grid, options: Options) -> Recording:
    notes: list[str] = []
    wanted = [k for k, column in enumerate(grid.columns) if column.role == "signal"]
    names = [grid.columns[k].name for k in wanted]
    units = _units(grid, wanted, options.unit, notes)
    time, rate_hz = TimeColumn.find(grid), options.rate_hz or _titled_rate(grid)
    others = [k for k, c in enumerate(grid.columns) if c.role == "other" and c.name and not (time and k == time.place)]
    if passed := [repr(grid.columns[k].name) for k in others if grid.texts(k)]:
        notes.append(f"columns passed over: {', '.join(passed[:20])}")
    if time and (table := _timed_table(grid, time, wanted, units, rate_hz, notes)):
        return table
    if rate_hz is None:
        raise InputError(f"it has {'too few rows' if time else 'no column of time'} to tell its rate; give --rate")
    return SignalTable(grid.path.stem, lambda: stamps.in_sequence(grid.rows(wanted)), names, units, rate_hz, notes)
