"""The Metropolis-Hastings chain through a row of independent proposals."""

from __future__ import annotations

import torch
from torch import Tensor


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
