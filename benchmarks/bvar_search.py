"""How close the default search gets on the FRED-QD presets, and at what cost.

Usage: python benchmarks/bvar_search.py FRED_QD.csv

Regret is the reference optimum's log marginal likelihood less that of the point found, both from
long runs that are independent of the search.
"""

import argparse
import resource
import time

import numpy as np

from botorch_boop import EarlyStopping, maximize
from botorch_boop.cli.bvar_model import load_model
from botorch_boop.cli.bvar_objective import BOUNDS

# The optimum, how many seeds, and the standard error of the long runs.
CASES = {"medium": ((0.267, 0.400, 0.667), 10, 0.005), "large": ((0.51, 0.094, 1.48), 5, 0.025)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    path = parser.parse_args().file
    for preset, (optimum, seeds, stderr) in CASES.items():
        model = load_model(path, preset, end="2017Q2")
        long_run = EarlyStopping(tolerance=stderr)
        top = long_run.read(model.log_evidence(optimum, 1000)).value
        rows = []
        for seed in range(seeds):
            start = time.perf_counter()
            result = maximize(model.log_evidence, BOUNDS, seed=seed, progress=False)
            seconds = time.perf_counter() - start
            regret = top - long_run.read(model.log_evidence(result.x, 2000 + seed)).value
            rows.append((regret, len(result.history), result.effort, seconds))
        regrets, *costs = np.array(rows).T
        evaluations, sweeps, seconds = np.median(costs, axis=1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{preset}: regrets {np.sort(regrets).round(2)}; median {evaluations:.0f} evaluations, "
            f"{sweeps:,.0f} sweeps, {seconds:.1f} s; peak memory {peak:.2f} GB"
        )


if __name__ == "__main__":
    main()
