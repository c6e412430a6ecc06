"""Posterior draws by independent Metropolis-Hastings."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from estimators._checks import seeded_generator, whole_number
from estimators.density import Constraints, Density, LogDensity, Start
from estimators.draws.diagnostics import effective_size
from estimators.draws.draws import Draws
from estimators.hmc.fallback import Fallback
from estimators.imh.metropolis import metropolis
from estimators.progress import showing
from estimators.proposals.laplace import Laplace
from estimators.proposals.mixture import Mixture, fit_mixture, serves
from estimators.proposals.weights import ProposalDensity

_BURN_IN = 50
_PILOT = 500
# One large weight, which an average shrugs off, can hold a chain for hundreds of draws. The chains
# are then made so many times as long, and thinned. That is still cheaper than Hamiltonian steps.
_THINNINGS = 1, 2, 4, 8


class Run(NamedTuple):
    """`chains x draws x d` unconstrained draws, and how they came about."""

    x: Tensor
    acceptance: float
    method: str
    doubt: str | None = None


@torch.no_grad()
def sample(
    log_density: LogDensity,
    start: Start | Laplace,
    *,
    seed: int,
    draws: int = 1000,
    chains: int = 4,
    df: float = 10.0,
    constraints: Constraints = None,
    restarts: int = 9,
    progress: bool | None = None,
) -> Draws:
    """Draw from a density by independent Metropolis-Hastings.

    By default the proposal is found and improved as for `log_evidence`, and Hamiltonian Monte
    Carlo takes over if it stays poor. Pass a `Laplace` as `start` for Simpson's Algorithm 1.

    Args:
        log_density, start, constraints, restarts: As for `log_evidence`.
        seed: The same seed gives the same draws.
        draws, chains: The draws to keep from each chain, and the number of chains.
        df: The degrees of freedom of the multivariate t, if `start` is a `Laplace`.
        progress: Whether to show a progress bar. The default shows one in a terminal.

    Warns:
        DoubtfulEstimateWarning: If the draws are worth few independent ones.

    Example:
        >>> draws = sample(lambda x: -(x - 3).square().sum(-1) / 2, [0.0], seed=0)
        >>> round(float(draws.posterior["x"].mean())), draws.acceptance > 0.8
        (3, True)
    """
    check_size(draws, chains)
    with showing("sampling", progress):
        if isinstance(start, Laplace):
            if constraints is not None:
                raise ValueError("a Laplace approximation is unconstrained; pass a start instead")
            density, generator = Density(log_density), seeded_generator(seed, start.mode.device)
            run = from_laplace(density, start, df, draws, chains, generator)
        else:
            density = Density(log_density, constraints, start=start)
            generator = seeded_generator(seed, getattr(start, "device", "cpu"))
            proposal = fit_mixture(density, density.start(start, generator), restarts, generator)
            run = from_proposal(density, proposal, draws, chains, generator)
    x = density.constrain(run.x)
    named = {
        name: each.cpu().numpy() for name, each in (x if isinstance(x, dict) else {"x": x}).items()
    }
    return Draws(named, run.acceptance, run.method)._checked(run.doubt)


def check_size(draws: int, chains: int) -> None:
    whole_number("draws", draws, 8)
    whole_number("chains", chains, 1)


def from_laplace(
    density: Density,
    around: Laplace,
    df: float,
    draws: int,
    chains: int,
    generator: torch.Generator,
) -> Run:
    """Algorithm 1, with every chain started at the mode."""
    proposal = Mixture.of(around.student(df))
    x, log_q = proposal.draw(chains * (_BURN_IN + draws), generator)
    first = float(density(around.mode) - proposal.log_prob(around.mode[None]))
    return _scan(x, density(x) - log_q, around.mode, first, chains, generator)


def from_proposal(
    density: Density,
    proposal: ProposalDensity,
    draws: int,
    chains: int,
    generator: torch.Generator,
    second: Callable[[], Run | None] = lambda: None,
) -> Run:
    """Independent proposals if they can be trusted; else any `second` way; else Hamilton's."""
    count = chains * (_BURN_IN + draws)
    x, log_q = proposal.draw(max(count, _PILOT), generator)
    log_weights = density(x) - log_q
    for every in _THINNINGS:
        if every > 1:  # The earlier proposals stay, or the rare heavy ones would be selected out.
            more, log_q = proposal.draw(len(x), generator)
            x, log_weights = torch.cat([x, more]), torch.cat([log_weights, density(more) - log_q])
        if not serves(proposal, log_weights):
            break
        inside = x[log_weights.argmax()]  # It is left at the first proposal with any weight.
        used = slice(every * count)
        run = _scan(x[used], log_weights[used], inside, -math.inf, chains, generator)
        run = run._replace(x=run.x[:, ::every][:, -draws:])
        if effective_size(run.x).min() > chains * draws / 20:
            return run
    if (other := second()) is not None:
        return other
    x, acceptance, doubt = Fallback(density, proposal, generator).sample(chains * draws)
    return Run(x.reshape(chains, draws, -1), acceptance, "hmc", doubt)


def _scan(
    x: Tensor,
    log_weights: Tensor,
    start: Tensor,
    first: float,
    chains: int,
    generator: torch.Generator,
) -> Run:
    held = torch.stack([metropolis(part, first, generator) for part in log_weights.chunk(chains)])
    accepted = held == torch.arange(held.shape[1], device=x.device)
    kept = [
        torch.cat([part, start[None]])[h] for part, h in zip(x.chunk(chains), held, strict=True)
    ]
    return Run(
        torch.stack(kept)[:, _BURN_IN:], float(accepted[:, _BURN_IN:].double().mean()), "imh"
    )
