import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

from botorch_boop.models.local import LocalGP, _MarginalLikelihood
from botorch_boop.region import Region


def ridge(X):
    return -2000 * (X[:, 0] - X[:, 1]).square() - 20 * (X[:, 0] + X[:, 1] - 1.2).square()


def fitted(n, stderr, reported=True):
    rng = np.random.default_rng(0)
    X = torch.from_numpy(rng.random((n, 2)))
    value = ridge(X) + stderr * torch.from_numpy(rng.normal(size=n))
    stderrs = torch.full_like(value, stderr if reported else torch.nan)
    return LocalGP(X, value, stderrs, Region.around_best(X, value, stderrs, 5.0)), X, value


def test_gradient_of_the_fit_matches_finite_differences():
    rng = np.random.default_rng(0)
    noise = torch.tensor([0.01] * 6 + [torch.nan] * 6, dtype=torch.float64)
    Z, y = torch.from_numpy(rng.normal(size=(12, 3))), torch.from_numpy(rng.normal(size=12))
    loss, at = _MarginalLikelihood(Z, y, noise), rng.normal(size=7) / 2
    assert loss(at)[1] == pytest.approx(approx_fprime(at, lambda h: loss(h)[0]), abs=1e-4)


def test_posterior_is_gaussian_conditioning_of_its_kernel():
    model, X, value = fitted(10, 0.5)
    new = torch.tensor([[0.5, 0.5], [0.6, 0.7]], dtype=torch.float64)
    region = model.region
    Z, Q = region.to_local(X), region.to_local(new)
    knee = model._knee * region.depth
    slope = knee / (knee + region.top - value)
    K = model._kernel(Z, Z) + (0.5 * slope / region.depth).square().diag()
    gain = torch.linalg.solve(K, model._kernel(Z, Q)).T

    def warp(drop):
        return region.top - knee * (drop / knee).log1p()

    prior_new, prior_old = (warp(0.7 * region.depth * A.square().sum(-1)) for A in (Q, Z))
    value = warp(region.top - value)
    covariance = region.depth**2 * (model._kernel(Q, Q) - gain @ model._kernel(Z, Q))
    posterior = model.posterior(new)
    assert posterior.mean[:, 0] == pytest.approx(prior_new + gain @ (value - prior_old), rel=1e-3)
    assert posterior.distribution.covariance_matrix == pytest.approx(covariance, rel=1e-3)
    assert model.posterior(new[:, None]).variance.flatten() == pytest.approx(
        covariance.diag(), 1e-3
    )


def test_region_lies_along_a_ridge_and_its_peak_is_found():
    model, _, _ = fitted(40, 0.01)
    longest = model.region.axes[:, -1]
    assert abs(longest.sum() / longest.norm()) > 0.99 * 2**0.5
    peak = model.region.climb(model.mean, model.region.center)
    assert peak == pytest.approx(0.6, abs=0.01)


def test_unreported_noise_is_inferred():
    model, _, _ = fitted(80, 0.3, reported=False)
    assert model.inferred_stderr == pytest.approx(0.3, rel=3 / (2 * 70) ** 0.5)
