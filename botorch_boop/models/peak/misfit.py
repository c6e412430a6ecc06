"""How far a fit is from a smooth top, and what that adds to its doubts.

A search audits its peak before it ends. A plain loop has only the model's word, so `PeakGP` allows
for this itself.
"""

from __future__ import annotations

import math

from botorch_boop.models.peak.local import LocalGP
from botorch_boop.models.scales import SURE

# A fit to honest errors seldom widens them by more than this factor.
_CHANCE_INFLATION = 1.5


def misfit(local: LocalGP) -> float:
    """0 for a smooth top, and about 1 for a cone.

    It has two signs: a warp far beyond its prior, which flanks that flatten out need; and values
    that scatter about the fit by more than their errors.
    """
    likelihood = local.likelihood
    pointed = max(0.0, -likelihood.warp - SURE * local.tuning.warp)
    return pointed + max(0.0, math.log(likelihood.inflation / _CHANCE_INFLATION))


def whole_regret(local: LocalGP) -> float:
    """A peak that is r radii off costs r² depths on a quadratic, but r depths on a cone."""
    regret = local.regret_at(local.best)
    return regret + misfit(local) * math.sqrt(regret * local.region.depth)
