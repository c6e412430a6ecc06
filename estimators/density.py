"""A user's log density as the algorithms see it: unconstrained, checked and counted."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import biject_to, transforms
from torch.distributions.constraints import Constraint, real

from estimators._checks import Numbers, as_tensor, whole_number
from estimators.blocks import Blocks
from estimators.progress import advance

LogDensity: TypeAlias = Callable[[Any], Tensor]
Constraints: TypeAlias = (
    Constraint | Sequence[Constraint | None] | Mapping[str, Constraint | None] | None
)
Start: TypeAlias = Numbers | int | Mapping[str, Numbers]

_RANDOM_STARTS = 100
# Rows in one call, so that memory does not grow with the number of draws.
_CHUNK = 512
_ADVICE = "index with x[..., i], and sum with .sum(-1)"


class Density:
    """A log density of unconstrained u, which is −inf wherever the user's is not finite.

    A `ValueError` or a failed factorisation, as `torch.distributions` raise outside their
    support, also counts as −inf, except at the start.

    Attributes:
        evaluations: How many points have been evaluated, with or without a gradient.
    """

    def __init__(
        self,
        log_density: LogDensity,
        constraints: Constraints = None,
        jacobian: bool = True,
        start: Start | None = None,
    ) -> None:
        """A `start` that is a dict makes the parameters named blocks of its shapes."""
        self._log_density, self._jacobian = log_density, jacobian and constraints is not None
        self._constraints = constraints
        self.constrain: Any = _bijection(constraints, start)
        self.evaluations = 0
        self._unchecked: Tensor | None = None  # A start, until a batch of it has been tried.

    def __call__(self, u: Tensor) -> Tensor:
        """Map `... x d` points to `...` values."""
        if u.ndim > 1:
            self._require_batches()
        if u.ndim == 2 and len(u) > _CHUNK:
            return torch.cat([self(part) for part in u.split(_CHUNK)])
        try:
            return self._evaluate(u).nan_to_num(-math.inf, -math.inf, -math.inf)
        except _ShapeError:
            raise
        except (ValueError, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
            if u.ndim == 1 or u.shape[:-1].numel() == 1:
                return u.new_full(u.shape[:-1], -math.inf)
            halves = u.flatten(0, -2).chunk(2)  # Find the rows that are at fault.
            return torch.cat([self(half) for half in halves]).view(u.shape[:-1])

    def start(self, start: Start, generator: torch.Generator) -> Tensor:
        """The user's start, unconstrained; or, given a dimension, a random one in (−2, 2)."""
        if isinstance(start, Integral):
            shape = self._unconstrained_shape(whole_number("the dimension", start, 1))
            u = 4 * torch.rand(_RANDOM_STARTS, *shape, generator=generator, dtype=torch.float64) - 2
            found = next((point for point in u if self(point).isfinite()), None)
            if found is None:
                raise ValueError(
                    f"the log density is not finite at any of {_RANDOM_STARTS} random starts "
                    f"(it is {float(self._evaluate(u[0]))} at the first); pass a start"
                )
            self._unchecked = found
            return found
        point: Tensor = (
            self.constrain.start if isinstance(start, Mapping) else self._unconstrained(start)
        )
        if not (value := self._evaluate(point)).isfinite():
            raise ValueError(f"the log density is {float(value.detach())} at the start")
        self._unchecked = point
        return point

    def _unconstrained(self, start: Numbers) -> Tensor:
        x = as_tensor("start", start)
        if x.ndim != 1 or len(x) == 0 or not x.isfinite().all():
            raise ValueError(f"start must be a dimension or a finite vector, not {x.tolist()}")
        self._unconstrained_shape(len(x))
        point: Tensor = self.constrain.inv(x)
        if not torch.allclose(self.constrain(point), x, atol=1e-6) or not point.isfinite().all():
            raise ValueError(f"start must lie strictly inside the constraints, but is {x.tolist()}")
        return point

    def with_gradient(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Values and gradients at `... x d` points. If either is not finite, −inf and zeros."""
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            value = self(u)
            if not value.isfinite().any():
                return value.detach(), torch.zeros_like(u)
            gradient = _gradient(value.sum(), u)
        sound = gradient.isfinite().all(-1) & value.isfinite()
        return value.detach().where(sound, -math.inf), gradient.where(sound[..., None], 0.0)

    def hessian(self, u: Tensor) -> Tensor:
        """The `d x d` Hessian: by autograd, or by differences of the gradient if that fails.

        It fails for a function that has one derivative only, and gives NaN for `logaddexp` of two
        numbers that are far apart.
        """
        self._require_batches()
        try:
            if (hessian := self._second_derivatives(u)).isfinite().all():
                return hessian
        except (RuntimeError, NotImplementedError):
            pass
        return self.differenced_hessian(u)

    def differenced_hessian(self, u: Tensor) -> Tensor:
        """It takes one point at a time, so a density that was written without batches will do."""
        gradient, rows = self.with_gradient(u)[1], []
        for i, axis in enumerate(torch.eye(len(u)).to(u)):
            step = 1e-7 * (1 + float(u[i].abs()))
            for _ in range(4):  # The step should be from 1e-7 to 1e-3 of an sd.
                value, other = self.with_gradient(u + step * axis)
                row = (other - gradient) / step if value.isfinite() else 0 * u
                sds = abs(step) * float(row[i].abs()) ** 0.5
                if 1e-7 < sds < 1e-3:
                    break
                step *= min(1e-5 / max(sds, 1e-300), 1e3) if value.isfinite() else -1
            rows.append(row)
        return ((hessian := torch.stack(rows)) + hessian.T) / 2

    def _second_derivatives(self, u: Tensor) -> Tensor:
        """Row i comes from copy i of `u`, so two backward passes do."""
        rows = []
        for pick in torch.eye(len(u)).to(u).split(_CHUNK // 4):
            with torch.enable_grad():
                copies = u.detach().expand_as(pick).clone().requires_grad_()
                slope = _gradient(self._evaluate(copies).sum(), copies, keep=True)
                linear = not slope.requires_grad
                rows.append(0 * pick if linear else _gradient((slope * pick).sum(), copies))
        hessian = torch.cat(rows)
        return (hessian + hessian.T) / 2

    def _require_batches(self) -> None:
        """Code such as `a, b = x` fails on most batches, and misreads one that has d rows."""
        if (u := self._unchecked) is None:
            return
        self._unchecked = None
        try:
            values = self._evaluate(u.repeat(len(u) + 2, 1))
        except (IndexError, RuntimeError, TypeError, ValueError) as error:
            if isinstance(error, _ShapeError):
                raise
            raise _ShapeError(
                f"log_density fails on a batch of points ({error}); {_ADVICE}"
            ) from error
        if not torch.allclose(values, self._evaluate(u), rtol=1e-4, atol=1e-4):
            raise _ShapeError(f"log_density is random, or mixes up a batch's points; {_ADVICE}")

    def _evaluate(self, u: Tensor) -> Tensor:
        self.evaluations += u.shape[:-1].numel()
        advance(u.shape[:-1].numel())
        x = self.constrain(u)
        value = self._log_density(x)
        if not isinstance(value, Tensor) or value.shape != u.shape[:-1]:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise _ShapeError(
                f"log_density must map a ... x d tensor to a tensor of shape ..., but for shape "
                f"{tuple(u.shape)} it gave {found}; {_ADVICE}"
            )
        if self._jacobian:
            volume = self.constrain.log_abs_det_jacobian(u, x)
            value = value + (volume.sum(-1) if volume.ndim == u.ndim else volume)
        return value.to(u)

    def _unconstrained_shape(self, d: int) -> tuple[int, ...]:
        if isinstance(self._constraints, Sequence) and len(self._constraints) != d:
            raise ValueError(f"there are {d} parameters, but {len(self._constraints)} constraints")
        return tuple(self.constrain.inverse_shape((d,)))


class _ShapeError(ValueError):
    """A mistake in the user's code, which no backing off would cure."""


def _bijection(constraints: Constraints, start: Start | None) -> transforms.Transform | Blocks:
    if isinstance(start, Mapping) and isinstance(constraints, Mapping | None):
        return Blocks(start, constraints or {})
    if isinstance(start, Mapping) or isinstance(constraints, Mapping):
        raise ValueError("for named blocks, both start and constraints must be dicts")
    if constraints is None or isinstance(constraints, Constraint):
        return biject_to(constraints or real)
    if joint := [each for each in constraints if each is not None and each.event_dim > 0]:
        raise ValueError(
            f"{joint[0]} ties several numbers together, so it cannot stand in a list. Name the "
            'blocks instead, as in start={"w": [0.5, 0.5], "s": 1.0} and '
            'constraints={"w": simplex, "s": positive}; the density then gets a dict'
        )
    return transforms.CatTransform([biject_to(each or real) for each in constraints], dim=-1)


def _gradient(total: Tensor, u: Tensor, keep: bool = False) -> Tensor:
    if not total.requires_grad:
        raise ValueError(
            "log_density has no gradient: it is constant, or leaves torch. Write it in torch, or "
            "use a swarm, such as find_mode(..., method='pso')"
        )
    return torch.autograd.grad(total, u, create_graph=keep, materialize_grads=True)[0]
