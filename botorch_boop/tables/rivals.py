"""Further columns of dates, which disagree with those that the rows go by."""

from __future__ import annotations

from contextlib import suppress

import pandas as pd

from botorch_boop.tables import counting
from botorch_boop.tables.dates import is_date, is_year, periods, read_dates
from botorch_boop.tables.numbers import is_missing, mostly_numbers, rough_values
from botorch_boop.tables.options import Options

# A week's year differs from its first day's in fewer rows than this.
_ODD_YEARS = 0.05


def under_other_dates(
    body: pd.DataFrame, when: pd.DataFrame, used: list[int], options: Options
) -> list[int]:
    """The columns of any tables that stand beside this one, with dates of their own.

    That is an error unless the user has chosen the dates. So are other years before the dates,
    which may then be those of a release.
    """
    own, columns = used[0], [cells for _, cells in body.items()]
    others = [j for j in range(len(columns)) if j != own and _differ(columns[j], when, options)]
    data = [j for j, c in enumerate(columns) if j not in used + others and mostly_numbers(c)]
    starts = sorted([own, *others])
    tables = {
        start: range(start, end)
        for start, end in zip(starts, [*starts[1:], len(columns)], strict=True)
        if any(start < j < end for j in data)
    }
    beside = [start for start in tables if start != own] if own in tables else []
    if options.date_columns:
        return [j for start in beside for j in tables[start]]
    years = [j for j in range(own) if j not in used and _are_other_years(columns[j], when)]
    for j in beside + years:
        raise ValueError(
            f"{body.columns[own] or 'the date column'} and column {j + 1} ({body.columns[j]}) hold "
            "different dates; choose with --date-columns, by name or number"
        )
    return []


def _differ(cells: pd.Series, when: pd.DataFrame, options: Options) -> bool:
    given = ~cells.map(is_missing).to_numpy(bool)
    if given.sum() < counting.FEWEST or not (cells := cells[given]).is_unique:
        return False
    other = None
    with suppress(ValueError):
        if is_date(cells.iloc[0]):
            other = read_dates(cells, options.order)
        elif counting.keeps_a_pace(rough_values(cells)):
            other = counting.as_dates(cells)
    if other is None:
        return False
    theirs, ours = (periods(pd.DatetimeIndex(each["moment"])) for each in (other, when[given]))
    return not theirs.equals(ours)


def _are_other_years(cells: pd.Series, when: pd.DataFrame) -> bool:
    if not all(map(is_year, cells)) or counting.what_it_counts(cells) != counting.COUNTER:
        return False
    years = when["moment"].dt.year.to_numpy()
    return bool((rough_values(cells).to_numpy() != years).mean() > _ODD_YEARS)
