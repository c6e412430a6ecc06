"""Every estimator's gradient against a closed form, and its error against its own scatter."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import integrate, signal, stats

from estimators import fisher_gradient, log_evidence, smc
from estimators.bvar import SteadyStateBVAR
from estimators.glmm import MixedModel
from estimators.gradient import weighted_mean


def slope_of(function, x, step=1e-5):
    x = np.asarray(x, dtype=float)
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)


def item(stream, index=0):
    return next(itertools.islice(stream.with_gradients(), index, None))


def check(pairs, truth, slack=0.0):
    """The mean of (gradient, covariance) pairs is right, and their errors are honest."""
    gradients = np.array([gradient.numpy() for gradient, _ in pairs])
    reported = np.mean([covariance.diagonal().numpy() for _, covariance in pairs], 0) ** 0.5
    assert (np.abs(gradients.mean(0) - truth) < 4 * reported / len(pairs) ** 0.5 + slack).all()
    ratios = gradients.std(0, ddof=1) / reported
    assert 0.7 < ratios.min() <= ratios.max() < 1.4


def hierarchy(theta, x):
    """θ ~ N(x0, x1²), and y = 3 ~ N(θ, 1)."""
    return -(((theta[..., 0] - x[0]) / x[1]) ** 2 + (theta[..., 0] - 3) ** 2) / 2 - x[1].log()


AT = [1.0, 2.0]
TRUTH = slope_of(lambda x: stats.norm.logpdf(3, x[0], math.hypot(x[1], 1)), AT)


@pytest.mark.parametrize(("steps", "chains"), [(3000, 1), (600, 3), (40, 16)])
def test_the_helper_allows_for_autocorrelation(steps, chains):
    def draws(seed):
        shocks = np.random.default_rng(seed).normal(0, 0.19**0.5, (steps + 100, chains, 1))
        return 2.6 + 0.8**0.5 * signal.lfilter([1], [1, -0.9], shocks, axis=0)[100:]

    check([fisher_gradient(hierarchy, draws(seed), AT) for seed in range(80)], TRUTH)


@pytest.mark.parametrize(
    ("log_joint", "shape", "words"),
    [
        (hierarchy, (50,), "steps x k"),
        (lambda theta, x: hierarchy(theta, x).sum(), (50, 1), "one number for each"),
        (lambda theta, x: theta[:, 0] * x[0].item(), (50, 1), "no gradient by x"),
        (lambda theta, x: (theta[:, 0] * x[0]).sqrt(), (50, 1), "not finite"),
    ],
)
def test_the_helper_names_what_is_wrong(log_joint, shape, words):
    with pytest.raises(ValueError, match=words):
        fisher_gradient(log_joint, -torch.ones(shape), AT)


def test_a_weighted_means_covariance_is_the_jackknifes():
    rng = np.random.default_rng(0)
    draws, weights = rng.normal(size=(12, 2)), rng.uniform(0.5, 3, 12)
    without = [np.average(np.delete(draws, i, 0), 0, np.delete(weights, i)) for i in range(12)]
    mean, covariance = weighted_mean(torch.tensor(draws), torch.tensor(weights).log())
    assert mean.numpy() == pytest.approx(np.average(draws, 0, weights))
    assert covariance.numpy() == pytest.approx(11 * np.cov(without, rowvar=False, ddof=0))


@pytest.mark.slow
def test_any_density_with_hyperparameters():
    streams = [
        log_evidence(hierarchy, [2.0], seed=s, restarts=0, hyperparameters=AT) for s in range(50)
    ]
    check([item(stream)[3:] for stream in streams], TRUTH)
    assert item(streams[0])[:3] == next(streams[0])
    assert len(item(log_evidence(lambda t: -t.square().sum(-1), [1.0], seed=0))) == 3


@pytest.mark.slow
def test_a_mixed_models_variance():
    counts, groups = np.array([3, 5, 9, 12, 0, 1, 4, 2]), list("aabbccdd")
    model = MixedModel(counts, effects={"site": groups}, family="poisson", intercept=False)

    def exact(x):
        def joint(u, pair):
            return stats.poisson.pmf(pair, math.exp(u)).prod() * stats.norm.pdf(u, 0, x[0] ** 0.5)

        parts = (integrate.quad(joint, -9, 6, (pair,), epsabs=0) for pair in counts.reshape(4, 2))
        return sum(math.log(part[0]) for part in parts)

    check(
        [item(model.log_evidence([0.8], seed))[3:] for seed in range(50)],
        slope_of(exact, [0.8], 1e-3),
    )


@pytest.mark.slow
def test_the_bridge_against_eulers_closed_form():
    x, k, h = smc.ou.simulate([2, -3, 1], 0.5, steps=100, dt=0.1, seed=0).numpy(), 4, 0.025

    def euler(theta):
        powers = (1 + theta[1] * h) ** np.arange(k + 1)
        mean = x[:-1] * powers[k] + theta[0] * h * powers[:k].sum()
        return stats.norm.logpdf(x[1:], mean, theta[2] * (h * (powers[:k] ** 2).sum()) ** 0.5).sum()

    likelihood = smc.DiffusionLikelihood(smc.ou, x, dt=0.1, proposal="bridge", substeps=k)
    at = [1.0, -4.0, 1.2]
    check([item(likelihood(at, seed), 1)[3:] for seed in range(60)], slope_of(euler, at))
    assert item(likelihood(at, 0))[:3] == next(likelihood(at, 0))


@pytest.mark.parametrize("proposal", ["lamperti", "exact"])
@pytest.mark.slow
def test_a_diffusion_against_its_exact_density(proposal):
    x, at = smc.cir.simulate([1, -1, 0.4], 1.0, steps=100, dt=0.2, seed=0), [1.3, -1.5, 0.35]
    likelihood = smc.DiffusionLikelihood(smc.cir, x, dt=0.2, proposal=proposal, substeps=16)
    truth = slope_of(likelihood.exact, at)
    if proposal == "exact":
        assert item(likelihood(at, 0)).gradient.numpy() == pytest.approx(truth, rel=1e-4)
    else:  # Sixteen steps leave a little bias.
        check([item(likelihood(at, seed))[3:] for seed in range(40)], truth, slack=0.01)


@pytest.mark.slow
def test_the_particle_filter_against_kalmans_score():
    def noise(n, generator):
        return torch.randn(n, generator=generator, dtype=torch.float64)

    parts = {
        "initial": lambda n, theta, g: noise(n, g),
        "transition": lambda x, theta, t, g: (
            theta["rho"] * x + float(theta["sd"]) * noise(len(x), g)
        ),
        "log_observation": lambda y, x, theta, t: torch.distributions.Normal(
            x, theta["noise"]
        ).log_prob(y),
        "parameters": {"rho": (-1, 1), "sd": (0, 9, "log"), "noise": (0, 9, "log")},
    }
    y, at = np.random.default_rng(0).normal(0, 1.3, 25), [0.6, 0.7, 1.0]

    def kalman(theta):
        mean, variance, total = 0.0, 1.0, 0.0
        for each in y:
            spread = variance + theta[2] ** 2
            total += stats.norm.logpdf(each, mean, spread**0.5)
            mean = theta[0] * (mean + variance / spread * (each - mean))
            variance = theta[0] ** 2 * variance * theta[2] ** 2 / spread + theta[1] ** 2
        return total

    likelihood = smc.ParticleFilter(smc.StateSpaceModel(**parts, smooth=True), y)
    check([item(likelihood(at, seed))[3:] for seed in range(60)], slope_of(kalman, at))
    assert item(likelihood(at, 0)).value == pytest.approx(kalman(np.array(at)), abs=1)
    assert len(item(smc.ParticleFilter(smc.StateSpaceModel(**parts), y)(at, 0))) == 3


@pytest.fixture(scope="module")
def bvar():
    shocks = np.random.default_rng(0).normal(size=(70, 3)) @ np.triu(np.ones((3, 3)))
    data = signal.lfilter([1], [1, -0.5], shocks, axis=0)
    return SteadyStateBVAR(data, lags=2, steady_state_mean=0, steady_state_sd=1)


@pytest.mark.parametrize(
    ("objective", "at", "index"),
    [
        ("log_evidence", [0.2, 0.5, 1.0], 0),
        pytest.param("log_evidence", [0.2, 0.5, 1.0], 4, marks=pytest.mark.slow),
        pytest.param("log_evidence", [0.2, 0.3, 0.6, 1.5, 1.0], 1, marks=pytest.mark.slow),
        pytest.param("log_score", [0.2, 0.5, 1.0], 1, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_bvar_against_differences_of_its_values(bvar, objective, at, index):
    objective = getattr(bvar, objective)

    def value(x):
        return next(e for e in objective(x, 999) if e.effort > 4000).value

    items = [item(objective(at, seed), index) for seed in range(60)]
    noise = 4 * next(e for e in objective(at, 999) if e.effort > 4000).stderr / 0.03
    check([each[3:] for each in items], slope_of(value, at, 0.02), slack=noise)
    values, errors = np.array([each[:2] for each in items]).T
    assert np.mean((values - value(at)) ** 2) < 1.4**2 * np.mean(errors**2)


def test_chibs_method_has_the_gradient_too(bvar):
    first = item(bvar.log_evidence([0.2, 0.5, 1.0], 0, method="chib"))
    other = item(bvar.log_evidence([0.2, 0.5, 1.0], 5), 4)
    assert first.value == next(bvar.log_evidence([0.2, 0.5, 1.0], 0, method="chib")).value
    assert ((first.gradient - other.gradient).abs() < 5 * first.covariance.diagonal().sqrt()).all()
