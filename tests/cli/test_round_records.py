"""What a round tells its user, and what it leaves on the disk."""

import errno
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from botorch_boop import load_result, plots
from botorch_boop.cli import main
from botorch_boop.cli.arguments import parser
from botorch_boop.cli.bvar.command import _load
from botorch_boop.cli.bvar.model_file import READING, ModelSpec, format_model
from botorch_boop.cli.output import Folder

FILES = Path(__file__).parent / "files"
QUICK = ["--at", "0.2,0.5,1", "--draws", "100", "--horizon", "4"]


def options(*words):
    return parser().parse_args(["bvar", *map(str, words)])


@pytest.fixture
def monthly():
    values = np.random.default_rng(0).normal(size=(122, 2)).round(2)
    return pd.DataFrame(values, pd.period_range("2010-01", periods=122, freq="M"), ["a", "b"])


def test_every_option_is_recorded_or_changes_no_number():
    under_other_keys = {"at", "shift", "columns", "condition", "preset", "model"}
    harmless = {"command", "file", "print_model", "journal", "workers", "scheduler", "out", "json"}
    harmless |= {"title", "window", "evaluate", "retune"}
    recorded = {each.name for each in fields(ModelSpec)} | {*READING, "order"}
    assert set(vars(options())) - recorded == under_other_keys | harmless


def test_the_record_gives_back_the_options(monthly, tmp_path):
    monthly.to_csv(data := tmp_path / "data.csv", sep=";", decimal=",")
    words = ["--burn-in", 37, "--objective", "score", "--holdout", 9, "--max-evaluations", 50]
    words += ["--last-row", 100, "--decimal", ",", "--missing", "x", "--dates", "dmy"]
    _, spec, model = _load(given := options(data, *words))
    (record := tmp_path / "model.toml").write_text(format_model(spec))
    assert _load(again := options(data, "--model", record))[2].data.equal(model.data)
    for key in ("burn_in", "objective", "holdout", "max_evaluations", "missing", "order"):
        assert getattr(again, key) == getattr(given, key)
    _load(other := options(data, "--model", record, "--objective", "evidence", "--burn-in", 8))
    assert (other.objective, other.holdout, other.burn_in) == ("evidence", None, 8)


def test_cells_that_are_not_used_are_named(monthly, tmp_path):
    monthly.to_csv(data := tmp_path / "data.csv")
    said = "warning: the values of a in 2020-01, 2020-02; b in 2020-01, 2020-02 are not used"
    assert said in "\n".join(_load(options(data, "--frequency", "quarterly"))[0].notes)
    notes = _load(options(data, "--frequency", "quarterly", "--end", "2019"))[0].notes
    assert "not used" not in "\n".join(notes)
    quarterly = monthly.set_axis(pd.period_range("1990Q1", periods=122, freq="Q"))
    quarterly.assign(a=quarterly["a"][:-6]).to_csv(data)
    said = "warning: the values of b in 6 rows from 2019Q1 to 2020Q2 are not used"
    assert said in "\n".join(_load(options(data))[0].notes)


@pytest.mark.slow
def test_a_scenarios_difference_is_saved_and_isolation_is_named(capsys, tmp_path):
    words = ["--columns", "realgdp,tbilrate", *QUICK, "--at", "0.2,0.01,1", "--out", tmp_path]
    words += ["--condition", "tbilrate=1", "--title", "March", "--window", "2005:2009Q3"]
    assert main(["bvar", *map(str, words)]) == 0
    assert "nearly empty" in capsys.readouterr().err
    gap, baseline = (
        pd.read_csv(tmp_path / f"{name}.csv", index_col=[0, 1]).loc["tbilrate", "2009Q4"]
        for name in ("difference", "baseline")
    )
    assert gap["5%"] < 1 - baseline["median"] < gap["95%"]
    assert (tmp_path / "difference.png").stat().st_size > 5000


def test_a_figure_takes_titles_and_a_window(monthly):
    index = pd.MultiIndex.from_product([["a"], pd.period_range("2020-03", periods=9, freq="M")])
    table = pd.DataFrame({"5%": -1.0, "median": 0.0, "95%": 1.0}, index)
    window = {"start": "2012", "end": "2020Q2"}
    figure = plots.fan_chart(table, monthly, title="March", titles={"a": "Output"}, **window)
    (axes,) = figure.axes
    assert (figure.get_suptitle().split("\n")[0], axes.get_title()) == ("March", "Output")
    dates = pd.DatetimeIndex(np.concatenate([line.get_xdata() for line in axes.lines]))
    assert (dates.min(), dates.max()) == (pd.Timestamp("2012"), pd.Timestamp("2020-06"))


def test_a_full_disk_names_the_file_and_leaves_the_old_one(tmp_path, monkeypatch):
    def half(self, file, **options):
        file.write("a,b\n1,")
        raise OSError(errno.ENOSPC, "No space left on device")

    (folder := Folder(str(tmp_path), [])).text("forecast.csv", "old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", half)
    with pytest.raises(OSError, match=r"forecast\.csv could not be written: No space"):
        folder.table("forecast", pd.DataFrame({"a": [1]}))
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("forecast.csv", "old")]


def test_a_journal_of_a_corrected_reading_says_so(capsys, tmp_path):
    folder = shutil.copytree(FILES.parent / "journals" / "v2_daily", tmp_path / "old")
    words = [
        folder / "daily.csv",
        "--model",
        folder / "m.toml",
        "--journal",
        folder / "daily.jsonl",
    ]
    assert main(["bvar", *map(str, words)]) == 1
    assert "corrected since" in capsys.readouterr().err
    assert len(load_result(folder / "daily.jsonl").history) > 2
