"""What a user must be told about a posterior."""

from __future__ import annotations

import math

import numpy as np
import torch

from botorch_boop.doubts import warn
from botorch_boop.inference import tuning
from botorch_boop.inference.mass import Mass
from botorch_boop.inference.prior import Prior
from botorch_boop.inference.rounds import Round
from botorch_boop.models.scales import SAME_BOUND
from botorch_boop.space.space import Space

# A bound cuts the posterior off if, within a quarter of an sd of it, lie 2% of the draws.
_NEAR_A_BOUND = 0.25, 0.02


def verdict(last: Round[Mass], ending: str, may_go_on: bool) -> tuple[str, float, float]:
    """The reason, and the log evidence with its error. Each doubt is warned of."""
    mass, reason = last.findings, (last.limit or ending) if ending == "converged" else ending
    advice = f"; raise {reason}" if reason in ("budget", "max_evaluations") and may_go_on else ""
    if last.tested is None:
        warn(
            f"the posterior ended early ({reason}), before fresh evaluations had tested it, so the "
            f"draws and the evidence may be far off{advice}"
        )
        return reason, mass.test_cloud.log_integral, math.inf
    tested, fresh = last.tested
    found, faults = tested.assessment(fresh, last.surface), tested.faults(fresh, last.surface)
    if last.surface.uncovered:
        faults.append("the mass reaches further than it can follow")
    if mass.distance > tuning.POOR * mass.question.distance:
        faults.append(f"its marginals may be off by {min(mass.distance, 1):.2g} in probability")
    if mass.misplaced > tuning.POOR * mass.question.misplaced:
        faults.append(f"{mass.misplaced:.1%} of its mass may lie where the objective fails")
    if found.stderr > tuning.EVIDENCE_DOUBTFUL * mass.question.evidence_stderr:
        faults.append(f"the log evidence is known only to {found.stderr:.2g}")
    if reason == "converged" and (faults or not last.passed):
        reason, advice = "poor_fit", ". Another parametrisation, such as a log scale, may help"
    if faults or reason == "poor_fit":
        why = ", and ".join(faults) or "it failed its tests"
        warn(f"the surrogate of the posterior is a poor fit: {why}{advice}")
    elif reason != "converged":
        warn(
            f"the posterior ended early ({reason}). Its marginals are expected to be off by "
            f"{mass.distance:.2g} in probability, for a tolerance of "
            f"{mass.question.distance:g}{advice}"
        )
    return reason, tested.test_cloud.log_integral + found.correction, found.stderr


def warn_if_cut_off(U: np.ndarray, prior: Prior, space: Space) -> None:
    """A bound of 0 is taken to be the parameter's own."""
    width, share = _NEAR_A_BOUND
    for axis, index in enumerate(space.free):
        parameter = space.parameters[index]
        for side, bound, u in (("lower", parameter.low, 0), ("upper", parameter.high, 1)):
            gaps = np.abs(U[:, axis] - u)
            if (
                bound == 0 == parameter.limits[u]
                or (gaps < width * U[:, axis].std()).mean() < share
            ):
                continue
            x = space.from_unit(torch.from_numpy(U[gaps.argmin()]))
            step = space.rates(x)[axis].item() * (SAME_BOUND + 2 * space.resolution[axis])
            x[index] = bound + (2 * u - 1) * step
            if space.open_sides[u, axis]:
                warn(
                    f"the posterior of {parameter.name} still has mass at {bound:g}, as far as it "
                    "was followed. It may be improper; give a prior that falls off sooner"
                )
            elif prior.goes_on_at(x):
                warn(
                    f"the posterior of {parameter.name} reaches its {side} bound ({bound:g}), and "
                    "the prior goes on beyond it. The draws and the evidence leave that part out"
                )
