"""Posterior draws by name."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from estimators.draws.diagnostics import effective_size
from estimators.estimate import DoubtfulEstimateWarning


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws by name, as `arviz.from_dict({"posterior": draws.posterior})` reads them.

    Attributes:
        posterior: `chains x draws x ...` arrays. For a plain log density the one name is `"x"`.
        acceptance: The share of proposals that were accepted.
        method: The sampler that made them.
        labels: For a name with further dimensions, the labels along the first.

    Example:
        >>> from estimators.imh import sample
        >>> draws = sample(lambda x: -x.square().sum(-1) / 2, [1.0, 1.0], seed=0)
        >>> draws.posterior["x"].shape, list(draws.to_frame().index)
        ((4, 1000, 2), ['x[0]', 'x[1]'])
    """

    posterior: dict[str, np.ndarray] = field(repr=False)
    acceptance: float
    method: str
    labels: dict[str, list[str]] = field(default_factory=dict, repr=False)

    @cached_property
    def ess(self) -> dict[str, np.ndarray]:
        """The effective sample size of each parameter, over all chains."""
        return {
            name: torch.cat([*map(effective_size, _parts(values))])
            .numpy()
            .reshape(values.shape[2:])
            for name, values in self.posterior.items()
        }

    @property
    def min_ess(self) -> float:
        """The least of `ess`."""
        return min(float(values.min()) for values in self.ess.values())

    def to_frame(self) -> pd.DataFrame:
        """A row a parameter: its mean, that mean's Monte Carlo error, sd, quantiles and `ess`."""
        names, rows = [], []
        for name, values in self.posterior.items():
            axes: list[Sequence[Any]] = [range(size) for size in values.shape[2:]]
            axes[:1] = [self.labels[name]] if name in self.labels else axes[:1]
            places = (", ".join(map(str, place)) for place in itertools.product(*axes))
            names += [f"{name}[{place}]" if place else name for place in places]
            for x in (part.flatten(0, 1).numpy() for part in _parts(values)):
                rows.append([x.mean(0), x.std(0, ddof=1), *np.quantile(x, [0.025, 0.975], axis=0)])
        ess = np.concatenate([values.ravel() for values in self.ess.values()])
        mean, sd, low, high = np.hstack(rows)
        columns = {"mean": mean, "stderr": sd / ess**0.5, "sd": sd, "2.5%": low, "97.5%": high}
        return pd.DataFrame({**columns, "ess": ess}, index=names)

    def _checked(self, doubt: str | None = None) -> Draws:
        """Warn of `doubt`, or if the chains hardly moved, and return the draws."""
        count = math.prod(next(iter(self.posterior.values())).shape[:2])
        if doubt is None and self.min_ess < min(100, count / 20):
            doubt = (
                f"{count} draws are worth only {self.min_ess:.0f} independent ones, with an "
                f"acceptance rate of {self.acceptance:.2g}"
            )
        if doubt is not None:
            warnings.warn(doubt, DoubtfulEstimateWarning, stacklevel=4)
        return self


def _parts(values: np.ndarray) -> tuple[Tensor, ...]:
    """`chains x draws x d` views of a few parameters at a time, so that no copy is large."""
    return torch.from_numpy(values).reshape(*values.shape[:2], -1).split(256, -1)
