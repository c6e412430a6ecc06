import math
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf
from botorch.utils.sampling import manual_seed
from gpytorch.kernels import MaternKernel, RQKernel

from botorch_boop import PeakGP, RegretReduction
from botorch_boop.models.peak import kernel, training
from botorch_boop.models.peak.fit import Fit
from botorch_boop.models.peak.kernel import Prior
from botorch_boop.models.peak.posterior import Surface
from botorch_boop.models.peak.region import Region
from botorch_boop.models.peak.screening import Repeats, without_penalties
from botorch_boop.models.peak.training import Data

BOUNDS = torch.tensor([[-10.0, 100.0], [10.0, 300.0]], dtype=torch.float64)
TOP = torch.tensor([2.0, 190.0], dtype=torch.float64)
CURVATURE = torch.tensor([[120.0, -90.0], [-90.0, 120.0]], dtype=torch.float64)


def hill(X):
    offset = (X - TOP) / BOUNDS.diff(dim=0)[0]
    return -3000 - (offset @ CURVATURE * offset).sum(-1, keepdim=True)


def sample(n, stderr, seed=0, width=1.0):
    generator = torch.Generator().manual_seed(seed)
    U = 0.5 + width * (torch.rand(n, 2, generator=generator, dtype=torch.float64) - 0.5)
    X = BOUNDS[0] + U * BOUNDS.diff(dim=0)
    Y = hill(X) + stderr * torch.randn(n, 1, generator=generator, dtype=torch.float64)
    return X, Y, torch.full_like(Y, stderr**2)


@pytest.fixture(scope="module")
def model():
    return PeakGP(*sample(40, 0.1), BOUNDS)


def test_the_peak_is_found_inside_the_trust_bounds(model):
    assert hill(TOP) - hill(model.peak) < 0.05
    low, high = model.trust_bounds
    assert ((BOUNDS[0] <= low) & (low < TOP) & (high > TOP) & (high <= BOUNDS[1])).all()
    with manual_seed(0):
        x, _ = optimize_acqf(PosteriorMean(model), model.trust_bounds, 1, 4, raw_samples=64)
    assert hill(x).item() == pytest.approx(hill(model.peak).item(), abs=0.01)


def test_the_posterior_is_in_the_units_of_y_near_and_far(model):
    X = torch.cat([model.train_X, sample(30, 0, seed=1)[0]])
    posterior = model.posterior(X)
    assert ((posterior.mean - hill(X)).abs() < 4 * posterior.variance.sqrt()).all()
    assert model.posterior(TOP[None]).mean.item() == pytest.approx(-3000, abs=0.3)


@pytest.mark.parametrize("shape", [(1,), (3,), (4, 1), (2, 4, 3)])
def test_the_posterior_takes_any_batch_shape(model, shape):
    X = sample(math.prod(shape), 0, seed=2, width=0.3)[0].view(*shape, 2)
    posterior, flat = model.posterior(X), model.posterior(X.view(-1, 2))
    assert posterior.rsample(torch.Size([5])).shape == (5, *shape, 1)
    assert posterior.variance.flatten() == pytest.approx(flat.variance.flatten())


def test_the_posterior_is_differentiable(model):
    def moments(X):
        normal = model.posterior(X).distribution
        return normal.mean, normal.covariance_matrix

    X = sample(3, 0, seed=3, width=0.3)[0].requires_grad_()
    assert torch.autograd.gradcheck(moments, X, eps=1e-4, atol=1e-4)


def test_noise_transforms_pickling_and_single_precision(model):
    plain, noisy = (model.posterior(TOP[None], observation_noise=flag) for flag in (False, True))
    assert (noisy.variance - plain.variance).item() == pytest.approx(0.01, rel=0.5)
    negate = ScalarizedPosteriorTransform(TOP.new_tensor([-1]))
    assert model.posterior(TOP[None], posterior_transform=negate).mean == -plain.mean
    assert pickle.loads(pickle.dumps(model)).posterior(TOP[None]).mean == plain.mean
    single = PeakGP(*(each.float() for each in sample(40, 0.1)), BOUNDS.float())
    assert single.peak.dtype == single.posterior(TOP.float()[None]).mean.dtype == torch.float32


def test_a_model_made_for_inference_still_gives_gradients():
    with torch.inference_mode():
        model = PeakGP(*sample(20, 0.1), BOUNDS)
        model.posterior(TOP[None])
    x = (TOP + TOP.new_tensor([3, 0])).requires_grad_()
    model.posterior(x[None]).mean.backward()
    assert x.grad[0].item() == pytest.approx(-2 * 120 * 3 / 400, rel=0.2)


def test_expected_regret_is_right_on_average():
    models = [PeakGP(*sample(60, 1.0, seed, width=0.6), BOUNDS) for seed in range(30)]
    regret = np.mean([(hill(TOP) - hill(each.peak)).item() for each in models])
    assert 0.5 < np.mean([each.expected_regret for each in models]) / regret < 2


def test_thousands_of_points_count_as_they_would_in_a_regression():
    X, Y, Yvar = sample(4000, 2.0, width=0.5)
    model = PeakGP(X, Y, Yvar, BOUNDS)
    assert len(model.outlook.surface.white) < 200
    # Least squares on the true quadratic gives 0.06. A subset of the points would give over 0.3.
    posterior = model.posterior(TOP[None])
    assert 0.05 < posterior.variance.sqrt().item() < 0.2
    assert abs(posterior.mean.item() + 3000) < 4 * posterior.variance.sqrt().item()


@pytest.mark.parametrize("n", [80, 1000])
def test_unreported_and_understated_noise_is_inferred(n):
    X, Y, Yvar = sample(n, 0.6, width=0.4)
    within = pytest.approx(0.6, rel=3 / (2 * (n - 20)) ** 0.5)
    assert PeakGP(X, Y, None, BOUNDS).outlook.noise == within
    assert PeakGP(X, Y, Yvar / 9, BOUNDS).outlook.noise == within


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (lambda X, Y, V: (X, Y.repeat(1, 2), V.repeat(1, 2)), UnsupportedError, "one output"),
        (lambda X, Y, V: (X[None], Y[None], V[None]), UnsupportedError, "no batch"),
        (lambda X, Y, V: (X, Y[:, 0], V), ValueError, "n x 1"),
        (lambda X, Y, V: (X * 100, Y, V), ValueError, "outside the bounds"),
        (lambda X, Y, V: (X, Y * math.nan, V), ValueError, "NaN"),
        (lambda X, Y, V: (X, Y * math.inf, V), ValueError, "nothing but failures"),
        (lambda X, Y, V: (X, Y, -V), ValueError, "not negative"),
    ],
)
def test_bad_input_is_named(change, error, cause):
    with pytest.raises(error, match=cause):
        PeakGP(*change(*sample(5, 0.1)), BOUNDS)


def test_conditioning_is_refused_with_a_way_out(model):
    with pytest.raises(UnsupportedError, match="X_pending"):
        model.condition_on_observations(TOP[None], hill(TOP[None]))


@pytest.fixture
def fit():
    """Its centre is near a bound and some points are remote, so that every term is at work."""
    X = np.random.default_rng(0).random((14, 3))
    X[0, 0] = 0.01
    value = -40 * np.square(X - X[0]).sum(1)
    region = Region.around_best(X, value, np.full(14, 0.1), 6.0)
    return X, Fit(X, value / region.depth, np.r_[[0.02] * 7, [np.nan] * 7], region, Prior())


def test_the_gradient_of_the_fit_matches_finite_differences(fit):
    loss, at = fit[1], np.random.default_rng(1).normal(size=15) / 2
    central = [(loss(at + h)[0] - loss(at - h)[0]) / 2e-4 for h in 1e-4 * np.eye(15)]
    assert loss(at)[1] == pytest.approx(central, abs=1e-5)


def test_the_stationary_terms_match_gpytorch():
    Z = torch.from_numpy(np.random.default_rng(0).normal(size=(5, 2)))
    smooth = RQKernel().double().initialize(alpha=2.0, lengthscale=1.0)
    rough = MaternKernel(1.5).double().initialize(lengthscale=0.5 * 3**0.5)
    assert kernel.smooth(Z, Z)[0] == pytest.approx(smooth(Z).to_dense().detach())
    assert kernel.rough(Z, Z)[0] == pytest.approx(rough(Z).to_dense().detach())


def test_a_surface_is_gaussian_conditioning_of_its_kernel(fit):
    X, loss = fit
    k, errors = loss.unpack(np.full(15, 0.3))
    y, noise, (old, new) = np.sin(X.sum(1))[:10], np.full(10, 0.05), map(k.embed, (X[:10], X[10:]))
    gain = np.linalg.solve(k.between(old, old) + np.diag(noise), k.between(old, new)).T
    mean = k.region.top + k.region.depth * (k.mean(new) + gain @ (y - k.mean(old)))
    covariance = k.region.depth**2 * (k.between(new, new) - gain @ k.between(old, new))

    surface = Surface.given(X[:10], y, noise, k, errors)
    belief = surface.at(X[10:])
    assert belief.mean == pytest.approx(mean) == surface.mean(X[10:])
    assert surface.covariance(belief, belief) == pytest.approx(covariance)
    assert belief.variance == pytest.approx(covariance.diagonal())
    after = surface.believing(X[10:11], 0.3).at(X[10:])
    assert after.mean == pytest.approx(mean)
    explained = covariance[0] ** 2 / (covariance[0, 0] + 0.3**2)
    assert after.variance == pytest.approx(covariance.diagonal() - explained, rel=1e-4)


def test_condensing_repeats_gives_their_means(fit):
    X, loss = fit
    y = np.random.default_rng(2).normal(size=(5, 14))
    args = np.tile(X, (5, 1)), y.ravel(), np.ones(70), np.arange(14), loss.unpack(np.zeros(15))[0]
    values, covariance, scatter = training._condense(*args)
    assert values == pytest.approx(y.mean(0), abs=1e-4)
    assert covariance == pytest.approx(np.eye(14) / 5, abs=1e-4)
    assert scatter == pytest.approx(y.var(0, ddof=1).mean(), rel=1e-3)


def test_repeats_give_the_chi_square_of_a_one_way_analysis():
    X, value = np.array([[0.1], [0.1], [0.5], [0.1], [0.7]]), np.array([1.0, 2.0, 9.0, 6.0, 0.0])
    rows, surprises = Repeats.among(Data(X, value, np.full(5, 2.0)))
    assert (rows.tolist(), surprises.sum()) == ([1, 3], pytest.approx(14 / 4))


@pytest.mark.parametrize(
    ("values", "stderr", "penalties"),
    [
        ([-1, -5, -1000, -1000], 0.0, [2, 3]),
        ([-1, -5, -1000.2, -999.9], 0.3, [2, 3]),
        ([-1, -5000, -1000, -1000, -1000], 0.0, [2, 3, 4]),
        ([-1, -5, -1e300], 0.0, [2]),
        ([-1, -5, -1000], 0.0, []),
        ([-1, -2, -5, -5.2], 0.3, []),
        ([-12.5, 0, -12.4], 0.1, []),
        ([-16, -9, -4, -1, 0, -1, -4, -9, -16], 0.0, []),
        ([3, 3, 3], 0.0, []),
    ],
)
def test_penalties_are_told_from_sound_values(values, stderr, penalties):
    n = len(values)
    data = Data(np.linspace(0, 1, n)[:, None], np.array(values, float), np.full(n, stderr))
    assert np.flatnonzero(np.isinf(without_penalties(data).value)).tolist() == penalties


@pytest.mark.parametrize("form", ["variances", "covariances", "silent"])
def test_gradients_pin_down_a_top_that_values_cannot(form):
    bounds = torch.tensor([[0.0] * 4, [1.0, 2.0, 10.0, 1.0]], dtype=torch.float64)
    tilt = (torch.eye(4) + 0.5 * torch.ones(3).diag(1)).double() * 8 / bounds[1]
    regrets = []
    for seed in range(6):
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(14, 9, generator=generator, dtype=torch.float64)
        X = bounds[1] * (0.45 + 0.1 * noise[:, :4])
        Z = (X - 0.5 * bounds[1]) @ tilt.T
        Y, Yvar = -Z.square().sum(1, keepdim=True) + noise[:, 4:5], torch.ones_like(X[:, :1])
        G, variance = -2 * Z @ tilt + noise[:, 5:] / bounds[1], bounds[1].pow(-2).expand_as(X)
        G[0] = torch.nan
        plain = PeakGP(X, Y, Yvar, bounds)
        if form == "silent":
            Y[5:], Yvar[5:] = torch.nan, torch.inf
        variance = variance.diag_embed() if form == "covariances" else variance
        model = PeakGP(X, Y, Yvar, bounds, train_gradient=G, train_gradient_var=variance)
        peaks = torch.stack([plain.peak, model.peak]) - 0.5 * bounds[1]
        regrets.append([*(peaks @ tilt.T).square().sum(1).tolist(), model.expected_regret])
    by_values, by_gradients, expected = np.mean(regrets, 0)
    assert by_gradients < min(by_values / 10, 2 * expected, 0.05)
    assert RegretReduction(model, X_pending=X[:2])(X[:, None]).isfinite().all()
    with pytest.raises(ValueError, match="train_gradient must be n x d"):
        PeakGP(X, Y, Yvar, bounds, train_gradient=G[:, :2], train_gradient_var=variance)
