"""The journals that an earlier release wrote for each command."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from botorch_boop import load_result
from botorch_boop.cli import main
from botorch_boop.cli.bvar.evaluation import Past

RELEASE = Path(__file__).parents[1] / "releases" / "48df43b"


def records(path):
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()[1:]]


@pytest.fixture
def resume(tmp_path, capsys):
    def run(name, options):
        journal = Path(shutil.copy(RELEASE / name, tmp_path))
        assert main([*options.split(), "--journal", str(journal), "--json"]) == 0
        out, err = capsys.readouterr()
        assert "warning" not in err
        return json.loads(out), journal

    return run


@pytest.mark.parametrize(
    ("name", "options"), [("bvar.jsonl", "bvar --draws 100"), ("sde.jsonl", "sde")]
)
def test_a_finished_search_is_not_repeated(resume, name, options):
    summary, journal = resume(name, options)
    before, after = records(RELEASE / name), records(journal)
    searched = [each for each in before if each["type"] == "evaluation" and "goal" not in each]
    (result,) = (each for each in before if each["type"] == "result")
    assert (list(summary["params"].values()), summary["value"]) == (result["x"], result["value"])
    assert summary["reason"] == "converged"
    # Where rounding differs, the intervals may ask for points other than those stored.
    assert after[: len(before)] == before
    assert {each.get("goal") for each in after[len(before) :]} <= {"profile"}
    assert [e.x.tolist() for e in load_result(journal).history] == [e["x"] for e in searched]


def test_a_finished_evaluation_is_not_repeated(resume, monkeypatch, tmp_path):
    monkeypatch.setattr(Past, "tune", lambda *_: pytest.fail("it was tuned again"))
    monkeypatch.chdir(tmp_path)
    options = "bvar --evaluate 4 --retune 2 --horizon 2 --draws 20 --out out"
    _, journal = resume("evaluation.jsonl", options)
    assert records(journal) == (stored := records(RELEASE / "evaluation.jsonl"))
    tuned = pd.read_csv("out/past_hyperparameters.csv", index_col=0)
    assert tuned.to_numpy().tolist() == [pytest.approx(block["tuned"]) for block in stored]
    assert pd.read_csv("out/past_forecasts.csv")["origin"].nunique() == 4
