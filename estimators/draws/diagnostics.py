"""How many independent draws some chains are worth, and whether the chains agree.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as in ArviZ.
Each function maps `chains x draws x d` to `d`.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor


def effective_size(x: Tensor) -> Tensor:
    """That of the mean. Chains that never move are worth one draw."""
    return _geyer(_split(x)).nan_to_num(1.0)


def bulk_size(x: Tensor) -> Tensor:
    """The same for the ranks, which heavy tails cannot fool. A constant counts in full."""
    halves = _split(x)
    return _geyer(_normal_scores(halves)).nan_to_num(halves[0].numel())


def split_rhat(x: Tensor, folded: bool = True) -> Tensor:
    """The larger of the statistic for the ranks, and if `folded` for distances from the median."""
    halves = _split(x)
    of_ranks = _gelman_rubin(_normal_scores(halves))
    if not folded:
        return of_ranks
    median = halves.new_tensor(np.median(halves.flatten(1).cpu().numpy(), axis=1))
    return of_ranks.fmax(_gelman_rubin(_normal_scores((halves - median[:, None, None]).abs())))


def _split(x: Tensor) -> Tensor:
    """`d x halves x n`."""
    half = x.shape[1] // 2
    return torch.cat([x[:, :half], x[:, -half:]]).permute(2, 0, 1).contiguous().double()


def _normal_scores(x: Tensor) -> Tensor:
    """Blom's, with the mean rank for ties. NumPy sorts several times faster than torch."""
    rows = x.flatten(1).cpu().numpy()
    order, n = rows.argsort(1), rows.shape[1]
    is_new = np.diff(np.take_along_axis(rows, order, 1), prepend=np.nan) != 0
    firsts = np.flatnonzero(is_new)
    counts = np.diff(firsts, append=is_new.size)
    table = ndtri((np.arange(2 * n) / 2 + 5 / 8) / (n + 1 / 4))
    found, ordered = np.empty_like(rows), table[2 * (firsts % n) + counts - 1].repeat(counts)
    np.put_along_axis(found, order, ordered.reshape(rows.shape), 1)
    return torch.from_numpy(found).to(x).view_as(x)


def _gelman_rubin(x: Tensor) -> Tensor:
    return (1 - 1 / x.shape[2] + x.mean(2).var(1) / x.var(2).mean(1)).sqrt()


def _geyer(x: Tensor) -> Tensor:
    """By the initial monotone sequence. It is NaN for a constant."""
    _, chains, n = x.shape
    spectrum = torch.fft.rfft(x - x.mean(2, keepdim=True), 2 * n)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    covariance = torch.fft.irfft(power, 2 * n)[:, :n] / n
    total = covariance[:, :1] + x.mean(2).var(1)[:, None]
    correlation = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    correlation[:, 0] = 1
    pairs = correlation[:, : max(1, (n - 1) // 2) * 2].unflatten(1, (-1, 2))
    kept = pairs.sum(2)[:, :-1].clamp_min(0).cummin(1).values
    following = pairs[..., 0].gather(1, (kept > 0).sum(1, keepdim=True))[:, 0].clamp_min(0)
    time = (2 * kept.sum(1) - 1 + following).clamp_min(1 / math.log10(chains * n))
    return (chains * n / time).where(x.amax((1, 2)) > x.amin((1, 2)), math.nan)
