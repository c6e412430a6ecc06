"""Whether autograd sees all that a function's result owes to its argument.

It misses a value that leaves torch, as in `float(x[0])`; a draw such as `torch.normal(x[0], 1)`;
and a jump, as in `noise > x[0]`. No difference on a few draws would find a jump, and it would
call the function at a point that may be infeasible. So one call is traced instead.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Autograd goes through these, and takes no account of their jumps.
_STEPS = {"round", "floor", "ceil", "trunc", "fix", "frac", "sign", "sgn", "heaviside", "fmod"}
_STEPS |= {"remainder", "mod", "rmod", "floor_divide", "floordiv", "rfloordiv"}
_STEPS |= {"normal", "poisson", "bernoulli", "binomial"}
_EXITS = {"item", "int", "float", "index", "tolist", "numpy", "array"}
# These take only a shape or a type from their other arguments.
_BORROWERS = {"to", "type_as", "expand_as", "view_as", "reshape_as"}


def what_is_missed(function: Callable[[Tensor], Tensor], x: Tensor) -> str | None:
    """In words, or None. A continuous function that has a comparison is refused too, to be safe."""
    with torch.inference_mode(False), torch.enable_grad():
        x = x.detach().clone().requires_grad_()
        with _Trace() as trace:
            result = function(x)
    if trace.escape:
        return f"a number that depends on x leaves torch, by {trace.escape}"
    if id(result) in trace.hidden:
        return f"autograd cannot follow x through {trace.hidden[id(result)][1]}"
    return None if result.requires_grad else "its result does not depend on x through torch"


class _Trace(TorchFunctionMode):
    """Marks the tensors that depend on x in a way that is hidden from autograd."""

    def __init__(self) -> None:
        super().__init__()
        # Each has its cause. They are kept, so that no id is used again.
        self.hidden: dict[int, tuple[Tensor, str]] = {}
        self.escape = ""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "").strip("_")
        if name.endswith("_like") or (name.startswith("new_") and name != "new_tensor"):
            return result
        given = args[:1] if name in _BORROWERS else [args, list((kwargs or {}).values())]
        inputs = list(_tensors(given))
        hidden = next((self.hidden[id(t)][1] for t in inputs if id(t) in self.hidden), None)
        if not hidden and not any(each.requires_grad for each in inputs):
            return result
        # A truth value may choose a branch, as in a check of the arguments. And `x.float()`
        # has the same name as `float(x)`.
        if name in _EXITS and not isinstance(result, bool | Tensor):
            self.escape = self.escape or _described(name)
        outputs = list(_tensors(args[0] if name == "setitem" else result))
        followed = any(each.requires_grad for each in outputs) and name not in _STEPS
        # Of an operation with several results, some may be hidden, as are the indices of a `max`.
        # But the data that are broadcast beside x owe nothing to it.
        for each in outputs:
            if hidden or not followed or (name != "broadcast_tensors" and not each.requires_grad):
                changed = each._base if any(each is one for one in inputs) else None
                cause = hidden or _described(name)
                self.hidden |= {id(one): (one, cause) for one in (each, changed) if one is not None}
        return result


def _described(name: str) -> str:
    """An operation, with the innermost line of the user's own that led to it."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(
        ("torch.", __name__)
    ):
        frame = frame.f_back
    if frame is None:
        return f"`{name}`"
    return f"`{name}` (line {frame.f_lineno} of {Path(frame.f_code.co_filename).name})"


def _tensors(nest: Any) -> Iterator[Tensor]:
    if isinstance(nest, Tensor):
        yield nest
    elif isinstance(nest, list | tuple):
        for each in nest:
            yield from _tensors(each)
