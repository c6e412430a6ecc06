"""The maximum of a mixed model's likelihood, in lme4's parameters.

They are the entries of each term's Cholesky factor, relative to a residual sd. The likelihood is
even in a diagonal entry, so a variance of zero is an ordinary point. Each entry is a sinh, so that
a very large ratio of sds is near too.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from estimators.glmm.inputs import Rows
from estimators.glmm.layout import Layout, Priors
from estimators.glmm.least_squares import Factor
from estimators.glmm.maximum.climb import Function, Top, approach, climb
from estimators.glmm.maximum.likelihood import (
    FLAT,
    CountLikelihood,
    Evaluated,
    NormalLikelihood,
    Roots,
)
from estimators.glmm.quadrature import ORDERS
from estimators.glmm.response import LEAST_DISPERSION, Response

# The quadrature stops when more nodes change the log likelihood by less than this many nats, or
# before they would need more than so many linear predictors.
_QUADRATURE_ERROR, _MOST_PREDICTORS = 1e-3, 5e6
# An error above this many nats gets a warning.
_LARGE_ERROR = 0.05
# A diagonal entry below this is zero, and a fixed effect with a larger error than this is lost.
_SINGULAR, _UNBOUNDED = 1e-3, 30.0
# A fit that leaves less than this share of y's variance is exact.
_EXACT_FIT = 1e-20


class Maximum:
    """A model's likelihood at its top.

    Attributes:
        layout: The working units, which follow the data's scale.
        x: The parameters of the covariances, and then the fixed effects, in working units.
        covariance: Theirs.
        parts: Each block's best coefficients, `count x width`.
        approximation: How the random effects were integrated out.
        singular: The terms whose covariance is singular.
        doubts: What the user must be told.
    """

    def __init__(self, response: Response, rows: Rows, quadrature: bool) -> None:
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
            found = self.evaluate(self.roots(self.x))
        self.log_likelihood = float(found.value)
        self.parts = {name: part[0] for name, part in found.parts.items()}
        self.parts["fixed"] = self.fixed(self.x)
        self.singular = self._singular()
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

    def evaluate(self, roots: Roots) -> Evaluated:
        """The likelihood at other covariances."""
        if isinstance(self._likelihood, NormalLikelihood):
            return self._likelihood(roots)
        return self._likelihood(roots, self.x[self._k :])

    def _fit_normal(self, start: Tensor, guess: Tensor) -> tuple[Tensor, Tensor, Top]:
        """The fixed effects' errors are those of generalised least squares, as lme4's are."""
        likelihood = NormalLikelihood(self.layout)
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
        rough = CountLikelihood(self.layout, with_fixed=True)
        start, guess = approach(lambda x: rough(self.roots(x)).value, start, guess)
        found = rough(self.roots(start))
        start = torch.cat([start, found.parts["fixed"].flatten()])
        guess = torch.block_diag(guess, self._of_fixed(found.factor))
        self._likelihood = likelihood = CountLikelihood(self.layout, with_fixed=False)

        def function(x: Tensor) -> Tensor:
            return likelihood(self.roots(x), x[self._k :]).value

        separate = quadrature and likelihood.system.local and not likelihood.system.dense
        error = math.inf
        for _ in range(2 if separate else 0):  # The variances grow as the nodes do.
            error = _choose_order(likelihood, function, start)
            start, guess = approach(function, start, guess)
        top = climb(function, start, guess)
        if likelihood.order > 1:
            self.approximation = f"adaptive Gauss-Hermite quadrature, {likelihood.order} nodes"
            if error > _LARGE_ERROR:
                self.doubts.append(f"the quadrature may be off by {error:.2g} nats")
        elif self._terms:
            self.approximation = "Laplace's approximation"
        return top.x, _inverse(top.information), top

    def _of_fixed(self, factor: Factor) -> Tensor:
        """The covariance of the fixed effects, which come last in the factor."""
        first = factor.lower.shape[1] - self._p
        return FLAT**2 * torch.cholesky_inverse(factor.lower[0, first:, first:])

    def _singular(self) -> list[str]:
        roots = self.roots(self.x)
        scale = roots["residual"].item() if self.layout.response.is_gaussian else 1.0
        names = [*self._terms] + ["residual"] * self.layout.response.is_negative_binomial
        return [k for k in names if torch.linalg.svdvals(roots[k][0])[-1] < _SINGULAR * scale]

    def _judge(self, top: Top) -> None:
        variances = self.covariance.diagonal()[self._k :]
        if not self.layout.response.is_gaussian and (variances > _UNBOUNDED**2).any():
            self.doubts.append(
                "the likelihood has no maximum: the fixed effects predict some rows perfectly, so "
                "some estimates are as large as the search left them. Use sample(), whose prior "
                "holds them"
            )
        elif not top.converged:
            self.doubts.append("the search for the maximum did not converge")
        elif top.flat and not self.singular:
            self.doubts.append(
                "the data cannot tell some variances apart, as when each group has one row"
            )
        for name in self.singular:
            self.doubts.append(
                "the counts are not overdispersed, so the size is infinite; use the Poisson family"
                if name == "residual"
                else f"the fit is singular: {name} has a variance of zero or a correlation of ±1, "
                "so its standard errors are left out. sample() gives an interval"
            )


def _choose_order(likelihood: CountLikelihood, function: Function, x: Tensor) -> float:
    """Set the fewest nodes that the next number confirms, and return how much the two differ."""
    system, error = likelihood.system, math.inf
    orders = [n for n in ORDERS[1:] if n**system.width * len(system.z) <= _MOST_PREDICTORS]
    likelihood.order = 1
    last = float(function(x))
    for order in orders:
        fewer, likelihood.order = likelihood.order, order
        if (error := abs(last - (last := float(function(x))))) < _QUADRATURE_ERROR and fewer > 1:
            likelihood.order = fewer
            break
    return error


def _inverse(information: Tensor) -> Tensor:
    """A flat direction gets a huge variance."""
    sizes, axes = torch.linalg.eigh(information)
    covariance: Tensor = axes / sizes.clamp_min(FLAT**-2) @ axes.T
    return covariance
