import itertools
import multiprocessing
import os
import signal
import threading
import time
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
import torch
from statsmodels.datasets import anes96

from botorch_boop import EarlyStopping, Optimizer, SearchWarning, load_result, maximize
from botorch_boop.engine.engine import Engine
from botorch_boop.engine.pools import Pool
from botorch_boop.engine.trial import Trial
from botorch_boop.engine.workers import Workers
from botorch_boop.threads import cores, limited_threads
from estimators import smc
from estimators.glmm import MixedModel

# Many of these searches are cut short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:the search did not converge")

BOX = {"a": (0.0, 1.0), "b": (0.0, 1.0)}


def hill(x, seed=None):
    return -50 * float((x - 0.4).square().sum()), 0.01


def test_evaluations_overlap_and_a_slow_one_holds_nothing_up():
    calls, release, threads = [], threading.Event(), set()

    def objective(x, seed):
        calls.append(x)
        threads.add(torch.get_num_threads())
        if x is calls[0]:
            assert release.wait(60)
        elif len(calls) >= 9:
            release.set()
        return hill(x)

    with ThreadPoolExecutor(3) as executor:
        result = maximize(objective, BOX, seed=0, executor=executor, final_stderr=0.01)
    assert [e.x.tolist() for e in result.history].index(calls[0].tolist()) >= 5
    assert not any(e.failed for e in result.history)
    assert hill(result.x)[0] > -0.1
    assert result.stderr == pytest.approx(0.01 / 3**0.5)  # Three workers shared the fresh run.
    assert max(threads) <= max(1, cores() // 3)


def test_pending_points_are_not_proposed_again():
    optimizer, pending = Optimizer(BOX, seed=0), []
    while not optimizer.done:
        pending.append(optimizer.ask())
        if len(pending) == 3:
            assert torch.pdist(torch.stack([trial.x for trial in pending])).min() > 0
            oldest = pending.pop(0)
            optimizer.tell(oldest, *oldest.run(hill))
    assert hill(optimizer.result(hill).x)[0] > -0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the optimum lies on")
def test_the_built_in_objectives_run_in_other_processes():
    voters = anes96.load_pandas().data
    model = MixedModel(voters["vote"], effects={"g": voters["educ"]}, family="binomial")
    path = smc.gbm.simulate((0.1, 0.3), 1.0, steps=50, dt=0.1, seed=0)
    cases = [
        (model.log_evidence, {"g": (0.001, 1, "log")}),
        (
            smc.DiffusionLikelihood(smc.gbm, path, dt=0.1, fixed={"theta0": 0.1}),
            {"gamma": (0.1, 1)},
        ),
        (
            smc.ParticleFilter(smc.stochastic_volatility, path),
            {"sigma": (0.1, 1), "mu": (-3, 3), "rho": (0, 0.9)},
        ),
    ]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        for objective, bounds in cases:
            settings = {"seed": 0, "max_evaluations": 3, "common_seeds": False}
            there = maximize(objective, bounds, executor=executor, **settings).history
            here = maximize(objective, bounds, **settings).history
            assert sorted(there, key=lambda e: e.number) == list(here)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_an_objective_that_does_not_pickle_says_so():
    with ProcessPoolExecutor(1) as executor, pytest.raises(RuntimeError, match="pickle"):
        maximize(lambda x, seed: 0.0, BOX, executor=executor)


def test_an_executor_that_breaks_loses_nothing(tmp_path):
    from concurrent.futures import BrokenExecutor

    class Fragile(ThreadPoolExecutor):
        left = 6

        def submit(self, *args):
            self.left -= 1
            if self.left < 0:
                raise BrokenExecutor("a worker died")
            return super().submit(*args)

    with Fragile(1) as executor, pytest.warns(SearchWarning, match="a worker died"):
        result = maximize(hill, BOX, executor=executor, journal=tmp_path / "j")
    assert len(result.history) == len(load_result(tmp_path / "j").history) == 6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:distributed")
def test_dask_survives_a_worker_killed_in_mid_evaluation(tmp_path):
    distributed = pytest.importorskip("distributed")
    once = tmp_path / "killed"

    def objective(x, seed):
        yield 0.0, float("nan"), 1
        if not once.exists():
            once.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.01)
        yield -50 * float((x - 0.4).square().sum()), 0.0, 2

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = maximize(objective, BOX, seed=0, executor=client.get_executor(pure=False))
    assert once.exists()
    assert sorted(e.number for e in result.history) == list(range(len(result.history)))
    assert not any(e.failed for e in result.history)
    assert hill(result.x)[0] > -0.1


def test_ctrl_c_closes_the_streams_in_a_thread_pool():
    started, items = threading.Barrier(2), []

    def objective(x, seed):
        if started.wait(10) == 0:
            raise KeyboardInterrupt
        for n in range(1, 1000):
            items.append(n)
            time.sleep(0.01)
            yield 0.0, 100 / n**0.5, n

    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(2) as executor:
        maximize(objective, BOX, executor=executor)
    assert len(items) < 999  # It was not read to its end.


def test_a_lower_limit_on_threads_stands():
    with limited_threads(1), limited_threads(2):
        assert torch.get_num_threads() == 1


@pytest.mark.filterwarnings("ignore::UserWarning:distributed")
@pytest.mark.slow
def test_a_dask_client_serves_until_it_is_closed(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    settings = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
        "local_directory": tmp_path,
    }
    tell = Engine.tell

    def close_after_five(search, *arguments):
        tell(search, *arguments)
        if len(search.history) == 5:
            client.close()

    monkeypatch.setattr(Engine, "tell", close_after_five)
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=3, processes=False, **settings
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert Pool(client).size == Pool(client.get_executor()).size == 3
        with pytest.raises(RuntimeError, match="the Dask client was closed"):
            maximize(
                lambda x, seed: (-x.square().sum(), 0.01),
                BOX,
                executor=client,
                journal=tmp_path / "j",
            )
    history = load_result(tmp_path / "j").history
    assert len(history) >= 5
    assert not any(e.failed for e in history)


def endless(folder, x, seed):
    (path := folder / uuid.uuid4().hex).write_text("running")
    try:
        for n in range(1, 10_000):
            time.sleep(0.01)
            yield 0.0, 1 / n, n
    finally:
        path.write_text("closed")


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("kind", ["processes", pytest.param("dask", marks=pytest.mark.slow)])
def test_evaluations_elsewhere_end_when_the_search_does(tmp_path, kind):
    if kind == "dask":
        distributed = pytest.importorskip("distributed")
        pool = distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None)
    else:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool:
        workers = Workers(partial(endless, tmp_path), pool)
        for _ in range(2):  # The second waits its turn.
            workers.submit(Trial(torch.zeros(2), 0, EarlyStopping(max_effort=1e9)))
        wait_until(lambda: any(tmp_path.iterdir()))
        assert workers.abandon() == []
        wait_until(lambda: all(path.read_text() == "closed" for path in tmp_path.iterdir()))
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_evaluations_on_dask_end_when_their_client_is_gone(tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None
    ) as cluster:
        with distributed.Client(cluster) as client:
            workers = Workers(partial(endless, tmp_path), client)
            workers.submit(Trial(torch.zeros(2), 0, EarlyStopping(max_effort=1e9)))
            wait_until(lambda: any(tmp_path.iterdir()))
        wait_until(lambda: all(path.read_text() == "closed" for path in tmp_path.iterdir()))


def test_an_error_that_ctrl_c_caused_is_no_failed_evaluation(tmp_path):
    calls = itertools.count()

    def objective(x, seed):
        try:
            if next(calls) == 3:
                raise KeyboardInterrupt
        except KeyboardInterrupt as interrupt:
            raise RuntimeError("the solver was cut short") from interrupt
        return hill(x)

    with pytest.warns(SearchWarning, match="interrupted"):
        maximize(objective, BOX, seed=0, journal=tmp_path / "a")
    assert [e.failed for e in load_result(tmp_path / "a").history] == [False] * 3
