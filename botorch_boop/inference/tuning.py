"""The constants of the profiles and the posterior, each with its unit and its reason.

*Depths* and *radii* are those of `models/peak/tuning.py`, and *rules* those of `search/tuning.py`.
"""

from botorch_boop.models.peak.tuning import Tuning

# The surface.

# The search's GP, fitted further out and to more points, since the flanks now matter themselves.
GP = Tuning(farthest=(3.0, 6.0), most_values=300, most_derivatives=600)
# A surface has at most `MOST_PATCHES` patches. A new one finds its shape in `SETTLING` fits.
MOST_PATCHES, SETTLING = 12, 3
# The surface is believed up to this many radii from the nearest patch, and then falls steeply.
REACH = 2.5
# Patches share a point as normals would whose variances are this many times their own.
OVERLAP = 3.0
# A patch with less than this share of a point has no say there, which saves asking it.
LEAST_SAY = 0.02
# A patch is not fitted to points to which another has more claim by these log odds, unless they lie
# in its core.
FOREIGN = 5.0
# A patch's core is this many radii wide. A peak outside it is believed only if it surely leads.
CORE = 0.35
# A value that lies deeper than a step may miss by gets this share of the excess as further noise.
WALL_NOISE = 0.1
# The share that stands for "nearly all", where a few corners may never be known: of the joint
# region's edge, and of the drops that the fit over all patches must span.
NEARLY_ALL = 0.9
# Draws avoid points where the surface's sd is above this many nats. No point is believed to lie
# more than this above the best value, and the wider copy hopes for no more.
TRUSTED_SD = 2.0

# Failures.

# A wall is placed well enough once sound and failed points are within this many radii.
WALL_GAP = 0.12
# So many failures are tried again, to tell a wall from bad luck.
RETRIES = 3
# A posterior's edge is a plane, plus smooth parts with these variances and lengths in radii. The
# shorter cost more, so they serve only where the failures demand it.
EDGE_KERNEL = (0.3, 1.0), (0.01, 0.3), (1e-4, 0.1)
# The mass on the wrong side of it, either way, may be this share of the Kolmogorov distance.
MISPLACED_SHARE = 0.1
# For so many points where the edge is in doubt, one more looks for a bend in it. That one is drawn
# by this power of how near it is to the other side's points, so that it is seldom wasted.
EDGE_POINTS_EACH, BEND_POWER = 3, 4

# Rounds.

# The rule for the fewest evaluations in a round, or in a test.
BATCH = 2, 6, 60
# An optimal design returns to the same few points, where a wrong model can hide. So this share of
# a round's points is drawn at random.
AT_RANDOM = 1 / 3
# A round adds between these shares to all that is known.
GROWTH = 0.25, 1.0
# New points teach more than precise ones until there are this many beyond twice a quadratic's
# coefficients. A round has no more distinct ones either, which keeps the fits small.
ENOUGH_POINTS = 60
# If a few first items would remove this share of the variance, the round is no more than those.
QUICK_GAIN = 0.7
# Where the surface is vague, an estimate is read only to this share of its sd.
VAGUE = 0.3
# Each point is moved by about this many radii, so that two picks of one candidate differ.
SCATTER = 0.02
# The work has stalled if `PATIENCE` rounds have not cut the variances by the factor `PROGRESS`.
PATIENCE, PROGRESS = 5, 0.8
# After this many tests have failed, the answer is given with a warning.
MOST_TESTS = 4
# This share of the budget, or of max_evaluations, is kept for the test.
TEST_SHARE = 0.2
# A fresh value fails the test if it is this many sds from its forecast. A test has dozens of
# values, and one in 3,000 is so far off by chance.
SURPRISE = 3.6
# An answer whose error is this many times what was aimed at comes with a warning.
POOR = 2.0
# No single value is worth reading further than to this many nats: not to confirm an end, to show
# that a top is flat, or to shape a posterior.
FINEST = 0.12

# Profiles.

# Each end should be within this many nats of its level. An end that moves by more in the test is
# not confirmed, and a patch moves to a point of its own that is this much higher.
END_ERROR = 0.2
# The sd of the profile at each end that is aimed at, in nats. There are two ends for each
# parameter, and all should be within `END_ERROR`.
END_STDERR = 0.06
# An end that moves by more than this share of its distance from the estimate is not confirmed.
MOVED_SHARE = 0.25
# The relative error that is aimed at for each standard error.
STDERR_SHARE = 0.03
# A standard error of more than this many radii belongs to a ridge or a shelf, and is not refined.
REGULAR = 0.6
# The curvature at the top is read over this many standard errors.
CURVATURE_STEP = 0.15
# The joint region's edge is known to this share of its drop. At 95% in two dimensions, that is 5%
# of its width.
EDGE_SHARE = 0.1
# At an end, the other parameters' slopes are read over `SLOPE_STEP` radii, in at most `MOST_SLOPES`
# directions. Over that step the surface is taken to fall by `LEAST_CURVE` nats, even along a ridge.
SLOPE_STEP, MOST_SLOPES, LEAST_CURVE = 0.4, 6, 0.15
# The rule for how many rays find the joint region's edge.
RAYS = 16, 16, 160
# A bound holds an end back if a step inward of this many sides loses a tolerance.
INWARD = 0.02
# A parameter is part of a ridge if it moves along it by more than this many conditional sds.
ALONG_A_RIDGE = 6.0
# A gap in a confidence set is looked for if it is over this share of the whole interval.
LEAST_GAP = 0.03
# A profile's table has `PROFILE_POINTS` rows on each side, and goes on by `BEYOND` of the interval.
PROFILE_POINTS, BEYOND = 12, 0.2

# The posterior.

# The default Kolmogorov distance of each marginal.
DISTANCE = 0.05
# The sd of a distribution function may be this share of the Kolmogorov distance, since that is the
# largest of many such errors. It is measured at the probabilities `QUANTILES`.
CDF_SHARE, QUANTILES = 0.45, (0.15, 0.5, 0.85)
# The variance of the log density's error may be 0.03 d + 0.1. It is about twice the
# Kullback–Leibler divergence.
MISFIT = 0.03, 0.1
# The default aim for the evidence's standard error, in nats; and the multiple that fails the test.
EVIDENCE_STDERR, EVIDENCE_DOUBTFUL = 0.12, 2.5
# The patches cover the heights below which a normal would leave this much of its mass.
UNCOVERED = 0.002
# The wider copy of the posterior has a temperature of 1 plus this over the root of the dimension.
# Half of its draws then count for the posterior itself, in any dimension.
HEAT = 1.5
# The importance sample has `CLOUD` points in a round and `TEST_CLOUD` for the test. The design
# weighs `TARGETS` of them.
CLOUD, TEST_CLOUD, TARGETS = 2000, 8000, 400
# A value of the test is read to this many nats. The exponential of a rougher one is too skewed.
TEST_STDERR = 0.6
# The search for the mode takes at most this share of the budget, or of max_evaluations.
SEARCH_SHARE = 0.4
# The search has reached the mass once it expects a regret of this many nats for each parameter. The
# mass lies half a nat down for each.
NEAR_THE_MODE = 0.2
