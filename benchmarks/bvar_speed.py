"""CPU time to a given standard error: the BVAR's default estimator against dense NumPy.

Run as ``OMP_NUM_THREADS=1 python benchmarks/bvar_speed.py FRED_QD_CSV``.
"""

import argparse
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

from bvar_dense import DenseBVAR

from botorch_boop.cli.bvar.model import load_model

CASES = {"medium": ((0.267, 0.4, 0.667), 0.02), "large": ((0.51, 0.094, 1.48), 0.1)}


def race(stream: Iterator[tuple[float, float, float]], target: float) -> tuple[float, float, float]:
    """Return the CPU seconds, value and effort at which the standard error reaches ``target``."""
    start = time.process_time()
    value, _, effort = next(item for item in stream if item[1] <= target)
    return time.process_time() - start, value, effort


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fred_qd", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--preset", choices=CASES, help="default: both")
    args = parser.parse_args()

    print("| Model | Standard error | Implementation | CPU seconds | Sweeps | Value | Speed-up |")
    print("|---|---|---|---|---|---|---|")
    for preset in [args.preset] if args.preset else CASES:
        lambdas, target = CASES[preset]
        model = load_model(args.fred_qd, preset, "2017Q2")
        dense = DenseBVAR(model, lambdas)
        # Neither side should pay for loading its libraries.
        next(model.log_evidence(lambdas, 0))
        next(DenseBVAR(load_model(), lambdas).log_evidence(0))
        runs = {"dense NumPy": [], "estimators": []}
        for seed in range(args.seeds):
            runs["dense NumPy"].append(race(dense.log_evidence(seed), target))
            runs["estimators"].append(race(model.log_evidence(lambdas, seed), target))
        baseline = statistics.mean(seconds for seconds, _, _ in runs["dense NumPy"])
        for name, results in runs.items():
            seconds, value, effort = map(statistics.mean, zip(*results, strict=True))
            print(
                f"| {preset} | {target} | {name} | {seconds:.2f} | {effort:,.0f} | {value:.2f} "
                f"| {baseline / seconds:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
