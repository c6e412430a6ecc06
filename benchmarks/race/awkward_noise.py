"""Noise that grows with the fall, and noise that is not reported and varies."""

import numpy as np
from awkward import BARE, FURTHER_DOWN, dearest_hopeless_share
from heats import in_parallel
from report import table
from searches import always, searches

from botorch_boop import maximize


def hopeless_share(seed):
    result = maximize(FURTHER_DOWN.objective, FURTHER_DOWN.bounds, seed=seed, progress=False)
    return dearest_hopeless_share(result)


def main(args):
    shares = np.array(in_parallel(hopeless_share, [(seed,) for seed in range(200, 300)]))
    said = (
        f"A point 30 nats down took a tenth of the effort in {(shares >= 0.1).sum()} of 100 "
        f"searches, and {shares.max():.0%} at most.\n"
    )
    print(said, flush=True)
    rows, seeds = [], range(200, 200 + args.seeds)
    for label, runs in searches({k: always(v) for k, v in BARE.items()}, seeds).items():
        own = runs["seconds"] - runs["in the objective"]
        cells = [label, f"{runs['right'].sum()} of {runs['converged'].sum()}"]
        cells += [(~runs["converged"]).sum(), f"{runs['regret'].max():.3f}"]
        cells += [f"{np.sqrt(np.mean(runs['z'] ** 2)):.2f} ({np.abs(runs['z']).max():.1f})"]
        rows.append([*cells, f"{np.median(own):.1f} + {np.median(runs['in the objective']):.1f}"])
    header = ["Noise", "Right, of those converged", "Other endings", "Worst regret"]
    header += ["Value's error over `stderr`, rms (most)", "Own + objective's seconds"]
    return table(header, rows) + said
