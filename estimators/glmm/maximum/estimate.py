"""The maximum of a mixed model's likelihood, in lme4's parameters.

They are the entries of each term's Cholesky factor, relative to a residual sd. The likelihood is
even in a diagonal entry, so a variance of zero is an ordinary point. Each entry is a sinh, so that
a very large ratio of sds is near too.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from estimators.glmm.inputs import Rows
from estimators.glmm.layout import Layout, Priors
from estimators.glmm.least_squares import Factor
from estimators.glmm.maximum.climb import Function, Top, approach, climb, with_gradient
from estimators.glmm.maximum.likelihood import (
    FLAT,
    CountLikelihood,
    Evaluated,
    NormalLikelihood,
    Roots,
)
from estimators.glmm.maximum.separation import is_separated
from estimators.glmm.quadrature import ORDERS
from estimators.glmm.response import LEAST_DISPERSION, Response

# The quadrature stops when more nodes change the log likelihood by less than this many nats, or
# before they would need more than so many linear predictors.
_QUADRATURE_ERROR, _MOST_PREDICTORS = 1e-3, 5e6
# An error above this many nats gets a warning.
_LARGE_ERROR = 0.05
# Laplace's approximation gets a warning if quadrature would move the estimates by so many
# standard errors.
_LARGE_SHIFT = 0.5
# With a larger sd on the link's scale, groups hardly have mixed rows, and quadrature fails too.
_HUGE_SD = 10.0
# A covariance is singular if its least sd can be zero at the cost of so many nats; or, if that sd
# is small anyway, of so many, which allows for the rounding of large counts.
_NO_LOSS, _SMALL_SD, _SMALL_LOSS = 1e-4, 1e-3, 0.01
# A fixed effect with a larger error than this may have no finite estimate.
_UNBOUNDED = 10.0
# Differences of the gradient cannot measure a fixed effect's curvature if it is much below this.
_SQUEEZED = 1e-4
# A fit that leaves less than this share of y's variance is exact.
_EXACT_FIT = 1e-20
# A search ends at this slope, in nats for each standard error; and a rough one at the second.
_SLOPE, _ROUGH_SLOPE = 1e-4, 0.03
# A rough fit's quadrature may be off by so many nats.
_ROUGH_ERROR = 0.03
_LAPLACE = "Laplace's approximation"


class Maximum:
    """A model's likelihood at its top. For counts it is quicker to get there only `roughly`.

    Attributes:
        layout: The working units, which follow the data's scale.
        x: The parameters of the covariances, and then the fixed effects, in working units.
        covariance: Theirs.
        parts: Each block's best coefficients, `count x width`.
        approximation: How the random effects were integrated out.
        shift: The error that Laplace's approximation may cause, in standard errors. It is zero if
            that was not used, or was asked for.
        doubts: What the user must be told, unless the fit is rough.
    """

    def __init__(
        self,
        response: Response,
        rows: Rows,
        quadrature: bool,
        reml: bool = False,
        roughly: bool = False,
    ) -> None:
        self.reml, self._roughly = reml, roughly
        self.layout = layout = Layout(response, rows, Priors())
        self._terms = {name: layout.prior.terms[name] for name in layout.random}
        self._p, self.doubts = layout.prior.terms["fixed"].count, list[str]()
        self.approximation = "exact"
        eyes = [
            torch.eye(t.width)[*torch.tril_indices(t.width, t.width)] for t in self._terms.values()
        ]
        start = torch.cat([*eyes, torch.ones(int(response.has_dispersion))]).double() / 2
        self._k = len(start)
        guess = torch.eye(self._k).double() / len(response.y) ** 0.5
        if response.is_gaussian:
            self.x, self.covariance, top = self._fit_normal(start, guess)
        else:
            self.x, self.covariance, top = self._fit_counts(start, guess, quadrature)
        with torch.no_grad():
            found = self._evaluate(self.roots(self.x))
        self.log_likelihood = float(found.value)
        self.parts = {name: part[0] for name, part in found.parts.items()}
        self.parts["fixed"] = self.fixed(self.x)
        self.shift = self._laplace_shift() if quadrature and self.approximation == _LAPLACE else 0.0
        if not roughly:
            self._judge(top)

    def roots(self, x: Tensor) -> dict[str, Tensor]:
        """Each term's Cholesky factor in working units, `1 x r x r`."""
        response, roots, first = self.layout.response, {}, 0
        residual = scale = x.new_ones(())
        if response.is_gaussian:
            residual = scale = x[self._k - 1].exp()
        elif response.is_negative_binomial:
            residual = (x[self._k - 1].sinh().square() + 2 * math.exp(LEAST_DISPERSION)).sqrt()
        for name, term in self._terms.items():
            rows, columns = torch.tril_indices(term.width, term.width)
            own = x[first : (first := first + len(rows))]
            raw = x.new_zeros(term.width, term.width).index_put((rows, columns), own)
            # An entry off the diagonal is measured by the size of its row.
            stretch = raw.diagonal().cosh()[:, None].expand_as(raw).tril(-1) + torch.eye(term.width)
            roots[name] = (scale * raw.sinh() * stretch)[None]
        return roots | {"fixed": FLAT * x.new_ones(1, 1, 1), "residual": residual.view(1, 1, 1)}

    def fixed(self, x: Tensor) -> Tensor:
        """The fixed effects in working units, `p x 1`."""
        return x[self._k :, None]

    @torch.no_grad()
    def loss(self, name: str, root: Tensor) -> float:
        """How far the log likelihood falls if one term has another `1 x r x r` root."""
        try:
            other = self._evaluate(self.roots(self.x) | {name: root})
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            return math.inf
        return self.log_likelihood - float(other.value)

    def _evaluate(self, roots: Roots) -> Evaluated:
        if isinstance(self._likelihood, NormalLikelihood):
            return self._likelihood(roots)
        return self._likelihood(roots, self.x[self._k :])

    def _fit_normal(self, start: Tensor, guess: Tensor) -> tuple[Tensor, Tensor, Top]:
        """The fixed effects' errors are those of generalised least squares, as lme4's are."""
        likelihood = NormalLikelihood(self.layout, self.reml)
        self._likelihood: NormalLikelihood | CountLikelihood = likelihood
        if likelihood.variance < _EXACT_FIT:
            raise ValueError("the fixed effects fit y exactly, so the likelihood has no maximum")
        start[-1] = math.log(likelihood.variance / 2) / 2
        top = climb(lambda x: likelihood(self.roots(x)).value, start, guess)
        found = likelihood(self.roots(top.x))
        covariance = torch.block_diag(_inverse(top.information), self._of_fixed(found.factor))
        return torch.cat([top.x, found.parts["fixed"].flatten()]), covariance, top

    def _fit_counts(
        self, start: Tensor, guess: Tensor, quadrature: bool
    ) -> tuple[Tensor, Tensor, Top]:
        slope = _ROUGH_SLOPE if self._roughly else _SLOPE
        tolerance = _ROUGH_ERROR if self._roughly else _QUADRATURE_ERROR
        rough = CountLikelihood(self.layout, with_fixed=True)
        start, guess = approach(lambda x: rough(self.roots(x)).value, start, guess, slope)
        found = rough(self.roots(start))
        start = torch.cat([start, found.parts["fixed"].flatten()])
        guess = torch.block_diag(guess, self._of_fixed(found.factor))
        self._likelihood = likelihood = CountLikelihood(self.layout, with_fixed=False)
        function = self._of_counts
        separate = quadrature and likelihood.system.local and not likelihood.system.dense
        error = math.inf
        for _ in range(2 if separate else 0):  # The variances grow as the nodes do.
            error = _choose_order(likelihood, function, start, tolerance)
            start, guess = approach(function, start, guess, slope)
        if self._roughly and guess.diagonal()[self._k :].sum() < 1:  # Nothing runs away.
            x, guess = (start, guess) if separate else approach(function, start, guess, slope)
            top = Top(x, _inverse(guess), True, x.new_zeros(len(x), 0))
        else:
            top = climb(function, start, guess)
        x, covariance = top.x, _inverse(top.information)
        if (axes := self._stretched_axes(top)) is not None:
            top = climb(lambda w: function(x + axes @ w), 0 * x, torch.eye(len(x)).to(x) / 100)
            x, covariance = x + axes @ top.x, axes @ _inverse(top.information) @ axes.T
        if likelihood.order > 1:
            self.approximation = f"adaptive Gauss-Hermite quadrature, {likelihood.order} nodes"
            if error > _LARGE_ERROR:
                self.doubts.append(f"the quadrature may be off by {error:.2g} nats")
        elif self._terms:
            self.approximation = _LAPLACE
        return x, covariance, top

    def _stretched_axes(self, top: Top) -> Tensor | None:
        """Axes on which the fixed effects have about unit scale, if some are far from it.

        A few huge values in a column squeeze all its others together. Its coefficient then has
        so little curvature in working units that `climb` takes it for flat.
        """
        sizes, axes = torch.linalg.eigh(top.information[self._k :, self._k :])
        if not (top.converged and (sizes < _SQUEEZED).any()):
            return None
        columns = self.layout.design(["fixed"]).toarray()
        if np.linalg.matrix_rank(columns) < self._p or is_separated(columns, self.layout.response):
            return None  # It is flat indeed.
        return torch.block_diag(torch.eye(self._k).to(axes), axes / sizes.clamp(FLAT**-2, 1).sqrt())

    def _of_counts(self, x: Tensor) -> Tensor:
        assert isinstance(self._likelihood, CountLikelihood)
        return self._likelihood(self.roots(x), x[self._k :]).value

    def _of_fixed(self, factor: Factor) -> Tensor:
        """The covariance of the fixed effects, which come last in the factor."""
        first = factor.lower.shape[1] - self._p
        return FLAT**2 * torch.cholesky_inverse(factor.lower[0, first:, first:])

    @cached_property
    def singular(self) -> list[str]:
        """The terms whose covariance is singular."""
        roots, found = self.roots(self.x), []
        scale = roots["residual"].item() if self.layout.response.is_gaussian else 1.0
        for name in self._terms:
            axes, sds, _ = torch.linalg.svd(roots[name])
            loss = self.loss(name, axes * torch.nn.functional.pad(sds[:, :-1], (0, 1)))
            if loss < (_SMALL_LOSS if sds[0, -1] < _SMALL_SD * scale else _NO_LOSS):
                found.append(name)
        is_poisson = self.layout.response.is_negative_binomial and roots["residual"] < _SMALL_SD
        return found + ["residual"] * bool(is_poisson)

    def _runaway(self) -> str | None:
        """What predicts some counts perfectly. A large error alone may come of a skewed column."""
        covariance, response = self.covariance[self._k :, self._k :], self.layout.response
        if response.is_gaussian or not (covariance.diagonal() > _UNBOUNDED**2).any():
            return None
        columns = torch.from_numpy(self.layout.design(["fixed"]).toarray())
        if is_separated(columns.numpy(), response):
            return "the fixed effects"
        typical = (columns @ covariance * columns).sum(1).median()
        return "the fixed and random effects" if typical > _UNBOUNDED**2 else None

    def _laplace_shift(self) -> float:
        """How far quadrature over the largest grouping would move the top, in standard errors."""
        likelihood = self._likelihood
        if not (isinstance(likelihood, CountLikelihood) and likelihood.system.local):
            return 0.0
        if likelihood.system.local_root(self.roots(self.x), self.x[None]).norm() > _HUGE_SD:
            return math.inf
        _choose_order(likelihood, self._of_counts, self.x, _LARGE_ERROR)
        gradient = with_gradient(self._of_counts, self.x)[1]
        likelihood.order = 1
        return float(gradient @ self.covariance @ gradient) ** 0.5

    def _judge(self, top: Top) -> None:
        if cause := self._runaway():
            self.doubts.append(
                f"the likelihood has no maximum: {cause} predict some rows perfectly, so some "
                "estimates are as large as the search left them. Use sample(), whose prior holds "
                "them"
            )
        elif not top.converged:
            self.doubts.append("the search for the maximum did not converge")
        elif top.ridges[: self._k].square().sum() > 1 / 2 and not self.singular:
            self.doubts.append(
                "the data cannot tell some variances apart, as when each group has one row"
            )
        elif self.shift > _LARGE_SHIFT:
            self.doubts.append(
                f"Laplace's approximation is poor, since the groups of {self.layout.largest[0]} "
                "say little each: the estimates may be a standard error off, or several. Use "
                "sample(), which does not rely on it"
            )
        for name in self.singular:
            self.doubts.append(
                "the counts are not overdispersed, so the size is infinite; use the Poisson family"
                if name == "residual"
                else f"the fit is singular: {name} has a variance of zero or a correlation of ±1, "
                "so its standard errors are left out. sample() gives an interval"
            )


def _choose_order(
    likelihood: CountLikelihood, function: Function, x: Tensor, tolerance: float
) -> float:
    """Set the fewest nodes that the next number confirms, and return how much the two differ."""
    system, error = likelihood.system, math.inf
    orders = [n for n in ORDERS[1:] if n**system.width * len(system.z) <= _MOST_PREDICTORS]
    likelihood.order = 1
    last = float(function(x))
    for order in orders:
        fewer, likelihood.order = likelihood.order, order
        if (error := abs(last - (last := float(function(x))))) < tolerance and fewer > 1:
            likelihood.order = fewer
            break
    return error


def _inverse(information: Tensor) -> Tensor:
    """A flat direction gets a huge variance."""
    sizes, axes = torch.linalg.eigh(information)
    covariance: Tensor = axes / sizes.clamp_min(FLAT**-2) @ axes.T
    return covariance
