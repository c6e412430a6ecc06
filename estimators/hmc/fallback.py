"""Evidence and draws by Hamiltonian chains, for a density that no independent proposal fits."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from estimators.bridge import bridge
from estimators.density import Density
from estimators.estimate import DoubtfulEstimateWarning, Estimate, GradientEstimate
from estimators.gradient import chain_mean
from estimators.hmc.chains import Hamiltonian
from estimators.proposals.mixture import Mixture
from estimators.proposals.weights import ProposalDensity

Score = Callable[[Tensor], Tensor]
"""Maps `n x k` draws to the `n x d` gradients of their log density by the hyperparameters."""

_GROWTH, _CHUNK = 0.4, 40
_MIN_SHARED_DRAWS = 20
# A mode with less than this share of the mass cannot change the result, so it raises no doubt.
_SMALL_SHARE = 1e-3
# The share of a mode's proposals that may fall outside its region, and the most standard errors
# that this share may amount to.
_FEW_BEYOND, _DOMINANT = 0.03, 4.0


class _Mass(NamedTuple):
    value: float
    stderr: float
    doubt: str | None
    scores: Tensor


class Fallback:
    """Chains cannot weigh separate modes, so each gets its own, and a bridge weighs it."""

    def __init__(
        self, density: Density, proposal: ProposalDensity, generator: torch.Generator
    ) -> None:
        self._density, self._generator = density, generator
        parts: list[tuple[Density, ProposalDensity]] = [(density, proposal)]
        if isinstance(proposal, Mixture) and proposal.modes > 1:
            parts = [proposal.around(mode, density) for mode in range(proposal.modes)]
        self._spiked = len(parts) > 1 and isinstance(proposal, Mixture) and proposal.spiked
        self._parts = [(own, start, Hamiltonian(own, start, generator)) for own, start in parts]

    def evidence(self, score: Score | None) -> Iterator[Estimate | GradientEstimate]:
        warned = False
        for masses in zip(*(self._masses(*part, score) for part in self._parts), strict=True):
            values, stderrs = torch.tensor([mass[:2] for mass in masses], dtype=torch.float64).T
            shares = values.softmax(0).tolist()
            if not warned and (doubt := _doubt(masses)):
                warned = True
                message = f"the evidence is doubtful, and its standard error is widened: {doubt}"
                warnings.warn(message, DoubtfulEstimateWarning, stacklevel=5)
            stderr = float((values.softmax(0) * stderrs).norm())
            estimate = Estimate(float(values.logsumexp(0)), stderr, self._density.evaluations)
            if score is None:
                yield estimate
                continue
            means, covariances = zip(*(chain_mean(mass.scores) for mass in masses), strict=True)
            gradient = torch.stack([s * mean for s, mean in zip(shares, means, strict=True)]).sum(0)
            parts = (
                s**2 * (covariance + mass.stderr**2 * (mean - gradient).outer(mean - gradient))
                for s, mass, mean, covariance in zip(
                    shares, masses, means, covariances, strict=True
                )
            )
            yield GradientEstimate(*estimate, gradient, torch.stack([*parts]).sum(0))

    def sample(self, count: int) -> tuple[Tensor, float, str | None]:
        """`count x d` draws, as many short chains laid end to end; their acceptance; any doubt."""
        samplers, steps = [part[2] for part in self._parts], math.ceil(count / Hamiltonian.chains)
        x = torch.stack(
            [each.run(steps).transpose(0, 1).flatten(0, 1)[:count] for each in samplers]
        )
        acceptance = min(each.acceptance for each in samplers)
        if len(samplers) == 1:
            return x[0], acceptance, samplers[0].doubt()
        # The modes' weights must add less error than the draws have.
        streams = zip(*(self._masses(*part, None) for part in self._parts), strict=True)
        for number, masses in enumerate(streams):
            if number == 5 or max(mass.stderr for mass in masses) < count**-0.5:
                break
        shares = x.new_tensor([mass.value for mass in masses]).softmax(0)
        which = shares.multinomial(count, replacement=True, generator=self._generator)
        return x[which, range(count)], acceptance, _doubt(masses)

    def _masses(
        self, density: Density, start: ProposalDensity, sampler: Hamiltonian, score: Score | None
    ) -> Iterator[_Mass]:
        """Ever better bridges between the chains and a proposal."""
        proposal = sampler.proposal() if isinstance(start, Mixture) else start
        sampler.run(10)  # The chains must forget the draws that the proposal was fitted to.
        at_target, at_proposal, scores, steps = [], [], [], _CHUNK
        while True:
            for done in range(0, steps, _CHUNK):
                flat = (x := sampler.run(min(_CHUNK, steps - done))).flatten(0, 1)
                at_target.append((density(flat) - proposal.log_prob(flat)).view(x.shape[:2]))
                fresh, log_q = proposal.draw(2 * len(flat), self._generator)
                at_proposal.append(
                    (density(fresh) - log_q).nan_to_num(-math.inf, -math.inf, -math.inf)
                )
                scores.append(x[..., :0] if score is None else score(flat).view(*x.shape[:2], -1))
            ratios, others = torch.cat(at_target), torch.cat(at_proposal)
            value, stderr, shared = bridge(ratios, others)
            doubt = sampler.doubt()
            if shared < _MIN_SHARED_DRAWS:
                doubt = f"the proposal overlaps the posterior in only {shared:.1f} draws"
            # The other mode's chains miss the part of a funnel that lies in their region. It is
            # about the share of proposals that fall there, and more draws do not reduce it.
            beyond = float(others.isinf().double().mean()) if self._spiked else 0.0
            if beyond > min(_FEW_BEYOND, _DOMINANT * stderr):
                doubt = "a funnel reaches into another mode's region, where it may be missed"
            stderr = math.hypot(stderr, beyond)
            if doubt:
                # Unsettled chains are no independent replicates, so their whole spread counts. So
                # does the gap to importance sampling, which does not rest on them at all.
                gap = float(others.logsumexp(0)) - math.log(len(others)) - value
                stderr = math.hypot(stderr, float(ratios.mean(0).std()), gap)
            yield _Mass(value, stderr, doubt, torch.cat(scores))
            steps = int(_GROWTH * len(ratios))


def _doubt(masses: tuple[_Mass, ...]) -> str | None:
    floor = max(mass.value for mass in masses) + math.log(_SMALL_SHARE)
    return next((m.doubt for m in masses if m.doubt and m.value + 3 * m.stderr > floor), None)
