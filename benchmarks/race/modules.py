"""A module's own parameters: our search against Adam, on a likelihood and on a network's loss."""

import time
from functools import partial

import numpy as np
import torch
from heats import in_parallel
from report import number, table
from torch import nn
from torch.distributions import Normal

from botorch_boop import maximize
from estimators import SimulatedLikelihood, SimulatedMean, with_module

RNG = np.random.default_rng(0)
DOSE = torch.from_numpy(RNG.uniform(-2, 2, (150, 1)))
NOISE = torch.from_numpy(RNG.normal(0, 0.3, (2, 150)))
RESPONSE = 1.5 * (2 * (DOSE[:, 0] + NOISE[0]) - 0.5).tanh() + NOISE[1]
NODES, WEIGHTS = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(60))
STEPS, DRAWS, RATES = 300, 64, (0.1, 0.3)


def network(width):
    return nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1)).double()


def given(net, z):
    return Normal(net(DOSE + 0.3 * z)[..., 0], 0.3).log_prob(RESPONSE)


def log_density(net, n, generator):
    return given(net, torch.randn(n, 150, 1, generator=generator))


def log_likelihood(net):
    return (
        (given(net, NODES[:, None, None]) + (WEIGHTS / WEIGHTS.sum()).log()[:, None])
        .logsumexp(0)
        .sum()
    )


def fit_to_a_sine(net, inputs):
    return -(net(inputs) - (2 * inputs).sin())[:, 0].square()


def scores(net, n, generator):
    return fit_to_a_sine(net, torch.randn(n, 1, generator=generator).double())


def mean_score(net):
    return fit_to_a_sine(net, NODES[:, None]) @ WEIGHTS / WEIGHTS.sum()


# The width, our class and its function, what Adam makes of that function's draws, and the truth.
JOBS = {
    "A likelihood, 4 parameters": (
        1,
        SimulatedLikelihood,
        log_density,
        lambda logs: logs.logsumexp(0).sum(),
        log_likelihood,
    ),
    "A network's loss, 25": (8, SimulatedMean, scores, torch.mean, mean_score),
}


def ours(job, net, seed):
    objective = job[1](with_module(net, job[2]))
    return maximize(objective, net, seed=seed, max_evaluations=300, progress=False).effort


def adam(rate, job, net, seed):
    optimiser, generator = torch.optim.Adam(net.parameters(), rate), torch.manual_seed(seed)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        (-job[3](job[2](net, DRAWS, generator))).backward()
        optimiser.step()
        schedule.step()
    return STEPS * DRAWS


METHODS = {"Ours": ours} | {f"Adam, at {rate}": partial(adam, rate) for rate in RATES}


def run(name, method, seed):
    torch.manual_seed(seed)
    net, start = network(JOBS[name][0]), time.perf_counter()
    effort = METHODS[method](JOBS[name], net, seed)
    return JOBS[name][4](net).item(), effort, time.perf_counter() - start


def main(args):
    rows, seeds = [], range(100, 100 + args.seeds)
    for name in JOBS:
        jobs = [(name, method, seed) for method in METHODS for seed in seeds]
        runs = np.reshape(in_parallel(run, jobs), (len(METHODS), len(seeds), 3))
        for method, (value, effort, seconds) in zip(METHODS, np.median(runs, 1), strict=True):
            regret = runs[..., 0].max() - value
            rows.append([name, method, f"{regret:.3f}", number(effort), f"{seconds:.1f}"])
            print(rows[-1], flush=True)
    return table(["Job", "Method", "Regret", "Draws", "Seconds"], rows)
