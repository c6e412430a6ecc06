"""A function of an `nn.Module`, as one of its parameters."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from estimators.simulated.simulator import require_function

# A module holds one point at a time, so threads take turns.
_TURNS = threading.RLock()


def with_module(module: nn.Module, function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `function(module, ...)` into a function of `(x, ...)`, for any simulator class.

    During each call the module holds `x` as its parameters, and autograd follows them. Afterwards
    it is as it was, buffers and all. Parameters that require no gradient are left out. Give the
    search the module itself in place of bounds.

    Example:
        >>> from estimators import SimulatedMean
        >>> def score(line, n, generator):
        ...     inputs = torch.randn(n, 1, generator=generator)
        ...     return -(line(inputs) - 2 * inputs)[:, 0].square()
        >>> SimulatedMean(with_module(nn.Linear(1, 1), score)).parameter_names
        ('weight[0, 0]', 'bias')
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"the nn.Module comes first, and then the function, not {module!r}")
    require_function("function", function)
    return _OfParameters(module, function)


class _Holder(nn.Module):
    """`functional_call` only calls `forward`, and the function may use any method."""

    def __init__(self, module: nn.Module, function: Callable[..., Any]) -> None:
        super().__init__()
        self.held, self._call = module, (function,)

    def forward(self, *arguments: Any) -> Any:
        return self._call[0](self.held, *arguments)


class _OfParameters:
    def __init__(self, module: nn.Module, function: Callable[..., Any]) -> None:
        self._holder, self._function = _Holder(module, function), function
        self._learnt = {k: v for k, v in module.named_parameters() if v.requires_grad}
        self.parameter_names = tuple(
            name + (str(list(index)) if tensor.numel() > 1 or tensor.ndim > 1 else "")
            for name, tensor in self._learnt.items()
            for index in np.ndindex(*tensor.shape)
        )

    @property
    def __signature__(self) -> inspect.Signature:
        """A search reads from it whether a seed is wanted."""
        return inspect.signature(self._function)

    def __call__(self, x: Any, *arguments: Any) -> Any:
        x = [x[name] for name in self.parameter_names] if isinstance(x, dict) else x
        x = x if isinstance(x, Tensor) else torch.as_tensor(x, dtype=torch.float64)
        if x.shape != (len(self.parameter_names),):
            raise ValueError(
                f"the module has {len(self.parameter_names)} parameters, but x has shape "
                f"{tuple(x.shape)}"
            )
        given = self._held(x, self._holder, *arguments)
        return self._items(x, given) if inspect.isgenerator(given) else given

    def _items(self, x: Tensor, stream: Iterator[Any]) -> Iterator[Any]:
        """A stream runs its code only as it is read."""
        holder = _Holder(self._holder.held, lambda _: next(stream, None))
        while (item := self._held(x, holder)) is not None:
            yield item

    def _held(self, x: Tensor, holder: _Holder, *arguments: Any) -> Any:
        parts = x.split([each.numel() for each in self._learnt.values()])
        pairs = zip(self._learnt.items(), parts, strict=True)
        state = {f"held.{k}": part.view(like.shape).to(like) for (k, like), part in pairs}
        with _TURNS:
            state |= {name: buffer.clone() for name, buffer in holder.named_buffers()}
            return functional_call(holder, state, arguments)
