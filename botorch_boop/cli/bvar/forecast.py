"""From tuned hyperparameters to the tables that a forecaster wants."""

from __future__ import annotations

import math
import warnings
from argparse import Namespace
from typing import Any

import pandas as pd

from botorch_boop.cli.bvar.model_file import ModelSpec
from botorch_boop.cli.bvar.terms import deterministic_terms
from botorch_boop.cli.names import among
from botorch_boop.cli.report import note
from botorch_boop.cli.sample import between
from botorch_boop.cli.tables import Table
from estimators import DoubtfulEstimateWarning
from estimators.bvar import PosteriorDraws, SteadyStateBVAR
from estimators.bvar.paths import read_conditions


class Forecaster:
    """It is made before the search, so that a slip in its options costs none."""

    def __init__(
        self, model: SteadyStateBVAR, table: Table, spec: ModelSpec, args: Namespace
    ) -> None:
        self._args, self._stationary = args, spec.stationary
        self._terms = deterministic_terms(table, spec, model.index, args.horizon)[-args.horizon :]
        for name, path in args.condition:
            spec.series[among(name, spec.series, "--condition")].path = path
        self.conditions = {name: entry.path for name, entry in spec.series.items() if entry.path}
        read_conditions(self.conditions, model.names, args.horizon)
        self._responses_at = None
        if (date := args.responses_at) is not None:
            dates = model.index[model.lags :]
            dates = dates[between(dates, date, date)]
            if spec.errors not in ("sv", "t-sv", "auto") or dates.empty:
                raise ValueError(
                    "--responses-at needs a date in the sample, and --errors sv or t-sv"
                )
            self._responses_at = dates[-1]

    def sample(self, model: SteadyStateBVAR, at: Any, summary: dict[str, Any]) -> PosteriorDraws:
        """The draws, at one set of hyperparameters or over rows of them.

        Their explosive share goes into the summary.
        """

        def draw(count: int) -> PosteriorDraws:
            with warnings.catch_warnings():  # Outliers were named before the search.
                warnings.filterwarnings("ignore", "the data are far", DoubtfulEstimateWarning)
                args = self._args
                return model.sample(at, args.seed, draws=count, burn_in=args.burn_in)

        draws = draw(self._args.draws)
        summary["explosive_share"] = share = draws.explosive_share
        if not self._stationary:
            return draws
        if share > 0.25:
            draws = draw(math.ceil(self._args.draws / max(0.1, 1 - share)))
        try:
            draws = draws.stationary()
        except ValueError as error:
            warnings.warn(f"all draws are kept, since {error}", stacklevel=1)
        else:
            note(f"the tables are from {len(draws.covariance):,} stationary draws")
        return draws

    def tables(self, draws: PosteriorDraws) -> dict[str, pd.DataFrame]:
        horizon, seed = self._args.horizon, self._args.seed
        tables = {
            "steady_state": draws.steady_state_summary(),
            "long_run": draws.long_run(self._terms[-1:]),
            "forecast": draws.forecast(
                horizon, deterministic=self._terms, conditions=self.conditions, seed=seed
            ),
            "impulse_responses": draws.impulse_responses(horizon, at=self._responses_at),
        }
        if tables["impulse_responses"].attrs:
            tables["volatility"] = draws.volatility()
        return tables
