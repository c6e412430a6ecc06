"""Each optional part of the search, and what to patch to leave it out."""

from contextlib import ExitStack, contextmanager
from unittest import mock

from botorch_boop.models.peak.tuning import Tuning
from botorch_boop.search.gradient_check import Verdict

NONE = (0.0, 1.0)


def prior(**changes):
    return {"search.local.tracker.DEFAULT": Tuning(**changes)}


def nothing(*_):
    return []


PARTS = {
    "Nothing": {},
    "The bends of the axes": prior(bend=0.0),
    "The output warp": prior(warp=0.0),
    "The cubic and quartic terms": prior(cubic=NONE, quartic=NONE),
    "The smooth and rough terms": prior(smooth=NONE, rough=NONE),
    "The curve along each axis": prior(additive=NONE),
    "The term close to a bound": prior(edge=NONE),
    "The audit": {
        "search.audit.CHECKS": (),
        "search.local.tracker.check_gradients": lambda *_: Verdict(),
    },
    "The survey's probes": {"search.survey.Survey._plan": nothing},
    "Leads from a GP for the box": {"search.survey.Survey._hopeful_leads": nothing},
    "Leads that explain far values": {"search.survey.Survey._explaining_leads": nothing},
    "Line scans": {"search.survey.line_scans": nothing},
    "Gradients at the peak": {"search.local.gp.GPModel._gradients_lead": lambda _: False},
    "The cost model": {
        "acquisition.regret.RegretReduction.from_efforts": classmethod(lambda cls, gp, _: cls(gp))
    },
}


@contextmanager
def without(part):
    """It holds in workers that are forked within the block too."""
    with ExitStack() as patches:
        for name, stand_in in PARTS[part].items():
            patches.enter_context(mock.patch(f"botorch_boop.{name}", stand_in))
        yield
