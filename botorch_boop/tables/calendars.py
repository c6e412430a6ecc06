"""Tables with a row for each year, and a column for each quarter or month."""

from __future__ import annotations

import numpy as np
import pandas as pd

from botorch_boop.tables.clock import numbered_parts
from botorch_boop.tables.counting import QUARTERLY_MONTHS, Steps
from botorch_boop.tables.dates import is_date, is_year, read_dates
from botorch_boop.tables.names import show
from botorch_boop.tables.numbers import mostly_numbers, rough_values
from botorch_boop.tables.options import Options
from botorch_boop.tables.wording import reworded

_NUMBERED = [set(range(1, 5)), set(range(1, 13)), *QUARTERLY_MONTHS]


def unfolded(body: pd.DataFrame, options: Options, left_out: list[str]) -> pd.DataFrame:
    """Such a table with a row for each value. Any other is left as it is."""
    if options.orientation not in (None, "calendar"):
        return body
    told, year = options.orientation == "calendar", _year_column(body)
    names = pd.Series(body.columns, dtype=object).iloc[0 if year is None else year + 1 :]
    parts = None if year is None else _parts(names, told)
    if year is None or parts is None:
        if told:
            raise ValueError("--orientation calendar needs years, and then 4 or 12 columns")
        if year is not None:
            _refuse_unknown_parts(body.iloc[:, year + 1 :])
        return body
    if not told:
        if rough_values(body.iloc[:, parts.index[0]]).isin([0, 1]).all():  # Seasonal dummies.
            return body
        _refuse_separate_series(body.iloc[:, parts.index])
    labels = [j for j in range(parts.index[0]) if j < year or not mostly_numbers(body.iloc[:, j])]
    rest = names.drop([*parts.index, *labels], errors="ignore")
    left_out += [name or "a column without a name" for name in rest]
    years = body.iloc[:, year].map(show).str[:4]
    cells = {"date": [f"{each} {part}" for each in years for part in parts["part"]]}
    cells |= {
        body.columns[j] or f"column {j + 1}": list(body.iloc[:, j].repeat(len(parts)))
        for j in labels
        if j != year
    }
    if parts["series"].nunique() > 1:
        cells["heading"] = list(parts["series"]) * len(body)
    cells["value"] = list(body.iloc[:, parts.index].to_numpy().ravel())
    return pd.DataFrame(cells, body.index.repeat(len(parts)), dtype=object)


def _year_column(body: pd.DataFrame) -> int | None:
    """Only labels may stand before it, and no finer dates."""
    for j, (_, cells) in enumerate(body.iloc[:, :10].items()):
        if all(map(is_year, cells)):
            return j
        if is_date(cells.iloc[0]):
            break
    return None


def _parts(names: pd.Series, told: bool) -> pd.DataFrame | None:
    """By column, its `part` of the year in a known form, and any `series` that it names too."""
    words = names.str.rpartition(" ") if len(names) else None
    for series, labels in [] if words is None else [("", names), (words[0], words[2])]:
        numbered = set(rough_values(labels).dropna()) in _NUMBERED
        dates = reworded("2000 " + (numbered_parts(labels) if numbered else labels))
        if dates.str.fullmatch(r"(?i)2000 ?q5").any():  # Quintiles.
            break
        if len(dates := dates[dates.map(is_date).astype(bool)]) < 4:
            continue
        found = read_dates(dates, "dmy").assign(series=series)
        moments = found["moment"].dt
        quarters, months = "Q" + moments.quarter.astype(str), "M" + moments.month.astype(str)
        found["part"] = quarters.where(found["grain"] == "Q", months)
        # Quarters beside months are their sums or means.
        monthly = found[found["grain"] != "Q"]
        found = monthly if len(monthly) >= 12 else found
        if all(_fill_a_year(each["moment"]) for _, each in found.groupby("series")):
            return found
    if not told or len(names) < 4:
        return None
    counts = pd.Series(np.arange(1.0, 13 if len(names) >= 12 else 5))
    found = pd.DataFrame({"part": numbered_parts(counts), "series": ""})
    return found.set_axis(names.index[: len(found)])


def _fill_a_year(moments: pd.Series) -> bool:
    return len(moments) in (4, 12) and set(moments.dt.month) in _NUMBERED[1:] and moments.is_unique


def _steps(cells: pd.DataFrame) -> Steps:
    return Steps.of(np.column_stack([rough_values(column) for _, column in cells.items()]))


def _refuse_separate_series(cells: pd.DataFrame) -> None:
    """Columns that are merely numbered may be anything."""
    if mostly_numbers(cells.columns.to_series()) and _steps(cells).stand_apart:
        raise ValueError(
            f"the columns {cells.columns[0]} to {cells.columns[-1]} may be parts of the year, or "
            "different series; pass --orientation calendar or --orientation down"
        )


def _refuse_unknown_parts(cells: pd.DataFrame) -> None:
    """Four or twelve columns, perhaps with their total, may be one series."""
    for count, parts in ((4, "quarters"), (12, "months")):
        if cells.shape[1] in (count, count + 1) and len(cells) > 1:
            steps = _steps(cells.iloc[:, :count])
            if steps.run_on or (count == 12 and steps.along < steps.down):
                raise ValueError(
                    f"{cells.columns[0]} to {cells.columns[count - 1]} may be the {parts} of one "
                    "series; pass --orientation calendar if they are, and --orientation down if not"
                )
