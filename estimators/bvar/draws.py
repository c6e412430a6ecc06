"""Posterior draws, and what a forecaster makes of them."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from estimators._checks import Numbers, read_table, seeded_generator, whole_number
from estimators.bvar import paths
from estimators.bvar.errors import Errors
from estimators.distributions import standard_normal
from estimators.estimate import DoubtfulEstimateWarning

_LEVELS = (0.68, 0.9)
# Fewer stationary draws than this give no bands worth having.
_FEWEST_DRAWS = 40
_OUTLYING_SIZE = 3


class Sample(Protocol):
    """What draws need to know of their model: the data, and its labels."""

    lags: int
    data: Tensor
    deterministic: Tensor
    names: tuple[str, ...]
    terms: tuple[str, ...]
    foreign: tuple[str, ...]
    index: pd.Index


class Latent(NamedTuple):
    """The missing cells (``draws x M``, row by row), and h and log τ (``draws x T``)."""

    errors: Errors
    cells: Tensor
    log_volatility: Tensor
    log_tail: Tensor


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
        latent: The other unknowns, if it has missing cells or errors that are not normal.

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
    latent: Latent | None = field(default=None, repr=False)

    @property
    def explosive_share(self) -> float:
        """The share of draws with a root on or outside the unit circle, and so no steady state."""
        return int(self._explosive.sum()) / len(self.coefficients)

    def stationary(self) -> PosteriorDraws:
        """The draws that are not explosive: the posterior under a prior that rules those out."""
        keep, latent = ~self._explosive, self.latent
        if keep.sum() < min(_FEWEST_DRAWS, len(keep)):
            raise ValueError(
                f"only {int(keep.sum())} of {len(keep)} draws are stationary; take more draws, or "
                "use the growth rates of series that trend"
            )
        if latent is not None:
            latent = Latent(latent.errors.of_draws(keep), *(each[keep] for each in latent[1:]))
        kept = self.coefficients[keep], self.covariance[keep], self.steady_state[keep]
        return PosteriorDraws(*kept, self.model, latent)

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

    def long_run(
        self, deterministic: Numbers | None = None, levels: Sequence[float] = _LEVELS
    ) -> pd.DataFrame:
        """Each series' steady state Ψx, at ``1 x q`` terms x; by default at the last row's."""
        last = self.model.deterministic[-1:]
        terms = last if deterministic is None else self._future_terms(1, deterministic)
        table = _quantiles(self.steady_state @ terms.mT, levels, series=self.model.names)
        return table.set_axis(table.index.get_level_values(0))

    def forecast(
        self,
        horizon: int,
        *,
        deterministic: Numbers | None = None,
        conditions: Mapping[str, Numbers] | None = None,
        levels: Sequence[float] = _LEVELS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The predictive distribution, with a row for each (series, date).

        If the data's last rows are ragged they come first, with what was released and the rest
        filled in.

        Args:
            horizon: How many periods after the data's last row.
            deterministic: The ``horizon x q`` future terms. By default the last ones stay, which
                suits a constant and regime dummies; a trend or seasons must be passed.
            conditions: For some series, the values that they will take from the first of those
                periods on; NaN leaves one free. They move the shocks, but not the parameters or
                the volatility.
            levels: Of the intervals.
            seed: For the future shocks.

        Warns:
            DoubtfulEstimateWarning: If most draws are explosive.
        """
        model, generator = self.model, seeded_generator(seed, self.covariance.device)
        terms = self._future_terms(whole_number("horizon", horizon, 1), deterministic)
        wanted = paths.read_conditions(
            {} if conditions is None else conditions, model.names, horizon
        )
        if self.explosive_share > 0.5:
            warnings.warn(
                f"{self.explosive_share:.0%} of the draws are explosive, so the forecasts do not "
                "return to the steady state. Use the growth rates of series that trend, or keep "
                "the other draws alone with stationary()",
                DoubtfulEstimateWarning,
                stacklevel=2,
            )
        recent = (
            self._last_rows(model.lags) - model.deterministic[-model.lags :] @ self.steady_state.mT
        )
        noise = standard_normal((horizon, *self.covariance.shape[:2]), generator)
        root, scales = torch.linalg.cholesky(self.covariance), torch.ones_like(noise[..., 0])
        if (latent := self.latent) is not None:
            scales = latent.errors.future_scales(latent.log_volatility[:, -1], horizon, generator)

        def simulate(noise: Tensor) -> Tensor:
            shocks = root @ (noise * scales[..., None])[..., None]
            path = paths.propagate(self.coefficients, list(recent[..., None].unbind(1)), shocks)
            return path[:, :, 0] + self.steady_state @ terms.mT

        values, wanted = simulate(noise), wanted.to(noise)
        if not wanted.isnan().all():
            change = paths.least_change(self.coefficients, root, scales, wanted - values)
            values = simulate(noise + change).where(wanted.isnan(), wanted)
        dates = future_index(model.index, horizon)
        if ragged := int(model.data.isnan().any(1).flip(0).cumprod(0).sum()):
            values = torch.cat([self._last_rows(ragged).mT, values], 2)
            dates = model.index[-ragged:].append(dates)
        return _quantiles(values, levels, series=model.names, date=dates)

    def impulse_responses(
        self, horizon: int, levels: Sequence[float] = _LEVELS, *, at: Hashable | None = None
    ) -> pd.DataFrame:
        """Responses to Cholesky shocks of one sd, with a row for each (shock, response, horizon).

        A shock moves its own series and later ones on impact, so the order of the series matters.
        Foreign series count as first. If rows differ in scale, shocks have τ = 1 and the sample's
        average h, or the h of the row labelled ``at``. The table's ``attrs["volatility"]`` says so.
        """
        model, covariance, said = self.model, self.covariance, {}
        if (latent := self.latent) is not None and not latent.errors.is_normal:
            h, dates = latent.log_volatility, model.index[model.lags :]
            if at is not None and not (at in dates and isinstance(dates.get_loc(at), int)):
                raise ValueError(f"at must be one row from {dates[0]} to {dates[-1]}, not {at}")
            level = h.mean(1) if at is None else h[:, dates.get_loc(at)]
            covariance = covariance * level.exp()[:, None, None]
            said["volatility"] = (
                "the sample's average volatility" if at is None else f"the volatility of {at}"
            )
        names = model.names
        order = sorted(range(len(names)), key=lambda j: names[j] not in model.foreign)
        back = np.argsort(order).tolist()
        root = torch.linalg.cholesky(covariance[:, order][:, :, order])[:, back][:, :, back]
        steps, tables = range(whole_number("horizon", horizon, 0) + 1), []
        for name, impact in zip(names, root.split(1, -1), strict=True):
            path = paths.responses(self.coefficients, impact, len(steps))
            tables.append(_quantiles(path, levels, shock=[name], response=names, horizon=steps))
        table = pd.concat(tables)
        table.attrs = said
        return table

    def volatility(self, levels: Sequence[float] = _LEVELS) -> pd.DataFrame:
        """exp(h / 2) over its sample average, with a row for each date.

        The column ``size`` is the median of that times √τ: how large the row's shocks were. An
        ``outlier`` has a size above 3.
        """
        if (latent := self.latent) is None or latent.errors.is_normal:
            raise ValueError('normal errors have one volatility; use errors="t-sv"')
        h = latent.log_volatility - latent.log_volatility.mean(1, keepdim=True)
        table = _quantiles((h / 2).exp(), levels, date=self.model.index[self.model.lags :])
        size = ((h + latent.log_tail) / 2).exp().median(0).values.cpu().numpy()
        table = table.set_axis(table.index.get_level_values(0))
        return table.assign(size=size, outlier=size > _OUTLYING_SIZE)

    @cached_property
    def _explosive(self) -> Tensor:
        _, lags, n, _ = self.coefficients.shape
        explosive = []
        for part in self.coefficients.split(64):
            shift = torch.eye((lags - 1) * n, lags * n).to(part).expand(len(part), -1, -1)
            companion = torch.cat([part.transpose(1, 2).flatten(2), shift], 1)
            explosive.append(torch.linalg.eigvals(companion).abs().amax(1) >= 1)
        return torch.cat(explosive)

    def _last_rows(self, count: int) -> Tensor:
        """The end of the data, with each draw's missing cells, ``draws x count x n``."""
        rows = self.model.data[-count:].repeat(len(self.covariance), 1, 1)
        if self.latent is not None and (gaps := rows[0].isnan()).any():
            rows[:, gaps] = self.latent.cells[:, -int(gaps.sum()) :]
        return rows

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
