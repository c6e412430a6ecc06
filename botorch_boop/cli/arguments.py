"""The command line's grammar. Nothing heavy is imported here, so `--help` answers at once."""

from __future__ import annotations

import argparse
import math
import re
from typing import NoReturn


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"boop: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    boop = _Parser(prog="boop", description="Maximise a likelihood that must be simulated.")
    commands = boop.add_subparsers(dest="command", required=True)

    about = "tune a steady-state BVAR's Minnesota prior by marginal likelihood"
    bvar = commands.add_parser("bvar", help=about, description=about)
    bvar.add_argument("file", nargs="?", help="a FRED-QD file (default: built-in US data)")
    bvar.add_argument("--preset", choices=["medium", "large"], help="which series of FRED-QD")
    bvar.add_argument("--end", type=_quarter, metavar="2017Q2", help="the sample's last quarter")
    bvar.add_argument("--lags", type=int, help="the order of the VAR (default: 2)")
    bvar.add_argument(
        "--at", type=_lambdas, metavar="L1,L2,L3", help="do not search, only estimate here"
    )
    bvar.add_argument(
        "--method",
        choices=["boop", "paper"],
        default="boop",
        help="'paper' takes the published search, box and estimator, for comparison",
    )
    _add_search_options(bvar)

    about = "fit a diffusion by simulated maximum likelihood"
    sde = commands.add_parser("sde", help=about, description=about)
    sde.add_argument("file", nargs="?", help="a table of observations (default: built-in prices)")
    sde.add_argument("--model", choices=["ou", "cir", "ckls", "gbm", "cev"], default="cev")
    sde.add_argument("--column", metavar="NAME", help="default: Adj Close, Close or the only one")
    sde.add_argument(
        "--dt", type=_time_step, default="1/252", help="the time between rows (default: 1/252)"
    )
    sde.add_argument("--level", type=_level, default=0.95, help="of the intervals (default: 0.95)")
    sde.add_argument("--proposal", choices=["lamperti", "bridge", "pedersen", "exact"])
    sde.add_argument("--substeps", type=int, metavar="K", help="default: as many as the bias needs")
    sde.add_argument(
        "--method", choices=["boop", "skbo"], default="boop", help="'skbo' is the published search"
    )
    _add_search_options(sde)
    return boop


def _add_search_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    command.add_argument("--max-evaluations", type=int, metavar="N", help="end the search after N")
    command.add_argument("--journal", metavar="PATH", help="keep each evaluation here, and resume")
    command.add_argument("--workers", type=_count, metavar="N", help="evaluate N points at once")
    command.add_argument("--scheduler", metavar="ADDRESS", help="evaluate on this Dask cluster")
    command.add_argument("--json", action="store_true", help="print one JSON object")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _quarter(text: str) -> str:
    if not re.fullmatch(r"\d{4}Q[1-4]", text.upper()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a quarter such as 2017Q2")
    return text.upper()


def _time_step(text: str) -> float:
    numerator, _, denominator = text.partition("/")
    try:
        step = float(numerator) / float(denominator or 1)
    except (ValueError, ZeroDivisionError):
        step = math.nan
    if not 0 < step < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number such as 0.25 or 1/252")
    return step


def _level(text: str) -> float:
    if not re.fullmatch(r"0?\.\d*[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1, as 0.95 is")
    return float(text)


def _lambdas(text: str) -> tuple[float, float, float]:
    try:
        first, second, third = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not three numbers, as in 0.1,0.5,1"
        ) from None
    return first, second, third
