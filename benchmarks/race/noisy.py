"""Noisy estimates: the regret that 1,000 first estimates buy, when each has an sd of 2."""

import statistics

import numpy as np
import problems
import runners
from heats import heat
from report import ESTIMATING, SECONDS, last, regret_within, table

BUDGET = 1000 * 200
HILLS = ("components", "garch", "logit10")
ABLATED = ("inflated", "weibull")
PEERS = [("PyBADS", 1), ("PyBADS", 6), ("CMA-ES", 1), ("CMA-ES", 3)]


def main(args):
    runners.warm_up()
    rows = []
    for label, names in (("the others", HILLS), ("those of the ablation", ABLATED)):
        ratios = []
        for name in names:
            runs = heat(problems.noisy(name, 2.0), [("BOOP", 1), *PEERS], args.seeds, BUDGET)
            regret = {k: np.median([regret_within(run, BUDGET) for run in runs[k]]) for k in runs}
            own = {k: last(runs[k], SECONDS) - last(runs[k], ESTIMATING) for k in runs}
            best, bads = (min(peers, key=regret.get) for peers in (PEERS, PEERS[:2]))
            ratios.append((regret["BOOP", 1] / regret[best], own["BOOP", 1] / own[bads]))
            cells = [f"{regret[k]:.3f} ({own[k]:.1f} s)" for k in runs]
            rows.append([name, *cells, *(f"{ratio:.2f}" for ratio in ratios[-1])])
            print(rows[-1], flush=True)
        means = [f"{statistics.geometric_mean(each):.2f}" for each in zip(*ratios, strict=True)]
        rows.append([f"geometric mean of {label}", *[""] * (1 + len(PEERS)), *means])
    peers = [f"{method}, {multiple}×" for method, multiple in PEERS]
    return table(["Hill", "BOOP", *peers, "Regret over the best", "Time over PyBADS's"], rows)
