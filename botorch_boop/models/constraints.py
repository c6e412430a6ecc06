"""Cheap, exact constraints on the parameters, and how points are kept within them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.optimize
import torch
from numpy import ndarray
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse
from scipy.stats import qmc
from torch import Tensor

from botorch_boop.models.scales import CLOSE, HUGE
from botorch_boop.threads import as_the_user_has_it

# BoTorch's two formats are (indices, coefficients, least) and (function, True).
BoTorchConstraint: TypeAlias = tuple[Tensor, Tensor, float] | tuple[Callable[[Tensor], Any], bool]
Constraint: TypeAlias = (
    Callable[[Tensor], Any] | LinearConstraint | NonlinearConstraint | BoTorchConstraint
)
Given: TypeAlias = Constraint | Sequence[Constraint] | None
Form: TypeAlias = Callable[[Tensor], Iterable[Any]]

# The least step of a difference, in sides of the box.
_STEP = 1e-7
# The feasible set is looked for at `_PROBES` points, and then by a solver from the best `_STARTS`.
_PROBES, _STARTS = 2**11, 8


def difference_step(resolution: ndarray) -> ndarray:
    """For a derivative in the unit cube, where floats lie `resolution` apart along each axis.

    Its root balances rounding against truncation. In a box far from zero that is much.
    """
    return np.maximum(_STEP, np.sqrt(resolution))


def as_arrays(X: Tensor) -> ndarray:
    return X.numpy().copy()


@dataclass(frozen=True)
class Vectorised:
    """A constraint of our own, which gives the `n x m` margins of `n x d` points at once."""

    margins: Callable[[Tensor], ndarray]

    def __call__(self, X: Tensor) -> ndarray:
        return self.margins(X)


class ConstraintError(TypeError):
    """A user's constraint broke. No fit may take that for its own arithmetic."""


class Constraints:
    """Functions of a point that must not be negative. Points here are in the unit cube.

    Args:
        given: The user's constraints, on points in their units.
        from_unit: Maps `n x d` points of the unit cube to those units.
        rounding: The relative error of their arithmetic, if it is worse than that of float64.
        forms: Each turns `n x d` points into what a function may want. They are tried in turn.
        closed: Whether a margin of exactly 0 counts as strictly inside.

    Attributes:
        names: What to call each of the `m` margins.
        interior: A point that is well inside all of them.

    Raises:
        ValueError: If no point of the cube satisfies them.
    """

    _wanted: dict[int, int]
    _zero = 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older releases pickled it without its forms."""
        vars(self).update({"_forms": (Tensor.clone, as_arrays), "_wanted": {}} | state)

    def __init__(
        self,
        given: Given,
        from_unit: Callable[[Tensor], Tensor],
        d: int,
        rounding: float = 0.0,
        forms: Sequence[Form] = (Tensor.clone, as_arrays),
        closed: bool = False,
    ) -> None:
        self.given = [_from_botorch(each, d) for each in listed(given)]
        self._from_unit, self._d, self._rounding = from_unit, d, rounding
        self._forms, self._wanted, self._zero = forms, {}, 1 / HUGE if closed else 0.0
        middle = from_unit(torch.from_numpy(np.full((1, d), 0.5)))
        sizes = [self._margins(i, middle).shape[1] for i in range(len(self.given))]
        self.names = [
            _name(each, i) + (f" (row {row + 1})" if size > 1 else "")
            for i, (each, size) in enumerate(zip(self.given, sizes, strict=True))
            for row in range(size)
        ]

    def at(self, X: Tensor) -> ndarray:
        """The `n x m` margins at points in the user's units. NaN counts as a miss."""
        margins = np.hstack([self._margins(i, X) for i in range(len(self.given))])
        # Integers and choices may lie right on a constraint, and are then inside it.
        margins[margins == 0] = self._zero
        return np.nan_to_num(margins, nan=-1.0, posinf=1e100, neginf=-1e100)

    def __call__(self, U: ndarray) -> ndarray:
        """The same for `n x d` points of the cube. A function is never asked outside it."""
        if not len(U):
            return np.zeros((0, len(self.names)))
        return self.at(self._from_unit(torch.from_numpy(U.clip(0, 1))))

    def allow(self, U: ndarray) -> ndarray:
        return self(U).min(1) >= 0

    def normals(self, u: ndarray) -> ndarray:
        """The margins' gradients at one point, `m x d`."""
        u, steps = u.clip(0, 1), np.where(u < 0.5, 1, -1) * self._steps
        margins = self(u + np.vstack([0 * u, np.diag(steps)]))
        return (margins[1:] - margins[0]).T / steps

    def active(self, u: ndarray) -> ndarray:
        """Which margins are about 0 at one point."""
        return self(u[None])[0] <= CLOSE * np.linalg.norm(self.normals(u), axis=1)

    def pulled(self, U: ndarray, anchor: ndarray) -> ndarray:
        """Each point; or if it is not strictly inside, the last such on the way from `anchor`."""
        rows = np.flatnonzero((self(U) <= 0).any(1))
        low, high, offsets = np.zeros((len(rows), 1)), np.ones((len(rows), 1)), U[rows] - anchor
        for _ in range(math.ceil(-math.log2(_STEP)) if len(rows) else 0):
            middle = (low + high) / 2
            inside = self(anchor + middle * offsets).min(1, keepdims=True) > 0
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        U = U.copy()
        U[rows] = anchor + (low - _STEP).clip(0) * offsets
        return U

    def for_solver(self, point: Callable[[ndarray], ndarray], start: ndarray) -> dict[str, Any]:
        """The same for SciPy's SLSQP, whose variables give `... x d` points by `point`.

        Margins are scaled to distances in those variables at `start`. The solver ends a little
        inside them, where the objective still works.
        """

        def jacobian(z: ndarray) -> ndarray:
            U = point(z + _STEP * np.vstack([0 * z, np.eye(len(z))]))
            return self.normals(U[0]) @ (U[1:] - U[0]).T / _STEP / scale[:, None]

        scale = np.ones(len(self.names))
        scale = np.linalg.norm(jacobian(start), axis=1) + 1e-30
        return {
            "type": "ineq",
            "fun": lambda z: self(point(z[None]))[0] / scale - CLOSE / 4,
            "jac": jacobian,
        }

    @cached_property
    def _steps(self) -> ndarray:
        """For each axis, by the coarsest spacing of floats among the coordinates it moves."""
        corners = torch.from_numpy(np.vstack([np.zeros(self._d), np.eye(self._d)]))
        X = self._from_unit(corners).double().cpu().numpy()
        moved = np.abs(X[1:] - X[0])
        resolution = np.spacing(np.abs(X[1:])) / np.where(moved > 0, moved, np.inf)
        return difference_step(resolution.max(1).clip(self._rounding))

    @cached_property
    def interior(self) -> ndarray:
        U = qmc.Sobol(self._d, rng=0).random(_PROBES)
        margins = self(U)
        scale = np.subtract(*np.quantile(margins, [0.75, 0.25], axis=0)) + 1e-30
        if (inside := (margins > 0).all(1)).any():
            middle, U = U[inside].mean(0), U[inside]
            nearest = U[np.square(U - middle).sum(1).argmin()]
            return middle if (self(middle[None]) > 0).all() else nearest
        for start in U[np.argsort(-(margins / scale).min(1))[:_STARTS]]:
            if (self((u := self._deepest(start, scale))[None]) > 0).all():
                return u
        missed = self.names[(self(u[None])[0] / scale).argmin()]
        raise ValueError(
            f"no point was found that lies within the bounds and strictly inside the constraints; "
            f"the nearest misses {missed}. For an equality, leave one parameter out instead. "
            "With an open bound, `plausible` must hold a feasible point"
        )

    def share(self, points: int) -> tuple[float, float]:
        """The log of the share of the cube that they allow, and its standard error."""
        count = self.allow(qmc.Sobol(self._d, rng=0).random(points)).sum()
        return float(np.log(max(count, 0.5) / points)), float(
            max(count, 0.5) ** -0.5 * (1 - count / points) ** 0.5
        )

    def _deepest(self, start: ndarray, scale: ndarray) -> ndarray:
        """The point whose least margin is largest."""
        found = scipy.optimize.minimize(
            lambda v: -v[-1],
            np.r_[start, (self(start[None]) / scale).min()],
            method="SLSQP",
            bounds=[(0, 1)] * self._d + [(None, None)],
            constraints={"type": "ineq", "fun": lambda v: self(v[None, :-1])[0] / scale - v[-1]},
        )
        return found.x[:-1].clip(0, 1)

    def _margins(self, i: int, X: Tensor) -> ndarray:
        each, X = self.given[i], X.detach().cpu()
        if isinstance(each, Vectorised):
            return each(X)
        try:
            if isinstance(each, LinearConstraint):
                values = X.numpy() @ (each.A.toarray() if issparse(each.A) else each.A).T
            elif isinstance(each, NonlinearConstraint):
                values = np.array([np.ravel(each.fun(x)) for x in X.numpy().copy()], dtype=float)
            else:
                return self._called(i, X)
        except Exception as error:
            raise ConstraintError(f"{_name(each, i)} cannot be evaluated: {error}") from error
        low, high = (np.broadcast_to(side, values.shape[1:]) for side in (each.lb, each.ub))
        return np.hstack([(values - low)[:, low > -np.inf], (high - values)[:, high < np.inf]])

    def _called(self, i: int, X: Tensor) -> ndarray:
        """A function is given the first of the forms that it can take."""
        form = self._wanted.get(i, 0)
        try:
            with as_the_user_has_it():
                values = [self.given[i](x) for x in self._forms[form](X)]
        except (AttributeError, TypeError, KeyError) as error:
            # A name that is not there is a slip, but an index shows that a tensor is wanted.
            is_slip = isinstance(error, KeyError) and isinstance(error.args[0], str)
            if is_slip or form + 1 == len(self._forms):
                raise
            self._wanted[i] = form + 1
            return self._called(i, X)
        is_torch = isinstance(values[0], Tensor)
        table = torch.stack(values).detach().cpu().numpy() if is_torch else np.array(values)
        if table.dtype == bool:
            raise TypeError("it must give a number that is at least 0 where x is feasible")
        return table.astype(float).reshape(len(X), -1)


def listed(given: Given) -> list[Any]:
    """One constraint or many, checked."""
    is_many = isinstance(given, list | tuple) and not _is_botorchs(given)
    many: Any = [] if given is None else given if is_many else [given]
    for each in many:
        is_scipys = isinstance(each, LinearConstraint | NonlinearConstraint)
        if not (callable(each) or is_scipys or _is_botorchs(each)):
            raise TypeError(
                "a constraint is a function g(x) that is at least 0 where x is feasible, SciPy's "
                "LinearConstraint or NonlinearConstraint, or an inequality as optimize_acqf takes "
                f"it, not {each!r}"
            )
    return list(many)


def _is_botorchs(each: Any) -> bool:
    if not isinstance(each, list | tuple):
        return False
    if len(each) == 2:
        return callable(each[0]) and isinstance(each[1], bool)
    return len(each) == 3 and isinstance(each[0], Tensor)


def _from_botorch(each: Any, d: int) -> Any:
    """One of `optimize_acqf`'s inequalities, in another format. Others stay as they are."""
    if not _is_botorchs(each):
        return each
    if each[1] is False or (len(each) == 3 and each[0].ndim != 1):
        raise ValueError(
            "a constraint between the points of a batch does not limit the maximum; give it to "
            "optimize_acqf alone"
        )
    if len(each) == 2:
        return each[0]
    indices, coefficients = (torch.as_tensor(part).detach().cpu().numpy() for part in each[:2])
    if indices.shape != coefficients.shape or not ((-d <= indices) & (indices < d)).all():
        raise ValueError(f"{each!r} needs a coefficient for each index, and indices below {d}")
    row = np.zeros(d)
    np.add.at(row, indices.astype(int), coefficients)
    return LinearConstraint(row, lb=float(each[2]))


def _name(constraint: Any, i: int) -> str:
    name = getattr(getattr(constraint, "fun", constraint), "__name__", "<lambda>")
    return f"constraint {i + 1}" if name == "<lambda>" else f"the constraint {name}"
