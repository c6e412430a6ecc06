"""The likelihood with the random effects integrated out, in a form that autograd can follow."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from estimators.glmm.gaussian import GaussianIntegral
from estimators.glmm.layout import Layout
from estimators.glmm.least_squares import Factor, System, back_substitute
from estimators.glmm.quadrature import hermite_rule

Roots = Mapping[str, Tensor]
"""Each term's Cholesky factor Λ, `1 x r x r`. That of `residual` gives the dispersion."""

FLAT = 1e4
"""The prior sd of a fixed effect, in working units. It only keeps a runaway estimate finite."""

# Newton's method for the effects ends when a step moves no linear predictor by more than this.
_STILL, _NEWTON_STEPS, _HALVINGS = 1e-5, 100, 40


class Evaluated(NamedTuple):
    """The log likelihood, each block's best coefficients, and the factor of their precision."""

    value: Tensor
    parts: dict[str, Tensor]
    factor: Factor


class NormalLikelihood:
    """Exact, and at the best fixed effects; or for `reml`, integrated over the user's own."""

    def __init__(self, layout: Layout, reml: bool = False) -> None:
        self._integral, self._fixed = GaussianIntegral(layout), layout.prior.terms["fixed"].count
        self.variance = self._integral.squares / len(layout.response.y)
        self._left_out, self._volume = self._fixed * (not reml), 0.0
        if reml:  # This takes back the constant of their flat prior.
            self._volume = float(torch.linalg.slogdet(layout.to_user["fixed"])[1])
            self._volume += self._fixed * math.log(FLAT * math.sqrt(2 * math.pi))

    def __call__(self, roots: Roots) -> Evaluated:
        top, factor = self._integral(roots)
        with torch.no_grad():
            parts = self._integral.coefficients(factor, roots)
        value = top - factor.half_log_det(self._left_out) + self._volume
        return Evaluated(value[0], parts, factor)


class CountLikelihood:
    """By Laplace's approximation, or with one grouping by adaptive quadrature.

    Args:
        with_fixed: Whether the fixed effects go to their joint mode with the random ones, which
            is quick and rough. Otherwise each call gives them.

    Attributes:
        order: The quadrature's nodes on each axis. One node is Laplace's approximation.
    """

    def __init__(self, layout: Layout, with_fixed: bool) -> None:
        self.system, self._response, self.order = System(layout, with_fixed), layout.response, 1
        self._columns = torch.from_numpy(layout.design(["fixed"]).toarray())
        self._left_out = with_fixed * self._columns.shape[1]
        self._mode = self._columns.new_zeros(1, self.system.size)

    def __call__(self, roots: Roots, fixed: Tensor | None = None) -> Evaluated:
        response, system = self._response, self.system
        base = response.offset if fixed is None else response.offset + self._columns @ fixed
        dispersion = 2 * roots["residual"][0, 0, 0].log()
        with torch.no_grad():
            at = self._find_mode(roots, base, dispersion)
        # One more step does not move the mode, but gives it the right derivative.
        v = self._newton(roots, base, at, dispersion)
        eta = base + system.predictor(v, roots)
        factor = self._factorise(roots, response.slopes(eta, dispersion)[1], 0 * base.detach())
        if self.order == 1:
            top = self._height(eta, v, dispersion)
        else:
            top = self._quadrature(roots, eta, v, factor, dispersion)
        value = top + response.rest(dispersion) - factor.half_log_det(self._left_out)[0]
        return Evaluated(value, system.coefficients(v.detach(), roots), factor)

    def _find_mode(self, roots: Roots, base: Tensor, dispersion: Tensor) -> Tensor:
        """η at the effects' mode. The search starts from the last call's, if that is any good."""

        def tried(v: Tensor) -> tuple[float, Tensor, Tensor]:
            eta = base + self.system.predictor(v, roots)
            return float(self._height(eta, v, dispersion).nan_to_num(-math.inf)), v, eta

        height, v, eta = max(tried(self._mode), tried(0 * self._mode), key=lambda each: each[0])
        for _ in range(_NEWTON_STEPS):
            target, before = self._newton(roots, base, eta, dispersion), eta
            for _ in range(_HALVINGS):
                if (new := tried(target))[0] >= height - 1e-9 * abs(height):
                    height, v, eta = new
                    break
                target = (v + target) / 2
            if not (eta - before).abs().max() > _STILL:
                break
        self._mode = v
        return eta

    def _newton(self, roots: Roots, base: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        slope, curvature = self._response.slopes(eta, dispersion)
        curvature = curvature.detach()
        factor = self._factorise(roots, curvature, slope + curvature * (eta - base))
        return self.system.solve(factor, roots)

    def _factorise(self, roots: Roots, weights: Tensor, working: Tensor) -> Factor:
        products = self.system.products(weights, working)
        return self.system.factorise(products, roots, weights.new_ones(1))

    def _height(self, eta: Tensor, v: Tensor, dispersion: Tensor) -> Tensor:
        return self._response.log_terms(eta, dispersion).sum() - v.square().sum() / 2

    def _quadrature(
        self, roots: Roots, eta: Tensor, v: Tensor, factor: Factor, dispersion: Tensor
    ) -> Tensor:
        """What stands for the height at the mode, with each group as a separate integral.

        The effects outside the largest grouping stay at their mode.
        """
        system = self.system
        nodes, log_weights = hermite_rule(self.order, system.width)
        steps = back_substitute(factor.upper, nodes.T[:, None].expand(-1, system.groups, -1))
        local, others = v[0].tensor_split([system.groups * system.width])
        tried = local.view(system.groups, system.width) + steps  # K x G x r
        moves = steps @ system.local_root(roots, v)[0].T
        eta = eta + (moves[:, system.codes] * system.z).sum(-1)
        heights = (log_weights[:, None] - tried.square().sum(-1) / 2).index_add(
            1, system.codes, self._response.log_terms(eta, dispersion)
        )
        return heights.logsumexp(0).sum() - others.square().sum() / 2
