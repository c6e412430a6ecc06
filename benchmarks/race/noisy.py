"""Noisy estimates: the regret that 1,000 first estimates buy, when each has an sd of 2."""

import statistics

import numpy as np
import problems
import runners
from heats import heat
from report import SECONDS, last, regret_within, table

BUDGET = 1000 * 200
HILLS = {"components": "", "garch": "", "logit10": "", "inflated": " (held out)"}
PEERS = [("PyBADS", 1), ("PyBADS", 6), ("CMA-ES", 1), ("CMA-ES", 3)]


def main(args):
    runners.warm_up()
    rows, ratios = [], []
    for name, note in HILLS.items():
        runs = heat(problems.noisy(name, 2.0), [("BOOP", 1), *PEERS], args.seeds, BUDGET)
        regret = {k: np.median([regret_within(run, BUDGET) for run in runs[k]]) for k in runs}
        ratios.append(regret["BOOP", 1] / min(regret[peer] for peer in PEERS))
        cells = [f"{regret[k]:.3f} ({last(runs[k], SECONDS):.1f} s)" for k in runs]
        rows.append([name + note, *cells, f"{ratios[-1]:.2f}"])
        print(rows[-1], flush=True)
    mean = statistics.geometric_mean(ratios)
    rows.append(["geometric mean", *[""] * (1 + len(PEERS)), f"{mean:.2f}"])
    peers = [f"{method}, {multiple}×" for method, multiple in PEERS]
    return table(["Hill", "BOOP", *peers, "Ours over the best"], rows)
