"""Posterior draws by name."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from estimators.draws.diagnostics import bulk_size, effective_size, split_rhat
from estimators.estimate import DoubtfulEstimateWarning

# A larger R-hat gets a warning. In short chains, chance alone can add the second over their length.
_R_HAT, _SHORT = 1.05, 20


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
        """Each parameter's bulk effective sample size, over all chains, as ArviZ has it."""
        return self._of_each(bulk_size)

    @property
    def min_ess(self) -> float:
        """The least of `ess`."""
        return min(float(values.min()) for values in self.ess.values())

    def to_frame(self) -> pd.DataFrame:
        """A row a parameter: its mean with a Monte Carlo error, sd, quantiles and diagnostics.

        `ess` is the bulk effective sample size, and `r_hat` is near 1 if the chains agree. They are
        those of Vehtari and others (2021). `stderr` is ArviZ's `mcse_mean`.
        """
        rows = []
        for part in (part for values in self.posterior.values() for part in _parts(values)):
            x = part.flatten(0, 1).numpy()
            ends = np.quantile(x, [0.025, 0.975], axis=0)
            rows.append([x.mean(0), x.std(0, ddof=1), *ends, effective_size(part).numpy()])
        (mean, sd, low, high, size), ess, r_hat = np.hstack(rows), _flat(self.ess), self._r_hat
        columns = {"mean": mean, "stderr": sd / size**0.5, "sd": sd, "2.5%": low, "97.5%": high}
        return pd.DataFrame({**columns, "ess": ess, "r_hat": r_hat}, index=self._names())

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own object, with their labels as coordinates.

        ArviZ cannot hold some names. So `chain` becomes `chain_`, `draw` `draw_`, and `k/n` `k_n`.
        """
        return self._to_arviz({})

    def _to_arviz(self, others: dict[str, Any]) -> Any:
        import arviz

        names = _for_arviz(self.posterior)
        groups = {"posterior": {names[k]: x for k, x in self.posterior.items()}, **others}
        coords = {f"{names[k]}_dim_0": labels for k, labels in self.labels.items() if k in names}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords)
        return arviz.from_dict(groups, coords=coords)

    @cached_property
    def _r_hat(self) -> np.ndarray:
        return _flat(self._of_each(split_rhat))

    def _of_each(self, diagnostic: Callable[[Tensor], Tensor]) -> dict[str, np.ndarray]:
        return {
            name: torch.cat([*map(diagnostic, _parts(values))]).numpy().reshape(values.shape[2:])
            for name, values in self.posterior.items()
        }

    def _names(self) -> list[str]:
        return row_names({name: x.shape[2:] for name, x in self.posterior.items()}, self.labels)

    def _checked(self, doubt: str | None = None) -> Self:
        """Warn of `doubt`, or if the chains hardly moved or disagree, and return the draws."""
        chains, draws = next(iter(self.posterior.values())).shape[:2]
        r_hat = np.nan_to_num(self._r_hat, posinf=np.inf)
        worth = self.min_ess if r_hat.any() else 1.0
        if doubt is None and worth < min(100, chains * draws / 20):
            doubt = (
                f"{chains * draws} draws are worth only {worth:.0f} independent ones, with an "
                f"acceptance rate of {self.acceptance:.2g}"
            )
        if doubt is None and r_hat.max() > max(_R_HAT, 1 + _SHORT / draws):
            doubt = (
                f"the chains disagree on {self._names()[r_hat.argmax()]} (R-hat "
                f"{r_hat.max():.2f}); take more draws"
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


def _for_arviz(names: Collection[str]) -> dict[str, str]:
    taken, found = {"chain", "draw", *(f"{name}_dim_0" for name in names)}, dict[str, str]()
    for name in names:
        new = name.replace("/", "_")
        while new in taken or (new != name and new in names):
            new += "_"
        taken.add(found.setdefault(name, new))
    return found


def _flat(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([values.ravel() for values in arrays.values()])


def _parts(values: np.ndarray) -> tuple[Tensor, ...]:
    """`chains x draws x d` views of a few parameters at a time, so that no copy is large."""
    return torch.from_numpy(values).reshape(*values.shape[:2], -1).split(256, -1)
