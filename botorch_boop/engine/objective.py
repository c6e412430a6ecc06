"""Calling the user's objective, with a seed or without, in torch or in NumPy."""

from __future__ import annotations

import inspect
import itertools
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_boop.doubts import warn
from botorch_boop.items import ContractError
from botorch_boop.space.bounds import numbered_names
from botorch_boop.space.space import Space

Objective = Callable[..., Any]
# A second parameter that has a default is meant for the seed if its name is like this.
_MEANS_SEED = re.compile("seed|rng|random|key|^[s_]$", re.IGNORECASE)


def call(objective: Objective, x: Tensor | dict[str, Any], seed: int) -> Any:
    """What the objective gives at `x`. It gets the seed if it can take it."""
    signature = _signature(objective)
    if signature is None or _accepts(signature, x, seed):
        return objective(x, seed)
    keywords = {"seed": seed} if "seed" in signature.parameters else {}
    if isinstance(x, dict):
        return objective(x, **keywords)
    try:
        return _started(objective(x.clone(), **keywords))
    except (AttributeError, TypeError):  # Code for arrays fails so on a tensor.
        return _started(objective(x.cpu().numpy(), **keywords))


def check(objective: Objective) -> None:
    """Refuse what cannot be called."""
    if not callable(objective):
        raise TypeError(
            f"the objective must be a function of x, or of (x, seed), not {objective!r}"
        )
    signature = _signature(objective)
    if signature and not (
        _accepts(signature, 0, 0) or _accepts(signature, 0) or _accepts(signature, 0, seed=0)
    ):
        raise TypeError(f"the objective must take x, or (x, seed), but it takes {signature}")


def order_of(
    objective: Objective, names: Sequence[str], by_position: bool = False
) -> list[int] | None:
    """Where among `names` each of the objective's own parameters is; None if in the same order.

    Bounds without names, and objectives without `parameter_names`, go by position. With
    `by_position`, earlier evaluations did so too, and so another order is refused.
    """
    if tuple(names) == numbered_names(len(names)):
        return None
    own = _parameter_names(objective, tuple(names))
    if own is None or own == list(names):
        return None
    if unknown := [name for name in names if name not in own]:
        raise ContractError(
            f"the bounds name {unknown[0]}, which is none of the objective's parameters {own}"
        )
    if missing := [name for name in own if name not in names]:
        raise ContractError(
            f"the bounds leave out {missing[0]}, one of the objective's parameters {own}; equal "
            "bounds hold a parameter fixed"
        )
    if by_position:
        raise ContractError(
            "these evaluations are from a release that did not match parameters by name, so their "
            "values belong to other points than they say. Start again, with a new journal"
        )
    return [names.index(name) for name in own]


def shares_seeds(objective: Objective | None, asked: bool | None) -> bool:
    """Whether to give it common seeds: as was `asked`, or else as its own attribute says."""
    if objective is None:
        return bool(asked)
    signature = _signature(objective)
    if asked and signature and not (_accepts(signature, 0, 0) or "seed" in signature.parameters):
        raise TypeError(
            f"common_seeds needs an objective of (x, seed), but this one takes {signature}"
        )
    return attribute(objective, "common_seeds") is True if asked is None else bool(asked)


def why_no_gradients(objective: Objective, x: Tensor, space: Space) -> str:
    """In the objective's own words, if it has a method of this name."""
    if (explain := attribute(objective, "why_no_gradients")) is None:
        return "the objective gave none. An item may go on with a gradient and its error"
    point = space.params(x) if space.by_name else x[order_of(objective, space.names) or slice(None)]
    return explain(point) or "none of those that the objective gave was finite"


def _parameter_names(objective: Objective, given: tuple[str, ...]) -> list[str] | None:
    """They may depend on the names that the bounds have."""
    names = attribute(objective, "parameter_names")
    names = names(given) if callable(names) else names
    return None if names is None else list(map(str, names))


def attribute(objective: Objective | None, name: str) -> Any:
    """A method has those of its object. It is None if there is none."""
    for owner in (objective, getattr(objective, "__self__", None)):
        if owner is not None and hasattr(owner, name):
            return getattr(owner, name)
    if isinstance(objective, partial) and not objective.args:
        return attribute(objective.func, name)
    return None


def warn_if_seed_strays(objective: Objective) -> None:
    """A function such as f(x, scale=1.0) looks like one of x alone, but it takes two arguments."""
    if (signature := _signature(objective)) is None or not _accepts(signature, 0, 0):
        return
    second = [*signature.parameters.values(), None][1]
    if second and second.default is not second.empty and not _MEANS_SEED.search(second.name):
        warn(
            f"the objective's second argument, {second.name}, is given the seed and not its "
            "default. If that is not meant, pass lambda x: f(x)"
        )


def _signature(objective: Objective) -> inspect.Signature | None:
    try:
        return inspect.signature(
            objective.forward if isinstance(objective, torch.nn.Module) else objective
        )
    except (TypeError, ValueError):
        return None


def _accepts(signature: inspect.Signature, *arguments: Any, **keywords: Any) -> bool:
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def _started(given: Any) -> Any:
    """A generator runs none of its code until it is read, so its first item is read here."""
    if not inspect.isgenerator(given):
        return given
    return _resumed(list(itertools.islice(given, 1)), given)


def _resumed(first: list[Any], rest: Generator[Any, Any, Any]) -> Iterator[Any]:
    with closing(rest):
        yield from first
        yield from rest
