"""Is "converged" true, is `expected_regret` right, and are understated errors noticed?"""

import time
import warnings

import numpy as np
import problems
from heats import in_parallel
from report import number, table

from botorch_boop import maximize

# (hill, sd of a first estimate, share of the seeds). `logit30` and the hills after it are held out.
CASES = [
    *((hill, 0.03, 1) for hill in ("banana", "cone", "shelf")),
    *(("rare_event", sd, 1) for sd in (0.3, 1, 3)),
    ("walls", 1, 1),
    ("logit3", 3, 1),
    *((hill, 2, 0.4) for hill in ("components", "garch", "logit10")),
    ("logit20", 1, 0.2),
    ("logit30", 0.3, 0.2),
    *((hill, sd, 1) for hill in ("persistence", "inflated") for sd in (0.3, 2)),
]
UNDERSTATED = [("logit3", 1), ("rare_event", 0.3), ("cone", 0.1)]


def search(hill, sd, claimed, seed):
    problem, start = problems.noisy(hill, sd, claimed), time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = maximize(problem.objective, problem.bounds, seed=seed, progress=False)
    regret, searching = problem.regret(result.x.numpy()), sum(e.effort for e in result.history)
    return {
        "step": (time.perf_counter() - start) / len(result.history),
        "converged": result.reason == "converged",
        "right": result.reason == "converged" and regret <= result.tolerance,
        "regret": regret,
        "expected": result.expected_regret,
        "items": result.effort / 200,
        "fresh": 1 - searching / result.effort,
        "z": (result.value + regret) / result.stderr,
        "noticed": any("standard errors are" in str(each.message) for each in caught),
    }


def column(runs, name):
    return np.array([run[name] for run in runs])


def row(label, runs):
    return [
        label,
        f"{column(runs, 'right').sum()} of {column(runs, 'converged').sum()}",
        (~column(runs, "converged")).sum(),
        *(f"{column(runs, name).mean():.3f}" for name in ("regret", "expected")),
        number(np.median(column(runs, "items"))),
        number(1000 * np.median(column(runs, "step"))),
    ]


def main(args):
    rows, honest = [], []
    for hill, sd, share in CASES:
        jobs = [(hill, sd, 1.0, seed) for seed in range(100, 100 + round(share * args.seeds))]
        runs = in_parallel(search, jobs)
        rows.append(row(f"{hill}, sd {sd}", runs))
        honest += runs
        print(rows[-1], flush=True)
    jobs = [(*case, 1 / 3, seed) for case in UNDERSTATED for seed in range(100, 100 + args.seeds)]
    understated = in_parallel(search, jobs)
    rows += [row("All of those", honest), row("Errors understated threefold", understated)]
    header = ["Hill", "Converged and right", "Other endings", "Mean regret", "Mean expected"]
    audit = [
        [
            label,
            f"{column(runs, 'noticed').sum()} of {len(runs)}",
            f"{np.sqrt(np.mean(column(runs, 'z') ** 2)):.2f}",
            f"{column(runs, 'fresh').max():.0%}",
        ]
        for label, runs in (("Honest", honest), ("Understated threefold", understated))
    ]
    return table([*header, "Effort in first estimates", "ms a step"], rows) + table(
        ["Errors", "Warned of", "Value's error over its stderr, rms", "Largest fresh run"], audit
    )
