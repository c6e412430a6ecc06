"""Wrote the files beside it, with commit 48df43b installed. They must never be written again.

The other journals there are those of these commands, each with `--journal`:

    bvar.jsonl          boop bvar --draws 100
    evaluation.jsonl    boop bvar --evaluate 4 --retune 2 --horizon 2 --draws 20
    sde.jsonl           boop sde
"""

import pickle
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import LinearConstraint

import botorch_boop as boop

BOX = {"a": (-3, 3), "b": (0.1, 10, "log")}
OPEN = {"bounds": {"a": (None, None), "b": BOX["b"]}, "plausible": {"a": (-1, 0)}}
BELOW = LinearConstraint([[1, 1]], ub=6)


def height(x):
    return -5 * (x[0] - 1) ** 2 - 20 * np.log(x[1] / 2) ** 2


def objective(x, seed):
    return height(x.numpy()) + 0.05 * np.random.default_rng(seed).normal(), 0.05


def loss(x, seed):
    value, stderr = objective(x, seed)
    return -value, stderr


def sloped(x, seed):
    (a, b), noise = x.tolist(), 0.05 * np.random.default_rng([seed, 1]).normal(size=2)
    return *objective(x, seed), 1, np.add(noise, [10 - 10 * a, -40 * np.log(b / 2) / b]), 0.05


# Each pickle's settings, its objective, and the evaluations that it was told.
OPTIMIZERS = {
    "plain": ({"bounds": BOX, "seed": 0}, objective, 12),
    "finished": ({"bounds": BOX}, objective, 100),
    "gradients": ({"bounds": BOX, "seed": 1, "gradients": True}, sloped, 8),
    "open": ({**OPEN, "seed": 2, "minimize": True, "warm_start": [([0, 1], 14.6, 0.05)]}, loss, 14),
    "constrained": ({"bounds": BOX, "seed": 3, "constraints": BELOW, "x0": [0, 1]}, objective, 7),
    "paper": ({"bounds": BOX, "seed": 4, "method": "paper", "max_evaluations": 8}, objective, 5),
    "skbo": ({"bounds": BOX, "seed": 4, "method": "skbo", "max_evaluations": 23}, objective, 21),
    "journalled": ({"bounds": BOX, "journal": "journalled.jsonl", "label": "it"}, objective, 9),
}


def write_pickles():
    for name, (settings, function, count) in OPTIMIZERS.items():
        with boop.Optimizer(**settings) as optimizer:
            while len(optimizer.history) < count and not optimizer.done:
                trial = optimizer.ask()
                optimizer.tell(trial, *trial.run(function))
            # With it goes its result, or the trial that is under way.
            other = optimizer.result(function) if optimizer.done else optimizer.ask()
            rows = [
                (e.x.tolist(), e.value, e.forecast and e.forecast.purpose)
                for e in optimizer.history
            ]
            Path(f"{name}.pickle").write_bytes(pickle.dumps((other, optimizer, rows)))


def write_journals():
    result = boop.maximize(objective, BOX, seed=0, journal="goals.jsonl")
    boop.confidence_region(result, objective)
    boop.sample_posterior(objective, BOX, seed=0, journal="goals.jsonl")
    boop.maximize(sloped, BOX, seed=0, journal="gradients.jsonl")
    boop.minimize(loss, **OPEN, seed=0, journal="open.jsonl", max_evaluations=14)


def write_state():
    X = 5 * torch.rand(20, 2, generator=torch.Generator().manual_seed(0)).double() + 0.5
    Y = torch.tensor([[objective(x, seed)[0]] for seed, x in enumerate(X)])
    bounds = torch.tensor([[0.5, 0.5], [5.5, 5.5]]).double()
    model = boop.PeakGP(X, Y, torch.full_like(Y, 0.05**2), bounds)
    near = model.peak + torch.tensor([[0, 0], [0.3, 0], [0, -0.3]])
    seen = {"peak": model.peak, "X": near, "mean": model.posterior(near).mean}
    torch.save({"state": model.state_dict(), **seen}, "peak_gp.pt")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write_pickles()
    write_journals()
    write_state()
