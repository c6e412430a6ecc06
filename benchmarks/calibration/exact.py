"""Made-up problems whose answers are known exactly."""

import math
from functools import partial

import numpy as np
import torch
from scipy import integrate, special, stats
from torch.distributions import constraints

from estimators import find_mode, imh, log_evidence, smc
from estimators.glmm import MixedModel

SCHOOLS = torch.tensor([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]]).double()


def normal(x, mean=0.0, sd=1.0):
    sd = torch.as_tensor(sd, dtype=torch.float64)
    return -((x - mean) / sd).square() / 2 - sd.log() - math.log(2 * math.pi) / 2


def funnel(x):
    """Neal's, with the log variance last."""
    return normal(x[..., -1], 0, 3) + normal(x[..., :-1], 0, (x[..., -1:] / 2).exp()).sum(-1)


def two_funnels(x):
    return funnel(x[..., :6]) + funnel(x[..., 6:] - 2)


def two_modes(x, apart=20.0):
    halves = (normal(x, centre).sum(-1) for centre in (-apart, apart))
    return torch.logaddexp(*halves) - math.log(2)


def unlike_modes(x):
    """A third of the mass is at a kink, and the rest at a top with no curvature."""
    kink = -(x - 12).abs().sum(-1) - x.shape[-1] * math.log(2)
    flat = -((x + 12) ** 4).sum(-1) - x.shape[-1] * math.log(2 * math.gamma(1.25))
    return torch.logaddexp(kink + math.log(1 / 3), flat + math.log(2 / 3))


def funnel_beside(x, other):
    """Half of the mass is in a funnel, and half in another density, far from it."""
    shift = torch.tensor([12.0] * (x.shape[-1] - 1) + [0.0])
    return torch.logaddexp(funnel(x + shift), other(x - shift)) - math.log(2)


def bell(x):
    return normal(x).sum(-1)


def banana(x):
    return normal(x[..., 0]) + normal(x[..., 1], x[..., 0] ** 2)


def cauchy(x):
    return -(math.pi * (1 + x.square())).log().sum(-1)


def schools(x, centred):
    """Rubin's eight schools, in (effects, μ, τ)."""
    theta, mu, tau = x[..., :8], x[..., 8:9], x[..., 9:]
    prior = normal(theta, mu, tau) if centred else normal(theta)
    data = normal(SCHOOLS[0], theta if centred else mu + tau * theta, SCHOOLS[1])
    rest = normal(mu, 0, 5) - (5 * math.pi / 2 * (1 + (tau / 5) ** 2)).log()
    return (prior + data).sum(-1) + rest[..., 0]


def schools_evidence():
    y, sd = SCHOOLS.numpy()

    def at(tau):
        marginal = stats.multivariate_normal.pdf(y, cov=25 + np.diag(sd**2 + tau**2))
        return marginal * stats.halfcauchy.pdf(tau, scale=5) * 1e14

    return math.log(integrate.quad(at, 0, np.inf)[0] / 1e14)


def evidence(density, d, seed, truth=0.0, **options):
    value, stderr, _ = next(log_evidence(density, d, seed=seed, **options))
    return abs(value - truth) / stderr


def mean(density, d, truth, seed):
    row = imh.sample(density, d, seed=seed).to_frame().iloc[-1]
    return abs(row["mean"] - truth) / row["stderr"]


def overdispersed(n, variance, seed, family="poisson"):
    """An effect for each observation: the posterior mean of their variance, and the evidence."""
    rng = np.random.default_rng(seed)
    eta = rng.normal(0, variance**0.5, n)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(5, special.expit(eta))
    counts, times = np.unique(y, return_counts=True)
    z, reach = np.linspace(-8, 8, 641), (550 / n) ** 0.5
    axes = (
        np.linspace(-0.7, 0.7, 41) * reach,
        math.log(variance) + np.linspace(-1.5, 1.5, 61) * reach,
    )
    intercept, logs = np.meshgrid(*axes)
    eta = intercept[..., None] + np.exp(logs / 2)[..., None] * z
    law = stats.poisson(np.exp(eta)) if family == "poisson" else stats.binom(5, special.expit(eta))
    joint = stats.norm.logpdf(intercept, 0, 10) - logs - np.exp(-logs)
    for count, each in zip(counts, times, strict=True):
        joint += each * np.log(law.pmf(count) @ stats.norm.pdf(z) * 0.025)
    truth = special.logsumexp(joint) + np.log(np.diff(axes[0])[0] * np.diff(axes[1])[0])

    trials = {} if family == "poisson" else {"trials": np.full(n, 5)}
    model = MixedModel(y, effects={"row": np.arange(n)}, family=family, **trials)
    row, (value, stderr, _) = (
        model.sample(seed).to_frame().loc["row_variance"],
        next(model.log_evidence(seed=seed)),
    )
    expected = (special.softmax(joint) * np.exp(logs)).sum()
    return max(abs(row["mean"] - expected) / row["stderr"], abs(value - truth) / stderr)


def unscaled_regression(unit, seed, method="lbfgs"):
    """Pay on height in their own units, from a random start. An error of one is 1e-4 nats."""
    rng = np.random.default_rng(0)
    height = rng.normal(67, 4, 1200)
    pay = unit * (-60000 + 1250 * height + rng.normal(0, 19000, 1200))
    top = -1200 * (np.log((pay - np.polyval(np.polyfit(height, pay, 1), height)).std()) + 0.5)

    def density(x):
        errors = torch.tensor(pay) - x[..., :1] - x[..., 1:2] * torch.tensor(height)
        return -1200 * x[..., 2] - errors.square().sum(-1) * (-2 * x[..., 2]).exp() / 2

    found = find_mode(density, 3, seed=seed, method=method)
    return (top - found.value) / 1e-4 if found.converged else math.inf


def local_level(noise=1.0, outlier=0.0):
    """A walk seen through noise: its particle filter, and the Kalman filter's log likelihood."""
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(size=100)) + noise * rng.normal(size=100)
    y[50] += outlier
    covariance = np.minimum.outer(*[np.arange(1, 101)] * 2) + noise**2 * np.eye(100)
    model = smc.StateSpaceModel(
        lambda n, p, g: torch.randn(n, generator=g, dtype=torch.float64),
        lambda x, p, t, g: x + torch.randn(len(x), generator=g, dtype=torch.float64),
        lambda y, x, p, t: normal(y, x, p["noise"]),
        {"noise": (1e-4, 10, "log")},
    )
    return smc.ParticleFilter(model, y), stats.multivariate_normal.logpdf(y, cov=covariance)


def filtered(noise, outlier, seed):
    likelihood, truth = local_level(noise, outlier)
    value, stderr, _ = next(likelihood([noise], seed))
    return abs(value - truth) / stderr


def cases(data=None):
    positive = {"constraints": [None] * 9 + [constraints.positive], "truth": schools_evidence()}
    return {
        "funnel, 10": partial(evidence, funnel, 10),
        "funnel, 10, draws": partial(mean, funnel, 10, 0.0),
        "funnel, 40": partial(evidence, funnel, 40),
        "two funnels": partial(evidence, two_funnels, 12),
        "schools, centred": partial(evidence, partial(schools, centred=True), 10, **positive),
        "schools, non-centred": partial(evidence, partial(schools, centred=False), 10, **positive),
        "two modes": partial(evidence, two_modes, 2),
        "unlike modes": partial(evidence, unlike_modes, 3),
        "unlike modes, draws": partial(mean, unlike_modes, 3, -4.0),
        "funnel beside a normal": partial(evidence, partial(funnel_beside, other=bell), 6),
        "funnel beside a funnel": partial(evidence, partial(funnel_beside, other=funnel), 6),
        "banana": partial(evidence, banana, 2),
        "cauchy": partial(evidence, cauchy, 3),
        "overdispersed, 550": partial(overdispersed, 550, 0.5),
        "overdispersed, 3000": partial(overdispersed, 3000, 0.5),
        "overdispersed, binomial": partial(overdispersed, 800, 4.0, family="binomial"),
        "unscaled regression": partial(unscaled_regression, 1.0),
        "unscaled regression, cents": partial(unscaled_regression, 100.0),
        "local level": partial(filtered, 1.0, 0.0),
        "local level, little noise": partial(filtered, 0.002, 0.0),
        "local level, outlier": partial(filtered, 1.0, 20.0),
    }
