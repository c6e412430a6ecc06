"""Confidence regions, for a search whose objective is a log likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from botorch_boop.doubts import warn
from botorch_boop.engine.budget import Budget, effort_of
from botorch_boop.engine.engine import Engine
from botorch_boop.engine.ledger import MOST_EVALUATIONS, Ledger
from botorch_boop.engine.objective import Objective
from botorch_boop.engine.policy import Part
from botorch_boop.engine.pools import Cluster
from botorch_boop.engine.run import run
from botorch_boop.engine.seeds import Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.engine.workers import Workers
from botorch_boop.evaluation import Evaluation
from botorch_boop.inference import limits, profile, tuning
from botorch_boop.inference.intervals import IntervalQuestion, Intervals
from botorch_boop.inference.region_doubts import advice_for, warn_about
from botorch_boop.inference.rounds import Allowance, Rounds, region_of
from botorch_boop.inference.surface import Surface
from botorch_boop.models.constraints import Given
from botorch_boop.models.estimates import top_depth
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.search.goal import Goal
from botorch_boop.search.result import (
    Result,
    held,
    in_words,
    last_fit,
    shared_seeds,
    trusts_gradients,
)
from botorch_boop.search.settings import Settings
from botorch_boop.search.step import Planner
from botorch_boop.space.space import Point
from botorch_boop.threads import modelling

if TYPE_CHECKING:
    import pandas as pd


class ConfidenceRegion:
    """What `confidence_region` returns.

    Attributes:
        level: The confidence level.
        covariance: The `d x d` inverse of the observed information, in the user's units.
        history: The extra evaluations.
        edge_stderr: The largest sd of the surrogate's log likelihood ratio along the edge.

    Example:
        >>> from botorch_boop import maximize
        >>> def log_likelihood(x, seed):
        ...     return -50 * (x[0] - 2) ** 2, 0.0
        >>> fit = maximize(log_likelihood, {"a": (0, 5)}, seed=0)
        >>> region = confidence_region(fit, log_likelihood)
        >>> [round(end, 1) for end in region.intervals()["a"]], region.contains([2.1])
        ([1.8, 2.2], True)
    """

    def __init__(
        self, result: Result, level: float, found: Intervals, history: Sequence[Evaluation]
    ) -> None:
        self.result, self._space, self._found = result, result.space, found
        self._said: set[str] = set()
        self.level, self.history, self.edge_stderr = level, tuple(history), float(found.edge_stderr)
        peak = self._space.from_unit(torch.from_numpy(found.surface.peak))
        root = self._space.jacobian(peak) @ torch.from_numpy(found.curvature.root)
        root[np.array(self._space.free)[found.curvature.unknown]] = math.nan
        self.covariance: Tensor = (root @ root.T).to(result.x)

    @property
    def stderr(self) -> dict[str, float]:
        """Each parameter's standard error.

        It is NaN for an integer or a choice, and beside a bound if it cannot be known.
        """
        pairs = zip(self._space.parameters, self.covariance.diagonal().sqrt().tolist(), strict=True)
        return {p.name: math.nan if p.integer else error for p, error in pairs}

    @property
    def effort(self) -> float:
        """What the extra evaluations cost."""
        return effort_of(self.history)

    def contains(self, x: Point, kind: str = "likelihood") -> bool:
        """Whether the joint `"likelihood"` ratio region, or the `"wald"` one, holds `x`.

        The likelihood ratio region ends at the bounds and the constraints, and short of where the
        objective failed.
        """
        space, point, found = self._space, self._space.point(x, anywhere=True).cpu(), self._found
        if ((space.low == space.high) & (point != space.low)).any():
            return False
        u, surface = space.to_unit(point).numpy(), found.surface
        if _is_wald(kind):
            if found.curvature.unknown.any():
                self._say(
                    "some standard errors are NaN, so Wald's region means nothing; use the other"
                )
            z = np.linalg.solve(found.curvature.root, u - surface.peak)
            return bool(z @ z <= 2 * found.question.joint)
        if not (np.abs(u - 0.5) < 0.5 + 1e-9).all() or space.broken(point):
            return False
        high = surface.cautious(u[None])[0] >= surface.top - found.question.joint
        return bool(high) and surface.support.surely_works(u)

    def intervals(self, kind: str = "likelihood") -> dict[str, tuple[float, float]]:
        """An interval for each parameter alone: by profile `"likelihood"`, or `"wald"`.

        Wald's is symmetric on the scale that was searched. Neither passes the search's bounds;
        a warning says, once, if one is cut short by them. If a set has several `pieces`, its
        likelihood interval spans them all.
        """
        found, space = self._found, self._space
        if _is_wald(kind):
            reach = (2 * found.question.drop) ** 0.5 * np.linalg.norm(found.curvature.root, axis=1)
            reach[found.curvature.unknown] = math.nan
            ends = (found.surface.peak + np.outer([-1, 1], reach)).clip(0, 1)
        else:
            ends = found.ends[np.arange(len(found.axes)), found.axes].reshape(2, -1)
        low, high = space.from_unit(torch.from_numpy(ends))
        reached = [pair for end in (low, high) for pair in space.bounds_reached(end).items()]
        cuts = (f"the interval for {k} is cut short by the search's {v} bound" for k, v in reached)
        for message in cuts if _is_wald(kind) else limits.cuts(found, space):
            self._say(message)
        pairs = zip(space.params(low).values(), space.params(high).values(), strict=True)
        return dict(zip(space.names, pairs, strict=True))

    def pieces(self) -> dict[str, list[tuple[float, float]]]:
        """Each parameter's likelihood set as a list of intervals. Two hills may give two."""
        found, names = {k: [ends] for k, ends in self.intervals().items()}, self._space.free_names
        return found | {names[k]: v for k, v in limits.pieces(self._found, self._space).items()}

    def profile(self, name: str) -> pd.DataFrame:
        """The profile log likelihood of one parameter, over its interval and a little beyond.

        Returns:
            A table whose columns are the parameter, `log_likelihood`, and its Monte Carlo
            `stderr`. The estimate and both ends of the interval are among its rows.
        """
        import pandas as pd

        found, space, surface = self._found, self._space, self._found.surface
        if name not in space.free_names:
            raise ValueError(f"{name!r} is none of the parameters {list(space.free_names)}")
        axis = space.free_names.index(name)
        with modelling():
            down, up = (profile.path(surface, axis, end) for end in found.ends[found.axes == axis])
            X = np.vstack([down, surface.peak, up])
            X = X[np.unique(X[:, axis], return_index=True)[1]]
            X = X[surface.support.brink(X)[0] <= tuning.GP.peak_daring + 0.01]
            height, stderr = surface.at(X)
        height, stderr = height + surface.level, np.hypot(stderr, surface.level_sd)
        values = space.from_unit(torch.from_numpy(X))[:, space.free[axis]].tolist()
        rows = zip(values, height, stderr, strict=True)
        return pd.DataFrame(rows, columns=[name, "log_likelihood", "stderr"])

    def to_frame(self, kind: str = "likelihood") -> pd.DataFrame:
        """A row a parameter, with its estimate, its standard error and its interval."""
        import pandas as pd

        estimate, stderr = self.result.params, self.stderr
        rows = {k: (estimate[k], stderr[k], *ends) for k, ends in self.intervals(kind).items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "stderr", "low", "high"])

    def __str__(self) -> str:
        params = self.result.params
        given = in_words({p.name: params[p.name] for p in self._space.parameters if p.integer})
        title = f"{100 * self.level:g}% profile likelihood intervals"
        notes = (f"Note: {text}" for _, text in limits.in_pieces(self._found, self._space))
        return "\n".join([f"{title}{given and f', given {given}'}", str(self.to_frame()), *notes])

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(message)


def findings(region: ConfidenceRegion) -> Intervals:
    """What a `ConfidenceRegion` is a view of."""
    return region._found


def surface_of(result: Result, tolerance: float) -> Surface:
    """A surrogate of a search's top, in any units."""
    with modelling():
        fit = last_fit(result)
        region = region_of(fit)._replace(lattice=None)
        return Surface.fitted(fit.snapshot.data, region, top_depth(tolerance, 1), tolerance)


def confidence_region(
    result: Result,
    objective: Objective | None = None,
    *,
    level: float = 0.95,
    seed: int = 0,
    constraints: Given = None,
    common_seeds: bool | None = None,
    max_evaluations: int | None = None,
    max_effort: float | None = None,
    budget: float | None = None,
    journal: str | PathLike[str] | None = None,
    executor: Executor | Cluster | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> ConfidenceRegion:
    """Standard errors, profile likelihood intervals and the joint region of a log likelihood.

    A search learns the top, and an interval ends some nats below it. So the `objective` is
    evaluated along each profile until its ends are known, and then once more at each end.
    Integers and choices are held at the answer, so the intervals are conditional on them.

    Args:
        result: A search whose objective was a log likelihood in nats, or minimised its negative.
        objective: That objective. Without it nothing is evaluated, and doubt gives a warning.
        level: The confidence level.
        seed: Seeds the extra evaluations.
        constraints: The default is those of the search. A result from `load_result` lacks them.
        common_seeds: As in `maximize`. The default is also True if the search shared seeds.
        max_evaluations: The most extra evaluations. By default a history may grow to 5,000.
        max_effort, budget: The most effort for each of them, and for all together.
        journal: Where to keep them. The default is the search's own journal, if it had one and
            has no integers or choices.
        executor, workers, progress: As in `maximize`.

    Returns:
        The region. After Ctrl-C, that which the evaluations so far give.

    Warns:
        SearchWarning: If an end is uncertain or unconfirmed, or a parameter is not identified.

    Example:
        >>> from botorch_boop import maximize
        >>> def log_likelihood(x, seed):  # 100 successes in 400 trials.
        ...     return 100 * x[0].log() + 300 * (1 - x[0]).log(), 0.0
        >>> result = maximize(log_likelihood, {"p": (0.05, 0.95)}, seed=0)
        >>> round(confidence_region(result, log_likelihood).stderr["p"], 2)
        0.02
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level}")
    result = _with_discrete_held(result)
    objective = None if max_evaluations == 0 else objective
    if journal is None and objective is not None and result.journal and result.journal.is_file():
        journal = result.journal
    common_seeds = True if common_seeds is None and shared_seeds(result) else common_seeds
    given = Settings.of(
        {"seed": seed, "max_evaluations": max_evaluations or None, "common_seeds": common_seeds},
        result.sign,
    ).of_objective(objective)
    given = replace(
        given, own_scale=None, max_effort=max_effort, budget=budget, warm_start=result.history
    )
    given = replace(given, journal=journal, label=result.label, gradients=trusts_gradients(result))
    space = result.space.changed(result.space.parameters, constraints)
    if result.margins and space.constraints is None:
        raise ValueError("this search had constraints, which its journal does not hold; pass them")
    pool = None if objective is None else Workers(objective, executor, workers)
    # By default the history may fill up, since one noisy value can only be asked for again.
    ledger = given.ledger(space, Part("profile", Use.PROFILE, evaluations=MOST_EVALUATIONS))
    return run(Engine(ledger, partial(Profiles, result, level, given)), pool, progress)


class Profiles(Goal[ConfidenceRegion]):
    """The goal of `confidence_region`."""

    def __init__(self, result: Result, level: float, settings: Settings, ledger: Ledger) -> None:
        self._result, self._level = result, level
        super().__init__(settings, ledger)

    def planner(self) -> Planner:
        question = IntervalQuestion(self._level, self.ledger.space.logs)
        allowance = Allowance.of(self.ledger.terms)
        shares = bool(self.settings.common_seeds)
        self._rounds = Rounds(question, self._first, allowance, self.ledger.seeds, shares)
        return self._rounds

    def finish(self, ending: str, workers: Workers | None, budget: Budget) -> ConfidenceRegion:
        return self._region("unevaluated" if workers is None else ending)

    def salvage(self, cause: BaseException) -> ConfidenceRegion:
        why = f" ({cause})" if isinstance(cause, BrokenExecutor) else ""
        warn(f"the intervals were interrupted{why}, so they rest on what was evaluated until then")
        return self._region("interrupted")

    def _region(self, ending: str) -> ConfidenceRegion:
        ledger = self.ledger
        with modelling():
            last = self._rounds.current(ledger.snapshot, whole=True)
        self.notices.give(last.errors)
        result = replace(self._result, space=ledger.space)
        warn_about(last, result, advice_for(ending, last.limit, ledger.room > 0))
        extra = [e for e in ledger.history if e.number is not None]
        return ConfidenceRegion(result, self._level, last.findings, extra)

    def _first(self, snapshot: Snapshot) -> TrustRegion:
        """The region of the search's last fit, which may have had a smaller box."""
        region, old = region_of(last_fit(self._result)), self._result.space
        low, high = snapshot.space.to_unit(torch.stack([old.low, old.high])).numpy()
        center, axes = low + (high - low) * region.center, (high - low)[:, None] * region.axes
        moved = TrustRegion.of(center, axes, region.bend / (high - low), region.top, region.depth)
        return moved.within(snapshot.constraints)


def _with_discrete_held(result: Result) -> Result:
    space = result.space
    if space.lattice is None:
        return result
    if len(space.lattice.axes) == space.dimension:
        raise ValueError(
            f"an integer or a choice has no interval, and this search has only those: "
            f"{', '.join(space.discrete_names)}"
        )
    return held(result, space.lattice.axes)


def _is_wald(kind: str) -> bool:
    if kind not in ("likelihood", "wald"):
        raise ValueError(f'kind must be "likelihood" or "wald", not {kind!r}')
    return kind == "wald"
