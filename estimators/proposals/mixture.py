"""The proposal for any density: a t at each mode that can be found, refitted to weighted draws."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.density import Density
from estimators.distributions import StudentT
from estimators.proposals.mass import find_modes
from estimators.proposals.weights import Blend, ProposalDensity, efficiency, tail_index, trusted

_DEGREES = (1.0, 2.0, 4.0, 8.0, 16.0, 50.0)
_REFITS = 4
# Weights are even if this share of the draws is effective.
_EVEN = 0.5


@dataclass(frozen=True)
class Mixture:
    """Multivariate t `parts`, with `shares` that sum to one. The first few lie at `modes`.

    If one of them lies below a spike, it is `spiked`. No t fits there, though the other modes'
    even weights may hide that.
    """

    parts: tuple[StudentT, ...]
    shares: Tensor
    modes: int = 1
    spiked: bool = False

    @classmethod
    def of(cls, part: StudentT) -> Mixture:
        return cls((part,), part.location.new_ones(1))

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        which = self.shares.multinomial(n, replacement=True, generator=generator)
        x = self.shares.new_empty(n, len(self.parts[0].location))
        for i, part in enumerate(self.parts):
            x[which == i] = part.sample(generator, (int((which == i).sum()),))
        return x, self.log_prob(x)

    def log_prob(self, x: Tensor) -> Tensor:
        return self._joint(x).logsumexp(0)

    def around(self, mode: int, density: Density) -> tuple[Density, Mixture]:
        """The density where that mode's part is the highest of theirs, and that part.

        A spike's part is far narrower than its mass, so then the nearest mode counts instead.
        """
        parts = self.parts[: self.modes]
        if self.spiked:
            pooled = torch.stack([part.scale_root @ part.scale_root.T for part in parts]).sum(0)
            root = torch.linalg.cholesky(pooled)
            parts = tuple(StudentT(parts[0].df, part.location, root) for part in parts)
        judge = Mixture(parts, self.shares[: self.modes])

        def restricted(x: Tensor) -> Tensor:
            own = judge._joint(x.detach()).argmax(0) == mode
            return density(x).where(own, -math.inf)

        return Density(restricted), Mixture.of(self.parts[mode])

    def refit(self, x: Tensor, weights: Tensor) -> Mixture:
        """One EM step on `n x d` weighted draws, and then the tails that suit them best."""
        parts, owned = [], self._joint(x).softmax(0) * weights
        for part, w in zip(self.parts, owned, strict=True):
            d, count = x.shape[1], float((w.sum() ** 2 / w.square().sum()).nan_to_num(0.0))
            if count < 10:
                parts.append(part)
                continue
            pull = w * (part.df + d) / (part.df + part.distance2(x))
            location = pull @ x / pull.sum()
            scale = (x - location).T * pull @ (x - location) / pull.sum()
            old, trust = part.scale_root @ part.scale_root.T, count / (count + d)
            root = torch.linalg.cholesky(trust * scale + (1 - trust) * old)
            options = [StudentT(x.new_tensor(df), location, root) for df in _DEGREES]
            best = int(torch.stack([w @ option.log_prob(x) for option in options]).argmax())
            parts.append(options[max(best - 1, 0)])  # Err on the side of heavy tails.
        shares = owned.sum(1) / owned.sum() + 0.02
        return Mixture(tuple(parts), shares / shares.sum(), self.modes, self.spiked)

    def _joint(self, x: Tensor) -> Tensor:
        return torch.stack([part.log_prob(x) for part in self.parts]) + self.shares.log()[:, None]


def serves(proposal: ProposalDensity, log_weights: Tensor) -> bool:
    """Whether independent draws from it will do."""
    poor = proposal.spiked if isinstance(proposal, Mixture) else getattr(proposal, "poor", False)
    # A blend's tails were probed. Its few large weights are a far mode's, which are bounded, but
    # which Hill's estimate takes for a heavy tail once there are many draws.
    is_even = isinstance(proposal, Blend) and efficiency(log_weights) > _EVEN
    return not poor and (is_even or trusted(log_weights))


def fit_mixture(
    density: Density, start: Tensor, restarts: int, generator: torch.Generator
) -> Mixture:
    """Find the modes, put a t on each, and improve that for as long as the weights gain by it."""
    modes, spiked = find_modes(density, start, restarts, generator)
    shares = start.new_tensor([mode.log_evidence for mode in modes]).softmax(0) + 0.02
    parts = [mode.student(8 + len(start) / 2) for mode in modes]
    # A wide part finds mass that the curvature at the modes does not hint at.
    parts.append(StudentT(start.new_tensor(1.0), modes[0].mode, 5 * modes[0].root))
    shares = torch.cat([0.9 * shares / shares.sum(), shares.new_tensor([0.1])])
    proposal = Mixture(tuple(parts), shares, len(modes), spiked)
    best, most = proposal, -1.0
    for _ in range(_REFITS):
        x, log_q = proposal.draw(500 + 20 * len(start), generator)
        log_weights = density(x) - log_q
        quality = efficiency(log_weights) - max(tail_index(log_weights) - 0.2, 0.0) / 2
        if quality > most:
            best, most = proposal, quality
        if quality > 0.7 or efficiency(log_weights) * len(x) < 10:
            break
        proposal = proposal.refit(x, log_weights.softmax(0))
    return best
