"""The evidence under t-sv errors in plain NumPy: the baseline of bvar_errors.py.

One chain draws the coefficients by a kn x kn Cholesky factor, and the volatility on a fixed grid,
which also integrates it out. A normal is fitted to all else, and bridged to.
"""

import numpy as np
from bvar_dense import DenseBVAR, bridge
from scipy import linalg, special, stats

BURN_IN = 50
GRID = np.arange(-6, 8, 0.15)


class DenseErrors(DenseBVAR):
    def __init__(self, model, x):
        super().__init__(model, x[:3])
        self.nu, rho, sigma = x[3:]
        self.move = 0.15 * stats.norm.pdf(GRID, rho * GRID[:, None], sigma) + 1e-100
        self.first = 0.15 * stats.norm.pdf(GRID, 0, sigma / (1 - rho**2) ** 0.5)
        self.lower = np.tril_indices(self.n, -1)

    def filter(self, b, root, psi):
        """log p(y, B, Σ, Ψ), the filtered laws of h, and the rows' squared distances."""
        n, nu = self.n, self.nu
        shocks = self.now - psi - (self.past - np.tile(psi, self.p)) @ b
        q = np.square(linalg.solve_triangular(root, shocks.T, lower=True)).sum(0)
        logs = -n * GRID / 2 - (nu + n) / 2 * np.log1p(q[:, None] * np.exp(-GRID) / nu)
        laws, law, total = np.exp(logs - logs.max(1)[:, None]), self.first, logs.max(1).sum()
        for row in laws:
            row *= law
            total += np.log(mass := row.sum())
            row /= mass
            law = row @ self.move
        each = special.gammaln((nu + n) / 2) - special.gammaln(nu / 2) - n / 2 * np.log(nu * np.pi)
        total += self.T * each - (self.T + n + 1) * np.log(root.diagonal()).sum()
        white = np.r_[(b - self.prior_mean).ravel("F"), psi - self.psi_mean]
        sd = np.r_[self.prior_sd, self.psi_sd]
        return total - np.sum((white / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2, laws, q

    def jacobian(self, root):
        return self.n * np.log(2) + np.log(root.diagonal()) @ np.arange(self.n + 1, 1, -1)

    def log_density(self, packed):
        b, psi, logs, rest = np.split(packed, np.cumsum([self.prior_mean.size, self.n, self.n]))
        root = np.diag(np.exp(logs))
        root[self.lower] = rest
        return self.filter(b.reshape(-1, self.n), root, psi)[0] + self.jacobian(root)

    def gibbs(self, rng):
        n, p, w = self.n, self.p, np.ones(self.T)
        sigma, psi = np.cov(self.now.T), self.now.mean(0)
        while True:
            x, inverse = self.past - np.tile(psi, p), np.linalg.inv(sigma)
            precision = np.kron(inverse, x.T * w @ x) + np.diag(self.prior_sd**-2)
            factor = linalg.cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
            score = (x.T * w @ (self.now - psi - x @ self.prior_mean) @ inverse).ravel("F")
            score += factor @ rng.standard_normal(len(score))
            b = (
                self.prior_mean
                + linalg.cho_solve((factor, True), score, check_finite=False).reshape(n, -1).T
            )

            filtered, long_run = self.now - self.past @ b, np.eye(n) - b.reshape(p, n, n).sum(0).T
            pulled = long_run.T @ inverse
            spread = np.linalg.inv(w.sum() * pulled @ long_run + np.diag(self.psi_sd**-2))
            psi = spread @ (pulled @ (w @ filtered) + self.psi_mean / self.psi_sd**2)
            psi += np.linalg.cholesky(spread) @ rng.standard_normal(n)
            shocks = filtered - long_run @ psi
            sigma = stats.invwishart.rvs(self.T, shocks.T * w @ shocks, random_state=rng)

            total, laws, q = self.filter(b, root := np.linalg.cholesky(sigma), psi)
            laws /= rng.standard_exponential(laws.shape)
            path = [laws[-1].argmax()]
            for law in laws[-2::-1]:
                path.append((law * self.move[:, path[-1]]).argmax())
            w = rng.chisquare(self.nu + n, self.T) / (self.nu * np.exp(GRID[path[::-1]]) + q)
            packed = np.r_[b.ravel(), psi, np.log(root.diagonal()), root[self.lower]]
            yield packed, total + self.jacobian(root)

    def log_evidence(self, seed):
        """The first half of the draws fits the normal, and the second half is bridged."""
        rng = np.random.default_rng(seed)
        chain = self.gibbs(rng)
        sweeps = [next(chain) for _ in range(BURN_IN)][:0]
        goal = 4 * (self.prior_mean.size + self.n * (self.n + 3) // 2)
        while True:
            sweeps += [next(chain) for _ in range(goal - len(sweeps))]
            (x, logs), half = map(np.array, zip(*sweeps, strict=True)), len(sweeps) // 2
            spread = stats.Covariance.from_cholesky(np.linalg.cholesky(np.cov(x[:half].T)))
            normal = stats.multivariate_normal(x[:half].mean(0), spread)
            fresh = normal.rvs(half, rng)
            at_proposal = np.array([self.log_density(each) for each in fresh]) - normal.logpdf(
                fresh
            )
            yield *bridge(logs[half:] - normal.logpdf(x[half:]), at_proposal), len(sweeps) + half
            goal *= 2
