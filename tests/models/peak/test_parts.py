"""The mathematics of the surrogate, one part at a time."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PolynomialKernel, RQKernel
from scipy import optimize, stats

from botorch_boop.models.arrays import in_torch
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak import adaptation, training
from botorch_boop.models.peak.fit import MarginalLikelihood
from botorch_boop.models.peak.kernel import TERMS, Kernel
from botorch_boop.models.peak.local import LocalGP
from botorch_boop.models.peak.noise import Likelihood
from botorch_boop.models.peak.observations import Observations, Targets
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.regret import RegretSamples
from botorch_boop.models.peak.transforms import bent, unbent, unwarped, warped
from botorch_boop.models.peak.tuning import Tuning

TUNING = Tuning()
# Its centre is near a bound, so that every term is at work.
AXES = np.array([[0.4, 0.1, 0.0], [0.1, 0.3, -0.1], [0.0, -0.1, 0.5]])
REGION = TrustRegion.of(np.array([0.02, 0.5, 0.4]), AXES, np.array([0.5, -1.0, 0.0]), 1.0, 6.0)
X = np.random.default_rng(0).random((14, 3))
X[-1, 0] = 0.01  # The edge term is nil away from the bound.
KERNEL = Kernel.of(REGION, TUNING)._replace(amplitudes=np.linspace(0.1, 0.5, len(TERMS)))


def bowl(points, top=REGION.center):
    return -20 * np.square(points - top).sum(1)


def estimates(gradients=0):
    slopes = [(-40 * (x - REGION.center), 0.3 * np.eye(3) + 0.1) for x in X[:gradients]]
    return Estimates.of(X, bowl(X), np.r_[[0.1] * 7, [np.nan] * 7], slopes)


def test_a_bend_is_a_logarithm_and_can_be_undone():
    x = np.linspace(0.1, 3, 7)
    assert bent(x - 0.4, np.array(1 / 0.4)) == pytest.approx(0.4 * np.log(x / 0.4))
    for bend in np.array([-3.0, 0.0, 5.0]):
        assert unbent(bent(x - 1, bend), bend) == pytest.approx(x - 1)


def test_the_warp_turns_a_log_back_into_a_sum_of_squares():
    excess = np.array([0.0, 0.3, 5.0, 200.0])
    assert warped(-4 * np.log1p(excess), -1 / 4)[0] == pytest.approx(-4 * excess)


@pytest.mark.parametrize("warp", [-2.0, 0.0, 0.7])
def test_the_warp_has_its_slope_and_its_inverse(warp):
    height = np.array([0.5, -0.1, -3.0, -40.0])
    latent, slope = warped(height, warp)
    assert slope == pytest.approx((warped(height + 1e-6, warp)[0] - latent) / 1e-6, rel=1e-4)
    assert unwarped(latent, warp)[0] == pytest.approx(height)


def test_a_region_that_moves_keeps_its_coordinates():
    near = REGION.from_local(0.3 * np.random.default_rng(1).normal(size=(5, 3)))
    moved = REGION.moved(near[0], 0.0)
    assert moved.to_local(near) == pytest.approx(REGION.to_local(near) - REGION.to_local(near[0]))


def test_points_enter_the_cube_by_the_shortest_way(monkeypatch):
    monkeypatch.setattr("botorch_boop.models.peak.region._SWEEPS", 200)  # So that it converges
    Z = 2 * np.random.default_rng(2).normal(size=(8, 3))
    for z, x in zip(Z, REGION.nearest(Z), strict=True):
        inside = optimize.LinearConstraint(AXES, *REGION.cube)
        nearest = optimize.minimize(
            lambda y, z=z: np.square(y - z).sum(), 0 * z, constraints=inside
        )
        assert REGION.to_local(x) == pytest.approx(nearest.x, abs=2e-3)


@pytest.mark.parametrize("term", TERMS)
def test_each_term_is_the_same_in_the_fit_and_in_predictions(term):
    only = KERNEL._replace(amplitudes=0.3 * (np.array(TERMS) == term))
    fixed, *terms = KERNEL.terms(X)
    points, expected = only.embed(X), fixed + 0.09 * terms[TERMS.index(term)]
    assert np.abs(expected - fixed).max() > 1e-3
    assert only.between(points, points) == pytest.approx(expected)
    assert only.variance(points) == pytest.approx(expected.diagonal())
    tensors = in_torch(only).embed(torch.from_numpy(X))
    assert in_torch(only).between(tensors, tensors).numpy() == pytest.approx(expected)


def test_the_terms_match_gpytorch():
    Z, terms = (
        torch.from_numpy(REGION.to_local(X)),
        dict(zip(TERMS, KERNEL.terms(X)[1:], strict=True)),
    )
    theirs = {
        "smooth": RQKernel().double().initialize(alpha=2.0, lengthscale=1.0),
        "rough": MaternKernel(1.5)
        .double()
        .initialize(lengthscale=TUNING.rough_lengthscale * 3**0.5),
    }
    for power, name in enumerate(["quadratic", "cubic", "quartic"], start=2):
        theirs[name] = PolynomialKernel(power).double().initialize(offset=1e-12)
    for name, kernel in theirs.items():
        assert terms[name] == pytest.approx(kernel(Z).to_dense().detach().numpy(), rel=1e-5)


def test_the_bend_features_are_the_effect_of_more_bend():
    more = REGION._replace(bend=REGION.bend + 1e-4 * KERNEL.bend_sd * [0, 1, 0])
    change = (REGION.radius(X) ** 2 - more.radius(X) ** 2) / 1e-4
    assert KERNEL.bend_features(KERNEL.embed(X))[:, 1] == pytest.approx(change, rel=1e-2, abs=1e-4)


def test_the_loss_is_the_density_of_the_values():
    seen = Observations.of(estimates(), REGION, TUNING)
    fit = MarginalLikelihood(KERNEL, seen)
    score = fit.prior.fitting(np.linspace(0.2, 0.9, fit.prior.size))
    kernel, errors = (
        KERNEL._replace(amplitudes=fit.prior.amplitudes(score)),
        fit.prior.likelihood(score),
    )
    points, (y, slope) = kernel.embed(X), warped((bowl(X) - 1) / 6, errors.warp)
    features = np.column_stack([X - REGION.center, np.log((0.1 + REGION.radius(X) ** 2) / 0.4)])
    inferred = errors.noise * np.exp(features @ errors.tilt)
    sd = slope * np.r_[[errors.inflation * 0.1 / 6] * 7, inferred[7:]]
    normal = stats.multivariate_normal(
        kernel.mean(points), kernel.between(points, points) + np.diag(sd**2)
    )
    density = normal.logpdf(y) + np.log(slope).sum() + 7 * np.log(2 * np.pi)
    assert fit.loss(score, seen.targets)[0] == pytest.approx(score @ score / 2 - density)


@pytest.mark.parametrize("gradients", [0, 5])
def test_the_gradient_of_the_loss_matches_finite_differences(gradients):
    seen = Observations.of(estimates(gradients), REGION, TUNING)
    fit = MarginalLikelihood(KERNEL, seen)
    at = np.random.default_rng(1).normal(size=fit.prior.size) / 2
    ends = [
        [fit.loss(at + sign * h, seen.targets)[0] for sign in (1, -1)]
        for h in 1e-3 * np.eye(len(at))
    ]
    assert fit.loss(at, seen.targets)[1] == pytest.approx(-np.diff(ends)[:, 0] / 2e-3, abs=1e-3)


def test_a_posterior_is_gaussian_conditioning_of_its_kernel():
    y, noise, (old, new) = (
        np.sin(X.sum(1))[:10],
        np.full(10, 0.05),
        map(KERNEL.embed, (X[:10], X[10:])),
    )
    gain = np.linalg.solve(KERNEL.between(old, old) + np.diag(noise), KERNEL.between(old, new)).T
    mean = 1 + 6 * (KERNEL.mean(new) + gain @ (y - KERNEL.mean(old)))
    covariance = 36 * (KERNEL.between(new, new) - gain @ KERNEL.between(old, new))

    seen = Observations.of(estimates().rows(slice(10)), REGION, TUNING)
    posterior = Posterior.given(KERNEL, Likelihood(0.1, 1, 1, 0), seen, Targets(y, noise, 0))
    belief = posterior.at(X[10:])
    assert belief.mean == pytest.approx(mean) == posterior.mean(X[10:])
    assert posterior.covariance(belief, belief) == pytest.approx(covariance)
    assert belief.variance == pytest.approx(covariance.diagonal())


@pytest.mark.parametrize("warp", [-0.5, 0.4])
def test_an_exact_gradient_becomes_the_slope_of_the_median(warp):
    x, slope, errors = (
        np.array([0.3, 0.6, 0.5]),
        np.array([-9.0, 4.0, 2.0]),
        Likelihood(0.1, 1, 1, warp),
    )
    data = Estimates.of(x[None], np.array([-4.0]), np.zeros(1), [(slope, np.zeros(3))])
    seen = Observations.of(data, REGION, TUNING)
    posterior = Posterior.given(KERNEL, errors, seen, seen.targets(errors))
    fitted = optimize.approx_fprime(x, lambda at: posterior.forecast(at)[0], 1e-5)
    assert fitted == pytest.approx(slope, abs=0.1)


def test_condensing_repeats_gives_their_means():
    y = np.random.default_rng(2).normal(size=(5, 14))
    targets = Targets(y.ravel(), np.ones(70), 0.0)
    values, covariance, scatter = training.condense(
        np.tile(X, (5, 1)), targets, np.arange(14), KERNEL
    )
    assert values == pytest.approx(y.mean(0), abs=1e-4)
    assert covariance == pytest.approx(np.eye(14) / 5, abs=1e-4)
    assert scatter == pytest.approx(y.var(0, ddof=1).mean(), rel=1e-3)


def fitted(height, points, stderr, tuning=TUNING):
    noisy = height(points) + stderr * np.random.default_rng(0).normal(size=len(points))
    return LocalGP.fitted(
        Estimates.of(points, noisy, np.full(len(points), stderr)), 0.05, tuning, 0
    )


def test_the_region_takes_the_shape_of_a_thin_ridge():
    root = np.array([[300.0, -290.0], [6.0, 5.0]])
    points = 0.5 + np.linalg.solve(root, 1.5 * np.random.default_rng(3).normal(size=(2, 60))).T
    region = fitted(lambda at: -np.square((at - 0.5) @ root.T).sum(1), points, 0.05).next_region
    assert np.linalg.svd(root @ region.axes)[1] == pytest.approx([region.depth**0.5] * 2, rel=0.1)


def test_a_bend_is_learnt_from_a_curved_ridge():
    def height(at):  # It is a quadratic in log(x) and y.
        along = np.log(at[:, 0] / 0.4)
        return -30 * along**2 - 3000 * (at[:, 1] - 0.5 - 0.4 * along) ** 2

    along, across = np.random.default_rng(4).normal(size=(2, 60))
    points = np.column_stack([0.4 * np.exp(0.25 * along), 0.5 + 0.1 * along + 0.025 * across])
    model = fitted(height, points, 0.05, replace(TUNING, settled=0.01))
    assert model.region.bend == pytest.approx([1 / 0.4, 0], abs=0.5)


@pytest.mark.parametrize("d", [1, 2])
def test_the_regret_is_that_of_joint_draws_on_a_grid(d):
    rng = np.random.default_rng(5)
    model = fitted(lambda at: bowl(at, 0.5), rng.random((25 * d, d)), 0.5)
    side = np.linspace(-0.2, 0.2, 41)
    grid = model.peak + np.stack(np.meshgrid(*[side] * d), -1).reshape(-1, d)
    belief = model.posterior.at(np.vstack([model.peak, grid]))
    covariance = model.posterior.covariance(belief, belief)
    f = rng.multivariate_normal(belief.mean, covariance, 2000, check_valid="ignore", method="eigh")
    ours = RegretSamples.of(model.posterior, model.limits, model.peak, 0.05, 2000, rng).regret
    theirs = f.max(1) - f[:, 0]
    # Their means each have a standard error of about 3%.
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.15)
    assert np.quantile(ours, 0.95) == pytest.approx(np.quantile(theirs, 0.95), rel=0.2)


@pytest.mark.rate(0.85)
def test_in_many_dimensions_the_regret_is_that_of_least_squares():
    """On a known quadratic, n points a fall Δ down leave a regret of d²σ² / 4Δn."""
    nothing = dict.fromkeys(set(TERMS) - {"quadratic"}, (0.0, 1.0))
    d, n, Z = 8, 150, np.random.default_rng(6).normal(size=(150, 8))
    points = 0.5 + 0.1 * Z / np.linalg.norm(Z, axis=1, keepdims=True)
    points[:5] = 0.5
    tuning = replace(TUNING, bend=0.0, warp=0.0, inflation=0.0, **nothing)
    model = fitted(lambda at: 25 * bowl(at, 0.5), points, 0.5, tuning)
    # The quadratic's other coefficients take a share of the points.
    assert 1 < model.samples.regret.mean() / (d**2 * 0.25 / (4 * 5 * n)) < 1.8


def test_a_bend_has_no_pole_nearby_within_the_box():
    region = TrustRegion.of(np.full(2, 0.01), 1e-5 * np.eye(2), np.array([2e4, -2e4]), 0.0, 6.0)
    data = Estimates.of(region.center[None], np.zeros(1), np.zeros(1))
    assert adaptation.followed(region, data, 6.0, TUNING, True).bend == pytest.approx([100, -5])


def test_steps_keep_clear_of_a_failure_and_shorten_after_misses():
    region = TrustRegion.of(np.full(1, 0.5), np.full((1, 1), 0.2), np.zeros(1), 0.0, 6.0)
    data = Estimates.of(np.array([[0.5], [0.7]]), np.array([0.0, -np.inf]), np.zeros(2))
    limits = adaptation.limits(region, data, TUNING)
    assert limits.allows(np.array([[0.42], [0.54], [0.56], [0.2]])).tolist() == [1, 1, 0, 0]
    missed = Estimates.of(np.array([[0.4], [0.45]]), np.full(2, -20.0), np.zeros(2))
    shorter = adaptation.limits(region, data.joined(missed), TUNING)
    assert shorter.reach == pytest.approx(TUNING.reach * TUNING.shrink**2)
