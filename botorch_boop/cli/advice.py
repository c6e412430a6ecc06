"""The library's remedies name Python's keywords. A user of the command line needs its options.

Both packages attach a `problem` and named `remedies` to such messages.
"""

from __future__ import annotations

_WITH_OPTIONS = {
    "errors": "use --errors t-sv, or --errors auto",
    "sigma_prior": "pass --sigma-prior proper",
    "burn_in": "pass a longer --burn-in",
    "first_batch": "pass a longer --burn-in",
    "steady_state_sd": "tighten steady_state in a --model file",
    "difference": 'set transform = "diff" there for a unit root',
    "growth_rates": 'use a --model file with transform = "growth" or "diff" for series that trend',
    "shocks": "name more --shocks",
    "draws": "raise --draws",
    "fewer_draws": "lower --draws",
    "stationary": "drop the explosive draws with --stationary",
    "drop": "leave it out of --columns",
    "drop_one": "leave one out of --columns",
    "deterministic": "name it in --deterministic",
    "lags": "use fewer --lags",
    "lags_or_series": "choose fewer lags or series, with --lags, --columns, --preset or --model",
    "estimator": "leave out --method paper",
    "substeps": "raise --substeps, unless that value is wild or at the edge of the support",
    "max_evaluations": "raise --max-evaluations",
    "warm_start": "next time pass a --journal, which keeps what it finds",
}
# What only one command can do. The others leave these remedies out.
_ONLY = {
    "bvar": {"bounds": "set wider [bounds] in a --model file"},
    "run": {
        "bounds": "widen its --bound",
        "budget": "raise --budget",
        "tolerance": "raise --tolerance",
        "units": "if the objective has other units, pass a --tolerance in those",
        "x0": "pass an --x0 at which it works",
        "plausible": "or else say where to start looking, with --plausible NAME=LOW:HIGH",
        "plausible_zero": "or with --plausible, the lower may be 0",
        "log_prior": "give finite bounds",
    },
}


def with_options(message: object, command: str = "bvar") -> str:
    """The text of an error, a warning or a message, with its remedies as options."""
    if isinstance(message, BaseException) and len(message.args) == 1:
        message = message.args[0] if hasattr(message.args[0], "remedies") else message
    if not (hasattr(message, "remedies") and hasattr(message, "problem")):
        return str(message)
    words = {name: "" for each in _ONLY.values() for name in each}
    words |= _WITH_OPTIONS | _ONLY.get(command, {})
    remedies = [words.get(name, text) for name, text in message.remedies.items()]
    return "; ".join(filter(None, [message.problem, ", or ".join(filter(None, remedies))]))
