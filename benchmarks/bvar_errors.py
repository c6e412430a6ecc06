"""The BVAR under t-sv errors: its speed, its standard errors, and its forecasts around 2020.

Usage: OMP_NUM_THREADS=1 python benchmarks/bvar_errors.py {speed,stderr,forecasts} FRED_QD_2023.csv
"""

import sys
import time
import warnings
from functools import cache
from itertools import islice

import numpy as np
import pandas as pd
from bvar_dense_errors import DenseErrors

from botorch_boop import EarlyStopping, maximize
from botorch_boop.cli.bvar.model import load_model
from estimators.bvar.hyperparameters import BOUNDS, ERROR_BOUNDS

# A point near the top, the standard error to reach, and the seconds after which a run is given up.
CASES = {
    "medium": ((0.2, 0.5, 1.0, 8, 0.9, 0.3), 0.1, 30),
    "large": ((0.5, 0.1, 1.5, 8, 0.9, 0.3), 0.3, 60),
}
SEEDS = 3


def load(path, preset, end, errors="t-sv"):
    return load_model(path, preset, end).with_errors(errors)


def speed(path):
    for preset, (x, target, patience) in CASES.items():
        model = load(path, preset, "2023Q1")
        streams = {"ours": lambda seed, m=model, x=x: m.log_evidence(x, seed)}
        streams["dense NumPy"] = DenseErrors(model, x).log_evidence
        for name, stream in streams.items():
            runs = []
            for seed in range(SEEDS):
                start = time.process_time()
                for item in stream(seed):
                    if (seconds := time.process_time() - start) > patience or item[1] <= target:
                        break
                runs.append((seconds, *item))
                if seconds > patience:
                    break
            print(
                preset, name, "seconds, value, stderr, sweeps:", np.mean(runs, 0).round(2).tolist()
            )
        for seed in range(SEEDS):
            start = time.process_time()
            found = maximize(model.log_evidence, BOUNDS | ERROR_BOUNDS, seed=seed, progress=False)
            print(f"{preset} search: {time.process_time() - start:.1f} s, {found}", flush=True)


def stderr(path):
    for preset, (x, *_) in CASES.items():
        model = load(path, preset, "2023Q1")
        runs = np.array([list(islice(model.log_evidence(x, seed), 3)) for seed in range(30)])
        reported = np.sqrt(np.mean(runs[..., 1] ** 2, 0))
        print(preset, "mean", runs[..., 0].mean(0).round(2), "reported", reported.round(3), end=" ")
        print("sd over reported", (runs[..., 0].std(0, ddof=1) / reported).round(2), flush=True)


def forecasts(path):
    @cache
    def tuned(end, errors):
        bounds = BOUNDS | (ERROR_BOUNDS if errors == "t-sv" else {})
        return maximize(load(path, "medium", end, errors).log_evidence, bounds, seed=0).x

    def band(end, errors, tuned_to):
        draws = load(path, "medium", end, errors).sample(tuned(tuned_to, errors), 0, draws=800)
        return draws.forecast(1)[["5%", "95%"]].to_numpy().T

    whole = load_model(path, "medium")
    last = str(whole.index[~whole.data.isnan().any(1).numpy()][-1])
    for errors in ("normal", "t-sv"):
        widths = [np.diff(band(end, errors, end), axis=0)[0] for end in ("2019Q4", last)]
        print(errors, f"one-step bands at {last} over 2019Q4:", (widths[1] / widths[0]).round(2))
        print("  their widths:", *(each.round(2) for each in widths))
        for trained, end in (("2009Q4", "2019Q4"), ("2020Q4", last)):
            whole = load(path, "medium", end, errors)
            origins = pd.period_range(trained, end, freq="Q")[:-1]
            stream = whole.log_score(tuned(trained, errors), 0, holdout=len(origins))
            score = EarlyStopping(tolerance=0.15).read(stream).value
            low, high = np.stack([band(str(each), errors, trained) for each in origins], 1)
            actual = whole.data[-len(origins) :].numpy()
            covered = ((low < actual) & (actual < high)).mean()
            print(
                f"  after {trained}: log score {score:.1f}, 90% bands cover {covered:.0%}",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"speed": speed, "stderr": stderr, "forecasts": forecasts}[sys.argv[1]](sys.argv[2])
