"""What each optional part earns: whole searches without it.

Parts are kept or deleted by these figures, so none of their problems is held out.
"""

from dataclasses import replace

import numpy as np
import problems
from inference import weak
from parts import without
from report import table
from searches import always, pooled, searches
from simulators import LOGIT_TOP, logit_log_density

from estimators import SimulatedLikelihood

IN_GENERAL = [
    "Nothing",
    "The bends of the axes",
    "The output warp",
    "The cubic and quartic terms",
    "The smooth and rough terms",
    "The curve along each axis",
    "The term close to a bound",
    "The audit",
    "The survey's probes",
]
MOST_EVALUATIONS = 300


def mixed_logit():
    height, objective = weak.mixed_logit(24)[0], SimulatedLikelihood(logit_log_density)
    return problems.Problem(
        objective, weak.LOGIT_BOUNDS, lambda x: LOGIT_TOP - float(height(x)), ()
    )


def from_the_shelf():
    return replace(problems.with_gradients("plateau", 0.1, 0.5), start=np.array([0.0, 0.4, 0.6]))


# Each kind of top that a part was made for: how to make it from a seed, and those parts.
GROUNDS = {
    "A cone": (lambda seed: problems.noisy("cone", 0.03), ["The smooth and rough terms"]),
    "A shelf": (lambda seed: problems.noisy("shelf", 0.03), ["The curve along each axis"]),
    "A rate near its bound": (
        lambda seed: problems.noisy("rare_event", 0.3),
        ["The term close to a bound"],
    ),
    "Steep walls": (lambda seed: problems.noisy("walls", 0.3), ["The output warp"]),
    "A top beyond a level stretch": (lambda seed: from_the_shelf(), ["Line scans"]),
    "Five hills": (
        lambda seed: problems.noisy("multimodal", 0.3),
        ["Leads from a GP for the box"],
    ),
    "Three narrow hills": (problems.narrow, ["Leads that explain far values"]),
    "A simulated mixed logit": (lambda seed: mixed_logit(), ["Gradients at the peak"]),
}


def searched(part, cases, seeds):
    with without(part):
        return searches(cases, seeds, max_evaluations=MOST_EVALUATIONS)


def effort_ratio(runs, base):
    change = np.log(runs["items"] / base["items"])
    ratio, error = np.exp(change.mean()), change.std(ddof=1) / len(change) ** 0.5
    return f"{ratio:.2f} ± {ratio * error:.2f}"


def in_general(data, seeds, parts=IN_GENERAL):
    hills = ["inflated", "weibull", "student", "mixture"]
    cases = {name: always(problems.noisy(name, 0.3)) for name in hills}
    cases |= {name: always(problems.nist(data, name)) for name in ("Misra1b", "Chwirut1")}
    cases["understated"] = always(problems.noisy("weibull", 0.3, claimed=1 / 3))
    rows, base = [], None
    for part in parts:
        each = searched(part, cases, seeds)
        runs = pooled(each.values())
        base = base or runs
        wrong, noticed = runs["converged"] & ~runs["right"], each["understated"]["errors blamed"]
        endings = wrong.sum(), (~runs["converged"]).sum(), noticed.sum()
        rows.append([part, effort_ratio(runs, base), *endings])
        print(rows[-1], flush=True)
    header = ["Left out", "Effort, over the default's", "Wrongly converged", "Not converged"]
    return table([*header, "Understatement noticed"], rows)


def on_their_own_ground(seeds, grounds=GROUNDS):
    def regret(runs):
        return f"{runs['regret'].mean():.3f} ({(~runs['right']).sum()})"

    rows = []
    for top in grounds:
        case, parts = GROUNDS[top]
        base = searched("Nothing", {top: case}, seeds)[top]
        for part in parts:
            runs = searched(part, {top: case}, seeds)[top]
            rows.append([part, top, regret(base), regret(runs), effort_ratio(runs, base)])
            print(rows[-1], flush=True)
    return table(["Part", "Top", "Mean regret (misses) with it", "Without", "Effort without"], rows)


def main(args):
    first = in_general(args.data, range(300, 300 + args.seeds))
    return first + on_their_own_ground(range(400, 400 + 2 * args.seeds))
