"""A digest of the history of each of many seeded runs, to show that a change leaves them alone.

Usage: python benchmarks/histories.py > before.txt, and then compare with the output after it.
"""

import hashlib
import warnings
from functools import partial

from race.hills import HILLS, stream
from race.sloped import sloped

from botorch_boop import confidence_region, maximize, sample_posterior


def noisy(name):
    return partial(stream, HILLS[name][0], 0.3), HILLS[name][1]


def bare(x, seed):
    return next(noisy("ridge")[0](x, seed))[0]


def walled(x, seed):
    return noisy("ridge")[0](x, seed) if x[0] < 0.6 else float("nan")


def with_intervals(objective, bounds, seed):
    return confidence_region(maximize(objective, bounds, seed=seed), objective, seed=seed)


def logit(name, **options):
    return partial(sloped, name, 0.3, 1, **options), HILLS[name][1]


OPEN = dict.fromkeys(HILLS["logit3"][1], (None, None))
RUNS = {
    "values": partial(maximize, *noisy("weibull")),
    "hills": partial(maximize, *noisy("multimodal")),
    "level": partial(maximize, *noisy("plateau"), x0=[0, 0.4, 0.6]),
    "no errors": partial(maximize, bare, HILLS["ridge"][1], max_evaluations=40),
    "failures": partial(maximize, walled, HILLS["ridge"][1], max_evaluations=40),
    "budget": partial(maximize, *noisy("six"), budget=8000),
    "constraint": partial(maximize, *noisy("ridge"), constraints=lambda x: 1.1 - x.sum()),
    "open": partial(maximize, noisy("logit3")[0], OPEN, plausible=dict.fromkeys(OPEN, (1, 2))),
    "gradients": partial(maximize, *logit("logit3")),
    "wrong gradients": partial(maximize, *logit("logit3", spoil=lambda g: 3 * g)),
    "late values": partial(maximize, *logit("logit3", silent_below=1000)),
    "many gradients": partial(maximize, *logit("logit15")),
    "paper": partial(maximize, *noisy("ridge"), method="paper", max_evaluations=6),
    "intervals": partial(with_intervals, *noisy("logit3")),
    "posterior": partial(sample_posterior, *noisy("logit3")),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, run in RUNS.items():
        for seed in range(2):
            rows = [(e.x.tolist(), e.value, e.effort) for e in run(seed=seed).history]
            digest = hashlib.sha256(repr(rows).encode()).hexdigest()[:12]
            print(f"{name}, seed {seed}: {len(rows)} evaluations, {digest}", flush=True)
