"""What all the figures share. None of them touches pyplot or its settings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from botorch_boop.tables.sample import between

BLUE, ORANGE, GREY = "#1f63a8", "#d9730d", "#666666"


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.8, 3.1)
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, each about `size` inches."""
    columns = min(count, columns)
    rows, scale = math.ceil(count / columns), 1.5 if count == 1 else 1.0
    figure = Figure((scale * size[0] * columns, scale * size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize=8)
        each.ticklabel_format(useOffset=False)
    return figure, axes


def plain(name: object) -> str:
    """Matplotlib would read text between two dollar signs as a formula."""
    return str(name).replace("$", r"\$")


def heading(figure: Figure, title: str | None, explanation: str) -> None:
    """The user's title stands above what the figure says of itself."""
    lines = [explanation] if title is None else [plain(title), explanation]
    figure.suptitle("\n".join(lines), fontsize=10, wrap=True)


def within(table: Any, start: object, end: object) -> Any:
    """The rows from `start` to `end`. Each is a label, or text such as `"2015"` or `"2020Q1"`."""
    if start is None and end is None:
        return table
    return table[between(table.index, *(None if e is None else str(e) for e in (start, end)))]


def choose(names: Sequence[str], params: Sequence[str] | None, most: int) -> list[int]:
    """The places of `params` among `names`. The default is the first so many."""
    if unknown := set(params or ()) - set(names):
        raise ValueError(f"{unknown.pop()} is none of the parameters {list(names)}")
    return [names.index(name) for name in params or names[:most]]


def label_axis(axes: Axes, letter: str, name: str, low: float, high: float, log: bool) -> None:
    """Name the `"x"` or `"y"` axis. A parameter on a log scale keeps it if its range is wide."""
    if log and high > 5 * low:
        axes.set(**{f"{letter}scale": "log"})
        axis = axes.xaxis if letter == "x" else axes.yaxis
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.set(**{f"{letter}label": plain(name), f"{letter}lim": (low, high)})


def positions(index: pd.Index) -> pd.Index:
    """Labels as matplotlib can place them."""
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
