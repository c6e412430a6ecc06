"""What is believed of each arm: the height of its best point, and how much higher its top is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.estimates import OWN, Estimates, coefficients
from botorch_boop.models.peak.tuning import DEFAULT
from botorch_boop.models.scales import HUGE, STRETCH
from botorch_boop.reasons import Phase
from botorch_boop.search import tuning
from botorch_boop.search.arms import Arm, Climber
from botorch_boop.search.comparison import Repeated
from botorch_boop.search.local.base import LocalModel


class Standing(NamedTuple):
    """The belief about one arm.

    Attributes:
        best: The point that it recommends, in the whole cube.
        height, regret: Draws of the objective there, and of how much higher the arm's top is.
        trials: The estimates of that height that other arms may share seeds with.
        blur: The sd that they all share, since they were made at earlier peaks.
        is_known: Whether it has been seen enough to be judged at all.
        owed: The effort that an evaluation must have for that.
    """

    arm: Arm
    best: ndarray
    height: ndarray
    regret: ndarray
    trials: Repeated | None = None
    blur: float = 0.0
    is_known: bool = True
    owed: float = 0.0


class Noise(NamedTuple):
    """What all arms' estimates say of the errors.

    Attributes:
        unit: The usual variance of one that reports an error, times its effort.
        first: The least effort.
        pooled: The variance of values that report none. Until some point has been repeated, it is
            as large as their range allows.
        tries: After so many failures, an arm that has never worked is given up.
    """

    unit: float
    first: float
    pooled: float
    tries: int

    @classmethod
    def of(cls, snapshot: Snapshot, arms: Sequence[Arm]) -> Noise:
        data, effort = (
            snapshot.data.rows(snapshot.data.has_value),
            snapshot.effort[snapshot.data.has_value],
        )
        varied, bare = data.stderr > 0, data.rows(np.isnan(data.stderr) & ~data.copies)
        unit = np.median((data.stderr**2 * effort)[varied]) if varied.any() else 0.0
        places, pooled = bare.places(), np.ptp(data.value) ** 2
        if freedom := len(places) - len(np.unique(places)):
            means = np.bincount(places, bare.value) / np.bincount(places)
            pooled = np.square(bare.value - means[places]).sum() / freedom
        working = np.any([arm.holds(snapshot.data.X) for arm in arms if arm.holds(data.X).any()], 0)
        failing = (snapshot.data.failed[working].sum() + 1) / (working.sum() + 2)
        tries = math.ceil(math.log(tuning.BAD_LUCK) / math.log(failing))
        return cls(float(unit), float(effort.min()), float(pooled), max(2, tries))


def standings(
    arms: Sequence[Arm], snapshot: Snapshot, noise: Noise, rng: np.random.Generator
) -> list[Standing]:
    """One for each arm that has worked, or may yet. Each `Climber` must be up to date."""
    found = []
    for arm in arms:
        own = snapshot.some(np.flatnonzero(arm.holds(snapshot.data.X)).tolist())
        if not isinstance(arm, Climber):
            found.append(_of_a_point(arm, own, noise, rng))
        elif arm.step is None or arm.step.model is None:
            found.append(_of_a_design(arm, own, noise, rng))
        else:
            found.append(_of_a_model(arm, arm.step.model, own, noise, rng))
    return [each for each in found if each is not None]


def _of_a_point(arm: Arm, own: Snapshot, noise: Noise, rng: np.random.Generator) -> Standing | None:
    best, none = arm.start(np.zeros(0)), np.zeros(tuning.COMPARISONS)
    if (trials := _repeated(own, own.data.has_value, noise)) is None:
        return _of_failures(arm, best, own, noise.tries)
    # An arm's own noise may be far more than the others': a first value cannot show it, and nor
    # can a few runs that all agree.
    sound = own.some(np.flatnonzero(own.data.has_value).tolist())
    wanted = tuning.RARE_EVENT * sound.effort.min()
    may_vary = not (
        sound.data.stderr.any() or sound.exhausted.any() or sound.effort.max() >= wanted
    )
    is_known = not may_vary and (trials.is_reported or len(trials.value) > 1)
    return Standing(arm, best, trials.draws(rng), none, trials, 0.0, is_known, wanted * may_vary)


def _of_failures(arm: Arm, best: ndarray, own: Snapshot, tries: int) -> Standing | None:
    none = np.zeros(tuning.COMPARISONS)
    is_given_up = own.data.failed.sum() >= tries
    return None if is_given_up else Standing(arm, best, none - HUGE, none, is_known=False)


def _of_a_design(
    arm: Climber, own: Snapshot, noise: Noise, rng: np.random.Generator
) -> Standing | None:
    """An arm whose design shows nothing to climb is judged by that, once it is twice the size."""
    data, is_known = own.data, own.rows >= STRETCH * arm.design.size
    if not data.has_value.any():
        middle = arm.lifted(np.full(len(arm.rest), 0.5))
        return _of_failures(arm, middle, own, max(noise.tries, int(STRETCH * arm.design.size)))
    row = int(np.where(data.has_value, data.value, -np.inf).argmax())
    sd = np.nan_to_num(data.stderr[row], nan=data.value[data.has_value].std())
    height = data.value[row] + sd * rng.normal(size=tuning.COMPARISONS)
    regret = np.ptp(data.value[data.has_value]) * rng.exponential(size=tuning.COMPARISONS)
    return Standing(arm, data.X[row], height, regret, is_known=is_known)


def _of_a_model(
    arm: Climber, model: LocalModel, own: Snapshot, noise: Noise, rng: np.random.Generator
) -> Standing:
    hill, progress, count = model.hill, model.progress, tuning.COMPARISONS
    expected = model.regret_at(progress.best)
    regret = rng.choice(progress.regrets, count) + expected - progress.regrets.mean()
    is_sparse = own.rows < DEFAULT.ample * coefficients(len(arm.rest))
    if progress.climbing or is_sparse or not progress.settled:
        regret += tuning.UNSEEN[not progress.climbing] * hill.depth * rng.exponential(size=count)
    height = hill.top + hill.level + math.hypot(hill.top_sd, hill.level_sd) * rng.normal(size=count)
    standing = Standing(arm, arm.lifted(progress.best), height, regret)
    rows = own.during(Phase.CONTEST) & own.data.has_value & (own.data.seed != OWN)
    if not rows.any():
        return standing
    falls = np.zeros(own.rows)
    falls[rows] = [model.regret_at(x) - expected for x in own.data.X[rows][:, arm.rest]]
    moved = own._replace(data=own.data._replace(value=own.data.value + falls))
    blur = np.average(np.abs(falls[rows]), weights=own.effort[rows] * np.arange(1, rows.sum() + 1))
    return standing._replace(trials=_repeated(moved, rows, noise), blur=float(blur))


def _repeated(own: Snapshot, rows: ndarray, noise: Noise) -> Repeated | None:
    """These estimates, with errors that are pooled, since that of a few runs is small by chance."""
    rows = rows & _is_longest(own.data, own.effort)
    if not rows.any():
        return None
    value, stderr, seed, effort = (
        own.data.value[rows],
        own.data.stderr[rows],
        own.data.seed[rows],
        own.effort[rows],
    )
    if np.isnan(stderr).any():
        return Repeated(value, np.full(len(value), noise.pooled), seed, is_reported=False)
    if (exact := (stderr == 0) & own.exhausted[rows]).any():
        return Repeated(value[exact][:1], np.zeros(1), seed[exact][:1])
    unit = np.average(np.r_[stderr**2 * effort, noise.unit], weights=np.r_[effort, noise.first])
    return Repeated(
        value,
        np.where(own.exhausted[rows], np.maximum(stderr**2, unit / effort), unit / effort),
        seed,
    )


def _is_longest(data: Estimates, effort: ndarray) -> ndarray:
    """Of two estimates at one point on one seed, the shorter adds nothing."""
    order = np.argsort(-effort, kind="stable")
    keys = np.column_stack([data.places(), data.seed])[order]
    longest = order[np.unique(keys, axis=0, return_index=True)[1]]
    return (data.seed == OWN) | np.isin(np.arange(len(effort)), longest)
