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
from matplotlib.ticker import MaxNLocator
from scipy.stats import chi2

from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.inference.curvature import curvature_of
from botorch_boop.inference.region import ConfidenceRegion, findings, surface_of
from botorch_boop.inference.surface import Surface
from botorch_boop.models.peak.transforms import bent
from botorch_boop.plots.canvas import BLUE, GREY, ORANGE, choose, label_axis, panels
from botorch_boop.plots.choices import contest
from botorch_boop.search.result import Result, held

_GRID, _MOST_PARAMETERS = 100, 4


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
    Choices are held at the answer. If `params` names one, or there is nothing else, it shows the
    values under each combination instead.

    Args:
        result: Any search.
        params: The parameters to pair up. The default is the first four.

    Example:
        >>> from botorch_boop import maximize
        >>> result = maximize(lambda x, seed: (-x.square().sum(), 0.0), [[-1] * 3, [2] * 3], seed=0)
        >>> len(surrogate(result).axes)
        3
    """
    if contested := result.space.contested:
        names = {result.space.free_names[axis] for axis in contested}
        if result.space.is_enumerated or names & set(params or ()):
            return contest(result)
        result = held(result, contested)
    unit = 20 * result.tolerance if result.tolerance > 0 else 1.0
    surface = surface_of(result, unit / 20)
    data, effort = Snapshot.of(result.history, result.space, result.sign)[:2]
    U = torch.from_numpy(data.X)
    near = data.X[np.argsort(-surface.mean(data.X))[: max(3, 2 * len(U) // 3)]]
    free, sign, failed = result.space.free, result.sign, data.failed
    x, winner = result.space.from_unit(U)[:, free].cpu().numpy(), result.x[free]
    size = 6 + 14 * (effort / max(np.median(effort), 1e-300)).clip(max=30)
    figure, views = _views(result, surface, near, params)
    for axes, shown, grid, drop, _ in views:
        if len(shown) == 1:
            axes.plot(grid[..., 0], sign * (surface.top - drop), color=BLUE)
            points = np.column_stack(
                [x[:, shown[0]], sign * data.value.clip(surface.top - drop.max())]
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
    result, found = region.result, findings(region)
    surface = found.surface
    figure, views = _views(
        result, surface, surface.peak + 1.3 * (found.ends - surface.peak), params
    )
    for axes, shown, grid, drop, quadratic in views:
        edge = chi2.ppf(region.level, len(shown)) / 2
        wald = [] if found.curvature.unknown[shown].any() else [(quadratic, GREY, "--")]
        for height, color, style in [(drop, BLUE, "-"), *wald]:
            if len(shown) == 1:
                axes.plot(grid[..., 0], result.sign * (surface.top - height), style, color=color)
                axes.axhline(result.sign * (surface.top - edge), color=ORANGE, linewidth=0.8)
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
    result: Result, surface: Surface, seen: np.ndarray, params: Sequence[str] | None
) -> tuple[Figure, Iterator[_View]]:
    """Panels that take in the `n x d` points `seen`."""
    space = result.space
    chosen = choose(space.free_names, params, _MOST_PARAMETERS)
    pairs = [list(pair) for pair in itertools.combinations(chosen, 2)] or [chosen]
    margin = 0.15 * np.ptp(seen, axis=0) + 1e-6
    low, high = (seen.min(0) - margin).clip(0, 1), (seen.max(0) + margin).clip(0, 1)
    figure, all_axes = panels(len(pairs))
    root = curvature_of(surface, space.logs).root

    def view(axes: Axes, shown: list[int]) -> _View:
        ticks = [np.linspace(low[i], high[i], _GRID) for i in shown]
        at = np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
        U, drop = _profiled(surface, at.reshape(-1, len(shown)), shown)
        grid = space.from_unit(torch.from_numpy(U))[:, space.free][:, shown].cpu().numpy()
        axes.set_ylabel("value")
        for letter, i, column in zip("xy", shown, grid.T, strict=False):
            parameter = space.parameters[space.free[i]]
            label_axis(axes, letter, parameter.name, column.min(), column.max(), parameter.log)
            if parameter.integer and (axis := getattr(axes, f"{letter}axis")).get_scale() != "log":
                axis.set_major_locator(MaxNLocator("auto", integer=True))
        offset = at - surface.peak[shown]
        quadratic = (offset @ np.linalg.inv(root[shown] @ root[shown].T) * offset).sum(-1) / 2
        return _View(axes, shown, grid.reshape(at.shape), drop.reshape(at.shape[:-1]), quadratic)

    return figure, map(view, all_axes, pairs)


def _profiled(surface: Surface, at: np.ndarray, shown: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Points with these coordinates, and their drop. The others follow a patch's bent ridge."""
    drops = []
    for shape in (patch.shape for patch in surface.patches):
        offset = bent(at - shape.center[shown], shape.bend[shown])
        U = shape.from_local(offset @ np.linalg.pinv(shape.axes[shown]).T).clip(0, 1)
        drops.append(surface.top - surface.mean(U))
        if len(shown) == U.shape[1]:
            break
    return U, np.min(drops, 0)
