"""SimOpt's problems that have integers: our search, and those of its solvers that apply."""

from functools import partial

import numpy as np
from heats import in_parallel
from report import table
from simopt_problems import SimOpt, by_simopt, gaps, ours
from simopt_race import cell

RANDOM, DASSO = partial(by_simopt, "RNDSRCH"), partial(by_simopt, "DASSO")
METHODS = {
    "DUALSOURCING-1": {"Ours": ours, "Random search": RANDOM, "DASSO": DASSO},
    "IRONORE-1": {"Ours": ours, "Random search": RANDOM},
}


def run(name, method, seed):
    x, seconds, simulating = METHODS[name][method](name, seed)
    return SimOpt(name).score(x), seconds, simulating


def main(args):
    rows, seeds = [], range(100, 100 + args.seeds)
    for name, methods in METHODS.items():
        jobs = [(name, method, seed) for method in methods for seed in seeds]
        runs = np.reshape(in_parallel(run, jobs), (len(methods), len(seeds), -1))
        each = gaps(name, runs[..., 0], runs[..., 0].max())
        for method, gap, own in zip(methods, each, runs, strict=True):
            rows.append([name, method, cell(np.median(gap), own), f"{gap.max():.3f}"])
            print(rows[-1], gap.round(3), flush=True)
    return table(["Problem", "Method", "Median gap (seconds)", "Worst gap"], rows)
