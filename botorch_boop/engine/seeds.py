"""Random numbers that depend only on the seed and on what they are for."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np


class Use(IntEnum):
    """Each use has its own stream, so that none depends on what was drawn before it."""

    DESIGN = 0
    FIT = 1
    PROPOSE = 2
    EVALUATE = 3
    FRESH_RUN = 4
    SURVEY = 5
    PROFILE = 6
    POSTERIOR = 7
    PLAN = 8
    DRAW = 9
    RATIO_TEST = 10


@dataclass(frozen=True)
class Seeds:
    root: int

    def rng(self, use: Use, number: int = 0, after: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.root, use, number, after])

    def seed(self, use: Use, number: int, after: int) -> int:
        """A seed for the objective."""
        return int(self.rng(use, number, after).integers(2**31))
