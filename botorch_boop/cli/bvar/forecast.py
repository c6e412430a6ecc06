"""From tuned hyperparameters to the tables of a forecast round."""

from __future__ import annotations

import math
import warnings
from argparse import Namespace
from contextlib import suppress
from typing import Any

import pandas as pd

from botorch_boop.cli.advice import with_options
from botorch_boop.cli.bvar.model_file import ModelSpec
from botorch_boop.cli.bvar.scenario import add_condition, in_words, read_event, read_signs
from botorch_boop.cli.report import note
from botorch_boop.tables import Table
from botorch_boop.tables.names import among
from botorch_boop.tables.sample import between
from botorch_boop.tables.terms import deterministic_terms
from estimators import DoubtfulEstimateWarning
from estimators.bvar import PosteriorDraws, SteadyStateBVAR
from estimators.bvar.calendar import future_index, periods_a_year
from estimators.bvar.conditions import read_conditions
from estimators.bvar.forecasts import timeline_of
from estimators.bvar.limits import require_draw_size, require_path_size
from estimators.bvar.units import DIFFERENCED, YEARLY

HORIZON, DRAWS = 12, 4000
Tables = dict[str, pd.DataFrame]


class Forecaster:
    """It is made before the search, so that a slip in its options costs none."""

    def __init__(
        self, model: SteadyStateBVAR, table: Table, spec: ModelSpec, args: Namespace
    ) -> None:
        self._args, self._spec, self._horizon = args, spec, spec.horizon or HORIZON
        horizon, names = self._horizon, model.names
        require_draw_size(spec.draws or DRAWS, len(names), model.lags)
        require_path_size(spec.draws or DRAWS, horizon, len(names))
        spans = model.index, future_index(model.index, horizon)
        terms = deterministic_terms(table, spec.regimes, spec.deterministic, *spans)
        self._terms = terms[-horizon:]
        self._conditions = self._read_conditions(model)
        table.notes += in_words(self._conditions, model, horizon)
        self._signs = read_signs(spec.signs, names)
        self._events = [read_event(text, names) for text in spec.events]
        for event in self._events:
            timeline_of(model, horizon).labels(event.settings["units"])
            table.notes.append(event.in_words(model))
        shocks = list(self._signs) or names
        self._shocks = [among(name, shocks, "--shocks") for name in spec.shocks] or None
        self._impact = {among(name, shocks, "--impact"): size for name, size in spec.impact.items()}
        if self._shocks and not self._conditions:
            raise ValueError("--shocks says which shocks meet a --condition, and there is none")
        self._responses_at = None
        if (date := spec.responses_at) is not None:
            dates = model.index[model.lags :]
            dates = dates[between(dates, date, date)]
            if spec.errors not in ("sv", "t-sv", "auto") or dates.empty:
                raise ValueError(
                    "--responses-at needs a date in the sample, and --errors sv or t-sv"
                )
            self._responses_at = dates[-1]

    def sample(self, model: SteadyStateBVAR, at: Any, summary: dict[str, Any]) -> PosteriorDraws:
        """The draws, at one set of hyperparameters or over rows of them.

        Their explosive share, and that of the rotations accepted, go into the summary.
        """
        args, spec, wanted = self._args, self._spec, self._spec.draws or DRAWS

        def draw(count: int) -> PosteriorDraws:
            with warnings.catch_warnings():  # Outliers were named before the search.
                warnings.filterwarnings("ignore", "the data are far", DoubtfulEstimateWarning)
                return model.sample(at, args.seed, draws=count, burn_in=args.burn_in)

        draws = draw(wanted)
        summary["explosive_share"] = share = draws.explosive_share
        if spec.stationary:
            draws = draw(math.ceil(wanted / max(0.1, 1 - share))) if share > 0.25 else draws
            try:
                draws = draws.stationary()
            except ValueError as error:
                warnings.warn(f"all draws are kept, since {with_options(error)}", stacklevel=1)
            else:
                note(f"the tables are from {len(draws.covariance):,} stationary draws")
        if self._signs:
            draws = draws.with_signs(self._signs, periods=spec.sign_periods or 1, seed=args.seed)
            assert draws.identification is not None
            summary["rotations_accepted"] = draws.identification.accepted
            summary["distinct_draws"] = draws.identification.distinct
            note("the signs favour the draws that meet them, so they change the baseline too")
        return draws

    def outlook(self, draws: PosteriorDraws, summary: dict[str, Any]) -> Tables:
        """The tables that are printed. The scenario and the events go into the summary."""
        horizon, settings = self._horizon, self._settings()
        tables = {
            "long_run": draws.long_run(self._terms[-1:]),
            "forecast": draws.forecast(horizon, **settings),
        }
        if self._conditions:
            tables["baseline"] = draws.forecast(horizon, **self._settings(scenario=False))
            summary["plausibility"] = draws.plausibility(horizon, **settings).to_dict()
        if self._events:
            each = {
                event.text: draws.probability(event.series, horizon, **event.settings, **settings)
                for event in self._events
            }
            tables["events"] = pd.concat(each, names=["event"])
            summary["events"] = {text: float(table["by"].iloc[-1]) for text, table in each.items()}
        if level := draws.impulse_responses(0, at=self._responses_at).attrs.get("volatility"):
            summary["responses_at"] = level
        return tables

    def details(self, draws: PosteriorDraws) -> Tables:
        """The tables that only `--out` has."""
        horizon, model = self._horizon, draws.model
        summed = [
            k for k, v in model.transforms.items() if v in DIFFERENCED and self._spec.cumulative
        ]
        steady = draws
        with suppress(ValueError):  # Explosive draws would dominate the decomposition's means.
            steady = draws.stationary()
        tables = {
            "steady_state": draws.steady_state_summary(),
            "paths": draws.paths(horizon, **self._settings()),
            "impulse_responses": draws.impulse_responses(
                horizon, at=self._responses_at, cumulative=summed, impact=self._impact
            ),
            "variance_decomposition": draws.variance_decomposition(horizon).join(
                draws.variance_decomposition(horizon, mean=True)
            ),
            "historical_decomposition": steady.historical_decomposition(),
            "shocks": draws.structural_shocks(),
        }
        if "volatility" in tables["impulse_responses"].attrs:
            tables["volatility"] = draws.volatility()
        if self._conditions:
            tables["difference"] = draws.difference(horizon, **self._settings())
        for units in self._other_units(draws):
            tables[f"forecast_{units}"] = draws.forecast(horizon, units=units, **self._settings())
            if self._conditions:
                baseline = self._settings(scenario=False)
                tables[f"baseline_{units}"] = draws.forecast(horizon, units=units, **baseline)
                gaps = draws.difference(horizon, units=units, **self._settings())
                tables[f"difference_{units}"] = gaps
        return tables

    def _other_units(self, draws: PosteriorDraws) -> list[str]:
        model, year = draws.model, periods_a_year(draws.model.index) or 1
        units = ["level"] * any(each != "level" for each in model.transforms.values())
        return units + ["yoy"] * (year > 1) + [*YEARLY] * (1 < year <= self._horizon)

    def _settings(self, scenario: bool = True) -> dict[str, Any]:
        always = {"deterministic": self._terms, "seed": self._args.seed}
        return always | (
            {"conditions": self._conditions, "shocks": self._shocks} if scenario else {}
        )

    def _read_conditions(self, model: SteadyStateBVAR) -> dict[Any, Any]:
        """Those of the options replace the model file's on the same series, and join it."""
        spec, given, stored = self._spec, dict[Any, Any](), dict[Any, Any]()
        for text in self._args.condition:
            add_condition(given, text, model, self._horizon)
        replaced, kept = {name for name, _ in given}, []
        for text in spec.conditions:
            add_condition(one := dict[Any, Any](), text, model, self._horizon)
            if next(iter(one))[0] not in replaced:
                add_condition(stored, text, model, self._horizon)
                kept.append(text)
        for name, entry in spec.series.items():
            entry.path = [] if name in replaced else entry.path
            stored |= {(name, "model"): entry.path} if entry.path else {}
        for text, ((name, units), path) in zip(self._args.condition, given.items(), strict=True):
            if units == "model" and isinstance(path, list):
                spec.series[name].path = path
            else:
                kept.append(text)
        spec.conditions = kept
        read_conditions(stored | given, timeline_of(model, self._horizon), self._horizon)
        return stored | given
