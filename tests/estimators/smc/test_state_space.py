"""Models as people write them, each against an exact likelihood."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats
from stand_in import pretended_gpu

from botorch_boop import maximize
from estimators.smc import ParticleFilter, StateSpaceModel, stochastic_volatility


def assert_matches(likelihood, theta, exact, precision=0.03):
    value, stderr, _ = next(e for e in likelihood(theta, 0) if e.stderr < precision)
    assert value == pytest.approx(exact, abs=4 * stderr)


def walk(noise):
    """A random walk in NumPy, which moves its states in place; its data; and their likelihood."""

    def transition(x, theta, t, generator):
        x += generator.normal(0, theta["sd"], len(x))
        return x

    model = StateSpaceModel(
        lambda n, theta, generator: generator.normal(0, theta["sd"], n),
        transition,
        lambda y, x, theta, t: stats.norm.logpdf(y, x, noise),
        {"sd": (0.1, 3)},
    )
    covariance = np.minimum.outer(*[np.arange(1, 21)] * 2) + noise**2 * np.eye(20)
    law = stats.multivariate_normal(cov=covariance)
    y = law.rvs(random_state=np.random.default_rng(0))
    return model, y, law.logpdf(y)


def test_numpy_functions():
    model, y, exact = walk(1.5)
    assert_matches(ParticleFilter(model, y), [1.0], exact)


def test_a_proposal_serves_observations_with_little_noise():
    def proposal(x, y, theta, t, generator):
        new = generator.normal(y, 0.001, len(x))
        return new, stats.norm.logpdf(new, x, theta["sd"]) - stats.norm.logpdf(new, y, 0.001)

    def first(n, y, theta, generator):
        return proposal(np.zeros(n), y, theta, 0, generator)

    model, y, exact = walk(0.001)
    guided = replace(model, proposal=proposal, first_proposal=first)
    value, stderr, _ = next(ParticleFilter(guided, y)([1.0], 0))
    assert stderr < 0.001
    assert value == pytest.approx(exact, abs=4 * stderr)


def generation(x, theta, t, generator):
    new = torch.binomial(x[:, 0], 1 - (-theta["beta"] * x[:, 1] / 60).exp(), generator=generator)
    return torch.stack([x[:, 0] - new, new], 1)


OUTBREAK = StateSpaceModel(
    lambda n, theta, g: generation(torch.tensor([[57.0, 3.0]]).double().repeat(n, 1), theta, 0, g),
    generation,
    lambda y, x, theta, t: torch.distributions.Binomial(x[:, 1], theta["rho"]).log_prob(y),
    {"beta": (0.3, 5, "log"), "rho": (0.05, 0.95)},
)
REPORTS = [5, 12, 8, 6, 2, 1, 0, 0, 0, 0]


def exact_outbreak(beta, rho):
    """The law of the susceptible and the infected, generation by generation."""
    k, law = np.arange(58), np.zeros((58, 58))
    law[57, 3] = 1
    catch = stats.binom.pmf(k, k[:, None, None], -np.expm1(-beta * k[:, None] / 60))
    for y in REPORTS:
        before_and_new = np.einsum("si,sin->sn", law, catch) * stats.binom.pmf(y, k, rho)
        law = np.stack([np.roll(before_and_new[:, n], -n) for n in k], 1)
    return math.log(law.sum())


def test_a_particle_outside_a_distributions_support_has_no_weight():
    assert exact_outbreak(2.653, 0.658) == pytest.approx(-11.31, abs=0.005)
    assert_matches(ParticleFilter(OUTBREAK, REPORTS), [2.653, 0.658], exact_outbreak(2.653, 0.658))


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_a_search_among_hopeless_points_counts_every_particle():
    drawn = []

    def initial(n, theta, generator):
        drawn.append(n)
        return OUTBREAK.initial(n, theta, generator)

    likelihood = ParticleFilter(replace(OUTBREAK, initial=initial), REPORTS)
    fit = maximize(likelihood, OUTBREAK.parameters, seed=0)
    assert sum(drawn) == fit.effort < 10**6
    assert exact_outbreak(*fit.x.tolist()) > -11.31 - 0.05


TIMES = np.array([0.5, 0.75, 2.0, 2.5, 3.0, 4.5])
PULL, MIXING = np.array([[0.0, 1.0], [-1.0, -0.5]]), np.array([[0.3, 0.0], [0.4, 0.8]])


def exact_spring(y, dt):
    """The Kalman filter of Euler's scheme, from (1, 0) at time 0."""
    mean, variance, total, step = np.array([1.0, 0]), np.zeros((2, 2)), 0.0, np.eye(2) + PULL * dt
    for gap, value in zip(np.diff(TIMES, prepend=0), y, strict=True):
        for _ in range(round(gap / dt)):
            mean, variance = step @ mean, step @ variance @ step.T + MIXING @ MIXING.T * dt
        if not np.isnan(value):
            total += stats.norm.logpdf(value, mean[0], (spread := variance[0, 0] + 0.09) ** 0.5)
            gain = variance[0] / spread
            mean, variance = mean + gain * (value - mean[0]), variance - np.outer(gain, variance[0])
    return total


@pytest.mark.parametrize("array", [np.asarray, torch.as_tensor])
def test_a_diffusion_with_two_components_at_uneven_times(array):
    model = StateSpaceModel.from_diffusion(
        lambda n, theta, generator: array(np.tile([1.0, 0.0], (n, 1))),
        lambda x, theta: x @ array(PULL.T),
        lambda x, theta: theta["sd"] * array(MIXING),
        lambda y, x, theta, t: -((y - x[:, 0]) ** 2 / 0.09 + math.log(2 * math.pi * 0.09)) / 2,
        {"sd": (0.1, 3)},
        times=TIMES,
        start=0,
        substeps=4,
    )
    y = [0.6, 0.9, np.nan, -0.8, -0.3, 0.7]
    assert_matches(ParticleFilter(model, y), [1.0], exact_spring(y, 0.125), 0.01)


ARRIVALS = StateSpaceModel.from_steps(
    lambda n, theta, generator: np.zeros((n, 2), int),
    lambda x, theta, time, dt, g: x + g.poisson(theta["rate"] * (time + dt / 2) * dt, (len(x), 1)),
    lambda y, x, theta, t: stats.binom.logpmf(y, x[:, 0], 0.5),
    {"rate": (0.1, 10)},
    times=TIMES,
    start=0,
    substeps=3,
    counters=[0],
    observe=lambda x, theta, t, generator: generator.binomial(x[:, 0], 0.5),
)
# Half of the arrivals in each gap are seen, and their rate is twice the time.
SEEN = np.diff(TIMES**2, prepend=0) / 2


def test_counters_start_again_after_each_observation():
    y = np.array([0, 1, np.nan, 2, 1, 4])
    exact = np.nansum(stats.poisson.logpmf(y, SEEN))
    assert_matches(ParticleFilter(ARRIVALS, y), [2.0], exact)


def test_simulated_series_have_the_models_law():
    states, y = ParticleFilter(ARRIVALS, np.zeros(6)).simulate([2.0], draws=4000)
    assert states[..., 0].cumsum(1).equal(states[..., 1])
    assert (abs(y.double().mean(0).numpy() - SEEN) < 4.5 * np.sqrt(SEEN / 4000)).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"times": [1, 1, 2]}, "times must rise, but row 1"),
        ({"times": np.arange(3).astype("datetime64[D]")}, "the model's own unit"),
        ({"times": [1, 2]}, "2 times, but the data 3 rows"),
        ({"start": 1.5}, "the first observation is at 1"),
        ({"counters": [2]}, r"the counters are columns \[2\]"),
        ({"drift": lambda x, theta: np.zeros(3)}, "the drift must fit"),
    ],
)
def test_a_mistake_is_named(change, cause):
    parts = {
        "initial": lambda n, theta, generator: np.zeros((n, 2)),
        "drift": lambda x, theta: -x,
        "diffusion": lambda x, theta: 1.0,
        "log_observation": lambda y, x, theta, t: -(x[:, 0] ** 2),
        "parameters": {"a": (0, 1)},
        "times": [1, 2, 3],
    }
    with pytest.raises(ValueError, match=cause):
        next(ParticleFilter(StateSpaceModel.from_diffusion(**parts | change), [0, 0, 0])([1], 0))


def test_the_filter_stays_on_its_datas_device():
    y, theta = torch.tensor([0.5, -1.0, 0.2, 2.0]), [0.0, 0.9, 0.2]
    here = next(ParticleFilter(stochastic_volatility, y)(theta, 0).with_gradients())
    with pretended_gpu() as gpu:
        likelihood = ParticleFilter(stochastic_volatility, y.to(gpu))
        there = next(likelihood(theta, 0).with_gradients())
        assert there.gradient.device == likelihood.simulate(theta)[1].device == gpu
        assert len(likelihood.states(theta, smoothed=True)) == len(likelihood.pointwise(theta))
    assert there.value == pytest.approx(here.value)


def long_series(rho, sd, noise, length):
    """An AR(1) in noise, with the exact log likelihood of its data."""

    def normal(n, generator):
        return torch.randn(n, generator=generator, dtype=torch.float64)

    def law(rho, sd):
        return linalg.toeplitz(sd**2 / (1 - rho**2) * rho ** np.arange(length)) + noise**2 * eye

    def exact(theta):
        factor = linalg.cholesky(law(*theta), lower=True)
        z = linalg.solve_triangular(factor, y, lower=True)
        return -z @ z / 2 - np.log(factor.diagonal()).sum()

    eye = np.eye(length)
    y = linalg.cholesky(law(rho, sd), lower=True) @ np.random.default_rng(0).normal(size=length)
    model = StateSpaceModel(
        lambda n, p, g: p["sd"] / (1 - p["rho"] ** 2).sqrt() * normal(n, g),
        lambda x, p, t, g: p["rho"] * x + p["sd"] * normal(len(x), g),
        lambda y, x, p, t: -(((y - x) / noise) ** 2) / 2,
        {"rho": (0, 0.999), "sd": (0.01, 3, "log")},
        smooth=True,
    )
    return ParticleFilter(model, y), exact


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "sd"), [(0.9, 0.4), (0.99, 0.1)])
def test_the_discounted_scores_error_covers_its_bias(rho, sd):
    likelihood, exact = long_series(rho, sd, 2.0, 400)
    at = np.array([rho, sd])
    slope = np.array([exact(at + step) - exact(at - step) for step in 1e-5 * np.eye(2)]) / 2e-5
    items = [next(likelihood(at, seed).with_gradients()) for seed in range(60)]
    misses = np.array([item.gradient.numpy() for item in items]) - slope
    reported = np.mean([item[4].diagonal().numpy() for item in items], 0) ** 0.5
    ratio = np.sqrt(np.square(misses).mean(0)) / reported
    assert ((ratio > 0.55) & (ratio < 1.5)).all()


def test_a_model_without_noise_has_an_exact_likelihood():
    model = StateSpaceModel.from_diffusion(
        lambda n, theta, generator: theta["start"] * np.ones(n),
        lambda x, theta, time=0.0: 0 * x + time,
        lambda x, theta: 0.0,
        lambda y, x, theta, t: stats.norm.logpdf(y, x, 0.3),
        {"start": (0, 2)},
        times=np.arange(40) / 8,
        substeps=1,
    )
    y = np.random.default_rng(0).normal(size=40)
    path = 1 + np.arange(40) * np.arange(-1, 39) / 128
    value, stderr, _ = next(ParticleFilter(model, y)([1.0], 0))
    assert (value, stderr) == pytest.approx((stats.norm.logpdf(y, path, 0.3).sum(), 0), abs=1e-8)


def test_a_function_that_writes_to_its_arguments_spoils_nothing():
    def erasing(y, x, theta, t):
        y[...] = 0
        return -(x**2)

    def scaling(x, theta, t, generator):
        theta["sigma"].mul_(1.01)
        return x

    model = replace(stochastic_volatility, log_observation=erasing)
    next((likelihood := ParticleFilter(model, [1.0, 2.0]))([0, 0.5, 1], 0))
    assert likelihood.data.tolist() == [1, 2]
    with pytest.raises(ValueError, match=r'changed theta\["sigma"\] in place'):
        next(ParticleFilter(replace(model, transition=scaling), [1.0, 2.0])([0, 0.5, 1], 0))


def test_single_precision_gives_no_gradient():
    def transition(*given):
        return stochastic_volatility.transition(*given).float()

    likelihood = ParticleFilter(replace(stochastic_volatility, transition=transition), [1.0, 2.0])
    assert len(next(likelihood([0, 0.5, 1], 0).with_gradients())) == 3


def test_a_series_of_parameters_is_read_by_its_labels():
    likelihood, theta = ParticleFilter(stochastic_volatility, [1.0]), {"sigma": 0.2, "rho": 0.9}
    theta["mu"] = 0.5
    assert next(likelihood(pd.Series(theta), 0)) == next(likelihood(theta, 0))
