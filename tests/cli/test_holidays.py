"""A blank day is a holiday only if all the model's series are blank on it."""

import numpy as np
import pandas as pd
import pytest

from botorch_boop.cli.arguments import parser
from botorch_boop.cli.bvar.model import build_model
from botorch_boop.cli.bvar.model_file import ModelSpec, SeriesSpec
from botorch_boop.cli.reading import load_series
from botorch_boop.tables import read_table

DAYS = pd.bdate_range("2021-01-04", periods=60, name="date")


@pytest.fixture
def prices(tmp_path):
    """Both are blank on day 20, and only a is on day 40."""
    steps = np.random.default_rng(0).normal(size=(60, 2))
    frame = pd.DataFrame(100 + steps.cumsum(0), DAYS, ["a", "b"]).round(2)
    frame.iloc[20] = frame.iloc[40, 0] = np.nan
    frame.to_csv(tmp_path / "a.csv")
    return frame


def test_a_day_on_which_others_trade_is_a_gap(prices, tmp_path):
    table = read_table(tmp_path / "a.csv")
    model = build_model(table, ModelSpec(series={name: SeriesSpec("diff") for name in "ab"}))
    np.testing.assert_allclose(model.data, prices.drop(DAYS[20]).diff()[1:])
    notes = "\n".join(table.notes)
    assert "every series in the model is blank on 2021-02-01;" in notes
    assert "a is missing, and so is an unknown, in 2021-03-01, 2021-03-02" in notes
    assert "has a value on" not in notes


@pytest.mark.parametrize(("column", "warns"), [("a", True), ("b", False)])
def test_a_diffusion_warns_of_a_holiday_on_which_others_trade(prices, tmp_path, column, warns):
    args = parser().parse_args(["sde", str(tmp_path / "a.csv"), "--column", column])
    series, _, notes = load_series(args, positive=True)
    assert list(series) == list(prices[column].dropna())
    assert any("warning: b has a value on 2021-03-01" in note for note in notes) == warns
