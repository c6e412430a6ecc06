"""The running sums of a simulated likelihood, for independent draws and for groups of them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from estimators.simulated.normals import Normals, inflation
from estimators.weights import ScoreAverages, WeightAverages


class Averages:
    """Each unit's mean weight and its gradient, from independent draws."""

    def __init__(self, like: Tensor) -> None:
        self.whole, *self._halves = (WeightAverages(like) for _ in range(3))
        self._scores = ScoreAverages()
        # For units whose errors are correlated: the covariance of the value and the gradient.
        self.joint: Tensor | None = None

    def add(self, logs: Tensor, slopes: Tensor | None) -> None:
        """Take in `draws x units` log weights, and any `draws x units x d` gradients of them."""
        self.whole.add(logs)
        for averages, part in zip(self._halves, logs.chunk(2), strict=True):
            averages.add(part)
        if slopes is not None:
            self._scores.add(logs, slopes)

    def averages(self) -> Averages:
        return self

    def value(self) -> tuple[float, float, float]:
        """The log likelihood, its standard error, and the bias that is counted in that."""
        (value, stderr), bias = self.whole.log_product(), self.whole.remaining_bias(*self._halves)
        if self.joint is not None:
            stderr = max(stderr, float(self.joint[0, 0]) ** 0.5)
        return value, math.hypot(stderr, bias), bias

    def gradient(self) -> tuple[Tensor, Tensor]:
        gradient, covariance = self._scores.gradient()
        return gradient, covariance if self.joint is None else self.joint[1:, 1:]


class GroupAverages:
    """The same from quasi-random draws. Each group's mean then counts as one draw."""

    def __init__(self, like: Tensor, normals: Normals) -> None:
        self._like, self._normals, self._each = like, normals, 0
        self._totals = like.new_full((normals.groups, len(like)), -math.inf)
        self._slopes: Tensor | None = None

    def add(self, logs: Tensor, slopes: Tensor | None) -> None:
        logs = torch.cat([self._totals[None], logs.view(-1, *self._totals.shape)])
        self._totals, self._each = logs.logsumexp(0), self._each + len(logs) - 1
        if slopes is not None:
            slopes = slopes.view(-1, *self._totals.shape, slopes.shape[-1])
            before = torch.zeros_like(slopes[0]) if self._slopes is None else self._slopes
            slopes = torch.cat([before[None], slopes]).nan_to_num(0.0, 0.0, 0.0)
            self._slopes = (logs.softmax(0).nan_to_num()[..., None] * slopes).sum(0)

    def averages(self) -> Averages:
        averages = Averages(self._like)
        averages.add(self._totals - math.log(self._each), self._slopes)
        if not self._normals.is_by_unit:
            averages.joint = self._covariance()
        return averages

    def _covariance(self) -> Tensor:
        """By the delta method, from each group's influence on the sum over all units."""
        shares, groups = self._totals.softmax(0).nan_to_num()[..., None], self._normals.groups
        parts = [shares - 1 / groups]
        if self._slopes is not None:
            parts.append(shares * (self._slopes - (shares * self._slopes).sum(0)))
        influence = torch.cat(parts, -1).sum(1)
        return inflation(groups - 1) * groups / (groups - 1) * influence.T @ influence
