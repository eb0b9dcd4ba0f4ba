"""Events as CSV tables that are safe to open in a spreadsheet."""

import contextlib
import csv
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, Self

import msgspec

from dsp.events import Alarm, Beat, Episode, Event, Index, Note, plain

_COLUMNS = {
    "beats": ("beat_s", "time", "label", "rr_ms"),
    "alarms": (
        *("t_s", "at_s", "time", "id", "code", "phase", "state", "acknowledged"),
        *("priority", "category", "channel", "message", "evidence"),
    ),
    "episodes": ("t_s", "end_s", "time", "id", "kind", "shape", "channel"),
    "notes": ("t_s", "time", "kind", "text", "values"),
}
_INDEX_COLUMNS = ("t_s", "time", "channel", "validity", "reason")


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


class Tables:
    """Rows wait in unnamed files, since an index's columns are known only once all of its events are."""

    def __init__(self, stem: Path) -> None:
        self._stem, self._stack = stem, contextlib.ExitStack()
        self._spools: dict[str, tuple[dict[str, None], IO[bytes]]] = {}
        self._episodes: dict[str, Episode] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def _spool(self, table: str) -> tuple[dict[str, None], IO[bytes]]:
        if table not in self._spools:
            file = self._stack.enter_context(tempfile.TemporaryFile(dir=self._stem.parent))  # noqa: SIM115
            self._spools[table] = dict.fromkeys(_COLUMNS.get(table, ())), file
        return self._spools[table]

    def _put(self, table: str, row: dict[str, Any], values: dict[str, Any] | None = None) -> None:
        columns, file = self._spool(table)
        row |= {f"value_{key}" if key in row else key: value for key, value in (values or {}).items()}
        columns.update(dict.fromkeys(row))
        file.write(msgspec.json.encode(plain(row)) + b"\n")

    def add(self, event: Event) -> None:
        if isinstance(event, Index):
            name = re.sub(r"[^a-z0-9_]", "_", event.name.lower())[:60]
            self._put(f"index-{name}", _row(event, _INDEX_COLUMNS), event.values)
        elif isinstance(event, Episode):
            self._episodes[event.id] = event
        elif isinstance(event, Alarm | Note) or (isinstance(event, Beat) and event.t >= 0):
            self._put(table := f"{event.type}s", _row(event, _COLUMNS[table]))

    def write(self) -> None:
        for episode in sorted(self._episodes.values(), key=lambda episode: episode.t):
            if episode.end != episode.t:
                self._put("episodes", _row(episode, _COLUMNS["episodes"]), episode.values)
        for table in ("beats", "alarms"):  # that there were none is a result too
            self._spool(table)
        for table, (columns, spool) in self._spools.items():
            spool.seek(0)
            with open(f"{self._stem}-{table}.csv", "w", encoding="utf-8-sig", newline="") as file:
                writer = csv.writer(file)
                writer.writerow(map(cell, columns))
                writer.writerows([cell(row.get(name)) for name in columns] for row in map(msgspec.json.decode, spool))
