"""The BVAR's bridge estimator in plain NumPy: one chain, and a kn x kn Cholesky factor per draw.

This is the baseline of bvar_speed.py. It has every statistical advantage of the library's
estimator (coefficients integrated out, one factorisation shared by the draw and the density, a
Rao-Blackwellised proposal refitted before each batch), so the comparison is one of computation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

from estimators.bvar import SteadyStateBVAR

BURN_IN, PILOT, FIRST_BATCH = 20, 128, 128


class Sweep(NamedTuple):
    sigma: np.ndarray
    psi: np.ndarray
    log_density: float
    squares: np.ndarray
    psi_mean: np.ndarray
    psi_covariance: np.ndarray


class DenseBVAR:
    """A model with a constant steady state, in the data's own units."""

    def __init__(self, model: SteadyStateBVAR, lambdas: tuple[float, float, float]) -> None:
        y, p = model.data.numpy(), model.lags
        self.n, self.p, self.T = y.shape[1], p, len(y) - p
        self.now = y[p:]
        self.past = np.hstack([y[p - lag : -lag] for lag in range(1, p + 1)])
        self.psi_mean = model.steady_state_mean.numpy()[:, 0]
        self.psi_sd = model.steady_state_sd.numpy()[:, 0]

        s = np.array([self._residual_sd(r) for r in range(self.n)])
        lambda1, lambda2, lambda3 = lambdas
        first = np.where(np.eye(self.n), 1.0, lambda2 * s / s[:, None])
        sd = np.vstack([lambda1 * first / lag**lambda3 for lag in range(1, p + 1)])
        self.prior_sd = sd.ravel(order="F")
        self.prior_mean = np.eye(self.n * p, self.n) * model.own_lag_mean.numpy()

    def _residual_sd(self, r: int) -> float:
        design = np.column_stack([np.ones(self.T), self.past[:, r :: self.n]])
        squares = np.linalg.lstsq(design, self.now[:, r], rcond=None)[1][0]
        return math.sqrt(squares / (self.T - self.p - 1))

    def collapse(self, sigma: np.ndarray, psi: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return log p(y, Σ, Ψ), and the precision root and whitened mean of the coefficients."""
        x = self.past - np.tile(psi, self.p)
        r = self.now - psi - x @ self.prior_mean
        w = np.linalg.inv(sigma)
        precision = np.kron(w, x.T @ x)
        precision[np.diag_indices_from(precision)] += self.prior_sd**-2
        root = linalg.cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        score = (x.T @ r @ w).ravel(order="F")
        white = linalg.solve_triangular(root, score, lower=True, check_finite=False)
        twice = (
            white @ white
            - np.sum(w * (r.T @ r))
            - (self.T + self.n + 1) * np.linalg.slogdet(sigma)[1]
            - (self.T + 1) * self.n * math.log(2 * math.pi)
            - np.sum(((psi - self.psi_mean) / self.psi_sd) ** 2)
        )
        log_dets = np.log(root.diagonal() * self.prior_sd).sum() + np.log(self.psi_sd).sum()
        return twice / 2 - log_dets, root, white

    def gibbs(self, rng: np.random.Generator) -> Iterator[Sweep]:
        n, p = self.n, self.p
        sigma, psi = np.atleast_2d(np.cov(self.now.T)), self.now.mean(0)
        _, root, white = self.collapse(sigma, psi)
        while True:
            shocked = white + rng.standard_normal(len(white))
            step = linalg.solve_triangular(root, shocked, lower=True, trans="T", check_finite=False)
            b = self.prior_mean + step.reshape(n * p, n, order="F")

            filtered = self.now - self.past @ b
            long_run = np.eye(n) - b.reshape(p, n, n).sum(0).T
            weighted = np.linalg.solve(sigma, long_run).T
            covariance = np.linalg.inv(self.T * weighted @ long_run + np.diag(self.psi_sd**-2))
            mean = covariance @ (weighted @ filtered.sum(0) + self.psi_mean / self.psi_sd**2)
            psi = mean + np.linalg.cholesky(covariance) @ rng.standard_normal(n)

            residuals = filtered - long_run @ psi
            squares = residuals.T @ residuals
            sigma = stats.invwishart.rvs(self.T, squares, random_state=rng)
            log_density, root, white = self.collapse(sigma, psi)
            yield Sweep(sigma, psi, log_density, squares, mean, covariance)

    def fit(self, sweeps: list[Sweep]) -> tuple:
        """Return frozen inverse-Wishart and Student-t distributions that match the sweeps."""
        _, psi, _, squares, means, covariances = map(np.array, zip(*sweeps, strict=True))

        def gap(df: float) -> float:
            return special.digamma((df - np.arange(self.n)) / 2).sum() - self.n * np.log(df / 2)

        precisions = self.T * np.linalg.inv(squares)
        precision = precisions.mean(0)
        spread = np.linalg.slogdet(precisions)[1].mean() - np.linalg.slogdet(precision)[1]
        df = optimize.brentq(lambda df: gap(df) - gap(self.T) - spread, self.n, 2 * self.T)
        covariance = covariances.mean(0) + np.cov(means.T, bias=True)
        students = [
            stats.multivariate_t(means.mean(0), covariance * (1 - 2 / nu), df=nu)
            for nu in (3, 4, 6, 10, 20, 50, 200)
        ]
        return (
            stats.invwishart(df, df * np.linalg.inv(precision)),
            max(students, key=lambda student: student.logpdf(psi[-PILOT:]).sum()),
        )

    def log_evidence(self, seed: int) -> Iterator[tuple[float, float, int]]:
        rng = np.random.default_rng(seed)
        chain = self.gibbs(rng)
        sweeps = [next(chain) for _ in range(BURN_IN + PILOT)][BURN_IN:]
        at_target, at_proposal, batch = [], [], FIRST_BATCH
        while True:
            wishart, student = self.fit(sweeps)
            sweeps += [next(chain) for _ in range(batch)]
            drawn = [np.array(field) for field in zip(*sweeps[-batch:], strict=True)][:3]
            sigmas, psis = wishart.rvs(batch, rng), student.rvs(batch, rng)
            densities = [self.collapse(*draw)[0] for draw in zip(sigmas, psis, strict=True)]
            for ratios, (sigma, psi, density) in (
                (at_target, drawn),
                (at_proposal, (sigmas, psis, densities)),
            ):
                ratios.extend(density - wishart.logpdf(sigma.T) - student.logpdf(psi))
            effort = BURN_IN + len(sweeps) + len(at_proposal)
            yield *bridge(np.array(at_target), np.array(at_proposal)), effort
            batch = math.ceil(0.15 * effort)


def bridge(at_target: np.ndarray, at_proposal: np.ndarray) -> tuple[float, float]:
    """Return Meng and Wong's estimate, and its standard error by batch means."""

    def terms(level: float) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(at_proposal - level), special.expit(level - at_target)

    bracket = min(at_target.min(), at_proposal.max()) - 50, at_target.max() + 50
    value = optimize.brentq(lambda level: np.subtract(*terms(level)).sum(), *bracket)
    p, q = terms(value)
    means = np.array([part.mean() for part in np.array_split(q, 16)])
    variance = p.var() / len(p) + max(means.var(ddof=1) / 16, q.var() / len(q))
    return value, math.sqrt(variance) / p.mean()
