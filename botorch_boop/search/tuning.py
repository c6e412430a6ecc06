"""The constants of the default search, each with its unit and its reason.

`models/scales.py` explains tolerances and sides. A *depth* is how far below the top the local model
holds. A *rule* is a count that depends on the number of parameters; see `count`.
"""

from __future__ import annotations

from botorch_boop.models.peak.tuning import Tuning


def count(rule: tuple[int, ...], d: int) -> int:
    """The rule (a, b) gives a d + b, and the rule (a, b, c) no more than c."""
    return min([rule[0] * d + rule[1], *rule[2:]])


# The design.

# The initial points keep to this many sides about the middle: a likelihood is worst at its bounds.
DESIGN_WIDTH = 0.5
# An infeasible initial point is put this share of the way from the middle to the constraint.
DRAWN_IN = 0.7
# The design is the most even of this many Latin hypercubes.
DESIGN_TRIES = 30
# Points within this many sides of each other count as one: as initial points, and as tops of hills.
NEIGHBOURS = 0.05
# The design goes on while it shows nothing to climb, but for no more evaluations than this rule.
FLAT_AFTER = 10, 20

# The local models.

# The GP takes the gradients of up to this many parameters. Of more, it could fit too few.
MOST_FOR_GP_GRADIENTS = 10
# While it refines, the GP is fitted again once the history has grown by one part in this many.
# While it climbs it is fitted at each step, since an old fit would repeat its last point.
REFIT_GROWTH = 12
# The acquisition function is tried at `CANDIDATES` points all over the region, and then about the
# best of them within `CLOSE_SHARE` of the reach.
CANDIDATES, CLOSE_SHARE = 120, 0.25
# With more parameters than this, or with shared seeds, one fit chooses many points. They come from
# a pool, whose size is the rule `POOL`.
MOST_ONE_BY_ONE, POOL = 10, (8, CANDIDATES)
# In the climb, it chooses one for every so many parameters.
CLIMB_LAG = 4
# A check on a flank goes to the lowest of this many random points.
FLANK_CANDIDATES = 6
# An axis is level if its curvature is below this many tolerances for a squared side. At the default
# tolerance, its sd is then more than an eighth of the box.
LEVEL = 1300.0

# Shared seeds.

# A point is nudged up to `NUDGES` times, by what changes the objective by `NUDGE` standard errors.
NUDGES, NUDGE = 3, 0.05
# No seed is shared if more than this share of a standard error is white. Blocks cost about twice
# what single points do, and three nudges find wholly white noise 19 times in 20.
MOST_WHITE = 0.35
# The rule for how many points a block has. A seed's offset and slope use up d + 1 of them.
BLOCK = 2, 2
# A block goes on while the noise causes less than one part in this many of the regret.
HOLD = 8.0
# The slopes of the seeds must have been compared with this many degrees of freedom.
LEAST_FREEDOM = 2.0

# A search whose budget pays for fewer than this many values for each coefficient of a quadratic
# starts with the poll. A GP would hardly have learnt its shape by the end.
SCANT_BUDGET = 4
# The first stencils' legs are `FIRST_LEG` sides long, and later ones `LONGEST_LEG` at most.
FIRST_LEG, LONGEST_LEG = 0.01, 0.05
# Differences are given up if they leave this many times the regret that values alone would in
# theory. A GP comes within a factor of about ten of that.
WORST_STENCIL = 30.0

# The contest between choices.

# While a choice's search still climbs, its top may lie beyond its region. It is taken to be higher
# by an exponential amount, whose mean is the first of these, in depths. Once the top is near, but
# the model has few points or has not settled, it is the second.
UNSEEN = 1.0, 0.1
# To be searched alone, a choice needs about this many first items for each coefficient of a
# quadratic. With a smaller budget, one surrogate serves them all.
TO_SEARCH_APART = 15
# The first choice climbs alone, to show the others where to start, for at most this many designs.
HEAD_START = 4
# The rule for how many more evaluations a search may take for each further combination.
FOR_EACH_CHOICE = 20, 40
# A choice that has only failed is given up once passing failures would do that so seldom.
BAD_LUCK = 0.002
# A comparison is drawn this often, so that its tail at `CERTAINTY` holds fifteen draws.
COMPARISONS = 1000

# The tolerance of an objective in units of its own.

# It is at most this share of what the search has gained on its first points. A wall in a corner of
# the box may make the whole range far larger.
GAIN_SHARE = 1 / 25
# It is at least this share of a first estimate's error: without shared seeds, and with them.
FINEST = 1 / 10, 1 / 30
# Shared seeds make precision cheap, so it is then this many times finer. The top that is modelled
# becomes as much shallower, which suits a score that is far from quadratic.
FINER_IF_SHARED = 5

# The stopping rule.

# How sure the search must be before it ends. Stopping at the first chance overstates this, so 98.5%
# gives about 97% in truth.
CERTAINTY = 0.985
# A point that lies less than this many tolerances below the top is as good as the top: a check
# there tries the peak, and the box must have room around it. Any lower one is on a flank.
AS_GOOD = 4.0
# A probe that may be as high as the top is read to a standard error of this many tolerances. A
# clear fall or rise is then beyond doubt.
PROBE_STDERR = 2.0

# The audit of the standard errors.

# Errors that are too small by the factor `HONEST` are let pass, and by `UNDERSTATED` are not.
HONEST, UNDERSTATED = 1.2, 3.0
# Log odds of a fault, in Wald's sequential test. It is ruled out below `CLEARED` and taken as
# proved above `CONVICTED`. Above `DOUBTED` it is worth more evaluations, whatever a fit says.
CLEARED, DOUBTED, CONVICTED = -2.5, 1.0, 3.0
# Errors that are too small by more than this factor are no guide, so measured ones replace them.
USELESS = 100.0
# An error of 0 is tested with this many times the effort. Five runs then become a hundred, which
# show an event of one in twenty 99 times in 100.
RARE_EVENT = 20
# The audit gives up after this many repeats.
MOST_REPEATS = 25
# A fit that inflates the errors by this factor is a reason to audit them at once.
SUSPICIOUS = 1.8
# Errors that are far too small keep a search from ever arriving. So they are audited anyway, once
# it has this many evaluations more than twice what its model needs.
OVERDUE = 20
# The gradient at the peak counts as read with this share of the precision that was wanted, since
# the curvature that measures it changes with each fit.
NEARLY_READ = 0.7
# A gradient that reports no error is taken to be off by this share of itself, until repeats tell.
UNMEASURED = 0.5

# The audit of the gradients. It compares the rise between two points with their mean gradient.

# What a value says of the top's place is reckoned as if the curvature were known, which flatters it
# by about this factor. With 1, a filter of eight parameters gave up gradients and took over ten
# times as long. With no limit, one of six kept useless ones and took five times as long.
VALUES_FLATTERED = 40.0
# Gradients are dropped once the log odds of a fault pass this. That is 1,000 to 1, since the test
# is made again at every step.
REFUTED = 7.0
# The test needs `FEWEST_PAIRS` pairs, and uses only the latest `MOST_PAIRS`.
FEWEST_PAIRS, MOST_PAIRS = 3, 80
# A pair lies on the top down to this many depths. A trapezoid holds further than a quadratic does.
TOP_OF_HILL = 5 / 3
# A pair lies on one slope if the slope changes by less than this share of twice the rise.
ONE_SLOPE = 0.5
# The share of the change in slope by which the trapezoid rule misses, on a hill that is nearly
# quadratic and on an ordinary one. `TRAPEZOID` is that of a skewed one.
MISFITS = 0.008, 0.035
# The share of the change in slope by which the trapezoid rule misses on a step across a valley.
ACROSS_A_VALLEY = 0.6
# On a skewed hill the trapezoid rule errs alike for all steps in one direction. This is that shared
# error, over the change in slope.
SHARED_MISFIT = 0.1
# Between two ends that are both level, a curvature of this many tolerances may hide.
HIDDEN_CHANGE = 2500.0
# The faults that are tried: factors on the values' errors, factors on the gradient, and biases by
# the tolerances of regret that they would cause.
INFLATIONS = (1, HONEST, 2, UNDERSTATED, 5, 10, 30, 1e2, 1e3, 1e4)
SCALES = [1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.33, 0.5, 0.67, 1.5, 2, 3, 5, 10, 30, 1e2, 1e3]
SCALES += [-0.01, -0.2, -0.67, -1, -3, -30]
BIASES = (5, 40, 400, 10_000)
# Values down to this many depths test the gradients. Deeper ones may lie on a wall.
FLANK_DEPTH = 4.0
# The rules for how many values the test wants on the flanks: few once the gradients are cleared,
# and many while they are doubted.
PAIRS_IF_CLEARED, PAIRS_IF_OPEN, PAIRS_IF_DOUBTED = (1, 1, 24), (2, 6, 40), (6, 30, 600)

# The survey. Where a constant is a pair, its first part holds while all that has been seen fits one
# concave hill, and its second otherwise.

# With shared seeds, it takes at most this share of a budget until the top has been pinned down.
SURVEY_SHARE = 0.1
# The rules for how many of the widest gaps are probed.
GAPS = (1, 2, 8), (2, 2, 16)
# The rules for how many probes follow leads, by the number of far probes that came up high.
LEADS = (4, 3, 36), (4, 20, 36)
# Leads are followed while a hill could hide that curves this many times as sharply as ours.
SHARPNESS = 1.0, 4.0
# Values that only a hill with less than this share of our curvature would explain are on a plateau.
BROADEST = 0.7
# Another hill's top is sought only where ours has fallen by this many depths.
APART = 6.0
# A point is worth a probe if a GP for the whole box gives it this chance of beating the top.
CHANCE = 0.15, 0.01
# The GP for the whole box is stationary, with no lean towards one hill. Its unit of length is
# `BOX_UNIT` sides.
BOX_UNIT, _NONE = 0.2, (0.0, 1.0)
BOX_GP = Tuning(
    concavity=0.0,
    quadratic=(1.3, 0.8),
    cubic=_NONE,
    quartic=_NONE,
    smooth=(1.5, 0.3),
    rough=(0.05, 1.3),
    additive=_NONE,
    edge=_NONE,
    tie=0.0,
    bend=0.0,
    farthest=(30.0, 30.0),
)
# Probes are picked from `SURVEY_CANDIDATES` random points, and from more about each of the
# `LEADS_AT_ONCE` most promising. Those scatter by `LEAD_SPREADS` sides, as they close in.
SURVEY_CANDIDATES, LEADS_AT_ONCE = 768, 4
LEAD_SPREADS = 0.08, 0.03, 0.01
# A hidden hill explains a value if it gives that drop to within this share.
EXPLAINED = 0.1
# A probe near a bound sees only half as much. So a gap counts as no wider than this many times the
# distance to the bound, times the root of the dimension.
INWARD = 2.1
# A far value is too high for one concave hill if its drop, in depths, is below this power of the
# quadratic's. A straight flank gives 0.5, and a quadratic one 1.
CONCAVE = 0.6
# The hill under a far gradient may rise this many times as much as Newton's step foresees.
HOPE = 2.5
# A lead is on its way to our own top if Newton's step would leave only this share of the distance.
HOMEWARD = 0.35
# A lead is followed for this many steps at most.
LONGEST_LEAD = 7
# The curvature of a lead's hill is taken to lie between these multiples of ours.
LEAD_CURVATURES = 0.2, 50.0
# A far evaluation from elsewhere counts as a probe if it filled this share of the widest gap.
FILLED_GAP = 0.7
# A valley lies between two hills if the way through it is at most this many times the straight one.
DETOUR = 1.25

# Line scans.

# A scan has this many nodes, from one bound to the other.
SCAN_NODES = 9
# A node's slope is read again until its error is this many times smaller, which doubles the effort.
SCAN_SHARPER = 1.4
# A scan takes at most this many evaluations on one axis.
MOST_SCANNED = 60

# Penalties, which people return for a fit that failed.

# A value is a penalty if it lies this many usual spreads below another at the same point.
PENALTY_GAP = 50.0
# A value that recurs exactly is a penalty only if it lies this many tolerances below the best.
PENALTY_DEPTH = 1000.0
# Two values can tie by symmetry, so they are penalties only this many ranges below all the rest.
PENALTY_PAIR = 10.0

# Open bounds.

# The high ground presses on a side if it comes within this share of the box.
NEAR_A_SIDE = 0.15
# A side moves by 2 widths, then by 4, and so on up to this many.
LONGEST_WIDENING = 16.0
# On a log scale a side moves by at most this, a factor of a million, lest the objective overflow.
LONGEST_LOG_WIDENING = 14.0
# A side moves at most this often, to 10⁸ times the first width. Much further out, a fit could no
# longer tell a tolerance from rounding.
MOST_WIDENINGS = 8
# The objective is level once so many moves have found nothing higher. The first number is for a log
# scale, whose moves go further, and the second for a linear one.
WIDENINGS_IN_VAIN = 2, 3
# The rule for how many evaluations the other parameters get once one is found to be level. On a
# plateau the search may never be sure of its regret.
ON_A_PLATEAU = 20, 20
