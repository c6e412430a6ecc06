"""What holds an interval's end back, other than the data: a bound, a failure, or a ridge."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray

from botorch_boop.inference import profile, tuning
from botorch_boop.inference.intervals import Intervals
from botorch_boop.models.scales import NATS
from botorch_boop.space.space import Space


def cuts(found: Intervals, space: Space) -> Iterator[str]:
    """A sentence for each end that is not where the profile crosses its level."""
    names = space.free_names
    for k, (x, axis) in enumerate(zip(found.ends, found.axes, strict=True)):
        start = f"the interval for {names[axis]} is cut short"
        if found.at_wall[k]:
            yield f"{start} where the objective fails, at {_place(x, [axis], space)}"
        if (constraints := space.constraints) is not None:
            for name in itertools.compress(constraints.names, profile.active(found.surface, x)):
                yield f"{start} by {name}"
        for j in _binding(found, k):
            whose = "" if j == axis else f" of {names[j]}"
            if space.open_sides[int(x[j] > 0.5), j]:
                yield f"{start}: it seems to have no end, up to {_place(x, [j], space)}"
                continue
            yield f"{start} by the search's {'lower' if x[j] < 0.5 else 'upper'} bound{whose}"


def pieces(found: Intervals, space: Space) -> dict[int, list[tuple[float, float]]]:
    """For each free parameter whose set has gaps, its pieces in the user's units."""
    split = {}
    for axis in dict.fromkeys(gap.axis for gap in found.gaps):
        low, high = found.ends[found.axes == axis]
        inner = [x for gap in found.gaps if gap.axis == axis for x in gap[1:]]
        ends = space.from_unit(torch.from_numpy(np.array([low, *inner, high])))[:, space.free[axis]]
        split[axis] = [(first, last) for first, last in ends.view(-1, 2).tolist()]
    return split


def in_pieces(found: Intervals, space: Space) -> Iterator[tuple[list[int], str]]:
    """Each of those parameters, with its sentence."""
    for axis, parts in pieces(found, space).items():
        listed = " and ".join(f"({low:.4g}, {high:.4g})" for low, high in parts)
        sentence = (
            f"the confidence set for {space.free_names[axis]} has "
            f"{'two' if len(parts) == 2 else len(parts)} pieces, {listed}. Its interval spans "
            "them all, and its standard error speaks only of the one with the estimate"
        )
        yield [axis], sentence


def unidentified(found: Intervals, space: Space) -> Iterator[tuple[list[int], str]]:
    """Each group of parameters that only the bounds hold in, on both sides, with its sentence."""
    surface, d, names = found.surface, len(found.surface.peak), space.free_names
    shape = surface.patches[0].shape
    # How far each parameter can move alone before the top falls by half a nat.
    alone = 1 / np.sqrt(2 * shape.depth * np.square(shape.inverse).sum(1))
    held = np.array([bool(_binding(found, k)) for k in range(2 * d)]).reshape(2, d).all(0)
    held = held & ~np.isin(np.arange(d), [gap.axis for gap in found.gaps])
    named: set[int] = set()
    for axis in np.flatnonzero(held).tolist():
        low, high = found.ends[axis], found.ends[d + axis]
        group = np.flatnonzero(held & (np.abs(high - low) > tuning.ALONG_A_RIDGE * alone)).tolist()
        if axis in named:
            continue
        if axis in group and len(group) > 1:
            named.update(group)
            listed = " and ".join([", ".join(names[j] for j in group[:-1]), names[group[-1]]])
            sentence = (
                f"only a combination of {listed} is identified: the log likelihood is nearly level "
                f"along a ridge from {_place(low, group, space)} to {_place(high, group, space)}. "
                "Their intervals span that ridge, and their standard errors mean little"
            )
            yield group, sentence
        elif profile.on_bound(low)[axis] and profile.on_bound(high)[axis]:
            sentence = (
                f"{names[axis]} is not identified: the log likelihood is nearly flat from one of "
                "its bounds to the other, so its standard error means little"
            )
            yield [axis], sentence


def _binding(found: Intervals, k: int) -> list[int]:
    """The parameters whose bounds hold end `k` back. One that the peak lies on is no news."""
    surface, x, axis = found.surface, found.ends[k], int(found.axes[k])
    if profile.on_bound(x)[axis]:
        return [axis]
    bounded = np.flatnonzero(profile.on_bound(x) & ~profile.on_bound(surface.peak))
    inward = x + tuning.INWARD * np.sign(0.5 - x) * np.eye(len(x))[bounded]
    return bounded[surface.mean(x[None]) - surface.mean(inward) > NATS].tolist()


def _place(x: ndarray, axes: list[int], space: Space) -> str:
    values = space.from_unit(torch.from_numpy(x))[space.free].tolist()
    text = ", ".join(f"{space.free_names[j]} = {values[j]:.3g}" for j in axes)
    return text if len(axes) == 1 else f"({text})"
