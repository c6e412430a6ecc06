"""Whole searches on those of NIST's regressions that played no part in the design."""

import numpy as np
import problems
from nist import cell
from report import table
from searches import always, pooled, searches

# Nelson has two predictors and a transformed response, which `Regression` does not read.
NAMES = ("Chwirut2", "Misra1c", "Misra1d", "BoxBOD", "Eckerle4", "Bennett5", "Rat43", "Roszman1")
NAMES += ("MGH17", "Thurber", "Gauss2", "Gauss3")
MOST_EVALUATIONS = 500


def main(args):
    rows, every = [], []
    for name in NAMES:
        cases = {each: always(problems.nist(args.data, name, each)) for each in (False, True)}
        runs = searches(cases, range(args.seeds), max_evaluations=MOST_EVALUATIONS).values()
        rows.append([name, *map(cell, runs), *(f"{np.max(r['regret']):.2g}" for r in runs)])
        every.append(list(runs))
        print(rows[-1], flush=True)
    rows.append(["All", *(cell(pooled(each)) for each in zip(*every, strict=True)), "", ""])
    header = ["Problem", "First items by values (right/converged)", "With gradients"]
    return table([*header, "Worst regret by values", "With gradients"], rows)
