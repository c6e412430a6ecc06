"""The few scales that the models, the search and inference all share.

Heights are counted in *tolerances*, so that nothing depends on the objective's units. For a log
likelihood a tolerance is 0.05 nat. Lengths are in *sides* of the box.
"""

# No log likelihood is this large, and the square of not much more would overflow.
HUGE = 1e100
# The default tolerance, which suits a log likelihood in nats.
NATS = 0.05

# A difference of `SURE` standard errors is taken to be real where a mistake costs little, as one in
# 40 is chance. Where a mistake costs more it must be `SIGNIFICANT`, and where it cannot be undone
# or thousands are compared, `BEYOND_DOUBT`.
SURE, SIGNIFICANT, BEYOND_DOUBT = 2.0, 3.0, 5.0
# The degrees of freedom of a model's misfit. Its tails are heavy, and with fewer than 5 a t has no
# kurtosis to fit.
TAILS = 5
# So many repeats measure a standard deviation to about a quarter of itself.
REPEATS = 10

# A log likelihood falls by this many tolerances, half a nat, over one standard error of a
# parameter. A rise or a fall of that size matters to any user.
CLEAR_FALL = 10.0
# The mean regret, in tolerances, of a search that is just sure of being within one. A model whose
# own step would gain less has settled, and no gradient need place the peak any better.
USUAL_REGRET = 0.25
# A step of this many sides of the box is a long one: it may cross a valley, and no quadratic is
# trusted further.
LONG_STEP = 0.25
# On a skewed hill, the trapezoid rule misses the rise over a step by about this share of the
# change in slope times the step. That is a Poisson log likelihood's when its rate grows 2.5 times.
TRAPEZOID = 0.15
# A trust region changes its size by at most this factor in one step, as in Nocedal and Wright
# (2006, algorithm 4.1).
STRETCH = 2.0

# Points of the unit cube that are closer than this differ only by rounding.
SAME_POINT = 1e-11
# A solver gets about this close, in sides or in radii. So a point that is closer counts as on a
# constraint or a bound, or as the same as one that was written down and read back.
CLOSE = 1e-4
# Sides that agree to this are the same, as when a bound was computed on another machine.
SAME_BOUND = 1e-6
# Rounding in a fit leaves about this much of a number of size 1. So much is added to variances, to
# keep each covariance definite.
JITTER = 1e-9
# Exponents are cut off here, short of overflow in a square and of slow subnormal numbers.
LARGEST_EXPONENT = 40.0
