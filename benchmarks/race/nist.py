"""NIST's nonlinear regressions: by values, with gradients, and by PyBADS at our effort."""

import numpy as np
import problems
from heats import heat
from nist_problems import NAMES
from report import number, regret_within, table
from searches import always, geometric_mean, searches


def cell(runs):
    return (
        f"{number(geometric_mean(runs['items']))} ({runs['right'].sum()}/{runs['converged'].sum()})"
    )


def main(args):
    rows, seeds = [], range(100, 100 + args.seeds)
    for name in NAMES:
        cases = {each: always(problems.nist(args.data, name, each)) for each in (False, True)}
        by_values, by_gradients = searches(cases, seeds).values()
        budget = 200 * geometric_mean(by_values["items"])
        (peer,) = heat(cases[False](0), [("PyBADS", 1)], args.seeds, budget).values()
        rows.append(
            [
                name,
                cell(by_values),
                cell(by_gradients),
                by_gradients["gradient blamed"].sum(),
                f"{np.median(by_values['regret']):.2g}",
                f"{np.median([regret_within(run, budget) for run in peer]):.2g}",
            ]
        )
        print(rows[-1], flush=True)
    header = ["Problem", "First items by values (right/converged)", "With gradients"]
    return table([*header, "Gradient blamed", "Our regret by values", "PyBADS's"], rows)
