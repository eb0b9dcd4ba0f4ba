"""The tables that a thesis yields, and their text."""

from collections.abc import Iterator, Sequence

Rows = list[Sequence[str]]  # the first is the header
Tables = Iterator[tuple[str, Rows]]

COLUMNS = ("Published", "Ours, published protocol", "Ours, subjects apart")


def percents(*shares: float) -> str:
    return " / ".join(f"{100 * share:.0f}" for share in shares)


def text(title: str, rows: Rows) -> str:
    """As Markdown that also reads well in a terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return f"{title}\n\n" + "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)
