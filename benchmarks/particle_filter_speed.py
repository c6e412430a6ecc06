"""Stochastic volatility: our particle filter beside the `particles` package, at equal variance.

Usage: python benchmarks/particle_filter_speed.py PEER_PYTHON

`particles` needs an older NumPy, so PEER_PYTHON is an interpreter that has it. Cost is variance
times seconds, which does not depend on how long a method is run.
"""

import subprocess
import sys
import time

import numpy as np

THETA, LENGTH, SEEDS = {"mu": -0.5, "rho": 0.95, "sigma": 0.25}, 500, 100


def returns():
    rng, x = np.random.default_rng(0), [0.0]
    for shock in rng.normal(size=LENGTH - 1):
        x.append(THETA["rho"] * x[-1] + THETA["sigma"] * shock)
    return np.exp((THETA["mu"] + np.array(x)) / 2) * rng.normal(size=LENGTH)


def measure(name, run):
    run(SEEDS)  # Compilation and imports are not counted.
    start = time.process_time()
    values = np.array([run(seed) for seed in range(SEEDS)])
    seconds = (time.process_time() - start) / SEEDS
    cost = seconds * values.var(ddof=1)
    print(
        f"| {name} | {values.mean():.2f} | {values.std(ddof=1):.3f} | {seconds:.3f} "
        f"| {cost / 0.1**2:.2f} |",
        flush=True,
    )


def peer():
    import particles
    from particles import state_space_models as ssm

    model = ssm.Bootstrap(ssm=ssm.StochVol(**THETA), data=returns())

    def run(seed, n):
        np.random.seed(seed)  # noqa: NPY002 (the package draws from the global generator)
        smc = particles.SMC(fk=model, N=n, resampling="systematic", collect="off")
        smc.run()
        return smc.logLt

    for n in (4000, 8192, 32768):
        measure(f"particles, N = {n}", lambda seed, n=n: run(seed, n))


def ours():
    import torch

    from estimators import smc

    torch.set_num_threads(1)
    for n in (683, 1365, 5461):
        likelihood = smc.ParticleFilter(smc.stochastic_volatility, returns(), particles=n)
        measure(f"ours, 6 x {n}", lambda seed, f=likelihood: next(f(THETA, seed)).value)


if __name__ == "__main__":
    if sys.argv[1] == "--peer":
        peer()
    else:
        print("| Filter | Mean | Sd | Seconds | Seconds to an sd of 0.1 |\n|---|---|---|---|---|")
        ours()
        subprocess.run([sys.argv[1], __file__, "--peer"], check=True)
