"""The fast way through a table's text. It takes only rows that can have one reading, and leaves the rest alone."""

import numpy as np

from dsp.blocks import Array
from dsp.jit import kernel

SKIP, CLOCK, DATE = -1, -2, -3  # in a plan; any other entry is the place of the column's value
_POWERS = 10.0 ** np.arange(23)  # all exact
_END, _TAB, _BLANK, _QUOTE, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _COLON = b'\n\t "+,-.0:'
_NAN, _LEAD_OFF = tuple(b"nan"), ord("!")


@kernel
def _number(data: Array, k: int, stop: int, point: bool, comma: bool) -> float:
    """NaN for an empty cell, and infinity for what is not plainly a number."""
    if k == stop or (stop - k == 1 and data[k] == _LEAD_OFF):
        return np.nan
    if stop - k == 3 and (data[k] | 32, data[k + 1] | 32, data[k + 2] | 32) == _NAN:
        return np.nan
    sign = -1.0 if data[k] == _MINUS else 1.0
    if data[k] == _MINUS or data[k] == _PLUS:
        k += 1
    whole, power, digits, fraction = 0, 0, 0, 0
    while k < stop:
        digit = int(data[np.uint64(k)]) - _ZERO
        if 0 <= digit <= 9:
            digits += 1
            if whole < 10**17:
                whole, power = 10 * whole + digit, power - fraction
            else:
                power += 1 - fraction
        elif not fraction and ((point and data[k] == _POINT) or (comma and data[k] == _COMMA)):
            fraction = 1
        else:
            break
        k += 1
    if k < stop:
        if data[k] | 32 != ord("e") or not 2 <= stop - k <= 5:
            return np.inf
        negative, exponent = data[k + 1] == _MINUS, 0
        first = k + 1 + (negative or data[k + 1] == _PLUS)
        for j in range(first, stop):
            digit = int(data[j]) - _ZERO
            if not 0 <= digit <= 9:
                return np.inf
            exponent = 10 * exponent + digit
        digits, power = digits * (first < stop), power + (-exponent if negative else exponent)
    if not digits or abs(power) >= len(_POWERS):
        return np.inf
    return sign * (whole / _POWERS[-power] if power < 0 else whole * _POWERS[power])


@kernel
def _same(data: Array, first: int, stop: int, other: int, other_stop: int) -> bool:
    if stop - first != other_stop - other:
        return False
    differ = 0
    for k in range(stop - first):
        differ |= data[np.uint64(first + k)] ^ data[np.uint64(other + k)]
    return differ == 0


@kernel
def _within_hour(data: Array, first: int, stop: int) -> tuple[float, int, int]:
    """The seconds that the `MM:SS.fff` of a time stands for, and where that part lies; none if it has no such part."""
    k = first
    while k < stop and data[np.uint64(k)] != _COLON:
        k += 1
    if stop - k < 6 or data[k + 3] != _COLON:
        return 0.0, stop, stop
    end = k + 4
    while end < stop and (_ZERO <= data[np.uint64(end)] < _COLON or (end == k + 6 and data[end] | 2 == _POINT)):
        end += 1
    minutes, seconds = _number(data, k + 1, k + 3, False, False), _number(data, k + 4, end, True, True)
    if data[end - 1] < _ZERO or data[k + 1] < _ZERO or data[k + 2] < _ZERO or not (minutes < 60 and seconds < 61):
        return 0.0, stop, stop
    return 60 * minutes + seconds, k + 1, end


@kernel
def scan(
    data: Array, separator: int, plan: Array, points: Array, commas: Array, values: Array, starts: Array, plain: Array
) -> None:
    """Parse lines into the rows of `values`, and mark in `plain` those that need no second look.

    `plan` says what to do with each column. A time of day goes to place 0, as the seconds within its hour; its row is
    plain only if all else of its date and time is as in the row before. The separator " " is any run of blanks.
    `points` and `commas` say, by place, which marks are known to be decimal.
    """
    k, blanks = 0, separator == _BLANK
    head, head_stop, tail, tail_stop, date, date_stop = 0, -1, 0, 0, 0, 0
    for row in range(len(plain)):
        starts[row], cell, good, filled = k, 0, True, False
        remark = False
        while True:
            while data[np.uint64(k)] == _BLANK or (blanks and data[k] == _TAB):
                k += 1
            first = stop = k
            if data[np.uint64(k)] == _QUOTE:
                first = k = k + 1
                while data[k] != _QUOTE and data[k] != _END:
                    k += 1
                stop, good = k, good and data[k] == _QUOTE
                k += data[k] == _QUOTE
                good = good and (data[k] == separator or data[k] == _END)
            while data[np.uint64(k)] != separator and data[np.uint64(k)] != _END and not (blanks and data[k] == _TAB):
                k += 1
                stop = k
            while stop > first and data[np.uint64(stop - 1)] == _BLANK:
                stop -= 1
            if not cell and stop > first and data[first] < _ZERO:
                remark = (
                    data[first] != _MINUS
                    and data[first] != _PLUS
                    and data[first] != _POINT
                    and data[first] != _LEAD_OFF
                )
                remark = remark or data[first + 1] == _MINUS
            elif not cell and stop > first:
                remark = data[first] == ord("=") or data[stop - 1] == ord("=")
            place = plan[cell] if cell < len(plan) else SKIP
            if place >= 0:
                values[row, place] = value = _number(data, first, stop, points[place], commas[place])
                good, filled = good and value != np.inf, filled or stop > first
            elif place == CLOCK:
                values[row, 0], begin, end = _within_hour(data, first, stop)
                same = _same(data, first, begin, head, head_stop) and _same(data, end, stop, tail, tail_stop)
                good, filled = good and same and stop > first, True
                head, head_stop, tail, tail_stop = first, begin, end, stop
            elif place == DATE:
                good = good and _same(data, first, stop, date, date_stop)
                date, date_stop = first, stop
            elif stop > first:
                # A cell too many, or with blanks for separators a word that may belong to the next.
                worded = data[first] < _PLUS or data[first] > _COLON
                good = good and cell < len(plan) and not (blanks and worded)
            cell += stop > first or not blanks
            k += 1
            if data[np.uint64(k - 1)] == _END:
                break
        plain[row] = good and filled and not remark and cell >= len(plan)
        if cell < len(plan) or remark:
            head_stop = -1
    starts[len(plain)] = k
