"""Posterior draws, and what a forecaster makes of them."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from estimators._checks import Numbers, read_table, seeded_generator, whole_number
from estimators.advice import advise
from estimators.bvar import structure
from estimators.bvar.calendar import future_index, periods_a_year, place
from estimators.bvar.conditions import Conditions
from estimators.bvar.forecasts import Simulation
from estimators.bvar.limits import MOST_PERIODS, most_unasked_draws, require_path_size
from estimators.bvar.parameters import Parameters
from estimators.bvar.rows import by_dates
from estimators.bvar.signs import Signs, draws_needed, require_enough, rotations
from estimators.bvar.tables import LEVELS, quantiles, quantiles_by_period
from estimators.bvar.units import YEARLY, factor
from estimators.estimate import DoubtfulEstimateWarning

# Fewer stationary draws than this give no bands worth having.
_FEWEST_DRAWS = 40
_OUTLYING_SIZE = 3
_OTHERS = "other shocks"
_GROWTH_RATES = "use the growth rates of series that trend"


class Source(NamedTuple):
    """How some draws were made, so that more can be."""

    sample: Callable[..., PosteriorDraws]
    seed: int
    stationary: bool = False

    def __call__(self, count: int) -> PosteriorDraws:
        with warnings.catch_warnings():  # That has been said.
            warnings.filterwarnings("ignore", "the data are far", DoubtfulEstimateWarning)
            draws = self.sample(self.seed, draws=count)
        return draws.stationary() if self.stationary else draws


@dataclass(frozen=True, eq=False)
class PosteriorDraws(Parameters):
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
        identification: After ``with_signs``, its ``accepted`` is the share of rotations kept,
            and ``distinct`` how many distinct draws these are worth.

    Example:
        >>> from estimators.bvar import SteadyStateBVAR
        >>> data = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
        >>> model = SteadyStateBVAR(data, lags=1, steady_state_mean=0, steady_state_sd=1)
        >>> list(model.sample((0.2, 0.5, 1.0), seed=0, draws=100).forecast(4).columns)
        ['5%', '16%', 'median', '84%', '95%']
    """

    _source: Source | None = field(default=None, repr=False, kw_only=True)

    @property
    def explosive_share(self) -> float:
        """The share of draws with a root on or outside the unit circle, and so no steady state."""
        return int((self.largest_root >= 1).sum()) / len(self.coefficients)

    def take(self, rows: Tensor) -> PosteriorDraws:
        """Some of the draws. No more like them can be made."""
        return replace(super().take(rows), _source=None)

    def stationary(self) -> PosteriorDraws:
        """The draws that are not explosive: the posterior under a prior that rules those out."""
        keep = self.largest_root < 1
        if keep.sum() < min(_FEWEST_DRAWS, len(keep)):
            raise ValueError(
                advise(
                    f"only {int(keep.sum())} of {len(keep)} draws are stationary",
                    draws="take more draws",
                    growth_rates=_GROWTH_RATES,
                )
            )
        source = self._source and self._source._replace(stationary=True)
        return replace(self.take(keep), _source=source)

    def with_signs(self, signs: Signs, *, periods: int = 1, seed: int = 0) -> PosteriorDraws:
        """Draws whose shocks are identified by the signs of their responses, and not by Cholesky.

        Responses, decompositions and scenarios then use these shocks. A draw counts by how easily
        it meets the signs, so the unconditional forecast changes too. If few draws can meet them,
        up to 25 times as many are made.

        Args:
            signs: For each shock, the sign of some series' responses, as in
                ``{"policy": {"rate": "+", "inflation": "-"}}``. A shock that must move a foreign
                series is a foreign one.
            periods: How many periods they hold for, from the impact on.
            seed: For the rotations.
        """
        plain, periods = replace(self, identification=None), whole_number("periods", periods, 1)
        generator = seeded_generator(seed, self.covariance.device)
        count, model = len(self.covariance), self.model
        rows, identification = rotations(plain, signs, periods, generator, count)
        needed = min(draws_needed(rows, count), most_unasked_draws(len(model.names), model.lags))
        if needed > count and self._source is not None:
            plain = self._source(needed)
            rows, identification = rotations(plain, signs, periods, generator, count)
        require_enough(identification, len(rows), count)
        return replace(plain.take(rows), identification=identification)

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

    def steady_state_summary(self, levels: Sequence[float] = LEVELS) -> pd.DataFrame:
        """Ψ, with a row for each (series, term)."""
        return quantiles(self.steady_state, levels, series=self.model.names, term=self.model.terms)

    def long_run(
        self, deterministic: Numbers | None = None, levels: Sequence[float] = LEVELS
    ) -> pd.DataFrame:
        """Each series' steady state Ψx, at ``1 x q`` terms x; by default at the last row's."""
        last = self.model.deterministic[-1:]
        terms = last if deterministic is None else self._future_terms(1, deterministic)
        table = quantiles(self.steady_state @ terms.mT, levels, series=self.model.names)
        return table.set_axis(table.index.get_level_values(0))

    def forecast(
        self,
        horizon: int,
        *,
        deterministic: Numbers | None = None,
        conditions: Conditions | None = None,
        shocks: Sequence[str] | None = None,
        units: str = "model",
        levels: Sequence[float] = LEVELS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The predictive distribution, with a row for each (series, date).

        If the data's last rows are ragged they come first, with what was released and the rest
        filled in.

        Args:
            horizon: How many periods after the data's last row.
            deterministic: The ``horizon x q`` future terms. By default the last ones stay, which
                suits a constant and regime dummies; a trend or seasons must be passed. A table
                goes by its columns' names and by any dates.
            conditions: For some series, the values that they will take. A list starts after the
                data's last row, and NaN leaves a period free. A dict or a Series goes by its dates,
                which may be those of unreleased cells. A key such as ``("gdp", "level")`` gives
                other units. Conditions move the shocks, but not the parameters or the volatility.
            shocks: The only ones that move to meet the conditions. The default is all.
            units: ``"model"``; ``"level"``, with the model's transforms undone; ``"yoy"``, the
                change over a year; ``"annual"``, each calendar year's average level; or
                ``"annual_growth"``, the change in that. Changes of series in logs are in per cent.
            levels: Of the intervals.
            seed: For the future shocks.

        Warns:
            DoubtfulEstimateWarning: If most draws are explosive.
        """
        future = self._simulation(horizon, deterministic, conditions, shocks, seed)
        return future.quantiles(units, levels)

    def paths(
        self,
        horizon: int,
        *,
        deterministic: Numbers | None = None,
        conditions: Conditions | None = None,
        shocks: Sequence[str] | None = None,
        units: str = "model",
        seed: int = 0,
    ) -> pd.DataFrame:
        """A predictive path for each draw: rows (draw, date), and a column for each series.

        The arguments are those of ``forecast``. A scenario starts from the same shocks as the
        baseline with its ``seed``, so the difference between their paths is its effect.
        """
        future = self._simulation(horizon, deterministic, conditions, shocks, seed)
        require_path_size(len(self.covariance), horizon, len(self.model.names))
        values = future.values(units, smooth=False).mT
        axes = range(len(values)), future.labels(units)
        index = pd.MultiIndex.from_product(axes, names=["draw", "date"])
        return pd.DataFrame(values.flatten(0, 1).cpu().numpy(), index, self.model.names, copy=False)

    def difference(
        self,
        horizon: int,
        *,
        conditions: Conditions,
        shocks: Sequence[str] | None = None,
        deterministic: Numbers | None = None,
        units: str = "model",
        levels: Sequence[float] = LEVELS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A scenario less its baseline, draw by draw, with the rows and arguments of ``forecast``.

        The bands also hold the baseline's own uncertainty about the series that are imposed.
        """
        require_path_size(len(self.covariance), horizon, len(self.model.names))
        scenario = self._simulation(horizon, deterministic, conditions, shocks, seed)
        baseline = self._simulation(horizon, deterministic, None, None, seed)
        gaps = scenario.values(units, smooth=False) - baseline.values(units, smooth=False)
        return quantiles(gaps, levels, series=self.model.names, date=scenario.labels(units))

    def probability(
        self,
        series: str,
        horizon: int,
        *,
        below: float = math.inf,
        above: float = -math.inf,
        periods: int = 1,
        deterministic: Numbers | None = None,
        conditions: Conditions | None = None,
        shocks: Sequence[str] | None = None,
        units: str = "model",
        seed: int = 0,
    ) -> pd.DataFrame:
        """The probability that a series is ``below`` or ``above`` a value, ``periods`` in a row.

        Two quarters of contraction are ``below=0, periods=2``. The data count towards such a run.
        For each date, the column ``at`` is for a run that ends then, and ``by`` for one that has
        ended by then, at a date that had not been released. The rest is as in ``forecast``.
        """
        if series not in self.model.names:
            raise ValueError(f"{series} is not among {', '.join(self.model.names)}")
        if not above < below or (above, below) == (-math.inf, math.inf):
            raise ValueError("pass below or above; with both, above must be the smaller")
        before = whole_number("periods", periods, 1) - 1
        rows = before * ((periods_a_year(self.model.index) or 1) if units in YEARLY else 1)
        future = self._simulation(horizon, deterministic, conditions, shocks, seed, rows)
        dates, column = future.labels(units), self.model.names.index(series)
        values = future.values(units, True, before, [column])[:, 0]
        if values.shape[1] < len(dates) + periods - 1 or values.isnan().any():
            raise ValueError(f"a run of {periods} periods reaches further back than is known")
        runs = ((above < values) & (values < below)).unfold(1, periods, 1).all(-1)
        new = runs & ~future.is_released(column, units)
        table = torch.stack([runs, new.cummax(1).values], -1).double().mean(0).cpu().numpy()
        return pd.DataFrame(table, dates.rename("date"), ["at", "by"])

    def plausibility(
        self,
        horizon: int,
        *,
        conditions: Conditions,
        shocks: Sequence[str] | None = None,
        deterministic: Numbers | None = None,
        seed: int = 0,
    ) -> pd.Series:
        """How far the shocks must move to meet a scenario. The arguments are ``forecast``'s.

        ``size`` is the length of that move and ``largest_shock`` its largest part, in sds and as
        medians over the draws. ``probability`` is the chance that those shocks would by themselves
        go as far as that ``size``, in the conditions' directions. Below about 0.05, the model does
        not believe the scenario.
        """
        return self._simulation(horizon, deterministic, conditions, shocks, seed).plausibility()

    def impulse_responses(
        self,
        horizon: int,
        levels: Sequence[float] = LEVELS,
        *,
        at: Hashable | None = None,
        cumulative: bool | Sequence[str] = False,
        impact: Mapping[str, float] | None = None,
    ) -> pd.DataFrame:
        """Responses to shocks of one sd, with a row for each (shock, response, horizon).

        A Cholesky shock moves its own series and later ones on impact, so the order of the series
        matters. Foreign series count as first.

        Args:
            horizon: The last period after the impact.
            levels: Of the intervals.
            at: If rows differ in scale, shocks have τ = 1 and the sample's average h, or the h of
                the row with this label. The table's ``attrs["volatility"]`` says so.
            cumulative: The series whose responses are summed over time, or True for all. For the
                transform ``"growth"`` the sum is the level's response, in per cent.
            impact: For some shocks, by how much they move their own series on impact. Under sign
                restrictions that is the first series that they name.
        """
        model, names, (scale, said) = self.model, self.model.names, self._scale(at)
        summed = (
            names
            if cumulative is True
            else [cumulative]
            if isinstance(cumulative, str)
            else cumulative or ()
        )
        if unknown := set(summed) - set(names):
            raise ValueError(
                f"cumulative names {unknown.pop()}, which is not among {', '.join(names)}"
            )
        self.among_shocks(list(impact := impact or {}))
        steps, columns = range(whole_number("horizon", horizon, 0, MOST_PERIODS) + 1), []
        for shock, column in zip(self.shocks, (self.impact * scale).split(1, -1), strict=False):
            if shock in impact:
                own = shock if self.identification is None else self.identification.shocks[shock]
                column = column * impact[shock] / column[:, [names.index(own)]]
            columns.append(column)
        weights = {
            names.index(k): 100 / factor("growth", model.index, k)
            if model.transforms[k] == "growth"
            else 1.0
            for k in summed
        }
        periods = structure.responses(self, torch.cat(columns, -1), len(steps), weights)
        table = quantiles_by_period(
            periods, levels, shock=self.shocks, response=names, horizon=steps
        )
        extra = {"cumulative": list(summed), "impact": dict(impact)}
        table.attrs = said | {key: value for key, value in extra.items() if value}
        return table

    def variance_decomposition(
        self, horizon: int, levels: Sequence[float] = LEVELS, *, mean: bool = False
    ) -> pd.DataFrame:
        """Each shock's share in the error of the forecast h steps ahead, at a steady volatility.

        The rows are (shock, response, horizon), from horizon 1. Each draw's shares add up to 1, but
        medians need not. With ``mean`` there is one column, of means, which do.
        """
        steps = range(1, whole_number("horizon", horizon, 1, MOST_PERIODS) + 1)
        shares, names = structure.variance_shares(self, horizon), self.model.names
        axes = {"shock": [*self.shocks, _OTHERS][: len(names)], "response": names, "horizon": steps}
        if not mean:
            return quantiles_by_period(shares, levels, **axes)
        means = (each.mean(0, keepdim=True) for each in shares)
        return quantiles_by_period(means, (), **axes).rename(columns={"median": "mean"})

    def historical_decomposition(self) -> pd.DataFrame:
        """The part of each series at each date that is due to each cause.

        The rows are (series, date). The columns are the shocks, the ``steady state``, and the
        ``first rows``, whose effect fades. They are posterior means, so they add up to the data.

        Warns:
            DoubtfulEstimateWarning: If a few explosive draws may dominate those means.
        """
        model, dates = self.model, self.model.index[self.model.lags :]
        if float(self.largest_root.max().log()) * len(dates) > math.log(1 + len(self.covariance)):
            message = advise(
                "a few explosive draws may dominate the means",
                stationary="drop them with stationary()",
            )
            warnings.warn(message, DoubtfulEstimateWarning, stacklevel=2)
        others = [_OTHERS] * (len(self.shocks) < len(model.names))
        index = pd.MultiIndex.from_product([model.names, dates], names=["series", "date"])
        parts = structure.history(self).flatten(0, 1).cpu().numpy()
        return pd.DataFrame(parts, index, [*self.shocks, *others, "steady state", "first rows"])

    def structural_shocks(self, levels: Sequence[float] = LEVELS) -> pd.DataFrame:
        """The shocks behind the sample, in sds at its average volatility: rows (shock, date)."""
        shocks = (structure.past_shocks(self) / self._scale(None)[0])[..., : len(self.shocks)]
        return quantiles(
            shocks.mT, levels, shock=self.shocks, date=self.model.index[self.model.lags :]
        )

    def volatility(self, levels: Sequence[float] = LEVELS) -> pd.DataFrame:
        """exp(h / 2) over its sample average, with a row for each date.

        The column ``size`` is the median of that times √τ: how large the row's shocks were. An
        ``outlier`` has a size above 3.
        """
        if (latent := self.latent) is None or latent.errors.is_normal:
            raise ValueError(
                advise("normal errors have one volatility", errors='use errors="t-sv"')
            )
        h = latent.log_volatility - latent.log_volatility.mean(1, keepdim=True)
        table = quantiles((h / 2).exp(), levels, date=self.model.index[self.model.lags :])
        size = ((h + latent.log_tail) / 2).exp().median(0).values.cpu().numpy()
        table = table.set_axis(table.index.get_level_values(0))
        return table.assign(size=size, outlier=size > _OUTLYING_SIZE)

    def _simulation(
        self,
        horizon: int,
        deterministic: Numbers | None,
        conditions: Conditions | None,
        shocks: Sequence[str] | None,
        seed: int,
        past: int = 0,
    ) -> Simulation:
        dates = future_index(self.model.index, whole_number("horizon", horizon, 1, MOST_PERIODS))
        terms = self._future_terms(horizon, by_dates(deterministic, dates))
        simulation = Simulation(self, terms, conditions, shocks, seed, past)
        if self.explosive_share > 0.5:
            warnings.warn(
                advise(
                    f"{self.explosive_share:.0%} of the draws are explosive, so the forecasts do "
                    "not return to the steady state",
                    growth_rates=_GROWTH_RATES,
                    stationary="keep the other draws alone with stationary()",
                ),
                DoubtfulEstimateWarning,
                stacklevel=3,
            )
        return simulation

    def _scale(self, at: Hashable | None) -> tuple[Tensor, dict[str, str]]:
        """exp(h / 2) on average or at one date, ``draws x 1 x 1``; and that in words."""
        if (latent := self.latent) is None or latent.errors.is_normal:
            return self.covariance.new_ones(1, 1, 1), {}
        h, dates = latent.log_volatility, self.model.index[self.model.lags :]
        if at is None:
            level, said = h.mean(1), "the sample's average volatility"
        elif (row := place(at, dates)) is None:
            raise ValueError(f"at must be one row from {dates[0]} to {dates[-1]}, not {at}")
        else:
            level, said = h[:, row], f"the volatility of {at}"
        return (level / 2).exp()[:, None, None], {"volatility": said}

    def _future_terms(self, horizon: int, given: Numbers | None) -> Tensor:
        past = self.model.deterministic
        if given is None:
            if ((past.diff(dim=0) != 0).double().mean(0) > 0.1).any():
                raise ValueError("the deterministic terms vary often; pass their future values")
            return past[-1:].expand(horizon, -1)
        if isinstance(given, pd.DataFrame):
            given = _in_order(given.rename(columns=str), self.model.terms)
        terms, _ = read_table("deterministic", given, prefix="x", device=past.device)
        if terms.shape != (horizon, past.shape[1]):
            raise ValueError(
                f"deterministic must be {horizon} x {past.shape[1]}, not {tuple(terms.shape)}"
            )
        return terms


def _in_order(table: pd.DataFrame, terms: Sequence[str]) -> pd.DataFrame:
    """The columns by name. Other names go by their places, unless one of them says otherwise."""
    if set(table.columns) == set(terms):
        return table[list(terms)]
    for name, term in zip(table.columns, terms, strict=False):
        if name != term and name in terms:
            raise ValueError(f"the columns of deterministic must be {', '.join(terms)}")
    return table
