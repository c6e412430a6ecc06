"""Choosing the next point: from the initial design, and then from the method's models."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor

from botorch_boop.search.history import Evaluation, Observations
from botorch_boop.search.methods.base import Proposal, Step
from botorch_boop.search.methods.blind import BlindStep
from botorch_boop.search.result import warn
from botorch_boop.search.seeds import Seeds, Use
from botorch_boop.search.settings import Settings
from botorch_boop.search.space import Space
from botorch_boop.threads import limited_threads

_MODEL_ERRORS = (ArithmeticError, ModelFittingError, RuntimeError, ValueError)


class Planner:
    """Follows a growing `history`, and works in the unit cube. It keeps nothing but a cache."""

    def __init__(
        self, history: Sequence[Evaluation], space: Space, settings: Settings, seeds: Seeds
    ) -> None:
        self._history, self._space, self._settings, self._seeds = history, space, settings, seeds
        method, d = settings.method, space.dimension
        size = settings.initial_points or method.initial_points(d)
        self.design = method.design(size, d, seeds.rng(Use.DESIGN))
        self._width = 1.0 if settings.initial_points else method.initial_width
        self._fitted: tuple[int, Step] | None = None

    @property
    def design_is_done(self) -> bool:
        """Points from elsewhere stand in for initial ones, unless they crowd together."""
        ours = sum(e.number is not None for e in self._history)
        theirs = {
            tuple((20 * self._space.to_unit(e.x)).round().tolist())
            for e in self._history
            if e.number is None
        }
        return ours + len(theirs) >= len(self.design) and not all(e.failed for e in self._history)

    @property
    def tolerance(self) -> float:
        """0.05, which suits a log likelihood, or less for an objective that varies little."""
        if self._settings.tolerance is not None:
            return self._settings.tolerance
        values = [e.value for e in self._history if not e.failed]
        noise = max(e.stderr or 0.0 for e in self._history)
        return min(0.05, max((max(values) - min(values)) / 200, noise / 10)) or 0.05

    def step(self) -> Step:
        """The method's models, for the history as it stands."""
        rows = len(self._history)
        if self._fitted is None or self._fitted[0] != rows:
            data, rng = Observations.of(self._history, self._space), self._seeds.rng(Use.FIT, rows)
            try:
                with torch.no_grad(), limited_threads():
                    self._fitted = rows, self._settings.method.step(data, self.tolerance, rng)
            except _MODEL_ERRORS as error:
                self._fitted = rows, self._without_model(error)
        return self._fitted[1]

    def propose(self, number: int, pending: Tensor) -> Proposal:
        """The point for trial `number`, given `m x d` points that are still being evaluated."""
        rng, stderr = self._seeds.rng(Use.PROPOSE, number), self._settings.method.initial_stderr
        if self.design_is_done:
            try:
                with torch.no_grad(), limited_threads():
                    proposal = self.step().propose(pending, rng)
                if not all(map(math.isfinite, [*proposal.x, *(proposal.forecast or ())[:3]])):
                    raise FloatingPointError("its proposal is not finite")
            except _MODEL_ERRORS as error:
                return self._without_model(error).propose(pending, rng)
            return proposal
        if number < len(self.design):
            # While nothing has worked, the middle of the box may be the wrong place to look.
            width = 1.0 if self._history and all(e.failed for e in self._history) else self._width
            return Proposal(0.5 + width * (self.design[number] - 0.5), None, stderr)
        return Proposal(torch.from_numpy(rng.random(self._space.dimension)), None, stderr)

    def _without_model(self, error: Exception) -> Step:
        warn(f"the surrogate failed ({type(error).__name__}: {error}), so this step is random")
        return BlindStep(Observations.of(self._history, self._space))
