"""The surrogate's contours and the confidence regions, two parameters at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.stats import chi2
from torch import Tensor

from botorch_boop.inference.region import ConfidenceRegion
from botorch_boop.inference.summit import Summit
from botorch_boop.plots.canvas import BLUE, GREY, ORANGE, panels, plain
from botorch_boop.search.history import Snapshot
from botorch_boop.search.result import Result, estimates_of

_GRID, _MOST_PARAMETERS = 120, 4


class _View(NamedTuple):
    """One panel: its parameters, their grid in the user's units, and two drops from the peak."""

    axes: Axes
    shown: list[int]
    grid: np.ndarray
    drop: np.ndarray
    quadratic: np.ndarray


def surrogate(result: Result, params: Sequence[str] | None = None) -> Figure:
    """Contours of how far the surrogate lies below its peak, with the points sized by effort.

    The view is of the better two thirds of the points. Other parameters follow the ridge.

    Args:
        result: Any search.
        params: The parameters to pair up. The default is the first four.

    Example:
        >>> from botorch_boop import maximize
        >>> result = maximize(lambda x, seed: (-x.square().sum(), 0.0), [[-1] * 3, [2] * 3], seed=0)
        >>> len(surrogate(result).axes)
        3
    """
    unit = 20 * result.tolerance if result.tolerance > 0 else 1.0
    with torch.no_grad():
        summit = Summit(estimates_of(result), 2.5 * unit, np.random.default_rng(0))
    data, effort = Snapshot.of(result.history, result.space, result.sign)[:2]
    U = torch.from_numpy(data.X)
    near = U[summit.height(U).argsort(descending=True)[: max(3, 2 * len(U) // 3)]]
    free, sign, failed = result.space.free, result.sign, data.failed
    x, winner = result.space.from_unit(U)[:, free].cpu().numpy(), result.x[free]
    size = 6 + 14 * (effort / max(np.median(effort), 1e-300)).clip(max=30)
    figure, views = _views(result, summit, near.amin(0), near.amax(0), params)
    for axes, shown, grid, drop, _ in views:
        if len(shown) == 1:
            axes.plot(grid[..., 0], sign * (summit.top - drop), color=BLUE)
            points = np.column_stack(
                [x[:, shown[0]], sign * data.value.clip(summit.top - drop.max())]
            )
            best = [winner[shown[0]].item(), result.value]
        else:
            levels = float(f"{unit:.0e}") * np.array([0.5, 2, 5, 20, 50, 200])
            lines = axes.contour(
                *grid.transpose(2, 0, 1), drop, levels, colors=BLUE, linewidths=0.8
            )
            axes.clabel(lines, fmt="%g", fontsize=7)
            points, best = x[:, shown], winner[shown].tolist()
        axes.scatter(
            points[~failed, 0],
            points[~failed, 1],
            s=size[~failed],
            color=GREY,
            alpha=0.45,
            linewidths=0,
        )
        axes.scatter(points[failed, 0], points[failed, 1], s=20, color=GREY, marker="x")
        axes.plot(*best, "*", color=ORANGE, markersize=11)
    figure.suptitle("The surrogate's drop from its peak; points are sized by effort", fontsize=10)
    return figure


def confidence(region: ConfidenceRegion, params: Sequence[str] | None = None) -> Figure:
    """The likelihood ratio and Wald regions for each pair of `params`, with the others profiled.

    Example:
        >>> from botorch_boop import confidence_region, maximize
        >>> def log_likelihood(x, seed):
        ...     return -50 * (x - 2).square().sum(), 0.0
        >>> result = maximize(log_likelihood, {"a": (0, 5), "b": (0, 5)}, seed=0)
        >>> confidence(confidence_region(result, log_likelihood)).axes[0].get_ylabel()
        'b'
    """
    result, summit = region.result, region.summit
    reach = 1.2 * chi2.ppf(region.level, 2) ** 0.5 * summit.root.norm(dim=1)
    figure, views = _views(result, summit, summit.peak - reach, summit.peak + reach, params)
    for axes, shown, grid, drop, quadratic in views:
        edge = chi2.ppf(region.level, len(shown)) / 2
        for height, color, style in ((drop, BLUE, "-"), (quadratic, GREY, "--")):
            if len(shown) == 1:
                axes.plot(grid[..., 0], result.sign * (summit.top - height), style, color=color)
                axes.axhline(result.sign * (summit.top - edge), color=ORANGE, linewidth=0.8)
            else:
                axes.contour(
                    *grid.transpose(2, 0, 1), height, [edge], colors=color, linestyles=style
                )
                axes.plot(
                    *result.x[result.space.free][shown].tolist(), "*", color=ORANGE, markersize=11
                )
    keys = [Line2D([], [], color=BLUE), Line2D([], [], color=GREY, linestyle="--")]
    labels = [f"{100 * region.level:g}% likelihood ratio region", "Wald region"]
    figure.legend(keys, labels, loc="outside upper center", ncols=2, frameon=False)
    return figure


def _views(
    result: Result, summit: Summit, low: Tensor, high: Tensor, params: Sequence[str] | None
) -> tuple[Figure, Iterator[_View]]:
    space = result.space
    free = [space.parameters[i] for i in space.free]
    names = [p.name for p in free]
    if unknown := set(params or ()) - set(names):
        raise ValueError(f"{unknown.pop()} is none of the parameters {names}")
    chosen = [names.index(name) for name in params or names[:_MOST_PARAMETERS]]
    pairs = [list(pair) for pair in itertools.combinations(chosen, 2)] or [chosen]
    margin = 0.15 * (high - low) + 1e-6
    low, high = (low - margin).clamp(0, 1), (high + margin).clamp(0, 1)
    figure, all_axes = panels(len(pairs))
    covariance = summit.root @ summit.root.T

    def view(axes: Axes, shown: list[int]) -> _View:
        ticks = [torch.linspace(low[i], high[i], _GRID, dtype=low.dtype) for i in shown]
        offset = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1) - summit.peak[shown]
        pull = offset @ covariance[shown][:, shown].inverse()
        U = (summit.peak + pull @ covariance[shown]).clamp(0, 1)
        grid = space.from_unit(U)[..., space.free][..., shown].cpu().numpy()
        axes.set_ylabel("value")
        for j, (letter, i) in enumerate(zip("xy", shown, strict=False)):
            ends = grid[..., j].min(), grid[..., j].max()
            if free[i].log and ends[1] > 5 * ends[0]:
                axes.set(**{f"{letter}scale": "log"})
                axis = axes.xaxis if letter == "x" else axes.yaxis
                axis.set_major_locator(
                    LogLocator(subs=(1, 2, 5) if ends[1] < 300 * ends[0] else (1,))
                )
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())
            axes.set(**{f"{letter}label": plain(names[i]), f"{letter}lim": ends})
        drop = summit.top - summit.height(U).detach()
        return _View(axes, shown, grid, drop.numpy(), (pull * offset).sum(-1).numpy() / 2)

    return figure, map(view, all_axes, pairs)
