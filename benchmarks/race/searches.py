"""Whole searches through `maximize`, and what came of each."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
from heats import in_parallel

from botorch_boop import maximize
from estimators.estimate import Stream


class Timed:
    """An objective, which counts the seconds that it and its streams take."""

    def __init__(self, objective):
        self._objective, self.seconds = objective, 0.0
        self.common_seeds = getattr(objective, "common_seeds", False)

    def __call__(self, x, seed):
        given = self._timed(lambda: self._objective(x, seed))
        if not isinstance(given, Iterator):
            return given
        scored = getattr(given, "with_gradients", None)
        return Stream(lambda: self._items(given), scored and (lambda: self._items(scored())))

    def _items(self, stream):
        while (item := self._timed(lambda: next(stream, None))) is not None:
            yield item

    def _timed(self, call):
        start = time.perf_counter()
        try:
            return call()
        finally:
            self.seconds += time.perf_counter() - start


def search(problem, seed, **settings):
    """The effort is counted in first items of the hills and of NIST, which cost 200."""
    start, objective = time.perf_counter(), Timed(problem.objective)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = maximize(
            objective,
            problem.bounds,
            x0=problem.start,
            seed=seed,
            progress=False,
            **settings,
        )
    regret, said = problem.regret(result.x.numpy()), " ".join(str(w.message) for w in caught)
    return {
        "seconds": time.perf_counter() - start,
        "in the objective": objective.seconds,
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
