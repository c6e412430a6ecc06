"""Counts with their largest grouping integrated out, at a cost in proportion to the rows.

What is left has few dimensions, and the nested proposal serves it. To that proposal the integrated
effects' parameters, and a dispersion, are so many more coefficients. It gives each a
standard normal prior, which the likelihood here takes back.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from estimators.distributions import standard_normal
from estimators.effort import Charge
from estimators.glmm.covariance import Term
from estimators.glmm.layout import Layout
from estimators.glmm.posterior.families import Expansion
from estimators.glmm.posterior.groups import Given, Integral, tiles
from estimators.glmm.posterior.latent import Latent
from estimators.glmm.posterior.nested import NestedProposal
from estimators.glmm.posterior.starts import starts
from estimators.glmm.prior import Prior
from estimators.glmm.quadrature import ORDERS
from estimators.progress import advance
from estimators.proposals.weights import ProposalDensity

_MOST_NODES = 8000
# In nats: the quadrature's error at the centre, and its sd over the posterior.
_ERROR, _ERROR_SD = 0.003, 0.01
_PAIRS = 12


class Collapsed:
    """A `Posterior` of (v, θ), and the likelihood of v.

    v holds the other coefficients and then the free local slots. θ holds the other free slots.
    """

    def __init__(self, layout: Layout, prior: Prior) -> None:
        self._local, self._groups = layout.largest, prior.terms[layout.largest[0]].count
        whole = prior.of([*self._local, "residual"])
        one = {name: replace(term, count=min(term.count, 1)) for name, term in whole.terms.items()}
        self._own = Prior(one, whole.known)  # That of one group.
        others = [name for name in layout.blocks if name not in self._local]
        self._outer, stand_ins = prior.of(others), int(self._own.free.sum())
        self._others, self._is_local = self._outer.size, torch.zeros_like(prior.free)
        for term in one.values():
            self._is_local[term.slots] = True
        self._holds_local = bool((self._is_local & layout.prior.free & ~prior.free).any())

        self._response, rows = layout.response.merged(layout.design())
        design, (codes, z) = layout.design(others)[rows], layout.grouping()
        self._tiles = tiles(self._response, design, codes[rows], z[rows], self._groups)
        sizes = torch.ones(self._others + stand_ins, dtype=torch.float64)
        if self._others:
            sizes[: self._others] = torch.from_numpy(abs(design).max(0).toarray().ravel())
        self._steps = 1e-4 / sizes.where(sizes > 0, 1.0)

        self._orders = [order for order in ORDERS if order ** z.shape[1] <= _MOST_NODES]
        self._fine = self._order = 0  # Which of them serve for gradients, and for values.
        self._offset, self._hessian = 0.0, (self._steps + math.inf, self._steps.diag())
        self.doubt: str | None = None
        # To the outer prior the last slot is zero, which is the log variance of the stand-ins.
        standard = Term(stand_ins, 1, len(prior.known) - 1)
        padded = Prior(self._outer.terms | {"residual": standard}, self._outer.known)
        self._latent = Latent(padded, self)
        nested = NestedProposal(padded, self, starts(layout, self._outer))
        with Charge(lambda: nested.effort):
            self._calibrate(nested.draw(16, torch.Generator().manual_seed(0))[0])
        if stand_ins:
            nested.follow(stand_ins)
        self.proposal: ProposalDensity | None = nested
        self.effort = nested.effort

    def log_density(self, x: Tensor) -> Tensor:
        return self._latent.log_density(x)

    def log_prob(self, u: Tensor, dispersion: Tensor) -> Tensor:
        v = u.reshape(-1, u.shape[-1])
        if not (v.requires_grad and torch.is_grad_enabled()):
            return (self._value(v, self._order) + self._offset).view(u.shape[:-1])
        value, gradient, _ = self._with_gradient(v.detach())
        return (value + ((v - v.detach()) * gradient).sum(1)).view(u.shape[:-1])

    def expand(
        self, center: Tensor, dispersion: Tensor, precision_root: Tensor | None = None
    ) -> Expansion:
        """The curvature is Taylor's in both cases, by differences of the gradient."""
        for tile in self._tiles:
            tile.settle(self._given(center[None], self._slots(center[None])))
        tolerance = 0.003 * math.sqrt(self._groups)
        self._fine = self._order = self._converged(center, self._fine, tolerance)[0]
        moved, offsets = center - self._hessian[0], 0 * center[None]
        if (
            precision_root is None
            or not (moved @ precision_root).square().sum() < 4 + len(center) / 4
        ):
            up, down = (self._with_gradient(center + s * self._steps.diag())[1] for s in (1, -1))
            change = (down - up) / (2 * self._steps[:, None])
            self._hessian = center, (change + change.T) / 2
        curvature, correction = self._hessian[1], 0.0
        if precision_root is not None:
            white = standard_normal((_PAIRS, len(center)), torch.Generator().manual_seed(0))
            offsets = torch.linalg.solve_triangular(precision_root, white, upper=False, left=False)
            # The quadratic part of the average is known, so its noise can be taken out.
            excess = offsets.T @ offsets / _PAIRS - torch.cholesky_inverse(precision_root)
            offsets, correction = (
                torch.cat([offsets, -offsets]),
                float((curvature * excess).sum()) / 2,
            )
        value, gradient = (each.mean(0) for each in self._with_gradient(center + offsets)[:2])
        pull = (gradient - center)[self._others :] * (precision_root is None)
        curvature = _concave(curvature, pull)
        return Expansion(center, float(value) + correction, gradient, curvature, dispersion)

    def moved(self, expansion: Expansion, dispersion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The dispersion is among the coefficients here, so nothing moves."""
        return torch.zeros_like(dispersion), expansion.gradient, expansion.curvature

    def _calibrate(self, x: Tensor) -> None:
        """Choose the fewest nodes whose error is the same at all these draws, and take it out."""
        v = x[:, : len(self._steps)]
        widest = v[self._own.half_log_det(self._slots(v)).argmax()]
        best, error = self._converged(widest, self._fine, _ERROR)
        if error > 10 * _ERROR:
            self.doubt = (
                f"the quadrature over each group of {self._local[0]} may be off by "
                f"{error:.2g} nats in all; use fewer slopes"
            )
        exact = self._value(v, best)
        for self._order in range(best + 1):
            if (errors := exact - self._value(v, self._order)).std() < _ERROR_SD:
                break
        self._offset = float(errors.mean())

    def score(self, x: Tensor) -> Tensor:
        score = self._latent.score(x, by_dispersion=False)
        if self._holds_local:
            score = self._with_gradient(x[:, : len(self._steps)])[2].where(self._is_local, score)
        return score

    def complete(self, x: Tensor, generator: torch.Generator) -> tuple[dict[str, Tensor], Tensor]:
        v, outer = self._latent.split(x)
        slots, b = self._slots(v), x.new_empty(len(x), self._groups, self._own.size)
        given = self._given(v, slots)
        for tile in self._tiles:
            for rows, effects in tile.draw(given, generator):
                b[rows, tile.groups] = effects
            advance(len(x) // len(self._tiles))
        local = {name: part[:, :, 0] for name, part in self._own.split(b).items() if part.numel()}
        return self._outer.split(v[:, : self._others]) | local, slots.where(self._is_local, outer)

    def _slots(self, v: Tensor) -> Tensor:
        return self._own.slots(v[:, self._others :])

    def _given(self, v: Tensor, slots: Tensor) -> Given:
        return Given(v[:, : self._others], self._own.precision(slots), slots[:, -1])

    def _integral(self, given: Given, order: int, differentiate: bool) -> Integral:
        each = [tile.integrate(given, self._orders[order], differentiate) for tile in self._tiles]
        return Integral(*(torch.stack(parts).sum(0) for parts in zip(*each, strict=True)))

    def _rest(self, v: Tensor, slots: Tensor) -> Tensor:
        """The terms that need no integral."""
        taken_back = (v[:, self._others :].square() + math.log(2 * math.pi)).sum(1) / 2
        log_prior = self._own.log_prior(slots) - self._groups * self._own.half_log_det(slots)
        return self._response.rest(slots[:, -1]) + log_prior + taken_back

    def _value(self, v: Tensor, order: int) -> Tensor:
        slots = self._slots(v)
        return self._integral(self._given(v, slots), order, False).value + self._rest(v, slots)

    def _with_gradient(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values, and by Fisher's identity their gradients by v and by the local slots."""
        with torch.no_grad():
            found = self._integral(self._given(v, self._slots(v)), self._fine, True)
        with torch.enable_grad():
            slots = self._slots(v := v.clone().requires_grad_())
            given, rest = self._given(v, slots), self._rest(v, slots)
            total = rest.sum() + (given.coefficients * found.slope).sum()
            total += (given.dispersion * found.by_dispersion).sum()
            total -= (given.precision * found.squares).sum() / 2
            by_v, by_slots = torch.autograd.grad(total, [v, slots])
        return found.value + rest.detach(), by_v, by_slots

    def _converged(self, v: Tensor, order: int, tolerance: float) -> tuple[int, float]:
        """The first order from this one on that the next two confirm, and their difference."""
        order = min(order, len(self._orders) - 3)
        values = [float(self._value(v[None], order + i)) for i in range(3)]
        while np.ptp(values[-3:]) > tolerance:
            if order + 3 == len(self._orders):
                return order + 2, abs(values[-1] - values[-2])
            values.append(float(self._value(v[None], order + 3)))
            order += 1
        return order, float(np.ptp(values[-3:]))


def _concave(curvature: Tensor, pull: Tensor) -> Tensor:
    """Make it safe for Newton's method, which may then move a slot by about one.

    The likelihood is concave in the coefficients, but need not be in the slots, which come last
    and have the gradient `pull`.
    """
    d = len(curvature) - len(pull)
    scale = curvature.diagonal()[:d].abs().sqrt() + 1e-150
    sizes, axes = torch.linalg.eigh(curvature[:d, :d] / scale / scale[:, None])
    axes, sizes = axes[:, sizes > 1e-7], sizes[sizes > 1e-7]
    cross = curvature[d:, :d] / scale @ axes / sizes.sqrt()
    root = torch.cat([scale[:, None] * axes * sizes.sqrt(), cross])
    unit = torch.eye(len(pull)).to(pull)
    sizes, axes = torch.linalg.eigh(curvature[d:, d:] + unit - cross @ cross.T)
    sizes = sizes.abs().maximum((pull @ axes).abs()).clamp_min(0.1)
    return root @ root.T + torch.nn.functional.pad(axes * sizes @ axes.T - unit, (d, 0, d, 0))
