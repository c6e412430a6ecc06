"""Whether a prior decides the answer: the posterior's centre, judged by the likelihood alone."""

from __future__ import annotations

import torch
from scipy import sparse, stats
from torch import Tensor

from estimators.density import Density
from estimators.glmm.effects import Block
from estimators.glmm.inputs import Rows, redundant_columns
from estimators.glmm.layout import Layout
from estimators.glmm.maximum.estimate import Maximum
from estimators.glmm.posterior.base import Posterior
from estimators.glmm.response import Response

# So many proposals are resampled into so many rough posterior draws.
_PROPOSALS, _DRAWS = 256, 64
# The data reject a variance that a likelihood-ratio test rejects at this level.
_LEVEL = 0.01
# A prior is blamed only if it prefers the posterior's centre to the maximum by this many nats.
# Otherwise the gap is the error of Laplace's approximation, or the work of another prior.
_PREFERENCE = 0.5


@torch.no_grad()
def find(response: Response, rows: Rows, layout: Layout, posterior: Posterior) -> dict[str, str]:
    """For each term whose prior decides the answer, the evidence of that."""
    fixed = rows.blocks["fixed"]
    if redundant := redundant_columns(fixed.design.toarray()):
        return {"fixed": f"{fixed.labels[redundant[0]]} repeats other covariates, so leave it out"}
    try:
        maximum = Maximum(response, rows, quadrature=True, roughly=True)
    except ValueError as error:
        return {"fixed": str(error)}
    parts, slots = _rough_draws(posterior)
    found = {"fixed": _of_fixed(layout, maximum, parts["fixed"])}
    # The median of the slots is a valid covariance, which that of a matrix's entries need not be.
    center = slots.median(0).values
    for name, covariance in layout.covariances(layout.prior.roots(center)).items():
        if name != "residual" and _is_confounded(rows.blocks[name], fixed):
            found[name] = f"the fixed effects already have all that {name} could explain"
        elif name == "residual" or rows.effects[name].covariance != "full":
            found[name] = _of_covariance(layout, maximum, name, covariance, center)
    return {name: text for name, text in found.items() if text}


def warning(found: list[str], scaled: bool) -> str:
    advice = (
        "If you do not mean it to, set fixed_sd, residual_prior, or an Effect's shape and scale"
        if scaled
        else 'For priors that follow the data\'s scale, pass priors="scaled" and set no other'
    )
    return f"a prior decides the answer: {'; '.join(found)}. {advice}"


def _is_confounded(block: Block, fixed: Block) -> bool:
    if (size := block.design.shape[1]) > len(fixed.labels):
        return False
    return len(redundant_columns(sparse.hstack([fixed.design, block.design]).toarray())) == size


def _rough_draws(posterior: Posterior) -> tuple[dict[str, Tensor], Tensor]:
    assert posterior.proposal is not None
    generator = torch.Generator().manual_seed(0)
    x, log_q = posterior.proposal.draw(_PROPOSALS, generator)
    weights = (Density(posterior.log_density)(x) - log_q).softmax(0)
    picks = weights.multinomial(_DRAWS, replacement=True, generator=generator)
    return posterior.complete(x[picks], generator)


def _of_fixed(layout: Layout, maximum: Maximum, draws: Tensor) -> str | None:
    """A coefficient is a standard error off, or its prior is narrower than its likelihood."""
    if not (labels := layout.blocks["fixed"].labels):
        return None
    to_user, p = maximum.layout.to_user["fixed"], len(labels)
    best = maximum.layout.coefficients({"fixed": maximum.parts["fixed"]})["fixed"]
    stderr = (to_user @ maximum.covariance[-p:, -p:] @ to_user.T).diagonal().sqrt()
    center = layout.coefficients({"fixed": draws})["fixed"].mean(0)
    root = layout.to_user["fixed"] * (layout.prior.known[0] / 2).exp()
    white = torch.linalg.solve(root, (torch.stack([best, center]) - layout.center).T)
    preferred = white[:, 0].square().sum() - white[:, 1].square().sum() > 2 * _PREFERENCE
    gaps = ((center - best).abs() / stderr - maximum.shift).where(preferred, 0.0)
    badness = torch.maximum(gaps, stderr / root.norm(dim=1))
    if badness[j := int(badness.argmax())] < 1:
        return None
    return (
        f"fixed[{labels[j]}] is {center[j]:.3g}, where the data alone give "
        f"{best[j]:.3g} ± {stderr[j]:.2g}"
    )


def _of_covariance(
    layout: Layout, maximum: Maximum, name: str, covariance: Tensor, slots: Tensor
) -> str | None:
    term, roots = layout.prior.terms[name], maximum.roots(maximum.x)
    best = maximum.layout.covariances(roots)[name][0]
    root, failed = torch.linalg.cholesky_ex(maximum.layout.working(name, covariance))
    if failed:
        return None
    limit = stats.chi2.isf(_LEVEL, term.width * (term.width + 1) // 2) ** 0.5 + maximum.shift
    if 2 * maximum.loss(name, root[None]) < limit**2:
        return None
    if name not in maximum.singular:
        at_best = slots.clone()
        at_best[term.slots] = term.slots_of(layout.working(name, best))
        free = layout.prior.free
        if term.log_prior(slots, free) - term.log_prior(at_best, free) < _PREFERENCE:
            return None
    sds = torch.stack([covariance.diagonal(), best.diagonal()]).sqrt()
    j = int(sds.log().diff(dim=0).abs().argmax())
    if name == "residual" and layout.response.is_negative_binomial:
        return f"size is {sds[0, 0] ** -2:.3g}, where the data alone give {sds[1, 0] ** -2:.3g}"
    label = f"{name}_sd[{layout.blocks[name].names[j]}]" if term.width > 1 else f"{name}_sd"
    return f"{label} is {sds[0, j]:.3g}, where the data alone give {sds[1, j]:.3g}"
