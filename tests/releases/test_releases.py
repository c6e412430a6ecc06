"""What users stored with a release opens whole, and goes on."""

import json
import pickle
import pickletools
import runpy
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from botorch.exceptions import InputDataWarning

import botorch_boop as boop

FILES = Path(__file__).parent / "48df43b"
WRITER = runpy.run_path(str(FILES / "written_by.py"))
BOX, height, objective = WRITER["BOX"], WRITER["height"], WRITER["objective"]


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "files"))


def rows_of(history):
    return [(e.x.tolist(), e.value, e.forecast and e.forecast.purpose) for e in history]


def classes_in(stored):
    """The modules that a pickle imports."""
    operations = pickletools.genops(stored)
    return {argument.split()[0] for code, argument, _ in operations if code.name == "GLOBAL"}


@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
@pytest.mark.parametrize("name", sorted(WRITER["OPTIMIZERS"].keys() - {"finished"}))
def test_a_pickled_optimizer_takes_its_pending_trial_and_goes_on(name, again):
    settings, function, _ = WRITER["OPTIMIZERS"][name]
    trial, optimizer, rows = pickle.loads(Path(f"{name}.pickle").read_bytes())
    if again:
        optimizer.close()
        trial, optimizer = pickle.loads(pickle.dumps((trial, optimizer)))
    with optimizer, warnings.catch_warnings(action="ignore"):
        assert rows_of(optimizer.history) == rows
        optimizer.tell(trial, *trial.run(function))
        assert optimizer.history[-1].number == trial.number
        assert optimizer.history[-1].forecast == trial.forecast
        while not optimizer.done:
            optimizer.tell(trial := optimizer.ask(), *trial.run(function))
        result = optimizer.result(function)
    if "method" in settings:
        assert len(result.history) <= settings["max_evaluations"]
    else:
        # The tolerance is 0.05, and no run in hundreds misses it fivefold on a quadratic.
        assert (result.reason, height(result.x.numpy()) > -0.25) == ("converged", True)
        assert len(result.margins) == ("constraints" in settings)


def test_a_finished_optimizer_and_its_result_stay_finished():
    result, optimizer, rows = pickle.loads(Path("finished.pickle").read_bytes())
    assert optimizer.done
    for each in (result, pickle.loads(pickle.dumps(result)), optimizer.result(lambda x: 1 / 0)):
        assert rows_of(each.history) == rows
        assert (each.params, each.value, each.stderr) == (
            result.params,
            result.value,
            result.stderr,
        )
        assert each.expected_regret < each.tolerance


@pytest.mark.slow
def test_a_pickle_opens_in_a_new_process_without_an_import():
    code = "import pickle; print(len(pickle.load(open('constrained.pickle', 'rb'))[1].history))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "7"


@pytest.mark.parametrize("name", ["finished", "gradients", "open", "paper"])
def test_a_new_pickle_names_only_the_class_that_was_pickled(name):
    *objects, _ = pickle.loads(Path(f"{name}.pickle").read_bytes())
    for each in objects:
        assert classes_in(pickle.dumps(each, protocol=3)) == {type(each).__module__}


def test_a_pickle_from_a_later_release_is_refused_by_its_version():
    state = boop.Optimizer(BOX).__getstate__()
    state["lines"][0]["version"] += 1
    with pytest.raises(ValueError, match=r"pickled optimizer has format version .* upgrade"):
        boop.Optimizer.__new__(boop.Optimizer).__setstate__(state)


def test_a_models_state_gives_the_same_peak_and_predictions():
    stored = torch.load("peak_gp.pt", weights_only=True)
    X = torch.linspace(1, 5, 10).double().view(5, 2)
    model = boop.PeakGP(X, -X[:, :1], None, torch.tensor([[0.5, 0.5], [5.5, 5.5]]))
    with pytest.warns(InputDataWarning, match="replace this model's"):
        model.load_state_dict(stored["state"])
    assert len(model.train_X) == 20
    torch.testing.assert_close(model.peak, stored["peak"], rtol=0, atol=2e-3)
    torch.testing.assert_close(model.posterior(stored["X"]).mean, stored["mean"], rtol=0, atol=5e-3)


@pytest.mark.parametrize("name", ["goals", "gradients", "open"])
def test_a_journal_of_version_3_opens_whole_and_resumes(name):
    lines = map(json.loads, Path(path := f"{name}.jsonl").read_text("utf-8").splitlines())
    stored = [row for row in lines if row.get("type") == "evaluation" and "goal" not in row]
    before = boop.load_result(path)
    found = [(e.x.tolist(), e.value, e.forecast and e.forecast._asdict()) for e in before.history]
    assert found == [(row["x"], row["value"], row["forecast"]) for row in stored]
    if name == "open":
        after = boop.minimize(WRITER["loss"], **WRITER["OPEN"], journal=path)
    else:
        after = boop.maximize(lambda x: 1 / 0, BOX, journal=path)
    assert (after.reason, height(after.x.numpy()) > -0.25) == ("converged", True)
    assert boop.load_result(path).history[: len(stored)] == before.history


def test_the_further_goals_of_version_3_keep_their_evaluations():
    text, result = Path("goals.jsonl").read_text("utf-8"), boop.load_result("goals.jsonl")
    region = boop.confidence_region(result, journal="goals.jsonl", objective=objective)
    posterior = boop.sample_posterior(objective, BOX, journal="goals.jsonl")
    for goal, history in (("profile", region.history), ("posterior", posterior.history)):
        old = [e for e in history if e.number is not None and e.seed is None]
        assert len(old) == text.count(f'"goal": "{goal}"') > 0
    assert region.stderr["a"] == pytest.approx(0.1**0.5, rel=0.15)
    assert posterior.reason == "converged"
