"""Fan charts and impulse responses, from tables of quantiles."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from botorch_boop.plots.canvas import BLUE, GREY, ORANGE, heading, panels, plain, positions, within

_MOST_SERIES, _MOST_LABELS = 7, 8
# A value is imposed if its band is less than this share of the baseline's.
_IMPOSED = 1e-6


def fan_chart(
    forecast: pd.DataFrame,
    history: pd.DataFrame | None = None,
    *,
    steady_state: pd.DataFrame | None = None,
    units: Mapping[str, str] | None = None,
    baseline: pd.DataFrame | None = None,
    title: str | None = None,
    titles: Mapping[str, str] | None = None,
    start: object = None,
    end: object = None,
) -> Figure:
    """A panel a series, with its median and its intervals, after the end of its `history`.

    Args:
        forecast: As `PosteriorDraws.forecast` gives it: rows (series, date), quantiles as columns.
        history: The data, with a column a series. A far value in it, as in 2020, does not set the
            axis: it is written at the edge.
        steady_state: As `PosteriorDraws.long_run` gives it, for a line and a band.
        units: Of each series, for its axis.
        baseline: If `forecast` is a scenario, the forecast without it. Its median is dotted. The
            values that the scenario imposes are marked.
        title, titles: A heading for the figure, and one for each series in place of its name.
        start, end: The dates to show, such as `"2015"` or `"2026Q4"`.

    Example:
        >>> index = pd.MultiIndex.from_product([["gdp"], [1, 2]])
        >>> table = pd.DataFrame({"5%": [0, -1], "median": [2, 2], "95%": [4, 5]}, index)
        >>> fan_chart(table).axes[0].get_title()
        'gdp'
    """
    names = forecast.index.unique(0)
    figure, all_axes = panels(len(names), 4 if len(names) > 9 else 3, (3.6, 2.3))
    for axes, name in zip(all_axes, names, strict=True):
        ahead = within(forecast.loc[name], start, end)
        shown = list(ahead.to_numpy().ravel())
        if steady_state is not None:
            level = steady_state.loc[[name]].iloc[0]
            axes.axhline(level["median"], color=ORANGE, linewidth=1, linestyle="--")
            for low, high in _intervals(steady_state)[:1]:
                axes.axhspan(level[low], level[high], color=ORANGE, alpha=0.12, linewidth=0)
            shown.append(level["median"])
        if history is not None:
            # What has been released of a ragged edge is data, and no forecast.
            past = within(history[name], start, end)
            past = past.iloc[-max(3 * len(ahead), 20) :] if start is None else past
            released = past.reindex(ahead.index).notna().cummin()
            ahead = ahead[~released]
            before = past[~past.index.isin(ahead.index)].dropna()
            axes.plot(positions(past.index), past.to_numpy(), color="black", linewidth=1)
            _frame(axes, shown, past, history[name])
        if baseline is not None:
            usual = baseline.loc[name]["median"].reindex(ahead.index)
            axes.plot(positions(usual.index), usual.to_numpy(), ":", color="black", linewidth=1.2)
            spread, free = (
                np.ptp(t.reindex(ahead.index).to_numpy(), axis=1)
                for t in (ahead, baseline.loc[name])
            )
            imposed = ahead["median"][spread < _IMPOSED * free]
            axes.plot(
                positions(imposed.index), imposed.to_numpy(), "o", color=ORANGE, ms=4, zorder=3
            )
        if history is not None and len(before):
            ahead = pd.concat(
                [pd.DataFrame(before.iloc[-1], before.index[-1:], ahead.columns), ahead]
            )
        _bands(axes, ahead)
        axes.set_title(plain((titles or {}).get(name, name)), fontsize=10)
        axes.set_ylabel(plain((units or {}).get(name, "")), fontsize=8)
    more = "" if steady_state is None else "; dashed, the steady state"
    more += "" if baseline is None else "; dotted, the baseline; dots, what is imposed"
    heading(figure, title, f"Forecasts: {_legend(forecast)}{more}")
    return figure


def difference(
    table: pd.DataFrame,
    *,
    units: Mapping[str, str] | None = None,
    title: str | None = None,
    titles: Mapping[str, str] | None = None,
    start: object = None,
    end: object = None,
) -> Figure:
    """A scenario less its baseline, from `PosteriorDraws.difference`. The rest is `fan_chart`'s.

    Example:
        >>> index = pd.MultiIndex.from_product([["gdp"], [1, 2]])
        >>> table = pd.DataFrame({"5%": [0, -2], "median": [0, -1], "95%": [0, 0]}, index)
        >>> difference(table, titles={"gdp": "Output"}).axes[0].get_title()
        'Output'
    """
    figure = fan_chart(table, units=units, titles=titles, start=start, end=end)
    for axes in figure.axes:
        axes.axhline(0, color=GREY, linewidth=0.6)
    heading(figure, title, f"The scenario less its baseline: {_legend(table)}")
    return figure


def volatility(
    table: pd.DataFrame, *, title: str | None = None, start: object = None, end: object = None
) -> Figure:
    """The common volatility over time, with each row's own shock size and the main outliers' dates.

    Args:
        table: As `PosteriorDraws.volatility` gives it.
        title, start, end: As for `fan_chart`.

    Example:
        >>> table = pd.DataFrame({"median": [1, 2], "size": [1, 9], "outlier": [False, True]})
        >>> volatility(table).axes[0].texts[0].get_text()
        '1'
    """
    figure, (axes,) = panels(1, size=(5.0, 2.4))
    table = within(table, start, end)
    figure.suptitle(plain(title or ""), fontsize=10)
    _bands(axes, table)
    axes.plot(positions(table.index), table["size"].to_numpy(), ".", color=GREY, markersize=2)
    far = table["size"][table["outlier"]]
    axes.plot(positions(far.index), far.to_numpy(), "o", color=ORANGE, markersize=4)
    # Labels of near dates would overlap, so only the largest outlier among them gets one.
    sizes = table["size"].where(table["outlier"], 0)
    largest = sizes.rolling(1 + 2 * (len(sizes) // 20), center=True, min_periods=1).max()
    far = table["size"][table["outlier"] & (sizes == largest)].nlargest(_MOST_LABELS)
    for label, x, size in zip(far.index, positions(far.index), far, strict=True):
        text = plain(label).removesuffix(" 00:00:00")
        axes.annotate(text, (x, size), (-4, 0), textcoords="offset points", ha="right", fontsize=7)
    axes.set_yscale("log", base=2)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel("sd, over the sample's average", fontsize=9)
    axes.set_title(f"Volatility: {_legend(table)}; dots, each period's shocks", fontsize=10)
    return figure


def impulse_responses(
    table: pd.DataFrame,
    shocks: Sequence[str] | None = None,
    responses: Sequence[str] | None = None,
    *,
    title: str | None = None,
    titles: Mapping[str, str] | None = None,
) -> Figure:
    """A column a shock and a row a response. The default is the first seven series of each.

    Args:
        table: As `PosteriorDraws.impulse_responses` gives it: rows (shock, response, horizon).
        shocks, responses: The series to show.
        title, titles: As for `fan_chart`.

    Example:
        >>> index = pd.MultiIndex.from_product([["rate"], ["gdp"], [0, 1]])
        >>> table = pd.DataFrame({"5%": [0, -1], "median": [2, 1], "95%": [4, 3]}, index)
        >>> impulse_responses(table).axes[0].get_title()
        'shock to rate'
    """
    shocks = shocks or list(table.index.unique(0)[:_MOST_SERIES])
    responses = responses or list(table.index.unique(1)[:_MOST_SERIES])
    titles = titles or {}
    size = (1.9, 1.4) if len(shocks) > 3 else (3.0, 2.0)
    figure, all_axes = panels(len(shocks) * len(responses), len(shocks), size)
    for axes, (response, shock) in zip(all_axes, itertools.product(responses, shocks), strict=True):
        axes.axhline(0, color=GREY, linewidth=0.6)
        _bands(axes, table.xs(shock).xs(response))
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        if response == responses[0]:
            axes.set_title(f"shock to {plain(titles.get(shock, shock))}", fontsize=9)
        if shock == shocks[0]:
            summed = response in table.attrs.get("cumulative", ())
            axes.set_ylabel(
                plain(titles.get(response, response)) + "\ncumulated" * summed, fontsize=9
            )
    at = f", at {table.attrs['volatility']}" if "volatility" in table.attrs else ""
    sizes = ", ".join(
        f"{size:g} for {plain(name)}" for name, size in table.attrs.get("impact", {}).items()
    )
    at += f" (but {sizes})" if sizes else ""
    heading(figure, title, f"Responses to a shock of one sd{at}: {_legend(table)}")
    figure.supxlabel("periods after the shock", fontsize=9)
    return figure


def shrinkage(lambda2: Mapping[str, float] | pd.Series, *, title: str | None = None) -> Figure:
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
    axes.set_title(plain(title or "Which series matter to the others"), fontsize=10)
    return figure


def _bands(axes: Axes, table: pd.DataFrame) -> None:
    x = positions(table.index)
    for low, high in _intervals(table):
        axes.fill_between(x, table[low], table[high], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, table["median"].to_numpy(), color=BLUE, linewidth=1.3)
    space_dates(axes, x)


def space_dates(axes: Axes, x: pd.Index) -> None:
    """Few and short labels, if the x axis has dates. The default ones overlap in a small panel."""
    if isinstance(x, pd.DatetimeIndex):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _frame(axes: Axes, shown: list[float], past: pd.Series, whole: pd.Series) -> None:
    """Fit the axis to what must be `shown` and to the ordinary part of the `past`."""
    low, high = whole.quantile([0.1, 0.9])
    low, high = min([low - (high - low) / 2, *shown]), max([high + (high - low) / 2, *shown])
    reach = (high - low) / 4
    far = past[(past < low - reach) | (past > high + reach)]
    if not 0 < len(far) <= len(past) / 4:
        return
    kept = [*shown, *past.drop(far.index).dropna()]
    margin = (max(kept) - min(kept)) / 10
    axes.set_ylim(min(kept) - margin, max(kept) + margin)
    for side, edge, align in ((far[far < low], 0.01, "bottom"), (-far[far > high], 0.99, "top")):
        farthest = side.nsmallest(1).index
        for x, value in zip(positions(farthest), far[farthest], strict=True):
            place = axes.get_xaxis_transform()
            axes.text(x, edge, f"  {value:.3g}", transform=place, va=align, fontsize=7, color=GREY)


def _intervals(table: pd.DataFrame) -> list[tuple[str, str]]:
    ends = [name for name in table.columns if name.endswith("%")]
    return list(zip(ends[: len(ends) // 2], reversed(ends), strict=False))


def _legend(table: pd.DataFrame) -> str:
    levels = (f"{100 - 2 * float(low[:-1]):g}%" for low, _ in reversed(_intervals(table)))
    return f"median, with {' and '.join(levels)} intervals"
