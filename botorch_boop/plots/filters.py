"""A state-space model beside its data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botorch_boop.plots.canvas import BLUE, GREY, ORANGE, panels, plain, positions

# At most so many of the observation's entries, and of the state's, get a panel.
_MOST = 4
# The band of simulated data is from so many series, of which the first few are drawn.
_SERIES, _DRAWN = 200, 5


def state_space(
    likelihood: Any, theta: Any, *, names: Sequence[str] | None = None, seed: int = 0
) -> Figure:
    """Three checks of a fit: simulated data, smoothed states and each observation's likelihood.

    Args:
        likelihood: A `ParticleFilter`. Data are simulated only if its model has `observe`.
        theta: The parameters, such as a search's `x`.
        names: Those of the state's first entries, which are shown. The default shows four.
        seed: Seeds the filters and the simulations.

    Example:
        >>> from estimators.smc import ParticleFilter, stochastic_volatility
        >>> likelihood = ParticleFilter(stochastic_volatility, [0.5, -1.0, 0.2, 2.0])
        >>> figure = state_space(likelihood, [0.0, 0.9, 0.2], names=["log variance"])
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['data', 'log variance', 'log likelihood']
    """
    pointwise = likelihood.pointwise(theta, seed)
    times, length = positions(pointwise.index), len(pointwise)
    data = likelihood.data.cpu().numpy().reshape(length, -1).T[:_MOST]
    table = likelihood.states(theta, seed, smoothed=True)
    entries = len(table) // length
    if names is None:
        names = [f"state {k}" for k in range(min(entries, _MOST))]
    if len(names) > entries:
        raise ValueError(f"there are {len(names)} names, but the state has {entries} entries")
    figure, axes = panels(len(data) + len(names) + 1, 1, (7.0, 1.7))
    if likelihood.model.observe is not None:
        series = likelihood.simulate(theta, seed, draws=_SERIES)[1].cpu().numpy()
        for k in range(len(data)):
            _simulations(axes[k], times, series.reshape(_SERIES, length, -1)[..., k].astype(float))
        axes[0].set_title("Series from the model, and the band that holds 95% of them", fontsize=9)
    for k, values in enumerate(data):
        axes[k].plot(times, values, ".", color=ORANGE, markersize=4)
        axes[k].set_ylabel(f"data {k}" if len(data) > 1 else "data")
    axes[len(data)].set_title("The state given all the data, with its 95% band", fontsize=9)
    for k, name in enumerate(names):
        rows, panel = table.iloc[k::entries], axes[len(data) + k]
        panel.fill_between(times, rows["2.5%"], rows["97.5%"], color=BLUE, alpha=0.2, lw=0)
        panel.plot(times, rows["mean"], color=BLUE)
        panel.set_ylabel(plain(name))
    axes[-1].vlines(times, pointwise["log_likelihood"], 0, color=GREY)
    axes[-1].set_title("Each observation, given the earlier ones", fontsize=9)
    axes[-1].set(ylabel="log likelihood", xlabel=plain(pointwise.index.name or ""))
    figure.align_ylabels()
    return figure


def _simulations(axes: Axes, times: pd.Index, series: np.ndarray) -> None:
    low, high = np.quantile(series, [0.025, 0.975], axis=0)
    axes.fill_between(times, low, high, color=GREY, alpha=0.15, lw=0)
    axes.plot(times, series[:_DRAWN].T, color=GREY, linewidth=0.5)
