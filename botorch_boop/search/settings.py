"""A search's settings, checked. `maximize` says what each one means."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from botorch_boop.engine.journal.records import Contents
from botorch_boop.engine.ledger import Ledger
from botorch_boop.engine.objective import Objective, attribute, shares_seeds
from botorch_boop.engine.policy import Part, Terms, WarmStart
from botorch_boop.models.constraints import Given
from botorch_boop.search import tuning
from botorch_boop.search.methods import METHODS, Method
from botorch_boop.search.tolerance import Tolerance, own_tolerance
from botorch_boop.space import modules
from botorch_boop.space.bounds import Bounds, Plausible
from botorch_boop.space.space import Point, Space
from botorch_boop.stopping import EarlyStopping


class Keywords(TypedDict, total=False):
    """The keywords that every way to start a search takes, for editors and type checkers."""

    seed: int | None
    max_evaluations: int | None
    max_effort: float | None
    budget: float | None
    alpha: float
    tolerance: float | None
    initial_points: int | None
    method: str
    journal: str | PathLike[str] | None
    label: str | None
    warm_start: WarmStart
    x0: Point | None
    final_stderr: float | None
    gradients: bool | None
    constraints: Given
    plausible: Plausible | None
    common_seeds: bool | None
    by_name: bool
    dtype: torch.dtype | None
    device: torch.device | str | None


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
    common_seeds: bool | None = None
    by_name: bool = False
    dtype: torch.dtype | None = None
    device: torch.device | str | None = None
    own_scale: bool | None = None
    """True if the objective says that it is no log likelihood, and False if that it is one."""
    gradient_cost: float = 1.0
    """How many times as long the objective says that an item takes with its gradient."""
    sign: int = 1
    """−1 to minimise."""
    asks: bool = True
    """Whether trials ask for gradients, of streams that give them on request."""

    @property
    def uses_gradients(self) -> bool:
        return self.method.gradients and self.gradients is not False

    @property
    def aim(self) -> Tolerance | None:
        """The user's tolerance, or the rule for this objective's. None is a log likelihood's."""
        is_ours = self.method is METHODS["boop"]
        return self.tolerance or (own_tolerance if self.own_scale and is_ours else None)

    @classmethod
    def of(cls, keywords: Keywords, sign: int = 1) -> Settings:
        if unknown := keywords.keys() - Keywords.__annotations__.keys():
            known = ", ".join(Keywords.__annotations__)
            raise TypeError(f"a search has no setting {unknown.pop()!r}; it has {known}")
        method = keywords.get("method", "boop")
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        values: dict[str, Any] = {**keywords, "method": METHODS[method], "sign": sign}
        values["warm_start"] = tuple(values.get("warm_start", ()))
        return cls(**values)

    def of_objective(self, objective: Objective | None) -> Settings:
        """With seeds and gradients as the objective would have them, unless the user has said."""
        shares = shares_seeds(objective, self.common_seeds) and self.method.common_seeds
        own_scale = said if isinstance(said := attribute(objective, "own_scale"), bool) else None
        cost = 1.0 if self.gradients else attribute(objective, "gradient_cost") or 1.0
        settings = replace(self, common_seeds=shares, own_scale=own_scale, gradient_cost=cost)
        return replace(settings, gradients=False) if shares and cost == math.inf else settings

    def of_bounds(self, bounds: Bounds) -> Settings:
        """A module's search starts from its present values."""
        if not isinstance(bounds, nn.Module) or not isinstance(self.x0, Mapping | None):
            return self
        return replace(self, x0=modules.values_of(bounds) | dict(self.x0 or {}))

    def of_space(self, space: Space) -> Settings:
        """Integers and choices are searched by values, and by the default method."""
        if not (names := ", ".join(space.discrete_names)):
            return self
        if self.method is not METHODS["boop"]:
            raise ValueError(f"the published methods take no integer or choice, such as {names}")
        if self.gradients:
            raise ValueError(f"with an integer or a choice ({names}) no gradients are used")
        return replace(self, gradients=False)

    def space(self, bounds: Bounds) -> Space:
        return Space(
            bounds, self.plausible, self.constraints, self.dtype, self.device, self.by_name
        )

    def start(self, space: Space) -> Tensor | None:
        """`x0` as a point of this space."""
        if self.x0 is None:
            return None
        try:
            point = space.point(self.x0)
        except (TypeError, ValueError) as error:
            raise ValueError(f"x0 is no point of the box: {error}") from None
        if broken := space.broken(point):
            raise ValueError(f"x0 is not feasible: it breaks {broken}")
        return point

    def ledger(self, space: Space, part: Part, stored: Contents | None = None) -> Ledger:
        """Open the history. All that can be refused is refused before a journal is touched."""
        x0 = self.start(space)
        space = space if x0 is None else space.holding([x0])
        if space.constraints is not None:
            space.interior  # noqa: B018  It raises if there is none.
        usual, others = (
            self.method.max_evaluations(space.dimension),
            space.dimension - len(space.contested),
        )
        if space.contested:
            usual += (len(space.combinations) - 1) * tuning.count(tuning.FOR_EACH_CHOICE, others)
        terms = Terms(
            part=part,
            sign=self.sign,
            seed=self.seed,
            max_evaluations=self.max_evaluations,
            usual_evaluations=part.evaluations or usual,
            max_effort=self.max_effort or self.method.max_effort,
            budget=self.budget,
            alpha=self.alpha,
            journal=self.journal,
            label=self.label,
            warm_start=self.warm_start,
            gradients=self.uses_gradients,
            asks=self.asks,
        )
        return Ledger(space, terms, stored)

    def __post_init__(self) -> None:
        EarlyStopping(alpha=self.alpha)  # It refuses one that is no probability.
        for name, least in (("seed", 0), ("max_evaluations", 1), ("initial_points", 1)):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Integral) and int(value) >= least
            ):
                raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
        for name in ("gradients", "common_seeds", "by_name"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise ValueError(f"{name} must be True, False or None, not {value!r}")
        if self.common_seeds and not self.method.common_seeds:
            raise ValueError("the published methods share no seeds, so leave common_seeds out")
        for name in ("budget", "tolerance", "max_effort", "final_stderr"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value!r}")
