"""The streams of estimates of the BVAR's log marginal likelihood."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from estimators import chib
from estimators.advice import advise
from estimators.bridge import Bridge, bridge
from estimators.bvar.chains import Chains, Draws
from estimators.bvar.latent import LatentChains, LatentFitter, LatentPosterior
from estimators.bvar.posterior import Conditional, Posterior
from estimators.bvar.proposal import ProposalFitter
from estimators.conditionals import State
from estimators.distributions import InverseWishart, Normal
from estimators.effort import Charge, in_step
from estimators.estimate import DoubtfulEstimateWarning, Estimate, GradientEstimate
from estimators.gradient import chain_mean

# Below this many draws in the overlap, the bridge's standard error is itself mostly noise.
_MIN_SHARED_DRAWS = 8
# Sweeps of each of the two chains that choose where Chib's method starts.
_SCOUTING = 12


Target = Posterior | LatentPosterior


def chains_of(target: Target, count: int, generator: torch.Generator) -> Chains:
    if isinstance(target, LatentPosterior):
        return LatentChains(target, count, generator)
    return Chains(target, count, generator)


def fitter_of(target: Target, pilot: Draws) -> ProposalFitter | LatentFitter:
    if isinstance(target, LatentPosterior):
        return LatentFitter(target, pilot)
    return ProposalFitter(target, pilot)


@torch.inference_mode()
def bridge_stream(
    posterior: Target,
    generator: torch.Generator,
    chains: int,
    burn_in: int | None,
    first_batch: int | None,
    batch_size: int | None,
    scored: bool = False,
) -> Iterator[Any]:
    """Bridge between Gibbs draws and as many from a proposal.

    The proposal is refitted before each batch. Meng and Wong's identity holds for every proposal
    with the same constant, so the log ratios of all batches and chains are pooled. If they are
    ``scored``, the items have gradients.
    """
    sampler = chains_of(posterior, chains, generator)
    at_target: list[Tensor] = []
    at_proposal: list[Tensor] = []
    scores: list[Tensor] = []
    warned = False
    with Charge(lambda: chains * sampler.steps + sum(each.numel() for each in at_proposal)):
        fitter = fitter_of(posterior, sampler.warm_up(burn_in))
        batch = first_batch or 2 * sampler.steps // 3
        while True:
            proposal = fitter.fit()
            for draws in sampler.run(batch, scored):
                scores.append(draws.score)
                at_target.append(proposal.ratios(draws))
                at_proposal.append(proposal.propose(len(draws.score), generator))
                fitter.add(draws)
            ratios = torch.cat(at_target)
            result = bridge(ratios, torch.cat(at_proposal))
            if not warned and (doubt := _doubt(result, ratios)):
                warned = True
                warnings.warn(doubt, DoubtfulEstimateWarning, stacklevel=3)
            spent = sampler.steps + len(ratios)
            estimate = Estimate(result.value, result.stderr, chains * spent)
            yield (
                GradientEstimate(*estimate, *chain_mean(torch.cat(scores))) if scored else estimate
            )
            batch = batch_size or math.ceil(0.15 * spent)  # Each step brings a proposal draw too.


def difference_stream(
    first: Target, second: Target, generator: torch.Generator, burn_in: int | None
) -> Iterator[Estimate]:
    """The first posterior's log marginal likelihood less the second's, from independent runs."""
    runs = (bridge_stream(each, generator, 16, burn_in, None, None) for each in (first, second))
    for (a, b), effort in in_step(*runs):
        yield Estimate(a.value - b.value, math.hypot(a.stderr, b.stderr), effort)


def _doubt(result: Bridge, ratios: Tensor) -> str | None:
    """Say what is wrong with a bridge over ``steps x chains`` log ratios, if anything."""
    if result.shared_draws < min(_MIN_SHARED_DRAWS, ratios.numel() / 4):
        return advise(
            f"the proposal overlaps the posterior in only {result.shared_draws:.1f} of "
            f"{ratios.numel()} draws, so the standard error may be too small",
            first_batch="read the stream further, or pass a larger first_batch",
        )
    if len(ratios) >= 8 and ratios.mean(0).var() > ratios.var(0).mean():
        return advise(
            "the Gibbs chains differ more from each other than over time, so they may not have "
            "converged",
            burn_in="pass a longer burn_in",
            steady_state_sd="tighten steady_state_sd",
        )
    return None


def chib_stream(
    posterior: Posterior,
    generator: torch.Generator,
    chains: int,
    burn_in: int,
    first_batch: int,
    batch_size: int | None,
) -> Iterator[Estimate]:
    """Chib's method in the paper's order: p(B* | y) p(Σ* | B*, y) p(Ψ* | B*, Σ*, y)."""

    def of_coefficients(state: State) -> Conditional:
        return posterior.coefficients(state["covariance"], posterior.rows(state["steady_state"]))

    def of_covariance(state: State) -> InverseWishart:
        return posterior.covariance(state["coefficients"], posterior.rows(state["steady_state"]))

    def of_steady_state(state: State) -> Normal:
        return posterior.steady_state(state["coefficients"], state["covariance"])

    def coefficient_density(value: Tensor, state: State) -> Tensor:
        # p(B | Σ, Ψ, y) = p(y, B, Σ, Ψ) / p(y, Σ, Ψ)
        joint = posterior.log_joint(value, state["covariance"], state["steady_state"])
        return joint - posterior.log_collapsed(of_coefficients(state), state["steady_state"])

    blocks = {
        "coefficients": chib.Block(
            lambda state, generator: of_coefficients(state).sample(generator), coefficient_density
        ),
        "covariance": chib.Block(
            lambda state, generator: of_covariance(state).sample(generator),
            lambda value, state: of_covariance(state).log_prob(value),
        ),
        "steady_state": chib.Block(
            lambda state, generator: of_steady_state(state).sample(generator),
            lambda value, state: of_steady_state(state).log_prob(value),
        ),
    }
    # Chib's identity sees only the mode it starts in, so two scouts look for the better one.
    scouts = Chains(posterior, 2, generator)
    with Charge(lambda: 2 * scouts.steps):
        seen = scouts.warm_up(_SCOUTING)
    best = seen.log_collapsed.mean(0).argmax()
    start = {name: getattr(seen, name)[-1, best] for name in blocks}
    stream = chib.log_evidence(
        blocks,
        lambda state: posterior.log_joint(**state),
        start,
        seed=int(torch.randint(2**62, (), generator=generator, device=generator.device)),
        chains=chains,
        burn_in=burn_in,
        first_batch=first_batch,
        batch_size=batch_size,
        check=False,  # The tests hold these densities.
    )
    for (estimate,), effort in in_step(stream, before=2 * _SCOUTING):
        yield estimate._replace(effort=effort)
