"""Three fits to real data, each with a way to score an answer."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import optimize, stats

from estimators.smc import ParticleFilter, StateSpaceModel, stochastic_volatility

SHARED = Path(__file__).parents[3] / "shared" / "data"


class Job(NamedTuple):
    likelihood: ParticleFilter
    bounds: dict
    tolerance: float
    truth: Callable
    top: float
    is_exact: bool = False


def by_a_long_run(likelihood, x):
    return next(e for e in likelihood(x, 10**6) if e.stderr < 0.02 or e.effort > 4e6).value


def on_a_grid(y, x):
    """Stochastic volatility's exact log likelihood."""
    mu, rho, sigma = x
    sd = sigma / (1 - rho**2) ** 0.5
    h, width = np.linspace(-min(6 * sd, 6), min(6 * sd, 6), 201, retstep=True)
    step = stats.norm.pdf(h, rho * h[:, None], sigma) * width
    law, total = stats.norm.pdf(h, 0, sd) * width, 0.0
    for density in stats.norm.pdf(y[:, None], 0, np.exp((mu + h) / 2)):
        total += np.log(law @ density)
        law = law * density / (law @ density) @ step
    return total


def profile(job, axis, value, start):
    def loss(rest):
        return -job.truth(np.insert(rest, axis, value))

    box = np.delete([ends[:2] for ends in job.bounds.values()], axis, 0)
    options = {"ftol": 1e-7}
    return -optimize.minimize(loss, np.delete(start, axis), bounds=box, options=options).fun


def pound(data):
    y = pd.read_csv(data / "pound_dollar.csv")["pdx"].to_numpy()
    y = y - y.mean()
    bounds = {"mu": (-3, 3), "rho": (0.5, 0.999), "sigma": (0.02, 1, "log")}
    likelihood = ParticleFilter(stochastic_volatility, y)
    return Job(likelihood, bounds, 0.05, partial(on_a_grid, y), -918.653, True)


def measles(data):
    """King and Ionides's model of Consett in 1948: susceptible, infected, and the week's cases."""

    def initial(n, theta, generator):
        return torch.tensor([round(38000 * float(theta["eta"])), 1, 0]).double().repeat(n, 1)

    def day(x, theta, time, dt, generator):
        well, ill, cases = x.T
        risk = -(-theta["beta"] * ill / 38000 * dt).expm1()
        caught = torch.binomial(well, risk, generator)
        ended = torch.binomial(ill, torch.full_like(ill, -math.expm1(-2 * dt)), generator)
        return torch.stack([well - caught, ill + caught - ended, cases + ended], 1)

    def reports(y, x, theta, t):
        share = 10 / (10 + theta["rho"] * x[:, 2])
        ways = (y + 10).lgamma() - (y + 1).lgamma() - math.lgamma(10)
        return ways + 10 * share.log() + torch.xlogy(y, 1 - share)

    bounds = {"beta": (1, 80, "log"), "rho": (0.01, 0.9, "log"), "eta": (0.02, 1, "log")}
    model = StateSpaceModel.from_steps(
        initial, day, reports, bounds, times=range(1, 43), start=0, substeps=7, counters=[2]
    )
    likelihood = ParticleFilter(model, pd.read_csv(data / "consett.csv")["cases"][:42])
    return Job(likelihood, bounds, 0.2, partial(by_a_long_run, likelihood), -104.3)


def lynx(data):
    """Lotka and Volterra's equations for the logs of the counts, with noise."""

    def normals(n, generator):
        return torch.randn(n, 2, generator=generator, dtype=torch.float64)

    def initial(n, theta, generator):
        return torch.tensor([30.0, 4.0]).log() + 0.2 * normals(n, generator)

    def year(x, theta, t, generator):
        prey, hunters = x.T
        for _ in range(5):
            shocks = theta["s"] / 5**0.5 * normals(len(x), generator)
            prey = prey + (theta["a"] - theta["b"] * hunters.exp()) / 5 + shocks[:, 0]
            hunters = hunters + (theta["d"] * prey.exp() - theta["c"]) / 5 + shocks[:, 1]
        return torch.stack([prey, hunters], 1).clamp(-20, 20)

    def counts(y, x, theta, t):
        return torch.distributions.Normal(x, theta["tau"]).log_prob(y).sum(1)

    rate, meeting = (0.2, 1.5, "log"), (0.01, 0.1, "log")
    bounds = {"a": rate, "b": meeting, "c": rate, "d": meeting}
    bounds |= {"s": (0.03, 0.6, "log"), "tau": (0.02, 0.6, "log")}
    y = np.log(pd.read_csv(data / "lynx_hare.csv")[["hare", "lynx"]])
    likelihood = ParticleFilter(StateSpaceModel(initial, year, counts, bounds, smooth=True), y)
    return Job(likelihood, bounds, 0.2, partial(by_a_long_run, likelihood), 10.15)


JOBS = {"pound": pound, "measles": measles, "lynx": lynx}
