"""The parameters of an `nn.Module`, as those of a search."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn


def values_of(module: nn.Module) -> dict[str, float]:
    """Each number that requires a gradient, by a name such as `layer.weight[0, 2]`.

    `estimators.with_module` gives the same names, since neither package may import the other.
    """
    values = {
        name + (str(list(index)) if tensor.numel() > 1 or tensor.ndim > 1 else ""): value
        for name, tensor in _learnt(module).items()
        for index, value in zip(np.ndindex(*tensor.shape), tensor.flatten().tolist(), strict=True)
    }
    if not values:
        raise ValueError("the module has no parameter that requires a gradient")
    return values


def device_of(module: nn.Module) -> torch.device:
    return next(iter(_learnt(module).values())).device


@torch.no_grad()
def load(module: nn.Module, x: Tensor) -> None:
    tensors = list(_learnt(module).values())
    for tensor, part in zip(tensors, x.split([each.numel() for each in tensors]), strict=True):
        tensor.copy_(part.view_as(tensor))


def _learnt(module: nn.Module) -> dict[str, Tensor]:
    return {name: each for name, each in module.named_parameters() if each.requires_grad}
