"""Whether the fixed effects can predict some counts perfectly (Albert and Anderson 1984)."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from estimators.glmm.response import Response

# A direction separates if it moves some row by this much, which is far above the solver's slack.
_MOVED = 1e-4


def is_separated(columns: np.ndarray, response: Response) -> bool:
    """Whether the likelihood rises for ever along some direction of the `n x p` columns.

    Along it η may only fall in rows with no success, and rise in rows with no failure. It must
    stay in all the others. A linear programme finds the direction that moves η most.
    """
    y, size = response.y.numpy(), response.size.numpy()
    is_full = (y == size) & (response.family == "binomial")
    lengths = np.linalg.norm(columns, axis=1)
    kept = (size > 0) & (lengths > 0)
    signs = (is_full.astype(float) - (y == 0))[kept]
    rows = columns[kept] / lengths[kept, None]
    rising = np.unique((signs[:, None] * rows)[signs != 0], axis=0)
    still = np.unique(rows[signs == 0], axis=0)
    if not len(rising):
        return False
    found = optimize.linprog(
        -rising.sum(0), -rising, np.zeros(len(rising)), still, np.zeros(len(still)), bounds=(-1, 1)
    )
    return not found.success or bool((rising @ found.x).max() > _MOVED)
