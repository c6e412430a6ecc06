"""The options of `boop bvar`."""

from __future__ import annotations

import argparse

from botorch_boop.cli.arguments import values
from botorch_boop.cli.arguments.shared import add_file_options, add_search_options

ERROR_CHOICES = ("normal", "t", "sv", "t-sv", "auto")
SIGMA_PRIORS = ("improper", "proper")


def add_options(command: argparse.ArgumentParser) -> None:
    add_file_options(command, "built-in US data")
    which = command.add_mutually_exclusive_group()
    which.add_argument("--preset", choices=["medium", "large"], help="the paper's FRED-QD models")
    which.add_argument("--model", metavar="TOML", help="a model file: transforms, priors, regimes")
    command.add_argument(
        "--print-model", action="store_true", help="print a model file to start from"
    )
    command.add_argument(
        "--columns",
        type=values.names,
        metavar="A,B",
        help="the series (default: every column of numbers)",
    )
    command.add_argument(
        "--lags", type=values.lags, metavar="N", help="the lags: a number (default: 2), or auto"
    )
    _add_model_options(command)
    command.add_argument(
        "--objective",
        choices=["evidence", "score"],
        help="what to maximise: the marginal likelihood (the default), or the predictive score",
    )
    command.add_argument(
        "--holdout",
        type=values.count,
        metavar="N",
        help="the last rows, for --objective score (default: a quarter)",
    )
    command.add_argument(
        "--shrinkage",
        choices=["common", "series"],
        help="one lambda2 (the default), or one for each series",
    )
    command.add_argument(
        "--hyperprior",
        type=values.positive,
        metavar="SD",
        help="pull the series' log lambda2 together, with this prior sd; 0.5 is a start",
    )
    command.add_argument(
        "--integrate",
        action="store_true",
        help="average the forecasts and the evidence over the hyperparameters' posterior",
    )
    _add_forecast_options(command)
    command.add_argument(
        "--fix",
        type=values.assignments,
        action=values.Merge,
        default={},
        metavar="nu=8,rho=0.9",
        help="hold these hyperparameters",
    )
    command.add_argument(
        "--burn-in",
        type=values.limited("burn_in"),
        metavar="N",
        help="the sweeps that each chain discards (default: until it has settled)",
    )
    command.add_argument(
        "--at",
        type=values.lambdas,
        metavar="L1,L2,L3",
        help="hold the lambdas, or all the hyperparameters",
    )
    command.add_argument(
        "--method",
        choices=["boop", "paper"],
        help="'paper' takes the published search, box and estimator, for comparison",
    )
    add_search_options(command)
    add = command.add_argument_group("figures").add_argument
    add("--title", metavar="TEXT", help="a heading for the round's figures")
    add("--window", type=values.window, metavar="2015:2026Q4", help="the dates that they show")
    command.set_defaults(seed=None)  # A model file may have one.


def _add_model_options(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("the model")
    group.add_argument(
        "--errors",
        choices=ERROR_CHOICES,
        help="t: fat tails; sv: stochastic volatility; auto: the best (default: normal)",
    )
    group.add_argument(
        "--sigma-prior",
        choices=SIGMA_PRIORS,
        help="the prior of the errors' covariance (default: improper, if the sample allows)",
    )
    group.add_argument(
        "--deterministic",
        type=values.names,
        metavar="A,B",
        help="columns that move the steady state (default: those of 0s and 1s)",
    )
    group.add_argument(
        "--shift", action="append", default=[], metavar="DATE", help="the steady state shifts here"
    )
    group.add_argument(
        "--foreign", type=values.names, metavar="A,B", help="series that the others do not affect"
    )


def _add_forecast_options(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("forecasts")
    add = group.add_argument
    add(
        "--horizon",
        type=values.limited("horizon"),
        metavar="N",
        help="the periods to forecast (default: 12, or 8 in an evaluation)",
    )
    add(
        "--draws",
        type=values.limited("draws"),
        metavar="N",
        help="the posterior draws (default: 4000, or 500 in an evaluation)",
    )
    add(
        "--condition",
        type=values.path,
        action="append",
        default=[],
        metavar="NAME[:UNITS][@DATE]=4,4.25",
        help="a series' next values, as modelled or in the UNITS level, yoy, annual or "
        "annual_growth; an empty one is free",
    )
    add(
        "--shocks",
        type=values.names,
        metavar="A,B",
        help="the only shocks that may meet the conditions",
    )
    add(
        "--event",
        dest="events",
        action="append",
        metavar="'NAME[:UNITS]<0 for 2'",
        help="give the probability of this event",
    )
    add(
        "--sign",
        dest="signs",
        action="append",
        metavar="policy=rate+,prices-",
        help="identify a shock by the signs of its responses, and not by Cholesky",
    )
    add(
        "--sign-periods",
        type=values.limited("sign_periods"),
        metavar="N",
        help="the periods for which the signs hold (default: 1)",
    )
    add(
        "--impact",
        type=values.assignments,
        action=values.Merge,
        metavar="SHOCK=0.25",
        help="scale a shock so that it moves its own series by this much at once",
    )
    add("--cumulative", action="store_true", help="sum the responses of differenced series")
    group.add_argument("--stationary", action="store_true", help="drop the explosive draws")
    group.add_argument(
        "--responses-at",
        metavar="DATE",
        help="size the shocks by this date's volatility (default: the average)",
    )
    add = command.add_argument_group("evaluation").add_argument
    add(
        "--evaluate",
        type=values.count,
        metavar="N",
        help="score the forecasts from the last N origins",
    )
    add(
        "--retune",
        type=values.count,
        default=8,
        metavar="N",
        help="tune again at every N origins (default: 8)",
    )
