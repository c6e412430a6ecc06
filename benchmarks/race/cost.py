"""Does the cost model earn its place? Whole searches with it and without."""

from functools import partial

import numpy as np
from heats import heat
from hills import stream
from problems import Problem, noisy
from report import EFFORT, number, table
from scipy.special import expit


def hill(x):
    """Tilted, and wide enough for its flanks to differ in cost."""
    return -30 * (x[0] - 0.5) ** 2 - 60 * (x[1] - 0.4 - 0.3 * x[0]) ** 2 - 20 * (x[2] - 0.45) ** 2


def slow_mixing(x, seed):
    """Beyond x[0] = 0.55, the chain's autocorrelation time rises twentyfold."""
    return stream(hill, (1 + 19 * expit(30 * (float(x[0]) - 0.6))) ** 0.5, x, seed)


def dear_draws(x, seed):
    """A draw costs ten times as much at one side of the box as at the other."""
    for value, stderr, effort in stream(hill, 1.0, x, seed):
        yield value, stderr, effort * 10 ** float(x[0])


def main(args):
    uneven = partial(
        Problem, bounds=dict.fromkeys("abc", (0, 1)), regret=lambda x: -hill(x), efforts=()
    )
    cases = {
        "Slow mixing in part of the box": uneven(slow_mixing),
        "A draw's cost varies tenfold": uneven(dear_draws),
        "Even costs (logit3, sd 1)": noisy("logit3", 1.0),
    }
    rows = []
    for name, problem in cases.items():
        runs = heat(problem, [("No cost model", 1), ("BOOP", 1)], args.seeds)
        logs = np.log([[run[-1, EFFORT] for run in traces] for traces in runs.values()])
        change = logs[1] - logs[0]
        ratio, error = np.exp(change.mean()), change.std(ddof=1) / len(change) ** 0.5
        rows.append(
            [name, *map(number, np.exp(logs.mean(1))), f"{ratio:.2f} ± {ratio * error:.2f}"]
        )
    return table(["Problem", "Effort without", "With", "Ratio ± standard error"], rows)
