"""What a proposal is, and whether its log weights can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class ProposalDensity(Protocol):
    """A normalised density that is easy to draw from."""

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """`n x d` draws, and their `n` log densities."""

    def log_prob(self, x: Tensor) -> Tensor:
        """Map `n x d` points to `n` log densities."""


@dataclass(frozen=True)
class Blend:
    """Proposals mixed in these `shares`. It is `poor` if it is known to miss some of the mass."""

    parts: tuple[ProposalDensity, ...]
    shares: Tensor
    poor: bool = False

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        which = self.shares.multinomial(n, replacement=True, generator=generator)
        x = torch.stack([part.draw(n, generator)[0] for part in self.parts])[which, range(n)]
        return x, self.log_prob(x)

    def log_prob(self, x: Tensor) -> Tensor:
        densities = torch.stack([part.log_prob(x) for part in self.parts], 1)
        return (densities + self.shares.log()).logsumexp(1)


def efficiency(log_weights: Tensor) -> float:
    """Kish's effective share of the draws."""
    share = 1 / (log_weights.softmax(0).square().sum() * len(log_weights))
    return float(share.nan_to_num(0.0))


def tail_index(log_weights: Tensor) -> float:
    """Hill's estimate of k, where the largest weights have a Pareto tail with 1 / k moments."""
    top = log_weights.topk(min(len(log_weights) // 5, int(3 * math.sqrt(len(log_weights))))).values
    return float((top[:-1] - top[-1]).mean().nan_to_num(math.inf))


def trusted(log_weights: Tensor) -> bool:
    """Whether the weights seem to have a variance, and enough of them carry the mean."""
    return tail_index(log_weights) < 0.5 and efficiency(log_weights) > 0.1
