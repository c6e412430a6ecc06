"""Out-of-sample log scores of a BVAR, with customary hyperparameters and with tuned ones.

Usage: python benchmarks/bvar_forecasts.py FRED_QD.csv
"""

import sys
import warnings

from botorch_boop import EarlyStopping, maximize
from botorch_boop.cli.bvar.model import load_model
from estimators.bvar.hyperparameters import BOUNDS, CUSTOMARY, WithHyperprior

CASES = [("medium", "1989Q4"), ("medium", "1999Q4"), ("medium", "2009Q4"), ("large", "1999Q4")]


def main(path):
    searched = "By score | By evidence | Series | With hyperprior"
    print(f"| Model | Trained to | Quarters | (0.1, 0.5, 1) | (0.2, 0.5, 1) | {searched} |")
    print("|---" * 9 + "|")
    for preset, end in CASES:
        whole, training = load_model(path, preset, "2019Q4"), load_model(path, preset, end)
        holdout, evidence = whole.observations - training.observations, training.log_evidence
        each = dict.fromkeys(training.names, BOUNDS["lambda2"])
        each = {"lambda1": BOUNDS["lambda1"], **each, "lambda3": BOUNDS["lambda3"]}
        searches = [(training.log_score, BOUNDS), (evidence, BOUNDS), (evidence, each)]
        searches.append((WithHyperprior(evidence, len(training.names), 0.5), each))
        tuned = [maximize(*search, seed=0, tolerance=0.1).x for search in searches]
        stop = EarlyStopping(tolerance=0.15)
        scores = [stop.read(whole.log_score(at, 1, holdout=holdout)) for at in (*CUSTOMARY, *tuned)]
        cells = " | ".join(f"{each.value:.1f}" for each in scores)
        print(f"| {preset} | {end} | {holdout} | {cells} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
