"""The options of `boop run`."""

from __future__ import annotations

import argparse

from botorch_boop.cli.arguments import values
from botorch_boop.cli.arguments.shared import add_inference_options, add_search_options


def add_options(command: argparse.ArgumentParser) -> None:
    command.set_defaults(method="boop")
    add = command.add_argument
    add(
        "--bound",
        type=values.bound,
        action="append",
        required=True,
        metavar="a=0:5",
        help="a parameter and its range; add :int for an integer, and :log for a log scale. "
        "A choice is act=relu,tanh",
    )
    add(
        "--plausible",
        type=values.bound,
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
    add("--x0", type=values.point, metavar="a=1,b=2", help="a point to start from")
    add(
        "--timeout",
        type=values.positive,
        metavar="S",
        help="the most seconds to wait for an estimate",
    )
    add(
        "--tolerance",
        type=values.positive,
        metavar="X",
        help="how near the top will do (default: 0.05)",
    )
    add(
        "--max-effort", type=values.positive, metavar="X", help="the most effort for one evaluation"
    )
    add("--budget", type=values.positive, metavar="X", help="the most effort for the whole search")
    add(
        "--common-seeds",
        action="store_true",
        help="give many points the same seed, so that their errors cancel",
    )
    add("--intervals", action="store_true", help="profile intervals, if it is a log likelihood")
    add_inference_options(command)
    add_search_options(command)
    add("program", nargs=argparse.REMAINDER, help="started as PROGRAM ARGS a=1.5 b=0.2 seed=123")
