"""`Optimizer`: the search for users who run the evaluations themselves."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

from torch import nn

from botorch_boop.engine.objective import Objective
from botorch_boop.engine.trial import Trial
from botorch_boop.engine.workers import Workers
from botorch_boop.evaluation import Evaluation, told
from botorch_boop.search import pickles
from botorch_boop.search.maximum import engine_for
from botorch_boop.search.result import Result
from botorch_boop.search.settings import Keywords, Settings
from botorch_boop.space import modules
from botorch_boop.space.bounds import Bounds
from botorch_boop.space.space import Point


class Optimizer:
    """The search of `maximize`, for those who run the evaluations themselves.

    The arguments are those of `maximize`; with `minimize=True` it searches downhill. With a
    journal, use it in a `with` block, or `close` it. It takes the gradients that it is told, but
    its trials ask a stream for them only with `gradients=True`.

    Between cluster jobs it can be pickled. Or build it again with the same seed, and give it its
    past by a journal, by `warm_start` or by `tell`.

    Example:
        >>> def objective(x, seed):
        ...     return -((x[0] - 2) ** 2), 0.0
        >>> optimizer = Optimizer({"a": (0, 5)}, seed=0)
        >>> while not optimizer.done:
        ...     trial = optimizer.ask()
        ...     optimizer.tell(trial, *trial.run(objective))
        >>> round(optimizer.result(objective).params["a"], 1)
        2.0
    """

    _module: nn.Module | None = None

    def __init__(
        self, bounds: Bounds, *, minimize: bool = False, **settings: Unpack[Keywords]
    ) -> None:
        # Unasked, gradients would add two parts to an outcome that the caller may unpack.
        checked = Settings.of(settings, -1 if minimize else 1).of_bounds(bounds)
        checked = replace(checked, asks=checked.gradients is True)
        self._engine = engine_for(checked.space(bounds), checked)
        if isinstance(bounds, nn.Module):
            self._module = bounds

    def __getstate__(self) -> dict[str, Any]:
        added = {name: value for name, value in vars(self).items() if name != "_engine"}
        return pickles.engine_state(self._engine) | {"added": added}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._engine = pickles.restored_engine(state)
        # These are a subclass's own attributes.
        vars(self).update(state.get("added", {k: v for k, v in state.items() if k != "_search"}))

    def __enter__(self) -> Optimizer:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the journal, so that another search may resume it."""
        self._engine.close()

    @property
    def history(self) -> tuple[Evaluation, ...]:
        """The evaluations that have been told, in order."""
        return tuple(self._engine.history)

    @property
    def done(self) -> bool:
        """Whether the search has converged or reached a limit, counting pending trials."""
        return self._engine.ending is not None

    def ask(self) -> Trial:
        """Choose the next point. It counts as pending until it is told."""
        return self._engine.ask()

    def tell(
        self,
        trial: Trial | Point,
        value: float,
        stderr: float | None = None,
        effort: float = 1.0,
        status: str = "complete",
        cause: str | None = None,
        gradient: Any = None,
        gradient_stderr: Any = None,
    ) -> None:
        """Record an estimate for a trial from `ask`, or for any other point in the box.

        Without a standard error the noise is inferred. A value that is not finite is a failure.
        """
        x = self._engine.ledger.space.point(trial.x if isinstance(trial, Trial) else trial)
        evaluation = told(x, value, stderr, effort, status, cause, gradient, gradient_stderr)
        self._engine.tell(trial if isinstance(trial, Trial) else None, evaluation)

    def result(self, objective: Objective) -> Result:
        """Recommend a point, and estimate its value by a fresh run of `objective` there.

        The estimates that chose the winner are too high on average, so none of them is reused.
        """
        workers, ledger = Workers(objective), self._engine.ledger
        workers.require_names(ledger.space.names, ledger.by_position)
        result = self._engine.finish(workers)
        if self._module is not None:
            modules.load(self._module, result.x)
        return result
