"""The two-line swap in BoTorch's own loop, against qLogNEI on BoTorch's test functions."""

import itertools
import math
import time

import numpy as np
import torch
from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.generation.gen import gen_candidates_scipy
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions import Ackley, Branin, Hartmann, Levy
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from heats import in_parallel
from report import table
from searches import geometric_mean

from botorch_boop import EarlyStopping, PeakGP, RegretReduction

STEPS = 30
# Each with the sd of its noise.
FUNCTIONS = {
    "Branin": (Branin(negate=True), 2.5),
    "Hartmann6": (Hartmann(negate=True), 0.125),
    "Ackley5": (Ackley(5, negate=True, bounds=[(-5, 10)] * 5), 0.5),
    "Levy3": (Levy(3, negate=True), 0.5),
}


def stock_model(X, Y, Yvar, bounds):
    return SingleTaskGP(X, Y, Yvar, input_transform=Normalize(X.shape[-1], bounds=bounds))


def fitted(ours, X, Y, Yvar, bounds):
    model = (PeakGP if ours else stock_model)(X, Y, Yvar, bounds)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def answer(model, X, bounds):
    """The maximiser of the mean."""
    if isinstance(model, PeakGP):
        return model.peak
    mean = PosteriorMean(model)
    starts = X[mean(X[:, None]).topk(5).indices, None]
    found, values = gen_candidates_scipy(starts, mean, *bounds)
    return found[values.argmax(), 0].detach()


def first_points(function, seed):
    torch.manual_seed(seed)
    return draw_sobol_samples(function.bounds, 2 * function.dim + 2, 1, seed=seed)[:, 0]


def loop(problem, ours, seed):
    """The regret, the seconds, and the regret that was expected."""
    function, sd = problem
    X, bounds, start = first_points(function, seed), function.bounds, time.perf_counter()
    Y = (function(X) + sd * torch.randn(len(X)))[:, None]
    for _ in range(STEPS):
        model = fitted(ours, X, Y, torch.full_like(Y, sd**2), bounds)
        acquisition = RegretReduction(model) if ours else qLogNoisyExpectedImprovement(model, X)
        x, _ = optimize_acqf(acquisition, bounds, 1, 4, raw_samples=256)
        X, Y = torch.cat([X, x]), torch.cat([Y, (function(x) + sd * torch.randn(1))[:, None]])
    model = fitted(ours, X, Y, torch.full_like(Y, sd**2), bounds)
    regret = function.optimal_value - function(answer(model, X, bounds)).item()
    return regret, time.perf_counter() - start, model.expected_regret if ours else np.nan


def constrained_loop(ours, seed, batches=20):
    """As in BoTorch's closed-loop tutorial: batches of 3, a noisy constraint, and warm starts.

    It gives the best feasible value among the points, the value of the answer, and the seconds.
    """
    function, sd, start = Hartmann(negate=True), 0.25, time.perf_counter()
    bounds, objective = function.bounds, GenericMCObjective(lambda Y, X=None: Y[..., 0])
    settings = {"objective": objective, "constraints": [lambda Y: Y[..., 1]]}

    def observed(X):
        return torch.stack([function(X), X.sum(-1) - 3], -1) + sd * torch.randn(len(X), 2)

    def worth(X):
        return function(X) * (X.sum(-1) <= 3)

    torch.manual_seed(seed)
    X = torch.rand(10, 6, dtype=torch.float64)
    Y, state = observed(X), None
    for batch in range(batches + 1):
        Yvar = torch.full_like(Y[:, :1], sd**2)
        top = (PeakGP if ours else stock_model)(X, Y[:, :1], Yvar, bounds)
        model = ModelListGP(top, stock_model(X, Y[:, 1:], Yvar, bounds))
        if state is not None:
            model.load_state_dict(state)
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        if ours:
            acquisition = RegretReduction(model, **settings)
        else:
            acquisition = qLogNoisyExpectedImprovement(model, X, **settings)
        if batch < batches:
            options = {"batch_limit": 5, "maxiter": 50}
            x, _ = optimize_acqf(acquisition, bounds, 3, 5, raw_samples=256, options=options)
            X, Y, state = torch.cat([X, x]), torch.cat([Y, observed(x)]), model.state_dict()
    if ours:
        best = acquisition.peak
    else:
        feasible = model.posterior(X).mean[:, 1] <= 0
        best = answer(top, X[feasible], bounds)
    return worth(X).max().item(), worth(best).item(), time.perf_counter() - start


def with_streams(problem, items, seed, budget):
    """The regret for a `budget` of first items. Each point reads so many `items`; or if that is
    None, as many as `EarlyStopping` wants."""
    function, sd = problem

    def stream(x):
        total = 0.0
        for n in itertools.count(1):
            total += (function(x) + sd * torch.randn(1)).item()
            yield total / n, sd / math.sqrt(n), n

    X, bounds = first_points(function, seed), function.bounds
    fixed = EarlyStopping(tolerance=math.inf, min_effort=items or 1)
    seen = X.new_tensor([fixed.read(stream(x))[:3] for x in X])
    while (left := budget - seen[:, 2].sum().item()) > 0:
        model = PeakGP(X, seen[:, :1], seen[:, 1:2] ** 2, bounds)
        x, _ = optimize_acqf(RegretReduction(model), model.trust_bounds, 1, 2, raw_samples=128)
        stop = fixed if items else EarlyStopping.from_model(model, x, max_effort=left)
        X, seen = torch.cat([X, x]), torch.cat([seen, X.new_tensor([stop.read(stream(x))[:3]])])
    peak = PeakGP(X, seen[:, :1], seen[:, 1:2] ** 2, bounds).peak
    return function.optimal_value - function(peak).item(), len(X)


def swap_table(seeds, functions=FUNCTIONS):
    rows, ratios = [], []
    for name, problem in functions.items():
        stock, ours = (
            np.array(in_parallel(lambda s, p=problem, o=o: loop(p, o, s), [(s,) for s in seeds]))
            for o in (False, True)
        )
        regrets = [geometric_mean(runs[:, 0]) for runs in (stock, ours)]
        ratios.append(regrets[1] / regrets[0])
        cells = [
            f"{r:.2g} ({np.median(runs[:, 1]):.0f})" for r, runs in zip(regrets, (stock, ours))
        ]
        rows.append([name, *cells, f"{ratios[-1]:.2f}", f"{geometric_mean(ours[:, 2]):.2g}"])
        print(rows[-1], flush=True)
    rows.append(["**Geometric mean**", "", "", f"{geometric_mean(ratios):.2f}", ""])
    return table(["Function", "qLogNEI", "The swap", "Ratio", "`expected_regret`"], rows)


def main(args):
    return swap_table(range(100, 100 + args.seeds))
