"""The likelihood of normal data, with the coefficients integrated out in closed form."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from estimators.glmm.layout import Layout
from estimators.glmm.least_squares import Factor, System


class GaussianIntegral:
    """The data enter as residuals from a least-squares fit of the fixed effects, to keep digits.

    Attributes:
        start: The fixed effects of that fit. The system's are measured from them.
        batch: How many sets of roots to pass at once.
    """

    def __init__(self, layout: Layout) -> None:
        self.system, self._response = System(layout, with_fixed=True), layout.response
        columns, y = torch.from_numpy(layout.design(["fixed"]).toarray()), layout.response.y
        sizes, weights = columns.norm(dim=0).clamp_min(1e-300), layout.response.size
        inverse = torch.linalg.pinv(weights.sqrt()[:, None] * columns / sizes)
        self.start = inverse @ (weights.sqrt() * y) / sizes
        residuals = y - columns @ self.start
        self.squares = float(weights @ residuals.square())
        self._products = self.system.products(weights, weights * residuals).with_pairs()
        self.batch = self.system.batch(self._products)

    def __call__(self, roots: Mapping[str, Tensor]) -> tuple[Tensor, Factor]:
        """The greatest log joint density at B sets of roots, less the priors' constants.

        Take `half_log_det` from it for the log of the integral.
        """
        variance = roots["residual"][:, 0, 0].square()
        mean = -self.start / roots["fixed"][:, 0]
        factor = self.system.factorise(self._products, roots, 1 / variance, mean)
        at_start = self._response.rest(variance.log()) - self.squares / variance / 2
        return at_start - mean.square().sum(1) / 2 + factor.maximum, factor

    def rounding(self, roots: Mapping[str, Tensor]) -> Tensor:
        """The error of each value, in nats. It is the difference of two sums of squares."""
        variance = roots["residual"][:, 0, 0].detach().square()
        return torch.finfo(variance.dtype).eps * self.squares / variance

    def coefficients(
        self, factor: Factor, roots: Mapping[str, Tensor], noise: Tensor | None = None
    ) -> dict[str, Tensor]:
        """Their conditional means; or, given standard normal noise, draws."""
        parts = self.system.coefficients(self.system.solve(factor, roots, noise), roots)
        return parts | {"fixed": parts["fixed"] + self.start[:, None]}
