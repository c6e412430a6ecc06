"""The command line's grammar. Nothing heavy is imported here, so `--help` answers at once."""

from __future__ import annotations

import argparse
from typing import NoReturn

from botorch_boop.cli.arguments import bvar, run, sde


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"boop: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    boop = _Parser(prog="boop", description="Maximise a likelihood that must be simulated.")
    commands = boop.add_subparsers(dest="command", required=True)

    about = "tune a steady-state BVAR's Minnesota prior by marginal likelihood"
    bvar.add_options(commands.add_parser("bvar", help=about, description=about))

    about = "fit a diffusion by simulated maximum likelihood"
    sde.add_options(commands.add_parser("sde", help=about, description=about))

    about = "maximise any program that prints lines 'boop: VALUE [STDERR [EFFORT]]'"
    usage = "boop run --bound NAME=LOW:HIGH[:log] ... [options] -- PROGRAM [ARGS]"
    run.add_options(commands.add_parser("run", help=about, description=about, usage=usage))
    return boop
