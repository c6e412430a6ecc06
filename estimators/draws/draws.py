"""Posterior draws by name."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from estimators.draws.diagnostics import effective_size, split_rhat
from estimators.estimate import DoubtfulEstimateWarning


@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws by name.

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
        """A row a parameter: its mean with a Monte Carlo error, sd, quantiles and diagnostics.

        `ess` is the effective sample size. `r_hat` is near 1 if the chains agree.
        """
        rows = []
        for part in (part for values in self.posterior.values() for part in _parts(values)):
            x = part.flatten(0, 1).numpy()
            ends = np.quantile(x, [0.025, 0.975], axis=0)
            rows.append([x.mean(0), x.std(0, ddof=1), *ends, split_rhat(part).numpy()])
        ess = np.concatenate([values.ravel() for values in self.ess.values()])
        mean, sd, low, high, r_hat = np.hstack(rows)
        columns = {"mean": mean, "stderr": sd / ess**0.5, "sd": sd, "2.5%": low, "97.5%": high}
        names = row_names({name: x.shape[2:] for name, x in self.posterior.items()}, self.labels)
        return pd.DataFrame({**columns, "ess": ess, "r_hat": r_hat}, index=names)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own object, with their labels as coordinates."""
        return self._to_arviz({})

    def _to_arviz(self, others: dict[str, Any]) -> Any:
        import arviz

        groups = {"posterior": self.posterior, **others}
        coords = {f"{k}_dim_0": labels for k, labels in self.labels.items() if k in self.posterior}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords)
        return arviz.from_dict(groups, coords=coords)

    def _checked(self, doubt: str | None = None) -> Self:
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


def row_names(shapes: Mapping[str, Sequence[int]], labels: Mapping[str, list[str]]) -> list[str]:
    """A name for each entry of some arrays, such as `fixed[intercept]` or `x[0, 1]`."""
    names = []
    for name, shape in shapes.items():
        axes: list[Sequence[Any]] = [range(size) for size in shape]
        axes[:1] = [labels[name]] if name in labels else axes[:1]
        places = (", ".join(map(str, place)) for place in itertools.product(*axes))
        names += [f"{name}[{place}]" if place else name for place in places]
    return names


def _parts(values: np.ndarray) -> tuple[Tensor, ...]:
    """`chains x draws x d` views of a few parameters at a time, so that no copy is large."""
    return torch.from_numpy(values).reshape(*values.shape[:2], -1).split(256, -1)
