"""The objectives of the race, each with a way to tell a point's true regret."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import nist_problems
import numpy as np
import torch
from hills import HILLS, narrow_hills, stream
from paper_models import election_model
from scipy import optimize, special, stats
from sloped import sloped

from botorch_boop import confidence_region, maximize
from botorch_boop.cli.bvar.model import load_model
from botorch_boop.inference.region import findings
from botorch_boop.space.space import Space
from estimators import smc
from estimators.bvar.hyperparameters import BOUNDS


@dataclass
class Problem:
    objective: Callable
    bounds: dict
    regret: Callable  # Of a point in the objective's own units.
    efforts: tuple  # The peers' fixed efforts, as multiples of the first estimate's.
    start: object = None  # For every method that takes one.


def noisy(name, first_stderr, claimed=1.0):
    """One of the hills, as a stream whose first item costs 200 and has this standard error."""
    height, bounds = HILLS[name]
    objective = partial(stream, height, first_stderr, claimed=claimed)
    return Problem(objective, bounds, lambda x: -height(x), (1, 6, 36))


def nist(data, name, gradients=False):
    fit = nist_problems.regression(data, name)
    return Problem(fit.objective(gradients), fit.bounds, lambda x: -fit(x), (1,), fit.start)


def with_gradients(name, first_stderr, first_error):
    objective = partial(sloped, name, first_stderr, first_error)
    return replace(noisy(name, first_stderr), objective=objective)


def narrow(seed):
    height, bounds = narrow_hills(seed)
    return Problem(partial(stream, height, 0.3), bounds, lambda x: -height(x), (1,))


def with_truth(objective, bounds, truth, start, efforts):
    space = Space(bounds)
    found = optimize.minimize(
        lambda u: -truth(space.from_unit(torch.tensor(u)).numpy()),
        space.to_unit(torch.tensor(start)).numpy(),
        method="Nelder-Mead",
        options={"fatol": 1e-3, "xatol": 1e-2},
    )
    known = cache(lambda point: -found.fun - truth(np.array(point)))
    return Problem(objective, bounds, lambda x: known(tuple(x)), efforts)


def bridge():
    """An OU process on the paper's bridge. Its limit, Euler's density, has a closed form."""
    x, k, h = smc.ou.simulate([2, -3, 1], 0.5, steps=500, dt=0.1, seed=0).numpy(), 4, 0.025

    def truth(theta):
        powers = (1 + theta[1] * h) ** np.arange(k + 1)
        mean = x[:-1] * powers[k] + theta[0] * h * powers[:k].sum()
        return stats.norm.logpdf(x[1:], mean, theta[2] * (h * (powers[:k] ** 2).sum()) ** 0.5).sum()

    objective = smc.DiffusionLikelihood(smc.ou, x, dt=0.1, proposal="bridge", substeps=k)
    bounds = {"theta0": (-2, 8), "theta1": (-10, 0), "gamma": (0.3, 5, "log")}
    return with_truth(objective, bounds, truth, [2.0, -3.0, 1.0], (1, 4, 16))


def volatility():
    """Stochastic volatility by particle filter. The truth is a filter on a grid."""
    rng, state, y = np.random.default_rng(0), 0.0, []
    for _ in range(150):
        state = 0.9 * state + 0.5 * rng.normal()
        y.append(math.exp(state / 2) * rng.normal())

    def truth(theta):
        mu, rho, sigma = theta
        grid = np.linspace(-5, 5, 120) * sigma / (1 - rho**2) ** 0.5
        step = special.softmax(-(((grid - rho * grid[:, None]) / sigma) ** 2) / 2, axis=1)
        law, total = special.softmax(-(np.linspace(-5, 5, 120) ** 2) / 2), 0.0
        for density in stats.norm.pdf(np.array(y)[:, None], 0, np.exp((mu + grid) / 2)):
            total, law = total + np.log(law @ density), law * density / (law @ density) @ step
        return total

    bounds = {"mu": (-3, 3), "rho": (0.0, 0.99), "sigma": (0.05, 2, "log")}
    objective = smc.ParticleFilter(smc.stochastic_volatility, y)
    return with_truth(objective, bounds, truth, [0.0, 0.9, 0.5], (1, 2, 5))


def election(data):
    """The last poll's three variances. The truth is one more estimate, good to 0.01."""
    model = election_model(data, all_polls=False)
    bounds = dict.fromkeys(["state", "age_edu", "region"], (0.001, 10, "log"))

    def truth(x):
        return next(model.log_evidence(x, 10**6)).value

    return with_truth(model.log_evidence, bounds, truth, [0.05, 0.02, 0.05], (1, 2, 4))


def bvar(data, preset):
    objective = load_model(data / "fred_qd.csv", preset, "2017Q2").log_evidence
    return with_cubic_truth(objective, objective, BOUNDS, (1, 2, 4))


def with_cubic_truth(objective, precise, bounds, efforts, points=120, budget=None):
    """The truth is a cubic, fitted to many `precise` estimates within about 3 nats of the top.

    Further out it is the cubic's quadratic part, which only says that a point is far.
    """
    found = maximize(objective, bounds, seed=10**6, budget=budget, gradients=False)
    shape, space = findings(confidence_region(found)), Space(bounds)
    peak, root = shape.surface.peak, shape.curvature.root
    terms = [
        list(c) for k in range(4) for c in itertools.combinations_with_replacement(range(3), k)
    ]
    z = np.random.default_rng(0).normal(size=(points, 3))
    z *= np.linspace(1, 2.5, points)[:, None] / np.linalg.norm(z, axis=1, keepdims=True)
    X = space.from_unit(torch.tensor(peak + z @ root.T))
    values = [next(precise(x, seed))[0] for seed, x in enumerate(X)]
    design = np.column_stack([z[:, term].prod(1) for term in terms])
    weights = np.linalg.lstsq(design, values, rcond=None)[0]
    top = -optimize.minimize(lambda at: -_cubic(terms, weights, at), np.zeros(3)).fun
    return Problem(
        objective, bounds, partial(_cubic_regret, space, peak, root, terms, weights, top), efforts
    )


def _cubic(terms, weights, z):
    return weights @ [z[term].prod() for term in terms]


def _cubic_regret(space, peak, root, terms, weights, top, x):
    z = np.linalg.solve(root, space.to_unit(torch.tensor(x)).numpy() - peak)
    return top - _cubic(terms, weights, z) if z @ z < 2.5**2 else z @ z / 2


BUILDERS = {
    "ridge": lambda data: noisy("ridge", 0.3),
    "multimodal": lambda data: noisy("multimodal", 0.3),
    "six": lambda data: noisy("six", 0.3),
    "bridge": lambda data: bridge(),
    "medium": lambda data: bvar(data, "medium"),
    "large": lambda data: bvar(data, "large"),
    "volatility": lambda data: volatility(),
    "election": election,
}
# No default was chosen with these two in view.
HELD_OUT = ("volatility", "election")
