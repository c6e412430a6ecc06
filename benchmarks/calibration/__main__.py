"""Is each result right, warned of, or silently wrong?

Usage: python benchmarks/calibration [PART ...] [--data DIRECTORY] [--seeds N] [--only TEXT]

A part lists cases. A case maps a seed to the largest of its errors, in reported standard errors.
`lme4` and `raw` need Rscript with lme4, glmmTMB and mlmRev, and `posteriordb` the data directory.
"""

import argparse
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path

sys.path += [str(Path(__file__).parents[1]), str(Path(__file__).parents[1] / "race")]

import numpy as np
from heats import in_parallel

from botorch_boop.threads import limited_threads
from estimators import DoubtfulEstimateWarning

PARTS = ("exact", "posteriordb", "simulated", "lme4", "raw")


def judge(name, case, seed):
    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        z = case(seed)
    doubts = [str(each.message) for each in caught if each.category is DoubtfulEstimateWarning]
    print(f"{name}, {seed}: {z:.1f}, {time.perf_counter() - start:.1f} s", *doubts[:1], flush=True)
    return z < 4, bool(doubts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="")
    args, rows = parser.parse_args(), []
    for part in args.parts:
        with limited_threads():
            cases = import_module(f"calibration.{part}").cases(args.data)
            jobs = [
                (name, seed) for name in cases if args.only in name for seed in range(args.seeds)
            ]
            found = in_parallel(
                lambda name, seed, cases=cases: judge(name, cases[name], seed), jobs
            )
        right, warned = np.array(found).T
        kinds = right & ~warned, right & warned, ~right & warned, ~right & ~warned
        rows.append(f"| {part} | {' | '.join(str(kind.sum()) for kind in kinds)} |")
    print("| Part | Right | Right, with a warning | Wrong, with a warning | Silently wrong |")
    print("|---" * 5 + "|", *rows, sep="\n")
