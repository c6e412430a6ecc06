"""The constants of `PeakGP`, each with its unit and its reason. See also `models/scales.py`.

Two units recur. A *depth* is how far the objective falls from the centre of the trust region to
its edge. A *radius* is the distance from that centre to that edge. Step sizes and iteration
limits that only serve the arithmetic are named where they are used.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

# The median of a log-normal prior, and the sd of its log. A median of 0 leaves the term out.
LogNormal: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Tuning:
    """The defaults serve every problem. The survey and the ablations change some of them."""

    # The trust region's depth.

    elite: float = 1.5
    """Values for each parameter. While it climbs, the region reaches down to the best so many,
    and two more. That is enough to see a slope. A gradient counts as d / 2 values."""

    # Its shape.

    first_width: float = 0.13
    """Sides of the box. The most spread that the first few points are taken to have."""
    first_aspect: float = 0.01
    """A ratio. A few points cannot show that the shortest axis is less than this of the others."""
    steepest_share: float = 0.4
    """A ratio. Points in a line show that no other way was tried, and not that it is steep. So no
    first axis, squared, is shorter than this share of what the steepest fall implies."""
    longest_axis: float = 0.6
    """Sides of the box. From a level flank, one step can then reach any top."""
    secant: float = 0.7
    """Radii. The curvature that shapes the region is read over this distance, where points go."""
    strongest_bend: float = 2.0
    """Per width of the region. A stronger logarithm would have its pole well inside it."""
    nearest_pole: float = 0.2
    """Sides of the box. A pole that is nearer must lie outside the box. The region shrinks as it
    approaches one, and would take it for a top."""
    trusted_sd: float = 0.2
    """Depths. The region moves to the peak only if the posterior's sd there is below this."""
    restart: float = 3.0
    """Radii. A better point that is further away is on another hill, whose shape is unknown."""
    settled: float = 0.4
    """Radii, and the log of a ratio. A region that moves and stretches by less has settled."""
    rounds: int = 10
    """Fits. The most that a model which starts afresh spends on settling its region."""
    near: float = 1.5
    """Radii. Estimates within this distance belong to the top."""

    level_step: float = 0.8
    """Radii. The most that two neighbouring levels of a discrete parameter lie apart. A step along
    two such axes at once is then within reach."""

    # Where a step may go.

    reach: float = 1.2
    """Radii. A little beyond the edge, so that the region can grow."""
    miss: float = 2.0
    """Depths. A step that lands deeper has missed."""
    shrink: float = 0.7
    """A ratio. Each further miss in a row shortens the reach by it."""
    cliff: float = 20.0
    """Depths. A deeper point is behind a cliff, as a failed one is."""
    daring: float = 0.25
    """A share of the way from a sound point to one behind a cliff. A step goes no further, so
    that most steps succeed."""
    peak_daring: float = 0.5
    """The share of the way to a fallen point at which the cliff is likeliest. The peak stays short
    of it."""
    rival_daring: float = 0.8
    """The share of the way to a fallen point up to which the true maximum may still lie."""
    brink: float = 0.3
    """Radii. A sound point that is this near to a fallen one is at the brink."""

    # The prior, in depths at a distance of one radius. See `kernel`.

    concavity: float = 0.8
    """The fall of the prior mean. It is below 1, so that an axis grows until data stop it."""
    slope: float = 1.3
    """The sd of each slope. On a flank, the rise across the region is about its depth."""
    curvature: float = 0.4
    """The sd of the curvature that all directions share."""
    quadratic: LogNormal = (0.7, 0.8)
    """Never below its median: the region was fitted to the same data, so they cannot vouch for
    its shape. It holds for up to `quadratic_dimension` parameters."""
    quadratic_dimension: float = 3.0
    """Parameters. A random symmetric matrix's eigenvalues grow with its size, and a top's must
    not, so beyond this many the median falls as one over the root of their number."""
    cubic: LogNormal = (0.2, 1.0)
    """A Poisson log likelihood for 30 events has about this much. At one radius it looks like a
    slope, so it makes the search try several."""
    quartic: LogNormal = (0.08, 1.0)
    """About twice the square of the cubic's, as on a curved ridge."""
    smooth: LogNormal = (0.05, 1.3)
    """What no polynomial explains. It is small unless the data ask for more."""
    rough: LogNormal = (0.015, 1.3)
    """It keeps the fit from being sure of detail that it has not seen."""
    additive: LogNormal = (0.04, 1.3)
    """A curve along each axis, such as the level flank of a log variance."""
    edge: LogNormal = (0.14, 0.8)
    """A rate has a logarithm near its bound, which can hide a top in what looks like a slope."""
    tie: float = 0.7
    """A power. The quartic, smooth, rough and additive terms grow as this power of the cubic one:
    the less like a quadratic a top is at large, the more detail it is likely to have."""
    rough_lengthscale: float = 0.5
    """Radii. The rough term varies twice as fast as the smooth one."""
    knots: int = 11
    """For each axis of the additive term. They are evenly spaced in the arcsinh of the offset."""
    knot_range: float = 2.5
    """In the arcsinh of the offset. The knots then span six widths of the region on each side."""
    widest_knots: float = 0.25
    """Sides of the box. In placing the knots, no more counts as a width of the region."""
    edge_rates: tuple[float, ...] = (5.0, 20.0, 80.0)
    """Per width of the region. Three exponentials add up to something like a logarithm."""

    # The transforms and the noise.

    bend: float = 0.2
    """Per width of the region. The usual size of a bend, which 0 turns off."""
    bend_pole: float = 0.7
    """Per distance to the nearest bound. It caps the usual bend, whose pole must lie outside."""
    bend_shift: float = 0.4
    """Radii. On a thin ridge a small bend moves the crest far, so one fit moves it by about this
    at most. Beyond that the bend's effect is no longer linear."""
    warp: float = 0.3
    """Per depth. The usual size of the output warp, which 0 turns off."""
    warp_noise: float = 0.15
    """Per standard error. The warp is never so strong that its slope changes by more over one.
    The noise would no longer be normal, and a fit could explain any value away."""
    noise: LogNormal = (0.02, 2.0)
    """Depths. The sd of values that report none."""
    noise_by_place: float = 2.0
    """Per side of the box. The sd of the slope of that noise's log, along each axis. The noise of a
    training may grow a hundredfold over the range of its learning rate."""
    noise_by_fall: float = 0.5
    """The sd of the power of the fall that it grows by. A simulated likelihood's has about ½."""
    spare_values: int = 20
    """Values near the top, beyond a quadratic's coefficients. So many measure that noise to a
    sixth of itself, and until then no regret is believed."""
    inflation: float = 0.5
    """The sd of the log of the factor on reported errors. That factor is never below 1."""

    # Shared seeds; see `sharing`. Each part is relative to the standard error, at one radius.

    white: tuple[float, float] = (2.5, 4.0)
    """The sd of the log of the share that is not shared. That share is never above 1, and is 1
    until the data say otherwise, so that sharing costs little where it is useless. The second is
    for values that report no error, whose whole error follows from this share."""
    seed_slope: LogNormal = (0.3, 2.0)
    """A mixed logit has about this much. Others have next to none, or little else."""
    seed_quadratic: LogNormal = (0.2, 1.5)
    """Relative to the slope. Seeds that agree on that must not be blamed for the fit's misfit."""
    seed_smooth: LogNormal = (0.07, 1.5)
    """Relative to the slope too. It is large for a simulator that jumps."""
    seed_change: float = 2.0
    """The most for those three together, since two errors differ by no more than the sum of their
    sds. Without this limit a fit may take the whole hill for the seeds' errors."""

    # What is fitted.

    farthest: tuple[float, float] = (2.0, 30.0)
    """Radii. Points within the first are fitted. Further ones would bend the polynomials to suit
    themselves, so they are used only while points are few, and never beyond the second.
    At the first, too, the local model has given way to the rough one of `exterior`."""
    ample: float = 3.0
    """Numbers for each coefficient of a quadratic. With this many, points are no longer few."""
    deepest: float = 300.0
    """Depths. A point that is deeper says nothing about the top, and is not fitted."""
    most_values: int = 120
    """Values. With more than this, beyond what a quadratic needs, they are condensed."""
    condensing: float = 1.3
    """A ratio. Condensing keeps this many times what a quadratic needs, and pays only once there
    are this many times more values than it keeps."""
    most_derivatives: int = 240
    """Components of gradients. A fit costs the cube of their number."""

    # What is concluded.

    draws: tuple[int, int] = (64, 400)
    """Of the regret: while it is clearly too large, and when its tail may end the search."""
    candidates: int = 48
    """Points. A local search picks from this many: for the peak, a draw's top, or the next step."""
    newton_step: float = 0.15
    """Radii. A draw's slope and curvature are read over about the distance to its maximiser."""
    climbing_tolerances: float = 80.0
    """Tolerances. The search climbs only while more than this is to be gained."""
    climbing_stderrs: float = 2.5
    """Standard errors. It climbs only while the gain is this visible, as EI needs."""
    readings: float = 8.0
    """Evaluations for each parameter, and one more. An estimate is read until it holds one part
    in so many of all that is known near the top. So precision grows as knowledge does."""
    gradient_readings: float = 2.0
    """`readings` for gradients, of which few suffice and few are fitted."""
    stakes: int = 32
    """Maximisers of draws. The acquisition function weighs this many."""
    uneven_cost: float = 0.3
    """The sd of the log of the effort. Below it a cost model would gain under a twentieth."""
    snap: float = 0.05
    """Widths of the region. A peak this near to a bound, and no better, is put on it."""

    # Outside the region. See `exterior`.

    exterior_lengthscale: float = 0.3
    """Sides of the box. The rough model can then tell about three hills apart along each."""
    exterior_power: float = 0.3
    """The sd of the power of the quadratic's fall that the true drop follows, about 1."""
    exterior_points: int = 300
    """The rough model learns from this many of the latest far points."""


DEFAULT = Tuning()
