"""The synthetic likelihood of summary statistics, and the method of simulated moments."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from estimators._checks import Numbers, as_tensor
from estimators.effort import Charge
from estimators.estimate import DoubtfulEstimateWarning, Estimate, GradientEstimate, Stream
from estimators.names import names_of
from estimators.simulated.jackknife import Jackknife
from estimators.simulated.randomness import Seeded
from estimators.simulated.simulator import Point, Simulator, first_size, require_function

# The most data sets that are asked for at once; and the fewest for each statistic.
_CHUNK, _EACH = 2**12, 10
# Up to so many data sets, an item waits until the jackknife can be trusted.
_RARE = 2**14
# Nats by which a value may pass a perfect match's, whose own estimate is noisy.
_HEADROOM = 1.0
# The level of the tests behind the warnings.
_LEVEL = 0.001
# A statistic is collinear if the earlier ones leave less than this share of its variance.
_COLLINEAR = 1e-4
# It is far from normal if its QQ plot is so far from a line, as 1 − R², and `_CHANCE` / n more.
# A gamma law with a skewness of 1 just fails.
_BENT, _CHANCE = 0.05, 6.0
# A given covariance is not the efficient one if it is off by this factor in some direction.
_INEFFICIENT = 1.5


class SyntheticLikelihood:
    """An objective for a model that can be simulated, but has no density (Wood 2010).

    It is the normal log density of the `observed` statistics, under the mean and covariance of
    simulated ones. A jackknife removes the bias of few simulations, and gives the standard error.

    Calling it as `objective(x, seed)` gives an endless stream of estimates. Effort is the simulated
    data sets.

    Args:
        simulate: `simulate(x, n, generator)` gives `n x k` statistics, a row for each of n
            independent data sets of the real one's size. Write it in torch or in NumPy. In torch
            it gives gradients too, where autograd can follow it.
        observed: The k statistics of the real data. In pandas, labels are matched by name.
        covariance: `k x k`, or k variances, to use in place of the simulated covariance. This is
            the method of simulated moments, with its inverse for weights. Intervals hold only if
            it is the covariance of the statistics.
        first_draws: The effort of the first estimate. It is raised to ten for each statistic.

    Attributes:
        parameter_names: Those of `simulate`, if it has that attribute, and otherwise None.

    Warns:
        DoubtfulEstimateWarning: If statistics are collinear or far from normal; if no point so far
            has matched the observed ones; or if `covariance` is not theirs.

    Example:
        >>> def mean_and_sd(x, n, generator):  # Of 50 normal draws.
        ...     data = x[0] + x[1] * torch.randn(n, 50, generator=generator)
        ...     return torch.stack([data.mean(1), data.std(1)], 1)
        >>> stream = SyntheticLikelihood(mean_and_sd, [0.1, 1.0])([0.0, 1.0], seed=0)
        >>> round(next(e for e in stream if e.stderr < 0.02).value)
        2
    """

    common_seeds, own_scale = True, False

    def __init__(
        self,
        simulate: Callable[..., Any],
        observed: Numbers,
        *,
        covariance: Numbers | None = None,
        first_draws: int = 128,
    ) -> None:
        require_function("simulate", simulate)
        self.parameter_names = names_of(simulate)
        if isinstance(observed, pd.Series):
            simulate = partial(_simulated_in_order, simulate, observed.index)
            covariance = _in_order(covariance, observed.index)
        if isinstance(observed, pd.Series) and isinstance(covariance, pd.DataFrame):
            covariance = _in_order(covariance.T, observed.index)
        self._simulate = Seeded(simulate)
        self._observed = torch.atleast_1d(as_tensor("observed", observed).squeeze())
        k = len(self._observed)
        if self._observed.ndim != 1 or not k or not self._observed.isfinite().all():
            raise ValueError("observed must hold one finite number for each statistic")
        self._root = None if covariance is None else _root_of(covariance, k)
        self._first, self._has_matched = max(first_size(first_draws), _EACH * k), False

    def __call__(self, x: Point, seed: int) -> Stream:
        return Stream(lambda: self._stream(x, seed, False), lambda: self._stream(x, seed, True))

    def why_no_gradients(self, x: Point) -> str | None:
        """Why the estimates at `x` have no gradient, in words; or None if they have one."""
        return Simulator(self._simulate, x, 0).why_no_gradients(most_axes=2)

    def _stream(self, x: Point, seed: int, scored: bool) -> Iterator[Any]:
        simulator, sums, warned = Simulator(self._simulate, x, seed), Jackknife(), set()
        with Charge(lambda: simulator.effort):
            (like, scored), k = simulator.probe(2, scored), len(self._observed)
            if len(like) != k:
                raise ValueError(f"{k} statistics are observed, but {len(like)} are simulated")
            for sizes in simulator.batches(self._first, _CHUNK):
                for n in sizes:
                    rows, slopes = simulator.scored(n) if scored else (simulator.draws(n, 2), None)
                    if rows.isinf().any():
                        raise FloatingPointError("the simulator gave an infinite statistic")
                    sums.add(rows.reshape(n, k), slopes)
                if self._root is None and (fixed := sums.constant()):
                    raise ValueError(f"statistic {fixed[0]} is the same in all simulated data sets")
                if self._root is None and sums.count < _RARE and sums.rests_on_one_group():
                    continue
                for kind, doubt in self._doubts(sums):
                    if kind not in warned:
                        warned.add(kind)
                        warnings.warn(doubt, DoubtfulEstimateWarning, stacklevel=3)
                mean, covariance = sums.estimate(self._log_density)
                value = min(float(mean[0]), self._ceiling(sums))
                estimate = Estimate(value, math.sqrt(covariance[0, 0]), simulator.effort)
                slope = mean[1:], covariance[1:, 1:]
                yield GradientEstimate(*estimate, *slope) if scored else estimate

    def _log_density(self, mean: Tensor, covariance: Tensor) -> Tensor:
        root = torch.linalg.cholesky(covariance) if self._root is None else self._root.to(mean)
        law = torch.distributions.MultivariateNormal(mean, scale_tril=root, validate_args=False)
        return law.log_prob(self._observed.to(mean))

    def _ceiling(self, sums: Jackknife) -> float:
        """Just above a perfect match. Far from the data, the jackknife may overshoot that."""
        mean, covariance = sums.moments()
        return float(self._log_density(self._observed.to(mean), covariance)) + _HEADROOM

    def _doubts(self, sums: Jackknife) -> Iterator[tuple[str, str]]:
        (mean, covariance), n, k = sums.moments(), sums.count, len(self._observed)
        root, gap = torch.linalg.cholesky(covariance), self._observed.to(mean) - mean
        distance = float(torch.linalg.solve_triangular(root, gap[:, None], upper=False).norm())
        hotelling = distance**2 * n / (n + 1) * (n - k) / (n - 1) / k
        # An interval or a posterior visits poor points too, which say nothing against the model.
        self._has_matched |= bool(stats.f.sf(hotelling, k, n - k) > _LEVEL)
        if not self._has_matched:
            worst = int((gap.abs() / covariance.diagonal().sqrt()).argmax())
            yield "mismatch", _MISMATCH.format(distance, worst)
        if self._root is not None:
            if factor := _inefficiency(root, self._root.to(root), n):
                yield "weights", _WEIGHTS.format(factor)
        elif (left := root.diagonal() ** 2 / covariance.diagonal()).min() < _COLLINEAR:
            yield "collinear", _COLLINEARITY.format(int(left.argmin()))
        elif (bent := _least_normal(sums.sample - mean, root)) is not None:
            yield "shape", _SHAPE.format(bent)


_MISMATCH = (
    "no parameters so far match the observed statistics: here they are {:.3g} sds from the "
    "simulated ones, and statistic {} is the furthest. If this is the best fit, then the model is "
    "wrong or the bounds are too narrow, and intervals do not hold"
)
_WEIGHTS = (
    "covariance is not that of the statistics here, whose variance is {:.3g} times what it says in "
    "some direction. The estimate is consistent, but its standard errors, intervals and posterior "
    "do not hold. For those, leave covariance out"
)
_COLLINEARITY = "statistic {} is collinear with those before it, which may bias the fit; drop it"
_SHAPE = (
    "statistic {} is far from normal, alone or given those before it, so intervals may not hold. "
    "Transform it, as by a log, or use an average or a quantile"
)


def _simulated_in_order(simulate: Callable[..., Any], labels: pd.Index, *arguments: Any) -> Any:
    return _in_order(simulate(*arguments), labels)


def _in_order(given: Any, labels: pd.Index) -> Any:
    """A series' entries or a table's columns, if they have just these labels."""
    is_labelled = isinstance(given, pd.Series | pd.DataFrame) and labels.is_unique
    return given[labels] if is_labelled and set(given.keys()) == set(labels) else given


def _root_of(covariance: Numbers, k: int) -> Tensor:
    given = torch.atleast_1d(as_tensor("covariance", covariance))
    given = given.diag() if given.ndim == 1 else given
    if given.shape != (k, k):
        raise ValueError(f"covariance must be {k} x {k}, or hold {k} variances")
    root, failed = torch.linalg.cholesky_ex(given)
    scale = given.diagonal().outer(given.diagonal()).sqrt()
    if failed or not ((given - given.T).abs() <= 1e-6 * scale).all():
        raise ValueError("covariance must be symmetric and positive definite")
    return root


def _inefficiency(root: Tensor, given: Tensor, n: int) -> float | None:
    """The worst ratio of two covariances, from their Cholesky factors; or None if they agree."""
    ratios = torch.linalg.svdvals(torch.linalg.solve_triangular(given, root, upper=False)) ** 2
    worst, k = float(ratios[ratios.log().abs().argmax()]), len(ratios)
    deviance = n * float((ratios - 1 - ratios.log()).sum())
    is_real = stats.chi2.sf(deviance, k * (k + 1) // 2) < _LEVEL
    return worst if is_real and not 1 / _INEFFICIENT < worst < _INEFFICIENT else None


def _least_normal(centred: Tensor, root: Tensor) -> int | None:
    """A statistic that is far from normal, by Shapiro and Francia's measure; or None."""
    n = len(centred)
    scores = torch.special.ndtri((torch.arange(n, device=root.device).to(root) + 0.5) / n)
    for columns in (centred.T, torch.linalg.solve_triangular(root, centred.T, upper=False)):
        ordered = columns.sort(1).values - columns.mean(1, keepdim=True)
        bends = 1 - (ordered @ scores / ordered.norm(dim=1) / scores.norm()) ** 2
        if bends.max() > _BENT + _CHANCE / n:
            return int(bends.argmax())
    return None
