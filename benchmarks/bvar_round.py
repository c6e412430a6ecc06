"""What a forecast round costs, and how much its medians depend on the seed.

Usage: python benchmarks/bvar_round.py FRED_QD.csv seeds|tables|memory|origins
"""

import resource
import sys
import time
import warnings

import numpy as np

from botorch_boop import maximize
from botorch_boop.cli.bvar.model import load_model
from botorch_boop.threads import limited_threads
from estimators.bvar import evaluate

AT, END, HORIZON, RATE = (0.27, 0.4, 0.7), "2019Q4", 12, "FEDFUNDS"


def seeds(path):
    model = load_model(path, "medium", END)
    forecasts = [model.sample(AT, seed).forecast(HORIZON, seed=seed) for seed in range(8)]
    medians = np.array([each.loc["GDPC1", "median"] for each in forecasts])
    print(f"GDP growth's median moves by at most {np.ptp(medians, axis=0).max():.3f} over 8 seeds")


def tables(path, preset="medium"):
    draws = load_model(path, preset, END).sample(AT, 0)
    start = time.perf_counter()
    draws.paths(HORIZON)
    draws.forecast(HORIZON, conditions={RATE: [2, 2.5, 3, 3]}, shocks=[RATE])
    draws.variance_decomposition(HORIZON)
    draws.historical_decomposition()
    print(f"paths, a scenario and both decompositions: {time.perf_counter() - start:.1f} s")


def memory(path):
    tables(path, "large")
    print(
        f"the process peaked at {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
    )


def origins(path):
    def tune(past):
        return maximize(past.log_evidence, past.bounds, seed=0, progress=False).x

    start = time.perf_counter()
    scores = evaluate(load_model(path, "medium", END), tune, origins=80).scores()
    print(f"80 origins: {time.perf_counter() - start:.0f} s")
    print(scores.xs(1, level="horizon").groupby("model", sort=False)[["log_score"]].sum())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with limited_threads():
        globals()[sys.argv[2]](sys.argv[1])
