"""A mixed logit by values: our search on shared seeds, and holding the seed and calling SciPy."""

import time

import numpy as np
from heats import in_parallel
from logit import BOUNDS, MixedLogit
from report import number, table
from scipy import optimize, special
from scipy.stats import qmc
from searches import Timed

from botorch_boop import confidence_region, maximize
from estimators import SimulatedLikelihood

HELD_DRAWS = (64, 128, 256, 512, 1024, 2048)


def ours(model, normals, intervals, seed):
    """The regret, the draws, our own seconds and the simulator's; and then the intervals' bill."""
    function, shape = (model.given, model.shape) if normals else (model.drawn, None)
    objective, start = Timed(SimulatedLikelihood(function, normals=shape)), time.perf_counter()
    fit = maximize(objective, BOUNDS, seed=seed, progress=False)
    seconds, simulating = time.perf_counter() - start, objective.seconds
    regret = model.regret(fit.x.numpy()) if fit.reason == "converged" else np.inf
    more = (
        confidence_region(fit, objective, seed=seed, progress=False).effort if intervals else np.nan
    )
    return regret, fit.effort, seconds - simulating, simulating, more / fit.effort


def by_hand(model, sobol, draws, seed):
    """L-BFGS-B from the middle of the box. Each person's Sobol points get their own shift."""
    rng, start, spent = np.random.default_rng(seed), time.perf_counter(), [0, 0.0]
    if sobol:
        z = special.ndtri(
            (qmc.Sobol(2, rng=rng).random(draws)[:, None] + rng.random(model.shape)) % 1
        )
    else:
        z = rng.standard_normal((draws, *model.shape))

    def loss(x):
        before = time.perf_counter()
        value = -special.logsumexp(model.given(x, z), 0, 1 / draws).sum()
        spent[:] = spent[0] + draws, spent[1] + time.perf_counter() - before
        return value

    box = np.array(list(BOUNDS.values()))
    x = optimize.minimize(loss, box.mean(1), bounds=box, options={"ftol": 1e-6}).x
    seconds = time.perf_counter() - start
    return model.regret(x), spent[0], seconds - spent[1], spent[1], np.nan


def row(label, runs):
    regret, draws, own, simulating, intervals = np.array(runs).T
    ratio = (
        "" if np.isnan(intervals).all() else f"{np.median(intervals):.1f} ({intervals.max():.1f})"
    )
    cells = [label, f"{(regret < 0.05).sum()} of {len(runs)}", f"{np.median(regret):.3f}"]
    cells += [f"{number(np.median(draws))} ({number(draws.max())})"]
    cells += [f"{np.median(own):.1f} + {np.median(simulating):.1f}", ratio]
    print(cells, flush=True)
    return cells


def main(args):
    seeds, rows, model = [(seed,) for seed in range(100, 100 + args.seeds)], [], MixedLogit()
    print("the top is", model.top)
    for normals in (False, True):
        runs = in_parallel(lambda seed, normals=normals: ours(model, normals, True, seed), seeds)
        rows.append(row("Ours, with `normals=`" if normals else "Ours", runs))
    for sobol in (False, True):
        # Its best number of draws is the least with which nine runs in ten are within tolerance.
        for draws in HELD_DRAWS:
            runs = in_parallel(lambda seed, s=sobol, n=draws: by_hand(model, s, n, seed), seeds)
            if np.mean([run[0] < 0.05 for run in runs]) >= 0.9:
                break
        rows.append(row(f"L-BFGS-B, {draws} held {'Sobol points' if sobol else 'draws'}", runs))
    crowd = MixedLogit(1500)
    print("with ten times the people, the top is", crowd.top)
    runs = in_parallel(lambda seed: ours(crowd, False, False, seed), seeds)
    rows.append(row("Ours, ten times the people", runs))
    header = ["Method", "Within 0.05", "Regret", "Draws (most)", "Own + simulator's seconds"]
    return table([*header, "Intervals over search (most)"], rows)
