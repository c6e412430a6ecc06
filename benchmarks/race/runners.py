"""The methods of the race. Each evaluates through a `Trace`, and tells it what it recommends."""

import contextlib
import time
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch import settings
from gpytorch.mlls import ExactMarginalLogLikelihood
from problems import BUILDERS, synthetic
from scipy.stats import qmc

from botorch_boop import EarlyStopping, Optimizer
from botorch_boop.cli.bvar import PAPER_BOUNDS
from botorch_boop.search.methods import local, survey
from botorch_boop.search.space import Space

GOAL = 0.1
# A peer that has met the goal for so many evaluations is taken to stay there, which favours it.
PATIENCE = 10


class FinishedError(Exception):
    pass


class Trace:
    """Rows of (evaluations, effort, seconds, seconds in the estimator, regret)."""

    def __init__(self, problem, seed, multiple=1):
        self.problem, self.space, self.multiple = problem, Space(problem.bounds), multiple
        self.rng, self.rows, self.converged = np.random.default_rng(seed), [], False
        self.count, self.effort, self.estimating, self.start = 0, 0.0, 0.0, time.perf_counter()

    def timed(self, evaluate):
        start = time.perf_counter()
        outcome = evaluate()
        self.estimating += time.perf_counter() - start
        self.count, self.effort = self.count + 1, self.effort + outcome[2]
        return outcome

    def evaluate(self, u):
        """A peer's evaluation at a point of the unit cube: a value and its standard error."""

        def read():
            x = self.space.from_unit(torch.as_tensor(u, dtype=torch.float64).flatten())
            items = iter(self.problem.objective(x, int(self.rng.integers(2**31))))
            item = first = next(items)
            while item[2] < 0.9 * self.multiple * first[2]:
                item = next(items)
            return item

        return self.timed(read)[:2]

    def record(self, x):
        """Note the point that would be recommended now. The clock stops meanwhile."""
        now = time.perf_counter()
        regret = self.problem.regret(np.asarray(x() if callable(x) else x))
        self.rows.append((self.count, self.effort, now - self.start, self.estimating, regret))
        self.start += time.perf_counter() - now

    def recommend(self, u):
        self.record(
            lambda: self.space.from_unit(torch.as_tensor(u() if callable(u) else u).flatten())
        )
        settled = len(self.rows) >= PATIENCE and max(r[-1] for r in self.rows[-PATIENCE:]) < GOAL
        if settled or self.count >= 45 + 12 * self.space.dimension:
            raise FinishedError


def stock_model(X, Y):
    """BoTorch's default GP with known noise, whose floor is lowered to let the top be seen."""
    with settings.min_fixed_noise(double_value=1e-12):
        model = SingleTaskGP(X, Y[:, :1], Y[:, 1:].square())
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def stock_proposal(model, X):
    acquisition = LogExpectedImprovement(model, model.posterior(X).mean.max().detach())
    cube = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
    options = {"sample_around_best": True}
    return optimize_acqf(acquisition, cube, 1, num_restarts=8, raw_samples=256, options=options)[0]


def botorch(trace, seed):
    """LogEI, which recommends the peak of its posterior mean near the best evaluated point."""

    @torch.no_grad()
    def peak():
        best = X[model.posterior(X).mean.argmax()]
        for radius in (0.02, 0.004):
            near = (best + radius * torch.randn(128, len(best)).double()).clamp(0, 1)
            near = torch.cat([best[None], near])
            best = near[model.posterior(near).mean.argmax()]
        return best

    torch.manual_seed(seed)
    d = trace.space.dimension
    X = torch.tensor(qmc.Sobol(d, seed=seed).random(2 * d + 2))
    Y = torch.tensor([trace.evaluate(u) for u in X], dtype=X.dtype)
    while True:
        model = stock_model(X, Y)
        trace.recommend(peak)
        X = torch.cat([X, stock_proposal(model, X)])
        Y = torch.cat([Y, Y.new_tensor([trace.evaluate(X[-1])])])


def optuna_gp(trace, seed):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    d = trace.space.dimension
    sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=2 * d + 2)
    study = optuna.create_study(direction="maximize", sampler=sampler)
    while True:
        trial = study.ask()
        study.tell(trial, trace.evaluate([trial.suggest_float(f"u{i}", 0, 1) for i in range(d)])[0])
        trace.recommend(np.array(list(study.best_params.values())))


def pybads(trace, seed):
    from pybads import BADS

    def loss(u):
        if trace.count:
            trace.recommend(incumbent)
        value, stderr = trace.evaluate(u)
        seen.append((value, np.ravel(u)))
        return -value, max(stderr, 1e-6)

    def incumbent():
        if not hasattr(bads, "u_best"):  # Still in its initial design.
            return max(seen, key=lambda pair: pair[0])[1]
        return bads.var_transf.inverse_transf(np.atleast_2d(bads.u_best))

    seen, one = [], np.ones(trace.space.dimension)
    options = {
        "uncertainty_handling": True,
        "specify_target_noise": True,
        "random_seed": seed,
        "display": "off",
    }
    bads = BADS(
        loss,
        trace.rng.uniform(0.1, 0.9, len(one)),
        0 * one,
        one,
        0.05 * one,
        0.95 * one,
        options=options,
    )
    bads.optimize()


def random_search(trace, seed):
    best = (-np.inf, None)
    while True:
        u = trace.rng.random(trace.space.dimension)
        best = max(best, (trace.evaluate(u)[0], u), key=lambda pair: pair[0])
        trace.recommend(best[1])


def boop(trace, seed, bounds=None, estimator=None, stop=None, **options):
    """Our search, run until it ends by itself."""
    optimizer = Optimizer(bounds or trace.problem.bounds, seed=seed, **options)
    objective = partial(trace.problem.objective, **(estimator or {}))
    while not optimizer.done:
        trial = optimizer.ask()
        trial = trial if stop is None else replace(trial, stop=stop)
        optimizer.tell(trial, *trace.timed(partial(trial.run, objective)))
        step = optimizer._step() if optimizer._design_is_done() else None
        trace.record(
            optimizer._best_so_far("").x if step is None else optimizer._space.from_unit(step.best)
        )
    trace.converged = optimizer._reason() == "converged"


def without(target, name, value):
    def ablated(trace, seed):
        with mock.patch.object(target, name, value):
            boop(trace, seed)

    return ablated


def _plain_ei(model, data, best_f, fit):
    return LogExpectedImprovement(model, data.value.new_tensor(best_f))


PEERS = {"BoTorch LogEI": botorch, "Optuna GP": optuna_gp, "PyBADS": pybads}
ABLATIONS = {
    "No early stopping": partial(boop, stop=EarlyStopping(tolerance=0.05)),
    "No cost model": without(local, "cost_aware_ei", _plain_ei),
    "No refining, only EI": without(local, "_REFINE_BELOW", 0),
    "No warp": without(local, "_PRIOR", replace(local._PRIOR, knee=(8.0, 0.01))),
    "No survey": without(survey, "_MOST_PROBES", 0),
    "No doubt of far points": without(local, "_PRIOR", replace(local._PRIOR, doubt=0.0)),
    "No rough term": without(local, "_PRIOR", replace(local._PRIOR, rough=(-12.0, 0.01))),
}
# The paper's sweeps (2,500 + 500, then 200 at a time), over 20 chains to take less time.
_CHIB = {"method": "chib", "chains": 20, "burn_in": 125, "first_batch": 25, "batch_size": 10}
_PAPER = partial(boop, bounds=PAPER_BOUNDS, estimator=_CHIB, method="paper")
PUBLISHED = {"The paper's BOOP-EI": _PAPER, "The paper's BO-EI": partial(_PAPER, alpha=0)}
METHODS = {"BOOP": boop, "Random": random_search, **PEERS, **ABLATIONS, **PUBLISHED}


def run(problem, method, seed, multiple=1):
    """One run's rows, and whether the method said that it had converged."""
    trace = Trace(problem, seed, multiple)
    with contextlib.suppress(FinishedError):
        METHODS[method](trace, seed)
    return trace.rows, trace.converged


def warm_up():
    """Nobody should pay for imports and first calls."""
    for method in ("BOOP", *PEERS):
        run(synthetic(lambda x: -20 * (x[0] - 0.3) ** 2, 1, 0.3), method, 0)


def proposal_times():
    """One step of ours, with both GPs, beside one stock BoTorch step on the same history."""
    problem, lines = BUILDERS["six"](None), []
    for n in (20, 40):
        seconds = []
        for seed in range(5):
            optimizer = Optimizer(problem.bounds, seed=seed, max_evaluations=n)
            while len(optimizer.history) < n:
                trial = optimizer.ask()
                value, stderr, effort, *_ = trial.run(problem.objective)
                # With equal efforts there would be no cost model to fit.
                optimizer.tell(trial, value, stderr, effort * (1 + trial.number % 3))
            X = torch.stack([e.x for e in optimizer.history])
            Y = X.new_tensor([(e.value, e.stderr) for e in optimizer.history])
            start = time.perf_counter()
            with mock.patch.object(local, "_REFINE_BELOW", 0):  # The step that needs both.
                optimizer.ask()
            middle = time.perf_counter()
            stock_proposal(stock_model(X, Y), X)
            seconds.append((middle - start, time.perf_counter() - middle))
        ours, stock = 1000 * np.median(seconds, 0)
        lines.append(f"After {n} evaluations: ours {ours:.0f} ms, stock {stock:.0f} ms.\n")
    return "".join(lines)
