"""Simulators as objectives: a mixed logit beside xlogit, inverse binomial sampling beside PyIBS
with PyBADS, and a constrained model.

Usage: python benchmarks/simulators.py logit|binomial|constrained [SEEDS]
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy import optimize

sys.path.append(str(Path(__file__).parent / "race"))

from heats import in_parallel
from inference import targets, weak

from botorch_boop import maximize
from botorch_boop.threads import limited_threads
from estimators import InverseBinomial, SimulatedLikelihood

GAPS, LOGIT_TOP = weak.choices(), -736.365


def logit_log_density(x, n, generator):
    z = torch.randn(n, len(GAPS), 2, generator=generator, dtype=x.dtype)
    return weak.choice_log_density(GAPS, x, z)


def ours(objective, bounds, regret, seed, **settings):
    start = time.perf_counter()
    result = maximize(objective, bounds, seed=seed, progress=False, **settings)
    seconds = time.perf_counter() - start
    return regret(result.x.numpy()), result.effort, seconds, result.reason == "converged"


def report(label, runs, goal=0.05):
    regret, effort, seconds, converged = np.array(runs, dtype=float).T
    print(
        f"{label}: converged {converged.sum():.0f} of {len(runs)}, and of those "
        f"{(converged * (regret < goal)).sum():.0f} within {goal}; median regret "
        f"{np.median(regret):.3f} (worst {regret.max():.2f}), effort {np.median(effort):,.0f}, "
        f"{np.median(seconds):.1f} s",
        flush=True,
    )


def by_xlogit(draws, seed):
    """Its coefficients are independent, so it is measured against the top at which l21 is 0."""
    from xlogit import MixedLogit

    _people, tasks, alternatives, _ = GAPS.shape
    X, names = GAPS.reshape(-1, 6).numpy(), [f"b{i}" for i in range(6)]
    rows, model, start = np.arange(len(X)), MixedLogit(), time.perf_counter()
    model.fit(
        X, ~X.any(1), names, rows % alternatives, rows // alternatives, {"b0": "n", "b1": "n"},
        panels=rows // (alternatives * tasks), n_draws=draws, verbose=0, random_state=seed,
    )  # fmt: skip
    found = dict(zip(model.coeff_names, model.coeff_, strict=True))
    x = [*(found[name] for name in names), abs(found["sd.b0"]), 0, abs(found["sd.b1"])]
    return np.array(x), time.perf_counter() - start


def logit(seeds):
    height, objective = weak.mixed_logit(24)[0], SimulatedLikelihood(logit_log_density)
    runs = in_parallel(
        lambda seed: ours(
            objective, weak.LOGIT_BOUNDS, lambda x: LOGIT_TOP - float(height(x)), seed
        ),
        seeds,
    )
    report("ours, correlated", runs)
    start = np.delete(by_xlogit(200, 0)[0], 7)
    top = -optimize.minimize(lambda x: -float(height(np.insert(x, 7, 0))), start).fun
    box = weak.LOGIT_BOUNDS | {"l21": (0, 0)}
    runs = in_parallel(
        lambda seed: ours(objective, box, lambda x: top - float(height(x)), seed), seeds[:4]
    )
    report("ours, independent", runs)
    for draws in (100, 1000):
        x, seconds = by_xlogit(draws, 0)
        print(f"xlogit, {draws} Halton draws: regret {top - float(height(x)):.3f}, {seconds:.1f} s")


def by_pyibs(simulate, responses, bounds, repeats, seed):
    """PyIBS's own advice: its threshold at chance, and its errors passed on to PyBADS."""
    from pybads import BADS
    from pyibs import IBS

    rng, effort, start = np.random.default_rng(seed), [0], time.perf_counter()

    def counted(x, rows):
        effort[0] += len(rows)
        return simulate(np.ravel(x), np.ravel(rows).astype(int), rng).astype(float)

    rows, chance = np.arange(len(responses)), len(responses) * np.log(2)
    sampler = IBS(
        counted, responses.astype(float), rows, vectorized=True, neg_logl_threshold=chance
    )
    low, high = np.array(list(bounds.values())).T
    options = {"uncertainty_handling": True, "specify_target_noise": True, "display": "off"}
    search = BADS(
        lambda x: tuple(sampler(x, num_reps=repeats, additional_output="std")),
        (low + high) / 2, low, high, low + (high - low) / 50, high - (high - low) / 4,
        options=options | {"random_seed": seed},
    )  # fmt: skip
    return search.optimize()["x"], effort[0], time.perf_counter() - start


def binomial(seeds):
    target, (stimulus, responses) = targets.psychometric(None), targets.psychometric_data()
    box = list(target.bounds.values())
    top = -optimize.minimize(lambda x: -target.log_likelihood(x), target.modes[0], bounds=box).fun

    def simulate(x, rows, generator):
        seen = stimulus[rows] + np.exp(x[0]) * generator.normal(size=len(rows))
        lapsed = generator.random(len(rows)) < x[2]
        return np.where(lapsed, generator.random(len(rows)) < 0.5, seen > x[1])

    def regret(x):
        return top - target.log_likelihood(np.ravel(x))

    objective = InverseBinomial(simulate, responses)
    for tolerance in (0.05, 0.1):
        runs = in_parallel(
            lambda s, t=tolerance: ours(objective, target.bounds, regret, s, tolerance=t), seeds
        )
        report(f"ours, tolerance {tolerance}", runs, tolerance)
    for repeats in (10, 100, 1000):
        runs = in_parallel(
            lambda s, r=repeats: by_pyibs(simulate, responses, target.bounds, r, s), seeds[:4]
        )
        report(
            f"PyIBS with PyBADS, {repeats} repeats",
            [(regret(x), *rest, 1) for x, *rest in runs],
            0.1,
        )


def constrained(seeds):
    rule, box = optimize.LinearConstraint([[1, 1, 0, 0]], -np.inf, 1), weak.UNIT_ROOT_BOUNDS
    limits = [side[:2] for side in box.values()]

    def height(x):
        return weak.kalman(weak.DRIFTING, *x)

    held = optimize.minimize(
        lambda x: -height(x), [0.4, 0.5, 0.8, 0.7], bounds=limits, constraints=rule
    )
    free = optimize.minimize(lambda x: -height(x), held.x, bounds=limits)
    for label, function, top, rules in (
        ("on the constraint", weak.unit_root, -held.fun, rule),
        ("the same model without it", height, -free.fun, None),
    ):

        def run(seed, function=function, top=top, rules=rules):
            return ours(
                weak.once(function, 0.1), box, lambda x: top - height(x), seed, constraints=rules
            )

        report(label, in_parallel(run, seeds))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with limited_threads():
        count = int(sys.argv[2]) if len(sys.argv) > 2 else 20
        globals()[sys.argv[1]]([(seed,) for seed in range(100, 100 + count)])
