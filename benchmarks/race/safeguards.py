"""How often "converged" is wrong on awkward hills, with and without each of the safeguards.

Usage: python benchmarks/race/safeguards.py [SEEDS]

The race's hills are all close to quadratic at the top, so it shows only what these parts cost.
"""

import multiprocessing
import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))

import methods
import problems
import report

from botorch_boop.threads import cores, limited_threads


def banana(x):
    """Rosenbrock's curved valley."""
    a, b = 4 * x - 2
    return -((1 - a) ** 2) - 100 * (b - a**2) ** 2


def walls(x):
    """A Poisson regression whose box reaches millions of nats below the top."""
    z = 15 * (x - [0.3, 0.6, 0.45]) @ (np.eye(3) + 0.5 * np.eye(3, k=1))
    return 5 * (1 + z - np.exp(z)).sum()


def cone(x):
    """Straight flanks and a sharp top, as a robust loss has."""
    z = 40 * (x - [0.3, 0.6, 0.45]) @ (np.eye(3) + 0.5 * np.eye(3, k=1))
    return (0.3 - np.hypot(z, 0.3)).sum()


def shelf(x):
    """Flat on one side of the top and steep on the other, as a small variance's logarithm is."""
    ratio = (1 + np.exp(12 * (x - [0.55, 0.7, 0.4]))) / 2
    return np.array([5, 20, 80]) @ (1 - np.log(ratio) - 1 / ratio)


HILLS = {banana: 2, walls: 3, cone: 3, shelf: 3}
SEARCHES = ("BOOP", "No warp", "No doubt of far points", "No rough term")


def job(hill, search, seed):
    rows, converged = methods.run(problems.synthetic(hill, HILLS[hill], 0.03), search, seed)
    return converged, converged and rows[-1][report.REGRET] >= methods.GOAL


def main(seeds=50):
    def cell(hill, search):
        runs = pool.starmap(job, [(hill, search, seed) for seed in range(seeds)], 1)
        converged, wrong = np.sum(runs, 0)
        return f"{wrong} of {converged}"

    with multiprocessing.get_context("fork").Pool(cores()) as pool:
        rows = [[search, *(cell(hill, search) for hill in HILLS)] for search in SEARCHES]
    print(report.table(["Search", *(hill.__name__ for hill in HILLS)], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with limited_threads():
        main(*map(int, sys.argv[1:]))
