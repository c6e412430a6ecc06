"""The stopping rule, the audit and the survey, each against a local model that is known exactly."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.snapshot import UNMODELLED, Snapshot
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search.audit import Audit
from botorch_boop.search.gradient_check import Verdict
from botorch_boop.search.line_scan import line_scans
from botorch_boop.search.local.base import Hill, Progress
from botorch_boop.search.local.tracker import Fit, Models
from botorch_boop.search.phases import Agenda, has_arrived
from botorch_boop.search.repeats import Calibration
from botorch_boop.search.survey import Survey
from botorch_boop.space.space import Space
from botorch_boop.stopping import EarlyStopping

NONE = np.zeros((0, 2))


@dataclass
class Known:
    """A quadratic top of height 0."""

    best: np.ndarray = field(default_factory=lambda: np.array([0.3, 0.3]))
    metric: np.ndarray = field(default_factory=lambda: 400 * np.eye(2))
    regrets: np.ndarray = field(default_factory=lambda: np.full(400, 0.01))
    climbing: bool = False
    located: bool = True
    settled: bool = True
    from_the_flanks: bool = False

    @property
    def hill(self):
        axes = np.linalg.cholesky(12 * np.linalg.inv(self.metric))
        region = TrustRegion.of(self.best, axes, np.zeros(2), 0.0, 6.0)
        return Hill(region, self.metric, self.best + 0.01, top=0.0, top_sd=0.02, noise=0.1)

    @property
    def progress(self):
        return Progress(*(getattr(self, name) for name in Progress._fields))

    def regret_at(self, x):
        return self.regrets.mean()

    def fall(self, X):
        return ((X - self.best) @ self.metric * (X - self.best)).sum(-1) / 2

    def flank(self, rng):
        return self.best + 0.1 * rng.normal(size=2)

    def noise_odds(self):
        return 0.0

    def propose(self, pending, rng):
        reason = Reason(Phase.CLIMB if self.climbing else Phase.REFINE, Expectation(0, 0.1, 0))
        return Proposal(self.best + 0.01, reason, EarlyStopping())


class Trace:
    """A history that starts with two refining steps."""

    def __init__(self, model, height=None, slope=None, sd=0.0, late=False):
        self.model, self.height = model, height or (lambda x: -model.fall(x))
        self.slope, self.sd, self.late = slope, sd, late
        self.rows, self.rng = [], np.random.default_rng(0)
        for offset in ([0.0, 0.02], [0.0, -0.02]):
            x = model.best + offset
            self.add(x, Reason(Phase.REFINE, Expectation(self.height(x), 0.1, 0)))

    def add(self, x, reason):
        value = self.height(x) + self.sd * self.rng.normal()
        estimate = (np.nan, np.inf) if self.late and self.rows else (value, 0.1)
        self.rows.append((x, *estimate, self.slope and (self.slope(x), np.ones(2)), reason))

    @property
    def fit(self):
        X, value, stderr, gradients, reasons = zip(*self.rows, strict=True)
        calibration = Calibration.of(Estimates.of(*map(np.array, (X, value, stderr)), gradients))
        snapshot = Snapshot(
            calibration.data,
            np.ones(len(X)),
            np.ones(len(X), bool),
            tuple(reason or UNMODELLED for reason in reasons),
            np.zeros(len(X), bool),
            Space({f"x{i}": (0, 1) for i in range(len(X[0]))}),
        )
        models = Models(newton=self.model) if self.late else Models(gp=self.model)
        return Fit(snapshot, calibration, 0.05, models, Verdict())

    def follow(self, choose):
        """Evaluate what is proposed until nothing is, or a move is, and give the proposals."""
        made = []
        while proposal := choose(self.fit):
            made.append(proposal)
            if proposal.reason.phase == Phase.CLIMB or self.height(proposal.x) > 0.5:
                break
            self.add(proposal.x, proposal.reason)
            assert len(made) < 80
        return made

    def audit(self, fit):
        audit = Audit(fit, self.model, arrived=True)
        return (check := audit.due()) and audit.propose(check, self.rng)

    def survey(self, fit):
        return Survey(fit, self.model, self.rng).propose(NONE)

    def scan(self, fit):
        return next(iter(line_scans(fit, self.model)), None)


@pytest.mark.parametrize(
    ("change", "arrived"),
    [
        ({}, True),
        ({"regrets": np.r_[np.zeros(399), 1.0]}, True),
        ({"regrets": np.r_[np.zeros(384), np.full(16, 0.051)]}, False),
        ({"regrets": np.full(400, np.nan)}, False),
        ({"settled": False}, False),
        ({"climbing": True}, False),
    ],
)
def test_a_search_arrives_when_the_regret_is_surely_small(change, arrived):
    model = Known(**change)
    assert has_arrived(model.progress, 0.05) == arrived


def test_the_phases_come_in_order_and_are_stored():
    def run(**state):
        def choose(fit):
            step = Agenda(fit, model, has_arrived(model.progress, 0.05), trace.rng).step(
                fit.snapshot
            )
            return None if step.ending else step.propose(Pending(NONE), trace.rng)

        trace = Trace(model := Known(**state), sd=0.02)
        if state:
            return choose(trace.fit).reason.phase
        return list(dict.fromkeys(each.reason.phase for each in trace.follow(choose)))

    large = np.full(400, 0.2)
    assert run(climbing=True, located=False) == "climb"
    assert run(regrets=large, located=False) == "refine"
    assert run(regrets=large) == "survey"
    assert run() == ["audit", "survey"]


@pytest.mark.parametrize(("sd", "understated"), [(0.0, False), (0.05, False), (0.6, True)])
@pytest.mark.rate(0.8)
def test_the_audit_tries_the_peak_and_repeats_it_until_the_errors_are_judged(sd, understated):
    trace = Trace(Known(), sd=sd)
    made = trace.follow(trace.audit)
    assert {tuple(each.x) for each in made} == {(0.3, 0.3)}
    assert (len(made) == 2) == (sd == 0)
    assert (trace.fit.calibration.factor > 2) == understated


@pytest.mark.parametrize(("curvature", "reads"), [(400, 0), (20, 2), (6, 9)])
def test_the_audit_reads_the_gradient_at_the_peak_until_it_places_it(curvature, reads):
    """Each has a precision of `curvature`, and 0.7 / 0.0125 is wanted. The first comes anyway."""
    model = Known(metric=curvature * np.eye(2), from_the_flanks=True)
    trace = Trace(model, slope=slope_of(lambda x: -model.fall(x)))
    for i in range(16):  # Enough on the flanks for the check of the gradients.
        trace.add(model.best + (2 / curvature) ** 0.5 * np.array([np.cos(i), np.sin(i)]), None)
    del trace.rows[:2]
    goals = [each.stop.gradient_goal.weights for each in trace.follow(trace.audit)]
    precise = [weights for weights in goals if weights is not None]
    assert len(precise) == reads
    assert all(np.trace(weights) == pytest.approx(80 / curvature) for weights in precise)


def two_hills(x):
    return max(-200 * np.square(x - 0.3).sum(), 2 - 400 * np.square(x - [0.8, 0.75]).sum())


def slope_of(height):
    return lambda x: np.array([height(x + h) - height(x - h) for h in 1e-6 * np.eye(2)]) / 2e-6


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.rate(0.95)
def test_the_survey_finds_a_higher_hill_and_is_brief_without_one(gradients):
    trace = Trace(Known(), two_hills, slope_of(two_hills) if gradients else None)
    assert two_hills(trace.follow(trace.survey)[-1].x) > 0.5
    alone = Trace(model := Known(), None, slope_of(lambda x: -model.fall(x)) if gradients else None)
    assert 2 <= len(alone.follow(alone.survey)) <= 7


def shelf(x):
    """From the bound it dips a little, and rises only at the far end."""
    return 6 * np.exp(-(((x[0] - 0.85) / 0.12) ** 2)) - 1.5 * x[0] - 200 * (x[1] - 0.3) ** 2


@pytest.mark.parametrize("late", [False, True])
def test_a_scan_crosses_a_dip_from_a_bound_by_values_or_by_slopes(late):
    model = Known(np.array([0.0, 0.3]))
    trace = Trace(model, shelf, slope_of(shelf) if late else None, late=late)
    made = trace.follow(trace.scan)
    assert {each.reason.axis for each in made} == {0}
    assert shelf(made[-1].x) > 1


def test_only_level_axes_and_bounds_are_scanned_and_a_steep_fall_ends_it():
    assert line_scans(Trace(Known()).fit, Known()) == []
    level = Known(metric=np.diag([400.0, 10.0]))
    assert [each.reason.axis for each in line_scans(Trace(level).fit, level)] == [1, 1]
    steep = Trace(Known(np.array([0.0, 0.3])), lambda x: -50 * x[0])
    assert len(steep.follow(steep.scan)) == 1


def test_rough_estimates_on_the_flanks_are_not_given_as_the_noise_at_the_top():
    trace = Trace(model := Known())
    for stderr in (25.0, 190.0, 230.0):
        trace.rows.append((model.best + stderr / 3000, -stderr, stderr, None, None))
    fit = trace.fit
    assert Agenda(fit, model, False, trace.rng).step(fit.snapshot).errors.near_top == 0.1
