"""Events as pandas frames, with the columns of the exported tables."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd

from dsp.errors import InputError
from dsp.events import Episode, Event, settled
from monitor.outputs.export.tables import COLUMNS, row_of

_TEXTS = frozenset(("bed", "channel", "reason", "shape", "values"))


def _frame(rows: list[dict[str, Any]], columns: Iterable[str]) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=None if rows else ["bed", *columns])
    # A value that was never known is still a number, so that arithmetic on it gives NaN.
    frame = frame.astype({name: float for name in frame if name not in _TEXTS and rows and frame[name].isna().all()})
    return frame.assign(time=pd.to_datetime(frame["time"], utc=True, format="ISO8601"))


def to_frames(events: Iterable[Event]) -> dict[str, pd.DataFrame]:
    """A frame for `beats`, `alarms`, `episodes` and `notes`, and for each index under its name.

    Beats have their settled labels, and episodes their final state. The events may be of several beds.
    """
    stays: dict[tuple[str, str | None, int], list[Event]] = defaultdict(list)
    for event in events:
        if not isinstance(event, Event):
            raise InputError(f"to_frames takes the events that analyze gives, not {type(event).__name__} objects")
        stays[event.bed, event.run, event.admission].append(event)
    tables: dict[str, list[dict[str, Any]]] = {name: [] for name in COLUMNS}
    for (bed, _, _), own in stays.items():
        episodes = {event.id: event for event in own if isinstance(event, Episode)}
        kept = sorted((each for each in episodes.values() if each.end != each.t), key=lambda episode: episode.t)
        for event in (*settled(event for event in own if not isinstance(event, Episode)), *kept):
            if found := row_of(event):
                tables.setdefault(found[0].removeprefix("index-"), []).append({"bed": bed} | found[1])
    return {name: _frame(rows, COLUMNS.get(name, ())) for name, rows in tables.items()}
