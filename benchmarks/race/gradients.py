"""Whole searches by gradients, and what the same effort buys from Adam and from L-BFGS."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import problems
import torch
from bvars import BVARS, bvar_problem
from heats import in_parallel
from report import number, table
from runners import GOAL, FinishedError
from scipy import optimize
from sloped import sloped

from botorch_boop import maximize
from botorch_boop.space.space import Space

RATES, TUNING_SEEDS = (0.01, 0.03, 0.1, 0.3), 2
# The share of the effort that one of L-BFGS's evaluations gets.
SHARES = (1 / 60, 1 / 30, 1 / 15)


def read(problem, space, u, seed, effort=0):
    """The value, the gradient in the unit cube, and their effort: the most within `effort`."""
    x = space.from_unit(torch.tensor(u))
    stream = problem.objective(x, seed)
    items = stream.with_gradients() if hasattr(stream, "with_gradients") else stream
    item = next(items)
    while 1.3 * item[2] < effort:
        item = next(items)
    return item[0], np.nan_to_num(np.asarray(item[3]) * space.rates(x).numpy()), item[2]


def boop(problem, seed):
    result = maximize(problem.objective, problem.bounds, seed=seed, progress=False)
    return result.x, result.effort


def adam(problem, seed, budget, rate):
    """From the box's centre, on first items. It answers with the mean of its last half."""
    space, rng = Space(problem.bounds), np.random.default_rng(seed)
    u = torch.full((space.dimension,), 0.5, dtype=torch.float64)
    optimiser, path, spent = torch.optim.Adam([u], rate, (0.8, 0.9), maximize=True), [], 0
    while spent < budget:
        _, slope, effort = read(problem, space, u.numpy(), int(rng.integers(2**31)))
        u.grad, spent = torch.tensor(slope), spent + effort
        optimiser.param_groups[0]["lr"] = rate * max(0.05, 1 - spent / budget)
        optimiser.step()
        path.append(u.clamp_(0, 1).clone())
    return space.from_unit(torch.stack(path[len(path) // 2 :]).mean(0)), spent


def lbfgs(problem, seed, budget, share):
    """On one seed. A hill's noise is then a tilt, which is added to its values too."""
    space, spent = Space(problem.bounds), 0
    path = [np.full(space.dimension, 0.5)]

    def loss(u):
        nonlocal spent
        if spent >= budget:
            raise FinishedError
        value, slope, effort = read(problem, space, u, seed, share * budget)
        spent += effort
        if getattr(problem.objective, "func", None) is sloped:
            exact = replace(problem, objective=partial(sloped, problem.objective.args[0], 0, 0))
            value += (slope - read(exact, space, u, seed)[1]) @ u
        return -value, -slope

    with suppress(FinishedError):
        optimize.minimize(
            loss, path[0], jac=True, bounds=[(0, 1)] * len(path[0]), callback=path.append
        )
    return space.from_unit(torch.tensor(path[-1])), spent


def heat(problem, method, jobs):
    """A row of (regret, effort, seconds) for each job."""

    def run(*job):
        start = time.perf_counter()
        x, effort = method(problem, *job)
        seconds = time.perf_counter() - start
        return problem.regret(x.numpy()), effort, seconds

    return np.array(in_parallel(run, jobs))


def tuned(problem, method, settings, seeds, budget):
    jobs = [(1000 + seed, budget, each) for each in settings for seed in range(TUNING_SEEDS)]
    best = settings[heat(problem, method, jobs)[:, 0].reshape(len(settings), -1).mean(1).argmin()]
    runs = heat(problem, method, [(seed, budget, best) for seed in range(seeds)])
    return f"{np.median(runs[:, 0]):.3f} ({np.median(runs[:, 2]):.1f} s)"


def main(args):
    # A Gibbs sampler's output is not smooth in x, even on fixed random numbers.
    cases = {name: (partial(bvar_problem, args.data, name), False) for name in BVARS}
    cases |= {
        "logit15": (partial(problems.with_gradients, "logit15", 1.0, 2.0), True),
        "components": (partial(problems.with_gradients, "components", 1.0, 0.5), True),
        "garch": (partial(problems.with_gradients, "garch", 1.0, 15.0), True),
        "bridge": (problems.bridge, True),
        "volatility": (problems.volatility, True),
    }
    rows = []
    for name, (build, smooth) in cases.items():
        problem = build()
        regret, effort, seconds = heat(problem, boop, [(seed,) for seed in range(args.seeds)]).T
        peer = partial(tuned, problem, seeds=max(2, args.seeds // 3), budget=np.median(effort))
        rows.append(
            [
                name,
                f"{number(np.median(effort))} ({number(effort.max())})",
                f"{(regret < GOAL).sum()} of {args.seeds}",
                f"{np.median(regret):.3f} ({np.median(seconds):.1f} s)",
                peer(adam, RATES),
                peer(lbfgs, SHARES) if smooth else "–",
            ]
        )
        print(rows[-1], flush=True)
    return table(
        ["Problem", "Our effort (most)", "Within 0.1", "Our regret", "Adam", "L-BFGS"], rows
    )
