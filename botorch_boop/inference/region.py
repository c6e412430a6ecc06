"""Confidence regions, for a search whose objective is a log likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.stats import chi2
from torch import Tensor

from botorch_boop.evaluation import Evaluation, Forecast, without_gradient
from botorch_boop.inference.summit import Summit
from botorch_boop.search.doubts import warn
from botorch_boop.search.result import Result, estimates_of
from botorch_boop.search.space import Point
from botorch_boop.search.trial import Objective, Trial, run_trial
from botorch_boop.stopping import EarlyStopping
from botorch_boop.threads import limited_threads

if TYPE_CHECKING:
    import pandas as pd

# The edge is placed well enough when its sd is this share of the drop that defines it. At 95%
# in two dimensions that is 0.3 nat, or 5% of the region's width.
_EDGE_PRECISION = 0.1


class ConfidenceRegion:
    """What `confidence_region` returns.

    Attributes:
        level: The confidence level.
        covariance: The `d x d` inverse of the observed information, in the user's units.
        history: The extra evaluations that were made near the edge.
        edge_stderr: The largest sd of the surrogate's log likelihood ratio along the edge.

    Example:
        >>> from botorch_boop import maximize
        >>> def log_likelihood(x, seed):
        ...     return -50 * (x[0] - 2) ** 2, 0.0
        >>> region = confidence_region(maximize(log_likelihood, {"a": (0, 5)}, seed=0))
        >>> [round(end, 1) for end in region.intervals()["a"]], region.contains([2.1])
        ([1.8, 2.2], True)
    """

    def __init__(
        self,
        result: Result,
        level: float,
        summit: Summit,
        history: Sequence[Evaluation],
        edge_stderr: float,
    ) -> None:
        self.result, self._space, self.summit = result, result.space, summit
        self.level, self.history, self.edge_stderr = level, tuple(history), edge_stderr
        root = self._space.jacobian(result.x) @ summit.root
        self.covariance: Tensor = (root @ root.T).to(result.x)

    @property
    def stderr(self) -> dict[str, float]:
        """Each parameter's standard error."""
        return dict(zip(self._space.names, self.covariance.diagonal().sqrt().tolist(), strict=True))

    @property
    def effort(self) -> float:
        """What the extra evaluations cost."""
        return sum(e.effort for e in self.history)

    def contains(self, x: Point, kind: str = "likelihood") -> bool:
        """Whether the joint `"likelihood"` ratio region, or the `"wald"` one, holds `x`."""
        space, point = self._space, self._space.point(x, anywhere=True).cpu()
        if ((space.low == space.high) & (point != space.low)).any():
            return False
        u = space.to_unit(point)[None]
        if _is_wald(kind):
            return bool(self.summit.distance(u) ** 2 <= 2 * self.summit.drop)
        return bool(u.isfinite().all() and self.summit.contains(u))

    def intervals(self, kind: str = "likelihood") -> dict[str, tuple[float, float]]:
        """An interval for each parameter alone: by profile `"likelihood"`, or `"wald"`.

        Wald's is symmetric on the scale that was searched. Neither passes the search's bounds;
        a warning says if one is cut short by them.
        """
        summit, drop = self.summit, chi2.ppf(self.level, 1) / 2
        if _is_wald(kind):
            reach = (2 * drop) ** 0.5 * summit.root.norm(dim=1)
            ends = torch.stack([summit.peak - reach, summit.peak + reach]).clamp(0, 1)
        else:
            axes = range(self._space.dimension)
            with torch.no_grad(), limited_threads():
                found = [[summit.furthest(axis, sign, drop) for axis in axes] for sign in (-1, 1)]
            ends = summit.peak.new_tensor(found)
        low, high = self._space.from_unit(ends)
        for end in (low, high):
            for name, side in self._space.bounds_reached(end).items():
                warn(f"the interval for {name} is cut short by the search's {side} bound")
        pairs = zip(low.tolist(), high.tolist(), strict=True)
        return dict(zip(self._space.names, pairs, strict=True))

    def to_frame(self, kind: str = "likelihood") -> pd.DataFrame:
        """A row a parameter, with its estimate, its standard error and its interval."""
        import pandas as pd

        estimate, stderr = self.result.params, self.stderr
        rows = {k: (estimate[k], stderr[k], *ends) for k, ends in self.intervals(kind).items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "stderr", "low", "high"])


def confidence_region(
    result: Result,
    objective: Objective | None = None,
    *,
    level: float = 0.95,
    seed: int = 0,
    max_evaluations: int | None = None,
    max_effort: float | None = None,
) -> ConfidenceRegion:
    """Confidence regions and standard errors from the surrogate of a log likelihood.

    A search learns the top, and the region's edge lies some nats below it. So the `objective` is
    evaluated wherever the surrogate is least sure of that edge, until it is sure enough.

    Args:
        result: A search whose objective was a log likelihood in nats, or minimised its negative.
        objective: That objective. Without it nothing is evaluated, and doubt gives a warning.
        level: The confidence level.
        seed: Seeds the extra evaluations.
        max_evaluations: The most extra evaluations. The default is 10 + 5 d + 2 d².
        max_effort: The most effort for each.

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
    space, d, sign = result.space, result.space.dimension, result.sign
    drop = float(chi2.ppf(level, d)) / 2
    most = 10 + 5 * d + 2 * d * d if max_evaluations is None else max_evaluations
    goal = _EDGE_PRECISION * drop
    stop = EarlyStopping(tolerance=goal / 2, max_effort=max_effort)
    rng = np.random.default_rng(seed)
    extra: list[Evaluation] = []
    # The surrogate's word is taken only once it has foreseen d + 1 values on the edge in a row.
    foreseen = 0
    while True:
        with torch.no_grad(), limited_threads():
            summit = Summit(estimates_of(result, extra), drop, rng)
            edge = summit.edge(rng)
            doubt, index = summit.uncertainty(edge).max(0)
        if objective is None or len(extra) >= most or (doubt <= goal and foreseen > d):
            break
        forecast = Forecast(summit.height(edge)[index].item(), doubt.item(), summit.top)
        trial = Trial(space.from_unit(edge[index]), int(rng.integers(2**31)), stop)
        reading = without_gradient(run_trial(trial, objective))
        extra.append(replace(reading, forecast=forecast.signed(sign)))
        noise = summit.inferred_stderr if reading.stderr is None else reading.stderr
        miss = abs(sign * reading.value - forecast.mean)
        foreseen = foreseen + 1 if miss <= max(3 * math.hypot(forecast.sd, noise), goal) else 0

    advice = "pass the objective" if objective is None else "raise max_evaluations"
    if doubt > goal:
        warn(f"the edge of the confidence region is uncertain by {doubt:.2g} nats; {advice}")
    elif not foreseen and result.reason != "converged":
        warn(f"the search did not converge, and no evaluation confirms the region's edge; {advice}")
    if not summit.concave:
        warn("the log likelihood is flat in some direction, so the standard errors mean little")
    if (gain := summit.top - sign * result.value) > max(0.5, 4 * result.stderr):
        warn(f"the search ended {gain:.2g} nats below a better point nearby; search for longer")
    return ConfidenceRegion(result, level, summit, extra, doubt.item())


def _is_wald(kind: str) -> bool:
    if kind not in ("likelihood", "wald"):
        raise ValueError(f'kind must be "likelihood" or "wald", not {kind!r}')
    return kind == "wald"
