"""The parts of a profile and of a posterior, each against something known."""

import numpy as np
import pytest
from scipy import stats

from botorch_boop.inference import profile
from botorch_boop.inference.curvature import curvature_of
from botorch_boop.inference.design import Contrasts, OptimalDesign, Pace
from botorch_boop.inference.evidence import Assessment
from botorch_boop.inference.importance import Mixture, _Component
from botorch_boop.inference.intervals import IntervalQuestion
from botorch_boop.inference.patches import Fitter
from botorch_boop.inference.support import Support
from botorch_boop.inference.surface import Surface
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.regression import regress
from botorch_boop.models.peak.tuning import Tuning

MEAN, COVARIANCE = np.array([0.45, 0.55]), np.array([[4.0, 2.4], [2.4, 2.25]]) * 1e-3
HILL = stats.multivariate_normal(MEAN, COVARIANCE)


def region(mean=MEAN, covariance=COVARIANCE, top=0.0, bend=0.0):
    axes = np.linalg.cholesky(12 * covariance)
    return TrustRegion.of(mean, axes, np.full(len(mean), bend), top, 6.0)


def surface_of(height, X, sd=0.01, start=None, seed=0):
    values = height(X) + sd * np.random.default_rng(seed).normal(size=len(X))
    data = Estimates.of(X, values, np.full(len(X), sd))
    return Surface.fitted(data, start or region(top=values.max()), 6.0)


def anywhere(X):
    return np.ones(len(X), dtype=bool)


def around(mean, covariance, n, seed=0):
    return np.random.default_rng(seed).multivariate_normal(mean, 2.5 * covariance, n).clip(0, 1)


@pytest.fixture(scope="module")
def hill():
    return surface_of(HILL.logpdf, around(MEAN, COVARIANCE, 80))


def test_a_normals_profile_ends_where_its_marginal_does(hill):
    for axis, side in np.ndindex(2, 2):
        end = profile.end(hill, axis, 2 * side - 1, 2.0, None)
        exact = MEAN + (2 * side - 1) * 2 * COVARIANCE[axis] / COVARIANCE[axis, axis] ** 0.5
        assert end == pytest.approx(exact, abs=2e-3)
    root = curvature_of(hill, np.zeros(2)).root
    assert root @ root.T == pytest.approx(COVARIANCE, rel=0.03)


@pytest.mark.parametrize("bend", [0.0, 1.5])
def test_the_importance_sample_integrates_a_density_to_one(bend):
    start = region(top=HILL.logpdf(MEAN), bend=bend)
    surface = surface_of(HILL.logpdf, around(MEAN, COVARIANCE, 80), start=start)
    rng = np.random.default_rng(0)
    cloud = Mixture.adapted(surface, anywhere, None, rng)[0].cloud(surface, 20_000, rng)
    assert cloud.log_integral == pytest.approx(0, abs=0.03)
    assert np.cov(cloud.X.T, aweights=cloud.weights) == pytest.approx(COVARIANCE, rel=0.06)


def test_a_bent_components_density_is_that_of_its_own_draws():
    """Over a square, the mean of 1 / density counts the square's area."""
    shape = region(covariance=COVARIANCE / 4, bend=6.0)
    component = _Component(1.0, shape, np.zeros(2), 0.5 * np.eye(2))
    X = component.sample(200_000, np.random.default_rng(0))
    inside = ((X > MEAN) & (X < MEAN + 0.05)).all(1)
    terms = inside * np.exp(-component.log_density(X).clip(-50))
    assert abs(terms.mean() - 0.05**2) < 4 * terms.std() / len(X) ** 0.5 < 0.05**2 / 10


def test_the_design_removes_the_variance_that_conditioning_on_its_picks_does(hill):
    rng = np.random.default_rng(0)
    candidates = around(MEAN, COVARIANCE, 30, seed=1)
    errors = Contrasts(around(MEAN, COVARIANCE, 5, seed=2), rng.normal(size=(3, 5)))
    rows, share = OptimalDesign(hill, errors, candidates)._picks(9, 0.004)
    picked = candidates[rows]
    cross = errors.weights @ hill.covariance(errors.X, picked)
    observed = hill.covariance(picked, picked) + 0.004**2 * np.eye(len(rows))
    removed = np.trace(cross @ np.linalg.solve(observed, cross.T))
    assert share == pytest.approx(removed / errors.variances(hill).sum(), rel=1e-4)


@pytest.mark.parametrize("top", [-0.1, 0.0, 0.02])
def test_the_curvature_beside_a_bound_is_that_at_the_peak_of_a_cubic(top):
    """The skew changes the curvature by a tenth over one standard error, which is 0.05."""
    peak = max(top, 0.0)

    def height(X):
        a, b = X.T
        return -200 * (a - top) ** 2 - 800 * (b - 0.5 - 0.5 * a) ** 2 + 120 * (a - peak) ** 3

    exact = np.linalg.inv([[400 + 1600 * 0.25, -800], [-800, 1600]])
    centre = np.array([peak, 0.5 + 0.5 * peak])
    X = np.abs(np.random.default_rng(0).multivariate_normal(centre, 3 * exact, 150))
    surface = surface_of(height, X, 1e-5, region(centre, exact, height(centre[None]).item()))
    found = curvature_of(surface, np.zeros(2))
    assert found.root @ found.root.T == pytest.approx(exact, rel=0.03)
    assert not found.unknown.any()


def test_a_second_hill_gets_a_patch_and_its_share_of_the_mass():
    means, small = np.array([[0.25, 0.3], [0.75, 0.7]]), COVARIANCE / 8

    def height(X):
        parts = [stats.multivariate_normal(mean, small).logpdf(X) for mean in means]
        return np.logaddexp(parts[0] + np.log(0.7), parts[1] + np.log(0.3))

    X = np.vstack([around(mean, small, 50) for mean in means])
    surface = surface_of(height, X, start=region(means[0], small, height(means[0])))
    cloud = Mixture.adapted(surface, anywhere, None, np.random.default_rng(0))[1]
    assert len(surface.patches) == 2
    assert cloud.weights @ (cloud.X[:, 0] > 0.5) == pytest.approx(0.3, abs=0.04)


@pytest.mark.rate(0.98)
def test_many_noisy_values_leave_no_bias_from_the_warp():
    heavy = stats.multivariate_t(MEAN, COVARIANCE, df=8)
    X = around(MEAN, COVARIANCE, 3000)
    surface = surface_of(heavy.logpdf, X, sd=1.6)
    errors = surface.mean(X) - heavy.logpdf(X)
    assert abs(errors.mean()) < 3 * 1.6 / 3000**0.5


@pytest.mark.rate(0.98)
def test_the_fit_that_spans_all_patches_has_no_bias_from_the_warp():
    heavy = stats.multivariate_t(MEAN, COVARIANCE, df=8)
    X = around(MEAN, COVARIANCE, 3000)
    values = heavy.logpdf(X) + 1.6 * np.random.default_rng(1).normal(size=len(X))
    fit = Fitter(Estimates.of(X, values, np.full(len(X), 1.6)), 0.05).overall(6.0, None).posterior
    errors = fit.unwarp(fit.mean(X))[0] - heavy.logpdf(X)
    assert abs(errors.mean()) < 3 * 1.6 / 3000**0.5


def test_a_point_between_successes_works_though_a_failure_is_not_far():
    X = np.array([[0.3, 0.3], [0.5, 0.3], [0.3, 0.5], [0.5, 0.5], [0.6, 0.4]])
    data = Estimates.of(X, np.array([0, 0, 0, 0, -np.inf]), np.ones(5))
    support = Support.of(data, region(covariance=1e-3 * np.eye(2)))
    assert support.surely_works(np.array([0.4, 0.4]))
    assert not support.surely_works(np.array([0.56, 0.33]))


@pytest.mark.rate(0.95)
def test_the_doubt_at_an_end_is_its_real_error():
    z = []
    for seed in range(12):
        surface = surface_of(HILL.logpdf, around(MEAN, COVARIANCE, 100, seed), 0.3, seed=seed)
        found = IntervalQuestion(0.95, np.zeros(2)).findings(
            surface, None, np.random.default_rng(0)
        )
        offsets = found.ends[range(4), found.axes] - MEAN[found.axes]
        z += [*(offsets**2 / (2 * COVARIANCE.diagonal()[found.axes]) - 1.9207) / found.doubts]
    assert 0.4 < np.sqrt(np.mean(np.square(z))) < 1.4


def test_the_design_goes_where_the_wanted_error_is(hill):
    wanted, other = np.array([[0.7, 0.6], [0.2, 0.5]])
    design = OptimalDesign(
        hill, Contrasts(wanted[None], np.ones((1, 1))), np.stack([other, wanted])
    )
    pace = Pace(0.01, 0.0, 1e4, 1.0, 1e-4, few=True, rows=80, sloped=False)
    X = design.round(pace, 4.0, 0.01, 1, np.random.default_rng(0))[0]
    assert pytest.approx(wanted[None], abs=0.02) == X


def test_an_objective_that_cannot_be_read_further_is_called_more_often():
    stream = Pace(1.0, 0.0, 200.0, 1.0, 1.0, few=False, rows=200, sloped=False)
    assert stream.batch(2, 4.0, 0.01) == (50, pytest.approx(0.5))
    assert stream._replace(floor=1.0).batch(2, 4.0, 0.01) == (200, 1.0)


@pytest.mark.parametrize(("misfit", "noise"), [(0.0, 1.0), (0.6, 0.5), (0.3, 0.0)])
def test_the_correction_and_its_error_are_those_of_a_lognormal_mean(misfit, noise):
    rng, n = np.random.default_rng(0), 80
    draws = 1 + np.hypot(misfit, noise) * rng.normal(size=(150, n))
    found = np.array([Assessment.of(each, np.full(n, noise), np.ones(n)) for each in draws])
    errors = found[:, 0] - 1 - misfit**2 / 2
    assert abs(errors.mean()) < 0.5 * errors.std()
    assert 0.75 < np.sqrt(np.mean((errors / found[:, 1]) ** 2)) < 1.25
    assert found[:, 2].mean() == pytest.approx(misfit**2, abs=0.04)


def test_overstated_errors_do_not_lower_the_evidence_and_failures_do():
    ones = np.ones(40)
    assert Assessment.of(0 * ones, ones, ones).correction == pytest.approx(0)
    halved = Assessment.of(np.tile([0, -np.inf], 20), 0 * ones, ones)
    assert halved.correction == pytest.approx(np.log(0.5))


def test_a_failure_is_a_wall_unless_failures_come_by_chance():
    X, inside = np.array([[0.4, 0.5], [0.6, 0.5], [0.4, 0.5]]), np.array([[0.58, 0.5]])
    steady, flaky = (
        Support.of(Estimates.of(X, np.array([0, -np.inf, last]), np.zeros(3)), region())
        for last in (0, -np.inf)
    )
    assert steady.brink(inside)[0] == pytest.approx(0.9)
    assert (flaky.flaky, flaky.brink(inside)[0], len(flaky.suspects)) == (True, 0, 1)


def test_the_regression_recovers_a_skewed_hill_from_its_gradients():
    d, rng = 12, np.random.default_rng(0)
    root = np.linalg.cholesky(0.5 * np.eye(d) + 0.5) * 0.02

    def height(X):
        Z = np.linalg.solve(root, (X - 0.5).T).T
        return -np.square(Z).sum(1) / 2 * (1 + 0.05 * Z[:, 0])

    X, fresh = 0.5 + rng.normal(size=(2, 40, d)) @ root.T
    slopes = [height(x + 1e-30j * np.eye(d)).imag / 1e-30 for x in X]
    data = Estimates.of(X, height(X), np.full(40, 0.01), [(g, np.full(d, 0.01)) for g in slopes])
    start = TrustRegion.of(np.full(d, 0.5), 24**0.5 * root, np.zeros(d), 0.0, 12.0)
    belief = regress(data, start, Tuning()).at(fresh)
    assert belief.mean == pytest.approx(height(fresh), abs=0.05)
    assert belief.variance.max() < 0.1**2


def test_a_top_in_a_corner_of_many_bounds_is_integrated():
    d, rng = 14, np.random.default_rng(0)
    X = 0.06 * np.abs(rng.normal(size=(300, d)))
    start = region(np.zeros(d), 0.05**2 * np.eye(d))
    surface = surface_of(lambda X: -np.square(X / 0.05).sum(1) / 2, X, start=start)
    cloud = Mixture.adapted(surface, anywhere, None, rng)[0].cloud(surface, 20_000, rng)
    assert cloud.log_integral == pytest.approx(d * np.log(0.05 * (np.pi / 2) ** 0.5), abs=0.3)
