"""How the combinations of a search's choices fared against each other."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from botorch_boop.evaluation import Evaluation
from botorch_boop.plots.canvas import GREY, ORANGE, panels, plain
from botorch_boop.search.result import Result, in_words

_MOST_ROWS = 20


def contest(result: Result) -> Figure:
    """A row for each of the combinations that took most effort, with its values sized by effort."""
    space, groups = result.space, dict[str, list[Evaluation]]()
    names = [space.free_names[axis] for axis in space.contested]

    def label(params: dict[str, object]) -> str:
        return plain(in_words({name: params[name] for name in names}))

    groups[label(result.params)] = []
    for each in result.history:
        groups.setdefault(label(space.params(each.x)), []).append(each)
    spent = {key: sum(each.effort for each in group) for key, group in groups.items()}
    winner, *others = groups
    shown = [winner, *sorted(others, key=lambda key: -spent[key])][:_MOST_ROWS]
    figure, (axes,) = panels(1, size=(4.2, 1.2 + 0.15 * len(shown)))
    usual = max(np.median([each.effort for each in result.history]), 1e-300)
    for row, key in enumerate(shown):
        value, effort = np.reshape([(e.value, e.effort) for e in groups[key]], (-1, 2)).T
        size = 6 + 14 * (effort / usual).clip(max=30)
        axes.scatter(value, np.full(len(value), row), size, GREY, alpha=0.45, linewidths=0)
    axes.plot(result.value, 0, "*", color=ORANGE, markersize=11)
    axes.set_yticks(range(len(shown)), [f"{key} ({spent[key]:,.0f})" for key in shown])
    axes.set(xlabel="value", ylim=(len(shown) - 0.5, -0.5))
    figure.suptitle("The choices, with the effort that each took", fontsize=10)
    return figure
