"""What a search returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from botorch_boop.models.peak.screening import HUGE, NATS
from botorch_boop.search.history import Evaluation, Observations, effort_of
from botorch_boop.search.methods.gradient.climb import Climb
from botorch_boop.search.space import Space

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a search.

    Attributes:
        x: The best point, of shape `d`, in the user's units.
        value: The objective at `x`, from a fresh run that played no part in choosing it.
        stderr: The standard error of `value`.
        effort: Everything spent: the search's own evaluations, and the fresh run.
        reason: Why the search ended: `"converged"`, `"max_evaluations"`, `"budget"`, `"flat"` if
            all values were the same, or `"gradients"` if it needed them and they failed; or
            `"interrupted"` or `"unfinished"`, if the result was taken before that.
        tolerance: The tolerance that was in force at the end.
        history: The evaluations in the order they finished, without the fresh run.

    Example:
        >>> from botorch_boop import maximize
        >>> result = maximize(lambda x, seed: (-(x[0] - 2) ** 2, 0.0), {"a": (0, 5)}, seed=0)
        >>> round(result.params["a"], 1), result.reason
        (2.0, 'converged')
        >>> list(result.to_frame().columns)
        ['a', 'value', 'stderr', 'effort', 'status', 'cause']
    """

    x: Tensor
    value: float
    stderr: float
    effort: float
    reason: str
    tolerance: float
    history: tuple[Evaluation, ...] = field(repr=False)
    space: Space = field(repr=False)
    sign: int = field(default=1, repr=False)
    stated_regret: float | None = field(default=None, repr=False)

    @cached_property
    def expected_regret(self) -> float:
        """How far `x` is believed to be from the optimum, in the objective's units.

        It is the view of the model that chose `x`, or else of a `PeakGP` for the history. It knows
        nothing of hills that were never seen, and is infinite if there is nothing to judge by.
        """
        if self.stated_regret is not None:
            return self.stated_regret
        if (climb := self._climb) is not None and not climb.is_over:
            return climb.regret_at(self.space.to_unit(self.x).numpy(), np.random.default_rng(0))
        data = self.observations()
        if data.is_flat():
            return math.inf
        tolerance = self.tolerance if self.tolerance > 0 else None
        try:
            outlook = data.peak_model(tolerance).outlook
        except (ArithmeticError, ValueError):
            return math.inf
        return outlook.regret_at(self.space.to_unit(self.x).numpy())

    def observations(self, more: Sequence[Evaluation] = ()) -> Observations:
        """The history, and `more`, as the models take them. This is for the package's own use."""
        history = [*self.history, *more]
        sound = self._climb is not None and self._climb.verdict.fault is None
        sound &= any(e.gradient is not None and e.has_value for e in history)
        return Observations.of(history, self.space, self.sign, gradients=sound)

    @cached_property
    def _climb(self) -> Climb | None:
        if not Climb.can_start(self.history, recent=len(self.history)):
            return None
        return Climb(
            self.history, self.space, self.sign, self.tolerance if self.tolerance > 0 else NATS
        )

    @property
    def params(self) -> dict[str, float]:
        """`x` by name. Bounds that were given as a tensor are named x0, x1, ..."""
        return dict(zip(self.space.names, self.x.tolist(), strict=True))

    @property
    def on_bounds(self) -> dict[str, str]:
        """The parameters that ended on a bound, each with `"lower"` or `"upper"`."""
        return self.space.bounds_reached(self.x)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, if the objective was a log likelihood.

        If it was minimised, it is taken to be a negative log likelihood.
        """
        return 2 * self.space.dimension - 2 * self.sign * self.value

    def to_frame(self) -> pd.DataFrame:
        """The history, with a row an evaluation and a column a parameter."""
        import pandas as pd

        rows = [
            (
                *e.x.tolist(),
                e.value,
                e.stderr,
                e.effort,
                e.status,
                e.cause and e.cause.splitlines()[0],
            )
            for e in self.history
        ]
        columns = [*self.space.names, "value", "stderr", "effort", "status", "cause"]
        return pd.DataFrame(rows, columns=columns).rename_axis("evaluation")

    def __str__(self) -> str:
        where = ", ".join(f"{name} = {value:.4g}" for name, value in self.params.items())
        return (
            f"{self.value:.6g} ± {self.stderr:.2g} at {where} "
            f"({self.reason}; {len(self.history)} evaluations, effort {self.effort:,.0f})"
        )


def best_evaluated(history: Sequence[Evaluation], space: Space, sign: int, reason: str) -> Result:
    """The evaluation that is surest to be good, with its own estimate and no fresh run."""
    sound = [e for e in history if not e.failed]
    valued = [e for e in sound if e.has_value] or sound[-1:]
    best = max(valued, key=lambda e: (abs(e.value) < HUGE, sign * e.value - (e.stderr or 0.0)))
    stderr = math.nan if best.stderr is None else best.stderr
    return Result(
        best.x,
        best.value,
        stderr,
        effort_of(history),
        reason,
        math.nan,
        tuple(history),
        space,
        sign,
    )
