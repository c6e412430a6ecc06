"""A change of variables, learnt from draws, in which a hierarchical density looks normal.

A few *drivers*, such as the log of a variance, set the other coordinates' spread. Each of those is
regressed on the ones before it, and its residual is divided by exp(c · drivers). That is the
non-centred form where the data say little, the centred one where they say much, and anything
between. Tails that are still heavy are then pulled in by asinh.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from estimators.density import Density
from estimators.proposals.weights import ProposalDensity

_MOST_DRIVERS, _MOST_REGRESSORS = 6, 24
# The 99.5% quantile of the distance from the median, over its median. It is 4.2 for a normal.
_HEAVY = 8.0


@dataclass(frozen=True)
class Transport:
    """x = center + (e ∘ exp(s · slopes)) · mixing, with e = z or sinh z, and s its first k.

    Attributes:
        center: `d`.
        mixing, unmixing: `d x d`, and its inverse.
        slopes: `k x d`, with zeros for the drivers themselves.
        heavy: Where e is sinh z, `d`.
    """

    center: Tensor
    mixing: Tensor
    unmixing: Tensor
    slopes: Tensor
    heavy: Tensor

    @classmethod
    def fit(cls, x: Tensor, density: Density) -> Transport:
        """To `n x d` draws of the density."""
        center, d = x.median(0).values, x.shape[1]
        scale = _spread(x - center)
        drivers = _drivers(y := (x - center) / scale)
        order, k = [*drivers, *(i for i in range(d) if i not in drivers)], len(drivers)
        unmixing, slopes = torch.eye(d).to(x)[:, order] / scale[:, None], x.new_zeros(k, d)
        if drivers:
            gradient = torch.cat([density.with_gradient(part)[1] for part in x.split(256)]) * scale
            shift, triangle, slopes = _regress(y[:, order], gradient[:, order], k)
            unmixing = unmixing @ triangle
            center = center + torch.linalg.solve(unmixing.T, shift)
        plain = cls(center, torch.linalg.inv(unmixing), unmixing, slopes, x.new_zeros(d).bool())
        return replace(plain, heavy=has_heavy_tails(plain.inverse(x)[0]))

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Map `n x d` points to x, and to the log of the Jacobian."""
        volume = z.new_zeros(len(z))
        if self.heavy.any():
            bent = z * self.heavy
            z, volume = bent.sinh().where(self.heavy, z), _log_cosh(bent).sum(1)
        if len(self.slopes):
            logs = z[:, : len(self.slopes)] @ self.slopes
            z, volume = z * logs.exp(), volume + logs.sum(1)
        return self.center + z @ self.mixing, volume

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """z, and the same log Jacobian. Both leave out `log_volume`."""
        e = (x - self.center) @ self.unmixing
        logs = e[:, : len(self.slopes)] @ self.slopes
        z = (e := e / logs.exp()).asinh().where(self.heavy, e)
        return z, (logs + _log_cosh(z * self.heavy)).sum(1)

    @property
    def log_volume(self) -> Tensor:
        log_det: Tensor = torch.linalg.slogdet(self.mixing)[1]
        return log_det


@dataclass(frozen=True)
class Transported:
    """A proposal for z, as one for x."""

    base: ProposalDensity
    transport: Transport

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        z, log_q = self.base.draw(n, generator)
        x, volume = self.transport(z)
        return x, log_q - volume - self.transport.log_volume

    def log_prob(self, x: Tensor) -> Tensor:
        z, volume = self.transport.inverse(x)
        return self.base.log_prob(z) - volume - self.transport.log_volume


def has_heavy_tails(x: Tensor, limit: float = _HEAVY) -> Tensor:
    distance = (x - x.median(0).values).abs()
    return distance.quantile(0.995, dim=0) > limit * distance.median(0).values


def _drivers(y: Tensor) -> list[int]:
    """The coordinates that best foretell the size of the others' residuals, or of the others."""
    n, d = y.shape
    ranks = y.argsort(0).argsort(0).to(y)
    levels = _unit(torch.special.ndtri((ranks + 0.5) / n))
    clipped = y.clamp(-30, 30)
    precision = torch.linalg.inv(clipped.T.cov().view(d, d) + 1e-9 * torch.eye(d).to(y))
    # Draws are autocorrelated, so chance alone gives more than 1 / √n.
    threshold, drivers = max(0.12, math.sqrt(8 * math.log(2 * d * d) / n)), []
    residuals = torch.cat([y @ precision, y], 1)
    sizes = _unit(
        ((residuals - residuals.median(0).values).abs() / _spread(residuals) + 0.01).log()
    )
    sizes_of = torch.eye(d, dtype=torch.bool, device=y.device).repeat(1, 2)
    for _ in range(min(_MOST_DRIVERS, d - 1)):
        links = (levels.T @ sizes).masked_fill(sizes_of, 0)
        gains = (links.square() * (links.abs() > threshold)).sum(1)
        if not gains.any():
            break
        drivers.append(best := int(gains.argmax()))
        sizes_of[best], sizes_of[:, [best, d + best]] = True, True
        level = levels[:, best : best + 1]
        sizes, levels = (
            sizes - level @ (level.T @ sizes),
            _unit(levels - level @ (level.T @ levels)),
        )
    return drivers


def _regress(y: Tensor, gradient: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """For which (y · triangle − shift) / exp(drivers · slopes) is white, by maximum likelihood."""
    (n, d), p = y.shape, min(y.shape[1], _MOST_REGRESSORS)
    features = torch.cat([y.new_ones(n, 1), y[:, :p]], 1)
    allowed = (torch.arange(p + 1).to(y) <= torch.arange(d).to(y)[:, None]).to(y)
    allowed[:k] = 0
    products = (features[:, :, None] * features[:, None]).flatten(1)

    def fit_means(responses: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        gram = (weights.T @ products).view(d, p + 1, p + 1) * allowed[:, None] * allowed[:, :, None]
        gram += (1e-13 * gram.diagonal(dim1=1, dim2=2) + 1 - allowed).diag_embed()
        fitted = torch.linalg.solve(gram, (weights * responses).T @ features * allowed).T
        triangle = torch.eye(d).to(y) - torch.nn.functional.pad(fitted[1:], (0, 0, 0, d - p))
        return fitted[0], triangle

    drivers, logs = features[:, : k + 1], torch.zeros_like(y)
    projector = torch.linalg.pinv(drivers)
    for step in range(12):
        shift, triangle = fit_means(y, weights := (-2 * logs).exp())
        squares = (y @ triangle - shift).square() * weights
        # A regression of the logs starts well, and Fisher's scoring with bounded pull ends well.
        logs += (squares.clamp_max(12) - 1) / 2 if step else (squares + 1e-300).log() / 2 + 0.635
        coefficients = projector @ logs * allowed[:, 0]
        logs = drivers @ coefficients

    # Deep in a funnel the means must be all but exact. A residual's score has mean zero, and
    # where the residual is normal it cancels its noise.
    for _ in range(2):
        residuals, weights = y @ triangle - shift, (-2 * logs).exp()
        pull = solve_triangular(triangle, gradient.T, upper=True).T / weights
        helps = (((residuals + pull) ** 2 - residuals**2) * weights).sum(0) < 0
        shift, triangle = fit_means(y + pull.where(helps, 0.0), weights)
    scale = coefficients[0].exp()
    return shift / scale, triangle / scale, coefficients[1:]


def _spread(deviations: Tensor) -> Tensor:
    return 1.48 * deviations.abs().median(0).values + 1e-100


def _unit(columns: Tensor) -> Tensor:
    centred = columns - columns.mean(0)
    scaled: Tensor = centred / centred.norm(dim=0).clamp_min(1e-9)
    return scaled


def _log_cosh(z: Tensor) -> Tensor:
    return z.abs() + (-2 * z.abs()).exp().log1p() - math.log(2)
