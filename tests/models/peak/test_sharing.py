"""Errors that are shared through a seed: the covariance, its fit, and `PeakGP`'s `train_seeds`."""

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataWarning
from botorch.optim import optimize_acqf
from scipy import stats

from botorch_boop import PeakGP, RegretReduction
from botorch_boop.models.estimates import OWN, Estimates
from botorch_boop.models.peak import training
from botorch_boop.models.peak.fit import MarginalLikelihood
from botorch_boop.models.peak.kernel import Kernel
from botorch_boop.models.peak.noise import Likelihood
from botorch_boop.models.peak.observations import Observations
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.sharing import Sharing, Slopes
from botorch_boop.models.peak.transforms import warped
from botorch_boop.models.peak.tuning import Tuning

TUNING, CUBE = Tuning(), torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
TOP = np.array([0.55, 0.4])
REGION = TrustRegion.of(TOP, np.diag([0.4, 0.3]), np.zeros(2), 0.0, 6.0)
KERNEL = Kernel.of(REGION, TUNING)
SEEDS = np.array([5, 9, 5, 9, 5, OWN, 9, 5, 3, 9, 5, OWN])
DRAWS = np.where(np.arange(12) == 7, 400.0, 100.0)


def hill(X):
    return -40 * (X[..., 0] - TOP[0]) ** 2 - 70 * (X[..., 1] - TOP[1]) ** 2


def estimates():
    X = np.random.default_rng(0).uniform(0.3, 0.7, (12, 2))
    data = Estimates.of(X, hill(X) + SEEDS / 10, 3 / DRAWS**0.5)
    return data._replace(seed=SEEDS, draws=DRAWS)


def noise_by_hand(data, errors):
    """In depths, pair by pair."""
    Z, sd = REGION.to_local(data.X), errors.inflation * data.stderr / 6
    rate, sharing = warped(data.value / 6, errors.warp)[1], errors.sharing
    covariance = np.diag((rate * sd) ** 2)
    for i, j in np.argwhere((SEEDS[:, None] == SEEDS) & np.isin(SEEDS, [5, 9])):
        smooth = (1 + np.square(Z[i] - Z[j]).sum() / 4) ** -2
        curve = sharing.slope**2 * Z[i] @ Z[j] + (sharing.quadratic * Z[i] @ Z[j]) ** 2
        shared = 1 + rate[i] * rate[j] * (curve + sharing.smooth**2 * smooth)
        nested = (min(DRAWS[[i, j]]) / max(DRAWS[[i, j]])) ** 0.5
        white = (i == j) * (sharing.white * rate[i]) ** 2
        covariance[i, j] = sd[i] * sd[j] * ((1 - sharing.white**2) * nested * shared + white)
    return covariance


def test_the_loss_is_the_density_of_values_with_correlated_errors():
    data = estimates()
    seen = Observations.of(data, REGION, TUNING)
    fit = MarginalLikelihood(KERNEL, seen)
    score = fit.prior.fitting(np.r_[np.linspace(0.2, 0.9, 11), -0.4, 0.3, 0.5, 0.7])
    kernel = KERNEL._replace(amplitudes=fit.prior.amplitudes(score))
    points, errors = kernel.embed(data.X), fit.prior.likelihood(score)
    y, rate = warped(data.value / 6, errors.warp)
    covariance = kernel.between(points, points) + noise_by_hand(data, errors)
    density = stats.multivariate_normal(kernel.mean(points), covariance).logpdf(y)
    loss, gradient = fit.loss(score, seen.targets)
    assert loss == pytest.approx(
        score @ score / 2 - density - np.log(rate).sum() - 6 * np.log(2 * np.pi), abs=1e-4
    )
    steps = 1e-4 * np.eye(len(score))
    ends = [[fit.loss(score + sign * h, seen.targets)[0] for sign in (1, -1)] for h in steps]
    assert gradient == pytest.approx(-np.diff(ends)[:, 0] / 2e-4, abs=1e-3)


def test_condensing_blocks_is_generalised_least_squares():
    data, place = estimates(), np.arange(12) % 4
    data = data._replace(X=data.X[place])
    errors = Likelihood(0.1, 1.0, 1.0, 0.0, Sharing(0.4, 0.5, 0.2, 0.1))
    targets = Observations.of(data, REGION, TUNING).targets(errors)
    values, covariance, _ = training.condense(data.X, targets, np.arange(4), KERNEL)
    design, precision = np.eye(4)[place], np.linalg.inv(noise_by_hand(data, errors))
    assert covariance == pytest.approx(np.linalg.inv(design.T @ precision @ design), rel=1e-3)
    assert values == pytest.approx(covariance @ design.T @ precision @ targets.y, abs=1e-4)


def test_keeping_the_level_apart_changes_no_difference():
    data = estimates()
    posterior = training.train(data, REGION, TUNING)[0]
    whole: Posterior = posterior._replace(seeding=None)
    apart, together = (each.covariance(*[each.at(data.X)] * 2) for each in (posterior, whole))
    assert together - apart == pytest.approx(np.full((12, 12), posterior.level[1] ** 2))
    assert np.linalg.eigvalsh(apart)[0] > -1e-9
    assert whole.mean(data.X) == pytest.approx(posterior.mean(data.X) + posterior.level[0])


def test_the_doubts_make_the_tail_students():
    rng = np.random.default_rng(0)
    slopes = Slopes(np.eye(1), 5.0, 100.0, 0.0).doubts(100_000, rng) + rng.normal(size=(100_000, 1))
    assert np.quantile(np.abs(slopes), 0.985) == pytest.approx(stats.t(5).isf(0.0075), rel=0.06)


def blocks(count, offset=3.0, tilt=0.0, size=10):
    """`train_X`, `train_Y`, `train_Yvar` and the labels, for seeds that shift and tilt the hill."""
    rng = np.random.default_rng(0)
    X, labels = rng.uniform(0.2, 0.8, (count * size, 2)), np.arange(count).repeat(size)
    loadings = np.column_stack([np.full(len(X), offset), tilt * (X[:, 0] - TOP[0])])
    Y = hill(X) + (loadings * rng.normal(size=(count, 2))[labels]).sum(1)
    columns = Y, np.square(loadings).sum(1), labels
    return torch.tensor(X), *(torch.tensor(each)[:, None] for each in columns)


def model_of(X, Y, Yvar, seeds):
    return PeakGP(X, Y, Yvar, CUBE, train_seeds=seeds, tolerance=0.05)


@pytest.mark.parametrize("offset", [3.0, 100.0])
@pytest.mark.parametrize("reported", [True, False])
@pytest.mark.rate(0.9)
def test_offsets_cancel_and_the_level_stays_in_doubt(offset, reported):
    X, Y, Yvar, seeds = blocks(5, offset)
    model = model_of(X, Y, Yvar if reported else None, seeds)
    assert -hill(model.peak.numpy()) < 0.005
    assert model.expected_regret < 0.01
    at_top = model.posterior(torch.tensor(TOP)[None])
    assert 0.3 < at_top.variance.sqrt().item() / (offset / 5**0.5) < 2
    assert at_top.mean.abs() < 4 * offset / 5**0.5


@pytest.mark.rate(0.85)
def test_the_regret_is_that_of_the_true_objective():
    """A seed's own top lies 0.9 below the true one on average, and that of 12 seeds 0.075."""
    assert 0.03 < model_of(*blocks(12, 1.0, 12.0)).expected_regret < 0.25
    assert model_of(*blocks(1, 1.0, 12.0, size=60)).expected_regret > 0.02


def test_a_state_dict_keeps_the_seeds():
    model, other = model_of(*blocks(3, tilt=4.0)), model_of(*blocks(2, size=4))
    with pytest.warns(InputDataWarning, match="replace this model's"):
        other.load_state_dict(model.state_dict())
    X = blocks(1)[0]
    assert torch.allclose(other.posterior(X).mean, model.posterior(X).mean)
    assert other.expected_regret == pytest.approx(model.expected_regret)


def test_an_estimate_that_is_given_again_tells_nothing_more():
    X, Y, Yvar, seeds = blocks(3, tilt=4.0)
    model = model_of(X, Y, Yvar, seeds)
    again = model.condition_on_observations(X[:9], Y[:9], noise=Yvar[:9], seeds=seeds[:9])
    new = model.condition_on_observations(X[:9], Y[:9], noise=Yvar[:9], seeds=seeds[:9] + 7)
    before, same, less = (each.posterior(X[:1]).variance.item() for each in (model, again, new))
    assert same == pytest.approx(before, rel=0.05)
    assert less < 0.9 * before


def test_a_batch_on_a_new_seed_spreads_out():
    model = model_of(*blocks(4, 1.0, 12.0))
    acquisition = RegretReduction(model, seed=4)
    X, _ = optimize_acqf(acquisition, model.trust_bounds, 3, 2, 64, sequential=True)
    assert torch.pdist(X).min() > 0.02
    assert X[:, 0].min() < TOP[0] < X[:, 0].max()


def test_labels_of_the_wrong_shape_are_refused():
    X, Y, Yvar, seeds = blocks(2)
    with pytest.raises(ValueError, match="train_seeds must be 20 x 1"):
        model_of(X, Y, Yvar, seeds[:, 0])


@pytest.mark.parametrize("fall", [300.0, 1500.0])
@pytest.mark.rate(0.9)
def test_a_wild_value_is_not_taken_for_its_seeds_bad_luck(fall):
    X, Y, Yvar, seeds = blocks(4, 10.0, 40.0)
    Y[-1] -= fall
    model = model_of(X, Y, Yvar, seeds)
    assert model.posterior(X[-1:]).mean < -fall / 10
    assert model.posterior(model.peak[None]).mean > -100
