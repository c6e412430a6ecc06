"""What a search returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from botorch_boop.engine.budget import effort_of
from botorch_boop.engine.journal import records
from botorch_boop.engine.journal.records import Conclusion, JournalError
from botorch_boop.engine.seeds import Seeds
from botorch_boop.engine.snapshot import Snapshot, unmodelled
from botorch_boop.evaluation import Evaluation
from botorch_boop.models.errors import FIT_ERRORS
from botorch_boop.models.scales import HUGE
from botorch_boop.reasons import Phase
from botorch_boop.search.design import is_flat
from botorch_boop.search.hills import other_hills
from botorch_boop.search.local.tracker import Fit, Tracker
from botorch_boop.search.penalties import without_penalties
from botorch_boop.space.bounds import Value
from botorch_boop.space.space import Space
from botorch_boop.threads import modelling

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
            all values were the same, `"gradients"` if it needed them and they failed, `"failing"`
            if the objective stopped working, or `"unbounded"` if it has no finite optimum; or
            `"interrupted"` or `"unfinished"`, if the result was taken before that.
        tolerance: The tolerance that was in force at the end.
        history: The evaluations in the order they finished, without the fresh run.
        margins: The value of each constraint at `x`.
        journal, label: The file that `maximize` kept them in, if any, and its label.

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
    margins: tuple[float, ...] = field(default=(), repr=False)
    journal: Path | None = field(default=None, repr=False)
    label: str | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        found = self.space, 0, self.label, self.sign, list(self.history), conclusion_of(self)
        journal = self.journal and str(self.journal)
        return records.as_state(records.Contents(*found)) | {"journal": journal}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "lines" in state:  # Otherwise an older release has pickled its attributes.
            found = records.from_state(state, "the pickled result")
            assert found.conclusion is not None
            result = concluded(found.conclusion, found.history, found.space, found.sign)
            journal = state["journal"] and Path(state["journal"])
            state = vars(replace(result, journal=journal, label=found.label))
        vars(self).update(state)

    @cached_property
    def expected_regret(self) -> float:
        """How far `x` is believed to be from the optimum, in the objective's units.

        It is the view of the model that chose `x`, or else of the default search. It knows
        nothing of hills that were never seen, and is infinite if there is nothing to judge by.
        """
        if self.stated_regret is not None:
            return self.stated_regret
        if self.space.contested:
            return math.inf
        with suppress(*FIT_ERRORS), modelling():
            fit = last_fit(self)
            if not is_flat(fit.snapshot.data) and (model := fit.model) is not None:
                return model.regret_at(self.space.to_unit(self.x).numpy())
        return math.inf

    @property
    def params(self) -> dict[str, Value]:
        """`x` by name, with an `int` for an integer and the string for a choice.

        Bounds that were given as a tensor are named x0, x1, ...
        """
        return self.space.params(self.x)

    @property
    def on_bounds(self) -> dict[str, str]:
        """The parameters that ended on a bound, each with `"lower"` or `"upper"`."""
        return self.space.bounds_reached(self.x)

    @cached_property
    def other_hills(self) -> tuple[Evaluation, ...]:
        """The best evaluation on each other hill that the search came upon, from the best down.

        Those hills were not climbed, so their own tops may be somewhat better than that.
        They have the answer's choices.
        """
        if contested := self.space.contested:
            return () if self.space.is_enumerated else held(self, contested).other_hills
        data = without_penalties(Snapshot.of(self.history, self.space, self.sign).data)
        tolerance = self.tolerance if self.tolerance > 0 else data.default_tolerance()
        return tuple(self.history[row] for row in other_hills(data, tolerance))

    @property
    def aic(self) -> float:
        """Akaike's information criterion, if the objective was a log likelihood.

        If it was minimised, it is taken to be a negative log likelihood.
        """
        return 2 * self.space.dimension - 2 * self.sign * self.value

    def bic(self, observations: int) -> float:
        """Schwarz's Bayesian information criterion, for data with this many observations."""
        if not observations >= 1:
            raise ValueError(f"observations is the size of the sample, not {observations!r}")
        return self.space.dimension * math.log(observations) - 2 * self.sign * self.value

    @property
    def aic_stderr(self) -> float:
        """The Monte Carlo error of `aic`: the fresh run's, and that of missing the maximum."""
        return 2 * math.hypot(self.stderr, self.expected_regret)

    @property
    def bic_stderr(self) -> float:
        """The Monte Carlo error of `bic`, which is the same."""
        return self.aic_stderr

    def to_frame(self) -> pd.DataFrame:
        """The history, with a row an evaluation and a column a parameter.

        A parameter that has the name of another column, such as `value`, gets an underscore.
        """
        import pandas as pd

        rows = [
            (
                *self.space.params(e.x).values(),
                e.value,
                e.stderr,
                e.effort,
                e.status,
                e.cause and e.cause.splitlines()[0],
            )
            for e in self.history
        ]
        own = ["value", "stderr", "effort", "status", "cause"]
        names = [f"{name}_" if name in (*own, "evaluation") else name for name in self.space.names]
        return pd.DataFrame(rows, columns=[*names, *own]).rename_axis("evaluation")

    def __str__(self) -> str:
        return (
            f"{self.value:.6g} ± {self.stderr:.2g} at {in_words(self.params)} "
            f"({self.reason}; {len(self.history)} evaluations, effort {self.effort:,.0f})"
        )


def in_words(params: Mapping[str, Value], digits: int = 4) -> str:
    return ", ".join(f"{name} = {as_text(value, digits)}" for name, value in params.items())


def as_text(value: Value, digits: int = 4) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def held(result: Result, axes: Sequence[int]) -> Result:
    """As if these axes had been held at the answer, with only the evaluations that were there."""
    space, columns = result.space.held(result.x, axes), [result.space.free[axis] for axis in axes]
    same = [e for e in result.history if e.x[columns].equal(result.x[columns])]
    # Their reasons speak of the whole space, and of rows in the whole history.
    history = [replace(e, reason=e.reason and unmodelled(e.reason)) for e in same]
    if not any(e.has_value for e in history):
        history.append(Evaluation(result.x, result.value, result.stderr, names=space.names))
    return replace(result, space=space, history=tuple(history), journal=None)


def load_result(journal: str | PathLike[str]) -> Result:
    """The result of a search from its journal alone. The search may still be running.

    If it has not ended, `reason` is `"unfinished"`, and the value is its best evaluation's. That
    is too high on average, since no fresh run has confirmed it.

    Example:
        >>> import tempfile, botorch_boop
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     objective, path = lambda x, seed: (-(x[0] - 2) ** 2, 0.0), f"{folder}/a.jsonl"
        ...     result = botorch_boop.maximize(objective, {"a": (0, 5)}, journal=path)
        ...     load_result(path).params == result.params
        True
    """
    path = Path(journal)
    raw = path.read_bytes()
    contents, sound = records.decode(raw, path)
    if sound < len(raw):
        records.note_torn_line(path)
    if contents is None or all(e.failed for e in contents.history):
        raise JournalError(f"{path} holds no successful evaluation yet")
    search = contents.history, contents.latest(), contents.sign
    result = contents.conclusion and concluded(contents.conclusion, *search)
    return result if result and is_confirmed(result) else best_evaluated(*search, "unfinished")


def concluded(end: Conclusion, history: Sequence[Evaluation], space: Space, sign: int) -> Result:
    x, value, stderr, effort, reason, tolerance, regret, margins = end
    result = Result(space.cast(x), value, stderr, effort, reason, tolerance, (), space, sign)
    return replace(result, history=tuple(history), stated_regret=regret, margins=margins)


def conclusion_of(result: Result) -> Conclusion:
    """The inverse of `concluded`."""
    estimate = result.x, result.value, result.stderr, result.effort
    rest = result.reason, result.tolerance, result.stated_regret, result.margins
    return Conclusion(*estimate, *rest)


def best_evaluated(history: Sequence[Evaluation], space: Space, sign: int, reason: str) -> Result:
    """The evaluation that is surest to be good, with its own estimate and no fresh run."""
    sound = [e for e in history if not e.failed]
    # Without any value, the latest step uphill is the best guess. A later probe may lie anywhere.
    steps = [e for e in sound if e.reason and e.reason.phase == Phase.CLIMB]
    valued = [e for e in sound if e.has_value] or (steps or sound)[-1:]
    best = max(valued, key=lambda e: (abs(e.value) < HUGE, sign * e.value - (e.stderr or 0.0)))
    estimate = best.x, best.value, math.nan if best.stderr is None else best.stderr
    end = Conclusion(*estimate, effort_of(history), reason, math.nan, None, space.margins(best.x))
    return concluded(end, history, space, sign)


def is_confirmed(result: Result) -> bool:
    """Whether its value is a fresh run's. If that failed, it is one of the search's own."""
    if result.stated_regret is not None or result.stderr == 0:
        return True
    return not any(e.value == result.value and e.x.equal(result.x) for e in result.history)


@lru_cache(1)
def last_fit(result: Result) -> Fit:
    """The surrogate for the whole history, which is found by repeating the search's fits."""
    snapshot = Snapshot.of(result.history, result.space, result.sign)
    snapshot = snapshot if trusts_gradients(result) else snapshot.without_gradients()
    return Tracker(result.tolerance if result.tolerance > 0 else None, Seeds(0)).fit(snapshot)


def shared_seeds(result: Result) -> bool:
    """Whether the search gave several evaluations one seed."""
    return any(e.reason and e.reason.block for e in result.history)


def trusts_gradients(result: Result) -> bool:
    """Whether the search had gradients, and used them to the end."""
    forecasts = [e.forecast for e in result.history if e.forecast]
    # An older journal does not say why gradients were left, so any that were are not trusted.
    left = any(f.fault for f in forecasts) or any(f.purpose is None for f in forecasts[-1:])
    return not left and any(e.gradient is not None for e in result.history)
