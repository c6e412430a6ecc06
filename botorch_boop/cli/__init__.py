"""The `boop` command. It reads files, joins the search to an estimator, and prints."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from functools import partial
from importlib import import_module
from typing import Any

from botorch_boop.cli.advice import with_options
from botorch_boop.cli.arguments import parser
from botorch_boop.cli.startup import hide_torchscript_warning


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = parser().parse_args(argv)
    with warnings.catch_warnings():
        hide_torchscript_warning()
        # Only now is torch worth its seconds.
        command = import_module(f"{__name__}.{args.command}")
        from botorch_boop.engine.outage import ObjectiveError

        warnings.showwarning = partial(_show_warning, args.command, set())
        if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack ± or a column's letters.
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            return {"interrupted": 130, "failing": 1}.get(command.run(args), 0)
        except (ValueError, OSError, ObjectiveError, BrokenExecutor) as error:
            message = with_options(error, args.command).split("\nTraceback")[0]
            print(f"boop: error: {' '.join(message.split())}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("boop: interrupted", file=sys.stderr)
            return 130


def _show_warning(
    command: str, shown: set[str], message: Warning | str, *_: Any, **__: Any
) -> None:
    if (text := with_options(message, command)) not in shown:
        shown.add(text)
        print(f"boop: warning: {text}", file=sys.stderr)
