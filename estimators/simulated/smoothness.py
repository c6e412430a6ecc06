"""Whether autograd sees all that a function's result owes to its argument.

It misses a value that leaves torch, as in `float(x[0])`; a draw such as `torch.normal(x[0], 1)`;
and a jump, as in `noise > x[0]`. No difference on a few draws would find a jump, and it would
call the function at a point that may be infeasible. So one call is traced instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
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


def is_followed(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """A continuous function that is written with a comparison is refused too, to be safe."""
    with torch.inference_mode(False), torch.enable_grad():
        x = x.detach().clone().requires_grad_()
        with _Trace() as trace:
            result = function(x)
    return result.requires_grad and not trace.escaped and id(result) not in trace.hidden


class _Trace(TorchFunctionMode):
    """Marks the tensors that depend on x in a way that is hidden from autograd."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden: dict[int, Tensor] = {}  # They are kept, so that no id is used again.
        self.escaped = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "").strip("_")
        if name.endswith("_like") or (name.startswith("new_") and name != "new_tensor"):
            return result
        given = args[:1] if name in _BORROWERS else [args, list((kwargs or {}).values())]
        inputs = list(_tensors(given))
        hidden = any(id(each) in self.hidden for each in inputs)
        if not hidden and not any(each.requires_grad for each in inputs):
            return result
        # A truth value may choose a branch, as in a check of the arguments.
        self.escaped |= name in _EXITS and not isinstance(result, bool)
        outputs = list(_tensors(args[0] if name == "setitem" else result))
        followed = any(each.requires_grad for each in outputs) and name not in _STEPS
        # Of an operation with several results, some may be hidden, as are the indices of a `max`.
        # But the data that are broadcast beside x owe nothing to it.
        for each in outputs:
            if hidden or not followed or (name != "broadcast_tensors" and not each.requires_grad):
                changed = each._base if any(each is one for one in inputs) else None
                self.hidden |= {id(one): one for one in (each, changed) if one is not None}
        return result


def _tensors(nest: Any) -> Iterator[Tensor]:
    if isinstance(nest, Tensor):
        yield nest
    elif isinstance(nest, list | tuple):
        for each in nest:
            yield from _tensors(each)
