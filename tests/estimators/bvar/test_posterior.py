"""The fast path against dense formulas, written in the data's own units."""

import numpy as np
import pytest
import torch
from scipy import stats

from estimators.bvar import SteadyStateBVAR

ROWS, N, LAGS, Q = 40, 3, 2, 2
T = ROWS - LAGS
LAMBDAS = [(0.3, 0.4, 1), (5, 0.01, 0), (0.01, 0.01, 5), (1, 1e-9, 2), (0.5, 1, 1), (0.2, 8, 0.5)]
# With a λ2 for each series.
LAMBDAS += [(0.3, 0.1, 0.5, 0.9, 1), (2, 1e-4, 1, 7, 0.5)]


class Dense:
    """A small model with a regime dummy, at one arbitrary (B, Σ, Ψ). vec stacks rows."""

    def __init__(self, series, lambdas):
        rng, units = np.random.default_rng(1), np.array([1, 20, 0.1])
        self.y = (series + 5) * units
        self.x = np.column_stack([np.ones(ROWS), np.arange(ROWS) > 25])
        self.psi_mean, self.psi_sd = np.outer(units, [4, 0]), np.outer(units, [2, 0.5])
        own_lag_mean = [0.6, 0.0, -0.2]
        model = SteadyStateBVAR(
            self.y,
            lags=LAGS,
            steady_state_mean=self.psi_mean,
            steady_state_sd=self.psi_sd,
            own_lag_mean=own_lag_mean,
            deterministic=self.x,
        )
        self.posterior = model._posterior(lambdas)

        now, past = self.split(self.y)
        fits = [
            np.linalg.lstsq(np.c_[np.ones(T), past[:, r::N]], now[:, r], None) for r in range(N)
        ]
        self.s = s = np.sqrt([fit[1][0] / (T - LAGS - 1) for fit in fits])
        self.b_mean = np.eye(N * LAGS, N) * own_lag_mean
        cross = np.broadcast_to(lambdas[1:-1], N)
        self.b_sd = np.array(
            [
                lambdas[0] / lag ** lambdas[-1] * (1 if j == r else cross[j] * s[r] / s[j])
                for lag in range(1, LAGS + 1)
                for j in range(N)
                for r in range(N)
            ]
        )
        self.b_units = s / np.tile(s, LAGS)[:, None]
        self.b = self.b_mean + 0.2 * self.b_units * rng.standard_normal((N * LAGS, N))
        self.sigma = stats.wishart(8, np.diag(units**2) / 8).rvs(random_state=rng)
        self.psi = rng.normal(self.psi_mean, self.psi_sd)
        self.centre = self.posterior.panel.centre.numpy()

    @staticmethod
    def split(z):
        return z[LAGS:], np.hstack([z[LAGS - lag : -lag] for lag in range(1, LAGS + 1)])

    def residuals(self, b, psi):
        now, past = self.split(self.y - self.x @ psi.T)
        return (now - past @ b).ravel()

    def design(self):
        return np.kron(self.split(self.y - self.x @ self.psi.T)[1], np.eye(N))

    def noise(self):
        return np.kron(np.eye(T), self.sigma)

    def log_rest(self):
        """log p(Σ) p(Ψ), as a density of the standardised Σ and Ψ."""
        jacobian = (N + 1 + Q) * np.log(self.s).sum()
        log_prior = stats.norm.logpdf(self.psi, self.psi_mean, self.psi_sd).sum()
        return log_prior - (N + 1) / 2 * np.linalg.slogdet(self.sigma)[1] + jacobian

    def standardised(self, copies=1):
        sigma = self.sigma / np.outer(self.s, self.s)
        psi = ((self.psi - self.centre) / self.s[:, None]).ravel()
        return (torch.tensor(np.stack([v] * copies)) for v in (self.b / self.b_units, sigma, psi))


@pytest.mark.parametrize("lambdas", LAMBDAS)
def test_collapsed_density_is_the_normal_density_of_all_the_data(simulate, lambdas):
    dense = Dense(simulate(ROWS, N), lambdas)
    loadings = dense.design() * dense.b_sd
    # SciPy's default, an eigendecomposition, errs by 1e-6 at these condition numbers of up to 1e9.
    root = np.linalg.cholesky(dense.noise() + loadings @ loadings.T)
    marginal = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(root))
    expected = marginal.logpdf(dense.residuals(dense.b_mean, dense.psi)) + dense.log_rest()

    _, sigma, psi = dense.standardised()
    conditional = dense.posterior.coefficients(sigma, dense.posterior.rows(psi))
    actual = dense.posterior.log_collapsed(conditional, psi)
    # Rounding grows with the squared ratio of the series' λ2, which is why their range is limited.
    rounding = np.finfo(float).eps * (max(lambdas[1:-1]) / min(lambdas[1:-1])) ** 2
    assert actual.item() == pytest.approx(expected, abs=1e-9 + rounding)


@pytest.mark.parametrize("lambdas", LAMBDAS)
def test_coefficient_draws_have_the_dense_mean_and_covariance(simulate, lambdas):
    dense, count = Dense(simulate(ROWS, N), lambdas), 8000
    loadings = dense.design() * dense.b_sd
    weighted = np.linalg.solve(dense.noise(), loadings).T
    precision = np.eye(len(dense.b_sd)) + weighted @ loadings
    mean = np.linalg.solve(precision, weighted @ dense.residuals(dense.b_mean, dense.psi))

    _, sigma, psi = dense.standardised(count)
    conditional = dense.posterior.coefficients(sigma, dense.posterior.rows(psi))
    draws = conditional.sample(torch.Generator().manual_seed(0)).numpy() * dense.b_units
    deviations = (draws - dense.b_mean).reshape(count, -1) / dense.b_sd - mean
    white = deviations @ np.linalg.cholesky(precision)
    assert np.abs(white.mean(0)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white.T) - np.eye(len(mean))).max() < 4 * np.sqrt(2 / count)


def test_joint_density(simulate):
    dense = Dense(simulate(ROWS, N), LAMBDAS[0])
    likelihood = stats.multivariate_normal(cov=dense.noise())
    expected = (
        likelihood.logpdf(dense.residuals(dense.b, dense.psi))
        + stats.norm.logpdf(dense.b.ravel(), dense.b_mean.ravel(), dense.b_sd).sum()
        + np.log(dense.b_units).sum()
        + dense.log_rest()
    )
    assert dense.posterior.log_joint(*dense.standardised()).item() == pytest.approx(expected)


def test_full_conditionals_are_proportional_to_the_joint_density(simulate):
    dense, generator = Dense(simulate(ROWS, N), LAMBDAS[0]), torch.Generator().manual_seed(0)
    posterior, (b, sigma, psi) = dense.posterior, dense.standardised(20)

    normal = posterior.steady_state(b, sigma)
    psis = normal.sample(generator)
    assert (posterior.log_joint(b, sigma, psis) - normal.log_prob(psis)).std() < 1e-9

    wishart = posterior.covariance(b, posterior.rows(psi))
    sigmas = wishart.sample(generator)
    assert (posterior.log_joint(b, sigmas, psi) - wishart.log_prob(sigmas)).std() < 1e-9


@pytest.mark.parametrize("lambdas", [LAMBDAS[0], LAMBDAS[5], LAMBDAS[6], (0.5, 0.02, 1, 3, 0.5)])
def test_the_score_is_the_slope_of_the_collapsed_likelihood(simulate, lambdas):
    def conditional(at):
        dense = Dense(simulate(ROWS, N), at)
        _, sigma, psi = dense.standardised()
        return dense.posterior.coefficients(sigma, dense.posterior.rows(psi))

    steps = 1e-6 * np.eye(len(lambdas))
    ends = [[conditional(lambdas + s * h).log_likelihood.item() for s in (1, -1)] for h in steps]
    slope = -np.diff(ends)[:, 0] / 2e-6
    assert conditional(lambdas).score()[0].numpy() == pytest.approx(slope, rel=1e-4, abs=1e-4)
