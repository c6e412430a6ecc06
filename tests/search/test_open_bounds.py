import math
from math import inf

import numpy as np
import pytest
from inference.weak import once
from scipy import stats

from botorch_boop import (
    Optimizer,
    SearchWarning,
    confidence_region,
    load_result,
    maximize,
    sample_posterior,
)

OPEN = {"bounds": {"a": (-inf, inf), "s": (0, inf, "log")}, "plausible": {"a": (0, 1), "s": (1, 3)}}


def far(x):
    return -((x[0] + 250) ** 2) / 50 - 5 * math.log(x[1] / 4e4) ** 2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.rate(0.95)
def test_a_top_far_outside_the_plausible_range_is_found(seed):
    result = maximize(once(far, 0.05), **OPEN, seed=seed)
    assert (result.reason, result.on_bounds) == ("converged", {})
    assert far(result.x) > -0.05
    assert all(0 <= e.x[0] <= 1 <= e.x[1] <= 3 for e in result.history[:4])


def test_a_finite_side_still_holds():
    with pytest.warns(SearchWarning, match="lower bound of a"):
        result = maximize(lambda x: -x[0], {"a": (-7, None)}, plausible={"a": (0, 1)}, seed=0)
    assert result.params["a"] == -7


@pytest.mark.parametrize(
    ("height", "way"),
    [
        (lambda x: x[0] - math.log(x[1]) ** 2, "a goes to infinity"),
        (lambda x: -(x[0] ** 2) - 3 * x[1], "s goes to 0"),
        (lambda x: -10 * np.logaddexp(0, x[0]) - math.log(x[1]) ** 2, "a goes to -infinity"),
    ],
)
@pytest.mark.slow
@pytest.mark.rate(0.85)
def test_an_objective_that_never_falls_ends_with_its_reason(height, way):
    with pytest.warns(SearchWarning, match=f"no optimum at finite values.* as {way}\\."):
        result = maximize(once(height, 0.02), **OPEN, seed=0, max_evaluations=300)
    assert result.reason == "unbounded"


@pytest.mark.filterwarnings("ignore:the search did not converge")
@pytest.mark.slow
def test_a_resumed_search_widens_as_an_unbroken_one_does(tmp_path):
    objective, path = once(far, 0.05), tmp_path / "open.jsonl"
    for most in (7, 18, 30, None):
        resumed = maximize(objective, **OPEN, seed=0, journal=path, max_evaluations=most)
    assert resumed.history == maximize(objective, **OPEN, seed=0).history
    assert load_result(path).params == resumed.params


def test_points_from_elsewhere_may_lie_anywhere():
    optimizer = Optimizer(
        **OPEN, seed=0, x0={"a": 30, "s": 2}, warm_start=[([-90, 1e-3], -5.0, 0.1)]
    )
    optimizer.tell({"a": 1e4, "s": 50}, -9.0, 0.1)
    assert optimizer.ask().x.tolist() == [30, 2]
    with pytest.raises(ValueError, match="s = 0 lies outside"):
        optimizer.tell([0, 0], 0.0)


@pytest.mark.rate(0.95)
@pytest.mark.slow
def test_intervals_and_a_posterior_leave_the_box_too():
    def wide(x):
        return -((x[0] - 0.5) ** 2) / 8 - 5 * math.log(x[1] / 2) ** 2

    objective = once(wide, 0.03)
    fit = maximize(objective, **OPEN, seed=0, tolerance=0.01)
    assert confidence_region(fit, objective).intervals()["a"] == pytest.approx(
        (-3.42, 4.42), abs=0.15
    )
    found = sample_posterior(objective, **OPEN, log_prior=lambda x: -x[1].log(), seed=0)
    assert stats.kstest(found.draws[:, 0].numpy(), stats.norm(0.5, 2).cdf).statistic < 0.05
    assert found.log_evidence == pytest.approx(math.log(2 * math.pi * 2 * 0.1**0.5), abs=0.1)
    with pytest.raises(ValueError, match="pass a log_prior"):
        sample_posterior(pytest.fail, **OPEN)


@pytest.mark.parametrize(
    ("bounds", "plausible", "message"),
    [
        ({"a": (0, inf)}, None, r"say where to start looking, as in plausible=\{'a'"),
        ({"a": (0, inf)}, {"a": (-1, 1)}, "within its bounds"),
        ({"a": (0, inf, "log")}, {"a": (0, 1)}, "positive"),
        ({"a": (0, 1)}, {"b": (0, 1)}, "plausible names b"),
        ({"a": (0, 1)}, [(0, 1)], "plausible must be a dict"),
    ],
)
def test_a_bad_plausible_range_is_refused(bounds, plausible, message):
    with pytest.raises(ValueError, match=message):
        maximize(pytest.fail, bounds, plausible=plausible)
