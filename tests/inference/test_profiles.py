import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from inference.weak import WEAK, once
from race.hills import stream

from botorch_boop import (
    SearchWarning,
    confidence_region,
    likelihood_ratio_test,
    load_result,
    maximize,
    plots,
)

DROP, BOX = 1.9207, {"a": (-3, 3), "b": (-3, 3)}


def bent(x):
    """The profile of a is −2 a², whatever the bend."""
    return -2 * x[0] ** 2 - 8 * (x[1] - 0.4 * x[0] ** 2) ** 2


def region_for(height, bounds, sd, seed=0):
    objective = once(height, sd)
    with warnings.catch_warnings(action="ignore"):
        fit = maximize(objective, bounds, seed=seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        region = confidence_region(fit, objective, seed=seed)
        intervals = region.intervals()
    return region, intervals, " | ".join(str(w.message) for w in caught)


@pytest.fixture(scope="module")
def region():
    return region_for(bent, BOX, 0.05)[0]


def test_a_profile_is_within_its_errors_of_the_exact_one(region):
    a, height, stderr = region.profile("a").to_numpy().T
    assert a[0] < region.intervals()["a"][0] < 0 < region.intervals()["a"][1] < a[-1]
    assert (np.abs(height + 2 * a**2) < 4 * stderr + 0.02).all()
    assert 0 < stderr.min() <= stderr.max() < 0.2
    with pytest.raises(ValueError, match="'c' is none of the parameters"):
        region.profile("c")


def test_the_picture_shows_the_profile(region):
    line = plots.profiles(region, ["b"]).axes[0].lines[0]
    assert line.get_xydata() == pytest.approx(region.profile("b").to_numpy()[:, :2])


@pytest.mark.rate(0.95)
def test_a_standard_error_that_the_profile_belies_is_warned_of():
    """The curvature at the top gives a an error of 0.5. Half a nat down, it has moved by 0.35."""

    def squat(x):
        return -2 * x[0] ** 2 - 16 * x[0] ** 4 - 8 * x[1] ** 2

    assert "nearly flat along a, or far from quadratic" in region_for(squat, BOX, 0.02)[2]


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_a_bend_alone_belies_no_standard_error():
    def banana(x):
        return -2 * x[0] ** 2 - 8 * (x[1] - 0.4 * x[0] ** 2) ** 2 - x[2] ** 2

    region, _, said = region_for(banana, BOX | {"c": (-3, 3)}, 0.02)
    assert region.stderr["a"] == pytest.approx(0.5, rel=0.1)
    assert said == ""


def test_each_end_was_evaluated(region):
    for k, name in enumerate(BOX):
        for end in region.intervals()[name]:
            assert min(abs(e.x[k] - end) for e in region.history[-5:]) < 0.05


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_a_ridge_is_spanned_and_its_combination_named():
    region, intervals, said = region_for(*WEAK["product"])
    assert "only a combination of a and b is identified" in said
    assert [*intervals.values()] == [pytest.approx((0.201, 4), abs=0.003)] * 2
    assert all(region.contains([a, 1 / a]) for a in np.geomspace(0.26, 3.9, 20))
    assert not any(region.contains([a, 1.4 / a]) for a in np.geomspace(0.4, 3.9, 20))


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_a_parameter_beside_a_ridge_is_not_named():
    _, intervals, said = region_for(*WEAK["difference"])
    assert "only a combination of a and b is identified" in said
    half = math.sqrt(2 * DROP * (1 / 20 + 0.09 / 60))
    assert intervals["c"] == pytest.approx((0.3 - half, 0.3 + half), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.rate(0.95)
def test_a_shelf_is_followed_to_its_bound(seed):
    _, intervals, said = region_for(*WEAK["faint_noise"], seed)
    assert intervals["r"][0] == pytest.approx(0.05)
    assert "the interval for r is cut short by the search's lower bound" in said


@pytest.mark.rate(0.95)
def test_the_region_ends_where_the_objective_fails():
    def walled(x):
        return -2 * x @ x if x.sum() < 0.6 else math.nan

    region, _, said = region_for(walled, BOX, 0.02)
    beyond = [[0.35 + t, 0.35 - t] for t in np.linspace(-0.7, 0.7, 15)]
    assert not any(map(region.contains, beyond))
    assert region.contains([0.1, 0.1])
    assert "cut short where the objective fails" in said


@pytest.mark.rate(0.95)
def test_failures_by_chance_leave_no_holes():
    def flaky(x, seed):
        return math.nan if seed % 6 == 0 else once(bent, 0.05)(x, seed)

    region = confidence_region(maximize(flaky, BOX, seed=0), flaky)
    assert region.intervals()["a"] == pytest.approx((-0.98, 0.98), abs=0.05)
    assert all(region.contains([a, 0.4 * a * a]) for a in np.linspace(-0.9, 0.9, 40))


@pytest.mark.slow
def test_the_default_effort_suffices_for_noisy_estimates():
    """With sd 0.06 at each end, one in 200 misses. Three of 24 do with a chance of 1 in 4,000."""
    misses = 0
    for seed in range(12):
        objective = partial(stream, bent, 1.6)
        region = confidence_region(maximize(objective, BOX, seed=seed), objective, seed=seed)
        misses += sum(abs(2 * end**2 - DROP) > 0.2 for end in region.intervals()["a"])
    assert misses <= 2


def test_the_evaluations_join_the_searchs_journal_and_leave_its_result(tmp_path):
    path, calls = tmp_path / "search.jsonl", []

    def objective(x, seed):
        calls.append(seed)
        return once(bent, 0.05)(x, seed)

    fit = maximize(objective, BOX, seed=0, journal=path, label="bent")
    first, count = confidence_region(fit, objective), len(calls)
    again = confidence_region(maximize(objective, BOX, journal=path, label="bent"), objective)
    assert path.read_text().count('"goal": "profile"') == len(first.history) > 0
    assert (len(calls), len(set(calls))) == (count, count)
    assert again.intervals() == first.intervals()
    assert load_result(path).history == fit.history


def test_a_budget_holds_and_is_named(region):
    objective = partial(stream, bent, 1.0)
    with pytest.warns(SearchWarning, match="uncertain by .* raise budget"):
        short = confidence_region(maximize(objective, BOX, seed=0), objective, budget=4000)
    assert 0 < short.effort <= 4000


def test_workers_reach_the_same_ends(region):
    with ThreadPoolExecutor(3) as pool:
        shared = confidence_region(region.result, once(bent, 0.05), executor=pool)
    assert shared.intervals()["a"] == pytest.approx((-0.98, 0.98), abs=0.06)


@pytest.mark.rate(0.95)
@pytest.mark.slow
def test_the_ratio_test_reaches_the_precision_that_is_asked_for():
    def full(x):
        return bent(x - [0.9, 0])

    objectives = [partial(stream, each, 1.5) for each in (lambda b: full(np.r_[0, b]), full)]
    boxes = {"b": BOX["b"]}, BOX
    fits = [
        maximize(*each, seed=0, final_stderr=0.5) for each in zip(objectives, boxes, strict=True)
    ]
    with pytest.warns(SearchWarning, match="leaves the verdict at 5% open"):
        likelihood_ratio_test(*fits)
    test = likelihood_ratio_test(*fits, objectives, stderr=0.15)
    assert test.stderr <= 0.15
    assert test.statistic == pytest.approx(4 * 0.9**2, abs=3 * 0.15 + 0.1)
    with pytest.raises(ValueError, match="pass objectives"):
        likelihood_ratio_test(*fits, stderr=0.1)


def test_the_information_criteria_have_their_error(region):
    fit = region.result
    assert fit.bic(100) == pytest.approx(2 * math.log(100), abs=3 * fit.bic_stderr)
    assert 2 * fit.stderr < fit.aic_stderr == fit.bic_stderr < 2 * (fit.stderr + fit.tolerance)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.rate(0.99)
def test_a_standard_error_is_refined_beside_a_bound(seed):
    box = {"a": (0, 3), "b": (0, 5)}
    region = region_for(lambda x: -5 * (x[0] + 0.3) ** 2 - 50 * (x[1] - 2) ** 2, box, 0.15, seed)[0]
    assert region.stderr == pytest.approx({"a": 0.1**0.5, "b": 0.1}, rel=0.15)


@pytest.mark.rate(0.95)
@pytest.mark.parametrize(
    "fall", [lambda a: 4 * a, lambda a: 5 * (a + 3) ** 2], ids=["line", "steep"]
)
def test_a_standard_error_that_cannot_be_known_is_nan_with_a_warning(fall):
    box = {"a": (0, 3), "b": (0, 5)}
    region, intervals, said = region_for(lambda x: -fall(x[0]) - 50 * (x[1] - 2) ** 2, box, 0.05)
    assert region.stderr == pytest.approx({"a": math.nan, "b": 0.1}, rel=0.1, nan_ok=True)
    assert "the standard errors of a are NaN" in said
    assert "mean little" not in said
    assert fall(intervals["a"][1]) - fall(0) == pytest.approx(DROP, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("top", [-0.3, 0.1])
def test_no_standard_error_beside_a_bound_is_wrong_in_silence(top):
    """Each is aimed at 3%, so one in a million should be 15% off. At most a few may be NaN."""
    box, exact = {"a": (0, 3), "b": (0, 5)}, np.array([0.1, 0.01 + 0.16 * 0.1]) ** 0.5

    def height(x):
        return -5 * (x[0] - top) ** 2 - 50 * (x[1] - 2 - 0.4 * x[0]) ** 2

    found = np.array(
        [[*region_for(height, box, 0.05, seed)[0].stderr.values()] for seed in range(8)]
    )
    known = ~np.isnan(found).any(1)
    assert known.sum() >= 5
    assert np.abs(found[known] / exact - 1).max() < 0.15


@pytest.mark.rate(0.99)
@pytest.mark.parametrize("scale", ["linear", "log"])
def test_a_standard_error_on_a_bound_is_in_the_users_units_on_any_scale(scale):
    region = region_for(lambda x: -50 * (x[0] - 1.7) ** 2, {"a": (1.8, 5, scale)}, 0.0)[0]
    assert region.stderr["a"] == pytest.approx(0.1, rel=0.01)
