"""Which form of the posterior suits a model."""

from __future__ import annotations

import torch

from estimators.glmm.layout import Layout
from estimators.glmm.posterior.base import Posterior
from estimators.glmm.posterior.collapsed import Collapsed
from estimators.glmm.posterior.dense import Dense
from estimators.glmm.posterior.marginal import Marginal
from estimators.glmm.prior import Prior

# Up to this many groups, one normal for all their effects is accurate enough, and quicker.
_FEW_GROUPS = 60
# A group's quadrature takes at least 3 to the power of this many nodes.
_MOST_LOCAL = 5
# Every draw factorises a matrix with a row for each coefficient that is not integrated out.
_MOST_COEFFICIENTS = 2000


@torch.no_grad()
def fit_posterior(layout: Layout, prior: Prior) -> Posterior:
    """`prior` is the layout's, perhaps with more of its slots known."""
    if layout.response.is_gaussian:
        return Marginal(layout, prior)
    return Collapsed(layout, prior) if _collapses(layout) else Dense(layout, prior)


def require_size(layout: Layout, joint: bool = False) -> None:
    """Refuse a model whose dense matrices would be too large."""
    count, which = layout.prior.size, "for log_density and the paper's samplers"
    if not joint:
        which = "besides those of one grouping"
        if layout.response.is_gaussian or _collapses(layout):
            count -= sum(layout.prior.terms[name].size for name in layout.largest)
    if count > _MOST_COEFFICIENTS:
        raise ValueError(f"the limit is {_MOST_COEFFICIENTS} coefficients {which}, not {count}")


def _collapses(layout: Layout) -> bool:
    terms = [layout.prior.terms[name] for name in layout.largest]
    width = sum(term.width for term in terms)
    return bool(terms) and terms[0].count > _FEW_GROUPS and width <= _MOST_LOCAL
