"""Simulation-based calibration (Talts and others, 2018).

Parameters are drawn from the prior and data from the model. The truth's rank among a right
sampler's draws is then uniform. A case gives the rarity, as a normal score, of the least uniform
of its statistics over some replications.
"""

from functools import partial

import numpy as np
import torch
from scipy import special, stats

from estimators import imh
from estimators.bvar import SteadyStateBVAR
from estimators.glmm import Effect, MixedModel


def rarity(replicate, count, seed):
    """`replicate(rng)` gives d true values, and `draws x d` draws of them."""
    rng, scores = np.random.default_rng(seed), []
    for _ in range(count):
        truth, draws = replicate(rng)
        scores.append(
            special.ndtri(((draws < truth).sum(0) + rng.random(len(truth))) / (len(draws) + 1))
        )
    scores = np.array(scores)
    shifted = 2 * stats.norm.sf(abs(scores.sum(0)) / count**0.5)
    spread = stats.chi2.cdf(np.square(scores).sum(0), count)
    least = np.r_[shifted, 2 * np.minimum(spread, 1 - spread)].min()
    return float(stats.norm.isf(min(1, least * 2 * scores.shape[1]) / 2))


def respond(family, eta, variance, rng):
    if family == "normal":
        return eta + rng.normal(0, variance**0.5, len(eta))
    return rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))


def mixed(family, groups, each, rng, correlated=False, crossed=0, draws=100, **options):
    rows, r = groups * each, 1 + correlated
    labels, x = rng.permutation(rows) % groups, rng.normal(size=rows)
    beta, design = rng.normal(0, 0.5, 2), np.column_stack([np.ones(rows), x])
    covariance = np.atleast_2d(stats.invwishart(r + 7, 3 * np.eye(r)).rvs(random_state=rng))
    b = rng.multivariate_normal(np.zeros(r), covariance, groups)
    eta, prior = design @ beta + (design[:, :r] * b[labels]).sum(1), {"shape": 4, "scale": 1.5}
    kind = {"slope": x, "covariance": "correlated"} if correlated else {}
    effects, other = {"g": Effect(labels, **prior, **kind)}, 1.5 / rng.gamma(4)
    if crossed:
        effects["h"] = Effect(second := rng.permutation(rows) % crossed, **prior)
        eta += rng.normal(0, other**0.5, crossed)[second]
    y = respond(family, eta, 1.5 / rng.gamma(4), rng)
    model = MixedModel(y, x, effects, family=family, fixed_sd=0.5, residual_prior=(4, 1.5))
    found = model.sample(int(rng.integers(2**31)), draws=draws, **options).posterior
    flat = {name: values.reshape(4 * draws, -1) for name, values in found.items()}
    pairs = [
        (beta, flat["fixed"]),
        (covariance.ravel(), flat["g_covariance" if correlated else "g_variance"]),
    ]
    # The effects' distance from their posterior means is sensitive to all their spreads at once.
    center, sd = flat["g"].mean(0), flat["g"].std(0)
    some = slice(min(b.size, 60))
    distances = [
        np.square((each - center) / sd)[..., some].sum(-1, keepdims=True)
        for each in (b.ravel(), flat["g"])
    ]
    pairs += [(b[0], flat["g"][:, :r]), distances]
    pairs += [([other], flat["h_variance"])] if crossed else []
    return np.hstack([pair[0] for pair in pairs]), np.hstack([pair[1] for pair in pairs])


def logit(d, rows, rng):
    design, beta = rng.normal(size=(rows, d)) * 2 / d**0.5, rng.normal(size=d)
    signed = torch.tensor(design * (2 * respond("binomial", design @ beta, 0, rng)[:, None] - 1))

    def density(x):
        return torch.nn.functional.logsigmoid(x @ signed.T).sum(-1) - x.square().sum(-1) / 2

    x = imh.sample(density, d, seed=int(rng.integers(2**31)), draws=250, restarts=0).posterior["x"]
    x = x.reshape(-1, d)
    return np.r_[beta[:2], beta @ beta], np.c_[x[:, :2], np.square(x).sum(1)]


def bvar(n, lags, rows, errors, rng):
    """The scales s of the prior are held at 1, where the model would take them from the data."""
    lambdas, x = (0.2, 0.5 / n**0.5, 1.0), {"normal": (), "t-sv": (6, 0.8, 0.3)}[errors]
    sd = np.where(np.eye(n), 0.2, 0.2 * lambdas[1]) / np.arange(1, lags + 1)[:, None, None]
    b, psi = rng.normal(0, sd), rng.normal(size=n)
    sigma = stats.invwishart(n + 2, np.eye(n)).rvs(random_state=rng)
    y, h = rng.normal(size=(rows, n)), rng.normal(0, 0.5)
    for t, shock in enumerate(rng.multivariate_normal(np.zeros(n), sigma, rows - lags), lags):
        scale = np.sqrt(np.exp(h) * 6 / rng.chisquare(6)) if x else 1
        y[t] = psi + sum(b[i] @ (y[t - 1 - i] - psi) for i in range(lags)) + scale * shock
        h = 0.8 * h + rng.normal(0, 0.3)
    truth = [b[0, 0, 0], b[0, 0, 1], psi[0], np.linalg.slogdet(sigma)[1]]
    if x:
        truth.append(y[rows // 2, 0])
        y[rows // 2, 0] = np.nan
    priors = {"steady_state_mean": 0, "steady_state_sd": 1, "sigma_prior": "proper"}
    model = SteadyStateBVAR(y, lags=lags, errors=errors, **priors)
    model._panel = model._reduce(rows, torch.ones(n).double())
    draws = model.sample((*lambdas, *x), int(rng.integers(2**31)), draws=200, chains=8)
    parts = [
        draws.coefficients[:, 0, 0, :2],
        draws.steady_state[:, 0],
        draws.covariance.logdet()[:, None],
    ]
    return np.array(truth), torch.cat(parts + ([draws.latent.cells] if x else []), 1).numpy()


def cases(data=None):
    plans = {
        "logit, 2": (partial(logit, 2, 20), 60),
        "logit, 100": (partial(logit, 100, 500), 4),
        "BVAR, 2": (partial(bvar, 2, 1, 30, "normal"), 40),
        "BVAR, 2, t-sv": (partial(bvar, 2, 1, 30, "t-sv"), 25),
        "BVAR, 20, t-sv": (partial(bvar, 20, 2, 150, "t-sv"), 5),
        "BVAR, 60": (partial(bvar, 60, 4, 300, "normal"), 1),
        "mixed, 10 groups": (partial(mixed, "poisson", 10, 5), 40),
        "mixed, 20 correlated": (partial(mixed, "normal", 20, 5, correlated=True), 25),
        "mixed, 200 pairs": (partial(mixed, "binomial", 200, 2), 25),
        "mixed, 200 correlated": (partial(mixed, "poisson", 200, 4, correlated=True), 10),
        "mixed, 300 crossed with 100": (partial(mixed, "poisson", 300, 2, crossed=100), 3),
        "mixed, 10,000 groups": (partial(mixed, "binomial", 10_000, 10), 1),
    }
    for method in ("imh", "imh-gibbs", "rw-gibbs", "block-rw-gibbs", "gibbs"):
        plans[method] = partial(mixed, "normal", 3, 20, method=method, draws=400), 5
    return {name: partial(rarity, *plan) for name, plan in plans.items()}
