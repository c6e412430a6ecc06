"""Choosing the next point: from the initial design, and then from the method's models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor

from botorch_boop.models.peak.screening import NATS, default_tolerance
from botorch_boop.search.doubts import warn
from botorch_boop.search.history import Evaluation, Observations
from botorch_boop.search.methods.base import Proposal, Step
from botorch_boop.search.methods.blind import BlindStep
from botorch_boop.search.methods.gradient.climb import Climb
from botorch_boop.search.methods.gradient.step import GradientStep
from botorch_boop.search.seeds import Seeds, Use
from botorch_boop.search.settings import Settings
from botorch_boop.search.space import Space
from botorch_boop.stopping import EarlyStopping, GradientGoal
from botorch_boop.threads import modelling

# The models are fitted again when the history has grown by one part in this many.
_GROWTH = 20
# While values do not differ, points go all over the box: up to this many times d + 2.
_FLAT_AFTER = 10
_MODEL_ERRORS = (ArithmeticError, ModelFittingError, RuntimeError, ValueError)


class Planner:
    """Follows a growing `history`, and works in the unit cube. It keeps nothing but a cache."""

    def __init__(
        self,
        history: Sequence[Evaluation],
        space: Space,
        settings: Settings,
        seeds: Seeds,
        x0: Tensor | None,
    ) -> None:
        self._history, self._space, self._settings, self._seeds = history, space, settings, seeds
        method, d = settings.method, space.dimension
        size = settings.initial_points or method.initial_points(d)
        self.design = method.design(size, d, seeds.rng(Use.DESIGN))
        self._middle = torch.full((d,), 0.5, dtype=torch.float64)
        self._width = 1.0 if settings.initial_points else method.initial_width
        self.x0 = x0
        if self.x0 is not None and self._width < 1:  # The design gathers round it.
            self._width /= 2
            self._middle = space.to_unit(self.x0).clamp(self._width / 2, 1 - self._width / 2)
        self._fitted: tuple[int, Step] | None = None
        self._under_way = False
        self._climb: tuple[int, Climb | None] = 0, None
        self._tolerance = 0, NATS

    @property
    def climb(self) -> Climb | None:
        """The search by gradients, once it can start. It may be over."""
        if self._climb[0] != len(self._history):
            self._climb = len(self._history), self._followed(self._climb[1])
        return self._climb[1]

    def _followed(self, climb: Climb | None) -> Climb | None:
        history = self._history
        if not (
            self._settings.uses_gradients
            and Climb.can_start(history, recent=len(self.design) + 2)
            and self._has_enough_points(history)
        ):
            return None
        with modelling():
            if climb is None or not climb.continues(history, self.tolerance):
                return Climb(history, self._space, self._settings.sign, self.tolerance)
            climb.follow(history)
        return climb

    @property
    def wants_gradients(self) -> bool:
        climb = self.climb
        return self._settings.uses_gradients and (climb is None or not climb.is_over)

    def _has_enough_points(self, history: Sequence[Evaluation]) -> bool:
        """Points from elsewhere stand in for initial ones, unless they crowd together."""
        theirs = self._space.stack([e.x for e in history if e.number is None])
        apart = {tuple(cell) for cell in (20 * theirs).round().tolist()}
        return len(history) - len(theirs) + len(apart) >= len(self.design)

    @property
    def design_is_done(self) -> bool:
        """Whether there are enough points for a model, and something for it to climb."""
        if self._under_way or not self._history:
            return self._under_way
        if (climb := self.climb) is not None and not climb.is_over:
            return True
        if not self._has_enough_points([e for e in self._history if e.has_value or e.failed]):
            return False
        data = self._data()
        done = not (data.is_flat() if self._has_looked_everywhere else data.is_featureless())
        # Once values differ they always will, so there is no need to look again.
        self._under_way = (
            done
            and len(data.value[data.value.isfinite()].unique()) > 1
            and not data.is_featureless()
        )
        return done

    @property
    def is_flat(self) -> bool:
        """Whether many points all over the box have found nothing to climb."""
        if not self._has_looked_everywhere or self._under_way:
            return False
        return not any(e.has_slope for e in self._history) and self._data().is_flat()

    @property
    def _has_looked_everywhere(self) -> bool:
        return len(self._history) >= _FLAT_AFTER * (self._space.dimension + 2)

    @property
    def tolerance(self) -> float:
        if self._settings.tolerance is not None:
            return self._settings.tolerance
        if self._tolerance[0] != len(self._history):
            self._tolerance = len(self._history), self._default_tolerance()
        return self._tolerance[1]

    def _default_tolerance(self) -> float:
        by_values = default_tolerance(self._data().screened())
        silent = [e for e in self._history if not e.has_value and e.has_slope]
        if by_values == NATS or not silent:
            return by_values
        # The few values may all be near the top. A slope across the box then tells their range.
        slopes = [e.in_unit_cube(self._space, 1) for e in silent]
        span = max((float(abs(slope[0]).max()) / 4 for slope in slopes if slope), default=0.0)
        return min(NATS, max(by_values, span / 200))

    def step(self, whole: bool = False) -> Step:
        """The method's models: for the whole history, or else for its last turning point."""
        if (climb := self.climb) is not None and not climb.is_over:
            rows = len(self._history)
            if self._fitted is None or self._fitted[0] != rows:
                with modelling():
                    rng = self._seeds.rng(Use.FIT, rows)
                    self._fitted = rows, GradientStep(climb, self._space, self.tolerance, rng)
            return self._fitted[1]
        rows = len(self._history) if whole else self._rows_to_fit()
        if self._fitted is None or self._fitted[0] != rows:
            data, rng = self._data(rows), self._seeds.rng(Use.FIT, rows)
            tolerance = self._settings.tolerance or default_tolerance(data.screened())
            try:
                with modelling():
                    fit = self._settings.method.step
                    self._fitted = (
                        rows,
                        BlindStep(data) if data.is_flat() else fit(data, tolerance, rng),
                    )
            except _MODEL_ERRORS as error:
                self._fitted = rows, self._without_model(error)
        return self._fitted[1]

    def propose(self, number: int, pending: Tensor) -> Proposal:
        """The point for trial `number`, given `m x d` points that are still being evaluated."""
        rng = self._seeds.rng(Use.PROPOSE, number)
        stop = EarlyStopping(tolerance=self._settings.method.initial_stderr)
        if self.wants_gradients:
            stop = replace(stop, gradient_goal=GradientGoal())
        if number == 0 and self.x0 is not None:
            return Proposal(self._space.to_unit(self.x0), None, stop)
        if self.design_is_done:
            try:
                with modelling():
                    unseen = self._space.stack([e.x for e in self._history[self._rows_to_fit() :]])
                    proposal = self.step().propose(torch.cat([unseen, pending]), rng)
                if not all(map(math.isfinite, [*proposal.x, *(proposal.forecast or ())[:3]])):
                    raise FloatingPointError("its proposal is not finite")
            except _MODEL_ERRORS as error:
                return self._without_model(error).propose(pending, rng)
            if self.climb is None and self.wants_gradients:  # An old journal may have had none.
                goal = GradientGoal(needs_value=True)
                return proposal._replace(stop=replace(proposal.stop, gradient_goal=goal))
            return proposal
        if number >= len(self.design):
            return Proposal(torch.from_numpy(rng.random(self._space.dimension)), None, stop)
        if self._history and all(e.failed for e in self._history):
            return Proposal(self.design[number], None, stop)  # The middle may be the wrong place.
        return Proposal(self._middle + self._width * (self.design[number] - 0.5), None, stop)

    def _data(self, rows: int | None = None) -> Observations:
        with torch.inference_mode(False):
            return Observations.of(self._history[:rows], self._space, self._settings.sign)

    def _rows_to_fit(self) -> int:
        """One more point changes little in a long history, so a fit serves until it has grown.

        The points since then count as pending. Anything but a plain step is news at once.
        """
        rows = 0
        for count, e in enumerate(self._history, start=1):
            plain = e.forecast is not None and e.forecast.regret is not None and not e.failed
            plain = plain and e.forecast is not None and e.forecast.purpose is None
            if not plain or count >= rows + rows // _GROWTH:
                rows = count
        return rows

    def _without_model(self, error: Exception) -> Step:
        warn(f"the surrogate failed ({type(error).__name__}: {error}), so this step is random")
        return BlindStep(self._data())
