"""The simulated likelihood beside a plain loop of the paper's bridge, and how its cost scales.

Usage: python benchmarks/diffusion_speed.py PRICES.csv
"""

import argparse
import math
import time

import numpy as np
import pandas as pd
import torch
from scipy import optimize

from estimators import smc

DT, SEEDS = 1 / 252, 50


def plain_bridge(x, theta, seed, substeps=10, paths=100):
    """The modified Brownian bridge for the CEV model, vectorised over transitions and paths."""
    generator, (drift, gamma, psi), h = torch.Generator().manual_seed(seed), theta, DT / substeps

    def log_normal(z, mean, sd):
        return -((z - mean) / sd).square() / 2 - sd.log() - math.log(2 * math.pi) / 2

    now, end, log_weight = x[:-1].expand(paths, -1), x[1:], 0.0
    for left in range(substeps, 0, -1):
        sd, after = gamma * now**psi * h**0.5, end
        if left > 1:
            mean, narrow = now + (end - now) / left, sd * math.sqrt(1 - 1 / left)
            after = mean + narrow * torch.randn(now.shape, generator=generator, dtype=x.dtype)
            log_weight = log_weight - log_normal(after, mean, narrow)
        log_weight, now = log_weight + log_normal(after, now + drift * now * h, sd), after
    return float((log_weight.logsumexp(0) - math.log(paths)).sum())


def timed(function):
    """Results over the seeds, and the median seconds."""
    results, seconds = [], []
    for seed in range(SEEDS):
        start = time.perf_counter()
        results.append(function(seed))
        seconds.append(time.perf_counter() - start)
    return np.array(results), np.median(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices")
    x = torch.tensor(pd.read_csv(parser.parse_args().prices)["Adj Close"].to_numpy())
    torch.set_num_threads(1)
    likelihood = smc.DiffusionLikelihood(smc.cev, x, dt=DT, proposal="lamperti")
    start = list(likelihood.rough_fit.values())
    theta = optimize.minimize(lambda t: -likelihood.exact(t), start, method="Nelder-Mead").x
    exact = likelihood.exact(theta)

    plain, plain_seconds = timed(lambda seed: plain_bridge(x, theta, seed))
    ours, seconds = timed(lambda seed: next(likelihood(theta, seed)))
    for name, values, spent in [("plain", plain, plain_seconds), ("ours", ours[:, 0], seconds)]:
        print(f"{name}: RMSE {np.sqrt(np.mean((values - exact) ** 2)):.2g}, {1e3 * spent:.1f} ms")

    theta = (0.5, -0.25, 1.0, 0.75)
    data = smc.ckls.simulate(theta, 2.0, steps=20_000, dt=0.1, seed=0, substeps=10)
    for proposal in ("lamperti", "bridge", "pedersen"):
        for n in (2000, 20_000)[: 1 if proposal == "pedersen" else 2]:
            ckls = smc.DiffusionLikelihood(
                smc.ckls, data[: n + 1], dt=0.1, proposal=proposal, substeps=4
            )
            items, spent = timed(lambda seed, ckls=ckls: next(ckls(theta, seed)))
            ratio = np.sqrt(np.mean(items[:, 1] ** 2)) / items[:, 0].std(ddof=1)
            print(f"{proposal}, N = {n}: {1e3 * spent:.1f} ms, reported / observed sd {ratio:.2f}")


if __name__ == "__main__":
    main()
