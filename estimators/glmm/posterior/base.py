"""What the samplers need of a posterior, whichever of its parameters are integrated out."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from estimators.proposals.weights import ProposalDensity


class Posterior(Protocol):
    """The posterior of a vector x, with a proposal that was fitted to it.

    Attributes:
        proposal: None if all is held or integrated out, so that x is empty.
        effort: What the fit cost, in evaluations of the density.
        doubt: Why the density may be inaccurate, if there is a reason.
    """

    proposal: ProposalDensity | None
    effort: int
    doubt: str | None

    def log_density(self, x: Tensor) -> Tensor:
        """The log joint density of the data and of x."""

    def score(self, x: Tensor) -> Tensor:
        """Its gradient by the slots, a row for each of n draws. Only the held ones' are used."""

    def complete(self, x: Tensor, generator: torch.Generator) -> tuple[dict[str, Tensor], Tensor]:
        """For n draws of x: each block's `n x count x width` coefficients, and all the slots."""
