"""The whole search in one call."""

from __future__ import annotations

from tqdm.auto import tqdm

from botorch_boop.optimizer import Objective, Optimizer
from botorch_boop.result import Result
from botorch_boop.space import Bounds


def maximize(
    objective: Objective,
    bounds: Bounds,
    *,
    seed: int | None = None,
    max_evaluations: int | None = None,
    max_effort: float | None = None,
    budget: float | None = None,
    alpha: float = 0.001,
    tolerance: float | None = None,
    initial_points: int | None = None,
    method: str = "boop",
    progress: bool | None = None,
) -> Result:
    """Maximise a Monte Carlo estimate, choosing where to evaluate it and for how long.

    Args:
        objective: Called as `objective(x, seed)`, with `x` a float64 tensor of shape `d`. It yields
            ever better `(value, stderr, effort so far)` estimates, or returns one `(value, stderr)`
            pair, or one float whose noise is then inferred.
        bounds: A `2 x d` tensor, or a dict of `name: (low, high)` or `name: (low, high, "log")`.
        seed: The same seed gives the same run. The default is a fresh one.
        max_evaluations: The most points to evaluate, apart from the fresh run at the winner.
            The default is 40 + 20 d + 2 d².
        max_effort: The most effort for one evaluation. The default is 1,000 times that of its
            first estimate.
        budget: The most effort for the whole search, the fresh run included.
        alpha: An evaluation is dropped once its probability of improvement is below this.
        tolerance: How far below the maximum the answer may lie, in the objective's units. The
            default is 0.05, or a two-hundredth of the range of the values if that is less.
        initial_points: The size of the space-filling start. The default is 2 d + 1.
        method: `"boop"`; or a published configuration: `"paper"` for that of Gustafsson, Villani
            and Stockhammar, or `"skbo"` for that of Schneider, Craigmile and Herbei.
        progress: Whether to show a progress bar on standard error. The default shows one in a
            terminal or a notebook.

    Returns:
        The best point, its value from a fresh run, and the history.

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
    optimizer = Optimizer(
        bounds,
        seed=seed,
        max_evaluations=max_evaluations,
        max_effort=max_effort,
        budget=budget,
        alpha=alpha,
        tolerance=tolerance,
        initial_points=initial_points,
        method=method,
    )
    hidden = None if progress is None else not progress
    with tqdm(total=max_evaluations, unit=" evaluations", disable=hidden, leave=False) as bar:
        while not optimizer.done:
            trial = optimizer.ask()
            optimizer.tell(trial, *trial.run(objective))
            history = optimizer.history
            best, effort = max(e.value for e in history), sum(e.effort for e in history)
            bar.set_postfix_str(f"best {best:.6g}, effort {effort:,.0f}", refresh=False)
            bar.update()
        return optimizer.result(objective)
