"""The BVARs, with a truth that serves for dozens of hyperparameters."""

from pathlib import Path

import torch
from problems import Problem
from scipy import optimize

from botorch_boop.cli.bvar.model import load_model
from botorch_boop.space.space import Space
from estimators.bvar.chains import Chains
from estimators.bvar.hyperparameters import BOUNDS

# The preset, its last quarter, its lags, whether each series has a λ2, and a start near the top.
BVARS = {
    "medium": ("medium", "2017Q2", 2, False, (0.267, 0.4, 0.667)),
    "large": ("large", "2017Q2", 2, False, (0.51, 0.094, 1.48)),
    "medium, series": ("medium", "2019Q4", 4, True, (0.27, 0.4, 0.8)),
    "large, series": ("large", "2017Q2", 2, True, (0.51, 0.094, 1.48)),
}


def bvar_problem(data, name):
    """The truth reweights fixed draws from near the top, so it is smooth, and L-BFGS climbs it."""
    preset, end, lags, each, (first, cross, decay) = BVARS[name]
    model = load_model(Path(data) / "fred_qd.csv", preset, end, lags)
    names = model.names if each else ["lambda2"]
    bounds = {**dict.fromkeys(["lambda1", *names, "lambda3"], BOUNDS["lambda2"])}
    bounds |= {name: BOUNDS[name] for name in ("lambda1", "lambda3")}
    space = Space(bounds)
    top = torch.tensor([first, *[cross] * len(names), decay], dtype=torch.float64)

    def reweighted(at, steps):
        chains = Chains(base := model._posterior(at), 16, torch.Generator().manual_seed(steps))
        chains.warm_up(None)
        runs = [(run.covariance, run.steady_state) for run in chains.run(steps)]
        draws = [
            (covariance, base.rows(steady_state))
            for run in runs
            for covariance, steady_state in zip(*run, strict=True)
        ]

        def parts(x):
            posterior = model._posterior(x)
            return (posterior.coefficients(*draw) for draw in draws)

        before = torch.cat([part.log_likelihood for part in parts(at)])

        def truth(x, scored=False):
            pairs = [(p.log_likelihood, p.score() if scored else None) for p in parts(x)]
            logs = torch.cat([pair[0] for pair in pairs]) - before
            slope = logs.softmax(0) @ torch.cat([pair[1] for pair in pairs]) if scored else None
            return float(logs.logsumexp(0)), slope

        return truth

    for steps, iterations in [(2, 25), (4, 15)] * each + [(60, 10)]:
        truth = reweighted(top, steps)

        def loss(u, truth=truth):
            value, slope = truth(x := space.from_unit(torch.tensor(u)), scored=True)
            return -value, -(slope * space.rates(x)).numpy()

        found = optimize.minimize(
            loss,
            space.to_unit(top),
            jac=True,
            bounds=[(0, 1)] * len(top),
            options={"maxiter": iterations},
        )
        top = space.from_unit(torch.tensor(found.x))
    return Problem(model.log_evidence, bounds, lambda x: -found.fun - truth(x)[0], ())
