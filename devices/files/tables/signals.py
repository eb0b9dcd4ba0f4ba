"""Tables of samples: an ECG, a fetal monitor's export, or vital signs."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from devices import channels
from devices.channels import RATES_HZ, VITALS_HZ, Layout, channel_flag, describe, identify, is_vital, listing
from devices.files.limits import PIECE_SAMPLES, check_duration
from devices.files.tables import sections, stamps
from devices.files.tables.grid import Grid
from devices.files.tables.spool import Rows, Spool
from devices.files.tables.stamps import Placed
from devices.files.tables.times import EPOCH_S, TimeColumn
from devices.source import Options, Recording
from devices.units import TO_MV, TO_S, is_voltage, suits_ecg
from dsp.blocks import Array, Batch, Block, Kind
from dsp.errors import InputError

Placer = Callable[[], Iterator[Placed]]
Describer = Callable[[float], Layout]  # from the rate

_SAID = {
    "gaps": "gaps in time, kept as missing signal",
    "repeats": "rows that repeat a moment, passed over",
    "resets": "times that the clock is set back, where the rows simply go on",
}


class SignalTable(Recording):
    """`placer` gives the rows with their places. It is gone through once to check them, and again for each reading."""

    def __init__(self, name: str, placer: Placer, layout: Layout, notes: list[str]) -> None:
        count, rate_hz, used = 0, layout.channels[0].rate_hz, [False] * len(layout.columns)
        filled = used.copy()
        for indices, values in placer():
            count = int(indices[-1]) + 1
            check_duration(count / rate_hz)
            for j, k in enumerate(layout.columns):
                if not used[j]:
                    used[j], filled[j] = bool((np.abs(values[:, k]) > 0).any()), filled[j] or (values[:, k] == 0).any()
        if not count:
            raise InputError("it has a header, but no rows of numbers")
        leads = [j for j, channel in enumerate(layout.channels) if channel.kind is Kind.ECG]
        if not any(used[j] for j, channel in enumerate(layout.channels) if channel.kind in (Kind.ECG, Kind.FHR)):
            used = [used[j] or (filled[j] and j in leads) for j in range(len(used))]  # all zeros may be asystole
        keep = [j for j in range(len(used)) if used[j]]
        unused = [repr(channel.name) for j, channel in enumerate(layout.channels) if j not in keep]
        main = [j for j, channel in enumerate(layout.channels) if channel.kind in (Kind.ECG, Kind.FHR)]
        if not any(j in main if main else is_vital(layout.channels[j]) for j in keep):
            raise InputError(
                f"it has nothing to analyse: {', '.join(unused)} hold only zeros or empty cells; "
                "--channel NUMBER=KIND chooses another column"
            )
        super().__init__(name, tuple(layout.channels[j] for j in keep))
        self._placer, self.duration_s, self.read_in = placer, count / rate_hz, layout.read_in
        self._columns, self._factors = [layout.columns[j] for j in keep], np.array([layout.factors[j] for j in keep])
        self.notes = notes + layout.notes + [f"unused channels passed over: {', '.join(unused)}"] * bool(unused)

    def read(self) -> Iterator[Batch]:
        start, step = 0, max(1, PIECE_SAMPLES // len(self.channels))
        for indices, values in self._placer():
            values = values.take(self._columns, axis=1).clip(-1e300, 1e300)
            if (self._factors != 1).any():
                values *= self._factors
            while start <= indices[-1]:
                stop = min(start + step, int(indices[-1]) + 1)
                a, b = np.searchsorted(indices, (start, stop))
                samples = values[a:b]
                if b - a < stop - start:
                    samples = np.full((stop - start, len(self.channels)), np.nan)
                    samples[indices[a:b] - start] = values[a:b]
                yield Batch.of(Block(self.channels, start, samples))
                start = stop


def _titled(grid: Grid, pattern: str) -> re.Match[str] | None:
    return next((m for line in grid.text.lines[: grid.first_line - 1] if (m := re.search(pattern, line))), None)


def titled_rate(grid: Grid) -> float | None:
    name = r"(?:sampl\w*[ _]?(?:rate|freq\w*)|^\W*(?:fs|rate))(?: ?[(\[]hz[)\]])?"
    found = _titled(grid, rf"(?i){name}[\s\":=,;]+(\d{{1,9}}(?:[.,]\d+)?)\s*(k?)")
    return grid.rate_hz or (float(found[1].replace(",", ".")) * (1000 if found[2] else 1) if found else None) or None


def _describer(grid: Grid, wanted: list[int], own_units: dict[int, str], given: str | None) -> Describer:
    """`own_units` come with `--channel`, and go over `--unit`, which goes over the table."""
    titled = _titled(grid, r"(?i)^\W*units?[\s\":=,;]+(\w+)")
    names, units = [grid.columns[k].name for k in wanted], [grid.columns[k].unit for k in wanted]
    leads = [j for j, name in enumerate(names) if identify(name)[0] is Kind.ECG]
    ecg_units = {j: own_units[k] for j, k in enumerate(wanted) if k in own_units}
    if not leads:
        leads = [j for j, name in enumerate(names) if is_voltage(units[j]) and channels.may_be_ecg(name)]
        if len(leads) > 1 and (grid.rate_hz or len({units[j] for j in leads}) > 1):
            likeliest = min(leads, key=lambda j: units[j] == "V")
            raise InputError(
                f"it does not say which of its columns is the ECG ({listing(grid.headings)}); "
                f"say which, as in {channel_flag(grid.headings, wanted[likeliest], 'ECG')}"
            )
    for j in leads:
        units[j] = units[j] or (titled[1] if titled else None)
        if given is not None and not suits_ecg(given):
            raise InputError(f"--unit must be V, mV, uV or uncalibrated for an ECG, not {given!r}")
        if given:
            ecg_units.setdefault(j, given)
        elif j not in ecg_units and not suits_ecg(units[j]):
            raise InputError(f"it gives no unit of voltage for {names[j]!r}; give --unit V, mV, uV or uncalibrated")

    def described(rate_hz: float) -> Layout:
        try:
            return describe(names, units, [rate_hz] * len(names), ecg_units, TO_MV)
        except channels.NothingKnown:
            raise InputError(
                f"it holds no ECG, fetal heart rate or vital sign at a usable rate (columns: {listing(grid.headings)});"
                " if one is among them, say which with --channel NUMBER=ECG or --channel NUMBER=FHR"
            ) from None
        except channels.UnfitRate as error:
            raise InputError(f"{error}; give the true rate with --rate") from None

    return described


def _time_scale(time: TimeColumn, first: Array, kind: Kind, rate_hz: float | None) -> float | None:
    """Seconds to the column's unit, or None if its stamps are of no use and the given rate has to do."""
    step, (low_hz, high_hz) = stamps.typical_step(first), RATES_HZ.get(kind) or (VITALS_HZ[kind], 2000.0)
    if step < 0:
        raise InputError(
            f"its column {time.name!r} runs backwards; sort the rows by time, oldest first, "
            f"or give --rate and --channel {time.place + 1}=none if it holds no time"
        )
    counts = not time.is_clock and step == 1 and not (first % 1 > 0).any() and abs(first[0]) < EPOCH_S[0]
    if counts and (time.unit, kind) not in (("ms", Kind.ECG), ("ms", Kind.PLETH), ("s", Kind.SPO2)):
        if rate_hz is None:
            usual = " (fetal monitors give 4; give 1 if they are true seconds)" if kind is Kind.FHR else ""
            raise InputError(
                f"its column {time.name!r} counts the rows, so it may hold sample numbers; give --rate{usual}"
            )
        return 1 / rate_hz
    scales = [1.0] if time.is_clock else [TO_S[time.unit]] if time.unit in TO_S else [1.0, 1e-3, 1e-6, 1e-9]
    for scale in scales:
        if step * scale and 0.98 * low_hz <= 1 / (step * scale) <= 1.02 * high_hz:
            return scale
    if rate_hz is None:
        advance = f"{step:.4g} {'s' if time.is_clock else time.unit or ''}".rstrip()
        raise InputError(
            f"its column {time.name!r} advances by {advance} a row, and {kind.name} needs "
            f"{low_hz:g} to {high_hz:g} rows a second; correct the column's unit, or give --rate"
        )
    return None


def _round_rate(step_s: float, kind: Kind) -> float:
    rate_hz = 1 / step_s
    if kind is Kind.FHR and 3 <= rate_hz <= 5:
        return 4.0
    return float(round(rate_hz)) if rate_hz > 0.9 else round(rate_hz, 2) if kind is Kind.FHR else 1 / round(step_s)


def _leading(grid: Grid, wanted: list[int]) -> Kind:
    """The kind of signal that decides how fast the rows may come."""
    kinds = {identify(grid.columns[k].name)[0] for k in wanted}
    if Kind.ECG in kinds or None in kinds:
        return Kind.FHR if Kind.FHR in kinds and Kind.ECG not in kinds else Kind.ECG
    return next((k for k in (Kind.FHR, Kind.PLETH, Kind.ABP, Kind.SPO2, Kind.RESP) if k in kinds), Kind.ECG)


class _Timed:
    """A table with a column of time. `given_hz` goes over its stamps, and `titled_hz` only fills in for them."""

    def __init__(
        self, time: TimeColumn, rows: Spool, kind: Kind, given_hz: float | None, titled_hz: float | None
    ) -> None:
        self.notes: list[str] = []
        self.counts: Counter[str] = Counter()
        self.rate_hz, self.first_s = given_hz or titled_hz or 0.0, math.nan
        self._rows, self._given_hz, self._scale = rows, given_hz, 1.0
        self.placer: Placer = lambda: stamps.in_sequence(Rows(block.values[:, 1:], block.lines) for block in rows)
        first = next(iter(rows), Rows(np.empty((0, 1)), np.empty(0))).values[:, 0]
        first = first[~np.isnan(first)].clip(-1e30, 1e30)
        try:
            if len(first) < 4 or (scale := _time_scale(time, first, kind, self.rate_hz or None)) is None:
                raise stamps.Unsteady("it has too few rows to tell its rate; give --rate")
            if not time.is_clock and time.unit not in TO_S and scale * self.rate_hz != 1:
                unit = next((unit for unit, seconds in TO_S.items() if seconds == scale), "rows")
                self.notes.append(f"its column {time.name!r} is read in {unit}")
            self._scale, self.first_s = scale, float(first[0]) * scale
            self._uneven(first, kind) if kind in (Kind.FHR, Kind.SPO2) else self._steady()
        except stamps.Unsteady:
            if not given_hz and not (titled_hz and math.isnan(self.first_s)):
                raise
            self.first_s = float(first[0]) if time.is_clock and len(first) else self.first_s
            self.notes = [f"its column {time.name!r} is passed over, and the rows are taken as consecutive samples"]

    def _seconds(self) -> Iterator[Rows]:
        return stamps.timed(self._rows, self._scale)

    def _settle(self, own_hz: float, tolerance: float) -> float:
        """Set the rate. Returns that at which the stamps count, so that a gap keeps its number of rows."""
        agreed = math.isclose(self.rate_hz, own_hz, rel_tol=tolerance)
        if self._given_hz and not agreed:
            self.notes.append(f"it is read at {self._given_hz:g} Hz, as --rate says; its stamps give {own_hz:g} Hz")
        elif not agreed:
            if self.rate_hz:
                self.notes.append(f"its time stamps give {own_hz:g} Hz, which is used instead of {self.rate_hz:g} Hz")
            self.rate_hz = own_hz
        return self.rate_hz if agreed else own_hz

    def _steady(self) -> None:
        steady = stamps.Steady(next(self._seconds()).values[:, 0])
        own_hz = self._settle(steady.rate_hz(self._seconds()), 0.01)
        self.counts, self.placer = steady.counts.copy(), lambda: steady.place(self._seconds(), own_hz)

    def _uneven(self, first: Array, kind: Kind) -> None:
        step_s, coarse = stamps.typical_step(first) * self._scale, bool(np.mean(np.diff(first) == 0) > 0.4)
        near = self._given_hz and math.isclose(self._given_hz * step_s, 1, rel_tol=0.05)
        own_hz = self._settle(
            self.rate_hz if near else 1 / step_s if self._given_hz else _round_rate(step_s, kind), 1e-9
        )
        self.placer = lambda: stamps.uneven(self._seconds(), own_hz, coarse, self.counts)


def open_signals(grid: Grid, options: Options, own_units: dict[int, str]) -> Recording:
    wanted = [k for k, column in enumerate(grid.columns) if column.role == "signal"]
    described, name = _describer(grid, wanted, own_units, options.unit), grid.text.name
    time, titled_hz, notes = TimeColumn.find(grid), titled_rate(grid), list[str]()
    others = [k for k, c in enumerate(grid.columns) if c.role in ("other", "unwanted", "rr", "beat") and c.name]
    if passed := [repr(grid.headings[k]) for k in others if grid.texts(k) and not (time and k == time.place)]:
        notes.append(f"columns passed over: {', '.join(passed[:20])}")
    if time:
        timed = _Timed(time, time.rows(wanted), _leading(grid, wanted), options.rate_hz, titled_hz)
        table = SignalTable(name, timed.placer, described(timed.rate_hz), notes + timed.notes)
        table.start = grid.start if math.isnan(timed.first_s) else time.start(timed.first_s, table.notes)
        table.notes += [f"{what}: {timed.counts[key]}" for key, what in _SAID.items() if timed.counts[key]]
        return table
    if not (rate_hz := options.rate_hz or titled_hz):
        raise InputError("it has no column of time to tell its rate; give --rate, or --channel NUMBER=time_s")
    if titled_hz and rate_hz != titled_hz:
        notes.append(f"it is read at {rate_hz:g} Hz, as --rate says, not at {titled_hz:g} Hz")
    layout, rows = described(rate_hz), Spool(lambda: grid.rows(wanted))
    placer = sections.placer(grid, wanted, rows, notes) if grid.sections else lambda: stamps.in_sequence(rows)
    table = SignalTable(name, placer, layout, notes)
    table.start = grid.start
    return table
