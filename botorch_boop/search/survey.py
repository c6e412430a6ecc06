"""Before the search ends: is there a higher hill elsewhere in the box?"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from botorch_boop.models.arrays import distance2
from botorch_boop.models.peak.kernel import Prior
from botorch_boop.models.peak.local import Outlook
from botorch_boop.models.peak.posterior import Surface
from botorch_boop.models.peak.training import train

# In units of a fifth of the box. It has no lean towards one hill, and expects more detail.
_NONE = (-9.0, 0.01)
_PRIOR = Prior(
    lengthscale=(0.0, 0.7),
    smooth=(0.0, 0.3),
    rough=(-3.5, 1.3),
    tie=0.0,
    additive=_NONE,
    skew=_NONE,
    edge=_NONE,
    bend=1e-4,
    concavity=0.0,
    caution=1.5,
    remote=0.0,
    doubt=0.0,
)
_UNIT = 0.2
# A point is worth a look if it has the first chance of beating the incumbent; or the second, once
# some far point has been too high for a concave hill.
_FAIR_CHANCE, _SLIM_CHANCE = 0.15, 0.01
# The survey looks for hills that curve up to this many times as sharply as the one it knows.
_SHARPER = 4
_MOST_PROBES = 24


class Survey:
    """Rough probes away from the top: first in the widest gaps, and then where a GP has hope.

    A deep point rules out its surroundings, since a hill there would have to be far narrower
    than the one that is known. And a GP that has seen one smooth hill is sure that there is no
    other, so it has no say until some probes have given the box a chance to surprise it.

    Args:
        looks: Which evaluations were probes, or tries of the peak.

    Attributes:
        done: Whether no point away from the top is worth a look.
    """

    def __init__(self, outlook: Outlook, looks: ndarray, rng: np.random.Generator) -> None:
        self._data, self._top = (data := outlook.data), outlook.best_f
        home, d = outlook.region, data.X.shape[1]
        radius = home.radius(data.X)
        probes = int((radius[looks] > 0.5).sum())
        # Along a ray from its top, a concave hill falls at least linearly.
        drop = (self._top - data.value - 3 * data.stderr) / home.depth
        concave = bool((drop > 0.9 * radius)[radius > 1.5].all())
        self._gaps_left = (min(d + 2, 8) if concave else min(2 * d + 2, 16)) - probes
        sound = np.isfinite(data.value)
        away = (radius > 1) & sound
        depth = float(np.median(home.top - data.value[away])) if away.any() else 0.0
        self._box = home._replace(depth=max(home.depth, depth), fallen=data.X[~sound]).along(
            _UNIT * np.eye(d)
        )

        leads = data.X[np.argsort(np.where(away, -data.value, math.inf), kind="stable")[:4]]
        near = leads + 0.06 * rng.normal(size=(64, *leads.shape))
        X = np.vstack([rng.random((768, d)), near.reshape(-1, d).clip(0, 1)])
        X = X[(home.radius(X) > 1) & (self._box.overstep(X) == 0)]
        room = distance2(home.to_local(X), home.to_local(data.X[away]))
        X = X[(_SHARPER * room > drop[away]).all(1)]
        if len(X) and self._gaps_left <= 0 and probes < _MOST_PROBES:
            belief = self._surface.at(X)
            chance = ndtr((belief.mean - self._top) / belief.variance**0.5)
            X = X[chance > (_FAIR_CHANCE if concave else _SLIM_CHANCE)]
        self._candidates, self.done = X, len(X) == 0 or probes >= _MOST_PROBES

    def propose(self, pending: ndarray) -> tuple[ndarray, float, float]:
        """The next probe, and the mean and sd that are expected there."""
        X, surface = self._candidates, self._surface
        if self._gaps_left > 0:
            # A probe on a bound would see only half as much.
            gap = distance2(np.vstack([self._data.X, pending]), X).min(0) ** 0.5
            score = np.minimum(gap, 2.1 * X.shape[1] ** 0.5 * np.minimum(X, 1 - X).min(1))
        else:
            belief = (surface.believing(pending, 0.0) if len(pending) else surface).at(X)
            score = (belief.mean - self._top) / belief.variance**0.5
        x = X[score.argmax()]
        return x, *surface.forecast(x)

    @cached_property
    def _surface(self) -> Surface:
        return train(self._data, self._box, _PRIOR)[0]
