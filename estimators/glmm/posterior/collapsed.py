"""The model with its largest grouping integrated out, at a cost in proportion to the rows.

What is left has few dimensions, and the nested proposal serves it. To that proposal the integrated
effects' parameters, and a residual variance, are so many more coefficients. It gives each a
standard normal prior, which the likelihood here takes back.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from estimators.distributions import standard_normal
from estimators.glmm.layout import Layout
from estimators.glmm.posterior.families import Expansion
from estimators.glmm.posterior.groups import Given, Integral, tiles
from estimators.glmm.posterior.latent import Latent
from estimators.glmm.response import Response

_ORDERS, _MOST_NODES = (2, 3, 5, 7, 10, 14, 20, 30, 45, 70, 110, 170), 8000
# In nats: the quadrature's error at the centre, and its sd over the posterior.
_ERROR, _ERROR_SD = 0.003, 0.01
_PAIRS = 12


class Collapsed:
    """The likelihood of v: the other coefficients, and then the free local slots.

    Attributes:
        latent: The model that has it.
        doubt: Why the quadrature may be inaccurate, if there is a reason.
    """

    def __init__(self, layout: Layout, response: Response, known: Tensor) -> None:
        self._layout, prior, blocks = layout, layout.prior, [layout.blocks[k] for k in layout.local]
        places = torch.cat([layout.places[name] for name in layout.local], 1)
        self._places, (self._groups, r) = places, places.shape
        self._others = torch.from_numpy(np.delete(np.arange(len(prior.owner)), places.flatten()))
        self._is_local = torch.zeros_like(prior.free)
        self._is_local[[slot for name in layout.local for slot in layout.slots[name]]] = True
        self._is_local[-1] |= response.is_gaussian
        self._own = prior.of(places[0], known.where(self._is_local, 0.0))

        self._response, rows = response.merged(layout.design)
        design = layout.design[rows][:, self._others.numpy()]
        z = np.hstack([np.asarray(block.values) for block in blocks])[rows]
        codes = np.asarray(blocks[0].codes)[rows]
        self._tiles = tiles(self._response, design, codes, z, self._groups)
        sizes = (
            torch.from_numpy(abs(design).max(0).toarray().ravel()) if design.shape[1] else known[:0]
        )
        self._steps = 1e-4 / torch.cat(
            [sizes.where(sizes > 0, 1.0), known.new_ones(int(self._own.free.sum()))]
        )

        self._orders = [order for order in _ORDERS if order**r <= _MOST_NODES]
        self._fine = self._order = 0  # Which of them serve for gradients, and for values.
        self._offset, self._hessian = 0.0, (self._steps + math.inf, self._steps.diag())
        self.doubt: str | None = None
        outer = prior.of(self._others, known.where(~self._is_local, 0.0))
        stand_ins = self._own.owner[:1].expand(int(self._own.free.sum()))
        self.latent = Latent(
            **vars(replace(outer, owner=torch.cat([outer.owner, stand_ins]))), likelihood=self
        )

    def log_prob(self, u: Tensor, log_variance: Tensor) -> Tensor:
        v = u.reshape(-1, u.shape[-1])
        if not (v.requires_grad and torch.is_grad_enabled()):
            return (self._value(v, self._order) + self._offset).view(u.shape[:-1])
        value, gradient, _ = self._with_gradient(v.detach())
        return (value + ((v - v.detach()) * gradient).sum(1)).view(u.shape[:-1])

    def expand(self, center: Tensor, precision_root: Tensor | None = None) -> Expansion:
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
        pull = (gradient - center)[len(self._others) :] * (precision_root is None)
        return Expansion(center, float(value) + correction, gradient, _concave(curvature, pull))

    def calibrate(self, x: Tensor) -> None:
        """Choose the fewest nodes whose error is the same at all these draws, and take it out."""
        v = x[:, : len(self._steps)]
        widest = v[self._slots(v)[:, self._own.owner].sum(1).argmax()]
        best, error = self._converged(widest, self._fine, _ERROR)
        if error > 10 * _ERROR:
            self.doubt = (
                f"the quadrature over each group of {self._layout.local[0]} may be off by "
                f"{error:.2g} nats in all; use fewer slopes"
            )
        exact = self._value(v, best)
        for self._order in range(best + 1):
            if (errors := exact - self._value(v, self._order)).std() < _ERROR_SD:
                break
        self._offset = float(errors.mean())

    def score(self, held: list[int], x: Tensor) -> Tensor:
        """As `Latent.score`, for the whole model's slots."""
        score = self.latent.score(held, x)
        if self._is_local[held].any():
            by_logs = self._with_gradient(x[:, : len(self._steps)])[2]
            score = (by_logs / self._own.known.exp())[:, held].where(self._is_local[held], score)
        return score

    def complete(self, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """From `n` draws of (v, θ) to all the coefficients, and all the slots."""
        v, layout = x[:, : len(self._steps)], self._layout
        slots, u = self._slots(v), x.new_empty(len(x), len(layout.prior.owner))
        u[:, self._others] = v[:, : len(self._others)]
        given = self._given(v, slots)
        for tile in self._tiles:
            own = self._places[tile.groups]
            for rows, effects in tile.draw(given, generator):
                u[rows, own] = effects
        return u, slots.where(self._is_local, self.latent.slots(x[:, len(self._steps) :]))

    def _slots(self, v: Tensor) -> Tensor:
        return self._own.slots(v[:, len(self._others) :])

    def _given(self, v: Tensor, slots: Tensor) -> Given:
        weight = (-slots[:, -1]).exp() if self._response.is_gaussian else v.new_ones(len(v))
        return Given(v[:, : len(self._others)], self._own.precision(slots), weight)

    def _integral(self, given: Given, order: int, differentiate: bool) -> Integral:
        each = [tile.integrate(given, self._orders[order], differentiate) for tile in self._tiles]
        return Integral(*(torch.stack(parts).sum(0) for parts in zip(*each, strict=True)))

    def _rest(self, v: Tensor, slots: Tensor) -> Tensor:
        """The terms that need no integral."""
        theta, response = v[:, len(self._others) :], self._response
        logs = self._groups * slots[:, self._own.owner].sum(1)
        logs = logs + response.is_gaussian * len(response.y) * slots[:, -1]
        taken_back = (theta.square() + math.log(2 * math.pi)).sum(1)
        return response.constant + self._own.log_prior(theta) + (taken_back - logs) / 2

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
            total += (given.weight.log() * found.fit).sum() - (
                given.precision * found.squares
            ).sum() / 2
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
