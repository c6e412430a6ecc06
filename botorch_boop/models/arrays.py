"""Letting one formula serve NumPy and torch.

A fit makes thousands of operations on tiny arrays, and torch takes several times as long over
each. BoTorch needs tensors and their gradients. So the formulas use only what the two share.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch

Array: TypeAlias = Any
T = TypeVar("T")


def library(array: Array) -> Any:
    return torch if isinstance(array, torch.Tensor) else np


def in_torch(value: T) -> T:
    """An array as a tensor, or a named tuple with all the arrays inside it as tensors."""
    same: Any = value
    if isinstance(value, np.ndarray):
        with torch.inference_mode(False):  # Autograd must be able to keep it.
            same = torch.from_numpy(value.copy())
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        same = type(value)(*map(in_torch, value))
    return same


def inner(A: Array, B: Array) -> Array:
    """The inner products, `... x p x q`, of `... x p x d` and `... x q x d` rows."""
    return A @ B.swapaxes(-1, -2)


def norm2(A: Array) -> Array:
    return np.einsum("...i,...i", A, A) if isinstance(A, np.ndarray) else (A * A).sum(-1)


def distance2(A: Array, B: Array) -> Array:
    """Squared distances, `... x p x q`. They stay above 0, where a root has no slope."""
    return (norm2(A)[..., None] + norm2(B)[..., None, :] - 2 * inner(A, B)).clip(1e-30)


def second_differences(height: Callable[[np.ndarray], np.ndarray], d: int) -> np.ndarray:
    """H, `d x d`, such that `height` is about v'Hv lower at ±v than at 0. It is read at |v| = 1."""
    (i, j), unit = np.triu_indices(d, 1), np.eye(d)
    offsets = np.vstack([unit, (unit[i] + unit[j]) / 2**0.5, (unit[i] - unit[j]) / 2**0.5])
    heights = height(np.vstack([np.zeros(d), offsets, -offsets]))
    falls = heights[0] - heights[1:].reshape(2, -1).mean(0)
    H = np.diag(falls[:d])
    H[i, j] = H[j, i] = np.subtract(*falls[d:].reshape(2, -1)) / 2
    return H
