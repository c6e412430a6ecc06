"""Argument checks shared by the estimators."""

from __future__ import annotations

from numbers import Integral

import torch


def whole_number(name: str, value: object, minimum: int) -> int:
    """Return ``value`` as an int, or raise a ValueError that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def seeded_generator(seed: int, device: torch.device) -> torch.Generator:
    """Return a private source of random numbers on ``device``."""
    return torch.Generator(device).manual_seed(whole_number("seed", seed, 0) % 2**64)
