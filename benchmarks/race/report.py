"""From runs to the figures that are reported. A run is its rows; see `runners.Trace`."""

import math

import numpy as np
from matplotlib.figure import Figure
from runners import GOAL

COUNT, EFFORT, SECONDS, ESTIMATING, REGRET = range(5)


def regrets(traces, column):
    """Every cost at which anything changed, and each run's regret there. It lasts after its end."""
    grid = np.unique(np.concatenate([rows[:, column] for rows in traces]))
    places = [np.searchsorted(rows[:, column], grid, "right") for rows in traces]
    return grid, np.array(
        [np.r_[np.inf, t[:, REGRET]][i] for t, i in zip(traces, places, strict=True)]
    )


def crossing(grid, curve):
    above = np.nonzero(~(curve < GOAL))[0]
    return grid[0] if len(above) == 0 else np.r_[grid, np.inf][above[-1] + 1]


def arrival(traces, column=EFFORT):
    """The cost from which the median regret stays below the goal."""
    grid, table = regrets(traces, column)
    return crossing(grid, np.median(table, 0))


def regret_within(rows, budget):
    """The regret of the last recommendation that the budget paid for."""
    return np.r_[np.inf, rows[rows[:, EFFORT] <= budget, REGRET]][-1]


def last(traces, column):
    """The median over runs of a column's final value."""
    return np.median([rows[-1, column] for rows in traces])


def number(x, digits=0):
    return f"{x:,.{digits}f}" if math.isfinite(x) else "never"


def table(header, rows):
    return (
        "".join(
            f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows]
        )
        + "\n"
    )


def curves(panels):
    """Median regret against effort. `panels[problem][method]` is a list of runs."""
    columns = math.ceil(len(panels) / 2)
    figure, colours, keys = Figure((2.4 * columns, 5), layout="constrained"), {}, {}
    for i, (name, methods) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(2, columns, i)
        for method, traces in methods.items():
            grid, values = regrets(traces, EFFORT)
            (keys[method],) = axes.loglog(
                grid,
                np.median(values, 0).clip(3e-3),
                color=colours.setdefault(method, f"C{len(colours)}"),
                linewidth=2 if method == "BOOP" else 1,
            )
        axes.axhline(GOAL, color="black", linewidth=0.5)
        axes.set(title=name, ylim=(2e-3, 300))
        axes.tick_params(which="minor", labelbottom=False)
    figure.supxlabel("effort")
    figure.supylabel("median regret")
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=len(keys))
    return figure
