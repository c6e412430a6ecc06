"""`maximize` and `minimize`: the whole search in one call."""

from __future__ import annotations

from concurrent.futures import BrokenExecutor, Executor
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from threading import current_thread, main_thread
from typing import Unpack

from tqdm.auto import tqdm

from botorch_boop.doubts import warn
from botorch_boop.engine.engine import Search
from botorch_boop.engine.objective import Objective
from botorch_boop.engine.pools import ClosedPoolError, Cluster
from botorch_boop.engine.trial import without_doubts
from botorch_boop.engine.workers import Workers
from botorch_boop.search.result import Result
from botorch_boop.search.settings import Keywords, Settings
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
        objective: Called as `objective(x, seed)`, with `x` a float64 tensor of shape `d`. It yields
            ever better `(value, stderr, effort so far)` estimates, or returns one `(value, stderr)`
            pair, or one float whose noise is then inferred. An item may go on with a gradient
            and its standard errors or covariance, or NaN to have those inferred. A function of
            `x` alone will do too, and gets a NumPy array if it cannot use a tensor.
        bounds: A `2 x d` tensor, or a dict of `name: (low, high)` or `name: (low, high, "log")`.
            A list of `(low, high)` pairs will do too, but for two parameters: two rows are always
            the lower bounds and the upper. Equal bounds hold a parameter fixed.
        plausible: A dict of `name: (low, high)`, which says where to start looking. With it a
            bound may be infinite, or 0 on a log scale.
        constraints: One or a list of cheap, exact functions `g(x)` that are at least 0 where `x`
            is feasible; or SciPy's `LinearConstraint` or `NonlinearConstraint`. The objective is
            never called outside them.
        x0: A point to start from, as a dict or a sequence.
        seed: The same seed gives the same run. The default is a fresh one.
        max_evaluations: The most points to evaluate, those in the journal included, apart from
            the fresh run at the winner. The default is 200 + 100 d.
        max_effort: The most effort for one evaluation. The default is 1,000 times that of its
            first estimate.
        budget: The most effort for the whole search, the fresh run included.
        alpha: An evaluation is dropped once its probability of improvement is below this.
        tolerance: How far below the maximum the answer may lie, in the objective's units. The
            default is the values' range / 200 or the largest standard error / 10, whichever is
            more, but 0.05 at most.
        final_stderr: The standard error that the result's value should have. By default the fresh
            run at the winner aims at the tolerance, but takes at most a seventh of all the effort.
        gradients: With False, any gradients are ignored.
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
    return _run(bounds, Settings.of(settings), pool, progress)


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
    return _run(bounds, Settings.of(settings, sign=-1), pool, progress)


def _run(bounds: Bounds, settings: Settings, pool: Workers, progress: bool | None) -> Result:
    """Search, and then give the winner its fresh run."""
    with closing(Search(settings.space(bounds), settings)) as search:
        try:
            drive(search, pool, progress)
            with pool.sharing_cores():
                result = search.finish(pool)
        except (KeyboardInterrupt, BrokenExecutor) as error:
            pool.abandon()
            if isinstance(error, ClosedPoolError) or all(e.failed for e in search.history):
                raise
            result = search.best_so_far("interrupted")
            why = f" ({error})" if isinstance(error, BrokenExecutor) else ""
            warn(f"the search was interrupted{why}; the best so far, unconfirmed, is {result}")
    journal = None if settings.journal is None else Path(settings.journal).resolve()
    return replace(result, journal=journal, label=settings.label)


def drive(search: Search, pool: Workers, progress: bool | None) -> None:
    """Keep the workers busy until the search ends."""
    goal = search.settings.method.goal
    bar = tqdm(
        desc=goal and goal.name.lower(),
        total=None if goal else search.settings.max_evaluations,
        initial=len(search.history),
        unit=" evaluations",
        disable=None if progress is None else not progress,
        leave=False,
    )
    in_threads = pool.count > 1 and goal is None and current_thread() is main_thread()
    with bar, pool.sharing_cores(), without_doubts() if in_threads else nullcontext():
        try:
            _evaluate(search, pool, bar)
        finally:
            told = {e.number for e in search.history}
            for trial, outcome in pool.abandon():
                if trial.number not in told:
                    search.tell(trial, outcome)


def _evaluate(search: Search, pool: Workers, bar: tqdm) -> None:
    while True:
        free = len(pool.running) < pool.count and not (search.reason or search.should_wait)
        if free:
            pool.submit(search.ask())
        elif not pool.running:
            return
        # What has ended reaches the journal, and the surrogate, before the next point is chosen.
        for trial, outcome in pool.finished(block=not free):
            search.tell(trial, outcome)
            if bar.disable:
                continue
            history = search.history
            pick = max if search.settings.sign > 0 else min
            best = pick((e.value for e in history if e.has_value), default=float("nan"))
            effort = sum(e.effort for e in history)
            bar.set_postfix_str(f"best {best:.6g}, effort {effort:,.0f}", refresh=False)
            bar.update()
