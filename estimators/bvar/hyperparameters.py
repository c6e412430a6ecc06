"""Where a BVAR's hyperparameters are sought, their customary values, and a prior for them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from estimators.estimate import GradientEstimate, Stream
from estimators.names import Names, names_of

# Both are common in the literature, and the second is often much the better.
CUSTOMARY = (0.1, 0.5, 1.0), (0.2, 0.5, 1.0)
BOUNDS = {"lambda1": (0.01, 5.0, "log"), "lambda2": (0.01, 1.0, "log"), "lambda3": (0.0, 5.0)}
ERROR_BOUNDS = {"nu": (2.0, 100.0, "log"), "rho": (0.0, 0.99), "sigma": (0.02, 2.0, "log")}


@dataclass(frozen=True)
class WithHyperprior:
    """An objective plus a normal log prior, with this `sd`, for each log λ2 about their mean.

    Example:
        >>> pulled = WithHyperprior(None, series=2, sd=0.5)  # With a model's `log_evidence`.
        >>> pulled.penalty(torch.tensor([0.2, 0.3, 0.3, 1.0]))[0]
        0.0
    """

    estimator: Any
    series: int
    sd: float

    def __call__(self, x: Tensor, seed: int) -> Stream:
        stream, (penalty, slope) = self.estimator(x, seed), self.penalty(x)

        def lowered(items: Iterator[Any]) -> Iterator[Any]:
            for item in items:
                if isinstance(item, GradientEstimate):
                    item = item._replace(gradient=item.gradient - slope)
                yield item._replace(value=item.value - penalty)

        return Stream(lambda: lowered(stream), lambda: lowered(stream.with_gradients()))

    @property
    def parameter_names(self) -> Names:
        """Those of the `estimator`."""
        return names_of(self.estimator)

    def penalty(self, x: Tensor) -> tuple[float, Tensor]:
        """Minus the log prior but for a constant, and its gradient."""
        cross, slope = x[1 : 1 + self.series], torch.zeros_like(x)
        white = (cross.log() - cross.log().mean()) / self.sd
        slope[1 : 1 + self.series] = white / (self.sd * cross)
        return float(white @ white) / 2, slope
