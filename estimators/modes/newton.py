"""Stan's optimisers: one driver, and three ways to turn a gradient into a step."""

from __future__ import annotations

import itertools
import sys
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from estimators._checks import require_positive, whole_number
from estimators.density import Density
from estimators.modes.line_search import Point, line_search

# The optimisers yield their best point and value after each iteration, and return why they ended.
Run = Generator[tuple[Tensor, float], None, str]
# An ending stands if a Newton step gains less than this. That takes a gradient for each parameter.
_NEGLIGIBLE, _MOST_CHECKED, _MOST_NEWTON_STEPS = 1e-4, 2000, 80


@dataclass(frozen=True)
class Tolerances:
    """The convergence tests that need no gradient. Zero turns a test off."""

    tol_obj: float = 1e-12
    tol_rel_obj: float = 1e4
    tol_param: float = 1e-8

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.name.startswith("tol_")):
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} must not be negative, but is {getattr(self, name)}")

    def met_between(self, value: float, other: float, distance: float) -> str | None:
        """The first test that two points pass, given their values and how far apart they are."""
        change = abs(value - other)
        if change < self.tol_obj:
            return "tol_obj"
        if change / max(abs(value), abs(other), 1.0) < self.tol_rel_obj * sys.float_info.epsilon:
            return "tol_rel_obj"
        return "tol_param" if distance < self.tol_param else None


@dataclass(frozen=True)
class NewtonOptions(Tolerances):
    """Stan's options, with its defaults."""

    tol_grad: float = 1e-8
    tol_rel_grad: float = 1e7
    init_alpha: float = 0.001
    history_size: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("history_size", self.history_size, 1)
        require_positive(init_alpha=self.init_alpha)

    def met_at(self, point: Point, direction: Tensor | None) -> str | None:
        """The first test that the gradient passes. `direction` is Ĥ⁻¹g, if there is an Ĥ yet."""
        if point.gradient.norm() < self.tol_grad:
            return "tol_grad"
        if direction is None:
            return None
        relative = abs(float(point.gradient @ direction)) / max(abs(point.value), 1.0)
        return "tol_rel_grad" if relative < self.tol_rel_grad * sys.float_info.epsilon else None


class Newton:
    """The Hessian itself, with its eigenvalues made negative."""

    def __init__(self, density: Density, options: NewtonOptions) -> None:
        self._density = density

    def learn(self, step: Tensor, change: Tensor) -> None:
        """Take in a step and the fall in the gradient along it, whose product is positive."""

    def direction(self, point: Point) -> Tensor | None:
        """Ĥ⁻¹g, or None if nothing is known of the curvature."""
        return _newton_step(self._density.hessian(point.u), point.gradient)


def _newton_step(hessian: Tensor, gradient: Tensor) -> Tensor | None:
    if not (hessian.isfinite().all() and hessian.any()):
        return None
    # On the scale of correlations, the parameters' units cost no precision.
    scale = hessian.diagonal().abs().sqrt()
    scale = scale.where(scale > 1e-100, scale.max().clamp_min(1e-100))
    values, vectors = torch.linalg.eigh(hessian / scale / scale[:, None])
    sizes = values.abs().clamp_min(1e-15 * values.abs().max())
    step: Tensor = vectors @ (gradient / scale @ vectors / sizes)
    return step / scale


class BFGS(Newton):
    """A dense inverse Hessian, built from the steps."""

    _inverse: Tensor | None = None

    def learn(self, step: Tensor, change: Tensor) -> None:
        curvature = step @ change
        if self._inverse is None:
            self._inverse = torch.eye(len(step)).to(step) * curvature / (change @ change)
        mapped = self._inverse @ change / curvature
        half = torch.outer(step, step * (1 + change @ mapped) / (2 * curvature) - mapped)
        self._inverse = self._inverse + half + half.T

    def direction(self, point: Point) -> Tensor | None:
        return None if self._inverse is None else self._inverse @ point.gradient


class LBFGS(Newton):
    """The same from the last few steps alone, by the two-loop recursion."""

    def __init__(self, density: Density, options: NewtonOptions) -> None:
        self._history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=options.history_size)

    def learn(self, step: Tensor, change: Tensor) -> None:
        self._history.append((step, change, float(step @ change)))

    def direction(self, point: Point) -> Tensor | None:
        if not self._history:
            return None
        q, weights = point.gradient.clone(), []
        for step, change, curvature in reversed(self._history):
            weights.append(float(step @ q) / curvature)
            q.sub_(change, alpha=weights[-1])
        _, change, curvature = self._history[-1]
        q *= curvature / (change @ change)
        for step, change, curvature in self._history:
            q.add_(step, alpha=weights.pop() - float(change @ q) / curvature)
        return q


RULES = {"lbfgs": LBFGS, "bfgs": BFGS, "newton": Newton}


def ascend(
    density: Density, start: Tensor, method: str, options: NewtonOptions, nudge: bool = True
) -> Run:
    """Climb from `start` until a test is met or no step goes uphill."""
    point = Point.at(density, start)
    if point.value == -torch.inf:
        raise ValueError("the log density's gradient is not finite at the start; start elsewhere")
    if options.met_at(point, None) and nudge:
        # A start chosen for its symmetry may be a saddle or a minimum. Then a nudge leads higher.
        near = start + 1e-3 * torch.arange(1, len(start) + 1).to(start).cos()
        if density.with_gradient(near)[0].isfinite():
            trial = itertools.islice(ascend(density, near, method, options, nudge=False), 20)
            if any(value > point.value + 1e-9 * max(abs(point.value), 1.0) for _, value in trial):
                point = Point.at(density, near)
    reason, point = yield from _climb(density, point, RULES[method], options)
    # A test that was loosened ends the run where its user wants. Stan's own can also pass far from
    # the top, when the parameters differ much in scale or the log density is huge.
    loosened = getattr(options, reason, 0) > getattr(NewtonOptions, reason, 0)
    if loosened or not nudge or len(start) > _MOST_CHECKED:
        return reason
    for steps in range(_MOST_NEWTON_STEPS):
        if (higher := _better(density, point, 1e-9 if steps else _NEGLIGIBLE)) is None:
            return reason
        point, reason = higher, "tol_obj"
        yield point.u, point.value
    return "iter"


def _better(density: Density, point: Point, gain: float) -> Point | None:
    """A point that is higher by more than `gain`, by a Newton step or along the gradient."""
    gain = max(gain, 1e-14 * abs(point.value))
    newton = _newton_step(density.differenced_hessian(point.u), point.gradient)
    for direction, step in ((newton, 1.0), (point.gradient, NewtonOptions.init_alpha)):
        if direction is None:
            continue
        if direction is newton and 1e-12 * gain < point.gradient @ direction < gain:
            return None
        new = line_search(density, point, direction, step)
        if new is not None and new.value > point.value + gain:
            return new
    return None


def _climb(
    density: Density, point: Point, kind: type[Newton], options: NewtonOptions
) -> Generator[tuple[Tensor, float], None, tuple[str, Point]]:
    rule = kind(density, options)
    direction = rule.direction(point)
    while not (reason := options.met_at(point, direction)):
        new = None if direction is None else line_search(density, point, direction, 1.0)
        if new is None:  # At the start, or when what was learnt misleads: follow the gradient.
            rule = kind(density, options)
            new = line_search(density, point, point.gradient, options.init_alpha)
        if new is None:
            return "line_search", point
        step, change = new.u - point.u, point.gradient - new.gradient
        reason = options.met_between(new.value, point.value, float(step.norm()))
        if step @ change > 1e-14 * step.norm() * change.norm():
            rule.learn(step, change)
        point = new
        yield point.u, point.value
        if reason:
            break
        direction = rule.direction(point)
    return reason, point
