"""The data that a command's options name."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from botorch_boop.tables import Table, read_table
from botorch_boop.tables.options import Options
from botorch_boop.tables.sample import averaged
from botorch_boop.tables.series import timed_series


def open_table(args: Namespace) -> Table:
    """The file, at the frequency that is asked for."""
    settings = {each.name: getattr(args, each.name) for each in fields(Options)}
    table = read_table(args.file, **settings)
    return table if args.frequency is None else averaged(table, args.frequency)


def load_series(args: Namespace, positive: bool) -> tuple[pd.Series, np.ndarray, list[str]]:
    """A diffusion's observations, their times, and notes for the user."""
    table = _builtin_prices() if args.file is None else open_table(args)
    model = args.model if positive else None
    return *timed_series(table, args.column, args.start, args.end, args.dt, model), table.notes


def _builtin_prices() -> Table:
    from matplotlib.cbook import get_sample_data

    prices: Any = get_sample_data("goog.npz")
    frame = pd.DataFrame(prices["price_data"]).set_index("date")
    return Table.of(frame.rename(columns=lambda name: name.replace("_", " ").title()))
