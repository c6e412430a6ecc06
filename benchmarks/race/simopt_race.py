"""Five of SimOpt's problems: our search, its own solvers, and SciPy on held seeds."""

from functools import partial

import numpy as np
from heats import in_parallel
from report import table
from searches import geometric_mean
from simopt_problems import PLAUSIBLE, SimOpt, by_simopt, cobyqa, gaps, ours

METHODS = {
    "Ours": ours,
    "ASTRO-DF": partial(by_simopt, "ASTRODF"),
    "Nelder–Mead": partial(by_simopt, "NELDMD"),
    "COBYQA": cobyqa,
}
# A gap this small counts as nothing, or one lucky problem would decide the mean.
SLACK = 0.002


def run(name, method, seed):
    x, seconds, simulating = METHODS[method](name, seed)
    return SimOpt(name).score(x), seconds, simulating


def cell(gap, runs):
    seconds, simulating = np.median(runs[:, 1:], 0)
    if np.isnan(simulating):
        return f"{gap:.3f} ({seconds:.1f})"
    return f"{gap:.3f} ({seconds - simulating:.1f} + {simulating:.1f})"


def main(args):
    rows, medians, seeds = [], [], range(100, 100 + args.seeds)
    for name in PLAUSIBLE:
        jobs = [(name, method, seed) for method in METHODS for seed in seeds]
        runs = np.reshape(in_parallel(run, jobs), (len(METHODS), len(seeds), -1))
        each = gaps(name, runs[..., 0], runs[..., 0].max())
        medians.append(np.median(each, 1))
        rows.append([name, *map(cell, medians[-1], runs), f"{each[0].max():.3f}"])
        print(rows[-1], each[0].round(3), flush=True)
    means = [f"{geometric_mean(column + SLACK):.4f}" for column in np.transpose(medians)]
    return table(["Problem", *METHODS, "Our worst"], [*rows, ["**Geometric mean**", *means, ""]])
