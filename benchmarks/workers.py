"""What more workers gain, and what a long history costs.

Usage: python benchmarks/workers.py {sleep,history,bvar} [FRED_QD.csv]
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import torch
from scipy.stats import bootstrap

from botorch_boop import Optimizer, maximize
from botorch_boop.engine.workers import Workers
from botorch_boop.search.maximum import engine_for
from botorch_boop.search.settings import Settings
from botorch_boop.space.space import Space
from botorch_boop.threads import limited_threads

NAP, SEEDS = 2.0, 10
BVAR_SEEDS = 20  # A parallel search's length varies by a fifth from run to run.


def hill(x):
    """A skewed and tilted top, whose height is 0."""
    tilt = np.eye(len(x)) + 0.5 * np.eye(len(x), k=1)
    z = tilt @ (np.asarray(x) - 0.4) * 4
    return float((30 * (1 + z - np.exp(z))).sum())


def seconds_to_regret(d, workers, seed, regret=0.1):
    """When the point to recommend is first this good. One worker's naps are added, not taken."""
    start = time.perf_counter()
    engine = engine_for(Space([[0] * d, [1] * d]), Settings.of({"seed": seed}))
    goal = engine.policy

    def objective(x, seed):
        time.sleep(NAP * np.random.default_rng(seed).uniform(0.75, 1.25) if workers > 1 else 0)
        return hill(x) + np.random.default_rng(seed).normal(0, 0.02), 0.02

    with ThreadPoolExecutor(workers) as executor:
        pool = Workers(objective, executor)
        while pool.running or not engine.ending:
            waits = engine.ending or goal.should_wait(len(pool.running))
            if free := len(pool.running) < workers and not waits:
                pool.submit(engine.ask())
            for trial, outcome in pool.finished(block=not free):
                engine.tell(trial, outcome)
                if goal.design_is_done and hill(goal.step.outlook.best) > -regret:
                    naps = NAP * len(engine.history) if workers == 1 else 0
                    return time.perf_counter() - start + naps
    return np.inf


def sleep():
    for d in (3, 6):
        runs = [[seconds_to_regret(d, n, seed) for n in (1, 16)] for seed in range(SEEDS)]
        one, many = np.median(runs, 0)
        print(f"d = {d}: one worker {one:.1f} s, 16 {many:.1f} s: {one / many:.1f} times as fast")


def history():
    rng = np.random.default_rng(0)
    X = 0.5 + rng.uniform(-0.5, 0.5, (3000, 10)) * rng.random((3000, 1))
    told = [(x, -100 * ((x - 0.45) ** 2).sum() + rng.normal(0, 0.1), 0.1) for x in X]
    start = time.perf_counter()
    Optimizer([[0] * 10, [1] * 10], seed=0, warm_start=told).ask()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{time.perf_counter() - start:.1f} s, {peak:.2f} GB")


def bvar(path):
    from botorch_boop.cli.bvar.model import load_model
    from estimators.bvar.hyperparameters import BOUNDS

    objective, seconds = load_model(path, "large", "2017Q2").log_evidence, []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool, limited_threads():
        maximize(objective, BOUNDS, max_evaluations=4, tolerance=1, executor=pool)  # Start them.
        for seed in range(BVAR_SEEDS):
            for executor in (None, pool):
                start = time.perf_counter()
                maximize(objective, BOUNDS, seed=seed, executor=executor)
                seconds.append(time.perf_counter() - start)
    pairs = np.reshape(seconds, (-1, 2)).T
    one, two = pairs.mean(1)
    ratio = bootstrap(pairs, lambda a, b: a.mean() / b.mean(), paired=True, rng=0)
    low, high = ratio.confidence_interval
    print(f"one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times as fast")
    print(f"95% interval: {low:.2f} to {high:.2f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    {"sleep": sleep, "history": history, "bvar": bvar}[sys.argv[1]](*sys.argv[2:])
