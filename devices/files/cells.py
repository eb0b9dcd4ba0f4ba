"""Numbers and times as tables spell them."""

import contextlib
import csv
import math
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta

from dsp.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "#na", "nan", "null", "none", "nil", "-", "--", "---", "?", ".", "\\n", "\u2014"}
LEAD_OFF = "!"  # what an Arduino with an AD8232 prints in place of a sample
_MISSING |= {LEAD_OFF, "->"}  # its serial monitor puts the arrow after each time stamp
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_SIGNS |= str.maketrans({"\u066b": ".", "\u200e": "", "\u200f": "", "\u061c": ""})  # as phones write in Arabic
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([,. '])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_CLOCK = re.compile(r"(?<![\d:])(?:(\d{1,4}):)?(\d{1,4}):(\d\d?(?:[.,]\d+)?)(?:\s*([ap])\.?m\.?)?", re.IGNORECASE)
_DATE = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?|[^\W\d]{3,9})\2 ?(\d{1,4})")
_NAMED_DATE = re.compile(r"([^\W\d]{3,9})\.? (\d\d?),? (\d{4})")
_ZONE = re.compile(r"\s*(?:UTC|GMT)?\s*(?:Z|([-+])(\d\d):?(\d\d)?)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY_S = 86400.0


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line, bare. The separator " " is any run of blanks, and None means one column."""
    if separator is None:
        cells = [line]
    elif separator == " ":
        cells = re.findall(r"""\d+[-/.]\d+[-/.]\d+ \d+:\S+|"[^"]*"|'[^']*'|\S+(?:\s+[(\[][^)\]]*[)\]])?""", line)
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    else:
        cells = line.split(separator)
    return [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def number(cell: str, thousands: str = "") -> float:
    """NaN for a mark of a missing value. A lone comma or point is the decimal mark, unless it is `thousands`."""
    if is_missing(cell):
        return math.nan
    cell = cell.translate(_SIGNS)
    if (grouped := _GROUPED.fullmatch(cell)) and (
        grouped[1] in f" '{thousands}" or cell.count(",") + cell.count(".") > 1
    ):
        cell = cell.replace(grouped[1], "")
    if "_" in cell:
        raise ValueError(cell)
    return float(cell.replace(",", "."))


def is_number(cell: str) -> bool:
    try:
        return not math.isnan(number(cell))
    except ValueError:
        return False


def thousands_mark(cells: Sequence[str]) -> str | None:
    """What a column's lone mark is: "," or "." between thousands as in 987 and 1,012, "" if decimal, None if unseen."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if not marked:
        return None
    for mark, other in (",.", ".,"):
        own = [cell for cell in marked if mark in cell]
        if own and all((found := _GROUPED.fullmatch(cell)) and found[1] == mark for cell in own):
            hundreds = any(re.fullmatch(r"[-+]?[1-9]\d\d", cell) for cell in cells)
            if any(other in cell for cell in own) or (hundreds and min(c.lstrip("+-").index(mark) for c in own) == 1):
                return mark
    return ""


def several(cell: str, commas: bool) -> list[float]:
    """The numbers of a cell that may list several: `812 790`, `[812, 790]`, and with `commas` also `812,790`."""
    cell = cell.strip("[](){} ;|")
    if re.fullmatch(r"[1-9][ ,.'\xa0\u202f]\d{3}(?:[.,]\d+)?", cell) and is_number(cell):
        return [number(cell)]
    parts = re.split(r"\s*[;|/]\s*|,?\s+", cell)
    if len(parts) == 1 and (commas or "." in cell or cell.count(",") > 1):
        parts = cell.split(",")
    return [number(part) for part in parts]


def lists_with_commas(cells: Sequence[str]) -> bool | None:
    """Whether `812,790` is two intervals in this column; None if unseen. Decimals would be anything up to 999."""
    if not any("," in cell for cell in cells):
        return None
    pairs = [found for cell in cells if (found := re.fullmatch(r"\W?(\d{1,9}),(\d{1,9})[\d,]*\W?", cell))]
    ratios = [int(found[2]) / int(found[1]) for found in pairs if int(found[1]) >= 200 and int(found[2])]
    return bool(ratios) and sum(0.7 < ratio < 1.43 for ratio in ratios) > 0.7 * len(ratios) - 0.1 and min(ratios) > 0.2


def is_time(cell: str) -> bool:
    return bool(_CLOCK.search(cell)) and not re.match(r"[^\W\d]{10}|[^\W\d]+[:=]", cell)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell) or _NAMED_DATE.fullmatch(cell)) and not is_number(cell)


def _readings(text: str) -> dict[str, date]:
    """The days that a date can mean, by the order of its fields."""
    if named := _NAMED_DATE.search(text):
        a, mark, b, c = named[2], ".", named[1], named[3]
    elif found := _DATE.search(text):
        a, mark, b, c = found.groups()
    else:
        return {}
    if not b.isdecimal():
        b, mark = str(_MONTHS.index(b[:3].lower()) + 1), "."
    orders = {"ymd": (a, b, c)} if len(a) == 4 else {"dmy": (c, b, a)} | ({} if mark == "." else {"mdy": (c, a, b)})
    days = {}
    for order, (year, month, day) in orders.items():
        with contextlib.suppress(ValueError):
            days[order] = date(int(year) + (2000 if len(year) <= 2 else 0), int(month), int(day))
    return days


class Clock:
    """Turns one column's dates and times of day, in the order of the file, into seconds from the first midnight."""

    def __init__(self, day_first: bool = False) -> None:
        self._day_first = day_first
        self._date: str | None = None
        self._first: dict[str, date] = {}
        self._days: dict[str, date] = {}
        self._midnight_s = self._last_s = 0.0

    @property
    def midnight(self) -> datetime | None:
        """The moment 0, unless there is no date, or day and month cannot be told apart."""
        days = {self._first[order] for order in self._days}
        return datetime.combine(days.pop(), datetime.min.time(), UTC) if len(days) == 1 else None

    @property
    def ambiguous(self) -> bool:
        return bool(self._days) and self.midnight is None

    def _turn(self, text: str) -> None:
        days = _readings(text)
        if self._day_first and "dmy" in days:
            days = {"dmy": days["dmy"]}
        if self._date is None:
            self._first = days
        else:
            steps = {order: (day - self._days[order]).days for order, day in days.items() if order in self._days}
            step = min(steps.values(), key=abs)  # a recording runs into the next day, not the next month
            days = {order: days[order] for order in steps if steps[order] == step}
            self._midnight_s += step * _DAY_S
        if not days:
            raise ValueError(text)
        self._date, self._days = text, days

    def seconds(self, cell: str) -> float:
        """Raises ValueError for what is no time."""
        if not (clock := _CLOCK.search(cell)):
            if is_missing(cell):
                return math.nan
            if not is_date(cell):
                raise ValueError(cell)
            return self.seconds(f"{cell} 0:00:00")  # spreadsheets leave midnight out
        before, after = cell[: clock.start()].strip("[T ,_"), cell[clock.end() :].rstrip("]")
        hours, minutes, seconds = int(clock[1] or 0), int(clock[2]), float(clock[3].replace(",", "."))
        if not before and after and is_date(after.strip()):
            before, after = after.strip(), ""
        if clock[1] is None and (before or clock[4]):
            hours, minutes, seconds = minutes, int(seconds), 0.0
        if clock[4]:
            hours = hours % 12 + 12 * (clock[4] in "pP")
        time_s = 3600 * hours + 60 * minutes + seconds
        if after:
            if not (zone := _ZONE.fullmatch(after)):
                raise ValueError(cell)
            if zone[1]:
                time_s -= int(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0))
        if before and before != self._date:
            self._turn(before)
        elif not before:
            # Without a date the clock wraps: each day, or each hour where a spreadsheet shows only minutes.
            period_s = _DAY_S if clock[1] else 3600.0
            if self._last_s < period_s and abs(time_s - self._last_s) > 0.95 * period_s and self._last_s:
                self._midnight_s += math.copysign(period_s, self._last_s - time_s)
            self._last_s = time_s or 1e-9
        return self._midnight_s + time_s


def moment(text: str) -> datetime | None:
    """One date with its time, if it is one and has only one reading."""
    clock = Clock()
    with contextlib.suppress(ValueError, OverflowError):
        seconds = clock.seconds(text)
        return clock.midnight and clock.midnight + timedelta(seconds=seconds)
    return None


def bad_cell(line: int, column: str, cell: str, what: str) -> InputError:
    return InputError(f"line {line} has {cell[:40]!r} in the column {column!r}, which is no {what}")
