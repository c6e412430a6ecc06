"""A search's settings, checked. `maximize` says what each one means."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from os import PathLike
from typing import Any, TypedDict

from botorch_boop.engine.snapshot import WarmStart
from botorch_boop.models.constraints import Given
from botorch_boop.search.methods import METHODS, Method
from botorch_boop.space.bounds import Bounds, Plausible
from botorch_boop.space.space import Point, Space


class Keywords(TypedDict, total=False):
    """The keywords that every way to start a search takes, for editors and type checkers."""

    seed: int | None
    max_evaluations: int | None
    max_effort: float | None
    budget: float | None
    alpha: float
    tolerance: float | None
    initial_points: int | None
    method: str | Method
    journal: str | PathLike[str] | None
    label: str | None
    warm_start: WarmStart
    x0: Point | None
    final_stderr: float | None
    gradients: bool | None
    constraints: Given
    plausible: Plausible | None


@dataclass(frozen=True)
class Settings:
    """Their values. None leaves the choice to the method."""

    method: Method
    seed: int | None = None
    max_evaluations: int | None = None
    max_effort: float | None = None
    budget: float | None = None
    alpha: float = 0.001
    tolerance: float | None = None
    initial_points: int | None = None
    journal: str | PathLike[str] | None = None
    label: str | None = None
    warm_start: WarmStart = ()
    x0: Point | None = None
    final_stderr: float | None = None
    gradients: bool | None = None
    constraints: Given = None
    plausible: Plausible | None = None
    sign: int = 1
    """−1 to minimise."""
    asks: bool = True
    """Whether trials ask for gradients, of streams that give them on request."""

    @property
    def uses_gradients(self) -> bool:
        return self.method.gradients and self.gradients is not False

    @classmethod
    def of(cls, keywords: Keywords, sign: int = 1) -> Settings:
        if unknown := keywords.keys() - Keywords.__annotations__.keys():
            known = ", ".join(Keywords.__annotations__)
            raise TypeError(f"a search has no setting {unknown.pop()!r}; it has {known}")
        method = keywords.get("method", "boop")
        if not isinstance(method, Method):
            if method not in METHODS:
                raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
            method = METHODS[method]
        values: dict[str, Any] = {**keywords, "method": method, "sign": sign}
        values["warm_start"] = tuple(values.get("warm_start", ()))
        return cls(**values)

    def space(self, bounds: Bounds) -> Space:
        return Space(bounds, self.plausible, self.constraints)

    def __post_init__(self) -> None:
        for name, least in (("seed", 0), ("max_evaluations", 1), ("initial_points", 1)):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Integral) and int(value) >= least
            ):
                raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
        if self.gradients not in (None, True, False):
            raise ValueError(f"gradients must be True, False or None, not {self.gradients!r}")
        for name in ("budget", "tolerance", "max_effort", "final_stderr"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value!r}")
