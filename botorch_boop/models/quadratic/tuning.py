"""Every tuning constant of the quadratic model and its trust region, with its unit and its reason.

A *curvature* is in tolerances for a squared side of the box. A *distance²* is twice the fall that
the quadratic gives over an offset, in tolerances.
"""

# The regression.

# A curvature. The metric has this much however level the objective is, which makes a quarter of the
# box as far as a fall of ten tolerances. A scale may fall to the second share of it.
LEAST_CURVATURE, LEAST_SCALE = 320.0, 0.1
# A curvature, and sides of the box. Along an axis with less, the curvature holds only so far.
BROAD, STEADY = 5000.0, 0.1
# Gradients. The nearest so many are fitted, and the second number more for each parameter.
MOST_GRADIENTS = 400, 4
# A ratio. On a wall that is steeper than the metric knows, a point is further than it seems. It
# counts as at least this share of the distance² that the change in its gradient implies.
STEEP_SHARE = 0.25
# Per side of the box. The usual misfit is that of a curvature that changes by half over a third.
USUAL_MISFIT = 1.5
# The sd of the log of the misfit about that.
MISFIT_SD = 2.0
# Ratios. One fit may lower the misfit by the first, as a few points can fit well by chance, and
# raise it by the second. It tries the third number of values between.
MISFIT_CHANGE = 2 ** (-1 / 3), 4.0, 8
# Degrees of freedom of the misfit, whose tails are heavy.
TAILS = 4
# Components. They misfit together, so one gradient has no more votes than this.
MOST_VOTES = 4
# Gradients for each parameter, and so many more. Those further down the list lose their votes, so
# that far points cannot outvote near ones. All within the third distance² keep theirs.
VOTERS = 2, 10, 20.0
# A share. A point whose own weight leaves less than this to the others cannot be judged by them.
LEAST_LEFT = 0.3
# A χ² for each component, and for the whole gradient. A point that misses by more is discounted.
OUTLYING = 2.0, 6.0
# Over the root of the dimension. The prior sd of the scaled Hessian's entries starts at the first
# number and stays above the second. It is held near its start by the third number of entries.
COUPLING, LEAST_COUPLING, COUPLING_WEIGHT = 0.7, 0.3, 4.0
# A ratio. One fit changes no axis's curvature by more.
RESCALING = 4.0
# Standard deviations. No direction's curvature counts as less: in the metric, and in a step.
METRIC_DOUBT, STEP_DOUBT = 0.5, 0.7
# Passes over the errors in one fit; and fits at the start, after a move, and otherwise.
PASSES, FIRST_FITS, MOVED_FITS = 2, 4, 2

# The regret.

# Of the regret. Six of them lie beyond the quantile that ends a search.
DRAWS = 400
# A share. No curvature is known any better, since it changes on the way to the top.
LEAST_DOUBT = 0.2
# Sides of the box. Along a level direction, a higher point this far off is still on this hill.
ROOM = 0.3
# A share of a direction's largest coordinate. Only coordinates above it can stop it at a bound.
MAIN_COORDINATE = 0.5

# The trust region, after Nocedal and Wright (2006, algorithm 4.1).

# Sides of the box. A step goes at most this far along each axis: at first, and ever.
FIRST_REACH, LONGEST_REACH = 0.25, 0.5
# Ratios. The reach after a step that went down, one that rose too little, and one that went well.
AFTER_FALL, AFTER_SHORTFALL, AFTER_SUCCESS = 0.35, 0.6, 2.0
# Shares. A step falls short below the first of its foreseen rise, and is long above the second of
# the reach.
SHORTFALL, LONG_STEP = 0.25, 0.7
# Tolerances. A rise or a fall of less than this decides nothing.
NEGLIGIBLE = 0.1
# Standard deviations. A step is taken unless it is lower by the first. Any other point must be
# higher by the second.
STEP_SURE, JUMP_SURE = 2.0, 3.0
# Shares. A trapezoid is off by this much of the change in slope; for a far value's bearing on the
# top, by the second of that change and the third of the fall.
TRAPEZOID, FAR_CHANGE, FAR_FALL = 0.15, 0.2, 0.1
# Steps. The noise of values that report none is measured on this many of the shortest.
NOISE_STEPS = 10
# A ratio of variances. Far values err alike, so those this much vaguer than the best are left out.
VAGUEST_VALUE = 25.0
# A distance², as a multiple of where the misfit matches the noise, and its least and most. The
# curvature may have changed after a move of this far, or of the last number of sides of the box.
STRIDE = 4.0, 2.0, 400.0, 0.15

# Steps and probes.

# Tolerances, and regrets from noise. The top is near when less than their sum is to be gained.
NEAR = 10.0, 3.0
# Tolerances. The model has settled when its own step would gain less than this.
SETTLED = 0.25
# Tolerances. Doubt of the curvature is worth a probe only if it adds more than this to the regret.
WORTH_A_PROBE = 0.05
# Probes in a row, and one more for each so many parameters; and steps in a row before a probe.
PROBE_RUN, STEP_RUN = (2, 8), 3
# A step's gradient is read until its error alone would leave this many times the present regret,
# when it adds half to what is known; but never to less than the second number of tolerances.
STEP_PRECISION = 2.0, 1 / 3
# A distance². A close probe goes where its misfit matches its noise, but no nearer than this.
CLOSEST = 0.2
# A distance², and standard errors of a value. A wide probe goes to their sum, so values can see it.
WIDE = 20.0, 8.0
# Sides of the box. How far along any axis a close probe may go, and a wide one.
LONGEST_CLOSE, LONGEST_WIDE = 0.15, 0.25
# Close probes that are owed after each stride: one for each parameter and one more, up to this. Any
# within the second multiple of the close distance² counts.
MOST_CLOSE, CLOSE_ENOUGH = 12, 6.0
# A probe's distance² varies by up to this share, since at one distance a skew looks like a bias.
JITTER = 0.5
# A probe's gradient is read until its error would leave a regret of its distance² times the larger
# of the first number and the second for each parameter. It can then show the curvature.
PROBE_PRECISION = 0.5, 0.25
# The share of the probes' attention that is spread evenly over all directions.
EVEN_SHARE = 0.3
# Tolerances. This far below the top, the hill has ended.
FLOOR = 2000.0

# Giving way to the GP.

# Steps in a row that had no gradient.
MOST_GAPS = 6
# Sides of the box. The least reach.
LEAST_REACH = 1e-7
# So many for each parameter, and so many more: steps that went down, probes, and failed probes.
MOST_SETBACKS, MOST_PROBES, MOST_FAILURES = (1, 15), (15, 60), (1, 4)
# Tolerances. Values are better if one gradient leaves more than the first regret, and more than a
# value would at the second fall.
NOISY_GRADIENT, VALUE_FALL = 10.0, 12.5
