"""The constants of the quadratic model and its trust region. See `models/scales.py` for the units.

A *curvature* is in tolerances for a squared side of the box. The *distance²* of an offset is twice
the fall, in tolerances, that the quadratic gives over it.
"""

from botorch_boop.models.scales import CLEAR_FALL, LONG_STEP

# The regression.

# The least curvature of the metric, however level the objective is: a long step is a clear fall.
LEAST_CURVATURE = 2 * CLEAR_FALL / LONG_STEP**2
# The scale of one axis may fall to this share of the least curvature.
LEAST_SCALE = 0.1
# Along an axis whose curvature is below `BROAD`, the curvature holds only over `STEADY` sides.
BROAD, STEADY = 5000.0, 0.1
# A fit takes the nearest 400 gradients, and 4 more for each parameter.
MOST_GRADIENTS = 400, 4
# On a wall that is steeper than the metric knows, a point is further than it seems. It counts as at
# least this share of the distance² that the change in its gradient implies.
STEEP_SHARE = 0.25
# The misfit is log-normal beforehand. Its median is that of a curvature that changes by half over a
# third of the box, and its log has an sd of `MISFIT_SD`.
USUAL_MISFIT, MISFIT_SD = 1.5, 2.0
# One fit tries 8 factors on the misfit, from 0.8 to 4. It falls slowly, since a few points can fit
# well by chance.
MISFIT_CHANGE = 2 ** (-1 / 3), 4.0, 8
# A gradient's components misfit together, so in fitting the misfit they count as this many at most.
MOST_VOTES = 4
# Far gradients must not outvote near ones. Past a clear fall, about the nearest 2 d + 10 vote.
VOTERS = 2, 10
# A point whose own weight leaves less than this share to the others cannot be judged by them.
LEAST_LEFT = 0.3
# A gradient is discounted if its χ² is above 2 d + 6.
OUTLYING = 2.0, 6.0
# The prior sd of the scaled Hessian's entries is `COUPLING` over the root of the dimension. It is
# refitted, with the start counting as `COUPLING_WEIGHT` entries, and stays above `LEAST_COUPLING`.
COUPLING, LEAST_COUPLING, COUPLING_WEIGHT = 0.7, 0.3, 4.0
# No direction's curvature counts as less than this many of its sds, so a step along it is finite.
LEAST_SDS = 0.6
# The weights and the shape depend on each other, so each is fitted this many times in turn.
PASSES = 2

# The regret.

# No curvature is known to better than this share, since it changes on the way to the top.
LEAST_DOUBT = 0.2
# A direction can be stopped at a bound only by coordinates above this share of its largest.
MAIN_COORDINATE = 0.5

# The trust region, after Nocedal and Wright (2006, algorithm 4.1).

# A step falls short if it rises by less than `SHORTFALL` of what was foreseen. The reach is then
# multiplied by `SHRINK`, and by its square after a step that went down.
SHORTFALL, SHRINK = 0.25, 0.6
# The reach grows only after a step that used this share of it.
FULL_STEP = 0.7
# A rise, a fall or a regret of less than this many tolerances decides nothing.
NEGLIGIBLE = 0.1
# The curvature must be measured again after a move whose distance² is 4 times that at which the
# misfit matches the noise, but at least 2 and at most 400.
STRIDE = 4.0, 2.0, 400.0

# Steps and probes.

# A close probe goes at most this many sides along any axis. A longer move is a stride too.
LONGEST_CLOSE = 0.15
# Probes and steps take turns: at most 2 + d / 8 probes in a row, and `STEP_RUN` steps.
PROBE_RUN, STEP_RUN = (2, 8), 3
# A step's gradient is read until its error alone would leave this many times the present regret.
# It then adds half to what is known.
STEP_PRECISION = 2.0
# A wide probe's distance² is a clear fall's plus this many standard errors, so values can see it.
WIDE = 8.0
# After a stride, d + 1 close probes are owed, but `MOST_CLOSE` at most. A probe counts as close
# within `CLOSE_ENOUGH` times the close distance².
MOST_CLOSE, CLOSE_ENOUGH = 12, 6.0
# A probe's distance² varies by up to this share, since at one distance a skew looks like a bias.
SCATTER = 0.5
# A probe's gradient can show the curvature once its error would leave a regret of its distance²
# times this for each parameter. One parameter counts as two.
PROBE_PRECISION = 0.25
# The share of the probes' attention that is spread evenly over all directions.
EVEN_SHARE = 0.3

# Giving way to the GP.

# The model is left after this many steps in a row that had no gradient.
MOST_GAPS = 6
# It is left after d + 15 steps that went down, or 15 d + 60 probes. After d + 4 failed probes, no
# more are owed.
MOST_SETBACKS, MOST_PROBES, MOST_FAILURES = (1, 15), (15, 60), (1, 4)
