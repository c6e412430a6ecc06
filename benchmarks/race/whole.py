"""Quiet estimates: what a whole search and its fresh run cost, against the best peer's arrival."""

import statistics

import numpy as np
import problems
import runners
from heats import heat
from report import EFFORT, REGRET, SECONDS, arrival, curves, last, number, table

# The peers that arrive first on each problem, and the multiples of the first estimate's effort at
# which they do. `--tune` tries all peers at all efforts instead, which takes hours.
BEST_PEERS = {
    "ridge": [("BoTorch LogEI", 1), ("PyBADS", 1)],
    "multimodal": [("BoTorch LogEI", 1), ("PyBADS", 6)],
    "six": [("PyBADS", 1)],
    "bridge": [("PyBADS", 1), ("Optuna GP", 1)],
    "medium": [("Optuna GP", 1), ("PyBADS", 1)],
    "large": [("PyBADS", 1)],
    "volatility": [("PyBADS", 1)],
    "election": [("BoTorch LogEI", 1), ("PyBADS", 1), ("Optuna GP", 1)],
}
# Stock BoTorch often misses on the first two, so its median needs more. The others are slow.
SHARE_OF_SEEDS = {"ridge": 2, "multimodal": 2, "large": 0.5, "volatility": 0.5}


def main(args):
    runners.warm_up()
    rows, ratios, panels = [], {False: [], True: []}, {}
    for name, build in problems.BUILDERS.items():
        problem, peers = build(args.data), BEST_PEERS[name]
        if args.tune:
            peers = [(peer, k) for peer in runners.PEERS for k in problem.efforts]
        seeds = max(2, int(args.seeds * SHARE_OF_SEEDS.get(name, 1)))
        runs = heat(problem, [("BOOP", 1), *peers], seeds)
        ours, best = runs["BOOP", 1], min(peers, key=lambda peer: arrival(runs[peer]))
        theirs = arrival(runs[best])
        both = arrival(ours) / theirs, last(ours, EFFORT) / theirs
        ratios[name in problems.HELD_OUT].append(both)
        rows.append(
            [
                f"{name} (held out)" if name in problems.HELD_OUT else name,
                f"{best[0]}, {number(theirs)}",
                *(f"{ratio:.2f}" for ratio in both),
                number(last(ours, SECONDS), 1),
                number(min(arrival(runs[peer], SECONDS) for peer in peers), 1),
                f"{sum(run[-1, REGRET] < runners.GOAL for run in ours)} of {seeds}",
            ]
        )
        print(rows[-1], flush=True)
        panels[name] = {method: traces for (method, _), traces in runs.items()}
    # A problem on which no peer arrives would make the mean 0, so it is left out.
    for held_out, label in ((False, "the others"), (True, "those held out")):
        means = [statistics.geometric_mean(r[r > 0]) for r in np.array(ratios[held_out]).T]
        rows.append([f"geometric mean of {label}", "", *(f"{m:.2f}" for m in means), "", "", ""])
    curves(panels).savefig(args.out / "regret.png", dpi=80)
    header = ["Problem", "Best peer's arrival", "Our arrival, over it", "Our whole search, over it"]
    return table([*header, "Our seconds", "Quickest peer's", "We end within 0.1"], rows)
