"""Two of pypomp's models, by its own particle filter, against its own optimiser, IF2.

No default was chosen with these in view. Effort counts particles, in IF2's passes as in plain
filters. JAX does not survive a fork, so everything runs in one process.
"""

import itertools
import time
from functools import partial

import jax
import numpy as np
import pypomp
import runners
import torch
from problems import with_cubic_truth, with_truth
from pypomp import functional
from pypomp.models.linear_gaussian import lg
from pypomp.models.sir import sir
from report import SECONDS, last, regret_within, table

from botorch_boop.space.space import Space

FILTERS, FIRST_ESTIMATES = 4, 150


class Model:
    """A model with some of its parameters free."""

    def __init__(self, pomp, bounds, particles):
        self.particles = particles
        self.struct, self.bounds, self.space = pomp.to_struct(), bounds, Space(bounds)
        self.names, self.data = list(self.struct.param_names), pomp.ys.to_numpy()
        self.theta = np.array([pomp.theta[0][name] for name in self.names], dtype=float)
        self.free = [self.names.index(name) for name in bounds]
        self._filter = jax.jit(
            lambda theta, key, particles: functional.pfilter(
                self.struct, theta, particles, jax.random.split(key, FILTERS)[None]
            )["logLik"][0],
            static_argnums=2,
        )

    def whole(self, x):
        theta = self.theta.copy()
        theta[self.free] = np.asarray(x)
        return theta

    def stream(self, x, seed, particles=None):
        """The mean of independent filters' log likelihoods, plus half their variance."""
        particles = particles or self.particles
        logs, theta = np.zeros(0), self.whole(x)[None]
        for batch in itertools.count():
            key = jax.random.fold_in(jax.random.key(seed), batch)
            logs = np.r_[logs, np.asarray(self._filter(theta, key, particles), dtype=float)]
            # Far from the top the correction is out of its range, so it is capped.
            value = logs.mean() + min(logs.var(ddof=1) / 2, 2)
            yield value, logs.std(ddof=1) / len(logs) ** 0.5, particles * len(logs)

    def iterated_filtering(self, seed, sd, cooling, budget):
        """A hundred passes of IF2, from a point in the middle half of the box."""
        start = self.space.from_unit(
            torch.tensor(np.random.default_rng(seed).uniform(0.25, 0.75, len(self.free)))
        )
        walk = pypomp.RWSigma({name: sd * (name in self.bounds) for name in self.names})
        _, trace, _ = functional.mif(
            self.struct,
            self.whole(start)[None],
            budget // 100,
            100,
            walk.geometric_cooling(cooling),
            jax.random.split(jax.random.key(seed), 1),
        )
        low, high = self.space.low.numpy(), self.space.high.numpy()
        return np.asarray(trace[0, -1], dtype=float)[self.free].clip(low, high)


def linear_gaussian():
    """Five parameters of the two-dimensional model, on 100 rows. The truth is Kalman's filter."""
    bounds = {
        **dict.fromkeys(["A11", "A22"], (0.3, 1.2)),
        "A12": (-0.7, 0.3),
        **dict.fromkeys(["R11", "R22"], (0.1, 1.0, "log")),
    }
    model = Model(lg(T=100, key=jax.random.key(0)), bounds, particles=100)

    def truth(x):
        theta = dict(zip(model.names, model.whole(x), strict=True))
        A, C, Q, R = (
            np.array([[theta.get(f"{m}{i}{j}", 0.0) for j in "12"] for i in "12"]) for m in "ACQR"
        )
        mean, P, total = np.array([theta["X0_1"], theta["X0_2"]]), Q @ Q.T, 0.0
        for y in model.data:
            mean, P = A @ mean, A @ P @ A.T + Q @ Q.T
            S, miss = C @ P @ C.T + R @ R.T, y - C @ mean
            inverse = np.linalg.inv(S)
            total -= (miss @ inverse @ miss + np.log(np.linalg.det(2 * np.pi * S))) / 2
            gain = P @ C.T @ inverse
            mean, P = mean + gain @ miss, P - gain @ C @ P
        return total

    return model, with_truth(model.stream, bounds, truth, model.theta[model.free].tolist(), ())


def epidemic():
    """Three parameters of the seasonal SIR model, on half a year of weekly reports."""
    bounds = {"beta2": (300, 700, "log"), "rho": (0.2, 0.95), "k": (0.01, 1, "log")}
    model = Model(sir(times=np.arange(1, 27) / 52, key=jax.random.key(0)), bounds, particles=20)
    precise = partial(model.stream, particles=80)
    return model, with_cubic_truth(model.stream, precise, bounds, (), budget=20_000)


def main(args):
    rows = []
    settings = list(itertools.product([0.005, 0.02], [0.1, 0.5]))
    for name, build in {"linear Gaussian": linear_gaussian, "SIR": epidemic}.items():
        model, problem = build()
        cells, budget = [], FIRST_ESTIMATES * FILTERS * model.particles
        for method in ("BOOP", "PyBADS"):
            runs = [
                np.array(runners.run(problem, method, seed, budget=budget)[0])
                for seed in range(args.seeds)
            ]
            regret = np.median([regret_within(run, budget) for run in runs])
            cells.append(f"{regret:.3f} ({last(runs, SECONDS):.1f} s)")

        def regret_of(seed, setting, model=model, problem=problem, budget=budget):
            return problem.regret(model.iterated_filtering(seed, *setting, budget))

        best = min(settings, key=lambda setting: regret_of(10**3, setting))
        start = time.perf_counter()
        regret = np.median([regret_of(seed, best) for seed in range(args.seeds)])
        cells.append(f"{regret:.3f} ({(time.perf_counter() - start) / args.seeds:.1f} s)")
        rows.append([name, *cells])
        print(rows[-1], best, flush=True)
    return table(["Model", "BOOP", "PyBADS", "IF2"], rows)
