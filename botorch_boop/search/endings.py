"""The warnings that a search gives, while it runs and when it ends."""

from __future__ import annotations

import itertools
import math

from botorch_boop.doubts import Advice, advise, warn
from botorch_boop.engine.ledger import Ledger
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.scales import NATS
from botorch_boop.search.gradient_check import DEAR
from botorch_boop.search.penalties import penalties
from botorch_boop.search.result import Result, in_words
from botorch_boop.search.step import Errors, Step
from botorch_boop.search.tolerance import own_tolerance

# A stream's batches are coarse, so a standard error counts as reached within this factor.
NEARLY = 1.05
# With standard errors this many times the default tolerance, the units are probably not nats.
_NOISY = 80

# For each ending short of convergence: what happened, what to do, and the settings that do it.
_UNCONVERGED = {
    "max_evaluations": (
        "it reached max_evaluations",
        "Raise that, or the tolerance",
        ["max_evaluations", "tolerance"],
    ),
    "full": ("it has as many evaluations as a history holds", "Raise the tolerance", ["tolerance"]),
    "budget": ("it spent its budget", "Raise that, or the tolerance", ["budget", "tolerance"]),
    "gradients": ("it has too many parameters to go on without gradients", "Mend those", []),
    "unfinished": ("its result was taken before it was done", "Go on asking and telling", []),
}


class Notices:
    """Warnings that should come before more effort is spent. Each is given once."""

    def __init__(self, hint_at_units: bool) -> None:
        self.due = {"units", "gradients"} if hint_at_units else {"gradients"}

    def give(self, errors: Errors, data: Estimates | None = None) -> None:
        """With the `data`, it can say what tolerance would suit them."""
        if "units" in self.due and (noise := errors.near_top or 0.0) > _NOISY * NATS:
            self.due.remove("units")
            hint = "" if data is None else f", such as {max(own_tolerance(data), noise / 10):.1g}"
            warn(
                advise(
                    f"estimates near the top are uncertain by {noise:.2g}, and the default "
                    f"tolerance of {NATS} suits a log likelihood in nats. Reaching it will take "
                    "great effort",
                    units=f"if the objective has other units, pass a tolerance in those{hint}",
                )
            )
        if "gradients" in self.due and errors.fault not in (None, DEAR):
            self.due.remove("gradients")
            warn(
                f"the gradient disagrees with the values: it seems that it {errors.fault}. It is "
                "dropped. Check that it is by x itself and not by its log, and that a short run's "
                "is unbiased"
            )


def is_precise(result: Result, final_stderr: float | None) -> bool:
    return final_stderr is None or not result.stderr > NEARLY * final_stderr


def warn_about(
    result: Result, ledger: Ledger, step: Step, final_stderr: float | None, unbounded: list[str]
) -> None:
    """Give a `SearchWarning` for each reason to doubt `result`."""
    if result.reason == "flat":
        warn(
            advise(
                f"the objective gave {result.value:g}, or a penalty, wherever it was tried, so "
                "there was nothing to climb",
                check="check that it uses x",
                x0="pass an x0 at which it works",
            )
        )
        return
    if result.reason == "unbounded":
        warn(
            f"the objective has no optimum at finite values: it keeps improving, or levels off, as "
            f"{' and as '.join(unbounded)}. The search ended at {result}, "
            f"which is expected to be {result.expected_regret:.2g} from the best within reach"
        )
    elif result.reason in _UNCONVERGED:
        full = result.reason == "max_evaluations" and ledger.room < 1
        why, remedy, settings = _UNCONVERGED["full" if full else result.reason]
        gap = (
            f"The answer is expected to be {result.expected_regret:.2g} from the optimum of its "
            f"hill, and the tolerance is {result.tolerance:.2g}"
            + (f"; {doubt}" if (doubt := step.outlook.doubt) else "")
        )
        message = Advice(f"the search did not converge: {why}. {remedy}. {gap}")
        message.problem = f"the search did not converge: {why}. {gap}" if settings else str(message)
        message.remedies = {name: f"raise {name}" for name in settings}
        warn(message)
    warn_about_estimates(ledger.snapshot.data, step.errors.understatement, result.sign)
    if not is_precise(result, final_stderr):
        warn(
            f"the fresh run stopped at a standard error of {result.stderr:.2g}, short of "
            f"final_stderr = {final_stderr:g}; raise max_effort or the budget, or let it yield more"
        )
    if lost := _choices_that_failed(result):
        warn(f"the objective always failed with {'; and with '.join(lost)}, so that was left out")
    for name, side in result.on_bounds.items():
        problem = f"the optimum lies on the {side} bound of {name} ({result.params[name]:g})"
        warn(advise(f"{problem}; a wider bound may hold a better one", bounds="widen it"))
    if (constraints := result.space.constraints) is not None:
        active = constraints.active(result.space.to_unit(result.x).numpy())
        for name in itertools.compress(constraints.names, active):
            warn(f"the optimum lies on {name}, which holds it back")


def _choices_that_failed(result: Result) -> list[str]:
    space, worked = result.space, dict[str, bool]()
    names = [p.name for p in space.parameters if len(p.choices) > 1]
    for e in result.history if names else ():
        params = space.params(e.x)
        label = in_words({name: params[name] for name in names})
        worked[label] = worked.get(label, False) or not e.failed
    return [label for label, ever in worked.items() if not ever]


def warn_about_estimates(data: Estimates, understatement: float, sign: int) -> None:
    """The same for what the objective gave, whatever was asked of it."""
    if understatement > 1:
        how = "far" if math.isinf(understatement) else f"about {understatement:.2g} times"
        warn(
            f"the objective's standard errors are {how} too small, as its own estimates show. "
            "The search and the reported error allow for that. If its draws are autocorrelated, "
            "use batch means or an effective sample size"
        )
    if (guessed := penalties(data)).any():
        warn(
            f"{guessed.sum()} values, such as {sign * data.value[guessed].max():g}, were "
            "taken for penalties and treated as failures, since they lie far below the rest and "
            "do not vary with x. To mark a failure, raise an exception or return NaN"
        )
