"""The stock fits and the two simulation studies of Schneider, Craigmile and Herbei.

Usage: python benchmarks/diffusion_studies.py {ou,gcir,stocks} [--stocks DIRECTORY]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import optimize, special

from botorch_boop import confidence_region, maximize
from estimators import smc


def rmse(estimates, truth):
    return np.sqrt(np.square(np.array(estimates) - truth).mean(0))


def exact_fit(likelihood, start):
    options = {"xatol": 1e-6, "fatol": 1e-8, "maxiter": 5000}
    return optimize.minimize(
        lambda x: -likelihood.exact(x), start, method="Nelder-Mead", options=options
    )


def ou_study(sets):
    """Their Table 1. The data are exact draws, and the fit is told nothing of the density."""
    theta, dt, rng = np.array([2.0, -3.0]), 0.1, np.random.default_rng(0)
    keep, level = np.exp(theta[1] * dt), -theta[0] / theta[1]
    x = [level + rng.normal(size=sets) / np.sqrt(-2 * theta[1])]
    for shock in rng.normal(size=(1000, sets)) * np.sqrt((keep**2 - 1) / (2 * theta[1])):
        x.append(level + keep * (x[-1] - level) + shock)

    ours, exact, counts, covered, seconds = [], [], [], [], 0.0
    for seed, data in enumerate(np.array(x).T):
        start = time.perf_counter()
        likelihood = smc.DiffusionLikelihood(
            smc.ou, data, dt=dt, fixed={"gamma": 1.0}, proposal="lamperti"
        )
        result = maximize(likelihood, likelihood.bounds(), seed=seed, progress=False)
        region = confidence_region(result, likelihood, seed=seed)
        seconds += time.perf_counter() - start
        best = exact_fit(likelihood, theta)
        ours.append(result.x.numpy())
        exact.append(best.x)
        counts.append(len(result.history) + len(region.history))
        holds = [region.contains(theta, kind) for kind in ("likelihood", "wald")]
        covered.append([*holds, 2 * (-best.fun - likelihood.exact(theta)) < 5.991])
    print(f"RMSE {rmse(ours, theta).round(4)}, exact MLE {rmse(exact, theta).round(4)}")
    print(f"{np.mean(counts):.1f} evaluations and {seconds / sets:.1f} s a fit, with its region")
    print(f"coverage by likelihood ratio, Wald, and exact ratio: {np.mean(covered, 0)}")


def gcir_study(sets):
    """Their Table 2, on their scales: θ0, θ1, log γ and logit ψ."""

    def scaled(theta):
        return np.array([*theta[:2], np.log(theta[2]), special.logit(theta[3])])

    theta = [0.5, -0.25, 1.0, 0.75]
    paths = smc.ckls.simulate(theta, [2.0] * sets, steps=1000, dt=0.1, seed=0, substeps=100)
    ours, counts, start = [], [], time.perf_counter()
    for seed, data in enumerate(paths):
        likelihood = smc.DiffusionLikelihood(smc.ckls, data, dt=0.1)
        result = maximize(likelihood, likelihood.bounds(), seed=seed, progress=False)
        ours.append(scaled(result.x.tolist()))
        counts.append(len(result.history))
    print(f"RMSE {rmse(ours, scaled(theta)).round(3)}")
    print(
        f"{np.mean(counts):.1f} evaluations and {(time.perf_counter() - start) / sets:.1f} s a fit"
    )


def stocks(directory):
    for path in sorted(directory.glob("*.csv")):
        prices, gaps, seconds = pd.read_csv(path)["Adj Close"], [], []
        for seed in range(10):
            start = time.perf_counter()
            likelihood = smc.DiffusionLikelihood(smc.cev, prices, dt=1 / 252, proposal="lamperti")
            result = maximize(likelihood, likelihood.bounds(), seed=seed, progress=False)
            seconds.append(time.perf_counter() - start)
            gaps.append(likelihood.exact(result.x))
        top = -exact_fit(likelihood, result.x.numpy()).fun
        print(
            f"{path.stem}: maximum {top:.2f}, worst gap {top - min(gaps):.3f}, "
            f"median {np.median(seconds):.1f} s"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["ou", "gcir", "stocks"])
    parser.add_argument("--sets", type=int)
    parser.add_argument("--stocks", type=Path)
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("default")
    if args.study == "stocks":
        stocks(args.stocks)
    elif args.study == "ou":
        ou_study(args.sets or 100)
    else:
        gcir_study(args.sets or 30)
