"""What a user must be told about a confidence region."""

from __future__ import annotations

import numpy as np

from botorch_boop.doubts import warn
from botorch_boop.inference import limits, tuning
from botorch_boop.inference.intervals import Intervals
from botorch_boop.inference.rounds import Round
from botorch_boop.models.scales import CLEAR_FALL, NATS
from botorch_boop.search.result import Result
from botorch_boop.threads import modelling


def advice_for(ending: str, limit: str | None, may_go_on: bool) -> str:
    """`limit` is one of the user's that brought the test on early."""
    remedies = {
        "unevaluated": "pass the objective",
        "failing": "mend the objective",
        "interrupted": "run it again to its end",
    }
    if ending in remedies:
        return remedies[ending]
    if (limit := limit or ending) in ("budget", "max_evaluations") and may_go_on:
        return f"raise {limit}"
    return "the surrogate cannot follow it, so try another parametrisation or more precise values"


def warn_about(last: Round[Intervals], result: Result, advice: str) -> None:
    found, names = last.findings, np.array(result.space.free_names)
    curvature, unknown = found.curvature, found.curvature.unknown

    def listed(chosen: np.ndarray) -> str:
        return ", ".join(names[chosen.reshape(-1, len(names)).any(0)])

    confirmed = np.full(len(found.ends), last.passed)
    if last.tested is not None and not last.passed:
        with modelling():
            confirmed = last.tested[0].confirmed(last.tested[1], last.surface)
    if (
        found.doubtful.any()
        or found.edge_doubt > tuning.POOR * tuning.EDGE_SHARE * found.question.joint
    ):
        doubt = found.doubts[found.doubtful].max() if found.doubtful.any() else found.edge_doubt
        where = f" at the ends of {listed(found.doubtful)}" if found.doubtful.any() else ""
        warn(f"the edge of the confidence region is uncertain by {doubt:.2g} nats{where}; {advice}")
    elif not confirmed.all():
        which = listed(~confirmed)
        warn(f"the edge of the confidence region is not confirmed at the ends of {which}; {advice}")
    elif (vague := (curvature.doubts > tuning.POOR * tuning.STDERR_SHARE) & ~unknown).any():
        share = curvature.doubts[vague].max()
        warn(f"the standard errors of {listed(vague)} are uncertain by up to {share:.0%}; {advice}")
    if last.surface.uncovered:
        warn("the region is longer than the surrogate can follow, so its ends are uncertain")
    with modelling():
        irregular = (np.isnan(curvature.doubts) | found.belied()) & ~unknown
    for group, message in (
        *limits.in_pieces(found, result.space),
        *limits.unidentified(found, result.space),
    ):
        warn(message)
        irregular[group] = False
    if unknown.any():
        held = curvature.held and not unknown.all()
        others = " The others' are those with the estimate held there." if held else ""
        warn(
            f"the standard errors of {listed(unknown)} are NaN: the top is too close to a bound "
            f"or a constraint for its curvature to be known.{others} Use the intervals"
        )
    if irregular.any():
        warn(
            f"the top is nearly flat along {listed(irregular)}, or far from quadratic, or too "
            "close to a bound, so the standard errors mean little; use the intervals"
        )
    gain = last.surface.top - last.surface.mean(result.space.to_unit(result.x).numpy()[None])[0]
    if gain > CLEAR_FALL * NATS:
        warn(f"the search ended {gain:.2g} nats below a better point nearby; search for longer")
