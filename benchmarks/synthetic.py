"""A g-and-k law from seven order statistics: `SyntheticLikelihood`, beside a held seed and SciPy.

Usage: python benchmarks/synthetic.py [SEEDS [DATA_SETS]]

The race is on the pound's returns. The coverage is on data sets simulated at their estimate.
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import optimize, special, stats

from botorch_boop import confidence_region, maximize
from estimators import SyntheticLikelihood

sys.path.append(str(Path(__file__).parent / "race"))

from heats import in_parallel

RANKS = 118 * np.arange(1, 8)
BOUNDS = {"a": (-1, 1), "b": (0.1, 2), "g": (-1, 1), "k": (0, 1)}
BOX = np.array(list(BOUNDS.values()))
RETURNS = Path(__file__).parents[2] / "shared" / "data" / "pound_dollar.csv"


def normal_order_statistics(n, generator):
    gaps = generator.gamma(np.diff(np.r_[0, RANKS, 946]), size=(n, 8)).cumsum(1)
    return special.ndtri(gaps[:, :7] / gaps[:, 7:])


def quantiles(x, z):
    return x[0] + x[1] * (1 + 0.8 * np.tanh(x[2] * z / 2)) * (1 + z * z) ** x[3] * z


def octiles(x, n, generator):
    return quantiles(x, normal_order_statistics(n, generator))


def held(observed, z, x):
    rows = quantiles(np.asarray(x), z)
    return stats.multivariate_normal.logpdf(observed, rows.mean(0), np.cov(rows.T))


def ours(observed, seed):
    fit = maximize(SyntheticLikelihood(octiles, observed), BOUNDS, seed=seed, progress=False)
    return fit.x.numpy() if fit.reason == "converged" else BOX.mean(1), fit.effort


def by_hand(observed, n, seed):
    z = normal_order_statistics(n, np.random.default_rng(seed))
    found = optimize.minimize(
        lambda x: -held(observed, z, x), BOX.mean(1), bounds=BOX, options={"ftol": 1e-4}
    )
    return found.x, n * found.nfev


def timed(method, seed):
    start = time.perf_counter()
    return *method(seed), time.perf_counter() - start


def race(observed, seeds):
    truth = partial(held, observed, normal_order_statistics(10**6, np.random.default_rng(0)))
    top = optimize.minimize(lambda x: -truth(x), by_hand(observed, 10**4, 0)[0], bounds=BOX)
    methods = {"Ours": partial(ours, observed)}
    for n in (64, 128, 256, 512):
        methods[f"L-BFGS-B on {n} held data sets"] = partial(by_hand, observed, n)
    print("| Method | Within 0.05 | Regret | Data sets (most) | Seconds |\n|---|---|---|---|---|")
    for name, method in methods.items():
        runs = in_parallel(partial(timed, method), [(100 + seed,) for seed in range(seeds)])
        regret, effort, seconds = np.array([(-top.fun - truth(x), *rest) for x, *rest in runs]).T
        print(
            f"| {name} | {(regret < 0.05).sum()} of {seeds} | {np.median(regret):.3f} "
            f"| {np.median(effort):,.0f} ({effort.max():,.0f}) | {np.median(seconds):.2f} |"
        )
    return top.x


def covered(x, seed):
    """Whether each interval holds the truth; and whether there was a warning of the model."""
    objective = SyntheticLikelihood(octiles, octiles(x, 1, np.random.default_rng(seed)))
    with warnings.catch_warnings(record=True) as caught:
        fit = maximize(objective, BOUNDS, seed=seed, progress=False)
        ends = confidence_region(fit, objective, seed=seed, progress=False).intervals()
    low, high = np.array(list(ends.values())).T
    return *((low <= x) & (x <= high)), any("statistic" in str(w.message) for w in caught)


if __name__ == "__main__":
    torch.set_num_threads(1)
    seeds, data_sets = [*map(int, sys.argv[1:]), 20, 200][:2]
    estimate = race(np.sort(pd.read_csv(RETURNS)["pdx"])[RANKS - 1], seeds)
    if data_sets:
        runs = in_parallel(partial(covered, estimate), [(seed,) for seed in range(data_sets)])
        print(f"Of {data_sets}: covered, and then warned", np.sum(runs, 0))
