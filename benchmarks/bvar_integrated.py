"""The medium BVAR with its hyperparameters integrated out: against quadrature, and out of sample.

Usage: python benchmarks/bvar_integrated.py FRED_QD_FILE
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.special import logsumexp, softmax

sys.path.append(str(Path(__file__).parent / "race"))

from heats import in_parallel

from botorch_boop import EarlyStopping, maximize, sample_posterior
from botorch_boop.cli.bvar.model import load_model
from botorch_boop.threads import limited_threads
from estimators.bvar.hyperparameters import BOUNDS

# A box in log λ1, log λ2 and λ3 that holds the mass.
LOW, HIGH = np.array([np.log(0.11), np.log(0.1), 0]), np.array([np.log(0.8), 0, 2.1])
ENDS, BLOCK, DRAWS = [f"{year}Q4" for year in range(1998, 2020, 3)], 12, 12


def by_quadrature(model, nodes=(9, 9, 9)):
    """The log evidence, and the λs' means and sds, by Gauss–Legendre."""
    rules = [np.polynomial.legendre.leggauss(n) for n in nodes]
    points, weights = (
        np.stack(np.meshgrid(*each, indexing="ij"), -1).reshape(-1, 3)
        for each in zip(*rules, strict=True)
    )
    at = LOW + (HIGH - LOW) * (points + 1) / 2
    at[:, :2] = np.exp(at[:, :2])
    logs = np.array([next(model.log_evidence(x, seed)).value for seed, x in enumerate(at)])
    logs += np.log(weights * (HIGH - LOW) / 2).sum(1) - np.log(np.log(500) * np.log(100) * 5)
    mean = softmax(logs) @ at
    return logsumexp(logs), mean, np.sqrt(softmax(logs) @ (at - mean) ** 2)


def fitted(model, seed):
    fit = maximize(model.log_evidence, BOUNDS, seed=seed, progress=False)
    return fit, sample_posterior(model.log_evidence, BOUNDS, seed=seed, warm_start=fit.history)


def gain(path, end):
    """The log score of the block up to `end`, by the posterior before it less that by its mode."""
    model = load_model(path, "medium", end)
    fit, posterior = fitted(load_model(path, "medium", str(model.index[-BLOCK - 1])), 0)

    def score(x, seed, stderr):
        return EarlyStopping(tolerance=stderr).read(model.log_score(x, seed, holdout=BLOCK)).value

    scores = [score(x, seed, 0.15) for seed, x in enumerate(posterior.draws[:DRAWS])]
    return logsumexp(scores) - np.log(DRAWS) - score(fit.x, DRAWS, 0.05)


def check(model, seed):
    if seed is None:
        return f"quadrature: log evidence, means, sds {by_quadrature(model)}"
    fit, found = fitted(model, seed)
    ratio = found.effort / fit.effort
    return f"{found}, {ratio:.1f} times the search; {found.draws.mean(0)}, {found.draws.std(0)}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with limited_threads():
        whole = load_model(Path(sys.argv[1]), "medium", "2017Q2")
        print(*in_parallel(lambda s: check(whole, s), [(s,) for s in (None, *range(8))]), sep="\n")
        gains = np.array(
            in_parallel(lambda end: gain(Path(sys.argv[1]), end), [(e,) for e in ENDS])
        )
    print(f"out of sample: {gains.sum():.1f} ± {gains.std(ddof=1) * len(gains) ** 0.5:.1f} nats")
