"""The objectives of the race, each with a way to tell a point's true regret."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from paper_models import election_model
from scipy import optimize, special, stats

from botorch_boop import confidence_region, maximize
from botorch_boop.cli.bvar import BOUNDS
from botorch_boop.cli.bvar_model import load_model
from botorch_boop.search.space import Space
from estimators import smc


@dataclass
class Problem:
    objective: Callable
    bounds: dict
    regret: Callable  # Of a point in the objective's own units.
    efforts: tuple  # The peers' fixed efforts, as multiples of the first estimate's.


def stream(height, first_stderr, x, seed):
    """A running mean after a burn-in of 100, with 100 draws in its first estimate."""
    rng, total, n, truth = np.random.default_rng(seed), 0.0, 0, height(np.asarray(x))
    while True:
        more = max(100, int(0.3 * n))
        total, n = total + rng.normal() * more**0.5, n + more
        yield truth + 10 * first_stderr * total / n, 10 * first_stderr / n**0.5, 100 + n


def ridge(x):
    """Thirty times as long as it is wide, tilted, and bent."""
    along, across = (x[0] + x[1] - 1.25) / 2**0.5, (x[0] - x[1] + 0.15) / 2**0.5
    return -20 * along**2 - 18_000 * (across - 0.1 * along**2) ** 2


def multimodal(x):
    """Five hills, 0 to 8 nats below the best, which is not the widest."""
    tops = np.array([[0.8, 0.25], [0.3, 0.35], [0.25, 0.8], [0.7, 0.75], [0.5, 0.05]])
    widths, heights = np.array([0.04, 0.06, 0.04, 0.05, 0.03]), -np.array([0, 2, 4, 6, 8])
    return special.logsumexp(heights - ((x - tops) ** 2).sum(1) / (2 * widths**2))


_ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]


def six(x):
    """Rotated and skewed, as a Poisson regression's log likelihood is."""
    z = 2 * (x - np.linspace(0.25, 0.65, 6)) @ _ROTATION
    return np.array([10, 20, 40, 80, 160, 320]) @ (1 + z - np.exp(z))


def synthetic(height, d, first_stderr):
    bounds = {f"x{i}": (0.0, 1.0) for i in range(d)}
    return Problem(partial(stream, height, first_stderr), bounds, lambda x: -height(x), (1, 6, 36))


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
    """The truth is a cubic, fitted to 120 independent estimates within about 3 nats of the top.

    Further out it is the cubic's quadratic part, which only says that a point is far.
    """
    objective = load_model(data / "fred_qd.csv", preset, "2017Q2").log_evidence
    summit, space = (
        confidence_region(maximize(objective, BOUNDS, seed=10**6)).summit,
        Space(BOUNDS),
    )
    peak, root = summit.peak.numpy(), summit.root.numpy()
    terms = [
        list(c) for k in range(4) for c in itertools.combinations_with_replacement(range(3), k)
    ]
    z = np.random.default_rng(0).normal(size=(120, 3))
    z *= np.linspace(1, 2.5, 120)[:, None] / np.linalg.norm(z, axis=1, keepdims=True)
    points = space.from_unit(torch.tensor(peak + z @ root.T))
    values = [next(objective(x, seed)).value for seed, x in enumerate(points)]
    design = np.column_stack([z[:, term].prod(1) for term in terms])
    weights = np.linalg.lstsq(design, values, rcond=None)[0]
    top = -optimize.minimize(lambda at: -_cubic(terms, weights, at), np.zeros(3)).fun
    return Problem(
        objective, BOUNDS, partial(_bvar_regret, peak, root, terms, weights, top), (1, 2, 4)
    )


def _cubic(terms, weights, z):
    return weights @ [z[term].prod() for term in terms]


def _bvar_regret(peak, root, terms, weights, top, x):
    z = np.linalg.solve(root, Space(BOUNDS).to_unit(torch.tensor(x)).numpy() - peak)
    return top - _cubic(terms, weights, z) if z @ z < 2.5**2 else z @ z / 2


BUILDERS = {
    "ridge": lambda data: synthetic(ridge, 2, 0.3),
    "multimodal": lambda data: synthetic(multimodal, 2, 0.3),
    "six": lambda data: synthetic(six, 6, 0.3),
    "bridge": lambda data: bridge(),
    "medium": lambda data: bvar(data, "medium"),
    "large": lambda data: bvar(data, "large"),
    "volatility": lambda data: volatility(),
    "election": election,
}
# No default was chosen with these two in view.
HELD_OUT = ("volatility", "election")
COSTLY = ("six", "large", "bridge", *HELD_OUT)
