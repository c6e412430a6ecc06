"""Fits of state-space models and their intervals; and pypomp's iterated filtering beside them.

Usage: python benchmarks/state_space JOB... [--seeds N] [--intervals] [--peer PYTHON]

PYTHON is an interpreter that has pypomp. Each run has one core to itself.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

sys.path += [str(Path(__file__).parents[1] / folder) for folder in (".", "race")]

from heats import in_parallel
from jobs import JOBS, SHARED, profile
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from botorch_boop import confidence_region, maximize

# Lynx and hare's intervals reach to where there is hardly any noise, and the filter is very dear.
INTERVAL_BUDGETS = {"lynx": 8e6}
# IF2's passes, its first step, and the share of that which is left at the end. The best of these
# on two other seeds is raced.
SCHEDULES = [(50, 0.02, 0.1), (50, 0.02, 0.03), (50, 0.05, 0.1), (200, 0.02, 0.03)]


def ours(job, intervals, budget, seed):
    start, options = time.perf_counter(), {"seed": seed, "progress": False}
    fit = maximize(job.likelihood, job.bounds, tolerance=job.tolerance, **options)
    seconds, x = time.perf_counter() - start, fit.x.numpy()
    row = {"converged": fit.reason == "converged", "regret": job.top - job.truth(x)}
    row |= {"particles": fit.effort, "seconds": seconds}
    if intervals:
        start = time.perf_counter()
        with warnings.catch_warnings(record=True, action="always") as caught:
            region = confidence_region(fit, job.likelihood, budget=budget, **options)
        row |= {"then particles": region.effort, "then seconds": time.perf_counter() - start}
        row["doubted"] = any("edge of the confidence" in str(w.message) for w in caught)
        ends = region.intervals()
        row |= {f"{name} {k}": pair[k] for name, pair in ends.items() for k in (0, 1)}
        if job.is_exact:
            heights = [profile(job, i, e, x) for i, pair in enumerate(ends.values()) for e in pair]
            row["worst end"] = max(abs(job.top - 1.92 - height) for height in heights)
    return row


def score(job, seeds=100):
    """The regret that the first item's gradient would cause at the pound's top."""
    x = np.array([-0.919, 0.9741, 0.1715])
    exact = approx_fprime(x, job.truth, 1e-5, centered=True)
    covariance = np.linalg.inv(-approx_hess(x, job.truth))

    def first(seed):
        return [each.numpy() for each in next(job.likelihood(x, seed).with_gradients())[3:]]

    gradients, reported = zip(*in_parallel(first, [(seed,) for seed in range(seeds)]), strict=True)
    bias = np.mean(gradients, 0) - exact
    noise = (np.cov(np.transpose(gradients)) * covariance).sum() / 2
    print(f"Noise {noise:.3f}, bias {bias @ covariance @ bias / 2 - noise / seeds:.3f}", end=", ")
    print(f"reported {(np.mean(reported, 0) * covariance).sum() / 2:.3f}")


def peer(python, name, job, particles, schedule, seed):
    """From the middle of the box, on the scale that we search."""
    start = {k: (b[0] * b[1]) ** 0.5 if b[2:] else np.mean(b) for k, b in job.bounds.items()}
    passes, step, cooling = schedule
    request = {"job": name, "y": job.likelihood.data.tolist(), "start": start, "seed": seed}
    request |= {"particles": int(particles / passes), "passes": passes}
    request |= {"step": step, "cooling": cooling}
    cores = sorted(os.sched_getaffinity(0))
    core = cores[multiprocessing.current_process()._identity[0] % len(cores)]
    command = ["taskset", "-c", str(core), python, Path(__file__).with_name("iterated.py")]
    x, seconds = json.loads(subprocess.check_output(command, input=json.dumps(request), text=True))
    inside = np.clip(x, *np.array([ends[:2] for ends in job.bounds.values()]).T)
    return {"regret": job.top - job.truth(inside), "particles": particles, "seconds": seconds}


def show(title, rows, tolerance):
    within = sum(row["regret"] < tolerance for row in rows)
    print(f"\n{title}: within {tolerance} in {within} of {len(rows)}")
    for key in rows[0]:
        print(f"  {key}:", *(f"{row[key]:.4g}" for row in sorted(rows, key=lambda row: row[key])))
    return {key: np.median([row[key] for row in rows]) for key in rows[0]}


def race(run, job, usual, seeds):
    trials = [(min(usual["particles"], 1e6), each, seed) for each in SCHEDULES for seed in (0, 1)]
    regrets = np.reshape([row["regret"] for row in in_parallel(run, trials)], (-1, 2))
    best, particles = SCHEDULES[regrets.mean(1).argmin()], usual["particles"]
    print("\nIF2's schedules left", regrets.round(2).tolist())
    for title in ("equal particles", "equal time"):
        rows = in_parallel(run, [(particles, best, seed) for seed in seeds])
        ratio = usual["seconds"] / show(f"IF2, {title}", rows, job.tolerance)["seconds"]
        if 0.75 < ratio < 1.33:  # That was about equal time too.
            break
        particles *= ratio


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=JOBS)
    parser.add_argument("--data", type=Path, default=SHARED)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--intervals", action="store_true")
    parser.add_argument("--peer")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    seeds = range(100, 100 + args.seeds)
    for name in args.jobs:
        job = JOBS[name](args.data)
        if job.is_exact:
            score(job)
        run = partial(ours, job, args.intervals, INTERVAL_BUDGETS.get(name))
        usual = show(name, in_parallel(run, [(seed,) for seed in seeds]), job.tolerance)
        if args.peer and name != "measles":
            race(partial(peer, args.peer, name, job), job, usual, seeds)
