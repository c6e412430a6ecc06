"""An evaluation's journal, and its workers."""

import errno
import warnings
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor

import pytest
import torch

from estimators import DoubtfulEstimateWarning
from estimators.bvar import SteadyStateBVAR, evaluate

SETTINGS = {"origins": 2, "retune": 1, "horizon": 1, "draws": 16, "fixed": []}


@pytest.fixture(scope="module")
def model():
    data = torch.randn(40, 2, generator=torch.Generator().manual_seed(0))
    return SteadyStateBVAR(data, lags=1, steady_state_mean=0, steady_state_sd=1)


def customary(past):
    return 0.2, 0.5, 1


def doubting(past):
    warnings.warn(f"a doubt at {len(past.data)}", DoubtfulEstimateWarning, stacklevel=1)
    return customary(past)


def test_warnings_come_back_from_threads_and_from_the_journal(model, tmp_path):
    for tune in (doubting, pytest.fail):
        with ThreadPoolExecutor(2) as pool, pytest.warns(DoubtfulEstimateWarning) as caught:
            evaluate(model, tune, **SETTINGS, journal=tmp_path / "past.jsonl", executor=pool)
        assert sorted(str(each.message) for each in caught) == ["a doubt at 38", "a doubt at 39"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dask_gives_the_warnings_and_a_closed_client_is_named(model):
    distributed = pytest.importorskip("distributed")

    def tune(past):
        warnings.warn("a doubt", DoubtfulEstimateWarning, stacklevel=1)
        return 0.2, 0.5, 1

    with (
        distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client,
        pytest.warns(DoubtfulEstimateWarning, match="a doubt"),
    ):
        evaluate(model, tune, **SETTINGS, executor=client)
    with pytest.raises(BrokenExecutor, match="workers were closed"):
        evaluate(model, tune, **SETTINGS, executor=client)


class Dropping:
    """An executor that cancels its first few jobs."""

    def __init__(self, count):
        self.count = count

    def submit(self, job, task):
        future, self.count = Future(), self.count - 1
        future.cancel() if self.count >= 0 else future.set_result(job(task))
        return future


@pytest.mark.slow
def test_dropped_work_is_tried_again_but_not_for_ever(model):
    assert len(evaluate(model, customary, **SETTINGS, executor=Dropping(2)).hyperparameters) == 2
    with pytest.raises(BrokenExecutor, match="dropped their work"):
        evaluate(model, customary, **SETTINGS, executor=Dropping(100))


def test_an_edited_number_is_refused(model, tmp_path):
    evaluate(model, customary, **SETTINGS, journal=(path := tmp_path / "past.jsonl"))
    path.write_text(path.read_text().replace("[0.2, 0.5", "[0.3, 0.5", 1))
    with pytest.raises(ValueError, match="damaged in line 2"):
        evaluate(model, customary, **SETTINGS, journal=path)


@pytest.mark.parametrize("has_locks", [True, False])
def test_it_has_one_writer_under_any_name(model, tmp_path, monkeypatch, has_locks):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    def meddling(past):
        with pytest.raises(ValueError, match="another evaluation is writing"):
            evaluate(model, pytest.fail, **SETTINGS, journal=link)
        return customary(past)

    if not has_locks:
        monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    (link := tmp_path / "link").symlink_to(path := tmp_path / "past.jsonl")
    evaluate(model, meddling, **SETTINGS, journal=path)
    assert len(evaluate(model, pytest.fail, **SETTINGS, journal=link).hyperparameters) == 2
