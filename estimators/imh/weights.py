"""What follows from independent proposals' log weights alone: a chain, and whether to trust it."""

from __future__ import annotations

import math
from typing import Protocol

import torch
from torch import Tensor


class Proposal(Protocol):
    """A normalised density that is easy to draw from."""

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """`n x d` draws, and their `n` log densities."""

    def log_prob(self, x: Tensor) -> Tensor:
        """Map `n x d` points to `n` log densities."""


def metropolis(log_weights: Tensor, current: float, generator: torch.Generator) -> Tensor:
    """Algorithm 1: which proposal the chain holds after each, or −1 until it first moves.

    An independent proposal is accepted with probability min(1, w / w_current), so all the
    densities can be evaluated beforehand in one batch, and only this scan is sequential.
    """
    slack = torch.empty_like(log_weights).exponential_(generator=generator)
    held, chain = -1, []
    for i, (weight, extra) in enumerate(zip(log_weights.tolist(), slack.tolist(), strict=True)):
        if weight + extra > current:
            held, current = i, weight
        chain.append(held)
    return torch.tensor(chain, device=log_weights.device)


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
