"""The maps that make a log likelihood more nearly quadratic: one of each input, one of its value.

Both are logarithms of adjustable strength, in the family of Box and Cox. They leave the origin
and the slope there alone, and a strength of 0 is the identity.
"""

from __future__ import annotations

import math

from botorch_boop.models.arrays import Array, library
from botorch_boop.models.scales import LARGEST_EXPONENT

# The kernel's derivatives are forward differences over this many radii, or sds of a bend. That
# balances truncation against rounding, and lets one kernel serve values and gradients alike.
DIFFERENCE = 1e-3
# Nearer to its pole than this, the logarithm goes on as a straight line.
_POLE = -0.8
_LOG_POLE = math.log1p(_POLE)
# The warp goes on as a straight line where the log of its slope reaches this size.
_STRONGEST = 12.0
# A strength that stands in for 0, at which the formulas are 0 / 0.
_NIL = 1e-9


def bent(offset: Array, bend: Array) -> Array:
    """log(1 + bend · offset) / bend."""
    bend = bend + _NIL * (bend == 0)
    y = bend * offset
    inside = y.clip(_POLE)
    return (library(offset).log1p(inside) + (y - inside) / (1 + _POLE)) / bend


def unbent(offset: Array, bend: Array) -> Array:
    """The inverse of `bent`."""
    bend = bend + _NIL * (bend == 0)
    y = bend * offset
    inside = y.clip(_LOG_POLE, LARGEST_EXPONENT)
    return (library(offset).expm1(inside) + (y - inside) * (1 + _POLE)) / bend


def bent_slope(offset: Array, bend: Array) -> Array:
    """The derivative of `bent` by the offset."""
    return 1 / (1 + (bend * offset).clip(_POLE))


def warped(height: Array, warp: float) -> tuple[Array, Array]:
    """The output warp of heights, and its derivative. Heights above 0 are left alone.

    A positive `warp` flattens walls that are steeper than quadratic. A negative one steepens
    tails that are flatter: it turns −(n / 2) log RSS back into the sum of squares.
    """
    xp, strength = library(height), max(abs(warp), _NIL)
    drop = strength * (-height).clip(0)
    if warp >= 0:
        inside = drop.clip(max=math.expm1(_STRONGEST))
        fall, rate = xp.log1p(inside), 1 / (1 + inside)
    else:
        inside = drop.clip(max=_STRONGEST)
        fall, rate = xp.expm1(inside), xp.exp(inside)
    return height.clip(0) - (fall + rate * (drop - inside)) / strength, rate


def unwarped(latent: Array, warp: float) -> tuple[Array, Array]:
    """The inverse of `warped`, and its derivative."""
    return warped(latent, -warp)
