"""The options of `boop sde`."""

from __future__ import annotations

import argparse

from botorch_boop.cli.arguments import values
from botorch_boop.cli.arguments.shared import (
    add_file_options,
    add_inference_options,
    add_search_options,
)


def add_options(command: argparse.ArgumentParser) -> None:
    add_file_options(command, "built-in prices")
    command.add_argument(
        "--model",
        choices=["ou", "cir", "ckls", "gbm", "cev"],
        default="cev",
        help="the diffusion (default: cev)",
    )
    command.add_argument(
        "--column", metavar="NAME", help="the series (default: Adj Close, Close or the only one)"
    )
    command.add_argument(
        "--dt", type=values.time_step, help="years between rows (default: by the dates, or 1/252)"
    )
    add_inference_options(command)
    command.add_argument(
        "--proposal",
        choices=["lamperti", "bridge", "pedersen", "exact"],
        help="how paths are simulated (default: lamperti, where it works)",
    )
    command.add_argument(
        "--substeps",
        type=values.limited("substeps"),
        metavar="K",
        help="steps between two observations (default: enough for a small bias)",
    )
    command.add_argument(
        "--method", choices=["boop", "skbo"], default="boop", help="'skbo' is the published search"
    )
    add_search_options(command)
