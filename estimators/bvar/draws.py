"""Posterior draws, and what a forecaster makes of them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from estimators._checks import Numbers, read_table, seeded_generator, whole_number
from estimators.distributions import standard_normal

_LEVELS = (0.68, 0.9)


class Sample(Protocol):
    """What draws need to know of their model: the data, and its labels."""

    lags: int
    data: Tensor
    deterministic: Tensor
    names: tuple[str, ...]
    terms: tuple[str, ...]
    index: pd.Index


@dataclass(frozen=True, eq=False)
class PosteriorDraws:
    """Draws in the data's units. Draw i comes from chain ``i % chains``.

    Summaries have the median and the ends of central intervals at each of ``levels`` as columns,
    such as ``5%`` and ``95%``. They have no mean, which a few explosive draws would ruin.

    Attributes:
        coefficients: ``draws x lags x n x n``. Entry ``[:, l - 1, r, j]`` multiplies lag l of
            series j in equation r.
        covariance: Σ, ``draws x n x n``.
        steady_state: Ψ, ``draws x n x q``.
        model: The model that they are from.

    Example:
        >>> from estimators.bvar import SteadyStateBVAR
        >>> data = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
        >>> model = SteadyStateBVAR(data, lags=1, steady_state_mean=0, steady_state_sd=1)
        >>> list(model.sample((0.2, 0.5, 1.0), seed=0, draws=100).forecast(4).columns)
        ['5%', '16%', 'median', '84%', '95%']
    """

    coefficients: Tensor = field(repr=False)
    covariance: Tensor = field(repr=False)
    steady_state: Tensor = field(repr=False)
    model: Sample

    @cached_property
    def explosive_share(self) -> float:
        """The share of draws with a root on or outside the unit circle, and so no steady state."""
        _, lags, n, _ = self.coefficients.shape
        explosive = 0
        for part in self.coefficients.split(64):
            shift = torch.eye((lags - 1) * n, lags * n).to(part).expand(len(part), -1, -1)
            companion = torch.cat([part.transpose(1, 2).flatten(2), shift], 1)
            explosive += int((torch.linalg.eigvals(companion).abs().amax(1) >= 1).sum())
        return explosive / len(self.coefficients)

    def to_frame(self) -> pd.DataFrame:
        """A row a draw, with columns such as ``lag1[equation, series]``."""
        names, lags = self.model.names, range(1, self.model.lags + 1)
        blocks = [
            ("steady_state", self.model.terms),
            *((f"lag{i}", names) for i in lags),
            ("covariance", names),
        ]
        columns = [
            f"{block}[{a}, {b}]"
            for block, right in blocks
            for a, b in itertools.product(names, right)
        ]
        values = torch.cat(
            [each.flatten(1) for each in (self.steady_state, self.coefficients, self.covariance)], 1
        )
        return pd.DataFrame(values.cpu().numpy(), columns=columns).rename_axis("draw")

    def steady_state_summary(self, levels: Sequence[float] = _LEVELS) -> pd.DataFrame:
        """Ψ, with a row for each (series, term)."""
        return _quantiles(self.steady_state, levels, series=self.model.names, term=self.model.terms)

    def forecast(
        self,
        horizon: int,
        *,
        deterministic: Numbers | None = None,
        levels: Sequence[float] = _LEVELS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The predictive distribution, with a row for each (series, date).

        Args:
            horizon: How many periods ahead.
            deterministic: The ``horizon x q`` future terms. By default the last ones stay, which
                suits a constant and regime dummies; a trend or seasons must be passed.
            levels: Of the intervals.
            seed: For the future shocks.
        """
        model, device = self.model, self.covariance.device
        terms = self._future_terms(whole_number("horizon", horizon, 1), deterministic)
        recent = (
            model.data[-model.lags :] - model.deterministic[-model.lags :] @ self.steady_state.mT
        )
        noise = standard_normal(
            (horizon, *self.covariance.shape[:2], 1), seeded_generator(seed, device)
        )
        shocks = torch.linalg.cholesky(self.covariance) @ noise
        path = self._propagate(list(recent[..., None].unbind(1)), shocks)[:, :, 0]
        values = path + self.steady_state @ terms.mT
        return _quantiles(
            values, levels, series=model.names, date=future_index(model.index, horizon)
        )

    def impulse_responses(self, horizon: int, levels: Sequence[float] = _LEVELS) -> pd.DataFrame:
        """Responses to Cholesky shocks of one sd, with a row for each (shock, response, horizon).

        A shock moves its own series and later ones on impact, so the order of the series matters.
        """
        names, root = self.model.names, torch.linalg.cholesky(self.covariance)
        steps, tables = range(whole_number("horizon", horizon, 0) + 1), []
        for name, impact in zip(names, root.split(1, -1), strict=True):
            nothing = torch.zeros_like(impact)
            path = self._propagate([nothing] * self.model.lags, [impact, *[nothing] * horizon])
            tables.append(_quantiles(path, levels, shock=[name], response=names, horizon=steps))
        return pd.concat(tables)

    def _propagate(self, past: list[Tensor], shocks: Tensor | list[Tensor]) -> Tensor:
        """Run the VAR on from ``draws x n x 1`` deviations, to ``draws x n x 1 x steps``."""
        for shock in shocks:
            lagged = (
                matrix @ past[-lag] for lag, matrix in enumerate(self.coefficients.unbind(1), 1)
            )
            past = [*past, sum(lagged, shock)]
        return torch.stack(past[self.model.lags :], -1)

    def _future_terms(self, horizon: int, given: Numbers | None) -> Tensor:
        past = self.model.deterministic
        if given is None:
            if ((past.diff(dim=0) != 0).double().mean(0) > 0.1).any():
                raise ValueError("the deterministic terms vary often; pass their future values")
            return past[-1:].expand(horizon, -1)
        terms, _ = read_table("deterministic", given, prefix="x", device=past.device)
        if terms.shape != (horizon, past.shape[1]):
            raise ValueError(
                f"deterministic must be {horizon} x {past.shape[1]}, not {tuple(terms.shape)}"
            )
        return terms


def future_index(index: pd.Index, horizon: int) -> pd.Index:
    """The labels that follow ``index``; or 1, 2, ... steps ahead, if it has no pattern."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=horizon)
    if isinstance(index, pd.DatetimeIndex):
        step = index.inferred_freq or (index[1:] - index[:-1]).median()
        return pd.date_range(index[-1], periods=horizon + 1, freq=step)[1:]
    steps = np.arange(1, horizon + 1)
    if pd.api.types.is_numeric_dtype(index):
        return pd.Index(index[-1] + steps * np.median(np.diff(index)).astype(index.dtype))
    return pd.Index(steps)


def _quantiles(draws: Tensor, levels: Sequence[float], **axes: Any) -> pd.DataFrame:
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must be between 0 and 1, such as 0.9, not {levels}")
    shares = sorted({0.5, *((1 + sign * level) / 2 for level in levels for sign in (-1, 1))})
    columns = ["median" if share == 0.5 else f"{100 * share:g}%" for share in shares]
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pd.DataFrame(
        np.quantile(draws.flatten(1).cpu().numpy(), shares, axis=0).T, index, columns
    )
