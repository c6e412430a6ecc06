"""Fan charts and impulse responses, from tables of quantiles."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from botorch_boop.plots.canvas import BLUE, GREY, panels, plain

_MOST_SERIES = 7


def fan_chart(forecast: pd.DataFrame, history: pd.DataFrame | None = None) -> Figure:
    """A panel a series, with its median and its intervals, after the end of its `history`.

    Args:
        forecast: As `PosteriorDraws.forecast` gives it: rows (series, date), quantiles as columns.
        history: The data, with a column a series.

    Example:
        >>> index = pd.MultiIndex.from_product([["gdp"], [1, 2]])
        >>> table = pd.DataFrame({"5%": [0, -1], "median": [2, 2], "95%": [4, 5]}, index)
        >>> fan_chart(table).axes[0].get_title()
        'gdp'
    """
    names = forecast.index.unique(0)
    figure, all_axes = panels(len(names), 4 if len(names) > 9 else 3, (3.6, 2.3))
    for axes, name in zip(all_axes, names, strict=True):
        ahead = forecast.loc[name]
        if history is not None:
            past = history[name].iloc[-max(3 * len(ahead), 20) :]
            axes.plot(_positions(past.index), past.to_numpy(), color="black", linewidth=1)
            ahead = pd.concat([pd.DataFrame(past.iloc[-1], past.index[-1:], ahead.columns), ahead])
        _bands(axes, ahead)
        axes.set_title(plain(name), fontsize=10)
        if isinstance(ahead.index, pd.PeriodIndex | pd.DatetimeIndex):
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    figure.suptitle(f"Forecasts: {_legend(forecast)}", fontsize=10)
    return figure


def impulse_responses(
    table: pd.DataFrame, shocks: Sequence[str] | None = None, responses: Sequence[str] | None = None
) -> Figure:
    """A column a shock and a row a response. The default is the first seven series of each.

    Args:
        table: As `PosteriorDraws.impulse_responses` gives it: rows (shock, response, horizon).
        shocks, responses: The series to show.

    Example:
        >>> index = pd.MultiIndex.from_product([["rate"], ["gdp"], [0, 1]])
        >>> table = pd.DataFrame({"5%": [0, -1], "median": [2, 1], "95%": [4, 3]}, index)
        >>> impulse_responses(table).axes[0].get_title()
        'shock to rate'
    """
    shocks = shocks or list(table.index.unique(0)[:_MOST_SERIES])
    responses = responses or list(table.index.unique(1)[:_MOST_SERIES])
    size = (1.9, 1.4) if len(shocks) > 3 else (3.0, 2.0)
    figure, all_axes = panels(len(shocks) * len(responses), len(shocks), size)
    for axes, (response, shock) in zip(all_axes, itertools.product(responses, shocks), strict=True):
        axes.axhline(0, color=GREY, linewidth=0.6)
        _bands(axes, table.xs(shock).xs(response))
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        if response == responses[0]:
            axes.set_title(f"shock to {plain(shock)}", fontsize=9)
        if shock == shocks[0]:
            axes.set_ylabel(plain(response), fontsize=9)
    figure.suptitle(f"Responses to a shock of one sd: {_legend(table)}", fontsize=10)
    figure.supxlabel("periods after the shock", fontsize=9)
    return figure


def shrinkage(lambda2: Mapping[str, float] | pd.Series) -> Figure:
    """A bar for each series' λ2, which says how much its past matters to the other series.

    Example:
        >>> shrinkage({"gdp": 0.1, "rate": 0.6}).axes[0].get_yticklabels()[-1].get_text()
        'rate'
    """
    values = pd.Series(lambda2).sort_values()
    figure, (axes,) = panels(1, size=(4.2, 0.7 + 0.14 * len(values)))
    axes.barh(range(len(values)), values.to_numpy(), color=BLUE)
    axes.set_yticks(range(len(values)), [plain(name) for name in values.index])
    axes.set_xlabel("λ2: its lags' prior sd in other equations, over that in its own", fontsize=9)
    axes.set_title("Which series matter to the others", fontsize=10)
    return figure


def _bands(axes: Axes, table: pd.DataFrame) -> None:
    x = _positions(table.index)
    for low, high in _intervals(table):
        axes.fill_between(x, table[low], table[high], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, table["median"].to_numpy(), color=BLUE, linewidth=1.3)


def _intervals(table: pd.DataFrame) -> list[tuple[str, str]]:
    ends = [name for name in table.columns if name.endswith("%")]
    return list(zip(ends[: len(ends) // 2], reversed(ends), strict=False))


def _legend(table: pd.DataFrame) -> str:
    levels = (f"{100 - 2 * float(low[:-1]):g}%" for low, _ in reversed(_intervals(table)))
    return f"median, with {' and '.join(levels)} intervals"


def _positions(index: pd.Index) -> pd.Index:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
