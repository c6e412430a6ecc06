"""With integers and choices: is "converged" true?"""

import time

import numpy as np
from heats import in_parallel
from mixed import PROBLEMS, top
from report import table
from searches import geometric_mean

from botorch_boop import maximize


def search(name, seed):
    problem = PROBLEMS[name]
    settings = {"common_seeds": problem.white < 1, "constraints": problem.constraint}
    return maximize(problem, problem.bounds, by_name=True, seed=seed, progress=False, **settings)


def run(name, best, seed):
    start, result = time.perf_counter(), search(name, seed)
    regret, converged = best - PROBLEMS[name].height(result.params), result.reason == "converged"
    right = converged and regret <= result.tolerance
    seconds = time.perf_counter() - start
    return right, converged, regret, result.expected_regret, result.effort, seconds


def row(label, runs):
    right, converged, regret, expected, effort, seconds = np.transpose(runs)
    cells = [label, f"{right.sum():.0f} of {converged.sum():.0f}", f"{(1 - converged).sum():.0f}"]
    cells += [f"{regret.mean():.3f}", f"{expected.mean():.3f}", f"{geometric_mean(effort):,.0f}"]
    print(cells := [*cells, f"{np.median(seconds):.1f}"], flush=True)
    return cells


def main(args):
    rows, every = [], []
    for name in PROBLEMS:
        runs = in_parallel(run, [(name, top(name), seed) for seed in range(200, 200 + args.seeds)])
        rows.append(row(name, runs))
        every += runs
    header = ["Problem", "Right, of those converged", "Other endings", "Mean regret", "Expected"]
    return table([*header, "First items", "Seconds"], [*rows, row("**All those**", every)])
