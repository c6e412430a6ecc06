"""Log likelihoods that take `... x d` points at once, so that exact posteriors can be had.

The prior is flat over each box, on the scale that is searched.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from race.hills import data_rng
from race.nist_problems import regression
from scipy import special, stats


@dataclass(frozen=True)
class Target:
    """`modes` are points on the high ground, from which the reference's chains start."""

    log_likelihood: Callable
    bounds: dict
    modes: list
    start: np.ndarray | None = None


def box(*sides):
    return {f"x{i}": side for i, side in enumerate(sides)}


def banana(_):
    def height(x):
        return -(x[..., 0] ** 2) / 2 - (x[..., 1] - x[..., 0] ** 2) ** 2 / (2 * 0.3**2)

    return Target(height, box((-6, 6), (-5, 25)), [[0, 0]])


def student(_):
    """Four degrees of freedom, in four correlated parameters of unlike scales."""
    root = np.linalg.cholesky(0.3 * np.eye(4) + 0.7) * np.array([[1], [0.1], [10], [1]])
    shape = stats.multivariate_t([1, 0, -20, 3], root @ root.T, df=4)
    return Target(shape.logpdf, box((-40, 50), (-5, 4), (-400, 500), (-50, 40)), [[1, 0, -20, 3]])


def skewed(_):
    """Three Poisson rates with 2, 4 and 1 events, on a linear scale."""
    return Target(
        lambda x: (np.log(x) * [2, 4, 1] - x * [1, 3, 0.2]).sum(-1),
        box((0.001, 30), (0.001, 10), (0.001, 150)),
        [[2, 1.3, 5]],
    )


def cornered(_):
    """A correlated normal whose mean lies beyond two of the bounds."""
    shape = stats.multivariate_normal([-0.5, 0.2, 1], 0.4 * np.eye(3) + 0.6)
    return Target(shape.logpdf, box((0, 12), (0.5, 10), (-8, 12)), [[0.1, 0.6, 1.5]])


def two_modes(_):
    one, other = (stats.multivariate_normal(m, c) for m, c in (([-2, -1], 0.3), ([2.5, 2], 0.5)))
    return Target(
        lambda x: np.logaddexp(np.log(0.6) + one.logpdf(x), np.log(0.4) + other.logpdf(x)),
        box((-6, 6), (-6, 6)),
        [[-2, -1], [2.5, 2]],
    )


def logit(d, _):
    rng = data_rng(d)
    X = rng.normal(size=(20 * d, d)) + 0.6 * rng.normal(size=(20 * d, 1))
    truth = rng.uniform(-1, 1, d) * 2 / d**0.5
    X *= np.where(rng.random(len(X)) < special.expit(X @ truth), 1, -1)[:, None]
    return Target(lambda x: -np.log(1 + np.exp(-x @ X.T)).sum(-1), box(*[(-4, 4)] * d), [truth])


def _chooses_right(x, stimulus):
    eta, bias, lapse = np.moveaxis(x, -1, 0)[..., None]
    return lapse / 2 + (1 - lapse) * special.ndtr((stimulus - bias) / np.exp(eta))


def psychometric_data():
    """The model of PyIBS's example: 600 choices of left or right, with noise, bias and lapses."""
    rng = data_rng(0)
    stimulus = 3 * rng.normal(size=600)
    return stimulus, rng.random(600) < _chooses_right(np.array([0.0, 0.2, 0.03]), stimulus)


def psychometric(_):
    (stimulus, chose), truth = psychometric_data(), np.array([0.0, 0.2, 0.03])
    right = partial(_chooses_right, stimulus=stimulus)
    return Target(
        lambda x: np.log(np.where(chose, right(x), 1 - right(x))).sum(-1),
        box((np.log(0.1), np.log(10)), (-2, 2), (0.01, 1)),
        [truth],
    )


def nist(name, data):
    fit = regression(data, name)
    return Target(fit, fit.bounds, [fit.estimate], fit.start)


def _posteriordb(data, name):
    found = json.loads((data / "posteriordb" / f"{name}.json").read_text())["data"]
    return {key: np.asarray(value, dtype=float) for key, value in found.items()}


def normal(y, mean, sd):
    return -(((y - mean) / sd) ** 2) / 2 - np.log(sd)


def kilpisjarvi(data):
    """Uncentred years make the two coefficients' correlation −0.99999."""
    given = _posteriordb(data, "kilpisjarvi")

    def height(x):
        a, b, sd = np.moveaxis(x, -1, 0)
        prior = normal(a, given["pmualpha"], given["psalpha"])
        prior = prior + normal(b, given["pmubeta"], given["psbeta"])
        mean = a[..., None] + b[..., None] * given["x"]
        return prior + normal(given["y"], mean, sd[..., None]).sum(-1)

    return Target(height, box((-300, 300), (-0.1, 0.1), (0.2, 5)), [[-60.7, 0.0176, 1.1]])


def gp_regr(data):
    given = _posteriordb(data, "gp_regr")
    gaps, y = np.subtract.outer(given["x"], given["x"]) ** 2, given["y"]

    def height(x):
        rho, alpha, sigma = np.moveaxis(x, -1, 0)
        K = alpha[..., None, None] ** 2 * np.exp(-gaps / (2 * rho[..., None, None] ** 2))
        K = K + sigma[..., None, None] * np.eye(len(y))
        fit = np.linalg.solve(K, y[:, None])[..., 0] @ y + np.linalg.slogdet(K)[1]
        return -fit / 2 + 24 * np.log(rho) - 4 * rho - alpha**2 / 8 - sigma**2 / 2

    return Target(height, box((1, 20), (0.1, 12), (0.05, 8)), [[6.9, 2.4, 1.8]])


def autoregression(data):
    """posteriordb's arK."""
    y = _posteriordb(data, "arK")["y"]
    X = np.column_stack([np.ones(len(y) - 5), *(y[5 - lag : -lag] for lag in range(1, 6))])

    def height(x):
        prior = normal(x[..., :6], 0, 10).sum(-1) - np.log1p((x[..., 6] / 2.5) ** 2)
        return prior + normal(y[5:], x[..., :6] @ X.T, x[..., 6:]).sum(-1)

    mode = [*np.linalg.lstsq(X, y[5:], rcond=None)[0], 0.15]
    return Target(height, box(*[(-2, 2)] * 6, (0.02, 2)), [mode])


def schools(data):
    """The eight schools, not centred. The group's sd has its mass against 0."""
    given = _posteriordb(data, "eight_schools_noncentered")

    def height(x):
        z, mean, sd = x[..., :8], x[..., 8:9], x[..., 9:]
        prior = normal(mean, 0, 5)[..., 0] - np.log1p((sd[..., 0] / 5) ** 2) - (z**2).sum(-1) / 2
        return prior + normal(given["y"], mean + sd * z, given["sigma"]).sum(-1)

    return Target(height, box(*[(-5, 5)] * 8, (-20, 30), (0, 30)), [[0] * 8 + [4, 2]])


def arma(data):
    y = _posteriordb(data, "arma11")["y"]

    def height(x):
        mean, phi, theta, sd = np.moveaxis(x, -1, 0)
        error, last, total = 0.0, mean, 0.0
        for value in y:
            error, last = value - mean - phi * last - theta * error, value
            total = total + error**2
        prior = normal(mean, 0, 10) + normal(phi, 0, 2) + normal(theta, 0, 2)
        return prior - np.log1p((sd / 2.5) ** 2) - total / sd**2 / 2 - len(y) * np.log(sd)

    return Target(height, box((-1, 1), (-1, 1.2), (-0.95, 0.95), (0.02, 2)), [[0, 0.95, 0, 0.17]])


TUNED = {each.__name__: each for each in (banana, student, skewed, cornered, two_modes)}
TUNED |= {"logit10": partial(logit, 10), "gp_regr": gp_regr, "schools": schools}
TUNED |= {name: partial(nist, name) for name in ("DanWood", "Rat42", "Misra1b", "Chwirut1")}
# No default was chosen with these in view.
HELD_OUT = {each.__name__: each for each in (psychometric, kilpisjarvi, autoregression, arma)}
LARGE = {f"logit{d}": partial(logit, d) for d in (20, 50)}
TARGETS = TUNED | HELD_OUT | LARGE
