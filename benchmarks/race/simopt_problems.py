"""SimOpt's problems (simoptlib 1.2.4), as objectives of ours and under its own solvers.

Each has its own start and budget of replications. A point's *gap* is the share of the start's
distance from the best known point that is left, on common replications that no method has seen.
"""

import os
import time
from functools import cache

os.environ.setdefault("MRG32K3A_BACKEND", "rust")

import numpy as np
from mrg32k3a.mrg32k3a import MRG32k3a
from scipy import optimize
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import _run_mrep
from simopt.solvers import dasso

from botorch_boop import maximize
from estimators import Replicated

# Where a problem has open bounds, the range in which to start looking.
PLAUSIBLE = {
    "PARAMESTI-1": None,
    "SSCONT-1": (200, 1000),
    "IRONORECONT-1": (20, 150),
    "DYNAMNEWS-1": (0, 6),
    "FIXEDSAN-1": (0.5, 12),
}
# Those with integers: the axes that are, and the ranges of SimOpt's own random solutions.
DISCRETE = {
    "DUALSOURCING-1": ([0, 1], [(40, 60), (70, 90)]),
    "IRONORE-1": ([1], [(10, 200), (1000, 10_000), (10, 200), (10, 200)]),
}
SCORING = range(2**31, 2**31 + 400)


class SimOpt:
    """One problem, to be maximised. `seconds` is the time that its replications have taken."""

    def __init__(self, name):
        self.name, self.problem, self.seconds = name, problem_directory[name](), 0.0
        self.start = np.array(self.problem.factors["initial_solution"], dtype=float)
        self.budget = self.problem.factors["budget"]
        sides = zip(self.problem.lower_bounds, self.problem.upper_bounds, strict=True)
        self.bounds = {f"x{i}": side for i, side in enumerate(sides)}
        if name in DISCRETE:
            self.plausible = dict(zip(self.bounds, DISCRETE[name][1], strict=True))
            self.bounds |= {f"x{i}": (*self.bounds[f"x{i}"], "int") for i in DISCRETE[name][0]}
        else:
            self.plausible = PLAUSIBLE[name] and dict.fromkeys(self.bounds, PLAUSIBLE[name])

    def run(self, x, seed):
        start, problem, x = time.perf_counter(), self.problem, tuple(np.asarray(x).tolist())
        whole = DISCRETE.get(self.name, [()])[0]
        x = tuple(round(value) if i in whole else value for i, value in enumerate(x))
        problem.model.factors.update(problem.vector_to_factor_dict(x))
        streams = [MRG32k3a(s_ss_sss_index=[0, i, seed]) for i in range(problem.model.n_rngs)]
        problem.model.before_replicate(streams)
        problem.before_replicate(streams)
        objective = problem.replicate(x).objectives[0]
        self.seconds += time.perf_counter() - start
        return problem.minmax[0] * (objective.stochastic + objective.deterministic)

    def score(self, x):
        return np.mean([self.run(x, seed) for seed in SCORING])


def ours(name, seed, **settings):
    """The answer, all the seconds, and those in the simulator."""
    task, start = SimOpt(name), time.perf_counter()
    result = maximize(
        Replicated(task.run), task.bounds, plausible=task.plausible, x0=task.start,
        budget=task.budget, seed=seed, progress=False, **settings,
    )  # fmt: skip
    return result.x.numpy(), time.perf_counter() - start, task.seconds


def cobyqa(name, seed):
    """SciPy on held seeds, with the budget split over 12 d + 10 points."""
    task, start = SimOpt(name), time.perf_counter()
    points = 12 * len(task.start) + 10
    seeds = np.random.default_rng(seed).integers(2**31, size=task.budget // points).tolist()
    low, high = PLAUSIBLE[name] or task.bounds["x0"]
    found = optimize.minimize(
        lambda x: -np.mean([task.run(x, each) for each in seeds]),
        task.start,
        method="COBYQA",
        bounds=list(task.bounds.values()),
        options={"maxfev": points, "initial_tr_radius": (high - low) / 4},
    )
    return found.x, time.perf_counter() - start, task.seconds


def by_simopt(solver, name, seed):
    """With its defaults, which share seeds. It does not say how long its replications took."""
    factors = {"use_gradients": False} if solver == "ASTRODF" else {}
    problem = SimOpt(name).problem
    if solver == "DASSO":  # It needs finite bounds, and gets the box that our search starts in.
        low, high = np.transpose(DISCRETE[name][1])
        box = tuple((low - (high - low) // 2).tolist()), tuple((high + (high - low) // 2).tolist())
        sides = {"lower_bounds": box[0], "upper_bounds": box[1]}
        problem = type("Boxed", (type(problem),), sides)()
        factors = {"decomposition": [(0,), (1,)]}
        # It calls `float` on arrays of one number, which NumPy no longer allows.
        dasso.float = type("float", (float,), {"__new__": lambda _, v: float(np.ravel(v)[0])})
    rows, seconds = _run_mrep(solver_directory[solver](fixed_factors=factors), problem, seed)
    return np.array(rows["solution"].iloc[-1], dtype=float), seconds, np.nan


@cache
def _start_score(name):
    return SimOpt(name).score(SimOpt(name).start)


def gaps(name, scores, best):
    return (best - np.asarray(scores)) / (best - _start_score(name))
