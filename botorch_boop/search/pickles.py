"""What a pickled `Optimizer` holds: plain data, with the history as a journal's lines.

Only the user's own constraints are pickled as objects. The fits are made again from the history.
"""

from __future__ import annotations

import os
from dataclasses import fields
from typing import Any, cast

from botorch_boop.engine.engine import Engine
from botorch_boop.engine.journal.records import Box, Contents, as_state, from_state
from botorch_boop.engine.trial import Trial
from botorch_boop.items import to_builtin
from botorch_boop.search.maximum import Maximum, engine_for
from botorch_boop.search.methods import METHODS
from botorch_boop.search.result import Result, conclusion_of
from botorch_boop.search.settings import Settings

State = dict[str, Any]


def engine_state(engine: Engine[Result]) -> State:
    ledger, goal = engine.ledger, cast(Maximum, engine.policy)
    name = next(name for name, method in METHODS.items() if method is goal.settings.method)
    contents = Contents(
        ledger.boxes[0].space, ledger.seeds.root, goal.settings.label, goal.settings.sign
    )
    contents.history, contents.conclusion = ledger.history, ledger.conclusion
    contents.boxes[None] = ledger.boxes[1:]
    return _state(goal.settings, name, contents, engine.pending) | {
        "resumed": engine.resumed,
        "notices": sorted(goal.notices.due),
    }


def restored_engine(state: State) -> Engine[Result]:
    state = _from_the_third_release(state["_search"]) if "_search" in state else state
    contents = from_state(state, "the pickled optimizer")
    settings = Settings(**state["settings"] | {"method": METHODS[state["settings"]["method"]]})
    engine = engine_for(contents.space, settings, contents)
    told = {e.number for e in engine.history}  # A journal may have grown since.
    named = {"names": contents.space.names, "by_position": engine.ledger.by_position}
    for stored in state["pending"]:
        if (number := stored["number"]) not in told:
            params = contents.space.params(contents.space.point(stored["x"], anywhere=True))
            engine.pending[number] = Trial.__new__(Trial)
            engine.pending[number].__setstate__(stored | named | {"params": params})
    engine.resumed = state["resumed"]
    cast(Maximum, engine.policy).notices.due = set(state["notices"])
    return engine


def _state(settings: Settings, method: str, contents: Contents, pending: dict[int, Trial]) -> State:
    """The contents hold the warm start, and all that belongs to the space."""
    plain = {each.name: to_builtin(getattr(settings, each.name)) for each in fields(settings)}
    for name in ("warm_start", "plausible", "constraints", "dtype", "device"):
        del plain[name]
    plain |= {
        "method": method,
        "seed": contents.seed,
        "x0": to_builtin(settings.start(contents.space)),
    }
    plain["journal"] = settings.journal and os.fspath(settings.journal)
    trials = [trial.__getstate__() for trial in pending.values()]
    return as_state(contents) | {"settings": plain, "pending": trials}


def _from_the_third_release(search: Any) -> State:
    """Commit 48df43b pickled its private objects. `old_names.py` lets those be loaded."""
    settings, ledger = Settings(**vars(search.settings)), search._ledger
    # With a journal it left the history out.
    first, *later = [Box(0, search.space)] if ledger is None else ledger.boxes
    contents = Contents(first.space, search.seeds.root, settings.label, settings.sign)
    if ledger is not None:
        contents.history, contents.boxes[None] = ledger.history, later
        contents.conclusion = ledger.result and conclusion_of(ledger.result)
    name = next(name for name, method in METHODS.items() if method.design is settings.method.design)
    notices = {"units": search._notices._units, "gradients": search._notices._gradients}
    return _state(settings, name, contents, search._pending) | {
        "resumed": search._resumed,
        "notices": [name for name, is_due in notices.items() if is_due],
    }
