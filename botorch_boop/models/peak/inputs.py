"""`PeakGP`'s training tensors: how they are checked, and how they become estimates."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_boop.models.arrays import distance2
from botorch_boop.models.errors import CROSS_VALIDATION
from botorch_boop.models.estimates import OWN, Estimates
from botorch_boop.models.scales import HUGE, SAME_BOUND, SURE


class Training(NamedTuple):
    """The arguments of `PeakGP`.

    Without gradients, their two have no columns. A seed that is not known is NaN.
    """

    train_X: Tensor
    train_Y: Tensor
    train_Yvar: Tensor
    bounds: Tensor
    train_gradient: Tensor
    train_gradient_var: Tensor
    train_seeds: Tensor

    @classmethod
    def of(
        cls,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor | None,
        bounds: Tensor,
        gradient: Tensor | None = None,
        spread: Tensor | None = None,
        seeds: Tensor | None = None,
        anchored: bool = True,
    ) -> Training:
        """Checked copies. If `anchored`, some evaluation must have succeeded."""
        Yvar = torch.full_like(Y, math.nan) if Yvar is None else Yvar
        bounds = torch.as_tensor(bounds, dtype=torch.float64, device=X.device)
        _check_points(X, Y, Yvar, bounds)
        gradient, spread = _checked_gradients(gradient, spread, X)
        silent = Yvar[:, 0].isposinf() & _has_gradient(gradient, spread).to(Y.device)
        _check_values(Y[~silent], Yvar[~silent], anchored)
        with torch.inference_mode(False):
            given = X, Y, Yvar, bounds, gradient, spread, _checked_seeds(seeds, X)
            return cls(*(each.detach().to(X.device).clone() for each in given))

    @classmethod
    def on_cube(cls, data: Estimates) -> Training:
        """The values of `data`, with the unit cube for bounds."""
        cube, none = np.outer([0.0, 1.0], np.ones(data.X.shape[1])), data.X[:, :0]
        seeds = data.seed.view(np.float64)[:, None]  # The inverse of `label`
        arrays = data.X, data.value[:, None], data.stderr[:, None] ** 2, cube, none, none, seeds
        with torch.inference_mode(False):
            return cls(*map(torch.tensor, arrays))

    def joined(self, more: Training) -> Training:
        """With `more` points, which have no gradients."""
        n = len(more.train_X)
        blank = [each.new_full((n, *each.shape[1:]), math.nan) for each in self[4:6]]
        added = [*more[:4], *blank, more.train_seeds]
        rows = [torch.cat([a, b.to(a)]) for a, b in zip(self, added, strict=True)]
        return Training(*rows)._replace(bounds=self.bounds)

    def like(self, X: Tensor) -> Training:
        """On the device of `X`. All but the bounds and the seeds' labels take its dtype too."""
        moved = Training(*(each.to(X) for each in self))
        return moved._replace(
            bounds=self.bounds.to(X.device), train_seeds=self.train_seeds.to(X.device)
        )

    def begins_with(self, other: Training) -> bool:
        """Whether its first points and values are those of `other`, in the same box."""
        n, other = len(other.train_X), other.like(self.train_X)
        pairs = (self.train_X[:n], other.train_X), (self.train_Y[:n], other.train_Y)
        return torch.equal(self.bounds, other.bounds) and all(torch.equal(*each) for each in pairs)

    def has_more_than(self, other: Training) -> bool:
        """Whether it holds the points of `other`, in any order, and then some more."""
        X, theirs = self.train_X, other.train_X.to(self.train_X)
        if len(X) <= len(theirs) or X.shape[1] != theirs.shape[1]:
            return False
        return set(map(tuple, theirs.tolist())) <= set(map(tuple, X.tolist()))

    def estimates(self) -> Estimates:
        """In the unit cube, with a value for every point that did not fail."""
        _, Y, Yvar, (low, high), G, C, seeds = (each.double().cpu().numpy() for each in self)
        width, sloped = high - low, _has_gradient(self.train_gradient, self.train_gradient_var)
        scale = width * (width if C.ndim == 2 else width[:, None])
        gradients = [(G[i] * width, C[i] * scale) if has else None for i, has in enumerate(sloped)]
        value, stderr = np.where(np.abs(Y[:, 0]) < HUGE, Y[:, 0], -np.inf), Yvar[:, 0] ** 0.5
        X = to_unit(self.train_X, self.bounds).numpy().clip(0, 1)
        data = Estimates.of(X, value, stderr, gradients)
        return completed(data._replace(seed=label(seeds[:, 0])))


def label(seeds: np.ndarray) -> np.ndarray:
    """Each seed as the integer that `Estimates` takes: the bits of its float."""
    seeds = np.asarray(seeds, dtype=np.float64) + 0.0
    return np.where(np.isnan(seeds), OWN, seeds.view(np.int64))


def to_unit(X: Tensor, bounds: Tensor) -> Tensor:
    """Map `... x d` points to the unit cube. The model works there, in float64 on the CPU."""
    low, high = bounds.cpu().double()
    if X.shape[-1] != len(low):
        raise ValueError(f"points must have {len(low)} coordinates, not {X.shape[-1]}")
    return (X.cpu().double() - low) / (high - low)


def from_unit(bounds: Tensor, U: Tensor) -> Tensor:
    """The inverse of `to_unit`, kept within the bounds."""
    low, high = bounds.double()
    return (low + (high - low) * U.to(low)).clamp(low, high)


def completed(data: Estimates) -> Estimates:
    """Give each point whose error is infinite a value, by a trapezoid from its neighbour."""
    missing = np.isinf(data.stderr) & data.has_gradient
    known = data.has_gradient & data.has_value & ~missing
    if not missing.any():
        return data
    if not known.any():
        raise ValueError("at least one point must have both a value and a gradient")
    X, value, stderr = data.X, data.value.copy(), data.stderr.copy()
    gaps = distance2(X, X)
    while missing.any():
        nearest = np.where(known[:, None] & missing, gaps, np.inf).argmin()
        i, j = divmod(int(nearest), len(X))
        rise, sd = data.trapezoid(i, j)
        value[j], stderr[j] = value[i] + rise, np.hypot(np.nan_to_num(stderr[i]), SURE * sd)
        known[j], missing[j] = True, False
    # They share their errors with the gradients and each other, which a fit does not know.
    whole = data._replace(value=value, stderr=np.where(np.isinf(data.stderr), 2, 1) * stderr)
    return whole.rows(~np.isnan(value))


def _has_gradient(gradient: Tensor, spread: Tensor) -> Tensor:
    sound = gradient.isfinite().all(1) & spread.flatten(1).isfinite().all(1)
    return sound & (gradient.shape[1] > 0)


def _check_points(X: Tensor, Y: Tensor, Yvar: Tensor, bounds: Tensor) -> None:
    if X.ndim > 2 or (Y.ndim == 2 and Y.shape[1] > 1):
        raise UnsupportedError(
            "PeakGP is shaped around one peak, so it takes one output and no batch dimensions. "
            f"Put other outputs beside it in a ModelListGP. {CROSS_VALIDATION}"
        )
    if X.ndim != 2 or len(X) == 0 or not Y.shape == Yvar.shape == (len(X), 1):
        shapes = ", ".join(str(tuple(each.shape)) for each in (X, Y, Yvar))
        raise ValueError(f"train_X must be n x d, and train_Y and train_Yvar n x 1, not {shapes}")
    if bounds.shape != (2, X.shape[1]) or not (
        bounds.isfinite().all() and (bounds.diff(dim=0) > 0).all()
    ):
        raise ValueError(f"bounds must be 2 x {X.shape[1]}: finite lower bounds, then higher ones")
    low, high = bounds.to(X.device)
    slack = SAME_BOUND * (high - low) + torch.finfo(X.dtype).eps * X.abs()
    if not (X.isfinite() & (low - slack <= X) & (high + slack >= X)).all():
        raise ValueError("train_X holds points that are not finite, or lie outside the bounds")


def _check_values(Y: Tensor, Yvar: Tensor, anchored: bool) -> None:
    if (Y.isnan() | Y.isposinf()).any():
        raise ValueError("train_Y holds NaN or +inf; give a failed evaluation the value -inf")
    if anchored and not (Y.double().abs() < HUGE).any():
        raise ValueError("train_Y holds nothing but failures")
    if ((Yvar < 0) | Yvar.isinf()).any():
        raise ValueError("train_Yvar must hold squared standard errors: finite, and not negative")


def _checked_seeds(seeds: Tensor | None, X: Tensor) -> Tensor:
    if seeds is None:
        return torch.full((len(X), 1), math.nan, dtype=torch.float64)
    seeds = torch.as_tensor(seeds)
    if seeds.shape != (len(X), 1):
        raise ValueError(
            f"train_seeds must be {len(X)} x 1, a label a point, not {tuple(seeds.shape)}"
        )
    return seeds.double()


def _checked_gradients(
    gradient: Tensor | None, spread: Tensor | None, X: Tensor
) -> tuple[Tensor, Tensor]:
    if gradient is None and spread is None:
        return X[:, :0], X[:, :0]
    if (
        gradient is None
        or spread is None
        or gradient.shape != X.shape
        or spread.shape not in (X.shape, (*X.shape, X.shape[-1]))
    ):
        raise ValueError(
            "train_gradient must be n x d, as train_X is, and train_gradient_var n x d or n x d x d"
        )
    if ((spread if spread.ndim == 2 else spread.diagonal(dim1=1, dim2=2)) < 0).any():
        raise ValueError("train_gradient_var holds a negative variance")
    if (gradient.isfinite().all(1) & spread.flatten(1).isnan().any(1)).any():
        warnings.warn("a gradient whose variance is NaN is left out; give a variance", stacklevel=5)
    return gradient, spread
