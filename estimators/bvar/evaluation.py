"""Forecasting from past origins with only what was known then, and scoring the results."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from estimators._checks import Numbers, whole_number
from estimators.bvar import paths, scores
from estimators.bvar.blocks import Blocks
from estimators.bvar.elsewhere import recording, repeat, results
from estimators.bvar.errors import ERRORS
from estimators.bvar.forecasts import Simulation
from estimators.bvar.hyperparameters import CUSTOMARY
from estimators.bvar.model import SteadyStateBVAR
from estimators.estimate import DoubtfulEstimateWarning

TUNED = "tuned"
Tune = Callable[[SteadyStateBVAR], Numbers]


@dataclass(frozen=True, eq=False)
class ForecastEvaluation:
    """What ``evaluate`` returns.

    Attributes:
        forecasts: A row for each (model, series, horizon, origin), with the ``outcome``, the point
            ``forecast``, its ``log_score``, its ``crps``, and the ``pit``: the probability that it
            gave to values below the outcome.
        hyperparameters: A row for each origin at which they were tuned.
    """

    forecasts: pd.DataFrame = field(repr=False)
    hyperparameters: pd.DataFrame

    def scores(self) -> pd.DataFrame:
        """A row for each (model, series, horizon), over the origins.

        The columns are ``rmse``, the mean ``log_score`` and ``crps``, and the coverage of the 68%
        and 90% intervals. Those that start with ``p_`` are Diebold and Mariano's p-values for a
        difference from the tuned model.
        """
        table = self.forecasts.assign(rmse=lambda t: (t["forecast"] - t["outcome"]) ** 2)
        groups, rows = dict(list(table.groupby(level=[0, 1, 2], sort=False))), {}
        for (model, series, horizon), own in groups.items():
            losses = own[["rmse", "log_score", "crps"]]
            row = losses.mean().to_dict() | {"rmse": losses["rmse"].mean() ** 0.5}
            for level in (68, 90):
                row[f"coverage_{level}"] = ((own["pit"] - 0.5).abs() < level / 200).mean()
            for name in losses:
                gaps = own[name].to_numpy() - groups[TUNED, series, horizon][name].to_numpy()
                row[f"p_{name}"] = scores.diebold_mariano(gaps, horizon)
            rows[model, series, horizon] = row
        return pd.DataFrame.from_dict(rows, "index").rename_axis(table.index.names[:3])


def evaluate(
    model: SteadyStateBVAR,
    tune: Tune,
    *,
    origins: int,
    horizon: int = 8,
    retune: int = 8,
    fixed: Sequence[Sequence[float]] = CUSTOMARY,
    rebuild: Callable[[int], SteadyStateBVAR] | None = None,
    draws: int = 500,
    seed: int = 0,
    executor: Any = None,
    journal: str | PathLike[str] | None = None,
    label: str = "",
    progress: bool | None = None,
) -> ForecastEvaluation:
    """Forecast from each of the last origins, beside fixed λs, an AR and a random walk.

    The data are today's, so revisions are ignored. Deterministic terms count as known ahead.

    Args:
        model: The model on the whole sample.
        tune: Gives the hyperparameters for a model on a shorter one.
        origins: How many. The last is the row before the last.
        horizon: The most periods ahead.
        retune: ``tune`` is called at every so many origins. Each origin is estimated again.
        fixed: The λs to compare with. They share any tuned ν, ρ and σ.
        rebuild: Gives the model on the first so many rows of ``model.data``. By default the priors
            stay as they are, so pass this if yours came from the data.
        draws: Of the posterior, at each origin.
        seed: The same seed gives the same forecasts.
        executor: A ``concurrent.futures.Executor`` or a Dask ``Client``. ``tune`` must then pickle.
        journal, label: A file that keeps what is finished, so that the same call resumes; and any
            text that identifies ``tune`` and ``rebuild`` in it.
        progress: Whether to show a progress bar. The default shows one in a terminal.

    Warns:
        Warning: Whatever a tuning or a fit warned of, even in a worker or before a resumption.

    Example:
        >>> data = torch.randn(60, 2, generator=torch.Generator().manual_seed(0))
        >>> model = SteadyStateBVAR(data, lags=1, steady_state_mean=0, steady_state_sd=1)
        >>> found = evaluate(model, lambda past: (0.05, 0.5, 1), origins=6, horizon=2, draws=50)
        >>> found.scores().index.unique("model").tolist()
        ['tuned', '(0.1, 0.5, 1)', '(0.2, 0.5, 1)', 'AR', 'random walk']
    """
    for name, value in {"origins": origins, "horizon": horizon, "retune": retune}.items():
        whole_number(name, value, 1)
    last, rebuild = len(model.data), partial(_checked, rebuild or model.until, model)
    if origins >= model.observations:
        raise ValueError(f"there cannot be {origins} origins in {model.observations} observations")
    try:
        rebuild(last - origins)
    except ValueError as error:
        raise ValueError(f"at the first origin, {model.index[-origins - 1]}, {error}") from None
    job = _Job(model, rebuild, tune, [tuple(each) for each in fixed], horizon, draws, seed)
    starts = range(last - origins, last, retune)
    blocks = {start: range(start, min(start + retune, last)) for start in starts}
    settings = [label, origins, horizon, retune, job.fixed, draws, seed]
    bar = tqdm(total=origins, unit=" origins", disable=None if progress is None else not progress)
    with Blocks(journal, model, settings) as done, bar:
        bar.update(sum(len(blocks[start]) for start in done.found))
        said: set[str] = set()
        for earlier in done.found.values():
            repeat(earlier.get("warnings", []), said)
        due = {start: rows for start, rows in blocks.items() if start not in done.found}
        for start, result in results(job, due, executor):
            done.add(start, result)
            repeat(result["warnings"], said)
            bar.update(len(blocks[start]))
    return job.tables(blocks, done.found)


def _checked(
    rebuild: Callable[[int], SteadyStateBVAR], whole: SteadyStateBVAR, rows: int
) -> SteadyStateBVAR:
    """A model that ends elsewhere would be stale, or would know the future."""
    past, end = rebuild(rows), whole.index[rows - 1]
    if past.index[-1] != end:
        raise ValueError(f"rebuild({rows}) must end in {end}, and not in {past.index[-1]}")
    if (past.names, past.terms) != (whole.names, whole.terms):
        raise ValueError("the model has other series or terms; take fewer origins")
    return past


@dataclass(frozen=True)
class _Job:
    """One tuning, and the origins that use it. An origin is given by its number of rows."""

    whole: SteadyStateBVAR
    rebuild: Callable[[int], SteadyStateBVAR]
    tune: Tune
    fixed: list[tuple[float, ...]]
    horizon: int
    draws: int
    seed: int

    def __call__(self, origins: range) -> dict[str, Any]:
        with recording() as caught:
            tuned = np.asarray(self.tune(self.rebuild(origins[0])), dtype=float).tolist()
            found = [self._origin(rows, tuned).tolist() for rows in origins]
        return {"tuned": tuned, "scores": found, "warnings": caught}

    def tables(self, blocks: Mapping[int, range], found: Mapping[int, Any]) -> ForecastEvaluation:
        whole, origins = self.whole, [rows for block in blocks.values() for rows in block]
        values = np.array(
            [each for start in blocks for each in found[start]["scores"]], dtype=float
        )
        models = [TUNED, *(f"({', '.join(f'{v:g}' for v in at)})" for at in self.fixed)]
        axes: dict[str, Any] = {"model": [*models, "AR", "random walk"], "series": whole.names}
        axes |= {
            "horizon": range(1, self.horizon + 1),
            "origin": whole.index[np.array(origins) - 1],
        }
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        columns = ["outcome", *scores.COLUMNS]
        table = pd.DataFrame(np.moveaxis(values, 0, -2).reshape(-1, len(columns)), index, columns)
        tuned = [found[start]["tuned"] for start in blocks]
        names = list(whole.bounds) if len(tuned[0]) == len(whole.bounds) else None
        dates = whole.index[np.array(list(blocks)) - 1].rename("origin")
        return ForecastEvaluation(
            table[table["outcome"].notna()], pd.DataFrame(tuned, dates, names)
        )

    def _origin(self, rows: int, tuned: list[float]) -> np.ndarray:
        """``models x n x horizon x columns``, with NaN beyond the data."""
        whole, past = self.whole, self.rebuild(rows)
        ahead = min(self.horizon, len(whole.data) - rows)
        # A model on fewer rows may have centred a term otherwise.
        shift = past.deterministic[-1] - whole.deterministic[rows - 1]
        terms, outcome = whole.deterministic[rows:][:ahead] + shift, whole.data[rows:][:ahead].T
        rest = tuned[len(tuned) - len(ERRORS[past.errors]) :]
        laws = [
            self._law(past, at, terms, rows) for at in (tuned, *([*at, *rest] for at in self.fixed))
        ]
        series = pd.DataFrame(past.data.cpu().numpy()).interpolate().to_numpy().T
        for rule in (
            lambda y: scores.autoregression(y, past.lags, ahead),
            lambda y: scores.random_walk(y, ahead),
        ):
            laws.append(np.array([rule(values) for values in series]).transpose(1, 0, 2)[:, None])
        seen = outcome.cpu().numpy()
        found = [np.dstack([seen, scores.score(mean, sd, seen)]) for mean, sd in laws]
        return np.pad(
            found, [(0, 0), (0, 0), (0, self.horizon - ahead), (0, 0)], constant_values=np.nan
        )

    def _law(
        self, past: SteadyStateBVAR, at: Numbers, terms: torch.Tensor, rows: int
    ) -> np.ndarray:
        """Each draw's normal forecast, given its scales: means and sds, ``draws x n x h``."""
        seed, ahead = self.seed * len(self.whole.data) + rows, len(terms)
        with warnings.catch_warnings():  # The scores themselves show what outliers do.
            warnings.filterwarnings("ignore", "the data are far", DoubtfulEstimateWarning)
            draws = past.sample(at, seed, draws=self.draws)
        future = Simulation(draws, terms, None, None, seed + 1).future
        # Each draw has its own missing cells, so it can go on from the last row.
        lags, scales = past.lags, future.scales[:, -ahead:]
        recent = draws.filled(lags) - past.deterministic[-lags:] @ draws.steady_state.mT
        future = future._replace(
            recent=recent, steady_state=future.steady_state[..., -ahead:], scales=scales
        )
        mean = future.paths(recent.new_zeros(ahead, *draws.covariance.shape[:2], 1))[:, :, 0]
        squares = paths.responses(draws.coefficients, draws.impact, ahead).square().sum(2)
        variances = [
            squares[..., : h + 1].flip(-1) @ scales[:, : h + 1, None] ** 2 for h in range(ahead)
        ]
        return torch.stack([mean, torch.cat(variances, -1).sqrt()]).cpu().numpy()
