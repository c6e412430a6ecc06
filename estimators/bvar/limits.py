"""The largest forecasts that are made. Each is far above real use, and within a few GB."""

from __future__ import annotations

from estimators.advice import advise

MOST_PERIODS = 10_000
_MOST_NUMBERS = 200_000_000
# Draws that the user did not ask for, as sign restrictions may need, get less memory.
_MOST_UNASKED = _MOST_NUMBERS // 4


def most_unasked_draws(series: int, lags: int) -> int:
    return _MOST_UNASKED // (series**2 * (lags + 1))


def require_draw_size(draws: int, series: int, lags: int) -> None:
    _require(draws * series**2 * (lags + 1), f"{draws:,} draws of {series} series with {lags} lags")


def require_path_size(draws: int, horizon: int, series: int) -> None:
    _require(draws * horizon * series, f"{draws:,} paths of {series} series over {horizon} periods")


def _require(numbers: int, what: str) -> None:
    if numbers > _MOST_NUMBERS:
        problem = f"{what} are {numbers:,} numbers, and the limit is {_MOST_NUMBERS:,}"
        raise ValueError(advise(problem, fewer_draws="take fewer draws"))
