import math
import warnings

import numpy as np
import pytest
import torch
from inference.weak import UNIT_ROOT_BOUNDS, UNIT_ROOT_TOP, once, unit_root
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_boop import (
    Optimizer,
    PeakGP,
    SearchWarning,
    confidence_region,
    load_result,
    maximize,
    sample_posterior,
)
from botorch_boop.models.constraints import Constraints
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.search.face import unseen_side

BOX = {"a": (-3, 3), "b": (-3, 3)}


def bowl(x):
    return -5 * np.square(np.asarray(x) - 1).sum()


def total(x):
    return 1 - x.sum()


def guarded(margin, objective):
    """`pytest.fail` is no `Exception`, so the search cannot take it for a failed evaluation."""

    def checked(x, seed):
        return objective(x, seed) if margin(x.numpy()) > 0 else pytest.fail(f"called at {x}")

    return checked


def disc(x):
    return 1 - x @ x


@pytest.mark.parametrize(
    ("constraint", "margin", "top"),
    [
        (total, total, [0.5, 0.5]),
        (LinearConstraint([[1, 1], [1, -1]], [-5, -2], [1, 2]), total, [0.5, 0.5]),
        (NonlinearConstraint(lambda x: x @ x, -np.inf, 1), disc, [0.5**0.5] * 2),
        ([lambda x: 1 - np.sum(x), lambda x: 0.2 - x[0]], total, [0.2, 0.8]),
        (lambda x: -disc(x - 0.9), lambda x: -disc(x - 0.9), [0.9 + 0.5**0.5] * 2),
    ],
    ids=["function", "linear", "disc", "corner", "outside a disc"],
)
@pytest.mark.rate(0.95)
def test_a_top_on_a_constraint_is_found_and_named(constraint, margin, top):
    with pytest.warns(SearchWarning, match="the optimum lies on (the )?constraint"):
        result = maximize(guarded(margin, once(bowl, 0.05)), BOX, constraints=constraint, seed=0)
    assert result.reason == "converged"
    assert bowl(top) - bowl(result.x) < 0.1


@pytest.mark.parametrize("d", [3, 14])
@pytest.mark.rate(0.95)
def test_with_gradients(d):
    def objective(x, seed):
        noise = np.random.default_rng(seed).normal(0, 0.05, d + 1)
        return bowl(x) + noise[0], 0.05, 1, -10 * (x.numpy() - 1) + noise[1:], 0.05

    with pytest.warns(SearchWarning, match="lies on the constraint total"):
        result = maximize(guarded(total, objective), [(-3, 3)] * d, constraints=total, seed=0)
    assert result.reason == "converged"
    assert bowl([1 / d] * d) - bowl(result.x) < 0.05


@pytest.mark.parametrize("method", ["paper", "skbo"])
@pytest.mark.filterwarnings("ignore::botorch_boop.SearchWarning")
def test_the_published_methods_keep_to_them_too(method):
    objective, settings = (
        guarded(total, once(bowl, 0.05)),
        {"initial_points": 4, "max_evaluations": 7},
    )
    assert (
        total(maximize(objective, BOX, constraints=total, method=method, seed=0, **settings).x) > 0
    )


def test_a_tiny_feasible_set_is_found_and_an_idle_constraint_is_not_named():
    ordered = LinearConstraint(np.diff(np.eye(8), axis=0), 0, np.inf)
    trial = Optimizer([(0, 1)] * 8, constraints=ordered, seed=0).ask()
    assert (trial.x.diff() > 0).all()
    assert maximize(once(bowl, 0.05), BOX, constraints=lambda x: 4 - x.sum(), seed=0).margins[0] > 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"constraints": total, "x0": [1, 1]},
            "x0 is not feasible: it breaks the constraint total",
        ),
        ({"constraints": lambda x: x[0] - 4}, "no point was found.* misses constraint 1"),
        ({"constraints": LinearConstraint([[1, 1]], 1, 1)}, "For an equality"),
        ({"constraints": LinearConstraint([[1, 1, 1]], 0, 1)}, "constraint 1 cannot be evaluated"),
        ({"constraints": lambda x: x[0] < x[1]}, "must give a number"),
        ({"constraints": {"type": "ineq", "fun": total}}, "a constraint is a function"),
    ],
)
def test_bad_constraints_are_refused_at_once(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        maximize(pytest.fail, BOX, **settings)


@pytest.mark.filterwarnings("ignore:the optimum lies on")
def test_a_journals_result_does_not_outlive_its_constraint(tmp_path):
    settings = {"journal": tmp_path / "a.jsonl", "seed": 0}
    held = maximize(once(bowl, 0.05), BOX, constraints=total, **settings)
    assert maximize(pytest.fail, BOX, constraints=total, **settings).params == held.params
    with pytest.raises(ValueError, match="had constraints"):
        confidence_region(load_result(settings["journal"]), pytest.fail)
    assert bowl(maximize(once(bowl, 0.05), BOX, **settings).x) > -0.1
    with pytest.raises(ValueError, match="written without the constraint total"):
        maximize(pytest.fail, BOX, constraints=total, **settings)


def test_peak_gp_keeps_its_peak_inside():
    X = 6 * torch.rand(40, 2, generator=torch.Generator().manual_seed(0)).double() - 3
    Y, bounds = -5 * (X - 1).square().sum(1, keepdim=True), torch.tensor([[-3.0] * 2, [3.0] * 2])
    model = PeakGP(X, Y, torch.full_like(Y, 1e-4), bounds, constraints=total)
    model.load_state_dict(model.state_dict())
    assert total(model.peak) >= 0
    assert bowl([0.5, 0.5]) - bowl(model.peak) < 0.05


@pytest.mark.rate(0.95)
@pytest.mark.slow
def test_a_profile_slides_along_a_constraint():
    objective = guarded(total, once(bowl, 0.05))
    with warnings.catch_warnings(record=True, action="always") as caught:
        region = confidence_region(maximize(objective, BOX, constraints=total, seed=0), objective)
        low, high = region.intervals()["a"]
    assert (low, high) == pytest.approx(0.5 + np.array([-1, 1]) * (1.9207 / 10) ** 0.5, abs=0.03)
    assert (region.contains([0.45, 0.5]), region.contains([0.55, 0.5])) == (True, False)
    assert any("cut short by the constraint total" in str(w.message) for w in caught)


@pytest.mark.rate(0.95)
@pytest.mark.slow
def test_a_posterior_is_cut_off_by_a_constraint():
    objective = guarded(total, once(bowl, 0.2))
    found = sample_posterior(objective, BOX, constraints=total, seed=0)
    sd = 0.2**0.5
    law, area = stats.truncnorm(-np.inf, -1 / sd, 2, sd), 36 - 12.5
    assert stats.kstest(found.draws.sum(1).numpy(), law.cdf).statistic < 0.07
    assert found.log_evidence == pytest.approx(
        math.log(math.pi / 5 * stats.norm.cdf(-1 / sd) / area), abs=0.2
    )


def test_a_peak_on_a_constraint_is_probed_on_the_side_that_has_no_data():
    rule = Constraints(lambda x: 1 - x.sum(), lambda u: u, 2)
    peak, along = np.array([0.5, 0.5 - 1e-9]), np.array([0.1, -0.1]) / 2**0.5
    region = TrustRegion.of(peak, 0.1 * np.eye(2), np.zeros(2), 0, 1).within(rule)
    seen = np.array([peak, peak + along, peak - 0.07])
    np.testing.assert_allclose(unseen_side(region, peak, seen, 0.1), peak - along, atol=1e-4)
    assert unseen_side(region, peak, np.vstack([seen, peak - along]), 0.1) is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.rate(0.95)
def test_a_state_space_model_at_its_unit_root(seed):
    rule = LinearConstraint([[1, 1, 0, 0]], -np.inf, 1)
    with pytest.warns(SearchWarning, match="lies on constraint 1"):
        result = maximize(once(unit_root, 0.1), UNIT_ROOT_BOUNDS, constraints=rule, seed=seed)
    assert result.reason == "converged"
    assert not any(e.failed for e in result.history)
    assert unit_root(result.x) == pytest.approx(UNIT_ROOT_TOP, abs=0.06)
