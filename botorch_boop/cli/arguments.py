"""The command line's grammar. Nothing heavy is imported here, so `--help` answers at once."""

from __future__ import annotations

import argparse
import csv
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

ERROR_CHOICES = ("normal", "t", "sv", "t-sv", "auto")
SIGMA_PRIORS = ("improper", "proper")
# Each is far above real use. They stand here so that a refusal need not wait for torch.
LIMITS = {
    "horizon": 2000,
    "draws": 1_000_000,
    "burn_in": 1_000_000,
    "sign_periods": 200,
    "substeps": 10_000,
    "workers": 1024,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"boop: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    boop = _Parser(prog="boop", description="Maximise a likelihood that must be simulated.")
    commands = boop.add_subparsers(dest="command", required=True)

    about = "tune a steady-state BVAR's Minnesota prior by marginal likelihood"
    bvar = commands.add_parser("bvar", help=about, description=about)
    _add_file_options(bvar, "built-in US data")
    which = bvar.add_mutually_exclusive_group()
    which.add_argument("--preset", choices=["medium", "large"], help="the paper's FRED-QD models")
    which.add_argument("--model", metavar="TOML", help="a model file: transforms, priors, regimes")
    bvar.add_argument("--print-model", action="store_true", help="print a model file to start from")
    bvar.add_argument(
        "--columns",
        type=_names,
        metavar="A,B",
        help="the series (default: every column of numbers)",
    )
    bvar.add_argument(
        "--lags", type=_lags, metavar="N", help="the lags: a number (default: 2), or auto"
    )
    _add_model_options(bvar)
    bvar.add_argument(
        "--objective",
        choices=["evidence", "score"],
        default="evidence",
        help="what to maximise: the marginal likelihood (the default), or the predictive score",
    )
    bvar.add_argument(
        "--holdout",
        type=_count,
        metavar="N",
        help="the last rows, for --objective score (default: a quarter)",
    )
    bvar.add_argument(
        "--shrinkage",
        choices=["common", "series"],
        default="common",
        help="one lambda2 (the default), or one for each series",
    )
    bvar.add_argument(
        "--hyperprior",
        type=_positive,
        metavar="SD",
        help="pull the series' log lambda2 together, with this prior sd; 0.5 is a start",
    )
    bvar.add_argument(
        "--integrate",
        action="store_true",
        help="average the forecasts and the evidence over the hyperparameters' posterior",
    )
    _add_forecast_options(bvar)
    bvar.add_argument(
        "--fix",
        type=_values,
        action=_Merge,
        default={},
        metavar="nu=8,rho=0.9",
        help="hold these hyperparameters",
    )
    bvar.add_argument(
        "--burn-in",
        type=_limited("burn_in"),
        metavar="N",
        help="the sweeps that each chain discards (default: until it has settled)",
    )
    bvar.add_argument(
        "--at",
        type=_lambdas,
        metavar="L1,L2,L3",
        help="hold the lambdas, or all the hyperparameters",
    )
    bvar.add_argument(
        "--method",
        choices=["boop", "paper"],
        default="boop",
        help="'paper' takes the published search, box and estimator, for comparison",
    )
    _add_search_options(bvar)
    bvar.set_defaults(seed=None)  # A model file may have one.

    about = "fit a diffusion by simulated maximum likelihood"
    sde = commands.add_parser("sde", help=about, description=about)
    _add_file_options(sde, "built-in prices")
    sde.add_argument(
        "--model",
        choices=["ou", "cir", "ckls", "gbm", "cev"],
        default="cev",
        help="the diffusion (default: cev)",
    )
    sde.add_argument(
        "--column", metavar="NAME", help="the series (default: Adj Close, Close or the only one)"
    )
    sde.add_argument(
        "--dt", type=_time_step, help="years between rows (default: by the dates, or 1/252)"
    )
    _add_inference_options(sde)
    sde.add_argument(
        "--proposal",
        choices=["lamperti", "bridge", "pedersen", "exact"],
        help="how paths are simulated (default: lamperti, where it works)",
    )
    sde.add_argument(
        "--substeps",
        type=_limited("substeps"),
        metavar="K",
        help="steps between two observations (default: enough for a small bias)",
    )
    sde.add_argument(
        "--method", choices=["boop", "skbo"], default="boop", help="'skbo' is the published search"
    )
    _add_search_options(sde)

    about = "maximise any program that prints lines 'boop: VALUE [STDERR [EFFORT]]'"
    usage = "boop run --bound NAME=LOW:HIGH[:log] ... [options] -- PROGRAM [ARGS]"
    _add_run_options(commands.add_parser("run", help=about, description=about, usage=usage))
    return boop


def _add_run_options(command: argparse.ArgumentParser) -> None:
    command.set_defaults(method="boop")
    add = command.add_argument
    add(
        "--bound",
        type=_bound,
        action="append",
        required=True,
        metavar="a=0:5",
        help="a parameter and its range; add :log for a log scale",
    )
    add(
        "--plausible",
        type=_bound,
        action="append",
        default=[],
        metavar="a=1:2",
        help="where to start looking; with it a bound may be inf",
    )
    add(
        "--constraint",
        action="append",
        default=[],
        metavar="'a+2*b<=1'",
        help="a linear inequality that every point keeps to",
    )
    add("--minimize", action="store_true", help="search downhill")
    add("--x0", type=_values, metavar="a=1,b=2", help="a point to start from")
    add("--timeout", type=_positive, metavar="S", help="the most seconds to wait for an estimate")
    add("--tolerance", type=_positive, metavar="X", help="how near the top will do (default: 0.05)")
    add("--max-effort", type=_positive, metavar="X", help="the most effort for one evaluation")
    add("--budget", type=_positive, metavar="X", help="the most effort for the whole search")
    add("--intervals", action="store_true", help="profile intervals, if it is a log likelihood")
    _add_inference_options(command)
    _add_search_options(command)
    add("program", nargs=argparse.REMAINDER, help="started as PROGRAM ARGS a=1.5 b=0.2 seed=123")


def _add_inference_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--posterior", action="store_true", help="also draw from the posterior, under a flat prior")
    add("--level", type=_level, default=0.95, help="the intervals' probability (default: 0.95)")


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
        type=_names,
        metavar="A,B",
        help="columns that move the steady state (default: those of 0s and 1s)",
    )
    group.add_argument(
        "--shift", action="append", default=[], metavar="DATE", help="the steady state shifts here"
    )
    group.add_argument(
        "--foreign", type=_names, metavar="A,B", help="series that the others do not affect"
    )


def _add_forecast_options(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("forecasts")
    add = group.add_argument
    add(
        "--horizon",
        type=_limited("horizon"),
        metavar="N",
        help="the periods to forecast (default: 12, or 8 in an evaluation)",
    )
    add(
        "--draws",
        type=_limited("draws"),
        metavar="N",
        help="the posterior draws (default: 4000, or 500 in an evaluation)",
    )
    add(
        "--condition",
        type=_path,
        action="append",
        default=[],
        metavar="NAME[:UNITS][@DATE]=4,4.25",
        help="a series' next values, as modelled or in the UNITS level, yoy, annual or "
        "annual_growth; an empty one is free",
    )
    add("--shocks", type=_names, metavar="A,B", help="the only shocks that may meet the conditions")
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
        type=_limited("sign_periods"),
        metavar="N",
        help="the periods for which the signs hold (default: 1)",
    )
    add(
        "--impact",
        type=_values,
        action=_Merge,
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
    add("--evaluate", type=_count, metavar="N", help="score the forecasts from the last N origins")
    add(
        "--retune",
        type=_count,
        default=8,
        metavar="N",
        help="tune again at every N origins (default: 8)",
    )


def _add_file_options(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument("file", nargs="?", help=f"a CSV, TSV or xlsx file (default: {default})")
    group = command.add_argument_group("reading the file")
    group.add_argument("--start", metavar="1990Q1", help="the sample's first date")
    group.add_argument("--end", metavar="2017Q2", help="the sample's last date")
    group.add_argument(
        "--sheet", metavar="NAME", help="the sheet (default: the first that holds a table)"
    )
    add = group.add_argument
    add(
        "--delimiter",
        type=_delimiter,
        metavar="MARK",
        help="the mark between cells, or the word tab",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, if 1,234 is ambiguous",
    )
    add("--missing", action="append", default=[], metavar="TEXT", help="a cell that means no value")
    add("--header", type=_row, metavar="ROW", help="the row of the names, or 0 for none")
    add("--last-row", type=_count, metavar="ROW", help="the last row of data")
    add(
        "--orientation",
        choices=["down", "across", "long", "calendar"],
        help="the dates run down, or across; or a row for each series and date; or years down and "
        "their months or quarters across",
    )
    add(
        "--date-columns",
        type=_names,
        default=[],
        metavar="A,B",
        help="the date's column, or those of its year, quarter or month, and day",
    )
    add(
        "--date-format",
        metavar="FORMAT",
        help="as for strptime, with %%q for a quarter and %%s for Unix time; a space joins columns",
    )
    add(
        "--months",
        type=_names,
        default=[],
        metavar="A,B",
        help="the file's words for the 12 months or the 4 quarters, in the year's order",
    )
    add(
        "--dates",
        dest="order",
        choices=["dmy", "mdy", "none"],
        help="whether the day or the month comes first, or that there are no dates",
    )
    group.add_argument(
        "--frequency", choices=["monthly", "quarterly", "yearly"], help="average the series to this"
    )


def _add_search_options(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)"
    )
    command.add_argument("--max-evaluations", type=int, metavar="N", help="end the search after N")
    command.add_argument("--journal", metavar="PATH", help="keep each evaluation here, and resume")
    command.add_argument(
        "--workers", type=_limited("workers"), metavar="N", help="evaluate N points at once"
    )
    command.add_argument("--scheduler", metavar="ADDRESS", help="evaluate on this Dask cluster")
    command.add_argument("--out", metavar="DIR", help="write tables, figures and the summary here")
    command.add_argument("--json", action="store_true", help="print one JSON object")


def _bound(text: str) -> tuple[str, tuple[float, float, str]]:
    found = re.fullmatch(r"([^=]+)=([^:]+):([^:]+)(?::(log|linear))?", text)
    if found and found[1] == "seed":
        raise argparse.ArgumentTypeError("the name seed is taken by the evaluation's own seed")
    with suppress(ValueError):
        if found:
            return found[1], (float(found[2]), float(found[3]), found[4] or "linear")
    raise argparse.ArgumentTypeError(f"{text!r} is not of the form a=0:5 or b=0.01:5:log")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _limited(name: str) -> Callable[[str], int]:
    def read(text: str) -> int:
        if (count := _count(text)) > LIMITS[name]:
            raise argparse.ArgumentTypeError(f"{count:,} is above the limit of {LIMITS[name]:,}")
        return count

    return read


def _row(text: str) -> int:
    return 0 if text == "0" else _count(text)


def _delimiter(text: str) -> str:
    if len(mark := "\t" if text in ("tab", r"\t") else text) != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, or tab")
    return mark


def _lags(text: str) -> int | str:
    return text if text == "auto" else _count(text)


def _names(text: str) -> list[str]:
    names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]
    if not names or not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of names, as in gdp,cpi")
    return names


def _time_step(text: str) -> float:
    numerator, _, denominator = text.partition("/")
    try:
        step = float(numerator) / float(denominator or 1)
    except (ValueError, ZeroDivisionError):
        step = math.nan
    if not 0 < step < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number such as 0.25 or 1/252")
    return step


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _level(text: str) -> float:
    if not re.fullmatch(r"0?\.\d*[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1, as 0.95 is")
    return float(text)


def _lambdas(text: str) -> tuple[float, ...]:
    try:
        if len(numbers := tuple(map(float, text.split(",")))) >= 3:
            return numbers
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not three numbers, as in 0.1,0.5,1")


class _Merge(argparse.Action):
    """An option that is given again adds to what it has."""

    def __call__(self, _: Any, namespace: Any, values: Any, option: str | None = None) -> None:
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or {}) | values)


def _values(text: str) -> dict[str, float]:
    try:
        pairs = [pair.rsplit("=", 1) for pair in _names(text)]
        if len(values := {name.strip(): float(value) for name, value in pairs}) < len(pairs):
            raise ValueError
        return values
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form nu=8,rho=0.9") from None


def _path(text: str) -> str:
    """Its name can be read only once the model is known."""
    try:
        _, values = text.rsplit("=", 1)
        list(map(float, filter(str.strip, values.split(","))))
        return text
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form rate=4,4.25,4.5") from None
