"""The runners of the race. Each evaluates through a `Trace`, and tells it what it recommends."""

import contextlib
import itertools
import time
from functools import partial

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch import settings
from gpytorch.mlls import ExactMarginalLogLikelihood
from parts import without
from problems import noisy
from scipy.stats import qmc

from botorch_boop import EarlyStopping, PeakGP, RegretReduction
from botorch_boop.engine.trial import run_trial
from botorch_boop.engine.workers import Workers
from botorch_boop.search.maximum import engine_for
from botorch_boop.search.settings import Settings
from botorch_boop.space.space import Space

GOAL = 0.1
# A peer that has met the goal for so many evaluations is taken to stay there, which favours it.
PATIENCE = 10


class FinishedError(Exception):
    pass


class Trace:
    """Rows of (evaluations, effort, seconds, seconds in the estimator, regret).

    With a `budget` a method runs until that effort is spent, and otherwise until it has arrived.
    """

    def __init__(self, problem, seed, multiple=1, budget=None):
        self.budget = budget
        self.problem, self.space, self.multiple = problem, Space(problem.bounds), multiple
        self.rng, self.rows, self.converged = np.random.default_rng(seed), [], False
        self.count, self.effort, self.estimating, self.start = 0, 0.0, 0.0, time.perf_counter()

    def timed(self, evaluate):
        start = time.perf_counter()
        outcome = evaluate()
        self.estimating += time.perf_counter() - start
        self.count, self.effort = (
            self.count + 1,
            self.effort + (outcome[2] if isinstance(outcome, tuple) else outcome.effort),
        )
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
        if self.budget is not None:
            if self.effort >= self.budget:
                raise FinishedError
            return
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


@torch.no_grad()
def peak(mean, X):
    """Where a model's `mean` is highest, near the evaluated point that it rates best."""
    best = X[mean(X).argmax()]
    for radius in (0.02, 0.004):
        near = (best + radius * torch.randn(128, len(best)).double()).clamp(0, 1)
        near = torch.cat([best[None], near])
        best = near[mean(near).argmax()]
    return best


def botorch(trace, seed):
    """LogEI, which recommends the peak of its posterior mean."""
    torch.manual_seed(seed)
    d = trace.space.dimension
    X = torch.tensor(qmc.Sobol(d, rng=seed).random(2 * d + 2))
    Y = torch.tensor([trace.evaluate(u) for u in X], dtype=X.dtype)
    while True:
        model = stock_model(X, Y)
        trace.recommend(partial(peak, lambda U, model=model: model.posterior(U).mean, X))
        X = torch.cat([X, stock_proposal(model, X)])
        Y = torch.cat([Y, Y.new_tensor([trace.evaluate(X[-1])])])


def optuna_gp(trace, seed):
    """It recommends the peak of its own GP, which it keeps to itself, once it has one."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    d = trace.space.dimension
    sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=2 * d + 2)
    study = optuna.create_study(direction="maximize", sampler=sampler)
    names, X = [f"u{i:02}" for i in range(d)], torch.empty(0, d, dtype=torch.float64)
    torch.manual_seed(seed)
    while True:
        trial = study.ask()
        u = [trial.suggest_float(name, 0, 1) for name in names]
        if models := sampler._gprs_cache_list:  # Asking has just fitted it to all that was told.
            trace.recommend(partial(peak, lambda U, gp=models[0]: gp.posterior(U)[0], X))
        study.tell(trial, trace.evaluate(u)[0])
        X = torch.cat([X, X.new_tensor([u])])


def pybads(trace, seed):
    """Whenever it stops itself, it is started again from its answer."""
    from pybads import BADS

    def loss(u):
        if trace.count:
            trace.recommend(incumbent)
        value, stderr = trace.evaluate(u)
        seen.append((value, np.ravel(u)))
        return -value, max(stderr, 1e-6)

    def incumbent():
        if hasattr(bads, "u_best"):
            return bads.var_transf.inverse_transf(np.atleast_2d(bads.u_best))
        return start if restarts else max(seen, key=lambda pair: pair[0])[1]

    seen, one = [], np.ones(trace.space.dimension)
    start = trace.rng.uniform(0.1, 0.9, len(one))
    if trace.problem.start is not None:
        start = trace.space.to_unit(torch.tensor(trace.problem.start)).numpy()
    for restarts in itertools.count():
        options = {
            "uncertainty_handling": True,
            "specify_target_noise": True,
            "random_seed": seed + 1000 * restarts,
            "display": "off",
            "max_fun_evals": 10**5,
            "noise_final_samples": 0,
        }
        bads = BADS(loss, start, 0 * one, one, 0.05 * one, 0.95 * one, options=options)
        start = np.ravel(bads.optimize()["x"])


def cma_es(trace, seed):
    """CMA-ES with Hansen's noise handling. It recommends its mean."""
    import cma

    d = trace.space.dimension
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "tolstagnation": 0}
    strategy = cma.CMAEvolutionStrategy(trace.rng.uniform(0.25, 0.75, d), 0.25, options)
    handler = cma.NoiseHandler(d, maxevals=[1, 1, 30], aggregate=np.mean)

    def loss(u):
        return -trace.evaluate(u)[0]

    while True:
        X, losses = strategy.ask_and_eval(
            loss, evaluations=handler.evaluations, aggregation=np.mean
        )
        strategy.tell(X, losses)
        strategy.sigma *= handler(X, losses, loss, strategy.ask)
        trace.recommend(np.clip(strategy.result.xfavorite, 0, 1))


def plugin_loop(trace, seed):
    """What a BoTorch user would write with the public names, from the same start as stock LogEI."""
    torch.manual_seed(seed)
    d = trace.space.dimension
    cube = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)
    X = torch.tensor(qmc.Sobol(d, rng=seed).random(2 * d + 2))
    Y = X.new_tensor([trace.evaluate(u) for u in X])
    while True:
        model = PeakGP(X, Y[:, :1], Y[:, 1:].square(), cube)
        trace.recommend(model.peak)
        x, _ = optimize_acqf(RegretReduction(model), model.trust_bounds, 1, 2, raw_samples=256)
        stream = trace.problem.objective(
            trace.space.from_unit(x[0]), int(trace.rng.integers(2**31))
        )
        reading = trace.timed(partial(EarlyStopping.from_model(model, x).read, stream))
        X, Y = torch.cat([X, x]), torch.cat([Y, Y.new_tensor([reading[:2]])])


def boop(trace, seed, part="Nothing"):
    """Our search by values, with its fresh run if it ends before it has spent the budget."""
    settings = Settings.of({"seed": seed, "x0": trace.problem.start, "gradients": False})
    engine = engine_for(Space(trace.problem.bounds), settings)

    def best(goal=engine.policy):
        if not goal.design_is_done:
            return goal.best_so_far("unfinished").x
        return engine.ledger.space.from_unit(torch.tensor(goal.step.outlook.best))

    with without(part):
        while engine.ending is None and trace.effort < (trace.budget or np.inf):
            trial = engine.ask()
            engine.tell(trial, trace.timed(partial(run_trial, trial, trace.problem.objective)))
            trace.record(best())
    trace.converged = engine.ending == "converged"
    if engine.ending is not None:
        result = engine.finish(Workers(trace.problem.objective))
        trace.effort = result.effort
        trace.record(result.x)


PEERS = {"BoTorch LogEI": botorch, "Optuna GP": optuna_gp, "PyBADS": pybads, "CMA-ES": cma_es}
RUNNERS = {
    "BOOP": boop,
    "Plugin loop": plugin_loop,
    "No cost model": partial(boop, part="The cost model"),
    **PEERS,
}


def run(problem, method, seed, multiple=1, budget=None):
    """One run's rows, and whether the method said that it had converged."""
    trace = Trace(problem, seed, multiple, budget)
    with contextlib.suppress(FinishedError):
        RUNNERS[method](trace, seed)
    return trace.rows, trace.converged


def warm_up():
    """Nobody should pay for imports and first calls."""
    for method in ("BOOP", "PyBADS", "CMA-ES"):
        run(noisy("logit3", 0.3), method, 0, budget=5000)
