"""`--start`: when a recording began."""

import contextlib
import re
from datetime import UTC, date, datetime, time

from devices.files import cells
from devices.source import Source
from dsp.errors import InputError

Moment = str | datetime | date | time | None

NO_DATE = date(1985, 1, 1)  # what EDF writes for a date that is not known


def read_start(given: Moment) -> datetime | time | None:
    """A date with its time, or a time of day alone. Without a zone it is UTC, as a file's own clock is taken to be."""
    if given is None:
        return None
    text = str(given).strip()
    with contextlib.suppress(ValueError):
        if clock := re.fullmatch(r"(\d\d?)(:\d\d.*)", text):
            return time.fromisoformat(clock[1].zfill(2) + clock[2])
    has_date = re.search(r"\d{4}", text) and (cells.is_time(text) or cells.is_date(text))
    if not has_date or not (start := cells.moment(text)) or not 1800 < start.year < 3000:
        raise InputError(
            f"--start takes a time such as 22:30, or a date and time such as 2024-03-14T22:30, not {text!r}"
        )
    return start


def set_start(source: Source, start: datetime | time) -> None:
    if isinstance(start, time):
        if source.start is None:
            source.notes = [*source.notes, f"it has no date, so {NO_DATE} stands in; --start takes a date too"]
        start = datetime.combine(source.start.date() if source.start else NO_DATE, start, start.tzinfo or UTC)
    source.start = start.astimezone(UTC)
    source.notes = [note for note in source.notes if "unless --start" not in note]
