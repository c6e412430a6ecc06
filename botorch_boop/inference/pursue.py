"""What the goals that work in rounds share."""

from __future__ import annotations

import math
from dataclasses import replace

from botorch_boop.engine.ledger import MOST_EVALUATIONS, Ledger
from botorch_boop.engine.policy import Part
from botorch_boop.inference.rounds import Allowance
from botorch_boop.search.settings import Settings
from botorch_boop.space.space import Space


def ledger_for(space: Space, settings: Settings, part: Part) -> Ledger:
    """By default the history may fill up, since one noisy value can only be asked for again."""
    method = replace(settings.method, max_evaluations=lambda d: MOST_EVALUATIONS)
    return replace(settings, method=method).ledger(space, part)


def allowance_of(settings: Settings) -> Allowance:
    room = MOST_EVALUATIONS - len(list(settings.warm_start))
    most = max(1, min(settings.max_evaluations or room, room))
    return Allowance(settings.budget or math.inf, most)
