"""Where to look for modes of the variances' posterior."""

from __future__ import annotations

import torch
from torch import Tensor

from estimators.glmm.layout import Layout, typical_sizes
from estimators.glmm.prior import Prior


def starts(layout: Layout, prior: Prior) -> Tensor:
    """`m x k` values of θ.

    A prior that is at odds with the data makes several modes. A variance may be where its prior
    wants it, or where it explains the data's spread, or so large that its effects stand in for a
    fixed effect that its prior holds back.
    """
    response = layout.response
    eta = response.y
    if not response.is_gaussian:  # Roughly, for the logit as for the log.
        eta = ((eta + 0.5) / (response.size + 1)).log() - response.offset
    variances = torch.stack([eta.var(correction=0), eta.square().mean()])
    variances = variances.where(variances > 0, 1.0)
    points = prior.known.new_zeros(3, len(prior.known))
    for name, term in prior.terms.items():
        own = slice(term.first, term.first + term.width)
        block = layout.blocks.get(name)
        sizes = eta.new_ones(1) if block is None else torch.from_numpy(typical_sizes(block))
        points[:2, own] = (variances[:, None] / sizes.square()).log()
        if term.inverse_gamma is not None:
            shape, scale = term.inverse_gamma
            points[2, own] = eta.new_tensor(scale / shape).log()
    return (points if response.is_gaussian else points.roll(1, 0))[:, prior.free]
