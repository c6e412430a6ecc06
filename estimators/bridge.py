"""Meng and Wong's optimal bridge between an unnormalised density and a proposal."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.nn.functional import logsigmoid

from estimators.estimate import long_run_variance

# With fewer chains than this, the spread of their means is too noisy to serve as a variance.
_MANY_CHAINS = 8


class Bridge(NamedTuple):
    """A log normalising constant, its standard error, and how many draws it rests on.

    ``shared_draws`` is the number of proposal draws that would be mistaken for draws of the
    target. It is half of them for a perfect proposal; at a handful, doubt the standard error.
    """

    value: float
    stderr: float
    shared_draws: float


def bridge(at_target: Tensor, at_proposal: Tensor) -> Bridge:
    """Estimate log Z from log(f / g), where f / Z is the target and g a normalised proposal.

    With N draws of the target and M of the proposal, a draw with log ratio r came from the
    target with probability p = sigmoid(r - log Z + log(N / M)). The estimate balances the two
    kinds of mistake: sum of p over proposal draws = sum of 1 - p over target draws.

    Args:
        at_target: Log ratios at Markov chain draws of the target, ``steps x chains``.
        at_proposal: Log ratios at independent draws of the proposal, of any shape; ``-inf``
            outside the target's support.

    Example:
        >>> generator = torch.Generator().manual_seed(0)
        >>> x, z = torch.randn(2, 500, 8, generator=generator, dtype=torch.float64)
        >>> proposal = torch.distributions.Normal(0.0, 2.0)
        >>> def log_ratio(x):
        ...     return -(x**2) / 2 - proposal.log_prob(x)
        >>> round(bridge(log_ratio(x), log_ratio(2 * z)).value, 1)  # log sqrt(2 pi)
        0.9
    """
    at_proposal = at_proposal.flatten()
    if not (at_target.isfinite().all() and (at_proposal < math.inf).all()):
        raise ValueError("a log ratio is NaN or infinite; check the target and proposal densities")
    supported = at_proposal[at_proposal.isfinite()]
    if len(supported) == 0:
        raise ValueError("no proposal draw lies in the target's support; use a closer proposal")

    def imbalance(level: float) -> float:
        mistaken_for_target = logsigmoid(at_proposal - level).logsumexp(0)
        mistaken_for_proposal = logsigmoid(level - at_target).flatten().logsumexp(0)
        return float(mistaken_for_target - mistaken_for_proposal)

    # The imbalance falls with the level, and changes sign within log(draws) of the ratios' range.
    lowest, highest = torch.cat([at_target.flatten(), supported]).aminmax()
    margin = math.log(at_target.numel() + at_proposal.numel()) + 1
    level = float(brentq(imbalance, float(lowest) - margin, float(highest) + margin, xtol=1e-9))

    log_p, log_q = logsigmoid(at_proposal - level), logsigmoid(level - at_target)
    variance = float(_relative(log_p).var()) / len(log_p) + _variance_of_mean(_relative(log_q))
    value = level + math.log(at_target.numel() / at_proposal.numel())
    return Bridge(value, math.sqrt(variance), float(log_p.exp().sum()))


def _relative(log_terms: Tensor) -> Tensor:
    terms = (log_terms - log_terms.max()).exp()
    return terms / terms.mean()


def _variance_of_mean(draws: Tensor) -> float:
    chains = draws.shape[1]
    if chains < _MANY_CHAINS:
        return long_run_variance(draws) / draws.numel()
    # The spread of independent chains is right at any autocorrelation, however short they are.
    # The variance under independence keeps it from being small by chance.
    return max(float(draws.mean(0).var()) / chains, float(draws.var()) / draws.numel())
