"""Decompositions of a VAR, and the calibration of its past forecasts."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import color_sequences
from matplotlib.figure import Figure

from botorch_boop.plots.canvas import BLUE, GREY, heading, panels, plain, positions, within
from botorch_boop.plots.forecast import space_dates

_MOST_PANELS, _MOST_CAUSES, _BINS = 9, 9, 10


def decomposition(
    table: pd.DataFrame,
    *,
    title: str | None = None,
    titles: Mapping[str, str] | None = None,
    start: object = None,
    end: object = None,
) -> Figure:
    """A panel for each of the first nine series, with the causes stacked.

    Args:
        table: As `PosteriorDraws.historical_decomposition` gives it, which is shown without the
            steady state; or as `variance_decomposition(horizon, mean=True)` does.
        title, titles, start, end: As for `fan_chart`. Shares have no dates, so all are shown.

    Example:
        >>> index = pd.MultiIndex.from_product([["gdp"], [1, 2]], names=["series", "date"])
        >>> decomposition(pd.DataFrame({"rate": [1, -1]}, index)).axes[0].get_title()
        'gdp'
    """
    shares = table.index.nlevels == 3
    if shares and "mean" not in table:
        raise ValueError("medians do not add up, so pass mean=True to variance_decomposition")
    table = (
        table["mean"].unstack(0, sort=False)
        if shares
        else table.drop(columns="steady state", errors="ignore")
    )
    if table.shape[1] > _MOST_CAUSES:
        small = table.abs().mean().nsmallest(table.shape[1] - _MOST_CAUSES + 1).index
        table = table.drop(columns=small).assign(**{"the rest": table[small].sum(axis=1)})
    names, colors = table.index.unique(0)[:_MOST_PANELS], color_sequences["tab10"]
    figure, all_axes = panels(len(names), 3, (3.8, 2.3))
    for axes, name in zip(all_axes, names, strict=True):
        parts = table.loc[name] if shares else within(table.loc[name], start, end)
        x, values = positions(parts.index), parts.to_numpy().T
        for side in (values.clip(0), values.clip(max=0)):
            keys = axes.stackplot(x, side, colors=colors, linewidth=0)
        if not shares:
            axes.plot(x, values.sum(0), color="black", linewidth=0.6)
        space_dates(axes, x)
        axes.set_title(plain((titles or {}).get(name, name)), fontsize=10)
    figure.legend(
        keys, list(map(plain, table)), loc="outside right center", frameon=False, fontsize=8
    )
    explanation = (
        "Shares of the forecast variance, by horizon"
        if shares
        else "Deviations from the steady state, by cause"
    )
    heading(figure, title, explanation)
    return figure


def calibration(forecasts: pd.DataFrame, horizon: int = 1, *, title: str | None = None) -> Figure:
    """Histograms of the tuned model's PITs. If its bands are right, they are level.

    Args:
        forecasts: The `forecasts` of `estimators.bvar.evaluate`.
        horizon: The one to show.
        title: A heading.

    Example:
        >>> index = pd.MultiIndex.from_product([["tuned"], ["gdp"], [1], [2000, 2001]])
        >>> calibration(pd.DataFrame({"pit": [0.2, 0.9]}, index)).axes[0].get_title()
        'gdp'
    """
    pits = forecasts["pit"].xs(forecasts.index[0][0]).xs(horizon, level=1)
    names = pits.index.unique(0)
    figure, all_axes = panels(len(names), 4, (2.6, 1.8))
    for axes, name in zip(all_axes, names, strict=True):
        axes.hist(
            pits.xs(name),
            np.linspace(0, 1, _BINS + 1).tolist(),
            density=True,
            color=BLUE,
            alpha=0.6,
        )
        axes.axhline(1, color=GREY, linewidth=0.8)
        axes.set_title(plain(name), fontsize=10)
    heading(
        figure, title, f"The probability given to values below the outcome, at horizon {horizon}"
    )
    return figure
