"""What all the figures share. None of them touches pyplot or its settings."""

from __future__ import annotations

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
