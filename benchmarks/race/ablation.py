"""What each optional part earns: whole searches without it, on problems that were not tuned on."""

from dataclasses import replace

import numpy as np
import problems
from inference import weak
from report import table
from runners import method_with
from searches import always, pooled, searches
from simulators import LOGIT_TOP, logit_log_density

from botorch_boop.models.peak.tuning import Tuning
from botorch_boop.search.tuning import Parts
from estimators import SimulatedLikelihood

NONE = (0.0, 1.0)
VARIANTS = {
    "Nothing": Parts(),
    "Bends": Parts(Tuning(bend=0.0)),
    "The output warp": Parts(Tuning(warp=0.0)),
    "The cubic and quartic terms": Parts(Tuning(cubic=NONE, quartic=NONE)),
    "The smooth and rough terms": Parts(Tuning(smooth=NONE, rough=NONE)),
    "The additive term": Parts(Tuning(additive=NONE)),
    "The edge term": Parts(Tuning(edge=NONE)),
    "Random steps": Parts(random_steps=False),
    "The audit": Parts(audit=False),
    "Probes of gaps and leads": Parts(survey=False),
    "Line scans": Parts(line_scans=False),
}
MOST_EVALUATIONS = 300


def mixed_logit():
    height, objective = weak.mixed_logit(24)[0], SimulatedLikelihood(logit_log_density)
    return problems.Problem(
        objective, weak.LOGIT_BOUNDS, lambda x: LOGIT_TOP - float(height(x)), ()
    )


# Each of these is meant for a kind of top that the problems of `main` lack.
SHAPES = [
    ("The smooth and rough terms", "cone", problems.noisy("cone", 0.03)),
    ("The additive term", "shelf", problems.noisy("shelf", 0.03)),
    ("The edge term", "rare_event", problems.noisy("rare_event", 0.3)),
    ("Random steps", "cone", problems.noisy("cone", 0.03)),
    ("Line scans", "components", problems.noisy("components", 0.5)),
    ("Gradients at the peak", "mixed logit", mixed_logit()),
]
WITHOUT = VARIANTS | {"Gradients at the peak": Parts(gradients_at_the_peak=False)}


def on_their_own_ground(seeds, shapes=SHAPES):
    """The mean regret, and the wrong endings, with and without each of those parts."""
    rows = []
    for label, hill, problem in shapes:
        cells = []
        for parts in (Parts(), WITHOUT[label]):
            (runs,) = searches({0: always(problem)}, seeds, method=method_with(parts)).values()
            cells.append(f"{runs['regret'].mean():.3f} ({(~runs['right']).sum()})")
        rows.append([label, hill, *cells])
        print(rows[-1], flush=True)
    return table(["Part", "Hill", "Mean regret (misses) with it", "Without"], rows)


def main(args):
    hills = ["inflated", "weibull", "student", "plateau"]
    cases = {name: always(problems.noisy(name, 0.3)) for name in hills}
    cases |= {name: always(problems.nist(args.data, name)) for name in ("Misra1b", "Chwirut1")}
    # Other seeds of these two were tuned on. Without them the survey would have nothing to find.
    cases |= {"narrow": problems.narrow, "mixture": always(problems.noisy("mixture", 0.3))}
    cases["plateau"] = always(replace(cases["plateau"](0), start=np.array([0.0, 0.4, 0.6])))
    cases["understated"] = always(problems.noisy("weibull", 0.3, claimed=1 / 3))
    rows, seeds = [], range(300, 300 + args.seeds)
    for label, parts in VARIANTS.items():
        each = searches(cases, seeds, method=method_with(parts), max_evaluations=MOST_EVALUATIONS)
        runs = pooled(each.values())
        if not rows:
            base = np.log(runs["items"])
        change = np.log(runs["items"]) - base
        ratio, error = np.exp(change.mean()), change.std(ddof=1) / len(change) ** 0.5
        wrong = runs["converged"] & ~runs["right"]
        noticed = each["understated"]["errors blamed"].sum()
        effort = f"{ratio:.2f} ± {ratio * error:.2f}"
        rows.append([label, effort, wrong.sum(), (~runs["converged"]).sum(), noticed])
        misses = {k: v["regret"][~v["right"]].round(2).tolist() for k, v in each.items()}
        print(rows[-1], {k: v for k, v in misses.items() if v}, flush=True)
    header = ["Left out", "Effort, over the default's", "Wrongly converged", "Not converged"]
    return table([*header, "Understatement noticed"], rows) + on_their_own_ground(
        range(400, 400 + 3 * args.seeds)
    )
