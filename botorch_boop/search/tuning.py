"""Every tuning constant of the default policy, with its unit and its reason.

Those of the two local models are in `models/peak/tuning.py` and `models/quadratic/tuning.py`.
"""

from __future__ import annotations

from botorch_boop.models.peak.tuning import Tuning


def count(rule: tuple[int, ...], d: int) -> int:
    """So many for each of `d` parameters, and so many more, but at most any third number."""
    return min([rule[0] * d + rule[1], *rule[2:]])


# The design.

# Sides of the box. The initial points keep to the middle, as a likelihood is worst at its bounds.
DESIGN_WIDTH = 0.5
# A share of the way from the middle of the feasible set to its edge. Infeasible ones go there.
DRAWN_IN = 0.7
# Latin hypercubes. The most even of this many is used.
DESIGN_TRIES = 30
# Cells along each side. Points from elsewhere that share a cell count as one initial point.
DESIGN_CELLS = 20
# Standard errors. Values that differ by less show nothing to climb, so the design goes on…
FEATURELESS = 5.0
# Evaluations for each parameter, and two more. …but for no more than this.
FLAT_AFTER = 10

# The local models.

# Parameters. Up to this many the GP takes the gradients. With more it could fit too few of them.
MOST_FOR_GP_GRADIENTS = 10
# Evaluations. While it refines, the GP is fitted again once the history has grown by one part in
# so many. While it climbs it is fitted at each step, since an old fit would repeat its last point.
REFIT_GROWTH = 12
# Points. The acquisition function is tried at so many all over the region, and then at the second
# number within the third share of the reach about the best.
CANDIDATES, CLOSE_CANDIDATES, CLOSE_SHARE = 120, 48, 0.25
# Steps, and points. An optimal design returns to the same few points, where a wrong model can
# hide. So one refining step in three is the best of only a few random points.
RANDOM_EVERY, RANDOM_CANDIDATES = 3, 6

# The stopping rule.

# A probability. The search may end when the regret is below the tolerance with this much. It aims
# at 97%, and stops at the first moment that it is sure, which flatters it.
CERTAINTY = 0.985
# Standard deviations. A difference of more than this is no chance.
SIGNIFICANT = 3.0
# Tolerances. Below this expected regret the top's height is known well enough to survey. Doing so
# early keeps the last, dear precision from going into the wrong hill.
LOCATED = 8.0

# The audit of the standard errors.

# Factors. Errors that are out by the first count as honest, and by the second as understated.
HONEST, UNDERSTATED = 1.2, 3.0
# Log odds of understated errors. Wald's sequential test clears them below the first and convicts
# them above the last. Above the middle one it goes on, whatever a fit says.
CLEARED, DOUBTED, CONVICTED = -2.5, 1.0, 3.0
# Log odds. A fit's own word clears the errors only below this, since the model may be wrong.
CLEARED_BY_FIT = -3.5
# A χ² of one repeat. It counts for no more, so that no single outlier convicts.
LARGEST_SURPRISE = 10.5
# A χ². Beyond it two estimates at one point cannot both be right, and both are discounted.
CLASH = 25.0
# A factor. Errors that are out by more are no guide at all, and are replaced by measured ones.
USELESS = 100.0
# Repeats, at most; and the numbers that must be compared to measure a factor on gradients' errors.
MOST_REPEATS, MEASURING = 25, 12
# A factor. A fit that inflates the errors by this much is a reason to look into them at once.
SUSPICIOUS = 1.8
# Evaluations, beyond twice what the local model needs. Errors that are far too small keep a search
# from ever arriving, so by then it checks them wherever it is.
OVERDUE = 20
# Tolerances. A point that the model puts less than this below the top counts as a try of the peak.
AT_THE_PEAK = 4.0
# Tolerances. The gradient there is read until its error alone would cause this regret, which is
# about what the stopping rule leaves on average.
SLOPE_AT_THE_PEAK = 0.25
# A share of that precision. It will do, since the curvature that measures it changes with each fit.
NEARLY_READ = 0.7

# The audit of the gradients. It compares the rise between two points with their mean gradient.

# Log odds. Above the first a fault is worth more pairs, and above the second it is beyond doubt.
SUSPECTED, REFUTED = 1.5, 7.0
# Log odds. A wrong scale is named in place of a vaguer fault unless that is likelier by this much.
PLAINER = 3.0
# Pairs. The check takes at least the first number, and only so many of the latest.
FEWEST_PAIRS, MOST_PAIRS = 3, 80
# Depths of a top. The trapezoid between two values needs less than a quadratic model does, so they
# count as on the top down to this far below the best.
TOP_OF_HILL = 5 / 3
# A share of twice the rise. Two points are on one slope if it changes by less between them.
ONE_SLOPE = 0.5
# Shares of the change in the slope along a step, by which its trapezoid may be off: on a hill that
# is nearly quadratic, an ordinary one, and a skewed one.
MISFITS = (0.008, 0.035, 0.15)
# Sides of the box, and such a share. A step this long may cross a valley, and is then off by more.
LONG_STEP, ACROSS_A_VALLEY = 0.25, 0.6
# Tolerances for a squared side of the box. So much may hide between two ends that are both level.
HIDDEN_CHANGE = 2500.0
# Such a share again. A skewed hill makes all steps in one direction err alike, by about this.
SHARED_MISFIT = 0.1
# Degrees of freedom of the misfit, whose tails are heavy.
MISFIT_TAILS = 5
# The factors that are tried: on the values' errors, and on the gradient.
INFLATIONS = (1, HONEST, 2, UNDERSTATED, 5, 10, 30, 1e2, 1e3, 1e4)
SCALES = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.33, 0.5, 0.67, 1.5, 2, 3, 5, 10, 30, 1e2, 1e3)
SIGNS = (-0.01, -0.2, -0.67, -1, -3, -30)
# Log odds. The prior against understated errors there, and against each of the vaguer faults.
AGAINST_INFLATION, AGAINST_VAGUE = 2.0, 1.0
# Tolerances. The biases that are looked for, by the regret that they would cause.
BIASES = (5, 40, 400, 10_000)
# Tolerances, and depths of the local model. Values between these falls test the gradients best.
FLANK_DEPTH = 4.0
# Tolerances. A peak on a constraint is probed where the model expects this fall along it, to the
# second standard error. That is near enough to be its own hill, and a rise shows at five errors.
SIDE_FALL, SIDE_STDERR = 10.0, 2.0
# An evaluation stands in for such a probe if its distance is within this factor of the probe's, and
# its direction within 45°. The probes turn with each fit, so a closer match would keep them coming.
SIDE_RANGE, SIDE_COSINE = 2.0, 0.7
# Values on the flanks that are wanted: so many for each parameter, so many more, and at most so
# many. Few do once the gradients are cleared, and many are spent on a suspicion.
PAIRS_IF_CLEARED, PAIRS_IF_OPEN, PAIRS_IF_SUSPECTED = (1, 1, 24), (2, 6, 40), (6, 30, 600)
# Values. Where they come late in a stream and so are dear, this many do unless there is suspicion.
DEAR_VALUES = 10

# The survey.

# Probes of the widest gaps: so many for each parameter, so many more, and at most so many. The
# first holds while all that has been seen fits one concave hill, and the second otherwise.
GAPS = (1, 2, 8), (2, 2, 16)
# Probes that follow leads: so many for each far probe that came up high, so many more, and at most
# so many; in the same two cases.
LEADS = (4, 3, 36), (4, 20, 36)
# Depths. Another hill's top is sought only beyond this fall, off the flanks of our own.
APART = 6.0
# Depths. A deeper value may be on a wall, which is steeper than any top. It counts as this deep.
WALL = 20.0
# Depths. Once the top has risen by this much, leads are followed afresh.
OUTDATED = 1.0
# Ratios, in the same two cases. Leads are followed while a hill could hide that curves this many
# times as sharply as ours.
SHARPNESS = 1.0, 4.0
# The same ratio. Values that only a broader hill would explain are more likely on a plateau.
BROADEST = 0.7
# Probabilities, in the same two cases. A point is worth a probe if a GP for the whole box gives it
# this chance of beating the top.
CHANCE = 0.15, 0.01
# Sides of the box. That GP's unit of length. It is stationary, and has no lean towards one hill.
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
# Points. Probes are picked from so many random ones, and from the second number about each of the
# third number of most promising ones.
SURVEY_CANDIDATES, LEAD_CANDIDATES, LEADS_AT_ONCE = 768, 48, 4
# Sides of the box. How far those scatter, in each round of closing in.
LEAD_SPREADS = 0.08, 0.03, 0.01
# A share. A hidden hill explains a value if it gives about that drop, to within this much.
EXPLAINED = 0.1
# A ratio. A probe near a bound would see only half as much, so a gap counts as no wider than this
# many times the root of the dimension times the distance to the bound.
INWARD = 2.1
# Depths of the local model. Beyond this fall a point is off the top, and can show another hill.
AWAY = 1.0
# Depths, and a power. Beyond the first fall, a value that lies less deep than that power of its
# fall is too high for one concave hill. A straight flank gives 0.5, and a quadratic one 1.
FAR, CONCAVE = 2.25, 0.6
# A ratio. A gradient's own hill may be this many times as far above it as Newton's step foresees.
HOPE = 2.5
# A share of the distance. A lead is on its way home if Newton's step would leave no more.
HOMEWARD = 0.35
# Sides of the box, and steps. How far one step up a lead may go, and how many may follow in a row.
LONGEST_LEAD_STEP, LONGEST_LEAD = 0.3, 7
# Ratios to our hill's curvature, between which that of a lead's hill is taken to lie.
LEAD_CURVATURES = 0.2, 50.0
# Tolerances. A probe that may be as high as the top is read to this standard error.
PROBE_STDERR = 2.0

# Line scans.

# Tolerances for a squared side of the box. An axis with less curvature is level: its sd is more
# than an eighth of the box, at the default tolerance.
LEVEL = 1300.0
# Nodes along an axis, from one bound to the other.
SCAN_NODES = 9
# Tolerances. A scan ends where it is surely this far down. A shallower dip may be a saddle.
SCAN_DEPTH = 60.0
# Standard deviations. A node is surely higher or lower by the first, and maybe so by the second.
SCAN_SURE, SCAN_MAYBE = 2.0, 1.5
# A share of the change in slope between two nodes, by which their trapezoid may be off.
SCAN_MISFIT = 0.15
# Tolerances. A rise that may be this large is worth reading a node's slope again…
SCAN_WORTH = 2.0
# A ratio. …to an error that is this many times smaller, which takes twice the effort…
SCAN_SHARPER = 1.4
# Evaluations. …up to this many on one axis.
MOST_SCANNED = 60

# Penalties, which people return for a fit that failed.

# Times the usual spread of the values. A value so far below another at its point is a penalty.
PENALTY_GAP = 50.0
# Tolerances. A value that recurs exactly is a penalty only if it lies this far below the best.
PENALTY_DEPTH = 1000.0
# Standard errors. The lowest values tie if they are this close.
PENALTY_TIE = 6.0
# A ratio. Two of them can tie by symmetry, so they must lie this many ranges below all the rest.
PENALTY_PAIR = 10.0

# Gradients that report no error.

# Repeats. So many measure it, and the latest so many are used, as the noise may vary with x.
GRADIENT_REPEATS = 5
# A share of a gradient's size. Until then its error is taken to be this large.
UNMEASURED = 0.5

# Open bounds.

# Sides of the box. The high ground presses on a side if it comes this near.
NEAR_A_SIDE = 0.15
# Tolerances. A value this close to the best belongs to the high ground.
AS_GOOD = 4.0
# Widths. A side moves by 2, then 4, and so on up to this many…
LONGEST_WIDENING = 16.0
# …or on a log scale by this at most, a factor of a million, lest the objective overflow.
LONGEST_LOG_WIDENING = 14.0
# Moves of one side, at most. That is 10⁸ times the first width. Much further out, a fit could no
# longer tell a tolerance from rounding.
MOST_WIDENINGS = 8
# Moves that found nothing higher, on a log scale and on a linear one. The objective is then level.
WIDENINGS_IN_VAIN = 2, 3
# Evaluations for each parameter, and so many more. After that the other parameters get so many,
# since on a plateau the search may never be sure of its regret.
ON_A_PLATEAU = 20, 20

# Evaluations from elsewhere.

# A share of the widest gap. A far one that filled a gap of this size counts as a probe of one.
FILLED_GAP = 0.7

# Other hills, as the result lists them.

# Sides of the box. Nearer tops count as one.
HILLS_APART = 0.05
# Tolerances. A valley between two is this much lower than the lower of them…
DIP = 10.0
# A ratio. …and the way through it is at most this many times as long as the straight one.
DETOUR = 1.25
