"""Effective draws a second on the election models: the nested sampler beside NumPyro's NUTS.

Usage: taskset -c 0 python benchmarks/election_nuts.py DATA_DIRECTORY

NUTS gets the same binomial cells and one core, and each of its usual set-ups is tried. Both sides
are timed from the table to the draws, and ArviZ gives both their least bulk ESS.
"""

import sys
import time
from pathlib import Path

import arviz
import jax
import numpy as np
import numpyro
import torch
from numpyro import distributions as dist
from paper_models import election_model, election_table

SEEDS, DRAWS = 3, 2000


def nuts(data, all_polls, seed, centred, dense):
    polls, fixed, groups = election_table(data, all_polls)
    cells = polls.groupby(fixed + groups)["vote"].agg(["sum", "size"]).reset_index()
    means = cells[fixed].mean().to_numpy()
    x = cells[fixed].to_numpy() - means
    codes = {name: np.unique(cells[name], return_inverse=True)[1] for name in groups}

    def model():
        # Centring the covariates spares NUTS the intercept's correlation with the slopes.
        beta = numpyro.sample("beta", dist.Normal(0, 1000**0.5).expand([len(fixed)]))
        eta = x @ beta + numpyro.sample("level", dist.Normal(means @ beta, 1000**0.5))
        for name, code in codes.items():
            sd = numpyro.sample(f"{name}_variance", dist.InverseGamma(1, 1)) ** 0.5
            effect = numpyro.sample(
                name, dist.Normal(0, sd if centred else 1).expand([code.max() + 1])
            )
            eta += (effect if centred else sd * effect)[code]
        trials, votes = cells["size"].to_numpy(), cells["sum"].to_numpy()
        numpyro.factor("votes", votes @ eta - trials @ jax.nn.softplus(eta))

    kernel = numpyro.infer.NUTS(model, dense_mass=dense)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    return {k: np.asarray(v) for k, v in mcmc.get_samples(group_by_chain=True).items()}


def nested(data, all_polls, seed):
    return election_model(data, all_polls).sample(seed, draws=DRAWS, chains=1).posterior


def main():
    torch.set_num_threads(1)
    samplers = {
        "Nested": nested,
        "NUTS, centred": lambda *a: nuts(*a, centred=True, dense=False),
        "NUTS, centred, dense mass": lambda *a: nuts(*a, centred=True, dense=True),
        "NUTS, non-centred, dense mass": lambda *a: nuts(*a, centred=False, dense=True),
    }
    print("| Polls | Sampler | Seconds | Least ESS | A second |\n|---|---|---|---|---|")
    for all_polls in (False, True):
        for name, sampler in samplers.items():
            rows = []
            for seed in range(SEEDS):
                start = time.perf_counter()
                posterior = sampler(Path(sys.argv[1]), all_polls, seed)
                seconds = time.perf_counter() - start
                ess = min(
                    float(v.min()) for v in arviz.ess(arviz.convert_to_dataset(posterior)).values()
                )
                rows.append((seconds, ess, ess / seconds))
            seconds, ess, rate = np.median(rows, axis=0)
            polls = "All" if all_polls else "Last"
            print(f"| {polls} | {name} | {seconds:.2f} | {ess:.0f} | {rate:.0f} |", flush=True)


if __name__ == "__main__":
    main()
