"""The two-line swap in BoTorch's own loop, against qLogNEI on BoTorch's test functions."""

import time
from functools import partial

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

from botorch_boop import PeakGP, RegretReduction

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


def both(run, seeds):
    """The runs of stock BoTorch, and ours."""
    return (np.array(in_parallel(run, [(ours, s) for s in seeds])) for ours in (False, True))


def swap_table(seeds):
    rows, ratios = [], []
    for name, problem in FUNCTIONS.items():
        stock, ours = both(partial(loop, problem), seeds)
        cells = [f"{geometric_mean(r[:, 0]):.2g} ({np.median(r[:, 1]):.0f})" for r in (stock, ours)]
        ratios.append(geometric_mean(ours[:, 0] / stock[:, 0]))
        rows.append([name, *cells, f"{ratios[-1]:.2f}", f"{geometric_mean(ours[:, 2]):.2g}"])
        print(rows[-1], flush=True)
    rows.append(["**Geometric mean**", "", "", f"{geometric_mean(ratios):.2f}", ""])
    return table(["Function", "qLogNEI", "The swap", "Ratio", "`expected_regret`"], rows)


def constrained_table(seeds):
    rows = []
    for label, runs in zip(["qLogNEI", "The swap"], both(constrained_loop, seeds), strict=True):
        means, errors = runs.mean(0), runs.std(0, ddof=1) / len(runs) ** 0.5
        cells = [f"{means[k]:.2f} ± {errors[k]:.2f}" for k in (1, 0)]
        rows.append([label, *cells, f"{np.median(runs[:, 2]):.0f}"])
    return table(["Method", "At the answer", "At the best feasible point tried", "Seconds"], rows)


def main(args):
    seeds = range(100, 100 + args.seeds)
    return swap_table(seeds) + constrained_table(seeds)
