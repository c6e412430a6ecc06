"""Why a point was chosen. Each trial has a `Reason`, and the record of its evaluation keeps it."""

from __future__ import annotations

from enum import StrEnum
from typing import NamedTuple


class Phase(StrEnum):
    """What a search was doing when it chose a point."""

    # No model chose these: a first point, one tried again after failures, and a blind step.
    DESIGN = "design"
    RETRY = "retry"
    RANDOM = "random"
    # The default search; see `search/phases.py`.
    CLIMB = "climb"
    POLL = "poll"
    REFINE = "refine"
    AUDIT = "audit"
    SURVEY = "survey"
    CONTEST = "contest"
    # The published methods, which follow expected improvement throughout.
    IMPROVE = "improve"
    # A profile or a posterior; see `inference/rounds.py`.
    EXPLORE = "explore"
    TEST = "test"


class Expectation(NamedTuple):
    """What the model believed when it chose a point.

    Attributes:
        mean, sd: Of the objective there. An `sd` of 0 says that it had no belief.
        best_f: The value to beat.
        regret: How far below the maximum the recommended point was expected to lie.
    """

    mean: float
    sd: float
    best_f: float
    regret: float | None = None


class Slot(NamedTuple):
    """Point number `place` of the round that was planned after `start` evaluations."""

    start: int
    place: int


class Block(NamedTuple):
    """Trials that share a seed: the `number` of the first, and the `effort` that each is read to.

    Their errors cancel only if their efforts are the same too. At 0, each reads one item.
    A policy that begins a block leaves the number to the engine.
    """

    number: int | None = None
    effort: float = 0.0


class Reason(NamedTuple):
    """Why a point was chosen. A *row* is an evaluation's place in the history.

    Attributes:
        expected: The belief of the model that chose it, if one did.
        fault: What had been found wrong with the gradients, if anything had.
        lead: The row whose hint of another hill it follows up.
        axis: The free parameter that it scans.
        slot: Its place in a round of a profile or a posterior.
        incumbent: The row that a published method recommended then.
        older: What an older release stored, if this was made from that.
        block: The trials whose seed it shares. Without one it has a seed of its own.
        leg: Its place in a stencil: 0 for the base, and then one for each free parameter.
    """

    phase: Phase
    expected: Expectation | None = None
    fault: str | None = None
    lead: int | None = None
    axis: int | None = None
    slot: Slot | None = None
    incumbent: int | None = None
    older: Forecast | None = None
    block: Block | None = None
    leg: int | None = None

    def signed(self, sign: int) -> Reason:
        """The same for the objective times `sign`."""
        if self.expected is None:
            return self
        mean, sd, best_f, regret = self.expected
        return self._replace(expected=Expectation(sign * mean, sd, sign * best_f, regret))


class Forecast(NamedTuple):
    """A `Reason` as users see it, and as journals stored it up to version 3.

    Attributes:
        mean, sd, best_f, regret: See `Expectation`.
        incumbent: The reason's `lead` or `incumbent`, or the start of its round.
        purpose: The name of the `Phase`.
        axis, fault: See `Reason`.
    """

    mean: float
    sd: float
    best_f: float
    regret: float | None = None
    incumbent: int | None = None
    purpose: str | None = None
    axis: int | None = None
    fault: str | None = None

    @property
    def phase(self) -> Phase:
        if self.purpose is None:  # The first journals' steps had a regret, and their probes none.
            return Phase.SURVEY if self.regret is None else Phase.REFINE
        return _FORMER.get(self.purpose) or Phase(self.purpose)


# What version 2 of the journal called the phases of a search by gradients.
_FORMER = {
    "step": Phase.CLIMB,
    "probe": Phase.REFINE,
    "check": Phase.AUDIT,
    **dict.fromkeys(["walk", "gap", "scout", "duel"], Phase.SURVEY),
}


def as_forecast(reason: Reason | None) -> Forecast | None:
    if reason is None or reason.expected is None:
        return None
    rows = reason.lead, reason.incumbent, reason.slot and reason.slot.start
    row = next((each for each in rows if each is not None), None)
    named = reason.phase.value, reason.axis, reason.fault
    return reason.older or Forecast(*reason.expected, row, *named)


def from_forecast(old: Forecast | None) -> Reason | None:
    """A forecast did not say which of its round's points it was, so its place is −1."""
    if old is None:
        return None
    reason = Reason(old.phase, Expectation(*old[:4]), old.fault, axis=old.axis, older=old)
    if old.phase in (Phase.EXPLORE, Phase.TEST) and old.incumbent is not None:
        return reason._replace(slot=Slot(old.incumbent, -1))
    return reason._replace(lead=old.incumbent, incumbent=old.incumbent)
