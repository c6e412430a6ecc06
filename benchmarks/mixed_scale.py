"""How a mixed model's time and memory grow with its groups, each of which has ten binary rows.

Usage: OMP_NUM_THREADS=1 python benchmarks/mixed_scale.py {iid,correlated}
"""

import resource
import sys
import time

import numpy as np
from scipy.special import expit

from estimators.glmm import Effect, MixedModel

if __name__ == "__main__":
    for groups in (1000, 10_000):
        rng, labels = np.random.default_rng(0), np.arange(10 * groups) % groups
        x, b = rng.normal(size=(len(labels), 3)), rng.normal(size=(2, groups))[:, labels]
        eta, effect = x @ [0.5, -0.3, 0.1] - 0.5 + b[0], Effect(labels)
        if sys.argv[1] == "correlated":
            eta += (0.3 * b[0] + 0.5 * b[1]) * x[:, 0]
            effect = Effect(labels, slope=x[:, 0], covariance="correlated")
        start = time.perf_counter()
        model = MixedModel(rng.binomial(1, expit(eta)), x, {"g": effect}, family="binomial")
        stderr = next(model.log_evidence()).stderr
        middle, least = time.perf_counter() - start, model.sample(seed=0, draws=200).min_ess
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{groups} groups: evidence ± {stderr:.3f} in {middle:.1f} s; least ESS {least:.0f} "
            f"after {time.perf_counter() - start:.1f} s in all; {peak:.2f} GB"
        )
