"""Gauss-Hermite rules for the integral over one group's r effects."""

from __future__ import annotations

import itertools
from functools import cache

import numpy as np
import torch
from scipy import special
from torch import Tensor

ORDERS = (2, 3, 5, 7, 10, 14, 20, 30, 45, 70, 110, 170)
"""The numbers of nodes on an axis that are tried in turn."""


@cache
def hermite_rule(order: int, r: int) -> tuple[Tensor, Tensor]:
    """`r x K` nodes, and log weights for integrating by the plain measure over √(2π) an axis."""
    x, w = special.roots_hermitenorm(order)
    picks = np.array(list(itertools.product(range(order), repeat=r))).T
    log_weights = np.log(w / w.sum()) + x**2 / 2
    return torch.tensor(x[picks]), torch.tensor(log_weights[picks].sum(0))
