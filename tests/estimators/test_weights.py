import math

import numpy as np
import pytest
import torch

from estimators.weights import ScoreAverages, WeightAverages


def test_running_averages_equal_the_dense_formula():
    log_weights = torch.randn(300, 5, generator=torch.Generator().manual_seed(0)).double() / 2
    log_weights[:40, 0] = -math.inf
    averages = WeightAverages(log_weights[0])
    for chunk in log_weights.split([1, 9, 90, 200]):
        averages.add(chunk - 1000)
    w = log_weights.exp()
    variance = w.var(0) / w.mean(0) ** 2 / 300
    expected = (w.mean(0).log() - 1000 + variance / 2).sum().item(), variance.sum().sqrt().item()
    assert averages.log_product() == pytest.approx(expected, rel=1e-10)


def in_chunks(log_weights, scores):
    averages = ScoreAverages()
    for chunk in zip(log_weights.split([2, 7, 31]), scores.split([2, 7, 31]), strict=True):
        averages.add(*chunk)
    return averages.gradient()


@pytest.fixture
def scores():
    """`40 x 4 x 3` scores, which are correlated and far from zero."""
    rng = np.random.default_rng(0)
    return torch.tensor(50 + rng.normal(size=(40, 4, 3)) @ rng.normal(size=(3, 3)))


def test_under_equal_weights_the_gradient_is_a_plain_mean_with_its_covariance(scores):
    gradient, covariance = in_chunks(torch.zeros(40, 4).double(), scores)
    assert gradient.numpy() == pytest.approx(scores.numpy().mean(0).sum(0))
    assert covariance.numpy() == pytest.approx(sum(np.cov(s.T) for s in scores.unbind(1)) / 40)


def test_under_unequal_weights_they_are_those_of_the_delta_method(scores):
    # The weights lean on the scores, and grow, so that the running sums must be rescaled.
    log_weights = scores[..., 0] / 2 + torch.linspace(-1001, -1000, 40).double()[:, None]
    gradient, covariance = 0, 0
    for logs, own in zip(log_weights.T, scores.unbind(1), strict=True):
        shares = logs.softmax(0)
        # How the weighted mean moves with each draw's log weight, `3 x 40`.
        moves = torch.autograd.functional.jacobian(lambda v, own=own: v.softmax(0) @ own, logs)
        others = 1 - shares @ shares  # For equal weights this is (n − 1) / n.
        gradient += shares @ own + moves @ shares / others
        covariance += moves @ moves.T / others
    found = in_chunks(log_weights, scores)
    assert found[0].numpy() == pytest.approx(gradient.numpy(), rel=1e-9)
    assert found[1].numpy() == pytest.approx(covariance.numpy(), rel=1e-7)
