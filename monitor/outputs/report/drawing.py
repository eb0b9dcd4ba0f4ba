"""Plots as inline SVG. One unit is a millimetre of paper."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from dsp.blocks import Array
from monitor.console import clock
from monitor.outputs.report.markup import Markup, safe, tag

WIDTH = 180.0
MARGIN = 24.0  # left of a chart, for its scale or its lanes' names
_FINE = 20  # points of a trace lie on a grid of so many to the millimetre
_TIME_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 43200, 86400)


def svg(width: float, height: float, label: str, parts: Iterable[str]) -> Markup:
    content, view = Markup("".join(parts)), f"0 0 {width:g} {height:g}"
    return tag("svg", content, viewBox=view, style=f"width:{width:g}mm", role="img", aria_label=label)


def text(x: float, y: float, words: object, style: str = "") -> str:
    return f'<text x="{x:.2f}" y="{y:.2f}" class="{style}">{safe(words)}</text>'


def box(x: float, y: float, width: float, height: float, style: str) -> str:
    return f'<rect x="{x:.2f}" y="{y:.2f}" width="{max(width, 0.3):.2f}" height="{height:.2f}" class="{style}"/>'


def rules(xs: Iterable[float], ys: Iterable[float], area: tuple[float, float, float, float], style: str) -> str:
    """Upright lines at `xs` and level ones at `ys`, across an area of left, top, width and height."""
    left, top, width, height = area
    upright = "".join(f"M{round(x, 2):g} {top:g}v{height:g}" for x in xs)
    level = "".join(f"M{left:g} {round(y, 2):g}h{width:g}" for y in ys)
    return f'<path d="{upright}{level}" class="{style}"/>'


def paper(top: float, height: float, fine: float = 1, bold: float = 5) -> str:
    area = (0.0, top, WIDTH, height)
    return "".join(
        rules(np.arange(0, WIDTH + 0.01, step), np.arange(top, top + height + 0.01, step), area, style)
        for step, style in ((fine, "fine"), (bold, "bold"))
    )


def _extremes(x: Array, y: Array, columns: int) -> tuple[Array, Array]:
    """The lowest and highest point of each column, in their order, so that no peak and no gap is thinned away."""
    if not len(known := np.flatnonzero(np.isfinite(y))):
        return x[:0], y[:0]
    column = ((x[known] - x[0]) * (columns / (x[-1] - x[0] or 1))).astype(int)
    by_height, firsts = known[np.lexsort((y[known], column))], np.flatnonzero(np.diff(column, prepend=-1))
    holes = known[:-1][(np.diff(known) > 1) & (np.diff(column) > 1)] + 1
    picks = np.unique(np.r_[by_height[firsts], by_height[firsts - 1], holes])
    return x[picks], y[picks]


def line(x: Array, y: Array, style: str, columns: int = 1000) -> str:
    """A trace, broken wherever `y` is NaN."""
    if len(y) > 2 * columns:
        x, y = _extremes(x, y, columns)
    known = np.flatnonzero(np.isfinite(y))
    points = np.rint(np.c_[x[known], y[known].clip(-1e4, 1e4)] * _FINE).astype(int)
    moves = []
    for run in np.split(points, np.flatnonzero(np.diff(known) > 1) + 1) if len(known) else ():
        steps = " ".join(map(str, np.diff(run, axis=0).ravel().tolist())).replace(" -", "-")
        moves.append(f"M{run[0, 0]} {run[0, 1]}l{steps or '0 0'}")
    return f'<path d="{"".join(moves)}" transform="scale({1 / _FINE})" class="trace {style}"/>'


def dots(x: Array, y: Array, style: str) -> str:
    """Points that would print on top of each other are drawn once."""
    known = np.isfinite(x) & np.isfinite(y)
    points = np.unique(np.rint(np.c_[x[known], y[known]] * 4), axis=0) * _FINE / 4
    moves = "".join(f"M{a:.0f} {b:.0f}h0" for a, b in points.tolist())
    return f'<path d="{moves}" transform="scale({1 / _FINE})" class="trace dots {style}"/>'


def round_ticks(low: float, high: float, count: int = 4) -> list[float]:
    """Round values from at or below `low` to at or above `high`."""
    least = max(high - low, 0.05 * abs(high), 1e-3) / count
    power = 10 ** math.floor(math.log10(least))
    step = next(power * k for k in (1, 2, 5, 10, 20) if power * k >= least)
    first = math.floor(low / step)
    return [round(k * step, 9) for k in range(first, max(math.ceil(high / step), first + 1) + 1)]


def time_ticks(begin_s: float, end_s: float) -> list[float]:
    span_s = end_s - begin_s
    step = next((step for step in _TIME_STEPS_S if span_s / step <= 9), 86400 * math.ceil(span_s / 86400 / 9))
    return [k * step for k in range(math.ceil(max(begin_s, 0) / step), math.floor(end_s / step) + 1)]


class Chart:
    """A frame with scales; without `x_ticks`, x is time. Values outside it are drawn on its edge."""

    def __init__(
        self,
        title: str,
        x_range: tuple[float, float],
        y_ticks: Sequence[float],
        *,
        x_ticks: Sequence[float] | None = None,
        width: float = WIDTH,
        height: float = 24.0,
        margin: float = MARGIN,
    ) -> None:
        self._title, self._size = title, (width, height + 10.5)
        self._x_range, self._y_range = x_range, (y_ticks[0], y_ticks[-1])
        self.area = (margin, 5.5, width - margin - 5, height)
        spell: Callable[[float], str] = clock if x_ticks is None else "{:,g}".format
        x_ticks = time_ticks(*x_range) if x_ticks is None else x_ticks
        self.parts = [
            text(margin, 3.6, title, "title"),
            rules(map(self.x, x_ticks), map(self.y, y_ticks), self.area, "grid"),
            *(text(self.x(tick), height + 9.2, spell(tick), "middle") for tick in x_ticks),
            *(text(margin - 1.2, self.y(tick) + 0.9, f"{tick:,.10g}", "end") for tick in y_ticks),
        ]

    def x(self, value: Any) -> Any:
        low, high = self._x_range
        return self.area[0] + self.area[2] * np.clip((value - low) / (high - low), 0, 1)

    def y(self, value: Any) -> Any:
        low, high = self._y_range
        return self.area[1] + self.area[3] * (1 - np.clip((value - low) / (high - low), 0, 1))

    def line(self, x: Array, y: Array, style: str = "") -> None:
        self.parts.append(line(self.x(x), self.y(y), style))

    def dots(self, x: Array, y: Array, style: str = "") -> None:
        self.parts.append(dots(self.x(x), self.y(y), style))

    def band(self, begin: float, end: float, style: str) -> None:
        self.parts.insert(0, box(self.x(begin), self.area[1], self.x(end) - self.x(begin), self.area[3], style))

    def key(self, entries: Sequence[tuple[str, str]]) -> None:
        """Name the traces, at the right of the title."""
        x = self.area[0] + self.area[2]
        for name, style in reversed(entries):
            x -= 1.45 * len(name) + 9
            sample = np.array([x + 4.7 if "dots" in style else x, x + 5])
            self.parts += [line(sample, np.full(2, 2.8), style), text(x + 6, 3.6, name)]

    def drawn(self) -> Markup:
        return svg(*self._size, self._title, self.parts)


def lanes(title: str, end_s: float, rows: Sequence[tuple[str, Sequence[tuple[float, float, str]]]]) -> Markup:
    """A timeline with a named lane for each row of spans: beginning, end and style."""
    width, height = WIDTH - MARGIN - 5, 4.5 * len(rows)
    ticks = {MARGIN + width * t / end_s: t for t in time_ticks(0, end_s)}
    parts = [text(MARGIN, 3.6, title, "title"), *(text(x, height + 9.2, clock(t), "middle") for x, t in ticks.items())]
    parts.append(rules(ticks, 5.5 + 4.5 * np.arange(len(rows) + 1), (MARGIN, 5.5, width, height), "grid"))
    for k, (name, spans) in enumerate(rows):
        parts.append(text(MARGIN - 1.2, 8.6 + 4.5 * k, name, "end" if len(name) < 17 else "end tiny"))
        merged: list[list[Any]] = []
        for begin_s, until_s, style in sorted(spans):
            left, right = (MARGIN + width * min(max(t / end_s, 0), 1) for t in (begin_s, until_s))
            if merged and merged[-1][2] == style and left <= merged[-1][1] + 0.02:
                merged[-1][1] = max(merged[-1][1], right)
            else:
                merged.append([left, right, style])
        parts += [box(left, 6.2 + 4.5 * k, right - left, 3.1, style) for left, right, style in merged]
    return svg(WIDTH, height + 10.5, title, parts)
