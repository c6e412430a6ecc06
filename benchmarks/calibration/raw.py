"""lme4's examples as they come, against posteriors that plain NumPy integrates.

The references share no code with the package. The coefficients are integrated out densely, or by
quadrature, and the rest by importance sampling from a wide t.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from r_examples import REFERENCE, load
from scipy import linalg, optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

from estimators.glmm import MixedModel
from estimators.imh import Draws

# For each reference example: y, any trials, the covariates, the groupings, and any random slope.
COLUMNS = [
    ("Reaction", None, ["Days"], ["Subject"], "Days"),
    ("Reaction", None, ["Days"], ["Subject"], None),
    ("Yield", None, [], ["Batch"], None),
    ("diameter", None, [], ["plate", "sample"], None),
    ("normexam", None, ["standLRT"], ["school"], "standLRT"),
    ("incidence", "size", ["period"], ["herd"], None),
    ("count", None, ["mined"], ["site"], None),
]


def log_sd_prior(log_sd):
    return log_sd - np.exp(log_sd)


def normal_density(y, x, groups, slope):
    """Of the logs of the sds, in units of y's, and the atanh of any correlation."""
    n, s = len(y), y.std()
    z = [pd.get_dummies(labels).to_numpy(float) for labels in groups]
    z += [] if slope is None else [z[0] * ((slope - slope.mean()) / slope.std())[:, None]]
    design = np.hstack([np.linalg.qr(x)[0] * n**0.5 * 2.5, *z])
    gram, pull = design.T @ design, design.T @ (y - y.mean()) / s
    sizes, p = [x.shape[1], *(each.shape[1] for each in z)], x.shape[1]

    def log_density(theta):
        sds = np.exp(theta[: len(z) + 1])
        root, total = np.diag(np.repeat([1, *sds[1:]], sizes)), log_sd_prior(np.log(sds)).sum()
        if slope is not None:
            rho, first = np.tanh(theta[-1]), np.arange(p, p + sizes[1])
            root[first + sizes[1], first] = rho * sds[2]
            root[first + sizes[1], first + sizes[1]] *= np.sqrt(1 - rho**2)
            total += np.log((1 - rho**2) / 2)
        factor = linalg.cholesky(root.T @ gram @ root / sds[0] ** 2 + np.eye(len(root)), lower=True)
        shift = linalg.solve_triangular(factor, root.T @ pull / sds[0] ** 2, lower=True)
        total -= n * np.log(2 * np.pi * (s * sds[0]) ** 2) / 2 + np.log(factor.diagonal()).sum()
        return total - (n / sds[0] ** 2 - shift @ shift) / 2

    return log_density, len(z) + 1 + (slope is not None), lambda theta: (s * np.exp(theta[0])) ** 2


def count_density(y, trials, x, labels):
    """Of the log sd of the groups, β, and without trials the log of 1 / √size."""
    nodes, weights = np.linspace(-7, 7, 71), stats.norm.pdf(np.linspace(-7, 7, 71)) / 5
    member, p, total = pd.get_dummies(labels).to_numpy(float), x.shape[1], y.sum() + 0.5
    level = np.log(total / (len(y) if trials is None else (trials - y).sum() + 0.5))
    prior = stats.multivariate_normal(level * np.eye(p)[0], 6.25 * np.linalg.inv(x.T @ x / len(y)))

    def log_density(theta):
        eta = x @ theta[1 : p + 1] + np.exp(theta[0]) * nodes[:, None]
        log_prior = prior.logpdf(theta[1 : p + 1]) + log_sd_prior(theta[0])
        if trials is None:
            size, log_prior = np.exp(-2 * theta[-1]), log_prior + log_sd_prior(theta[-1])
            rows = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
            rows = (
                rows + y * (eta - np.log(size)) - (y + size) * np.logaddexp(0, eta - np.log(size))
            )
        else:
            rows = np.log(special.comb(trials, y)) + y * eta - trials * np.logaddexp(0, eta)
        return log_prior + special.logsumexp(rows @ member, 0, b=weights[:, None]).sum()

    return log_density, 1 + p + (trials is None), lambda theta: np.exp(2 * theta[0])


@cache
def reference(number, draws=20_000):
    """The log evidence and the mean of one variance, each with its error; and that one's name."""
    response, trials, covariates, groups, slope = COLUMNS[number]
    data, normal = load(REFERENCE[number].data), REFERENCE[number].family == "normal"
    table = data[covariates] if normal else pd.get_dummies(data[covariates].astype(str)).iloc[:, 1:]
    y, x = (
        data[response].to_numpy(float),
        np.column_stack([np.ones(len(data)), table.astype(float)]),
    )
    if normal:
        slope = slope and data[slope].to_numpy(float)
        log_density, d, variance = normal_density(y, x, [data[name] for name in groups], slope)
    else:
        log_density, d, variance = count_density(
            y, trials and data[trials].to_numpy(), x, data[groups[0]]
        )
    top = optimize.minimize(lambda theta: -log_density(theta), np.full(d, -0.5))
    covariance = np.linalg.inv(-approx_hess(top.x, log_density, 1e-3))
    proposal = stats.multivariate_t(top.x, 1.5 * covariance, df=4, seed=0)
    points = proposal.rvs(draws)
    inside = abs(points).max(1) < 12
    logs = np.array(
        [log_density(x) if ok else -np.inf for x, ok in zip(points, inside, strict=True)]
    )
    weights = special.softmax(logs := logs - proposal.logpdf(points))
    values = np.array([variance(each) for each in points.clip(-12, 12)])
    evidence = special.logsumexp(logs) - np.log(draws), (weights @ weights - 1 / draws) ** 0.5
    mean = weights @ values, np.linalg.norm(weights * (values - weights @ values))
    return evidence, mean, "residual_variance" if normal else f"{groups[0]}_variance"


def scaled(number, seed):
    (evidence, error), (mean, other), name = reference(number)
    model = REFERENCE[number].model()
    row, (value, stderr, _) = (
        model.sample(seed).to_frame().loc[name],
        next(model.log_evidence(seed=seed)),
    )
    return max(
        abs(value - evidence) / np.hypot(stderr, error),
        abs(row["mean"] - mean) / np.hypot(row["stderr"], other),
    )


def with_the_papers_priors(number, fixed_sd):
    example = REFERENCE[number]
    return MixedModel.from_formula(
        example.formula, load(example.data), priors="paper", fixed_sd=fixed_sd
    )


def sleepstudy(fixed_sd, evidence, seed):
    """The priors are at odds with the data, and bend the posterior. `evidence` is by quadrature."""
    value, stderr, _ = next(with_the_papers_priors(0, fixed_sd).log_evidence(seed=seed))
    return abs(value - evidence) / stderr


def dyestuff(seed):
    """By quadrature, a second mode puts 0.079 of the batch variance above 100."""
    draws = with_the_papers_priors(2, 1e4).sample(seed)
    above = Draws({"p": 1.0 * (draws.posterior["Batch_variance"] > 100)}, 1.0, "")
    row = above.to_frame().loc["p"]
    return abs(row["mean"] - 0.079) / row["stderr"]


def cases(data=None):
    found = {f"{each.data}: {each.formula}": partial(scaled, i) for i, each in enumerate(REFERENCE)}
    return found | {
        "sleepstudy, the paper's priors": partial(sleepstudy, 10, -946.084),
        "sleepstudy, fixed_sd=1000": partial(sleepstudy, 1000, -906.867),
        "Dyestuff, fixed_sd=1e4": dyestuff,
    }
