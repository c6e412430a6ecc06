"""Running many seeds of many methods on one problem, a core to each run."""

import multiprocessing

import numpy as np
import runners

from botorch_boop.threads import cores

_SHARED = {}


def in_parallel(function, jobs):
    """Workers are forked, so `function` need not pickle."""
    _SHARED["function"] = function
    with multiprocessing.get_context("fork").Pool(cores()) as pool:
        return pool.starmap(_call, jobs, 1)


def _call(*job):
    return _SHARED["function"](*job)


def heat(problem, entries, seeds, budget=None):
    """For each (method, multiple of the first estimate's effort), its runs."""

    def job(method, multiple, seed):
        return np.array(runners.run(problem, method, seed, multiple, budget)[0])

    runs = iter(in_parallel(job, [(*entry, seed) for entry in entries for seed in range(seeds)]))
    return {entry: [next(runs) for _ in range(seeds)] for entry in entries}
