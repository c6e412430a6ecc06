"""`maximize` and `minimize`: the whole search in one call."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from torch import nn

from botorch_boop.doubts import warn
from botorch_boop.engine.objective import Objective, why_no_gradients
from botorch_boop.engine.pools import Cluster
from botorch_boop.engine.run import run
from botorch_boop.engine.workers import Workers
from botorch_boop.search.maximum import engine_for
from botorch_boop.search.result import Result
from botorch_boop.search.settings import Keywords, Settings
from botorch_boop.space import modules
from botorch_boop.space.bounds import Bounds


def maximize(
    objective: Objective,
    bounds: Bounds,
    *,
    executor: Executor | Cluster | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **settings: Unpack[Keywords],
) -> Result:
    """Maximise a Monte Carlo estimate, choosing where to evaluate it and for how long.

    Args:
        objective: Called as `objective(x, seed)`, with `x` a tensor of shape `d`. It yields
            ever better `(value, stderr, effort so far)` estimates, or returns one `(value, stderr)`
            pair, or one float whose noise is then inferred. An item may go on with a gradient
            and its standard errors or covariance, or NaN to have those inferred. A function of
            `x` alone will do too, and gets a NumPy array if it cannot use a tensor.
        bounds: A `2 x d` tensor, or a dict of `name: (low, high)` or `name: (low, high, "log")`.
            A list of `(low, high)` pairs will do too, but for two parameters: two rows are always
            the lower bounds and the upper. Equal bounds hold a parameter fixed. If the objective
            has `parameter_names`, a dict is matched to those by name, in any order. An integer
            is `(low, high, "int")` or `(low, high, "int", "log")`. A choice is a list of strings,
            and `x` holds its index. With an `nn.Module` in place of bounds, its parameters are
            searched, and it ends up holding the answer; see `estimators.with_module`.
        by_name: Whether the objective and the constraints get a dict, as `Result.params` is.
        dtype, device: Those of the `x` that they get. The defaults are float64, and the device of
            the bounds or else torch's default.
        plausible: A dict of `name: (low, high)`, which says where to start looking. With it a
            bound may be infinite, or 0 on a log scale.
        constraints: One or a list of cheap, exact functions `g(x)` that are at least 0 where `x`
            is feasible; or SciPy's `LinearConstraint` or `NonlinearConstraint`. The objective is
            never called outside them.
        x0: A point to start from, as a dict or a sequence.
        seed: The same seed gives the same run. The default is a fresh one.
        max_evaluations: The most points to evaluate, those in the journal included, apart from
            the fresh run at the winner. The default is 200 + 100 d, and more with choices.
        max_effort: The most effort for one evaluation. The default is 1,000 times that of its
            first estimate.
        budget: The most effort for the whole search, the fresh run included.
        alpha: An evaluation is dropped once its probability of improvement is below this.
        tolerance: How far below the maximum the answer may lie, in the objective's units. The
            default is the values' range / 200 or the largest standard error / 10, whichever is
            more, but 0.05 at most. For `SimulatedMean`, `Replicated` and any other objective whose
            `own_scale` is True, it grows with the objective's units.
        final_stderr: The standard error that the result's value should have. By default the fresh
            run at the winner aims at the tolerance, but takes at most a seventh of all the effort.
        gradients: With False, any gradients are ignored. With True, a warning says why if there
            are none.
        common_seeds: With True, many evaluations get the same seed, so that their errors cancel.
            The answer and its errors are still those of the true objective. The default is the
            objective's attribute of this name, which our simulators have, or else False.
        initial_points: The size of a space-filling start over the whole box. The default is
            d + 2 points in the middle half of each side.
        method: `"boop"`; or a published configuration: `"paper"` for that of Gustafsson, Villani
            and Stockhammar, or `"skbo"` for that of Schneider, Craigmile and Herbei.
        journal: A file to which each evaluation is appended. If it exists, the search resumes.
        label: Any text that identifies the objective. A journal with another label is refused.
        warm_start: Evaluations made elsewhere: `(x, value, stderr[, effort])` tuples, or another
            result's `history`. They count towards neither `max_evaluations` nor `budget`.
        executor: Any `concurrent.futures.Executor` or a Dask `Client`, on which evaluations run
            asynchronously.
        workers: How many to run at once. The default is the executor's size.
        progress: Whether to show a progress bar on standard error. The default shows one in a
            terminal or a notebook.

    Returns:
        The best point, its value from a fresh run, and the history. After Ctrl-C, the best so far.

    Warns:
        SearchWarning: If the search ends without converging, or there is another reason for doubt.

    Raises:
        RuntimeError: If every initial point fails. Other failures are recorded, and avoided.

    Example:
        >>> import torch
        >>> def objective(x, seed):
        ...     generator, draws = torch.Generator().manual_seed(seed), torch.empty(0)
        ...     while True:
        ...         draws = torch.cat([draws, torch.randn(100, generator=generator)])
        ...         yield draws.mean() - 10 * x.log().square(), len(draws) ** -0.5, len(draws)
        >>> result = maximize(objective, {"scale": (0.01, 10, "log")}, seed=0)
        >>> abs(result.params["scale"] - 1) < 0.1
        True
    """
    pool = Workers(objective, executor, workers)
    return _run(bounds, Settings.of(settings).of_objective(objective), pool, progress)


def minimize(
    objective: Objective,
    bounds: Bounds,
    *,
    executor: Executor | Cluster | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **settings: Unpack[Keywords],
) -> Result:
    """The search of `maximize`, downhill. Values keep your sign, in the result and the journal.

    Example:
        >>> result = minimize(lambda x, seed: (3 + (x[0] - 2) ** 2, 0.0), {"a": (0, 5)}, seed=0)
        >>> round(result.params["a"], 1), round(result.value, 1)
        (2.0, 3.0)
    """
    pool = Workers(objective, executor, workers)
    return _run(bounds, Settings.of(settings, sign=-1).of_objective(objective), pool, progress)


def _run(bounds: Bounds, settings: Settings, pool: Workers, progress: bool | None) -> Result:
    settings = settings.of_bounds(bounds)
    space = settings.space(bounds)
    pool.require_names(space.names)  # Before a journal is begun
    result = run(engine_for(space, settings), pool, progress)
    if isinstance(bounds, nn.Module):
        modules.load(bounds, result.x)
    if settings.gradients and all(e.gradient is None for e in result.history):
        why = why_no_gradients(pool.objective, result.x, space)
        warn(f"the search went without gradients: {why}")
    journal = None if settings.journal is None else Path(settings.journal).resolve()
    return replace(result, journal=journal, label=settings.label)
