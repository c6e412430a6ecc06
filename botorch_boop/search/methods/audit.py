"""Are the reported standard errors honest? Repeats of one point tell, whatever the hill's shape."""

from __future__ import annotations

import numpy as np

from botorch_boop.models.peak.outlook import Outlook
from botorch_boop.models.peak.screening import HONEST, UNDERSTATED
from botorch_boop.models.peak.training import coefficients, evidence_of_more_noise

# Wald's sequential test ends when the log odds of understated errors fall below this.
_CLEARED = -2.5
_MOST_REPEATS = 25
# A fit that inflates the errors by this much is a reason to look into them at once.
_SUSPICIOUS = 1.8


def wants_a_repeat(outlook: Outlook, at_top: bool) -> bool:
    """Whether the errors are still in doubt, and it is time to settle that."""
    repeats, (X, value, stderr) = outlook.repeats, outlook.reported
    stderr = stderr[np.isfinite(value)]
    if np.isnan(stderr).all() or repeats.understated or repeats.number >= _MOST_REPEATS:
        return False
    # Values that repeat exactly come from an exact objective, or one that ignores its seed.
    if repeats.evidence < _CLEARED or (repeats.number and repeats.squares < 1e-6):
        return False
    if not at_top:
        # Errors that are far too small would keep the search from ever reaching the top.
        overdue = repeats.number == 0 and len(X) > 2 * coefficients(X.shape[1]) + 20
        return overdue or (outlook.inflation > _SUSPICIOUS and not outlook.climbing)
    if repeats.number == 0:
        return True
    # A close fit clears the errors too. A loose one proves nothing, since the model may be wrong.
    odds = evidence_of_more_noise(
        outlook.reported, outlook.region, outlook.prior, HONEST, UNDERSTATED
    )
    return odds > _CLEARED - 1
