"""Exact posteriors, by a method that shares nothing with ours.

Differential evolution (ter Braak 2006) finds the mass. A mixture of normals is fitted to its
walkers, and importance sampling from that gives the draws and the evidence.
"""

import numpy as np
from scipy import special, stats
from sklearn.mixture import GaussianMixture

WALKERS, STEPS, PROPOSALS, DRAWS = 1000, 600, 120_000, 20_000


def reference(target, path):
    """The draws and the log evidence, which are kept in `path`."""
    if not path.exists():
        draws, log_evidence = _computed(target)
        np.savez(path, draws=draws, log_evidence=log_evidence)
    kept = np.load(path)
    return kept["draws"], float(kept["log_evidence"])


def distance(draws, exact):
    """The Kolmogorov distance of each marginal, averaged."""
    pairs = zip(np.asarray(draws).T, exact.T, strict=True)
    return float(np.mean([stats.ks_2samp(a, b, method="asymp").statistic for a, b in pairs]))


def _computed(target):
    rng, (low, high) = np.random.default_rng(0), np.array(list(target.bounds.values()), float).T
    d = len(low)

    def density(U):
        inside, heights = ((U > 0) & (U < 1)).all(1), np.full(len(U), -np.inf)
        parts = np.array_split(low + U[inside] * (high - low), 1 + len(U) // 5000)
        heights[inside] = np.concatenate([target.log_likelihood(part) for part in parts])
        return np.nan_to_num(heights, nan=-np.inf)

    U = (np.resize(target.modes, (WALKERS, d)) - low) / (high - low)
    U = U + 1e-4 * rng.normal(size=U.shape)
    heights, kept = density(U), []
    for step in range(STEPS + 30 * d):
        scale = 2.4 / (2 * d) ** 0.5 * 10 ** rng.uniform(-1.2, 0.2, (WALKERS, 1))
        moved = U + scale * (rng.permutation(U) - rng.permutation(U))
        new = density(moved)
        # The walkers are a little hot, so that the mixture covers the tails.
        taken = np.log(rng.random(WALKERS)) < (new - heights) / (1 + 1 / d)
        U, heights = np.where(taken[:, None], moved, U), np.where(taken, new, heights)
        if step > STEPS / 2 + 15 * d and step % 25 == 0:
            kept.append(U)
    U = np.vstack(kept)
    mean, root = U.mean(0), np.linalg.cholesky(np.cov(U.T))
    mixture = GaussianMixture(16 if d < 5 else 4 if d < 11 else 1, max_iter=40, random_state=0)
    mixture.fit(np.linalg.solve(root, (U - mean).T).T)
    shapes = zip(mixture.means_, mixture.covariances_, strict=True)
    parts = [stats.multivariate_t(*each, df=4 + 2 * d, seed=rng) for each in shapes]
    counts = np.ceil(PROPOSALS * mixture.weights_).astype(int) + 1
    Z = np.vstack([part.rvs(count) for part, count in zip(parts, counts, strict=True)])
    proposal = special.logsumexp([part.logpdf(Z) for part in parts], 0, counts[:, None])
    U = mean + Z @ root.T
    logs = density(U) - proposal + np.log(root.diagonal()).sum()
    weights = special.softmax(logs)
    assert 1 / (weights @ weights) > 2000, f"only {1 / (weights @ weights):.0f} effective draws"
    return low + rng.choice(U, DRAWS, p=weights) * (high - low), special.logsumexp(logs)
