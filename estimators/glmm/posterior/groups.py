"""Groups whose r effects b are independent given everything else: their integrals, and draws.

Groups of like size are padded to m rows and stacked in a tile. The G groups are the last axis of
every array, so that all the small matrices are handled by whole-array arithmetic. B counts the
points at which the rest of the model is evaluated, and K the values of b that are tried.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad, softplus

from estimators.glmm.quadrature import hermite_rule
from estimators.glmm.response import Response

_TILE, _CACHE = 4096, 2**18
# If a tile's counts are no longer than this, single precision errs by under 0.001 nat.
_SMALL_COUNTS = 1000
# Newton's method ends at a step this small: its change in η, times one more than its length in sds.
_NEAR = 0.3
# Metropolis steps for each draw, the draws that share a batch, and the logistic proposal's scale.
_STEPS, _LANES, _WIDTH = 3, 8, 0.6


class Given(NamedTuple):
    """The other coefficients (`B x D`), b's prior precision (`B x r x r`), the dispersion (`B`)."""

    coefficients: Tensor
    precision: Tensor
    dispersion: Tensor

    def part(self, rows: slice) -> Given:
        return Given(*(each[rows] for each in self))


class Integral(NamedTuple):
    """The log of the integral, less the prior's constant, and what its gradient needs.

    Those are sums of posterior means: of the gradient by the coefficients, of b b′, and of the
    gradient by the dispersion.
    """

    value: Tensor
    slope: Tensor
    squares: Tensor
    by_dispersion: Tensor


@dataclass
class Tile:
    """`groups` with their `m x G` responses, `mG x D` design, and `r x m x G` values of z."""

    groups: Tensor
    response: Response
    design: sparse.csr_array
    z: Tensor
    start: Tensor

    def integrate(self, given: Given, order: int, differentiate: bool) -> Integral:
        """By Gauss-Hermite quadrature about each group's mode, with `order` nodes an axis."""
        nodes, log_weights = hermite_rule(order, len(self.z))
        parts, size = [], max(1, _CACHE // (len(log_weights) * self.z[0].numel()))
        for first in range(0, len(given.dispersion), max(size, _LANES)):
            batch = given.part(slice(first, first + max(size, _LANES)))
            eta, mode, root = self._laplace(batch)
            for rows in (slice(i, i + size) for i in range(0, len(eta), size)):
                b = _place(mode[:, rows], root[:, :, rows], nodes[:, None, :, None])
                if differentiate:
                    etas, heights = self._heights(batch.part(rows), eta[rows], b)
                else:
                    heights = self._quick_heights(batch.part(rows), eta[rows], b)
                totals = (heights := heights + log_weights[:, None]).logsumexp(1)
                value = totals.sum(1) + root[:, :, rows].diagonal().log().sum((1, 2))
                if not differentiate:
                    parts.append(Integral(value, value[:0], value[:0], value[:0]))
                    continue
                chances = (heights - totals[:, None]).exp()
                dispersion, each = batch.dispersion[rows, None, None, None], chances[:, :, None]
                slopes = (self.response.slopes(etas, dispersion)[0] * each).sum(1).flatten(1)
                slope = torch.from_numpy(self.design.T @ slopes.T.numpy()).T
                squares = torch.einsum("ibkg,jbkg->bij", b * chances, b)
                rise = torch.zeros_like(value)
                if self.response.has_dispersion:
                    rise = (self.response.by_dispersion(etas, dispersion) * each).sum((1, 2, 3))
                parts.append(Integral(value, slope, squares, rise))
        return Integral(*map(torch.cat, zip(*parts, strict=True)))

    def draw(self, given: Given, generator: torch.Generator) -> Iterator[tuple[slice, Tensor]]:
        """Yield `B x G x r` draws of b for successive rows of `given`.

        Measured from its mode in its sds, b has nearly one law at all of them. So Metropolis
        chains carry that position on from row to row, and need few steps at each.
        """
        white = self.z.new_zeros(len(self.z), _LANES, 1, len(self.groups))
        for first in [0] * 8 + list(range(0, len(given.dispersion), _LANES)):
            batch = given.part(rows := slice(first, first + _LANES))
            eta, mode, root = self._laplace(batch)
            noise = eta.new_empty(len(white) + 1, len(eta), _STEPS, len(self.groups))
            noise.uniform_(1e-300, 1, generator=generator)
            tried = torch.cat([white[:, : len(eta)], _WIDTH * noise[1:].logit()], 2)
            logs = self._quick_heights(batch, eta, _place(mode, root, tried))
            logs += (2 * softplus(tried / _WIDTH) - tried / _WIDTH).sum(0)
            white, current = tried[:, :, 0], logs[:, 0]
            for step in range(1, _STEPS + 1):
                accept = logs[:, step] - current > noise[0, :, step - 1].log()
                white, current = (
                    tried[:, :, step].where(accept, white),
                    logs[:, step].where(accept, current),
                )
            white = white[:, :, None]
            yield rows, _place(mode, root, white)[:, :, 0].permute(1, 2, 0)

    def settle(self, given: Given) -> None:
        """Start Newton's method from the modes at this one point, from now on."""
        self.start = self._laplace(given)[1]
        self.start = self._laplace(given)[1]

    def _laplace(self, given: Given) -> tuple[Tensor, Tensor, Tensor]:
        """η without b; b's modes, `r x B x G`; and roots of its covariances, `r x r x B x G`."""
        z, prior = self.z, given.precision.permute(1, 2, 0)[..., None]
        eta = torch.from_numpy(self.design @ given.coefficients.T.numpy()).T
        eta = eta.contiguous().view(-1, *z.shape[1:]) + self.response.offset
        b, dispersion = self.start.repeat(1, len(eta), 1), given.dispersion[:, None, None]
        for _ in range(100):
            whole = eta + (z[:, None] * b[:, :, None]).sum(0)
            slope, curvature = self.response.slopes(whole, dispersion)
            gradient = (z[:, None] * slope).sum(2) - (prior * b).sum(1)
            root = _inverse_root(((z * z[:, None])[:, :, None] * curvature).sum(3) + prior)
            white = (root * gradient[:, None]).sum(0)
            step = (root * white).sum(1)
            # The curvature changes by a factor of e at most for each unit of η, so this ascends.
            reach = (step.abs() * z.abs().amax(1, keepdim=True)).sum(0) + 1e-300
            b += step * (reach.log1p() / reach)
            if not (reach * (1 + white.abs().sum(0)) > _NEAR).any():
                break
        return eta, b, root

    def _heights(self, given: Given, eta: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """At `r x B x K x G` effects: η, and the log likelihoods with the prior's kernel."""
        eta = eta[:, None]
        for z, effect in zip(self.z, b, strict=True):
            eta = eta.addcmul(z, effect[:, :, None])
        fit = self.response.log_terms(eta, given.dispersion[:, None, None, None]).sum(2)
        return eta, fit - _penalty(given, b)

    def _quick_heights(self, given: Given, eta: Tensor, b: Tensor) -> Tensor:
        """The same without η. The cumulant takes most of the time, and needs few digits."""
        if self._single is None:
            return self._heights(given, eta, b)[1]
        z, size, pulls = self._single
        whole = eta.float()[:, None].addcmul(z[0], b[0, :, :, None].float())
        for values, effect in zip(z[1:], b[1:], strict=True):
            whole.addcmul_(values, effect[:, :, None].float())
        whole.exp_()
        if self.response.family == "binomial":
            whole.add_(1).log_()
        cumulants = whole.mul_(size).sum(2)
        if not cumulants.sum() < math.inf:
            return self._heights(given, eta, b)[1]
        linear = (self.response.y * eta).sum(1, keepdim=True) + (pulls[:, None, None] * b).sum(0)
        return linear - cumulants - _penalty(given, b)

    @cached_property
    def _single(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """z and the sizes in single precision, and the sums of y z; or None if that will not do."""
        y, size = self.response.y, self.response.size
        counts = size if self.response.family == "binomial" else y
        if self.response.has_dispersion or counts.norm() > _SMALL_COUNTS:
            return None
        return self.z.float(), size.float(), (self.z * y).sum(1)


def _penalty(given: Given, b: Tensor) -> Tensor:
    pull = (given.precision.permute(1, 2, 0)[..., None, None] * b).sum(1)
    return (pull * b).sum(0) / 2


def tiles(
    response: Response, design: sparse.csr_array, codes: np.ndarray, z: np.ndarray, count: int
) -> list[Tile]:
    """Stack `count` groups, given each row's code and its `n x r` values of z.

    A group may have no row: those whose z is zero can be merged with another group's.
    """
    n, counts = len(codes), np.bincount(codes, minlength=count)
    by_group = codes.argsort(kind="stable")
    starts, waiting, made = counts.cumsum() - counts, (-counts).argsort(kind="stable"), []
    # Row n is the padding, which has a size of zero.
    design = sparse.vstack([design, sparse.csr_array((1, design.shape[1]))], "csr")
    y, size, offset = (pad(each, (0, 1)) for each in (response.y, response.size, response.offset))
    z = np.pad(z, ((0, 1), (0, 0)))
    while len(waiting):
        m = max(1, counts[waiting[0]])
        groups = waiting[: max(1, _TILE // m)]
        groups = groups[: max(1, (counts[groups] > 0.7 * m).sum(), _TILE // (16 * m))]
        waiting, place = waiting[len(groups) :], np.arange(m)[:, None]
        rows = np.where(
            place < counts[groups], by_group[(starts[groups] + place).clip(max=n - 1)], n
        )
        own, values = (
            replace(response, y=y[rows], size=size[rows], offset=offset[rows]),
            torch.tensor(z.T[:, rows]).contiguous(),
        )
        made.append(
            Tile(torch.tensor(groups), own, design[rows.ravel()], values, 0 * values[:, :1])
        )
    return made


def _place(mode: Tensor, root: Tensor, white: Tensor) -> Tensor:
    return mode[:, :, None] + (root[:, :, :, None] * white).sum(1)


def _inverse_root(matrix: Tensor) -> Tensor:
    """The upper triangular R for which R R′ is the inverse of each `r x r x ...` matrix."""
    root = torch.zeros_like(matrix)
    root.diagonal().fill_(1)
    for j in range(len(matrix)):
        scale = matrix[j, j].rsqrt()
        root[:, j] *= scale
        if j + 1 < len(matrix):
            column = matrix[j, j + 1 :] * scale
            root[:, j + 1 :] -= root[:, j, None] * column
            matrix[j + 1 :, j + 1 :] -= column[:, None] * column
    return root
