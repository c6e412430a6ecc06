"""Whole searches through `maximize`, and what came of each."""

import time
import warnings

import numpy as np
from heats import in_parallel

from botorch_boop import maximize


def search(problem, seed, **settings):
    """The effort is counted in first items of the hills and of NIST, which cost 200."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = maximize(
            problem.objective,
            problem.bounds,
            x0=problem.start,
            seed=seed,
            progress=False,
            **settings,
        )
    regret, said = problem.regret(result.x.numpy()), " ".join(str(w.message) for w in caught)
    return {
        "seconds": time.perf_counter() - start,
        "evaluations": len(result.history),
        "converged": result.reason == "converged",
        "right": result.reason == "converged" and regret <= result.tolerance,
        "regret": regret,
        "expected": result.expected_regret,
        "items": result.effort / 200,
        "z": (result.value + regret) / result.stderr,
        "errors blamed": "standard errors are" in said,
        "gradient blamed": "gradient disagrees" in said,
    }


def searches(cases, seeds, **settings):
    """For each case, a column for each of those figures. A case makes its problem from the seed."""
    names, seeds = list(cases), list(seeds)
    jobs = [(name, seed) for name in names for seed in seeds]
    runs = iter(in_parallel(lambda name, seed: search(cases[name](seed), seed, **settings), jobs))
    return {name: columns([next(runs) for _ in seeds]) for name in names}


def columns(runs):
    return {key: np.array([run[key] for run in runs]) for key in runs[0]}


def pooled(groups):
    groups = list(groups)
    return {key: np.concatenate([group[key] for group in groups]) for key in groups[0]}


def always(problem):
    return lambda seed: problem


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))
