"""Before the search ends: is there a higher hill elsewhere in the box?"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from botorch.acquisition.analytic import LogExpectedImprovement
from torch import Tensor

from botorch_boop.history import Forecast, Observations
from botorch_boop.methods.base import Proposal
from botorch_boop.models.local import LocalGP, Prior
from botorch_boop.region import Region

# In units of a fifth of the box. It has no lean towards one hill, and expects more detail.
_PRIOR = Prior(concavity=0.0, lengthscale=(0.0, 0.7), amplitude=(0.0, 0.3))
_UNIT = 0.2
# A point is worth a look if it has this chance of beating the incumbent. It is so small because
# a GP that has seen one smooth hill is too sure about the rest.
_CHANCE = 1e-4
_MOST_PROBES = 24


class Survey:
    """A GP for the whole box. If the objective is one hill, it soon rules the rest out.

    Attributes:
        done: Whether no point away from the top is worth a look.
    """

    def __init__(self, data: Observations, home: Region, rng: np.random.Generator) -> None:
        d = data.X.shape[1]
        self._top = home.top
        self.done = sum(f is not None and f.regret is None for f in data.forecasts) >= _MOST_PROBES
        away = (home.to_local(data.X).norm(dim=1) > 1) & data.value.isfinite()
        if self.done:
            return
        depth = max(home.depth, float((home.top - data.value[away]).median().nan_to_num(0.0)))
        box = replace(home, axes=_UNIT * torch.eye(d).to(data.X), depth=depth)
        self._model = LocalGP(data.X, data.value, data.stderr, box, _PRIOR)

        leads = data.X[data.value.where(away, -torch.inf).argsort(descending=True)[:4]]
        near = leads + 0.06 * torch.from_numpy(rng.normal(size=(64, *leads.shape)))
        X = torch.cat([torch.from_numpy(rng.random((768, d))), near.flatten(0, 1).clamp(0, 1)])
        X = X[
            (home.to_local(X).norm(dim=1) > 1)
            & replace(box, fallen=data.X[data.value.isinf()]).allows(X)
        ]
        lead = (self._model.mean(X) - home.top) / self._model.variance(X).sqrt()
        self._candidates = X[torch.special.ndtr(lead) > _CHANCE]
        self.done = len(self._candidates) == 0

    def propose(self, pending: Tensor) -> Proposal:
        """The candidate with the most expected improvement. One rough estimate will do there."""
        model = self._model.believing(pending, 0.0) if len(pending) else self._model
        gain = LogExpectedImprovement(model, pending.new_tensor(self._top))
        x = self._candidates[gain(self._candidates[:, None]).argmax()]
        mean, sd = model.forecast(x)
        return Proposal(x, Forecast(mean, sd, self._top), torch.inf, competes=False)
