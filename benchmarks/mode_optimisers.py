"""Gradient evaluations of our L-BFGS and of SciPy's, to come within 1e-6 of the maximum.

Usage: python benchmarks/mode_optimisers.py DATA_DIRECTORY
"""

import sys
from pathlib import Path

import numpy as np
import torch
from paper_models import election_model
from scipy import optimize

from estimators import find_mode

SEEDS = 10
OFF = dict.fromkeys(["tol_obj", "tol_rel_obj", "tol_rel_grad", "tol_param"], 0)


class ArrivedError(Exception):
    pass


def count(density, goal, run):
    """How many gradients `run` takes to reach `goal`; None if it ends in another mode."""
    calls = 0

    def watched(x):
        nonlocal calls
        calls += x.requires_grad
        if (value := density(x)) >= goal:
            raise ArrivedError
        return value

    try:
        run(watched)
    except ArrivedError:
        return calls
    return None


def scipy_run(density, start, history):
    def loss(x):
        x = torch.tensor(x, requires_grad=True)
        value = density(x)
        return -value.item(), -torch.autograd.grad(value, x)[0].numpy()

    options = {"maxcor": history, "ftol": 0, "gtol": 1e-9}
    optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)


def rosenbrock(x):
    return -(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def main():
    torch.set_num_threads(1)
    election, scales = election_model(Path(sys.argv[1]), False), torch.logspace(0, 4, 30).double()
    top = find_mode(election.log_density, election.dimension, method="newton").value
    problems = {
        "Rosenbrock, 2": (rosenbrock, 2, 0.0),
        "Rosenbrock, 20": (rosenbrock, 20, 0.0),
        "Quadratic, 30, condition 10,000": (lambda x: -x.square() @ scales, 30, 0.0),
        "Election, last poll": (election.log_density, election.dimension, top),
    }
    print("| Problem | Ours, history 5 | SciPy, 5 | Ours, 10 | SciPy, 10 |\n|---|---|---|---|---|")
    for name, (density, d, top) in problems.items():
        cells, starts = [], np.random.default_rng(0).uniform(-2, 2, (SEEDS, d))
        for m in (5, 10):
            for run in (
                lambda f, x, m=m: find_mode(f, x, history_size=m, iter=10_000, **OFF),
                lambda f, x, m=m: scipy_run(f, x, m),
            ):
                counts = [
                    count(density, top - 1e-6, lambda f, x=x, run=run: run(f, x)) for x in starts
                ]
                cells.append(f"{np.median([c or np.inf for c in counts]):.0f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
