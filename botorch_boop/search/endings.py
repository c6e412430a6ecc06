"""What a user must be told about how a search ended."""

from __future__ import annotations

import math

from botorch_boop.search.doubts import warn
from botorch_boop.search.result import Result

_ADVICE = {
    "max_evaluations": "it reached max_evaluations. Raise that, or the tolerance",
    "budget": "it spent its budget. Raise that, or the tolerance",
    "gradients": "it has too many parameters to go on without gradients. Mend those",
    "unfinished": "its result was taken before it was done. Go on asking and telling",
}


def warn_about(result: Result, understatement: float, final_stderr: float | None) -> None:
    """Give a `SearchWarning` for each reason to doubt `result`."""
    if result.reason == "flat":
        warn(
            f"the objective gave {result.value:g}, or a penalty, wherever it was tried, so there "
            "was nothing to climb. Check that it uses x, or pass an x0 at which it works"
        )
        return
    if result.reason in _ADVICE:
        warn(
            f"the search did not converge: {_ADVICE[result.reason]}. The answer is expected to be "
            f"{result.expected_regret:.2g} from the optimum of its hill, and the tolerance is "
            f"{result.tolerance:.2g}"
        )
    if understatement > 1:
        how = "far" if math.isinf(understatement) else f"about {understatement:.2g} times"
        warn(
            f"the objective's standard errors are {how} too small, as its own estimates show. "
            "The search and the reported error allow for that. If its draws are autocorrelated, "
            "use batch means or an effective sample size"
        )
    if final_stderr is not None and result.stderr > 1.05 * final_stderr:
        warn(
            f"the fresh run stopped at a standard error of {result.stderr:.2g}, short of "
            f"final_stderr = {final_stderr:g}; raise max_effort or the budget, or let it yield more"
        )
    for name, side in result.on_bounds.items():
        warn(
            f"the optimum lies on the {side} bound of {name} ({result.params[name]:g}); "
            "a wider bound may hold a better one"
        )
