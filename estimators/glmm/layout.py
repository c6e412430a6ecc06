"""Where each effect lies among the coefficients and the prior's slots, and which are local."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from estimators.glmm.effects import Block, Effect
from estimators.glmm.prior import Prior

# Up to this many groups, one normal for all their effects is accurate enough, and quicker.
_FEW_GROUPS = 60
# A group's quadrature takes at least 3 to the power of this many nodes.
_MOST_LOCAL = 5


class Layout:
    """The blocks side by side.

    Attributes:
        design: `n x D`.
        places: Each block's coefficients, `labels x width`.
        slots: Each block's slots in the `prior`.
        local: The effects on the one grouping that is integrated out group by group, if any.
    """

    def __init__(
        self,
        blocks: Mapping[str, Block],
        effects: Mapping[str, Effect],
        fixed_sd: float,
        residual_prior: tuple[float, float] | None,
    ) -> None:
        self.blocks = blocks
        self.design = sparse.hstack([block.design for block in blocks.values()], "csr")
        sizes = [block.design.shape[1] for block in blocks.values()]
        self.places = {
            name: part.view(-1, blocks[name].width)
            for name, part in zip(blocks, torch.arange(sum(sizes)).split(sizes), strict=True)
        }
        self.slots: dict[str, list[int]] = {}
        owner, links = torch.zeros(sum(sizes), dtype=torch.long), [torch.zeros(3, 0).long()]
        priors = [(1.0, 1.0, 0)]  # The shape, the scale and the parent of each slot.
        for name, effect in effects.items():
            places, first, r = self.places[name], len(priors), blocks[name].width
            owner[places] = first + torch.arange(r)
            scale = effect.scale / (2 if effect.covariance == "full" else 1)
            priors += [(effect.shape + (r - 1 - j) / 2, scale, first + j) for j in range(r)]
            for j, i in itertools.combinations(range(r), 2):
                slot = torch.full_like(places[:, 0], len(priors))
                links.append(torch.stack([places[:, j], places[:, i], slot]))
                priors.append((1.0, scale, first + j))
            self.slots[name] = list(range(first, len(priors)))
        priors += [] if residual_prior is None else [(*residual_prior, len(priors))]
        shapes, scales, parents = torch.tensor(priors, dtype=torch.float64).T
        known = torch.full_like(shapes, math.nan)
        known[0] = 2 * math.log(fixed_sd)
        self.prior = Prior(owner, known, shapes, scales, parents.long(), torch.cat(links, 1))
        self.local = self._local([k for k, e in effects.items() if e.covariance != "full"])

    def covariance(self, name: str, slots: Tensor) -> Tensor:
        """Of one group's correlated effects."""
        one = self.prior.of(self.places[name][0], self.prior.known)
        return torch.cholesky_inverse(torch.linalg.cholesky(one.precision(slots)))

    def _local(self, names: list[str]) -> list[str]:
        groupings: dict[bytes, list[str]] = {}
        for name in names:
            if (codes := self.blocks[name].codes) is not None and codes.max() >= _FEW_GROUPS:
                groupings.setdefault(np.asarray(codes).tobytes(), []).append(name)
        fitting = [
            each
            for each in groupings.values()
            if sum(self.blocks[name].width for name in each) <= _MOST_LOCAL
        ]
        return max(fitting, key=lambda each: sum(self.places[k].numel() for k in each), default=[])
