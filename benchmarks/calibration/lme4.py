"""Three data sets of R's lme4 (Bates and others), against NumPyro's NUTS on the same posterior."""

import multiprocessing
from functools import partial

import numpy as np
import pandas as pd
from r_examples import load

from estimators.glmm import Effect, MixedModel
from estimators.imh import Draws


def problem(name):
    """The family, y, the covariates, the groupings, and any trials or slope."""
    data = load(f"lme4::{name}")
    if name == "cbpp":
        periods = pd.get_dummies(data["period"], drop_first=True)
        return "binomial", data["incidence"], periods, data[["herd"]], data["size"]
    if name == "grouseticks":
        fixed = pd.get_dummies(data["YEAR"], drop_first=True).assign(height=data["cHEIGHT"] / 36)
        return "poisson", data["TICKS"], fixed, data[["BROOD", "INDEX", "LOCATION"]], None
    return "normal", data["Reaction"] / 25, data[["Days"]], data[["Subject"]], data["Days"]


def nuts(name):
    """JAX does not survive a fork, so this runs in a process of its own."""
    import jax
    import numpyro
    from numpyro import distributions as dist
    from numpyro import sample

    numpyro.enable_x64()
    family, y, fixed, groups, extra = problem(name)
    design = np.column_stack([np.ones(len(y)), fixed.to_numpy(float)])

    def model():
        eta = design @ sample("fixed", dist.Normal(0, 10).expand([design.shape[1]]))
        for group, labels in groups.items():
            codes, levels = pd.factorize(labels, sort=True)
            if family == "normal":
                precision = sample("precision", dist.Wishart(3.0, np.eye(2) / 2))
                covariance = numpyro.deterministic(
                    f"{group}_covariance", jax.numpy.linalg.inv(precision)
                )
                b = sample(group, dist.MultivariateNormal(0, covariance).expand([len(levels)]))
                eta += (b[codes] * design).sum(1)
            else:
                sd = sample(f"{group}_variance", dist.InverseGamma(1, 1)) ** 0.5
                white = sample(f"white {group}", dist.Normal().expand([len(levels)]))
                eta += numpyro.deterministic(group, sd * white)[codes]
        if family == "normal":
            law = dist.Normal(eta, sample("residual_variance", dist.InverseGamma(1, 1)) ** 0.5)
        else:
            law = (
                dist.Poisson(jax.numpy.exp(eta))
                if extra is None
                else dist.Binomial(extra.to_numpy(), logits=eta)
            )
        sample("y", law, obs=y.to_numpy())

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=1000, num_samples=8000, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    return {k: np.array(v) for k, v in mcmc.get_samples(group_by_chain=True).items()}


def largest_error(name, reference, seed):
    """Over the fixed effects, the variances, and each grouping's first five groups."""
    family, y, fixed, groups, extra = problem(name)
    kind = {"slope": extra, "covariance": "correlated"} if family == "normal" else {}
    effects = {group: Effect(labels, **kind) for group, labels in groups.items()}
    model = MixedModel(y, fixed, effects, family=family, trials=extra if name == "cbpp" else None)
    found = model.sample(seed).posterior
    ours, theirs = (
        Draws({k: each[k][:, :, :5] if k in groups else each[k] for k in found}, 1.0, "").to_frame()
        for each in (found, reference)
    )
    return (abs(ours["mean"] - theirs["mean"]) / np.hypot(ours["stderr"], theirs["stderr"])).max()


def cases(data=None):
    names = ["cbpp", "grouseticks", "sleepstudy"]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        references = pool.map(nuts, names, 1)
    return {
        name: partial(largest_error, name, r) for name, r in zip(names, references, strict=True)
    }
