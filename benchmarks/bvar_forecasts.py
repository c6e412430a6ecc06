"""Out-of-sample log scores of the medium BVAR, with tuned and with customary hyperparameters.

Usage: python benchmarks/bvar_forecasts.py FRED_QD.csv
"""

import sys
import warnings

from botorch_boop import EarlyStopping, maximize
from botorch_boop.cli.bvar_model import load_model
from botorch_boop.cli.bvar_objective import BOUNDS, CUSTOMARY


def main(path):
    whole = load_model(path, "medium", "2019Q4")
    print("| Trained to | Quarters | Customary | Tuned by evidence | Tuned by score |")
    print("|---|---|---|---|---|")
    for end in ("1989Q4", "1999Q4", "2009Q4"):
        training = load_model(path, "medium", end)
        holdout = whole.observations - training.observations
        tuned = [maximize(f, BOUNDS, seed=0).x for f in (training.log_evidence, training.log_score)]
        stop = EarlyStopping(tolerance=0.03)
        scores = [stop.read(whole.log_score(at, 1, holdout=holdout)) for at in (CUSTOMARY, *tuned)]
        cells = " | ".join(f"{each.value:.1f} ± {each.stderr:.2f}" for each in scores)
        print(f"| {end} | {holdout} | {cells} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
