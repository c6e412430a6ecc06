"""The nested proposal: the variances from their marginal, and then the effects given them.

The joint mode of a hierarchical model has small variances and shrunken effects, where there is
little mass. But with the likelihood replaced by a quadratic the effects are normal given the
variances, and integrate out in closed form.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from estimators.density import Density
from estimators.distributions import Normal, chi_square, half_log_det, log_student, standard_normal
from estimators.effort import Charge
from estimators.glmm.posterior.families import Expandable, Expansion
from estimators.glmm.posterior.latent import Latent
from estimators.glmm.prior import Prior
from estimators.modes.find import find_mode
from estimators.proposals.cover import cover, modes_from
from estimators.proposals.laplace import Laplace
from estimators.proposals.weights import Blend

# Numbers in the precision matrices that are factorised at once.
_CACHE = 2**18
_ROUNDS, _NEWTON_STEPS, _AVERAGING_STEPS = 12, 100, 8


class NestedProposal:
    """A proposal for (u, θ). The search for θ's modes begins at the `m x k` `starts`.

    Attributes:
        size: D, the number of coefficients.
        effort: The cost of its fit in evaluations of the density, with a Hessian counted as D.
    """

    def __init__(self, prior: Prior, likelihood: Expandable, starts: Tensor) -> None:
        self._prior, self._likelihood, self.size, self.effort = prior, likelihood, prior.size, 0
        # Tails a little heavier than a normal's bound the weights, at the cost of a few per cent.
        self._df = prior.known.new_tensor(20.0 + 6 * self.size)
        self._plain = self.size  # How many coefficients are drawn from that t.
        self._theta: Blend | None = None
        self._last: Blend | None = None
        theta, marginal = starts[0], Density(self.log_marginal)
        with Charge(lambda: self.effort + marginal.evaluations):
            self._expansion = self._expand(theta.new_zeros(self.size), theta)
            for _ in range(_ROUNDS):
                self._fit_effects(before := theta)
                if len(theta):
                    theta = find_mode(marginal, theta, init_alpha=0.05, tol_grad=0.01).x
                if torch.allclose(theta, before, atol=0.1):
                    break
            self._mode = theta
            if len(theta):
                self._theta = cover(
                    marginal, modes_from(marginal, torch.cat([theta[None], starts[1:]]))
                )
        self.effort += marginal.evaluations

    @property
    def poor(self) -> bool:
        return any(part is not None and part.poor for part in (self._theta, self._last))

    def follow(self, count: int) -> None:
        """Fit the last few coefficients' own shape, since they may be far from normal."""
        root, shift, _ = self._factorise(self._mode)
        latent = Latent(self._prior, self._likelihood)

        def along(white: Tensor) -> Tensor:
            moves = _solve(root.mT, shift + pad(white, (self.size - count, 0)), upper=True)
            theta = self._mode.expand(len(white), -1)
            return latent.log_density(torch.cat([self._expansion.center + moves, theta], 1))

        normal = Laplace(shift.new_zeros(count), torch.eye(count).to(shift), 0.0, False)
        density = Density(along)
        with Charge(lambda: self.effort + density.evaluations):
            self._last, self._plain = cover(density, [normal]), self.size - count
        self.effort += density.evaluations

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        theta, log_q = self._df.new_zeros(n, 0), self._df.new_zeros(n)
        if self._theta is not None:
            theta, log_q = self._theta.draw(n, generator)
        white = standard_normal((n, self._plain), generator)
        white *= (self._df / chi_square(self._df.expand(n, 1), generator)).sqrt()
        if self._last is not None:
            white = torch.cat([white, self._last.draw(n, generator)[0]], 1)
        u, volume = torch.empty_like(white), torch.empty_like(log_q)
        for rows in self._batches(n):
            root, shift, _ = self._factorise(theta[rows])
            u[rows] = self._expansion.center + _solve(root.mT, shift + white[rows], upper=True)
            volume[rows] = half_log_det(root)
        return torch.cat([u, theta], 1), log_q + volume + self._log_white(white)

    def log_prob(self, x: Tensor) -> Tensor:
        v, theta = x[:, : self.size] - self._expansion.center, x[:, self.size :]
        log_q = x.new_zeros(len(x)) if self._theta is None else self._theta.log_prob(theta)
        for rows in self._batches(len(x)):
            root, shift, _ = self._factorise(theta[rows])
            white = (v[rows, None] @ root)[:, 0] - shift
            log_q[rows] += half_log_det(root) + self._log_white(white)
        return log_q

    def given(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """For `n x k` values of θ, the mean of u and the root of its precision."""
        root, shift, _ = self._factorise(theta)
        mean = self._expansion.center + _solve(root.mT, shift, upper=True)
        return mean.expand(len(theta), -1), root.expand(len(theta), -1, -1)

    def log_marginal(self, theta: Tensor) -> Tensor:
        """The log density of `... x k` values of θ under the quadratic, up to a constant."""
        if theta.ndim == 2 and len(batches := self._batches(len(theta))) > 1:
            return torch.cat([self.log_marginal(theta[rows]) for rows in batches])
        root, shift, rest = self._factorise(theta)
        log_prior = self._prior.log_prior(self._prior.slots(theta))
        return log_prior + rest + shift.square().sum(-1) / 2 - half_log_det(root)

    def _effects(self, theta: Tensor) -> Normal:
        """The normal conditional of u."""
        root, shift, _ = self._factorise(theta)
        return Normal(self._expansion.center + _solve(root.mT, shift, upper=True), root)

    def _factorise(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The root L of u's precision, L⁻¹ times the score, and the density at the centre."""
        if theta.shape[-1] == 0 and theta.ndim > 1:  # One factor serves the whole batch.
            theta = theta[0]
        slots, center = self._prior.slots(theta), self._expansion.center
        value, gradient, curvature = self._likelihood.moved(self._expansion, slots[..., -1])
        precision = self._prior.precision(slots)
        pull = precision @ center
        rest = value - self._prior.half_log_det(slots) - pull @ center / 2
        precision = precision + curvature
        precision.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-13)  # Designs are singular.
        root = torch.linalg.cholesky(precision)
        return root, _solve(root, gradient - pull, upper=False), rest

    def _fit_effects(self, theta: Tensor) -> None:
        """Find u's mode by Newton's method, and then the normal with the best evidence bound.

        That normal is centred near the mean and not the mode, which matters with many effects.
        """
        prior = self._prior.precision(slots := self._prior.slots(theta))
        if slots[-1] != self._expansion.dispersion:
            self._expansion = self._expand(self._expansion.center, theta)
        for _ in range(_NEWTON_STEPS):
            center, normal = self._expansion.center, self._effects(theta)
            if ((normal.mean - center) @ normal.precision_root).square().sum() < 1:
                break
            for first in range(0, 48, 3):  # Shorter steps, until the shortest is not the best.
                shares = 0.5 ** (first + torch.arange(4).to(center)[:, None])
                trials = center.lerp(normal.mean, shares)
                log_prior = self._prior.log_normal(trials, slots.expand(4, -1))
                heights = self._likelihood.log_prob(trials, slots[-1]) + log_prior
                highest = heights.nan_to_num(-math.inf).argmax()
                if highest < 3 and heights[highest].isfinite():
                    break
            self._expansion = self._expand(trials[highest], theta)

        best, kept, pace = -math.inf, self._expansion, 1.0
        for _ in range(_AVERAGING_STEPS):
            normal = self._effects(theta)
            root = normal.precision_root
            new = self._expand(normal.mean, theta, root)
            spread = normal.mean * normal.mean[:, None] + torch.cholesky_inverse(root)
            bound = new.value - float((spread * prior).sum() / 2 + half_log_det(root))
            if abs(bound - best) < 0.02:
                return
            if bound > best:
                best, kept, target = bound, self._expansion, new
            elif best == -math.inf:
                break
            else:  # With sparse data the iteration overshoots.
                pace /= 2
            self._expansion = _blend(kept, target, pace)
        self._expansion = kept

    def _expand(self, center: Tensor, theta: Tensor, root: Tensor | None = None) -> Expansion:
        self.effort += self.size
        return self._likelihood.expand(center, self._prior.slots(theta)[-1], root)

    def _batches(self, n: int) -> list[slice]:
        size = max(1, _CACHE // self.size**2) if self._prior.free.any() else n
        return [slice(first, first + size) for first in range(0, n, size)]

    def _log_white(self, white: Tensor) -> Tensor:
        plain, last = white.tensor_split([self._plain], 1)
        log_q = log_student(plain.square().sum(-1), self._df, self._plain)
        return log_q if self._last is None else log_q + self._last.log_prob(last)


def _blend(old: Expansion, new: Expansion, share: float) -> Expansion:
    """A weighted average of two quadratics, about the new one's centre."""
    gradient = old.gradient - old.curvature @ (new.center - old.center)
    return new._replace(
        gradient=gradient.lerp(new.gradient, share),
        curvature=old.curvature.lerp(new.curvature, share),
    )


def _solve(triangle: Tensor, vectors: Tensor, *, upper: bool) -> Tensor:
    if triangle.ndim < vectors.ndim + 1:
        return solve_triangular(triangle, vectors.mT, upper=upper).mT
    return solve_triangular(triangle, vectors[..., None], upper=upper)[..., 0]
