"""CSV, TSV, plain lists and sheets: what a table holds decides how it is read."""

import re
from pathlib import Path

import numpy as np

from devices import choice
from devices.channels import MAX_CHANNELS, channel_flag, listing, may_be_ecg
from devices.files import cells, text
from devices.files.tables import bare, preambles
from devices.files.tables.beats import open_beats, packet_columns
from devices.files.tables.finding import find_grid, has_signal, has_vitals, trimmed
from devices.files.tables.grid import Grid, Text
from devices.files.tables.signals import open_signals
from devices.files.tables.times import TimeColumn, rises
from devices.headings import Column, unit_of
from devices.source import Options, Recording
from devices.units import SAMPLES, TO_S, suits_ecg
from dsp.errors import InputError


def _numbers(grid: Grid, k: int) -> list[float]:
    texts = grid.texts(k)
    return [cells.number(x) for x in texts if cells.is_number(x)] if all(map(cells.is_number, texts[:5])) else []


def _is_list(grid: Grid) -> bool:
    """Whether the rows are only lines of a list of intervals: a single one, or rows of differing lengths."""
    rows = [trimmed(row) for row in grid.sample]
    lengths = [len(row) for row in rows]
    if grid.header is not None or not rows or max(lengths) < 2 or (len(rows) > 1 and len(set(lengths)) == 1):
        return False
    values = np.array([cells.number(x) if cells.is_number(x) else np.nan for row in rows for x in row])
    return any(((values >= low) & (values <= 15 * low) | (values == 0)).all() for low in (bare.RR_S[0], 200))


def _is_counted(texts: list[str]) -> bool:
    """Whether `77,340` is a time and a value. Among so many rising decimals, some would begin with 0."""
    found = [re.fullmatch(r"(\d{1,18}),-?[1-9]\d+", cell) for cell in texts]
    return len(texts) >= 60 and all(found) and all(np.diff([int(match[1]) for match in found if match]) > 0)


def _stamps_intervals(grid: Grid, time: int, k: int) -> bool:
    """Whether the steps of one column are the values of another, in seconds or ms, as Kubios takes them."""
    rows = [
        row for row in grid.sample if len(row) > k > time and cells.is_number(row[time]) and cells.is_number(row[k])
    ]
    times, values = (np.array([cells.number(row[j]) for row in rows]).clip(-1e30, 1e30) for j in (time, k))
    if len(rows) < 3 or np.median(np.diff(times)) < bare.RR_S[0]:
        return False
    steps = [np.diff(times) * ratio for ratio in (1.0, 1e3, 1e-3)]
    return any(np.mean(np.abs(x - own) < 0.01 * own) > 0.5 for x in steps for own in (values[1:], values[:-1]))


def _choose(grid: Grid, options: Options) -> tuple[list[int], dict[int, str]]:
    """Lay `--channel` over the columns. Returns the places of the chosen ones, and the units that came with them."""
    headings, units = grid.headings, {}
    chosen = choice.choose(headings, [column.name for column in grid.columns], options)
    roles = {each.role for each in chosen.values()}
    if "signal" in roles and roles & {"rr", "beat"}:
        raise InputError("--channel names both samples and beats; a table is read as one or the other")
    displaced = {"time"} & roles | ({"signal", "rr", "beat"} if roles & {"rr", "beat"} else set())
    grid.header = grid.header or (headings if grid.rate_hz else None)
    for k, old in enumerate(grid.columns):
        if new := chosen.get(k):
            grid.columns[k] = Column(new.name if new.role == "signal" else old.name, new.unit or old.unit, new.role)
            if new.role == "signal" and new.unit:
                grid.columns[k].unit, units[k] = old.unit or new.unit, new.unit
        elif old.role in displaced or ("time" in roles and any(map(cells.is_time, grid.texts(k)[:3]))):
            grid.columns[k] = Column(old.name, old.unit, "unwanted")
    return [k for k, each in sorted(chosen.items()) if each.role in ("rr", "beat")], units


def _guess_time(grid: Grid, notes: list[str]) -> None:
    """A first column that has no known name and only rises holds the time."""
    filled = [k for k in range(len(grid.columns)) if grid.texts(k)]
    if (
        len(filled) > 1
        and grid.columns[filled[0]].role == "other"
        and rises(grid, filled[0])
        and not TimeColumn.find(grid)
    ):
        column, numbers = grid.columns[filled[0]], _numbers(grid, filled[0])
        if grid.header is None and not (set(np.diff(numbers)) == {1} and not has_signal(grid.columns)):
            column.role = "time"
            notes.append(
                f"its {column.name} only rises, and is taken for time; --channel {filled[0] + 1}=none leaves it out"
            )
        elif column.unit in TO_S:
            column.role = "time"


def _as_ecg(grid: Grid, unknown: list[int], options: Options) -> Recording:
    texts = grid.texts(0) if grid.header is None and grid.separator is None else []
    if texts and all("," in cell for cell in texts) and not any(re.search(r",0\d", cell) for cell in texts):
        raise InputError(
            f"{texts[0]!r} may be one number or two; give --channel 1=ECG for one, or --channel 1=I --channel 2=II"
        )
    taken = ", ".join(repr(grid.columns[k].name) for k in unknown[:20])
    for n, k in enumerate(unknown, 1):
        grid.columns[k] = Column(f"ECG{n}", None, "signal")
    recording = open_signals(grid, options, {})
    recording.notes.append(f"taken for an ECG, as --unit says: {taken}" + "; --channel chooses" * (len(unknown) > 1))
    return recording


def _open_unnamed(grid: Grid, options: Options) -> Recording:
    """No column is known by its name, so the options or the numbers have to say what they are."""
    filled = [k for k in range(len(grid.columns)) if grid.texts(k)]
    others = [k for k in filled if grid.columns[k].role == "other" and _numbers(grid, k)]
    unknown = [k for k in others if len(filled) == 1 or not rises(grid, k)]
    if unknown and suits_ecg(options.unit):
        return _as_ecg(grid, unknown, options)
    time = TimeColumn.find(grid)
    for k in unknown if time and not time.is_clock and not options.rate_hz else ():
        if time and _stamps_intervals(grid, time.place, k):
            grid.columns[k].role = "rr"
            return open_beats(grid, [k], options)
    said = unit_of(options.unit or "") in (*TO_S, SAMPLES)
    if len(unknown) == 1 and (len(filled) == 1 or said):
        if not options.unit and (options.rate_hz or any(cells.LEAD_OFF in row for row in grid.sample)):
            raise InputError(
                "it gives no unit; give --rate and --unit (V, mV, uV or uncalibrated) for an ECG, or --unit ms"
            )
        return open_beats(grid, unknown, options)
    k, kinds = (
        (unknown or filled or [0])[0],
        "the kinds are a lead, ECG, FHR, MHR, UC, PLETH, ABP, RESP, SpO2, rr_ms, beat_s and time_s",
    )
    kind = "rr_ms" if 550 < np.median(_numbers(grid, k) or [0]) < 1700 and not options.rate_hz else "II"
    ways = f"as in {channel_flag(grid.headings, k, kind) if grid.header else f'--channel {k + 1}={kind}'}; {kinds}"
    if grid.header is None:
        rate = "" if time else "; samples also need --rate, and an ECG --unit"
        raise InputError(f"its {len(grid.columns)} columns have no names; say what they hold, {ways}{rate}")
    raise InputError(
        f"it holds no ECG, fetal heart rate or beats that are known by name (columns: {listing(grid.headings)}); "
        f"say what they hold, {ways}"
    )


def _open(grid: Grid, options: Options) -> Recording:
    notes: list[str] = []
    numbers = [int(key) for key, _ in options.channels if key.isdecimal() and len(key) < 9]
    grid.take_sample()
    bare_column = grid.header is None and grid.separator is None and not grid.rate_hz
    if bare_column and (max(numbers) > 1 if numbers else _is_counted(grid.texts(0))):
        grid.separator = ","  # what passed for a decimal comma
        grid.take_sample()
    if grid.header is None and not grid.rate_hz:
        width = max((len(trimmed(row)) for row in grid.sample), default=0)
        grid.columns += [Column(f"column {k + 1}", None, "other") for k in range(len(grid.columns), width)]
    if not options.channels and not suits_ecg(options.unit) and _is_list(grid):
        grid.columns = grid.columns[:1]
        return open_beats(grid, [0], options)
    if len(grid.columns) > MAX_CHANNELS:
        raise InputError(f"it has {len(grid.columns)} columns; the limit is {MAX_CHANNELS}, and a row is one sample")
    beats, units = _choose(grid, options)
    _guess_time(grid, notes)
    roles = [column.role for column in grid.columns]
    timed = [k for k, column in enumerate(grid.columns) if column.role == "beat" and (column.unit or "rr" not in roles)]
    if has_signal(grid.columns):
        recording = open_signals(grid, options, units)
    elif timed:
        recording = open_beats(grid, timed[:1], options)
    elif "rr" in roles:
        recording = open_beats(grid, beats if len(beats) > 1 else packet_columns(grid, roles.index("rr")), options)
    elif has_vitals(grid.columns) and not suits_ecg(options.unit):
        recording = open_signals(grid, options, units)
        if likely := [k for k, c in enumerate(grid.columns) if c.role == "other" and may_be_ecg(c.name)]:
            notes.append(
                f"no ECG is known; if it holds one, say which, as in {channel_flag(grid.headings, likely[0], 'II')}"
            )
    else:
        recording = _open_unnamed(grid, options)
    recording.notes[:0] = notes
    return recording


def open_text(source: Text, options: Options) -> Recording:
    writer, grid = preambles.known_grid(source) or (None, find_grid(source))
    if (options.format or "").lower() == "apple" and writer != "Apple Watch":
        raise InputError("it is no Apple Watch ECG: it needs a rate in hertz and the unit \u00b5V above its samples")
    recording = _open(grid, options)
    recording.writer = writer
    return recording


def open_recording(path: Path, options: Options) -> Recording:
    return open_text(Text(path.stem, lambda: text.chunks(path), text.first_lines(path)), options)
