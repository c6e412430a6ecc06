"""`boop bvar`: tune a steady-state BVAR, and forecast with it."""

from botorch_boop.cli.bvar.command import run

__all__ = ["run"]
