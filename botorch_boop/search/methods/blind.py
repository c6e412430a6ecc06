"""The step that needs no model, for when one cannot be fitted."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from botorch_boop.search.history import Observations
from botorch_boop.search.methods.base import Proposal
from botorch_boop.stopping import EarlyStopping


class BlindStep:
    """Recommends the best evaluation, and proposes at a random distance from it."""

    expected_regret: float | None = None
    converged = False
    inferred_stderr = math.nan
    understatement = 1.0
    floor = -math.inf
    noise: float | None = None

    def __init__(self, data: Observations) -> None:
        heights = data.value - data.stderr.nan_to_num(0.0)
        self.best = (
            data.X[heights.argmax()] if len(heights) else data.X.new_ones(data.X.shape[1]) / 2
        )

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        anywhere = torch.from_numpy(rng.random(len(self.best)))
        return Proposal(
            self.best.lerp(anywhere, rng.random() ** 2), None, EarlyStopping(tolerance=math.inf)
        )
