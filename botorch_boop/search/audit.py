"""Are the reported standard errors honest? Repeats of one point tell, whatever the hill's shape."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from botorch_boop.models.peak.local import Outlook
from botorch_boop.models.peak.screening import HONEST, UNDERSTATED
from botorch_boop.models.peak.training import coefficients, evidence_of_more_noise

# Wald's sequential test ends when the log odds of understated errors fall below this.
_CLEARED = -2.5
_MOST_REPEATS = 25
# A fit that inflates the errors by this much is a reason to look into them at once.
_SUSPICIOUS = 1.8


def wants_a_repeat(outlook: Outlook, at_top: bool, made: ndarray) -> bool:
    """Whether the errors are still in doubt, and it is time to settle that.

    `made` says which evaluations were the search's own repeats.
    """
    repeats, (X, _, stderr) = outlook.repeats, outlook.reported
    claimed = stderr[np.isclose(X, outlook.incumbent, rtol=0, atol=1e-11).all(1)]
    if np.isnan(claimed).all() or repeats.understated or made.sum() >= _MOST_REPEATS:
        return False
    own = repeats.surprises[made[repeats.rows]]
    # Values that repeat exactly come from an exact objective, or one that ignores its seed.
    if len(own) and (repeats.evidence < _CLEARED or own.max() < 1e-6):
        return False
    if not at_top:
        # Errors that are far too small would keep the search from ever reaching the top.
        overdue = not claimed.any() or len(X) > 2 * coefficients(X.shape[1]) + 20
        suspicious = outlook.inflation > _SUSPICIOUS and not outlook.climbing
        return suspicious or (repeats.evidence > 1 if made.any() else overdue)
    if len(own) == 0 or repeats.evidence > 1:
        return True
    # A close fit clears the errors too. A loose one proves nothing, since the model may be wrong.
    odds = evidence_of_more_noise(
        outlook.reported, outlook.region, outlook.prior, HONEST, UNDERSTATED
    )
    return odds > _CLEARED - 1
