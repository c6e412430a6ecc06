"""Simpson's comparison of swarms, and the acceptance rates that their modes give.

Usage: python benchmarks/swarms.py DATA_DIRECTORY [REPLICATIONS]

Each swarm has 50 particles in a ring-3, and runs for 1,000 iterations from (−100, 100). A cell is
the median of how many nats it ends below Newton's mode, and the acceptance rate of Algorithm 1.
"""

import math
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from paper_models import county_model, election_model

from estimators import find_mode

SWARMS = {
    "PSO": {"method": "pso"},
    "BBPSOxp-MC": {"method": "bbpsoxp-mc"},
    "DI-PSO": {"method": "di-pso"},
    "AT-PSO, 0.3": {"method": "at-pso", "target_rate": 0.3},
    "AT-PSO, 0.5": {"method": "at-pso"},
    "AT-BBPSOxp-MC, 0.3": {"method": "at-bbpsoxp-mc", "target_rate": 0.3},
    "AT-BBPSOxp-MC, 0.5": {"method": "at-bbpsoxp-mc"},
}
METHODS = {
    **{name: {**options, "spread": 100, "iter": 1000} for name, options in SWARMS.items()},
    "BFGS, then AT-PSO": {"method": "at-pso", "bfgs_first": True, "iter": 1000},
    "BFGS": {"method": "bfgs"},
}


def acceptance(model, mode, seed):
    try:
        return model.sample(seed, method="imh", mode=mode, draws=1000, chains=1).acceptance
    except (ValueError, torch.linalg.LinAlgError):  # So far out that there is no approximation.
        return 0.0


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    data, seeds = Path(sys.argv[1]), range(int(sys.argv[2]) if sys.argv[2:] else 3)
    models = {
        f"{family.title()}, {covariance}": county_model(data, family, covariance)
        for family in ("lognormal", "poisson")
        for covariance in ("iid", "full")
    } | {"Last poll": election_model(data, False), "All polls": election_model(data, True)}
    tops = {}
    for name, model in models.items():
        near = find_mode(model.log_density, np.zeros(model.dimension), method="bfgs").x
        tops[name] = find_mode(model.log_density, near, method="newton", tol_rel_grad=0).value

    print(f"| Method | {' | '.join(models)} |\n|{'---|' * (len(models) + 1)}")
    for label, options in METHODS.items():
        cells = []
        for name, model in models.items():
            start = np.zeros(model.dimension)
            modes = [find_mode(model.log_density, start, seed=seed, **options) for seed in seeds]
            gap = max(0, np.median([tops[name] - mode.value for mode in modes]))
            rate = np.median([acceptance(model, m.x, seed) for seed, m in enumerate(modes)])
            cells.append(f"{round(gap, 2 if gap < 1 else 1 - int(math.log10(gap))):g}; {rate:.2f}")
        print(f"| {label} | {' | '.join(cells)} |", flush=True)
    rates = [f"{model.sample(0).acceptance:.2f}" for model in models.values()]
    print(f"| The nested proposal | {' | '.join(rates)} |")


if __name__ == "__main__":
    main()
