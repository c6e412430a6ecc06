"""The log of a mean of weights, for many units at once and in constant memory.

A unit is a transition of a diffusion, or a person in a panel.
The log of an unbiased mean is too low, and this is where that is corrected.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

# Nats. No half of a unit's draws counts as further below the whole than this.
_LOST = 1e3


class WeightAverages:
    """For each of N units, the largest weight so far, and running sums."""

    def __init__(self, like: Tensor) -> None:
        self.draws = 0
        self._log_top = torch.full_like(like, -math.inf)
        self._alive = torch.zeros_like(like)
        # In units of the largest weight: the sum of the others, and of all squared deviations.
        self._rest = torch.zeros_like(like)
        self._spread = torch.zeros_like(like)

    def add(self, log_weights: Tensor) -> None:
        """Take in `draws x N` log weights."""
        old, new = self.draws, len(log_weights)
        both = torch.cat([self._log_top[None], log_weights])
        self._log_top, index = both.max(dim=0)
        weights = (both - self._log_top).exp_().nan_to_num_(0.0)
        rescale, mean = weights[0].clone(), weights[1:].mean(0)
        shift = mean - (1 + self._rest) * rescale / max(old, 1)
        within = self._spread * rescale.square() + (weights[1:] - mean).square().sum(0)
        self._spread = within + shift.square() * old * new / (old + new)
        self._rest = self._rest * rescale + weights.scatter_(0, index[None], 0.0).sum(0)
        self._alive += log_weights.isfinite().sum(0)
        self.draws += new

    def empty(self) -> list[int]:
        """The units that have had no weight at all."""
        return (self._log_top == -math.inf).nonzero()[:, 0].tolist()

    def noisiest(self) -> int:
        """The unit whose largest weight has the largest share."""
        return int(self._rest.argmin())

    def remaining_bias(self, one: WeightAverages, other: WeightAverages) -> float:
        """How much too low `log_product` may still be, given the two halves of its draws.

        Each half is biased at least twice as much, so their gap to the whole is a bound. It is
        noisy, and a gap of the wrong sign shows that noise, so its size is given.
        """
        whole = self._logs()[0]
        halves = torch.stack([one._logs()[0], other._logs()[0]])
        # A half without any weight says only that the bias is large.
        return abs(
            float((whole - halves.nan_to_num(-math.inf).maximum(whole - _LOST).mean(0)).sum())
        )

    def log_product(self) -> tuple[float, float]:
        """The sum of the logs of the N means, free of first-order bias, and its standard error."""
        m, total, (value, variance) = self.draws, 1 + self._rest, self._logs()
        # The delta method never reports more than 1, however much one weight dominates. The
        # jackknife's term for that weight does. It says nothing if every other path was lost.
        leverage = (total / m * (m - 1) / self._rest.clamp_min(1e-300)).log() * (self._alive > 1)
        variance = torch.maximum(variance, leverage.square() * (m - 1) / m)
        return float(value.sum()), math.sqrt(float(variance.sum()))

    def _logs(self) -> tuple[Tensor, Tensor]:
        """Each unit's corrected log mean, and its variance by the delta method."""
        m, total = self.draws, 1 + self._rest
        variance = self._spread / total.square() * m / (m - 1)
        # The log of an unbiased estimate is low by half its variance.
        return self._log_top + (total / m).log() + variance / 2, variance


class ScoreAverages:
    """For each of N units, running sums that give the gradient of its log mean weight."""

    def __init__(self) -> None:
        self._draws = 0
        self._sums: list[Tensor] = []

    def add(self, log_weights: Tensor, scores: Tensor) -> None:
        """Take in `draws x N` log weights, and their `draws x N x d` gradients."""
        sound = scores.isfinite().all(-1, keepdim=True)
        top = log_weights.amax(0).clamp_min(-1e300)
        if not self._draws:  # Sums are taken about a point near the mean, or they would cancel.
            self._top = top
            best = log_weights.argmax(0)[None, :, None].expand(1, *scores.shape[1:])
            self._origin = scores.where(sound, 0.0).gather(0, best)[0]
        top = torch.maximum(top, self._top)
        weights, fade = (log_weights - top).exp()[..., None], (self._top - top).exp()[:, None]
        pull = weights * (scores - self._origin).where(sound, 0.0)
        sums = [weights.sum(0), pull.sum(0), weights.square().sum(0), (weights * pull).sum(0)]
        sums.append(torch.einsum("mni,mnj->nij", pull, pull).flatten(1))
        for new, old, power in zip(sums, self._sums, (1, 1, 2, 2, 2), strict=False):
            new += old * fade**power
        self._sums, self._top, self._draws = sums, top, self._draws + len(log_weights)

    def gradient(self) -> tuple[Tensor, Tensor]:
        """That of `WeightAverages.log_product`, with its bias correction; and its covariance."""
        total, first, squares, cross, second = self._sums
        mean, d = first / total, first.shape[1]
        # One over the share of the weight that is not a draw's own, as in a sample variance.
        unbias = (total.square() - squares).clamp_min(total.square() / self._draws).reciprocal()
        lean = (cross - squares * mean) * unbias
        mixed = (mean * unbias).T @ (cross - squares * mean / 2)
        covariance = (second * unbias).sum(0).view(d, d) - mixed - mixed.T
        return (self._origin + mean + lean).sum(0), covariance
