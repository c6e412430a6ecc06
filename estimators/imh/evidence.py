"""Streams of estimates of a density's log normalising constant."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from estimators._checks import Numbers, require_choice, seeded_generator, whole_number
from estimators.bridge import bridge
from estimators.density import Constraints, Density, LogDensity
from estimators.estimate import DoubtfulEstimateWarning, Estimate, log_mean, long_run_variance
from estimators.imh.hamiltonian import Hamiltonian
from estimators.imh.mixture import Mixture, fit_mixture
from estimators.imh.weights import Proposal, metropolis, tail_index, trusted

_GROWTH = 0.4
# Draws that are held in memory at once. Only their weights are kept.
_CHUNK = 4096
_MIN_SHARED_DRAWS = 20


def log_evidence(
    log_density: LogDensity,
    start: Numbers | int,
    *,
    seed: int,
    method: str = "importance",
    constraints: Constraints = None,
    restarts: int = 9,
) -> Iterator[Estimate]:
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
    density = Density(log_density, constraints)
    generator = seeded_generator(seed, getattr(start, "device", "cpu"))
    with torch.no_grad():
        proposal = fit_mixture(density, density.start(start, generator), restarts, generator)
    return evidence_stream(density, proposal, method, generator, first_draws=1000)


def check_method(method: str) -> None:
    require_choice("method", method, _ESTIMATORS)


@torch.no_grad()
def evidence_stream(
    density: Density, proposal: Proposal, method: str, generator: torch.Generator, first_draws: int
) -> Iterator[Estimate]:
    """Estimate from ever more independent proposals, for as long as their weights are sound."""
    log_weights = _log_weights(density, proposal, first_draws, generator)
    while trusted(log_weights):
        yield Estimate(*_ESTIMATORS[method](log_weights, generator), density.evaluations)
        more = _log_weights(density, proposal, int(_GROWTH * len(log_weights)), generator)
        log_weights = torch.cat([log_weights, more])
    yield from _hamiltonian_stream(density, proposal, generator, tail_index(log_weights))


def _log_weights(
    density: Density, proposal: Proposal, n: int, generator: torch.Generator
) -> Tensor:
    batches = (proposal.draw(min(_CHUNK, n - done), generator) for done in range(0, n, _CHUNK))
    return torch.cat([density(x) - log_q for x, log_q in batches])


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


def _hamiltonian_stream(
    density: Density, proposal: Proposal, generator: torch.Generator, tail: float
) -> Iterator[Estimate]:
    sampler = Hamiltonian(density, proposal, generator)
    if isinstance(proposal, Mixture):
        proposal = sampler.proposal()
    sampler.run(10)  # The chains must forget the draws that the proposal was fitted to.
    at_target: list[Tensor] = []
    at_proposal: list[Tensor] = []
    steps, warned = 40, False
    while True:
        for done in range(0, steps, 40):
            x = sampler.run(min(40, steps - done))
            flat = x.flatten(0, 1)
            at_target.append((density(flat) - proposal.log_prob(flat)).view(x.shape[:2]))
            at_proposal.append(_log_weights(density, proposal, 2 * len(flat), generator))
        ratios = torch.cat(at_target)
        value, stderr, shared = bridge(ratios, torch.cat(at_proposal))
        doubt = sampler.doubt()
        if shared < _MIN_SHARED_DRAWS:
            doubt = f"the proposal overlaps the posterior in only {shared:.1f} draws"
        if doubt and not warned:
            warned = True
            warnings.warn(
                f"the evidence may be off by more than its standard error: importance weights "
                f"have a tail index of {tail:.2g}, and {doubt}",
                DoubtfulEstimateWarning,
                stacklevel=4,
            )
        yield Estimate(value, stderr, density.evaluations)
        steps = int(_GROWTH * len(ratios))
