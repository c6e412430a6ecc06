"""Summaries beside a calendar, and notes above a table that has no header."""

from pathlib import Path

import pandas as pd
import pytest

from botorch_boop.tables import read_table

FILES = Path(__file__).parent / "files"


@pytest.mark.parametrize("summaries", range(7))
def test_any_number_of_summaries_beside_the_months_is_left_out(summaries, tmp_path):
    whole = pd.read_csv(FILES / "calendar_six_summaries.csv").iloc[:, : 13 + summaries]
    whole.to_csv(path := tmp_path / "calendar.csv", index=False)
    table = read_table(path)
    assert table.series("value").tolist() == whole.iloc[:, 1:13].to_numpy().ravel().tolist()
    assert table.cells.index.equals(pd.period_range("1990-01", "1995-12", freq="M"))
    assert all(name in " ".join(table.notes) for name in whole.columns[13:])


def test_no_header_skips_the_notes():
    table = read_table(FILES / "preamble_no_header.csv", header=0)
    assert table.series("column 2").iloc[[0, 1]].tolist() == [300.31, 298.27]
    assert "left out row 1, row 2" in table.notes
