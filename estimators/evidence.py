"""Streams of estimates of a density's log normalising constant."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor, require_choice, seeded_generator, whole_number
from estimators.bridge import bridge
from estimators.density import Constraints, Density, Start
from estimators.effort import Charge
from estimators.estimate import (
    Estimate,
    GradientEstimate,
    Stream,
    log_mean,
    long_run_variance,
)
from estimators.gradient import draw_scores, weighted_mean
from estimators.hmc.fallback import Fallback, Score
from estimators.imh.metropolis import metropolis
from estimators.proposals.mixture import fit_mixture, serves
from estimators.proposals.weights import ProposalDensity

_GROWTH = 0.4
# Draws that are held in memory at once. Only their weights are kept.
_CHUNK = 4096


def log_evidence(
    log_density: Callable[..., Tensor],
    start: Start,
    *,
    seed: int,
    method: str = "importance",
    constraints: Constraints = None,
    restarts: int = 9,
    hyperparameters: Numbers | None = None,
) -> Stream:
    """An endless stream of estimates of the log of the density's integral.

    A multivariate t is put on each mode that is found, and refitted to its own weighted draws.
    If the weights are or become too heavy-tailed to trust, the stream changes to a bridge between
    Hamiltonian Monte Carlo draws and a t fitted to them, which needs no bound on the weights.

    Args:
        log_density: Maps `... x d` float64 tensors to `...`. NaN counts as −inf.
        start: Where to look for a mode, as for `find_mode`.
        seed: The same seed gives the same stream.
        method: How to use the proposal: `"importance"` sampling; or, from independent
            Metropolis-Hastings output, `"chib-jeliazkov"` or `"bridge"`.
        constraints: As for `find_mode`. The Jacobian is included.
        restarts: From how many scattered starts to look for other modes.
        hyperparameters: A vector x. The density is then called as `log_density(theta, x)`, and
            the stream's `with_gradients()` gives the gradient by x. Where the density is positive
            must not depend on x.

    Returns:
        Estimates whose effort is all the evaluations of the density so far.

    Warns:
        DoubtfulEstimateWarning: If the Hamiltonian chains, too, may have missed some of the mass.

    Example:
        >>> stream = log_evidence(lambda x: -x.square().sum(-1) / 2, [1.0, 1.0], seed=0)
        >>> round(next(e for e in stream if e.stderr < 0.001).value, 2)  # log 2π
        1.84
    """
    check_method(method)
    whole_number("restarts", restarts, 0)
    x = None if hyperparameters is None else as_tensor("hyperparameters", hyperparameters)
    density = Density(
        log_density if x is None else lambda theta: log_density(theta, x), constraints, start=start
    )
    generator = seeded_generator(seed, getattr(start, "device", "cpu"))
    with torch.no_grad(), Charge(lambda: density.evaluations):
        proposal = fit_mixture(density, density.start(start, generator), restarts, generator)

    def joint(u: Tensor, x: Tensor) -> Tensor:
        return log_density(density.constrain(u), x)

    score = None if x is None else lambda u: draw_scores(joint, u, x)
    return evidence_stream(density, proposal, method, generator, 1000, score)


def check_method(method: str) -> None:
    require_choice("method", method, _ESTIMATORS)


def evidence_stream(
    density: Density,
    proposal: ProposalDensity,
    method: str,
    generator: torch.Generator,
    first_draws: int,
    score: Score | None = None,
) -> Stream:
    """Estimate from ever more independent proposals, for as long as their weights are sound."""

    def items(score: Score | None) -> Iterator[Any]:
        own = generator.clone_state()
        return _items(copy(density), proposal, method, own, first_draws, score)

    return Stream(lambda: items(None), lambda: items(score))


@torch.no_grad()
def _items(
    density: Density,
    proposal: ProposalDensity,
    method: str,
    generator: torch.Generator,
    first_draws: int,
    score: Score | None,
) -> Iterator[Estimate | GradientEstimate]:
    with Charge(lambda: density.evaluations):
        table = _weighed(density, proposal, first_draws, generator, score)
        while serves(proposal, log_weights := table[:, 0]):
            estimate = Estimate(*_ESTIMATORS[method](log_weights, generator), density.evaluations)
            if score is None:
                yield estimate
            else:
                yield GradientEstimate(*estimate, *weighted_mean(table[:, 1:], log_weights))
            more = _weighed(density, proposal, int(_GROWTH * len(table)), generator, score)
            table = torch.cat([table, more])
        yield from Fallback(density, proposal, generator).evidence(score)


def _weighed(
    density: Density,
    proposal: ProposalDensity,
    n: int,
    generator: torch.Generator,
    score: Score | None = None,
) -> Tensor:
    """A row for each of n proposals: its log weight, and then any score."""
    tables = []
    for done in range(0, n, _CHUNK):
        x, log_q = proposal.draw(min(_CHUNK, n - done), generator)
        table = (density(x) - log_q)[:, None]
        if score is not None:  # A draw outside the support has no weight, and another stands in.
            table = torch.cat([table, score(x.where(table.isfinite(), x[table.argmax()]))], 1)
        tables.append(table)
    return torch.cat(tables)


def _importance(log_weights: Tensor, generator: torch.Generator) -> tuple[float, float]:
    value, stderr, _ = log_mean(log_weights, independent=True)
    return value + stderr**2 / 2, stderr


def _chain(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    """The log weights along the Metropolis chain, which starts from a resampled draw."""
    first = log_weights[log_weights.softmax(0).multinomial(1, generator=generator)]
    return torch.cat([log_weights, first])[metropolis(log_weights, float(first), generator)]


def _chib_jeliazkov(log_weights: Tensor, generator: torch.Generator) -> tuple[float, float]:
    """Z = w* E_q[α(θ* → θ)] / E_p[α(θ → θ*)], where α depends on θ* through its weight w* alone.

    Any point will do. One of the chain's median weight is better than the mode, whose weight is
    extreme in many dimensions.
    """
    chain = _chain(log_weights, generator)
    anchor = chain.median()
    away, back = (log_weights - anchor).clamp_max(0).exp(), (anchor - chain).clamp_max(0).exp()
    variance = long_run_variance(away / away.mean() - back / back.mean()) / len(chain)
    return float(anchor + (away.mean() / back.mean()).log()), math.sqrt(variance)


def _bridge(log_weights: Tensor, generator: torch.Generator) -> tuple[float, float]:
    """Half of the proposals drive the chain, so that the two samples are independent."""
    return bridge(_chain(log_weights[::2], generator)[:, None], log_weights[1::2])[:2]


_ESTIMATORS: dict[str, Callable[[Tensor, torch.Generator], tuple[float, float]]] = {
    "importance": _importance,
    "chib-jeliazkov": _chib_jeliazkov,
    "bridge": _bridge,
}
