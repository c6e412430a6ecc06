"""Integrating out a log volatility h_t = ρ h_t-1 + N(0, σ²) by a filter on a grid.

One grid for all t would need thousands of nodes when σ is small and a row is far out. So write
h = m + d, with m the posterior mode and Q the prior precision. Then

    log p(h) = log p(d) - d'Qm - m'Qm / 2,

and the middle term joins the likelihood. A small grid for d, with one transition matrix, now
serves every row of every draw. It is NumPy because it is a long loop over tiny arrays.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.linalg import solveh_banded

# The trapezoid rule at this many conditional sds errs by under 1e-5 a row.
_STEP, _WIDEST_STEP = 1.1, 0.5
_EDGE_MASS = 1e-3
# Products of three such floors are not yet subnormal, which would be slow.
_FLOOR = -200


def prior_pull(h: ndarray, rho: float, sigma: float) -> ndarray:
    """Qh, along the first axis."""
    pull = h.copy()
    pull[1:-1] *= 1 + rho**2
    pull[1:] -= rho * h[:-1]
    pull[:-1] -= rho * h[1:]
    return pull / sigma**2


class VolatilityFilter:
    """The posterior of h for a batch of series. Arrays are ``T x batch x nodes``.

    Args:
        log_density: Each row's log likelihood at h, which must be concave.
        slopes: Its derivative, and minus its second derivative.
        shape: T and the batch.

    Attributes:
        nodes: The values of h.
        log_likelihood: With h integrated out, ``batch``.
    """

    def __init__(
        self,
        log_density: Callable[[ndarray], ndarray],
        slopes: Callable[[ndarray], tuple[ndarray, ndarray]],
        shape: tuple[int, ...],
        rho: float,
        sigma: float,
    ) -> None:
        self._rho, self._sigma = rho, sigma
        mode, information = self._mode(slopes, shape)
        step = min(_WIDEST_STEP, _STEP / math.sqrt((1 + rho**2) / sigma**2 + information.max()))
        # The variance of a Kalman filter that has settled.
        a = 1 - rho**2 + sigma**2 * (typical := float(information.mean()))
        reach = 6 * math.sqrt(
            2 * sigma**2 / (a + math.sqrt(a**2 + 4 * typical * (rho * sigma) ** 2))
        )
        pull, top = prior_pull(mode, rho, sigma), log_density(mode)
        while True:
            d = step * np.arange(-(half := math.ceil(reach / step)), half + 1)
            self.nodes = mode + d
            self._emission = _exp(log_density(self.nodes) - top - pull * d)
            totals = self._forward(d, step)
            if not self._filtered[..., [0, -1]].sum((0, 2)).max() > _EDGE_MASS:
                break
            reach *= 1.4
        self.log_likelihood: ndarray = (np.log(totals) + top - mode * pull / 2).sum(0)[:, 0]

    @cached_property
    def chances(self) -> ndarray:
        """Each node's posterior probability."""
        joint: ndarray = self._filtered * self._ahead
        return joint / joint.sum(2, keepdims=True)

    def score(self) -> list[ndarray]:
        """The derivatives of ``log_likelihood`` by ρ and σ, by Fisher's identity."""
        rho, sigma, h, before = self._rho, self._sigma, self.nodes, self._filtered[:-1]
        squares, after = (self.chances * h**2).sum(2), (self._emission * self._ahead)[1:]
        products = ((before * h[:-1]) @ self._move * after * h[1:]).sum(2)
        lagged = (products / (before @ self._move * after).sum(2)).sum(0)
        inner = squares[1:-1].sum(0)
        innovations = squares.sum(0) + rho**2 * inner - 2 * rho * lagged
        return [
            (lagged - rho * inner) / sigma**2 - rho / (1 - rho**2),
            innovations / sigma**3 - len(h) / sigma,
        ]

    def sample(self, rng: np.random.Generator) -> ndarray:
        """Draw h backward, ``T x batch x 1``."""
        # The largest of the weights over exponential numbers is a draw by those weights.
        keys = self._filtered / rng.standard_exponential(self._filtered.shape)
        into, chosen = self._move.T.copy(), [keys[-1].argmax(1)]
        for key in keys[-2::-1]:
            chosen.append((key * into.take(chosen[-1], 0)).argmax(1))
        return np.take_along_axis(self.nodes, np.array(chosen[::-1])[..., None], 2)

    def _mode(
        self, slopes: Callable[[ndarray], tuple[ndarray, ndarray]], shape: tuple[int, ...]
    ) -> tuple[ndarray, ndarray]:
        """By Newton's method. The batch's tridiagonal systems are solved as one."""
        (rows, batch), rho, sigma = shape, self._rho, self._sigma
        bands = np.zeros((2, batch, rows))
        bands[0, :, 1:], bands[1] = -rho / sigma**2, 1 / sigma**2
        bands[1, :, 1:-1] *= 1 + rho**2
        h = np.zeros((rows, batch, 1))
        for _ in range(100):
            slope, information = slopes(h)
            system = bands.reshape(2, -1).copy()
            system[1] += information.T.ravel()
            rise = (slope - prior_pull(h, rho, sigma)).T.ravel()
            change = solveh_banded(system, rise, check_finite=False).reshape(1, batch, rows).T
            h += change.clip(-1, 1)
            if abs(change).max() < 0.1:
                break
        return h, information

    def _forward(self, d: ndarray, step: float) -> ndarray:
        rho, sigma, unit = self._rho, self._sigma, step / math.sqrt(2 * math.pi) / self._sigma
        self._move = unit * _exp(-(((d - rho * d[:, None]) / sigma) ** 2) / 2)
        self._filtered, ones = np.empty_like(self._emission), np.ones((len(d), 1))
        totals = np.empty((*self._emission.shape[:2], 1))
        law = unit * math.sqrt(1 - rho**2) * _exp(-(1 - rho**2) * (d / sigma) ** 2 / 2)
        for emission, now, total in zip(self._emission, self._filtered, totals, strict=True):
            np.multiply(law, emission, now)
            now /= now.dot(ones, total)
            law = now.dot(self._move)
        return totals

    @cached_property
    def _ahead(self) -> ndarray:
        """The likelihood of the later rows at each node, up to a factor."""
        ahead, back = np.ones_like(self._emission), self._move.T.copy()
        ones = np.ones((len(back), 1))
        for t in range(len(ahead) - 1, 0, -1):
            earlier = (ahead[t] * self._emission[t]).dot(back, ahead[t - 1])
            earlier /= earlier.dot(ones)
        return ahead


def _exp(logs: ndarray) -> ndarray:
    return np.exp(logs.clip(_FLOOR, -_FLOOR, logs), logs)
