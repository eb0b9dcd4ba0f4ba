"""The five theses, rerun: the published figure, ours by the published protocol, and ours with subjects kept apart.

Each is a module with `load(data)`, which reads the databases, and `tables(loaded)`, which yields titles and rows.
"""

import importlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from monitor.settings import unknown

Rows = list[Sequence[str]]  # the first is the header
Tables = Iterator[tuple[str, Rows]]

THESES = ("ctg", "paf", "wavelet", "apnea", "lvh")
COLUMNS = ("Published", "Ours, published protocol", "Ours, subjects apart")


def rerun(name: str, data: Path) -> Tables:
    if name not in THESES:
        raise unknown(f"the thesis {name!r}", name, THESES)
    module = importlib.import_module(f"{__name__}.{name}")
    yield from module.tables(module.load(data))


def percents(*shares: float) -> str:
    return " / ".join(f"{100 * share:.0f}" for share in shares)


def text(title: str, rows: Rows) -> str:
    """As Markdown that also reads well in a terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return f"{title}\n\n" + "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)
