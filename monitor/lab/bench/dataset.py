"""From a table of features and its labels to the rows that a learner is given."""

import difflib
import fnmatch
import itertools
import operator
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from msgspec import Struct

from devices.files import cells
from dsp.blocks import Array
from dsp.errors import InputError
from monitor.lab.bench.recipe import Data
from monitor.lab.bench.table import Table, read
from monitor.lab.bench.tasks import Task
from monitor.settings import unknown

KEYS = ("record", "t_s", "channel", "validity")  # of a table of features: which row it is, and never a feature
_YES, _NO = {"1", "true", "yes", "y"}, {"0", "false", "no", "n"}
_COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}

Say = Callable[[str], None]


class Request(Struct, kw_only=True):
    table: Path
    labels: Path | None = None
    label: str = "label"
    subject: str = "subject"
    positive: str | None = None
    features: str | None = None
    ignore: str | None = None


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _matching(flag: str, patterns: str, names: Sequence[str]) -> list[str]:
    """In the order of the patterns, which matters to a CNN."""
    found: list[str] = []
    for pattern in filter(None, map(str.strip, patterns.split(","))):
        if not (own := [x for x in names if x == pattern or fnmatch.fnmatchcase(x.lower(), pattern.lower())]):
            raise unknown(f"{flag} {pattern}", pattern, difflib.get_close_matches(pattern, names, 1) or names[:30])
        found += own
    return list(dict.fromkeys(found))


def _feature_names(table: Table, request: Request, task: Task | None, say: Say) -> list[str]:
    taken = {name.lower() for name in (*KEYS, request.label, request.subject, "label", "subject")}
    names = [name for name in table.names if name.lower() not in taken]
    ignored = set(_matching("--ignore", request.ignore, names)) if request.ignore else set()
    names = _matching("--features", request.features, names) if request.features else names
    names = [name for name in names if name not in ignored]
    if task is not None:
        offered, way_out = task.offered(), f"make the table with `bedside features --index {task.indices[0]}`"
        foreign, names = [x for x in names if x not in offered], [x for x in names if x in offered]
        if foreign and (request.features or not names):
            raise InputError(
                f"{table.path}: the task {task.name} is not given {_some(foreign)} at the bedside; {way_out}"
            )
        if foreign:
            say(f"left out, as the task {task.name} is not given them: {_some(foreign)}")
    elif not request.features and (wordy := [name for name in names if not table.is_numeric(name)]):
        say(f"left out, as they hold no numbers: {_some(wordy)}")
        names = [name for name in names if name not in wordy]
    if not names:
        raise InputError(f"{table.path} has no column of features")
    return names


def record_key(name: str) -> str:
    """A table may give a record with its folder or its ending."""
    return re.sub(r"^.*[/\\]|^sim:|\.[a-z]\w{1,6}$", "", name.lower())


def _label_rows(table: Table, labels: Table, said: Sequence[object]) -> Array:
    """For each row of the table, the row of `labels` that covers it, or -1. `said` is what each of those says."""
    timed = "start_s" in labels or "end_s" in labels
    times_s = table.numbers("t_s") if timed else np.zeros(len(table))
    starts_s, ends_s = (
        np.nan_to_num(labels.numbers(name), nan=open_s) if timed else np.full(len(labels), open_s)
        for name, open_s in (("start_s", -np.inf), ("end_s", np.inf))
    )
    records = [name.lower() for name in table.texts("record")]
    order = sorted(range(len(records)), key=records.__getitem__)
    of_record = {name: np.array(list(rows)) for name, rows in itertools.groupby(order, records.__getitem__)}
    found, codes = np.full(len(table), -1), np.unique(list(map(str, said)), return_inverse=True)[1]
    for k, name in enumerate(labels.texts("record")):
        if ends_s[k] <= starts_s[k]:
            raise InputError(f"{labels.place(k)}: end_s is not after start_s")
        if (rows := of_record.get(name.lower(), of_record.get(record_key(name)))) is not None:
            rows = rows[(times_s[rows] >= starts_s[k]) & (times_s[rows] < ends_s[k])]
            if len(other := found[rows][(found[rows] >= 0) & (codes[found[rows]] != codes[k])]):
                raise InputError(f"{labels.place(k)} contradicts {labels.place(other[0])} about {name}")
            found[rows] = k
    return found


def _spelled(label: str) -> str:
    return f"{cells.number(label):.15g}" if cells.is_number(label) else label.strip().lower()


def _cases(labels: Array, column: str, positive: str | None) -> Array:
    texts, codes = np.unique(labels, return_inverse=True)
    values = [_spelled(text) for text in texts]
    wanted, listed = _YES, _some(list(dict.fromkeys(values)))
    if positive is None:
        if not set(values) <= _YES | _NO:
            raise InputError(f"the column {column} holds {listed}; say which are cases, as in --positive {values[-1]}")
    elif sign := next((sign for sign in _COMPARISONS if positive.strip().startswith(sign)), None):
        limit = positive.strip().removeprefix(sign).strip()
        if odd := [text for text in (limit, *values) if not cells.is_number(text)]:
            raise InputError(f"--positive {positive} compares numbers, and {odd[0]!r} is none")
        return np.asarray(_COMPARISONS[sign](np.array(values, float), cells.number(limit))[codes])
    elif absent := (wanted := {_spelled(text) for text in positive.split(",")}) - set(values):
        raise InputError(f"--positive {min(absent)} is not in the column {column}, which holds {listed}")
    return np.array([value in wanted for value in values])[codes]


def assemble(
    request: Request, say: Say, task: Task | None = None, names: Sequence[str] | None = None
) -> tuple[Data, dict[str, Array]]:
    """The usable rows, and their keys by column. Whatever is left out is said. `names` are a model's features."""
    table, labels = read(request.table), read(request.labels) if request.labels else None
    chosen = _feature_names(table, request, task, say) if names is None else list(names)
    if lacking := [name for name in chosen if name not in table]:
        raise InputError(f"{table.path} lacks features of the model: {_some(lacking)}")
    sources = {name: labels if labels and name in labels else table for name in (request.label, request.subject)}
    if labels and request.label not in labels:
        labels.spelled(request.label)
    if request.label not in sources[request.label]:
        raise InputError(f"{table.path} has no column {request.label}; name the column with --label, or give --labels")
    if request.subject not in sources[request.subject]:
        raise InputError(
            f"there is no column {request.subject}, and subjects must be kept apart; name the column with --subject, "
            "or give --subject record if each record is another person"
        )
    columns = {name: np.array(source.texts(name)) for name, source in sources.items()}
    if labels:
        own = [name for name, source in sources.items() if source is labels]
        rows = _label_rows(table, labels, list(zip(*(columns[name].tolist() for name in own), strict=True)))
        columns |= {name: np.where(rows < 0, "", columns[name][rows]) for name in own}
    x, keys = table.matrix(chosen), {key: np.array(table.texts(key)) for key in KEYS if key in table}
    kept = np.ones(len(table), bool)
    for why, bad in (
        ("have no label", columns[request.label] == ""),
        ("have no values", np.isnan(x).all(axis=1) | (keys.get("validity", "") == "unavailable")),
    ):
        if (bad := bad & kept).any():
            whose = f" (of {_some(list(dict.fromkeys(keys['record'][bad])))})" if "record" in keys else ""
            say(f"{bad.sum()} of {len(table)} rows {why} and are left out{whose}")
        kept &= ~bad
    if not kept.any():
        raise InputError(f"no row of {table.path} has both a label and values")
    if len(nameless := np.flatnonzero(kept & (columns[request.subject] == ""))):
        raise InputError(f"{table.place(nameless[0])} has no {request.subject}")
    x = x[kept]
    if names is None and (empty := np.asarray(np.isnan(x).all(axis=0))).any():
        say(f"left out, as they are empty: {_some(list(itertools.compress(chosen, empty)))}")
        x, chosen = x[:, ~empty], list(itertools.compress(chosen, ~empty))
    truth = _cases(columns[request.label][kept], request.label, request.positive)
    data = Data(x, truth, np.char.lower(columns[request.subject][kept]), chosen)
    return data, {key: column[kept] for key, column in keys.items()}
