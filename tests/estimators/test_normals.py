"""Quasi-random normals, and random numbers that stay in step."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

from estimators import SimulatedLikelihood, SimulatedMean

Y = np.random.Generator(np.random.PCG64(0)).normal(0.3, 1.2, 40)


def density(x, z):
    """Y is x[0] + x[1] z + a standard normal. z has a column for each unit, or one for all."""
    latent = x[0] + x[1] * z.reshape(len(z), -1)
    y = torch.from_numpy(Y) if isinstance(z, torch.Tensor) else Y
    return -((y - latent) ** 2) / 2 - math.log(2 * math.pi) / 2


def exact(x):
    return stats.norm.logpdf(Y, x[0], np.hypot(1, x[1])).sum()


def item(stream, index):
    return next(itertools.islice(stream, index, None))


def z_scores(errors, stderrs):
    z = np.array(errors) / np.array(stderrs)
    return z.mean(0), np.sqrt(np.square(z).mean(0))


@pytest.mark.parametrize("shape", [40, (40, 1), (1, 40), 1])
@pytest.mark.rate(0.9)
def test_a_likelihoods_errors_are_honest_and_far_smaller(shape):
    x, likelihood = [0.0, 0.7], SimulatedLikelihood(density, normals=shape)
    values, stderrs, efforts = np.array([item(likelihood(x, seed), 2) for seed in range(60)]).T
    bias, rms = z_scores(values - exact(x), stderrs)
    assert abs(bias) < 0.5
    assert 0.5 < rms < 1.3
    assert efforts.max() <= 260

    def drawn(x, n, generator):
        return density(x, generator.standard_normal((n, 40)))

    plain = next(e for e in SimulatedLikelihood(drawn)(x, 0) if e.effort > 200)
    assert values.std() < plain.stderr / 2


@pytest.mark.parametrize("shape", [40, 1])
@pytest.mark.rate(0.9)
def test_its_gradients_are_honest_too(shape):
    x, likelihood = np.array([0.0, 0.7]), SimulatedLikelihood(density, normals=shape)
    slope = np.array([(exact(x + h) - exact(x - h)) / 2e-5 for h in 1e-5 * np.eye(2)])
    items = [item(likelihood(x, seed).with_gradients(), 2) for seed in range(40)]
    errors = [each.gradient.numpy() - slope for each in items]
    bias, rms = z_scores(errors, [each.covariance.diagonal().sqrt().numpy() for each in items])
    assert np.abs(bias).max() < 0.7
    assert 0.5 < rms.min() <= rms.max() < 1.6


@pytest.mark.rate(0.9)
def test_units_that_mix_their_normals_are_not_taken_to_be_independent():
    def mixed(x, z):
        return density(x, (3 * z[:, :1] + z) / np.where(np.arange(40), 10**0.5, 4))

    likelihood, x = SimulatedLikelihood(mixed, normals=40), [-0.5, 0.7]
    values, stderrs, _ = np.array([item(likelihood(x, seed), 2) for seed in range(60)]).T
    assert 0.5 < z_scores(values - exact(x), stderrs)[1] < 1.4


def test_groups_that_agree_do_not_make_a_step_exact():
    objective = SimulatedMean(lambda x, z: 1.0 * (z[:, 0] > 2.88), normals=1, first_draws=4096)
    assert all(next(objective([0.0], seed)).stderr > 0 for seed in range(20))


@pytest.mark.rate(0.9)
def test_a_means_errors_are_honest_and_far_smaller():
    objective = SimulatedMean(lambda x, z: np.maximum(x[0] + z.sum(1), 0), normals=3)
    values, stderrs, _ = np.array([item(objective([0.0], seed), 2) for seed in range(150)]).T
    bias, rms = z_scores(values - (3 / 2 / math.pi) ** 0.5, stderrs)
    assert abs(bias) < 0.4
    assert 0.75 < rms < 1.3
    assert values.std() < (1.5 - 1.5 / math.pi) ** 0.5 / 512**0.5 / 3


@pytest.mark.parametrize("normals", [0, (3, -1), 2.5, (30_000,)])
def test_a_shape_that_will_not_do_is_refused(normals):
    with pytest.raises((TypeError, ValueError), match="normals"):
        next(SimulatedMean(lambda x, z: z.sum(1), normals=normals)([0.0], 0))


def test_a_batch_that_takes_more_random_numbers_leaves_the_next_in_step():
    def simulate(x, n, generator):
        draws = generator.standard_normal(n)
        generator.random(int(x[0]))
        return draws

    first, second = (list(itertools.islice(SimulatedMean(simulate)([x], 3), 4)) for x in (1, 50))
    assert first == second


def test_a_likelihoods_efforts_are_the_same_at_every_point():
    likelihood = SimulatedLikelihood(lambda x, n, rng: density(x, rng.standard_normal((n, 40))))
    near, far = (
        [e.effort for e in itertools.islice(likelihood(x, 0), 4)] for x in ([0, 1], [5, 2])
    )
    assert near == far
