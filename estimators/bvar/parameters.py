"""Posterior draws of a BVAR's parameters, and what follows from each draw alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from estimators.bvar.errors import Errors


class Sample(Protocol):
    """What draws need to know of their model: the data, and its labels."""

    lags: int
    data: Tensor
    levels: Tensor
    transforms: Mapping[str, str]
    deterministic: Tensor
    names: tuple[str, ...]
    terms: tuple[str, ...]
    foreign: tuple[str, ...]
    index: pd.Index
    errors: str

    def history(self, units: str = "model") -> pd.DataFrame: ...


class Latent(NamedTuple):
    """The missing cells (``draws x M``, row by row), and h and log τ (``draws x T``)."""

    errors: Errors
    cells: Tensor
    log_volatility: Tensor
    log_tail: Tensor


class Identification(NamedTuple):
    """Sign restrictions that each draw meets.

    Attributes:
        rotation: ``draws x n x n``. It turns the Cholesky shocks into the named ones, and others.
        shocks: Each name, with the first series that its restrictions mention.
        accepted: The share of the rotations that met them.
        distinct: How many distinct draws of the parameters these are worth, by Kish's formula.
    """

    rotation: Tensor
    shocks: Mapping[str, str]
    accepted: float
    distinct: int = 0


@dataclass(frozen=True, eq=False)
class Parameters:
    """See ``PosteriorDraws``."""

    coefficients: Tensor = field(repr=False)
    covariance: Tensor = field(repr=False)
    steady_state: Tensor = field(repr=False)
    model: Sample
    latent: Latent | None = field(default=None, repr=False)
    identification: Identification | None = field(default=None, repr=False)

    @property
    def shocks(self) -> tuple[str, ...]:
        """The names of the shocks that are identified."""
        return (
            self.model.names if self.identification is None else tuple(self.identification.shocks)
        )

    @cached_property
    def impact(self) -> Tensor:
        """Each shock's effect on impact, ``draws x n x n``, with the named ones' columns first."""
        names = self.model.names
        order = sorted(range(len(names)), key=lambda j: names[j] not in self.model.foreign)
        back = np.argsort(order).tolist()
        root = torch.linalg.cholesky(self.covariance[:, order][:, :, order])[:, back][:, :, back]
        return root if self.identification is None else root @ self.identification.rotation

    @cached_property
    def largest_root(self) -> Tensor:
        _, lags, n, _ = self.coefficients.shape
        roots = []
        for part in self.coefficients.split(64):
            shift = torch.eye((lags - 1) * n, lags * n).to(part).expand(len(part), -1, -1)
            companion = torch.cat([part.transpose(1, 2).flatten(2), shift], 1)
            roots.append(torch.linalg.eigvals(companion).abs().amax(1))
        return torch.cat(roots)

    def take(self, rows: Tensor) -> Self:
        """Some of the draws."""
        latent, found = self.latent, self.identification
        return replace(
            self,
            coefficients=self.coefficients[rows],
            covariance=self.covariance[rows],
            steady_state=self.steady_state[rows],
            latent=latent and Latent(latent.errors.of_draws(rows), *(v[rows] for v in latent[1:])),
            identification=found and found._replace(rotation=found.rotation[rows]),
        )

    def among_shocks(self, names: Sequence[str] | None) -> Tensor:
        """Which columns of ``impact`` these are. None stands for all."""
        chosen = torch.full_like(self.covariance[0, 0], names is None, dtype=torch.bool)
        for name in [names] if isinstance(names, str) else names or ():
            if name not in self.shocks:
                raise ValueError(
                    f"there is no shock {name}; the shocks are {', '.join(self.shocks)}"
                )
            chosen[self.shocks.index(name)] = True
        return chosen

    def filled(self, count: int) -> Tensor:
        """The end of the data, with each draw's missing cells, ``draws x count x n``."""
        rows = self.model.data[-count:].repeat(len(self.covariance), 1, 1)
        if self.latent is not None and (gaps := rows[0].isnan()).any():
            rows[:, gaps] = self.latent.cells[:, -int(gaps.sum()) :]
        return rows

    def scales(self, rows: int, horizon: int, generator: torch.Generator) -> Tensor:
        """The shocks' scales in the last ``rows``, and simulated after them, ``draws x steps``."""
        if (latent := self.latent) is None or latent.errors.is_normal:
            return self.covariance.new_ones(1).expand(len(self.covariance), rows + horizon)
        logs = latent.log_volatility + latent.log_tail
        future = latent.errors.future_scales(latent.log_volatility[:, -1], horizon, generator)
        return torch.cat([(logs[:, logs.shape[1] - rows :] / 2).exp(), future.T], 1)
