"""What the policy, the audit and the survey may ask of a local model."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy import ndarray

from botorch_boop.search.step import Proposal


class LocalModel(Protocol):
    """A model of the top of one hill, in the unit cube.

    Attributes:
        incumbent: The best of the evaluated points.
        top, top_sd: The height of the hill, and its sd. Without values they are NaN and infinite.
        depth: How far below the top the model still holds.
        floor: Values below this are not of this hill at all.
        inflation: The factor that the fit puts on the values' errors.
        noise: The standard error that a usual value has, by the fit.
        sees_level_axes: Whether the regret covers all of an axis along which the top is level.
    """

    incumbent: ndarray
    top: float
    top_sd: float
    depth: float
    floor: float
    inflation: float
    noise: float
    sees_level_axes: bool

    @property
    def best(self) -> ndarray:
        """The point to recommend."""

    @property
    def metric(self) -> ndarray:
        """The curvature at the top, `d x d` and positive definite."""

    @property
    def regrets(self) -> ndarray:
        """Joint draws of how much higher the true top is than the model's peak."""

    @property
    def climbing(self) -> bool:
        """Whether the top is still far."""

    @property
    def located(self) -> bool:
        """Whether its height is roughly known."""

    @property
    def settled(self) -> bool:
        """Whether the model fits the top well enough for a small regret to be believed."""

    @property
    def led_by_gradients(self) -> bool:
        """Whether it infers the peak mainly from gradients, which may all lie on the flanks."""

    def regret_at(self, x: ndarray) -> float:
        """How far below the top the point `x` is expected to lie."""

    def fall(self, X: ndarray) -> ndarray:
        """How far below the top `... x d` points would lie, if the hill went on as a quadratic."""

    def forecast(self, x: ndarray) -> tuple[float, float]:
        """The mean and the sd of the value at a point near the top. An sd of 0 says nothing."""

    def flank(self, rng: np.random.Generator) -> ndarray:
        """A random point that is clearly below the top, and where the model still holds."""

    def unseen_side(self, X: ndarray) -> ndarray | None:
        """If the peak lies on a constraint, a point along it on a side that `X` leaves out."""

    def noise_odds(self) -> float:
        """The log odds, from the fit's own scatter, that the values' errors are understated."""

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        """The point that is worth most, to climb or to refine."""
