"""The rows' scales h and τ, given each row's squared distance ε'Σ⁻¹ε."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import ndarray
from scipy.special import digamma
from torch import Tensor

from estimators.bvar.errors import Errors
from estimators.bvar.latent.volatility import VolatilityFilter, prior_pull


class RowScales:
    """Their posterior, for ``batch x T`` distances in n dimensions.

    Attributes:
        log_likelihood: log p(ε) + (T / 2) log|Σ|, with the scales integrated out, ``batch``.
    """

    def __init__(self, errors: Errors, distances: Tensor, n: int) -> None:
        self._nu, self._n, self._like = errors.nu, n, distances
        self._distances = distances.T.contiguous().cpu().numpy()[..., None]
        self._filter = None
        if errors.sigma:
            shape, law = self._distances.shape[:2], (errors.rho, errors.sigma)
            self._filter = VolatilityFilter(self._log_density, self._slopes, shape, *law)
            self._nodes, total = self._filter.nodes, self._filter.log_likelihood
        else:
            self._nodes = np.zeros_like(self._distances)
            total = self._log_density(self._nodes).sum((0, 2))
        constant = -n / 2 * math.log(2 * math.pi)
        if (nu := errors.nu) is not None:
            constant += math.lgamma((nu + n) / 2) - math.lgamma(nu / 2) - n / 2 * math.log(nu / 2)
        self.log_likelihood = distances.new_tensor(total) + distances.shape[1] * constant

    def mean_weights(self) -> Tensor:
        """The mean of exp(-h) / τ, ``batch x T``."""
        weights = np.exp(-self._nodes)
        if self._nu is not None:
            weights *= (self._nu + self._n) / (self._nu + self._distances * weights)
        return self._like.new_tensor(self._mean(weights).T)

    def score(self) -> Tensor:
        """The gradient of ``log_likelihood`` by those of ν, ρ and σ that there are."""
        parts, n = [], self._n
        if (nu := self._nu) is not None:
            u = self._distances * np.exp(-self._nodes) / nu
            each = self._mean((1 + n / nu) * u / (1 + u) - np.log1p(u))
            parts.append((each + digamma((nu + n) / 2) - digamma(nu / 2) - n / nu).sum(0) / 2)
        parts += self._filter.score() if self._filter else []
        return self._like.new_tensor(np.reshape(parts, (len(parts), len(self._like))).T)

    def sample(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Draw h and log τ, each ``batch x T``."""
        h = self._filter.sample(rng) if self._filter else self._nodes
        tail = np.zeros_like(h)
        if (nu := self._nu) is not None:
            tail = np.log(
                (nu + self._distances * np.exp(-h)) / rng.chisquare(nu + self._n, h.shape)
            )
        return self._like.new_tensor(h[..., 0].T), self._like.new_tensor(tail[..., 0].T)

    def _mean(self, values: ndarray) -> ndarray:
        mean: ndarray = (values * self._filter.chances if self._filter else values).sum(2)
        return mean

    def _log_density(self, h: ndarray) -> ndarray:
        u, nu = self._distances * np.exp(-h), self._nu
        deviance: ndarray = self._n * h + (u if nu is None else (nu + self._n) * np.log1p(u / nu))
        return deviance / -2

    def _slopes(self, h: ndarray) -> tuple[ndarray, ndarray]:
        u, nu, n = self._distances * np.exp(-h), self._nu, self._n
        if nu is None:
            return (u - n) / 2, u / 2
        share = u / (nu + u)
        return ((nu + n) * share - n) / 2, (nu + n) / 2 * share * (1 - share)


def trade_with_covariance(
    errors: Errors,
    h: Tensor,
    log_tail: Tensor,
    prior: tuple[float, Tensor],
    rng: np.random.Generator,
) -> Tensor:
    """Draw s for the move that multiplies Σ by exp(s), and divides every row's scale by it.

    The data cannot see that move, so plain Gibbs steps make it very slowly. It is made once
    through h and once through τ. With ``prior`` = (a, b), Σ's prior gives s a log density of
    -a s - b exp(-s).
    """
    power, trace, total = prior[0], prior[1].cpu().numpy(), np.zeros(len(h))
    if errors.sigma:
        pull = prior_pull(np.ones(h.shape[1]), errors.rho, errors.sigma)
        total += _draw_shift(h.cpu().numpy() @ pull - power, pull.sum(), 0 * trace, trace, rng)
    if errors.nu is not None:
        rate = errors.nu / 2 * (-log_tail).exp().sum(1).cpu().numpy()
        slope = np.full(len(h), errors.nu * h.shape[1] / 2 - power)
        total += _draw_shift(slope, 0.0, rate, trace * np.exp(-total), rng)
    return torch.as_tensor(total).to(h)


def _draw_shift(a: ndarray, b: float, c: ndarray, d: ndarray, rng: np.random.Generator) -> ndarray:
    """A Metropolis step from 0 for exp(a s - b s² / 2 - c eˢ - d e⁻ˢ), by a logistic proposal."""
    mode = np.zeros_like(a)
    for _ in range(100):
        up, down = c * np.exp(mode), d * np.exp(-mode)
        change = (a - b * mode - up + down) / (b + up + down)
        mode += change.clip(-1, 1)
        if abs(change).max() < 1e-8:
            break
    width = 0.6 / np.sqrt(b + up + down)

    def log_weight(s: ndarray) -> ndarray:
        z = (s - mode) / width
        log: ndarray = a * s - b * s**2 / 2 - c * np.exp(s) - d * np.exp(-s)
        return log + 2 * np.logaddexp(z / 2, -z / 2)

    s = rng.logistic(mode, width)
    return np.where(log_weight(s) - log_weight(0 * s) > -rng.standard_exponential(len(s)), s, 0.0)
