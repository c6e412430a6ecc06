"""How a search, and one evaluation in it, spent their effort."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from botorch_boop.plots.canvas import BLUE, GREY, ORANGE, panels
from botorch_boop.search.result import Result
from botorch_boop.stopping import EarlyStopping


def progress(result: Result) -> Figure:
    """Each estimate, and the best so far, against the effort spent.

    The axis is linear near the final value and logarithmic further off, since both matter.

    Example:
        >>> from botorch_boop import maximize
        >>> result = maximize(lambda x, seed: (-(x[0] - 2) ** 2, 0.0), {"a": (0, 5)}, seed=0)
        >>> progress(result).axes[0].get_xlabel()
        'effort spent'
    """
    figure, (axes,) = panels(1, size=(4.2, 2.7))
    effort = np.cumsum([e.effort for e in result.history])
    gap = np.array([e.value for e in result.history]) - result.value
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(effort, gap, "o", color=BLUE, alpha=0.5, markersize=4, label="evaluation")
    best = result.sign * np.fmax.accumulate(result.sign * gap)
    axes.step(effort, best, where="post", color=ORANGE, label="best so far")
    if (failed := np.array([e.failed for e in result.history])).any():
        axes.plot(
            effort[failed],
            np.full(failed.sum(), result.sign * np.nanmin(result.sign * gap)),
            "x",
            color=GREY,
            label="failed",
        )
    near = 10 ** np.ceil(np.log10(result.tolerance)) if result.tolerance > 0 else 1.0
    axes.set_yscale("symlog", linthresh=near)
    axes.set(xlabel="effort spent", ylabel=f"value less the final {result.value:.6g}")
    axes.legend(frameon=False, loc="lower right")
    return figure


def evaluation(stream: Iterable[Any], stop: EarlyStopping | None = None) -> Figure:
    """Read a stream until `stop` ends it, and show its 95% interval shrinking.

    Example:
        >>> stream = ((-5.0, 10 / n**0.5, n) for n in range(10, 10_000, 10))
        >>> evaluation(stream, EarlyStopping(best_f=0.0)).axes[0].get_title()
        'stopped at 40: hopeless'
    """
    stop, items = stop or EarlyStopping(), []

    def recorded() -> Iterator[Any]:
        for item in stream:
            items.append([float(number) for number in item[:3]])
            yield item

    reading = stop.read(recorded())
    value, stderr, effort = np.array(items).T
    figure, (axes,) = panels(1, size=(4.2, 2.7))
    axes.fill_between(
        effort, value - 1.96 * stderr, value + 1.96 * stderr, color=BLUE, alpha=0.15, linewidth=0
    )
    axes.errorbar(
        effort,
        value,
        1.96 * stderr,
        color=BLUE,
        marker="o",
        markersize=3,
        elinewidth=0.5,
        label="estimate, 95% interval",
    )
    if stop.best_f is not None:
        axes.axhline(stop.best_f, color=ORANGE, label="value to beat")
    axes.set(
        xlabel="effort", ylabel="value", title=f"stopped at {reading.effort:,.0f}: {reading.status}"
    )
    axes.legend(frameon=False)
    return figure
