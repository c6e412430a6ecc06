"""What early stopping adds to the swap: the same loop with streams, and at fixed efforts."""

import itertools
import math
from functools import partial

import numpy as np
import torch
from botorch.optim import optimize_acqf_discrete
from heats import in_parallel
from report import table
from searches import geometric_mean
from swap import FUNCTIONS, first_points

from botorch_boop import EarlyStopping, PeakGP, RegretReduction

# The burn-in of each evaluation, the budget, and the fixed efforts that are tried, all in draws.
TERMS = {"No burn-in": (0, 90, (1, 3)), "A burn-in of 5": (5, 600, (3, 8, 20))}
# One draw is this many times as noisy as a value in `swap.py`.
NOISIER = 2


def stream(problem, burn_in, x):
    (function, sd), total = problem, 0.0
    for n in itertools.count(1):
        total += (function(x) + NOISIER * sd * torch.randn(1)).item()
        yield total / n, NOISIER * sd / math.sqrt(n), burn_in + n


def next_point(model):
    """The best of many about the peak, which is several times as quick as `optimize_acqf`."""
    corners = torch.lerp(*model.trust_bounds, torch.rand(400, len(model.peak)).double())
    candidates = torch.lerp(model.peak, corners, torch.rand(400, 1).double())
    return optimize_acqf_discrete(RegretReduction(model), 1, candidates)[0]


def loop(problem, burn_in, budget, draws, seed):
    """The regret and the steps. Each point gets so many `draws`, or with None what it earns."""
    function, evaluate = problem[0], partial(stream, problem, burn_in)
    X = first_points(function, seed)
    stop = EarlyStopping(tolerance=math.inf, min_effort=burn_in + (draws or 1))
    seen = X.new_tensor([stop.read(evaluate(x))[:3] for x in X])
    while True:
        model = PeakGP(X, seen[:, :1], seen[:, 1:2] ** 2, function.bounds)
        if (left := budget - seen[:, 2].sum().item()) <= burn_in:
            return function.optimal_value - function(model.peak).item(), len(X)
        x = next_point(model)
        if draws is None:
            stop = EarlyStopping.from_model(model, x, min_effort=3 * burn_in, max_effort=left)
        X, seen = torch.cat([X, x]), torch.cat([seen, X.new_tensor([stop.read(evaluate(x))[:3]])])


def main(args):
    rows, seeds = [], range(100, 100 + args.seeds)
    for label, (burn_in, budget, fixed) in TERMS.items():
        for draws in (None, *fixed):
            jobs = [(p, burn_in, budget, draws, s) for p in FUNCTIONS.values() for s in seeds]
            runs = np.reshape(in_parallel(loop, jobs), (len(FUNCTIONS), len(seeds), 2))
            cells = [f"{geometric_mean(each):.2g}" for each in [*runs[..., 0], runs[..., 0]]]
            rows.append([label, draws or "Streams", *cells, f"{runs[..., 1].mean():.0f}"])
            print(rows[-1], flush=True)
    return table(["Evaluations", "Draws for each", *FUNCTIONS, "All", "Points"], rows)
