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

from estimators.density import Density
from estimators.distributions import Normal, chi_square, half_log_det, log_student, standard_normal
from estimators.glmm.posterior.families import Expansion, Gaussian
from estimators.glmm.posterior.latent import Latent
from estimators.modes.find import find_mode
from estimators.proposals.laplace import Laplace, approximate
from estimators.proposals.skewed import Skewed

# Numbers in the precision matrices that are factorised at once.
_CACHE = 2**18
# How far above its first mode a log variance is scanned for a second.
_FURTHEST = 16
_ROUNDS, _NEWTON_STEPS, _AVERAGING_STEPS = 12, 100, 8


class NestedProposal:
    """A proposal for (u, θ).

    Attributes:
        effort: The cost of its fit in evaluations of the density, with a Hessian counted as D.
    """

    def __init__(self, latent: Latent) -> None:
        self._latent, self._size, self.effort = latent, len(latent.owner), 0
        # Tails a little heavier than a normal's bound the weights, at the cost of a few per cent.
        self._df = latent.known.new_tensor(20.0 + 6 * self._size)
        theta = latent.known.new_zeros(int(latent.free.sum()))
        self._expansion = self._expand(theta.new_zeros(self._size))
        marginal = Density(self.log_marginal)
        for _ in range(_ROUNDS):
            if not isinstance(latent.likelihood, Gaussian):
                self._fit_effects(theta)
            before = theta
            if len(theta):
                theta = find_mode(marginal, theta, init_alpha=0.05, tol_grad=0.01).x
            if torch.allclose(theta, before, atol=0.1):
                break
        # A link's spread grows with its variance, which no axis shows.
        defensive = 0.3 if (~latent.is_variance & latent.free).any() else 0.05
        self._theta = (
            Skewed(marginal, self._modes(marginal, theta), defensive) if len(theta) else None
        )
        self.effort += marginal.evaluations

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        theta, log_q = self._df.new_zeros(n, 0), self._df.new_zeros(n)
        if self._theta is not None:
            theta, log_q = self._theta.draw(n, generator)
        white = standard_normal((n, self._size), generator)
        white *= (self._df / chi_square(self._df.expand(n, 1), generator)).sqrt()
        u, volume = torch.empty_like(white), torch.empty_like(log_q)
        for rows in self._batches(n):
            root, shift, _ = self._factorise(theta[rows])
            u[rows] = self._expansion.center + _solve(root.mT, shift + white[rows], upper=True)
            volume[rows] = half_log_det(root)
        return torch.cat([u, theta], 1), log_q + volume + self._log_student(white)

    def log_prob(self, x: Tensor) -> Tensor:
        v, theta = x[:, : self._size] - self._expansion.center, x[:, self._size :]
        log_q = x.new_zeros(len(x)) if self._theta is None else self._theta.log_prob(theta)
        for rows in self._batches(len(x)):
            root, shift, _ = self._factorise(theta[rows])
            white = (v[rows, None] @ root)[:, 0] - shift
            log_q[rows] += half_log_det(root) + self._log_student(white)
        return log_q

    def effects(self, theta: Tensor) -> Normal:
        """The normal conditional of u at `... x k` log variances; exact for Gaussian data."""
        root, shift, _ = self._factorise(theta)
        return Normal(self._expansion.center + _solve(root.mT, shift, upper=True), root)

    def log_marginal(self, theta: Tensor) -> Tensor:
        """The log density of `... x k` log variances under the quadratic, up to a constant."""
        root, shift, rest = self._factorise(theta)
        return (
            self._latent.log_prior(theta) + rest + shift.square().sum(-1) / 2 - half_log_det(root)
        )

    def _modes(self, marginal: Density, theta: Tensor) -> list[Laplace]:
        """A variance has a second, large mode if its effects can stand in for a fixed effect."""
        modes = [approximate(marginal, theta)]
        steps = torch.arange(0, _FURTHEST, 2).to(theta)
        for axis in torch.eye(len(theta)).to(theta)[self._latent.is_variance[self._latent.free]]:
            rises = marginal(line := theta + steps[:, None] * axis).diff() > 0
            if not rises.any():
                continue
            found = find_mode(marginal, line[int(rises.nonzero()[-1]) + 1], tol_grad=0.05)
            if found.converged and all(m.student(1.0).distance2(found.x) > 4 for m in modes):
                modes.append(approximate(marginal, found.x))
        return modes

    def _factorise(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The root L of u's precision, L⁻¹ times the score, and the density at the centre."""
        latent, (center, value, gradient, curvature) = self._latent, self._expansion
        if theta.shape[-1] == 0 and theta.ndim > 1:  # One factor serves the whole batch.
            theta = theta[0]
        slots = latent.slots(theta).clamp(-300, 300)
        precision = latent.precision(slots)
        pull = precision @ center
        rest = -(slots[..., latent.owner].sum(-1) + pull @ center) / 2
        if isinstance(latent.likelihood, Gaussian):
            weight = (-slots[..., -1:]).exp()
            gradient, curvature = weight * gradient, weight[..., None] * curvature
            rest = rest + (weight * value + latent.likelihood.rows / 2 * weight.log())[..., 0]
        precision = precision + curvature
        precision.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-13)  # Designs are singular.
        root = torch.linalg.cholesky(precision)
        return root, _solve(root, gradient - pull, upper=False), rest

    def _fit_effects(self, theta: Tensor) -> None:
        """Find u's mode by Newton's method, and then the normal with the best evidence bound.

        That normal is centred near the mean and not the mode, which matters with many effects.
        """
        latent = self._latent
        prior = latent.precision(slots := latent.slots(theta))
        for _ in range(_NEWTON_STEPS):
            center, normal = self._expansion.center, self.effects(theta)
            if ((normal.mean - center) @ normal.precision_root).square().sum() < 1:
                break
            for first in range(0, 48, 3):  # Shorter steps, until the shortest is not the best.
                shares = 0.5 ** (first + torch.arange(4).to(center)[:, None])
                trials = center.lerp(normal.mean, shares)
                log_prior = latent.log_normal(trials, slots.expand(4, -1))
                heights = latent.likelihood.log_prob(trials, theta) + log_prior
                highest = heights.nan_to_num(-math.inf).argmax()
                if highest < 3 and heights[highest].isfinite():
                    break
            self._expansion = self._expand(trials[highest])

        best, kept, pace = -math.inf, self._expansion, 1.0
        for _ in range(_AVERAGING_STEPS):
            normal = self.effects(theta)
            root, new = normal.precision_root, self._expand(normal.mean, normal.precision_root)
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

    def _expand(self, center: Tensor, precision_root: Tensor | None = None) -> Expansion:
        self.effort += self._size
        return self._latent.likelihood.expand(center, precision_root)

    def _batches(self, n: int) -> list[slice]:
        size = n if self._theta is None else max(1, _CACHE // self._size**2)
        return [slice(first, first + size) for first in range(0, n, size)]

    def _log_student(self, white: Tensor) -> Tensor:
        return log_student(white.square().sum(-1), self._df, self._size)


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
