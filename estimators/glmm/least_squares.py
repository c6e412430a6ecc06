"""Penalised weighted least squares for all of a model's coefficients (Bates and others, 2015).

Write each term's coefficients as u = Λ v, where Λ Λ′ is their covariance, so that a variance may
be zero. With the design A, the weights W and the pull h, the problem is to maximise

    h′ Λ v − v′ Λ′ A′ W A Λ v / 2 − |v|² / 2.

The groups of the largest grouping do not meet in A′ W A, so each is eliminated by itself. Only the
q other coefficients need a dense factor. B counts the values of Λ that are solved at once.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.linalg import solve_triangular

from estimators.glmm.layout import Layout

# Numbers that one array may hold. More would fall out of the processor's cache.
_CACHE = 2**19
# Sparse arithmetic is quicker when it takes less than this share of the dense operations.
_SPARSE = 0.02


class Products(NamedTuple):
    """A′ W A and h, in parts.

    Attributes:
        local, local_pull: Each group's, `G x r x r` and `G x r`.
        cross: The groups' products with the other columns, `G x r x q`.
        dense, dense_pull: The other columns', `q x q` and `q`.
        pairs: If `cross` is sparse and constant, the products of its entries within each group.
    """

    local: Tensor
    local_pull: Tensor
    cross: Tensor
    dense: Tensor
    dense_pull: Tensor
    pairs: sparse.csr_array | None = None

    def with_pairs(self) -> Products:
        """The same, made quicker for nested groups, of which each meets few other columns."""
        groups, r, q = self.cross.shape
        entries = sparse.csr_array(self.cross.flatten(1).numpy())
        counts = np.diff(entries.indptr)
        if (counts**2).sum() > _SPARSE * groups * r * q**2:
            return self
        group = np.repeat(np.arange(groups), counts**2)
        number = np.arange(len(group)) - np.repeat((counts**2).cumsum() - counts**2, counts**2)
        one, other = entries.indptr[group] + np.divmod(number, counts[group])
        (i, a), (j, b) = np.divmod(entries.indices[one], q), np.divmod(entries.indices[other], q)
        places = a * q + b, (group * r + i) * r + j
        values = entries.data[one] * entries.data[other]
        return self._replace(pairs=sparse.csr_array((values, places), (q * q, groups * r * r)))

    def sandwich(self, half: Tensor) -> Tensor:
        """Σ over groups of (K C)′ (K C), for their `cross` C and `B x G x r x r` matrices K."""
        if self.pairs is None:
            flat = (half @ self.cross).flatten(1, 2)
            return flat.mT @ flat
        middle = (half[..., None] * half[..., None, :]).sum(2).flatten(1)
        total: Tensor = _Product.apply(middle.T, self.pairs)
        return total.T.unflatten(1, self.dense.shape)


class System:
    """The coefficients of the random effects, with those of the fixed ones last if they count.

    Attributes:
        dense: The names of the terms that are outside the largest grouping.
    """

    def __init__(self, layout: Layout, with_fixed: bool) -> None:
        self.local, self._terms = layout.largest, layout.prior.terms
        self.dense = [k for k in layout.random if k not in self.local] + ["fixed"] * with_fixed
        self._others, rows = layout.design(self.dense), len(layout.response.y)
        codes, z = layout.grouping() if self.local else (np.zeros(rows, int), np.zeros((rows, 0)))
        self.codes, self.z = torch.from_numpy(codes), torch.from_numpy(z)
        self.groups, self.width = int(codes.max()) + 1, z.shape[1]
        places = (self.width * codes[:, None] + np.arange(self.width)).ravel()
        grouped = sparse.csr_array(
            (z.ravel(), places, self.width * np.arange(rows + 1)), (rows, self.groups * self.width)
        )
        self._design = sparse.hstack([grouped, self._others], "csr")
        self.size = self._design.shape[1]

    def products(self, weights: Tensor, working: Tensor) -> Products:
        """From n weights, and the n numbers whose products with the columns are the pull."""
        squares = weights[:, None, None] * self.z[:, :, None] * self.z[:, None]
        local = squares.new_zeros(self.groups, *squares.shape[1:]).index_add(0, self.codes, squares)
        gram = _Gram.apply(weights, self._design, self._others)
        pull, split = _Product.apply(working, self._design.T), self.groups * self.width
        cross, own = (each[:split].unflatten(0, (self.groups, self.width)) for each in (gram, pull))
        return Products(local, own, cross, gram[split:], pull[split:])

    def batch(self, products: Products) -> int:
        """How many values of Λ to solve at once."""
        q = len(products.dense)
        each = self.groups * self.width * (2 * self.width + q * (products.pairs is None)) + q * q
        return max(1, _CACHE // max(1, each))

    def factorise(
        self,
        products: Products,
        roots: Mapping[str, Tensor],
        weight: Tensor,
        prior_mean: Tensor | None = None,
    ) -> Factor:
        """Factorise at `B x r x r` roots Λ, with all the weights multiplied by one of B numbers.

        `prior_mean` is that of the last few entries of v, `B x p`.
        """
        r, root = self.width, self.local_root(roots, weight)
        left = weight[:, None, None] * root.mT
        own = torch.einsum("bij,gjk->bgik", left, products.local)
        own = torch.einsum("bgik,bkl->bgil", own, root) + torch.eye(r)
        table = torch.cat([own, left[:, None].expand_as(own)], -1)
        rows = [table[:, :, :0]]
        for j in range(r):  # Cholesky's method, for all groups at once.
            rows.append(row := table[:, :, :1] * table[:, :, :1, j : j + 1].rsqrt())
            table = table[:, :, 1:] - row[..., j + 1 : r].mT * row
        upper, half = torch.cat(rows, 2).tensor_split([r], -1)
        local = (half * products.local_pull[:, None]).sum(-1)

        reduced = weight[:, None, None] * products.dense - products.sandwich(half)
        matrix = self._times(self._times(reduced, roots).mT, roots)
        taken = (half * local[..., None]).sum(2).flatten(1) @ products.cross.flatten(0, 1)
        pull = self._times((weight[:, None] * products.dense_pull - taken)[:, None], roots)[:, 0]
        if prior_mean is not None:
            pull = pull + torch.nn.functional.pad(
                prior_mean, (pull.shape[1] - prior_mean.shape[1], 0)
            )
        lower = torch.linalg.cholesky(matrix + torch.eye(pull.shape[1]).to(pull))
        shift = solve_triangular(lower, pull[..., None], upper=False)[..., 0]
        return Factor(upper.triu(), half, products.cross, local, lower, shift)

    def solve(
        self, factor: Factor, roots: Mapping[str, Tensor], noise: Tensor | None = None
    ) -> Tensor:
        """The best v, `B x size`. With standard normal `noise` of that shape, a draw of it."""
        split = self.groups * self.width
        noise = factor.shift.new_zeros(1, self.size) if noise is None else noise
        target = (factor.shift + noise[:, split:])[..., None]
        dense = solve_triangular(factor.lower.mT, target, upper=True)[..., 0]
        others = self._times(dense[:, None], {name: root.mT for name, root in roots.items()})
        target = factor.pull + noise[:, :split].unflatten(1, (self.groups, self.width))
        moved = (others[:, 0] @ factor.cross.flatten(0, 1).T).view(target.shape)
        target = target - (factor.half * moved[:, :, None]).sum(-1)
        return torch.cat([back_substitute(factor.upper, target).flatten(1), dense], 1)

    def coefficients(self, v: Tensor, roots: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Each term's u = Λ v, `B x count x width`."""
        local, dense = v.tensor_split([self.groups * self.width], 1)
        parts = (
            local.unflatten(1, (self.groups, self.width)).split(
                [self._terms[name].width for name in self.local], 2
            )
            if self.local
            else ()
        )
        white = dict(zip(self.local, parts, strict=True)) | self._split(dense)
        return {name: part @ roots[name].mT for name, part in white.items()}

    def predictor(self, v: Tensor, roots: Mapping[str, Tensor]) -> Tensor:
        """A Λ v, for B = 1."""
        u = self.coefficients(v, roots)
        local = [torch.cat([u[name] for name in self.local], 2)] if self.local else []
        flat = [part.flatten() for part in (v[:0], *local, *(u[name] for name in self.dense))]
        eta: Tensor = _Product.apply(torch.cat(flat), self._design)
        return eta

    def local_root(self, roots: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """Λ of one group in the largest grouping, `B x r x r`."""
        root, first = like.new_zeros(len(like), self.width, self.width), 0
        for name in self.local:
            own = slice(first, first := first + self._terms[name].width)
            root[:, own, own] = roots[name]
        return root

    def _split(self, x: Tensor) -> dict[str, Tensor]:
        terms = [self._terms[name] for name in self.dense]
        parts = x.split([term.size for term in terms], -1) if terms else ()
        return {
            name: part.unflatten(-1, (term.count, term.width))
            for name, term, part in zip(self.dense, terms, parts, strict=True)
        }

    def _times(self, matrix: Tensor, roots: Mapping[str, Tensor]) -> Tensor:
        """`B x m x q` matrices times the dense terms' Λ."""
        parts = [
            part * root if (root := roots[name][:, None]).shape[-1] == 1 else part @ root
            for name, part in self._split(matrix).items()
        ]
        return torch.cat([matrix[..., :0], *(part.flatten(-2) for part in parts)], -1)


@dataclass(frozen=True)
class Factor:
    """The Cholesky factor of v's precision in parts, and its inverse times the pull.

    Attributes:
        upper, pull: The groups' own part: `B x G x r x r`, and `B x G x r`.
        half, cross: Their product is the groups' part in the columns of the other terms' u.
        lower, shift: The rest: `B x q x q`, and `B x q`.
    """

    upper: Tensor
    half: Tensor
    cross: Tensor
    pull: Tensor
    lower: Tensor
    shift: Tensor

    @property
    def maximum(self) -> Tensor:
        return (self.pull.square().sum((1, 2)) + self.shift.square().sum(1)) / 2

    def half_log_det(self, leave_out: int = 0) -> Tensor:
        """Of the precision of all but the last few coefficients, given those."""
        dense = self.lower.diagonal(dim1=1, dim2=2)[:, : self.shift.shape[1] - leave_out]
        return self.upper.diagonal(dim1=2, dim2=3).log().sum((1, 2)) + dense.log().sum(1)


def back_substitute(upper: Tensor, target: Tensor) -> Tensor:
    """Solve many small triangular systems, `... x r x r` and `... x r`, by array arithmetic."""
    solved = target[..., :0]
    for j in reversed(range(target.shape[-1])):
        known = (upper[..., j, j + 1 :] * solved).sum(-1)
        solved = torch.cat([((target[..., j] - known) / upper[..., j, j])[..., None], solved], -1)
    return solved


class _Product(torch.autograd.Function):
    """A SciPy sparse matrix times a vector or a matrix."""

    @staticmethod
    def forward(context: Any, vector: Tensor, matrix: Any) -> Tensor:
        context.matrix = matrix
        return torch.from_numpy(matrix @ vector.detach().numpy())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(context.matrix.T @ gradient.numpy()), None


class _Gram(torch.autograd.Function):
    """left′ diag(weights) right, as a dense matrix."""

    @staticmethod
    def forward(context: Any, weights: Tensor, left: Any, right: Any) -> Tensor:
        context.sides = left, right
        weighted = sparse.diags_array(weights.detach().numpy()) @ right
        return torch.from_numpy((left.T @ weighted).toarray())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (left, right), dense = context.sides, gradient.contiguous().numpy()
        step = max(1, 8 * _CACHE // max(1, right.shape[1]))
        parts = [
            right[i : i + step].multiply(left[i : i + step] @ dense).sum(1)
            for i in range(0, left.shape[0], step)
        ]
        return torch.from_numpy(np.concatenate(parts)), None, None
