"""Events and samples as CSV tables that are safe to open in a spreadsheet."""

import contextlib
import csv
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, Self

import msgspec
import numpy as np

from devices.channels import rate_groups
from dsp.blocks import Channel, Kind
from dsp.errors import InputError
from dsp.events import Beat, Episode, Event, Index, plain
from dsp.stage import Span
from monitor.offline.review import Review

COLUMNS: dict[str, tuple[str, ...]] = {
    "beats": ("beat_s", "time", "label", "rr_ms"),
    "alarms": (
        *("t_s", "at_s", "time", "id", "code", "phase", "state", "acknowledged"),
        *("priority", "category", "channel", "message", "evidence"),
    ),
    "episodes": ("t_s", "end_s", "time", "id", "kind", "shape", "channel"),
    "notes": ("t_s", "time", "kind", "text", "values"),
}
_INDEX_COLUMNS: tuple[str, ...] = ("t_s", "time", "channel", "validity", "reason")
_MARKS = ("questionable", "measured")  # what a device may say of one of its numerics


def cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it. Numbers stay numbers."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, dict | list):
        value = msgspec.json.encode(value).decode()
    if not isinstance(value, str):
        return value
    # Also after a semicolon, tab or line end, where a spreadsheet set for another separator begins a new cell.
    return re.sub(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])', r"\1'", value)


def _row(event: Event, names: Iterable[str]) -> dict[str, Any]:
    times = {"beat_s": event.t, "t_s": event.t, "at_s": event.at, "end_s": getattr(event, "end", None)}
    row = {name: times[name] if name in times else getattr(event, name) for name in names}
    row["time"] = event.time and event.time.isoformat(timespec="milliseconds").replace("+00:00", "Z")
    return {name: round(value, 6) if name in times and value else value for name, value in row.items()}


class Spool:
    """Rows that wait in an unnamed file, since the columns are known only once all rows are."""

    def __init__(self, file: IO[bytes], columns: Iterable[str] = ()) -> None:
        self._file, self._columns = file, dict.fromkeys(columns)

    def add(self, row: dict[str, Any]) -> None:
        self._columns.update(dict.fromkeys(row))
        self._file.write(msgspec.json.encode(plain(row)) + b"\n")

    def rows(self) -> Iterator[dict[str, Any]]:
        self._file.seek(0)
        return map(msgspec.json.decode, self._file)

    def write(self, path: str | Path) -> None:
        with open(path, "w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(cell, self._columns))
            writer.writerows([cell(row.get(name)) for name in self._columns] for row in self.rows())


def row_of(event: Event) -> tuple[str, dict[str, Any]] | None:
    """The name of the event's table, and its row there."""
    values: dict[str, Any] = {}
    if isinstance(event, Index):
        table, names, values = f"index-{event.name}", _INDEX_COLUMNS, event.values
        if event.name == "device":
            about = ((key, mark, own.get(mark)) for key, own in (event.details or {}).items() for mark in _MARKS)
            values = values | {f"{key}_{mark}": value for key, mark, value in about if value}
    elif (table := f"{event.type}s") in COLUMNS and not (isinstance(event, Beat) and event.t < 0):
        names, values = COLUMNS[table], (event.values or {}) if isinstance(event, Episode) else {}
    else:
        return None
    row = _row(event, names)
    return table, row | {f"value_{key}" if key in row else key: value for key, value in values.items()}


class Tables:
    def __init__(self, stem: Path) -> None:
        self._stem, self._stack = stem, contextlib.ExitStack()
        self._spools: dict[str, Spool] = {}
        self._episodes: dict[str, Episode] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def spool(self, table: str) -> Spool:
        if table not in self._spools:
            file = self._stack.enter_context(tempfile.TemporaryFile(dir=self._stem.parent))  # noqa: SIM115
            self._spools[table] = Spool(file, COLUMNS.get(table, ()))
        return self._spools[table]

    def _put(self, event: Event) -> None:
        if found := row_of(event):
            table, row = found
            if isinstance(event, Index):
                table = f"index-{re.sub(r'[^a-z0-9_]', '_', event.name.lower())[:60]}"
            self.spool(table).add(row)

    def add(self, event: Event) -> None:
        if isinstance(event, Episode):
            self._episodes[event.id] = event
        else:
            self._put(event)

    def write(self) -> None:
        for episode in sorted(self._episodes.values(), key=lambda episode: episode.t):
            if episode.end != episode.t:
                self._put(episode)
        for table in ("beats", "alarms"):  # that there were none is a result too
            self.spool(table)
        for table, spool in self._spools.items():
            spool.write(f"{self._stem}-{table}.csv")


def write_samples(review: Review, stem: Path) -> None:
    """A table for each rate. The name of the fastest has no rate in it."""
    waves = [channel for channel in review.recording.channels if channel.kind is not Kind.BEATS]
    if not waves:
        raise InputError("it has no waves, so there are no samples to write; csv has its events")
    with contextlib.ExitStack() as stack:
        tables: dict[float, tuple[Any, tuple[Channel, ...]]] = {}
        for channels, _ in sorted(rate_groups(waves), key=lambda group: -group[0][0].rate_hz):
            name = f"{stem}-samples{f'-{channels[0].rate_hz:.12g}hz' if tables else ''}.csv"
            writer = csv.writer(stack.enter_context(open(name, "w", encoding="utf-8-sig", newline="")))
            writer.writerow(["time_s", *(cell(f"{channel.name} [{channel.unit}]") for channel in channels)])
            tables[channels[0].rate_hz] = writer, channels
        for batch in review.batches():
            for rate_hz, (writer, channels) in tables.items():
                start, x = Span(batch.blocks, batch.end_s).samples(channels)
                rows = np.c_[((start + np.arange(len(x))) / rate_hz).round(6), x]
                writer.writerows(np.ma.masked_invalid(rows).tolist())
