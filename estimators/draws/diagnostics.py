"""How many independent draws some chains are worth, and whether the chains agree."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def effective_size(x: Tensor) -> Tensor:
    """Geyer's initial monotone sequence on split chains: `chains x draws x d` to `d`."""
    x = _split(x)
    chains, n, _ = x.shape
    spectrum = torch.fft.rfft((x - x.mean(1, keepdim=True)).mT, 2 * n)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(0)
    covariance = torch.fft.irfft(power, 2 * n)[:, :n] / n
    total = covariance[:, :1] + x.mean(1).var(0)[:, None]
    correlation = 1 - (covariance[:, :1] - covariance) * n / (n - 1) / total
    pairs = correlation[:, : n // 2 * 2].unflatten(1, (-1, 2)).sum(-1)
    time = 2 * pairs.clamp_min(0).cummin(1).values.sum(1) - 1
    return (chains * n / time.clamp_min(1 / math.log10(chains * n))).nan_to_num(1.0)


def split_rhat(x: Tensor) -> Tensor:
    """Gelman and Rubin's statistic on the ranks of split chains: `chains x draws x d` to `d`."""
    ranks = _split(x.flatten(0, 1).argsort(0).argsort(0).view(x.shape).double())
    return (1 + ranks.mean(1).var(0) / ranks.var(1).mean(0)).sqrt()


def _split(x: Tensor) -> Tensor:
    half = x.shape[1] // 2
    return torch.cat([x[:, :half], x[:, -half:]])
