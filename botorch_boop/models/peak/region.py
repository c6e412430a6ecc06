"""The trust region: an ellipsoid around the best points, which gives the surrogate its coordinates.

Each axis is first transformed by a logarithm, its *bend*, so that a curved ridge becomes straight.
A *cliff* is the way down to a point that failed or was extremely low. Steps keep clear of those.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import Array, distance2, library, norm2
from botorch_boop.models.constraints import Constraints
from botorch_boop.models.lattice import Lattice
from botorch_boop.models.peak.transforms import bent, bent_slope, unbent
from botorch_boop.models.scales import CLOSE

# Hildreth's method converges linearly, and what these sweeps leave is clipped.
_SWEEPS = 6
# A point is put this many radii inside a constraint, since an objective often fails right on it.
_INSIDE = 1e-6


class TrustRegion(NamedTuple):
    """Coordinates z in which the warped objective is about `top − depth · |z|²`.

    Each axis of the unit cube is bent about the centre, which straightens a curved ridge and evens
    out a skewed top. The result is `axes @ z`. A point's *radius* is |z|.

    Attributes:
        center: `d`, in the unit cube.
        axes: `d x d`, with a half-axis in each column.
        bend: `d` strengths; see `transforms.bent`.
        top, depth: In the objective's units.
        inverse: `d x d`. It maps bent offsets to z.
        constraints: Any that its points must keep to, besides the cube.
        lattice: The levels that they must keep to, if some parameters are discrete.
    """

    center: Array
    axes: Array
    bend: Array
    top: float
    depth: float
    inverse: Array
    constraints: Constraints | None = None
    lattice: Lattice | None = None

    @classmethod
    def of(
        cls, center: ndarray, axes: ndarray, bend: ndarray, top: float, depth: float
    ) -> TrustRegion:
        return cls(center, axes, bend, float(top), float(depth), np.linalg.inv(axes).T)

    def within(self, constraints: Constraints | None) -> TrustRegion:
        return self._replace(constraints=constraints)

    def like(self, other: TrustRegion) -> TrustRegion:
        """With the constraints and the lattice of another."""
        return self._replace(constraints=other.constraints, lattice=other.lattice)

    @property
    def widths(self) -> Array:
        """How far the ellipsoid extends along each bent axis."""
        return norm2(self.axes) ** 0.5

    @property
    def metric(self) -> ndarray:
        """The curvature at the centre, `d x d` and positive definite."""
        metric = 2 * self.depth * self.inverse @ self.inverse.T
        return metric + 1e-13 * np.diag(metric.diagonal())

    @property
    def cube(self) -> ndarray:
        """The `2 x d` bounds of the unit cube, as bent offsets."""
        return bent(np.array([[0.0], [1.0]]) - self.center, self.bend)

    def box(self, radius: float) -> ndarray:
        """The `2 x d` box, within the unit cube, that holds all points up to this radius."""
        sides = radius * np.outer([-1, 1], self.widths)
        return (self.center + unbent(sides, self.bend)).clip(0, 1)

    def to_local(self, X: Array) -> Array:
        """Map `... x d` points of the unit cube to z."""
        return bent(X - self.center, self.bend) @ self.inverse

    def from_local(self, Z: ndarray) -> ndarray:
        """The inverse of `to_local`. The points may lie outside the unit cube."""
        return self.center + unbent(Z @ self.axes.T, self.bend)

    def radius(self, X: Array) -> Array:
        return (norm2(self.to_local(X)) + 1e-30) ** 0.5

    def jacobian(self, x: ndarray) -> ndarray:
        """∂x / ∂z at the point `x`, `d x d`."""
        return self.axes / bent_slope(x - self.center, self.bend)[:, None]

    def moved(self, center: ndarray, top: float) -> TrustRegion:
        """The same shape about another centre. Each logarithm keeps its pole."""
        bend = self.bend * bent_slope(center - self.center, self.bend)
        return TrustRegion.of(center, self.jacobian(center), bend, top, self.depth).like(self)

    def nearest(self, Z: ndarray, root: ndarray | None = None) -> ndarray:
        """The legal points of the unit cube that are nearest to `n x d` points z.

        Clipping would push them off a thin ridge, so distance is measured in z, or in units of the
        columns of `root`.
        """
        return self.legal(self._projected(Z, root))

    def legal(self, X: ndarray, first: int | None = None) -> ndarray:
        """`n x d` points, on the lattice and within the constraints if there is one.

        The axes are rounded in turn, from the `first`, and the others follow the ridge each time.
        That is Babai's (1986) method.
        """
        if (lattice := self.lattice) is None:
            return X
        T, spread = bent(X - self.center, self.bend), self.axes @ self.axes.T
        places, center = X.copy(), lattice.rounded(self.center)
        for i in sorted(lattice.axes, key=lambda axis: axis != first):
            places[:, i] = lattice.moved(self.center[i] + unbent(T, self.bend)[:, i], i)
            follow = spread[i] / spread[i, i]
            T += np.outer(bent(places - self.center, self.bend)[:, i] - T[:, i], follow)
            spread = spread - np.outer(follow, spread[i])
        rounded = (self.center + unbent(T, self.bend)).clip(0, 1)
        rounded[:, lattice.axes] = places[:, lattice.axes]
        return lattice.mended(rounded, X, self.constraints, center)

    def neighbours(self, x: ndarray) -> ndarray:
        """Legal points at other levels: one step along each axis, and along each pair of them."""
        assert self.lattice is not None
        lattice, spread, found = self.lattice, self.axes @ self.axes.T, []
        for i in lattice.axes:
            steps = np.outer(lattice.neighbours(x, i) - x[i], np.eye(len(x))[i])
            along = bent(x + steps - self.center, self.bend) - bent(x - self.center, self.bend)
            ridge = (
                self.to_local(x) + np.outer(along[:, i], spread[i] / spread[i, i]) @ self.inverse
            )
            found += [x + steps, self.legal(self.from_local(ridge).clip(0, 1), i)]
        single = np.vstack(found[::2]) - x
        pairs = [a + b for a, b in itertools.combinations(single, 2) if a @ b == 0]
        X = np.vstack([*found, x + np.reshape(pairs, (-1, len(x)))])
        X = np.unique(lattice.mended(lattice.rounded(X), X, self.constraints, x), axis=0)
        return X[(lattice.rounded(x) != X)[:, lattice.axes].any(1)]

    def _projected(self, Z: ndarray, root: ndarray | None) -> ndarray:
        """This is Hildreth's (1957) coordinate ascent on the dual problem.

        Each constraint pushes along its normal at the centre.
        """
        X, constraints = self._into_cube(Z, root), self.constraints
        if constraints is None or not len(rows := np.flatnonzero((constraints(X) <= 0).any(1))):
            return X
        normals = constraints.normals(self.center) @ self.jacobian(self.center)
        ways = normals if root is None else normals @ root @ root.T
        gram, inside = normals @ ways.T, _INSIDE * norm2(normals) ** 0.5
        pushes = np.zeros((len(Z), len(normals)))
        for sweep in range(_SWEEPS + _SWEEPS // 2):
            room = constraints(X[rows]) - inside
            # The last sweeps push too far, and never let go, so that they end inside.
            last, slack = sweep >= _SWEEPS, (room > CLOSE / _INSIDE * inside) & (pushes[rows] > 0)
            open_ = (room < -inside / 2).any(1) | (slack.any(1) & (not last))
            if not len(rows := rows[open_]):
                return X
            room = room[open_]
            for j in np.flatnonzero(gram.diagonal() > 0):
                push = np.maximum(
                    -(1 + last) * room[:, j] / gram[j, j], 0 if last else -pushes[rows, j]
                )
                pushes[rows, j] += push
                room += np.outer(push, gram[j])
            X[rows] = self._into_cube(Z[rows] + pushes[rows] @ ways, root)
        X[rows] = constraints.pulled(X[rows], self.center)
        return X

    def _into_cube(self, Z: ndarray, root: ndarray | None) -> ndarray:
        axes = self.axes if root is None else self.axes @ root
        (low, high), T, spread = self.cube, Z @ self.axes.T, axes @ axes.T
        pushes = np.zeros_like(T)
        for _ in range(_SWEEPS):
            for i in np.flatnonzero(((low > T) | (high < T) | (pushes != 0)).any(0)):
                free = T[:, i] - pushes[:, i]
                push = free.clip(low[i], high[i]) - free
                T += np.outer(push - pushes[:, i], spread[i] / spread[i, i])
                pushes[:, i] = push
            if np.count_nonzero(pushes, 1).max(initial=0) < 2 and _within(T, low, high):
                break
        return (self.center + unbent(T, self.bend)).clip(0, 1)

    def sample(
        self, rng: np.random.Generator, n: int, radius: float, near: ndarray | None = None
    ) -> ndarray:
        """Draw `n x d` points at uniform distances, up to `radius`, from `near` or the centre."""
        Z = rng.normal(size=(n, len(self.center)))
        Z *= radius * rng.random((n, 1)) / np.linalg.norm(Z, axis=1, keepdims=True)
        return self.nearest(Z if near is None else Z + self.to_local(near))


class Limits(NamedTuple):
    """Where the next step may go: within `reach`, and clear of points that failed.

    Attributes:
        reach: The largest radius of a step.
        sound, fallen: `m x d` evaluated points in z, above and behind a cliff.
        daring, brink: See `Tuning`.
    """

    region: TrustRegion
    reach: float
    sound: Array
    fallen: Array
    daring: float
    brink: float

    def overstep(self, X: Array, daring: float | None = None) -> Array:
        """How much too near to a cliff each of `... x d` points is; 0 if it is clear of them."""
        if len(self.fallen) == 0:
            return 0 * X[..., 0]
        xp, Z = library(X), self.region.to_local(X)
        start, end = (each[distance2(Z, each).argmin(-1)] for each in (self.sound, self.fallen))
        near, far, length = (
            (norm2(each) + 1e-30) ** 0.5 for each in (Z - start, Z - end, end - start)
        )
        share = near / (near + far)
        # At the brink that rule would leave no room, so there a step may slide along it.
        along = ((Z - start) * (end - start)).sum(-1) / length**2
        share = xp.where(length < self.brink, xp.minimum(share, along), share)
        return (share - (daring or self.daring)).clip(0)

    def allows(self, X: ndarray, daring: float | None = None) -> ndarray:
        """Which of `n x d` points are within reach, and clear of cliffs."""
        return (self.region.radius(X) <= self.reach + 1e-6) & (self.overstep(X, daring) == 0)


def _within(T: ndarray, low: ndarray, high: ndarray) -> bool:
    return bool(np.abs(T - T.clip(low, high)).max(initial=0.0) < 1e-13)
