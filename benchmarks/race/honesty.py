"""Is "converged" true, is `expected_regret` right, and are understated errors noticed?"""

from dataclasses import replace
from functools import partial

import numpy as np
import problems
from hills import HILLS, skewed_stream
from report import number, table
from searches import always, pooled, searches

# Hills, with the sd of a first value, and of a first gradient where there is one.
TUNED = [("banana", 0.03), ("cone", 0.03), ("shelf", 0.03), ("rare_event", 0.3), ("walls", 1)]
TUNED += [("logit3", 3), ("garch", 1), ("components", 0.5), ("six", 0.3), ("persistence", 0.3)]
ABLATED = [(hill, sd) for hill in ("inflated", "weibull") for sd in (0.3, 2)]
ABLATED += [("student", 0.3), ("student", 1), ("logit15", 0.3)]
# No test and no choice has used these. One that is used must leave this list.
HELD_OUT = [(hill, sd) for hill in ("gumbel", "litters", "tobit") for sd in (0.3, 2)]
SKEWED = [("logit3", 1), ("rare_event", 0.3), ("weibull", 1)]
GRADIENTS = [("cone", 0.3, 3), ("garch", 1, 15), ("weibull", 1, 1), ("student", 1, 1)]
GRADIENTS += [("logit10", 1, 2), ("logit20", 1, 2), ("logit30", 1, 2)]
NIST = ["Misra1b", "DanWood", "Chwirut1", "Rat42", "Kirby2"]
UNDERSTATED = [("logit3", 1), ("rare_event", 0.3), ("cone", 0.1)]


def skewed(hill, sd):
    return replace(problems.noisy(hill, sd), objective=partial(skewed_stream, HILLS[hill][0], sd))


def row(label, runs):
    converged = runs["converged"]
    return [
        label,
        f"{runs['right'].sum()} of {converged.sum()}",
        (~converged).sum(),
        *(f"{runs[name][converged].mean():.3f}" for name in ("regret", "expected")),
        f"{runs['errors blamed'].sum()} and {runs['gradient blamed'].sum()} of {len(converged)}",
        f"{np.sqrt(np.mean(runs['z'] ** 2)):.2f}",
        number(1000 * np.median(runs["seconds"] / runs["evaluations"])),
    ]


def main(args):
    regressions = [(args.data, name, gradients) for name in NIST for gradients in (False, True)]
    groups = {
        "Hills that were tuned on": (problems.noisy, TUNED),
        "Hills of the ablation and the tests": (problems.noisy, ABLATED),
        "Held-out hills": (problems.noisy, HELD_OUT),
        "Skewed noise": (skewed, SKEWED),
        "With gradients": (problems.with_gradients, GRADIENTS),
        "NIST, with gradients and without": (problems.nist, regressions),
        "Errors understated threefold": (partial(problems.noisy, claimed=1 / 3), UNDERSTATED),
    }
    seeds, runs = range(200, 200 + args.seeds), {}
    for label, (build, cases) in groups.items():
        each = searches({case: always(build(*case)) for case in cases}, seeds)
        for case, these in each.items():
            print(row(case[-2:] if build is problems.nist else case, these), flush=True)
        runs[label] = pooled(each.values())
    *honest, understated = runs.items()
    rows = [
        row(*each) for each in [*honest, ("All those", pooled(dict(honest).values())), understated]
    ]
    hills = searches({"narrow": problems.narrow}, range(200, 224))["narrow"]
    header = ["Searches", "Right, of those converged", "Other endings", "Mean regret", "Expected"]
    header += ["Errors and gradient blamed", "Value's error over its stderr, rms", "ms a step"]
    found = (hills["regret"] < 0.5).sum()
    return table(header, rows) + f"The highest of three narrow hills was found in {found} of 24.\n"
