import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RQKernel

from botorch_boop.models.peak.prior import Fit, Hyperparameters, Prior
from botorch_boop.models.peak.region import Region
from botorch_boop.models.peak.surface import LocalGP, Marginals


def ridge(X):
    return -2000 * (X[:, 0] - X[:, 1]) ** 2 - 20 * (X[:, 0] + X[:, 1] - 1.2) ** 2


def fitted(n, stderr, reported=True, doubt=0.0):
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    value = ridge(X) + stderr * rng.normal(size=n)
    stderrs = np.full(n, stderr if reported else np.nan)
    region = Region.around_best(X, value, stderrs, 5.0)
    return LocalGP(X, value, stderrs, region, Prior(doubt=doubt)), X, value


def test_gradient_of_the_fit_matches_finite_differences():
    rng = np.random.default_rng(0)
    noise = np.array([0.01] * 6 + [np.nan] * 6)
    loss = Fit(rng.normal(size=(12, 3)), rng.normal(size=12), noise, Prior())
    at = rng.normal(size=8) / 2
    central = [(loss(at + h)[0] - loss(at - h)[0]) / 2e-4 for h in 1e-4 * np.eye(8)]
    assert loss(at)[1] == pytest.approx(central, abs=1e-5)


def test_kernel_matches_gpytorch():
    Z, lengthscale = torch.from_numpy(np.random.default_rng(0).normal(size=(5, 2))), [0.7, 2.0]
    smooth = RQKernel(ard_num_dims=2).double().initialize(alpha=2.0)
    smooth.lengthscale = Z.new_tensor(lengthscale)
    rough = MaternKernel(1.5).double().initialize(lengthscale=0.5 * 3**0.5)
    expected = 1 + 2 * smooth(Z).to_dense() + 3 * (Z @ Z.T + (Z @ Z.T) ** 2) + rough(Z).to_dense()
    ours = Hyperparameters(np.array(lengthscale), 2, 3, 1, noise=0, knee=1)
    assert ours.kernel(Z.numpy(), Z.numpy()) == pytest.approx(expected.detach().numpy())
    assert ours.variance(Z.numpy()) == pytest.approx(expected.detach().diag().numpy())


@pytest.mark.parametrize("doubt", [0.0, 0.15])
def test_posterior_is_gaussian_conditioning_of_its_kernel(doubt):
    model, X, value = fitted(10, 0.5, doubt=doubt)
    new = np.array([[0.5, 0.5], [0.6, 0.7]])
    region, kernel = model.region, model._fitted.kernel
    Z, Q = region.to_local(X), region.to_local(new)
    knee = model._fitted.knee * region.depth
    slope = knee / (knee + region.top - value)
    warped = region.top - knee * np.log1p((region.top - value) / knee)
    noise = ((0.5 * slope) ** 2 + (doubt * (region.top - warped)) ** 2) / region.depth**2
    gain = np.linalg.solve(kernel(Z, Z) + np.diag(noise), kernel(Z, Q)).T

    prior_new, prior_old = (region.top - 0.35 * region.depth * (A**2).sum(1) for A in (Q, Z))
    mean = prior_new + gain @ (warped - prior_old)
    covariance = region.depth**2 * (kernel(Q, Q) - gain @ kernel(Z, Q))
    assert model.covariance(new, new) == pytest.approx(covariance, rel=1e-3)
    contrast = np.array([1, -1]) @ covariance @ [1, -1]
    assert model.contrast_variance(new[1:], new[0]) == pytest.approx(contrast, rel=1e-3)
    posterior = Marginals(model).posterior(torch.from_numpy(new[:, None]))
    assert posterior.mean.flatten().numpy() == pytest.approx(mean, rel=1e-3)
    assert posterior.variance.flatten().numpy() == pytest.approx(covariance.diagonal(), rel=1e-3)


def test_believing_a_point_changes_only_the_variance():
    model, _, _ = fitted(10, 0.5)
    new = np.array([[0.5, 0.5], [0.6, 0.7]])
    before, believer = model.covariance(new, new), model.believing(new[:1], 0.3)
    after = before.diagonal() - before[0] ** 2 / (before[0, 0] + 0.3**2)
    assert believer.mean(new) == pytest.approx(model.mean(new))
    assert believer.variance(new) == pytest.approx(after, rel=1e-3)


def test_region_lies_along_a_ridge_and_its_peak_is_found():
    model, _, _ = fitted(40, 0.01)
    longest = model.region.axes[:, -1]
    assert abs(longest.sum() / np.linalg.norm(longest)) > 0.99 * 2**0.5
    assert model.peak(np.random.default_rng(0)) == pytest.approx(0.6, abs=0.01)


def test_unreported_noise_is_inferred():
    model, _, _ = fitted(80, 0.3, reported=False)
    assert model.inferred_stderr == pytest.approx(0.3, rel=3 / (2 * 70) ** 0.5)
