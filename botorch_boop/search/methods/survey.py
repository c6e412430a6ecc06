"""Before the search ends: is there a higher hill elsewhere in the box?"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from botorch.acquisition.analytic import LogExpectedImprovement
from numpy import ndarray
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from botorch_boop.models.peak.prior import Prior
from botorch_boop.models.peak.region import Region
from botorch_boop.models.peak.surface import LocalGP, Marginals
from botorch_boop.search.history import Forecast, Observations
from botorch_boop.search.methods.base import Proposal

# In units of a fifth of the box. It has no lean towards one hill, and expects more detail.
_PRIOR = Prior(concavity=0.0, lengthscale=(0.0, 0.7), smooth=(0.0, 0.3))
_UNIT = 0.2
# A point is worth a look if it has this chance of beating the incumbent.
_CHANCE = 1e-3
_MOST_PROBES = 24


class Survey:
    """Rough probes away from the top: first in the widest gaps, and then where a GP has hope.

    A GP that has seen one smooth hill is sure that there is no other. So it has no say until
    2 d + 2 probes (16 at most) have given the rest of the box a chance to surprise it.

    Attributes:
        done: Whether no point away from the top is worth a look.
        gaps_left: How many gaps must still be filled before the GP has a say.
    """

    def __init__(self, data: Observations, home: Region, rng: np.random.Generator) -> None:
        probes = int(data.probes().sum())
        self.gaps_left = min(2 * data.X.shape[1] + 2, 16) - probes
        self.done = probes >= _MOST_PROBES
        if self.done:
            return
        X, value, stderr = data.arrays()
        d, failed = X.shape[1], np.isinf(value)
        away = (np.linalg.norm(home.to_local(X), axis=1) > 1) & ~failed
        depth = float(np.median(home.top - value[away])) if away.any() else 0.0
        box = replace(home, axes=_UNIT * np.eye(d), depth=max(home.depth, depth), fallen=X[failed])
        self._model = LocalGP(X, value, stderr, box, _PRIOR)
        self._seen, self._top = X, home.top

        leads = X[np.argsort(np.where(away, -value, math.inf), kind="stable")[:4]]
        near = leads + 0.06 * rng.normal(size=(64, *leads.shape))
        X = np.vstack([rng.random((768, d)), near.reshape(-1, d).clip(0, 1)])
        X = X[(np.linalg.norm(home.to_local(X), axis=1) > 1) & box.allows(X)]
        if len(X) and self.gaps_left <= 0:
            lead = (self._model.mean(X) - home.top) / np.sqrt(self._model.variance(X))
            X = X[ndtr(lead) > _CHANCE]
        self._candidates, self.done = X, len(X) == 0

    def propose(self, pending: ndarray) -> Proposal:
        """The next probe. One rough estimate will do there."""
        X, model = self._candidates, self._model
        if self.gaps_left > 0:
            # A probe on a bound would see only half as much.
            gap = cdist(np.vstack([self._seen, pending]), X).min(0)
            score = np.minimum(gap, 2.1 * X.shape[1] ** 0.5 * np.minimum(X, 1 - X).min(1))
        else:
            model = model.believing(pending, 0.0) if len(pending) else model
            top = torch.tensor(self._top, dtype=torch.float64)
            gain = LogExpectedImprovement(Marginals(model), top)
            score = gain(torch.from_numpy(X[:, None])).numpy()
        x = X[score.argmax()]
        forecast = Forecast(*model.forecast(x), self._top)
        return Proposal(torch.tensor(x), forecast, math.inf, competes=False)
