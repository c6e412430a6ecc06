"""Are the BVAR's standard errors honest? Compare them with the spread over many seeds.

Run as ``OMP_NUM_THREADS=1 python benchmarks/bvar_stderr.py FRED_QD_CSV``. Bias is measured
against the mean of several long runs from other seeds.
"""

import argparse
from itertools import islice
from pathlib import Path

import numpy as np

from botorch_boop.cli.bvar.model import load_model

OPTIMA = {"medium": (0.267, 0.4, 0.667), "large": (0.51, 0.094, 1.48)}
CORNERS = [(5, 1, 0), (0.01, 0.01, 5)]
ITEMS = (1, 4)
LONG_RUNS = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fred_qd", type=Path)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--preset", choices=OPTIMA, help="default: both")
    args = parser.parse_args()

    print("| Model | λ | Long run | Item | Sweeps | Reported se | Sd / se | Bias / se |")
    print("|---|---|---|---|---|---|---|---|")
    for preset in [args.preset] if args.preset else OPTIMA:
        model = load_model(args.fred_qd, preset, "2017Q2")
        for lambdas in [OPTIMA[preset], *CORNERS]:
            long_runs = np.array(
                [
                    next(e for e in model.log_evidence(lambdas, seed) if e.effort >= 12_000)
                    for seed in range(args.seeds, args.seeds + LONG_RUNS)
                ]
            )
            truth, error = long_runs[:, 0].mean(), np.linalg.norm(long_runs[:, 1]) / LONG_RUNS
            streams = (model.log_evidence(lambdas, seed) for seed in range(args.seeds))
            runs = np.array([list(islice(stream, max(ITEMS))) for stream in streams])
            for item in ITEMS:
                values, stderrs, efforts = runs[:, item - 1].T
                reported = np.sqrt(np.mean(stderrs**2))
                print(
                    f"| {preset} | {', '.join(map(str, lambdas))} "
                    f"| {truth:.3f} ± {error:.3f} | {item} | {efforts.mean():,.0f} "
                    f"| {reported:.3f} | {values.std(ddof=1) / reported:.2f} "
                    f"| {(values.mean() - truth) / reported:+.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
