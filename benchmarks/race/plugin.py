"""A plain loop over the public names, beside `maximize` and tuned stock BoTorch."""

import numpy as np
import problems
from heats import heat
from report import arrival, number, regret_within, table

BUDGET = 12_000
OURS = [("BOOP", 1), ("Plugin loop", 1)]


def main(args):
    stock = [("BoTorch LogEI", multiple) for multiple in (1, 2, 4)]
    runs = heat(problems.noisy("logit3", 1.0), OURS + stock, args.seeds, BUDGET)
    regrets = [
        [
            f"{method}, {multiple}×" if method == "BoTorch LogEI" else method,
            f"{np.median([regret_within(run, BUDGET) for run in traces]):.3f}",
        ]
        for (method, multiple), traces in runs.items()
    ]
    heats = {"logit3": runs}
    for name in ("ridge", "bridge"):
        heats[name] = heat(problems.BUILDERS[name](args.data), OURS, args.seeds)
    arrivals = []
    for name, each in heats.items():
        search, loop = (arrival(each[entry]) for entry in OURS)
        arrivals.append([name, number(search), number(loop), f"{loop / search:.2f}"])
    return table(["Method", f"Median regret at an effort of {BUDGET:,}"], regrets) + table(
        ["Problem", "`maximize` arrives", "The loop arrives", "Ratio"], arrivals
    )
