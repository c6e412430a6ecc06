"""Every tuning constant of the profiles and the posterior, with its unit and its reason.

*Depths* and *radii* are those of `models/peak/tuning.py`. A rule of three numbers means so many
for each parameter, so many more, and at most so many.
"""

from botorch_boop.models.peak.tuning import Tuning

# The surface.

# The search's GP, fitted further out and to more points, since the flanks now matter themselves.
GP = Tuning(farthest=(3.0, 6.0), most_values=300, most_derivatives=600)
# Radii. A high point that is further than this from every patch starts a new one.
NEW_PATCH = 1.5
# Radii. A patch whose centre comes this near to an earlier one's is dropped.
SAME_PATCH = 1.1
# Patches, at most; and fits in which a new one finds its shape.
MOST_PATCHES, SETTLING = 12, 3
# Radii. The surface is believed this far from the nearest patch, and then falls steeply.
REACH = 2.5
# Depths per radius squared. That fall.
STEEP = 10.0
# Nats. No point is believed to lie more than this above the best value that has been seen.
HEADROOM = 2.0
# A temperature. Patches share a point as normals would that are this much wider in variance.
OVERLAP = 3.0
# A share of a point. A patch with less has no say there, which saves asking it.
LEAST_SAY = 0.02
# A ratio. A patch that fits only by inflating the errors shrinks by this, as trust regions do.
SHRINK = 0.7
# A quantile of the drops within it. That is the depth of the fit that spans all patches.
OVERALL_DEPTH = 0.9
# Log odds, and radii. A patch is not fitted to points to which another has this much more claim,
# unless they are this near to its centre.
FOREIGN, CORE = 5.0, 0.4
# Depths, and a ratio. A value that is deeper gets this share of the excess as further noise.
WALL_DEPTH, WALL_NOISE = 2.0, 0.1
# Nats. Where the surface's sd is larger, a profile does not follow it all the way.
SURE_SD = 0.5
# Nats. A patch's centre moves to a point of its own that is this much higher.
RECENTRE = 0.25
# Radii. A peak that is further from the centre is believed only if its lead is beyond doubt.
NEAR_PEAK = 0.3
# Standard errors. A fit's mean stands in for a value, in linearising the warp, up to this far off.
DENOISED = 3.0

# Failures.

# Shares of the way from a sound point to a failed one. The objective is taken to fail beyond the
# first. A point is declared inside a region only short of the second.
WALL, SAFE = 0.5, 0.3
# The same share. A posterior's test looks this far, in case the wall has been put too near.
BEYOND_WALL = 0.75
# Radii. A wall is placed well enough once sound and failed points are this close.
WALL_GAP = 0.12
# Failures that are tried again, to tell a wall from bad luck.
RETRIES = 3

# Rounds.

# Evaluations in a round, at least.
BATCH = (2, 6, 40)
# Shares of all that is known. A round adds at least the first, and at most the second.
GROWTH = 0.25, 1.0
# Evaluations, beyond twice a quadratic's coefficients. Until there are so many, new points teach
# more than precise ones, so one item is read.
ROUGH = 60
# A share of the variance. If a few first items remove this much, the round is no more than those.
QUICK_GAIN = 0.7
# A ratio. Where the surface is vague, an estimate is read only to this share of its sd.
VAGUE = 0.3
# A share of a round. It is drawn at random, since a wrong model can hide from its own design.
AT_RANDOM = 1 / 3
# Points. A round has so many distinct ones at most, or as many as a quadratic has coefficients.
MOST_PICKS = 60
# Radii. Each is moved by about this much, so that picks of one candidate differ.
JITTER = 0.02
# Repeats. So many measure the noise of an objective that reports none.
MEASURING = 20
# Rounds, and a ratio. The work has stalled if so many have not cut the doubt to this share.
PATIENCE, PROGRESS = 5, 0.8
# Tests. After so many have failed, the answer is given with a warning.
MOST_TESTS = 4
# A share of the budget, or of max_evaluations. It is kept for the test.
TEST_SHARE = 0.2
# Standard deviations. A fresh value that is further from its forecast fails the test. A test
# has dozens of values, and one in 3,000 is so far off by chance.
SURPRISE = 3.6

# Profiles.

# Nats. The sd of the profile at each end that is aimed at, and that beyond which it is warned of.
# An end should be within 0.2, and there are two for each parameter.
END_STDERR, END_DOUBTFUL = 0.06, 0.1
# Shares of a standard error. The same two for it.
STDERR_SHARE, STDERR_DOUBTFUL = 0.03, 0.06
# The same share. The profile belies a standard error that is this far from its own half-width.
BELIED = 0.1
# Radii. A standard error that is longer belongs to a ridge or a shelf, and is not worth refining.
REGULAR = 0.6
# Nats. Its flatness need only be known to this.
FLATNESS = 0.12
# A share of the joint region's drop. At 95% in two dimensions that is 5% of its width.
EDGE_SHARE = 0.1
# A share of the edge. So much of it must be known that well, as a few corners may never be.
EDGE_KNOWN = 0.9
# Nats. The standard error to which each end is evaluated afresh, and how far its height may move.
CONFIRMED_TO, MOVED = 0.12, 0.2
# A share of the way from the estimate. An end that moves further has not been confirmed.
MOVED_SHARE = 0.25
# Radii, and directions. The other parameters' slopes are read over this step, in at most so many.
SLOPE_STEP, MOST_SLOPES = 0.4, 6
# Nats. Over that step the surface is taken to curve by at least this, even along a ridge.
LEAST_CURVE = 0.15
# Standard errors. The curvature at the top is read over this step.
CURVATURE_STEP = 0.15
# Rays that find the joint region's edge.
RAYS = (16, 16, 160)
# Sides of the box, and nats. A bound holds an end back if this step inward loses this much.
INWARD, HELD_BACK = 0.02, 0.05
# Conditional sds. A parameter that moves by more along a ridge is part of its combination.
ALONG_A_RIDGE = 6.0
# Points in a profile's table on each side, and how far it goes on beyond an end, as a share.
PROFILE_POINTS, BEYOND = 12, 0.2

# The posterior.

# The default Kolmogorov distance of each marginal; and the share of it that the sd of the
# distribution function may be, since the distance is the largest of many such errors.
DISTANCE, CDF_SHARE = 0.05, 0.45
# Probabilities at which that sd is measured.
QUANTILES = 0.15, 0.5, 0.85
# Nats squared for each parameter, and so many more. The variance of the log density's error that
# is allowed. It is about twice the Kullback–Leibler divergence.
MISFIT = 0.03, 0.1
# A ratio. The fit is called poor if the test shows this many times that.
POOR = 2.0
# Nats. The default standard error of the evidence; and a ratio to it that fails the test.
EVIDENCE_STDERR, EVIDENCE_DOUBTFUL = 0.12, 2.5
# A probability. The patches cover the heights at which a normal would leave this much mass below.
UNCOVERED = 0.002
# Over the root of the dimension, how far above 1 the temperature of the wider copy is. Half of its
# draws then count for the posterior itself, in any dimension.
HEAT = 1.5
# Nats. Draws avoid points where the surface's sd is above the first. The wider copy takes up to
# that much as a hope, and avoids those above the second.
TRUSTED_SD, HOPEFUL_SD = 2.0, 4.0
# Points of the importance sample: in a round, and for the test. And those that the design weighs.
CLOUD, TEST_CLOUD, TARGETS = 2000, 8000, 400
# Fresh values in a test, at least; and nats, the roughest that one is read if it can be helped.
TEST_SIZE, TEST_STDERR = (2, 6, 80), 0.6
# Nats. No other estimate is read further than this.
FINEST = 0.15
# A share of the budget, or of max_evaluations. The search for the mode takes no more.
SEARCH_SHARE = 0.4
# Nats for each parameter. With this expected regret the search has reached the mass, which lies
# half a nat down for each.
NEAR_THE_MODE = 0.2
