"""A proposal for a cheap density of a few dimensions, tested by probes from outside itself.

A check of a proposal's own weights cannot see mass that its draws never reach, and so passes just
those runs that miss a tail. Here far wider probes say how much mass lies where the proposal is
thin, and parts are added there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.density import Density
from estimators.distributions import StudentT, standard_normal
from estimators.modes.find import find_mode
from estimators.proposals.laplace import Laplace, approximate
from estimators.proposals.mixture import Mixture
from estimators.proposals.skewed import skewed
from estimators.proposals.weights import Blend, ProposalDensity

# Each round takes so many of the proposal's own draws, and so many probes.
_ROUNDS, _OWN, _PROBES = 6, 250, 100
# The share of effective draws that is enough, and the one below which the proposal is given up.
_GOOD, _POOR = 0.75, 0.1
# A round adds so many parts, and refits all of them by so many EM steps.
_NEW_PARTS, _EM_STEPS = 2, 3
# The sd of a probe's far moves. On a log variance, 8 is a factor of 50 in the sd.
_FAR = 8.0
# The probes keep this share of the final proposal, which bounds its weights.
_DEFENSIVE = 0.03
_CLIMBING_STEPS = 20
# A point within this squared distance of a mode, in its sds, is on that mode.
_SAME = 4.0
# A mode this many nats below the highest holds no mass.
_NEGLIGIBLE = 15.0


def modes_from(density: Density, references: Tensor) -> list[Laplace]:
    """The modes that `m x d` points lead to, and mixtures of their coordinates with the first's."""
    first = approximate(density, _climb(density, references[0]))
    if len(references) == 1:
        return [first]
    swaps = torch.eye(len(first.mode), dtype=torch.bool)
    mixed = [point.where(swaps, first.mode) for point in references]
    ends = _ascend(density, torch.cat([references[1:], *mixed]), first)
    heights, modes = density(ends), [first]
    for i in heights.argsort(descending=True)[: int((heights > heights.max() - _NEGLIGIBLE).sum())]:
        if _is_new(ends[i], modes) and _is_new(top := _climb(density, ends[i]), modes):
            modes.append(approximate(density, top))
    best = max(mode.log_evidence for mode in modes)
    return [mode for mode in modes if mode.log_evidence > best - _NEGLIGIBLE]


def cover(density: Density, modes: list[Laplace]) -> Blend:
    """Start from skewed parts at the `modes`, and add parts until the probes find no gap."""
    generator = torch.Generator().manual_seed(0)
    main = max(modes, key=lambda mode: mode.log_evidence)
    base, probes = skewed(density, modes), _Probes(main.mode, 2 * main.covariance.diag().sqrt())
    proposal = Blend((probes, base), main.mode.new_tensor([_DEFENSIVE, 1 - _DEFENSIVE]))
    x, heights, added = main.mode.new_empty(0, len(main.mode)), main.mode.new_empty(0), None
    sources: list[tuple[ProposalDensity, int]] = []
    for number in range(1, _ROUNDS + 1):
        # A fit of new parts takes more points than a test, and more in more dimensions.
        times = 1 if number == 1 else len(main.mode)
        sources += [(proposal, times * _OWN), (probes, times * _PROBES)]
        new = torch.cat([source.draw(count, generator)[0] for source, count in sources[-2:]])
        x, heights = torch.cat([x, new]), torch.cat([heights, density(new)])
        # All the points so far are one sample from the average of where they came from.
        counts = [source.log_prob(x) + math.log(count) for source, count in sources]
        log_q, log_counts = proposal.log_prob(x), torch.stack(counts).logsumexp(0)
        log_mass = heights - log_counts
        target = heights - log_mass.logsumexp(0)
        # Each point's term in the mean square of the proposal's weights.
        excess = log_mass.log_softmax(0) + target - log_q
        efficiency = math.exp(-float(excess.logsumexp(0)))
        if efficiency > _GOOD or number == _ROUNDS:
            break
        gaps = [StudentT(x.new_tensor(4.0), x[i], main.root) for i in excess.topk(_NEW_PARTS)[1]]
        share, added = _refit(base, added, gaps, x, log_mass.softmax(0))
        shares = (1 - _DEFENSIVE) * x.new_tensor([1 - share, share])
        proposal = Blend((probes, base, added), torch.cat([proposal.shares[:1], shares]))
    return Blend(proposal.parts, proposal.shares, poor=not efficiency > _POOR)


def _refit(
    fixed: ProposalDensity, old: Mixture | None, gaps: list[StudentT], x: Tensor, mass: Tensor
) -> tuple[float, Mixture]:
    """The mixture that makes up for what `fixed` lacks, by EM; and the share that it should get."""
    parts = (*(old.parts if old else ()), *gaps)
    mixture, share = Mixture(parts, x.new_full((len(parts),), 1 / len(parts))), 0.5
    log_fixed = fixed.log_prob(x)
    for _ in range(_EM_STEPS):
        owned = mass * (mixture.log_prob(x) - log_fixed + math.log(share / (1 - share))).sigmoid()
        mixture, share = mixture.refit(x, owned), float(owned.sum().clamp(0.1, 0.9))
    return share, mixture


@dataclass(frozen=True)
class _Probes:
    """Each coordinate is normal about the `center`, with its `sd` or else a far larger one."""

    center: Tensor
    sd: Tensor

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        shape = (n, len(self.center))
        far = torch.rand(shape, generator=generator) < self._far_share
        x = self.center + (self.sd + _FAR * far) * standard_normal(shape, generator)
        return x, self.log_prob(x)

    def log_prob(self, x: Tensor) -> Tensor:
        near, far = (
            math.log(share / math.sqrt(2 * math.pi)) - sd.log() - ((x - self.center) / sd) ** 2 / 2
            for share, sd in ((1 - self._far_share, self.sd), (self._far_share, self.sd + _FAR))
        )
        return near.logaddexp(far).sum(-1)

    @property
    def _far_share(self) -> float:
        """About one coordinate of each probe moves far."""
        return 1 / (1 + len(self.center))


def _climb(density: Density, start: Tensor) -> Tensor:
    top: Tensor = find_mode(density, start, init_alpha=0.05, tol_grad=0.01).x
    return top


def _ascend(density: Density, x: Tensor, known: Laplace) -> Tensor:
    """Move many points uphill at once, by steps that follow the gradient's signs (Rprop).

    A point that reaches the `known` mode has nothing new to find, and stays there.
    """
    x, step, before = x.clone(), torch.full_like(x, 0.5), torch.zeros_like(x)
    for _ in range(_CLIMBING_STEPS):
        if not (away := known.student(1.0).distance2(x) > _SAME).any():
            break
        signs = density.with_gradient(x[away])[1].sign()
        step[away] *= torch.where(signs * before[away] < 0, 0.5, 1.2)
        x[away], before[away] = x[away] + step[away] * signs, signs
    return x


def _is_new(x: Tensor, modes: list[Laplace]) -> bool:
    return all(mode.student(1.0).distance2(x) > _SAME for mode in modes)
