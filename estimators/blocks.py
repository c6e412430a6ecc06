"""Parameters in named blocks, each with its own shape and constraint."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint, real

from estimators._checks import Numbers, as_tensor


class Blocks:
    """The map from one unconstrained vector to a dict of tensors.

    Attributes:
        start: The unconstrained vector of the starting values, whose shapes the blocks keep.
    """

    def __init__(
        self, start: Mapping[str, Numbers], constraints: Mapping[str, Constraint | None]
    ) -> None:
        if unknown := set(constraints) - set(start):
            raise ValueError(f"{min(unknown)} has a constraint, but start has no value for it")
        if not start:
            raise ValueError("start has no block")
        self._maps = {name: biject_to(constraints.get(name) or real) for name in start}
        points = [self._unconstrained(name, values) for name, values in start.items()]
        self._shapes = [point.shape for point in points]
        self.start = torch.cat([point.flatten() for point in points])

    def __call__(self, u: Tensor) -> dict[str, Tensor]:
        """Map `... x d` points to blocks of shape `... x` their own."""
        return {name: self._maps[name](part) for name, part in self._split(u).items()}

    def log_abs_det_jacobian(self, u: Tensor, x: Mapping[str, Tensor]) -> Tensor:
        volumes = [
            self._maps[name].log_abs_det_jacobian(part, x[name]).reshape(*u.shape[:-1], -1)
            for name, part in self._split(u).items()
        ]
        return torch.cat(volumes, -1).sum(-1)

    def _split(self, u: Tensor) -> dict[str, Tensor]:
        parts = u.split([shape.numel() for shape in self._shapes], -1)
        return {
            name: part.reshape((*u.shape[:-1], *shape))
            for name, part, shape in zip(self._maps, parts, self._shapes, strict=True)
        }

    def _unconstrained(self, name: str, values: Numbers) -> Tensor:
        x, bijection = as_tensor(f"the start of {name}", values), self._maps[name]
        if x.ndim >= bijection.codomain.event_dim and bijection.codomain.check(x).all():
            point: Tensor = bijection.inv(x)
            if point.isfinite().all():
                return point
        raise ValueError(
            f"the start of {name} must lie strictly inside its constraint, but is {x.tolist()}"
        )
