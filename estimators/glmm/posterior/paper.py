"""The samplers of Simpson's paper, which work on the joint density of all the parameters."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from estimators._checks import Numbers, seeded_generator
from estimators.density import Density
from estimators.glmm.gaussian import GaussianIntegral
from estimators.glmm.layout import Layout
from estimators.glmm.posterior.joint import Joint
from estimators.glmm.posterior.marginal import conditional_draws
from estimators.imh.gibbs import MOVES, sample_within_gibbs
from estimators.imh.sample import from_laplace
from estimators.modes.find import find_mode
from estimators.proposals.laplace import laplace

SAMPLERS = ("imh", *MOVES, "gibbs")
_GIBBS_BURN_IN = 200


class Chains(NamedTuple):
    """Draws with the leading shape `chains x draws`.

    Attributes:
        parts: Each block's coefficients.
        matrices: The full covariances, if the sampler draws them.
    """

    parts: dict[str, Tensor]
    slots: Tensor
    acceptance: float
    matrices: dict[str, Tensor] | None = None


def require_conjugacy(layout: Layout, method: str) -> None:
    """Gibbs steps draw each variance from an inverse gamma."""
    prior = layout.prior
    if any(term.width > 1 for term in prior.terms.values()):
        raise ValueError(f"{method} cannot draw correlated effects; use the default method")
    if any(t.inverse_gamma is None and prior.free[t.first] for t in prior.terms.values()):
        raise ValueError(
            f"{method} needs an inverse gamma prior on every variance, and cannot draw a negative "
            "binomial's size; use the default method"
        )
    if method == "gibbs" and not layout.response.is_gaussian:
        raise ValueError("the conjugate Gibbs sampler needs normal or lognormal data")


def conjugate(
    layout: Layout, joint: Joint, draws: int, chains: int, generator: torch.Generator
) -> Chains:
    """The coefficients and the variances in turn, each from its full conditional."""
    prior, integral, kept = layout.prior, GaussianIntegral(layout), []
    slots = prior.known.nan_to_num().expand(chains, -1)
    for _ in range(_GIBBS_BURN_IN + draws):
        parts = conditional_draws(integral, prior, slots, generator)
        u = torch.cat([parts[name].flatten(1) for name in layout.blocks], 1)
        slots = prior.slots(joint.draw_theta(u, generator))
        kept.append(torch.cat([u, slots], 1))
    u, slots = torch.stack(kept[_GIBBS_BURN_IN:], 1).tensor_split([prior.size], -1)
    return Chains(prior.split(u), slots, 1.0)


def around_mode(
    layout: Layout,
    joint: Joint,
    method: str,
    mode: Numbers,
    seed: int,
    draws: int,
    chains: int,
    df: float,
) -> Chains:
    """Metropolis-Hastings from the Laplace approximation at the joint mode."""
    around = laplace(joint.log_density, mode)
    if method == "imh":
        generator = seeded_generator(seed, "cpu")
        run = from_laplace(Density(joint.log_density), around, df, draws, chains, generator)
        x, acceptance = run.x, run.acceptance
    else:
        exact = range(layout.prior.size, len(around.mode))
        plain = sample_within_gibbs(
            joint.log_density, around, exact, joint.draw_variances,
            seed=seed, method=method, draws=draws, chains=chains, df=df,
        )  # fmt: skip
        x, acceptance = torch.from_numpy(plain.posterior["x"]), plain.acceptance
    u, slots, packed, _ = joint.split(x)
    matrices = {k: f.covariance(p) for (k, f), p in zip(joint.full.items(), packed, strict=True)}
    return Chains(layout.prior.split(u), slots, acceptance, matrices)


def joint_mode(joint: Joint, dimension: int) -> Tensor:
    rough = find_mode(joint.log_density, torch.zeros(dimension), method="bfgs").x
    mode: Tensor = find_mode(joint.log_density, rough, method="newton", iter=50).x
    return mode
