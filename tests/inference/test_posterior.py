import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from inference.targets import banana, student, two_modes
from inference.weak import once
from race.hills import stream
from scipy import stats

from botorch_boop import Optimizer, SearchWarning, maximize, plots, sample_posterior
from botorch_boop.inference.prior import Prior
from botorch_boop.space.space import Space

# Seven events in two units of time, and a normal observation.
BOX = {"rate": (0.05, 30, "log"), "held": (1, 1), "mean": (-8, 10)}
RATE, MEAN = stats.gamma(2 + 7, scale=1 / (1 + 2)), stats.norm(0.8, 0.8**0.5)
EVIDENCE = stats.nbinom(2, 1 / 3).logpmf(7) + stats.norm(0, 5**0.5).logpdf(1)


def log_likelihood(x):
    return 7 * math.log(2 * x[0]) - 2 * x[0] - math.lgamma(8) - (1 - x[2]) ** 2 / 2 - 0.91894


def log_prior(x):
    """Gamma(2, 1) and N(0, 4)."""
    return x[0].log() - x[0] - x[2] ** 2 / 8 - 0.91894 - math.log(2)


OBJECTIVE = partial(stream, log_likelihood, 0.5)


def distance(draws, law):
    return stats.kstest(np.asarray(draws), law.cdf).statistic


def is_right(posterior):
    error = abs(posterior.log_evidence - EVIDENCE)
    marginals = distance(posterior.draws[:, 0], RATE), distance(posterior.draws[:, 2], MEAN)
    return max(marginals) < 0.1 and error < 3.5 * posterior.log_evidence_stderr < 0.6


@pytest.fixture(scope="module")
def posterior():
    return sample_posterior(OBJECTIVE, BOX, log_prior, seed=0)


@pytest.mark.rate(0.9)
def test_a_conjugate_posterior_and_its_evidence():
    posterior = sample_posterior(OBJECTIVE, BOX, log_prior, seed=1)
    assert is_right(posterior)
    assert (posterior.reason, posterior.draws.shape) == ("converged", (4000, 3))
    assert (posterior.draws[:, 1] == 1).all()
    assert posterior.effort == sum(e.effort for e in posterior.history)


def test_its_table_its_picture_and_arviz(posterior):
    arviz = pytest.importorskip("arviz")
    assert posterior.to_frame(0.9).loc["rate", "95%"] == pytest.approx(RATE.ppf(0.95), rel=0.06)
    assert arviz.rhat(posterior.to_arviz(), var_names=["mean"])["mean"] < 1.01
    assert [axes.get_xlabel() for axes in plots.corner(posterior).axes] == ["", "rate", "mean"]


@pytest.mark.rate(0.99)
def test_the_default_prior_is_flat_on_the_scale_searched():
    found = sample_posterior(lambda x, seed: -log_likelihood(x), BOX, seed=0, minimize=True)
    assert distance(found.draws[:, 0], stats.gamma(7, scale=1 / 2)) < 0.04
    assert found.log_evidence == pytest.approx(-math.log(7 * math.log(600) * 18), abs=0.05)


@pytest.mark.rate(0.95)
def test_gradients_are_joined_by_the_priors():
    def objective(x, seed):
        rng = np.random.default_rng(seed)
        slope = np.array([7 / x[0] - 2, 0, 1 - x[2]]) + 0.05 * rng.normal(size=3)
        return log_likelihood(x) + 0.5 * rng.normal(), 0.5, 1, slope, 0.05

    assert is_right(sample_posterior(objective, BOX, log_prior, seed=0))


@pytest.mark.slow
@pytest.mark.rate(0.9)
def test_it_goes_on_from_a_search_and_resumes_from_their_journal(tmp_path):
    settings = {"seed": 0, "journal": tmp_path / "both.jsonl"}
    settings["journal"].unlink(missing_ok=True)
    fit = maximize(OBJECTIVE, BOX, **settings)
    calls = iter(range(8))

    def interrupted(x, seed):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return OBJECTIVE(x, seed)

    with pytest.warns(SearchWarning, match=r"ended early \(interrupted\)"):
        sample_posterior(interrupted, BOX, log_prior, warm_start=fit.history, **settings)
    resumed = sample_posterior(OBJECTIVE, BOX, log_prior, warm_start=fit.history, **settings)
    unbroken = sample_posterior(OBJECTIVE, BOX, log_prior, warm_start=fit.history, seed=0)
    finished = sample_posterior(pytest.fail, BOX, log_prior, **settings)
    assert is_right(resumed)
    assert resumed.history == unbroken.history == finished.history
    assert torch.equal(resumed.draws, finished.draws)

    # The test that was made under one prior says nothing of another. Nor need its survey.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the posterior may lack a mode")
        other = sample_posterior(OBJECTIVE, BOX, lambda x: log_prior(x) + x[2], **settings)
    assert distance(other.draws[:, 2], stats.norm(1.6, 0.8**0.5)) < 0.1
    assert other.log_evidence == pytest.approx(EVIDENCE + 1.2, abs=3.5 * other.log_evidence_stderr)


@pytest.mark.rate(0.99)
def test_workers_give_the_same_posterior():
    with ThreadPoolExecutor(3) as pool, warnings.catch_warnings(action="ignore"):
        found = sample_posterior(OBJECTIVE, BOX, log_prior, seed=0, executor=pool)
    assert distance(found.draws[:, 0], RATE) < 0.15


@pytest.mark.rate(0.95)
def test_a_budget_holds_and_leaves_room_for_the_test():
    with pytest.warns(SearchWarning) as caught:
        found = sample_posterior(partial(stream, log_likelihood, 1.0), BOX, seed=0, budget=14_000)
    assert "raise budget" in str(caught[0].message)
    assert (found.reason, found.effort <= 14_000) == ("budget", True)
    assert found.log_evidence_stderr < 1


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_what_no_surrogate_can_follow_is_called_a_poor_fit():
    def rippled(x, seed):
        return -x @ x / 2 + 2 * math.sin(300 * x[0] + 200 * x[1] ** 2), 0.01

    with pytest.warns(SearchWarning) as caught:
        found = sample_posterior(rippled, {"a": (-6, 6), "b": (-6, 6)}, seed=0, max_evaluations=250)
    assert "poor fit: it is off by" in str(caught[0].message)
    assert found.reason != "converged"


def test_a_prior_that_a_bound_cuts_off_is_warned_of():
    with pytest.warns(SearchWarning, match="mean reaches its upper bound"):
        sample_posterior(once(log_likelihood, 0.05), BOX | {"mean": (-8, 1)}, log_prior, seed=0)


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_a_prior_that_is_zero_in_places_loses_no_mass():
    def positive(x):
        return 0.0 if (x[:3] > 0).all() else -math.inf

    found = sample_posterior(once(lambda x: -x @ x / 2, 0.1), [(-5, 6)] * 4, positive, seed=0)
    assert (found.draws[:, :3] > 0).all()
    assert found.log_evidence == pytest.approx(math.log(math.pi**2 / 2), abs=0.15)


@pytest.mark.rate(0.99)
def test_a_flat_likelihood_gives_a_prior_that_is_undefined_on_its_bound():
    law = torch.distributions.Gamma(1.0, 10.0)
    found = sample_posterior(lambda x, seed: (0.0, 0.0), {"a": (0, 2)}, law.log_prob, seed=0)
    assert distance(found.draws[:, 0], stats.expon(scale=0.1)) < 0.04
    assert (found.log_evidence, found.reason) == (pytest.approx(0, abs=0.05), "converged")


@pytest.mark.parametrize(
    ("d", "settings", "message"),
    [
        (51, {}, "not 51.*estimators.imh"),
        (21, {"gradients": False}, "not 21.*estimators.imh"),
        (2, {"draws": 0}, "draws must be a whole number"),
        (2, {"method": "skbo"}, "only maximise"),
        (2, {"log_prior": lambda x: x}, "log_prior must give one number"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(d, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sample_posterior(pytest.fail, {f"x{i}": (0, 1) for i in range(d)}, **settings)


def test_too_many_parameters_are_refused_as_soon_as_no_gradient_comes():
    calls = []
    with pytest.raises(ValueError, match=r"not 21.*estimators\.imh"):
        sample_posterior(lambda x, seed: calls.append(x) or 0.0, [(0, 1)] * 21)
    assert len(calls) == 2


MARGINALS = {
    banana: stats.norm(),
    student: stats.t(4, 1),
    two_modes: stats.rv_histogram(
        (
            0.6 * stats.norm(-2, 0.3**0.5).pdf(grid := np.arange(-6, 6, 0.01) + 0.005)
            + 0.4 * stats.norm(2.5, 0.5**0.5).pdf(grid),
            np.r_[grid - 0.005, 6],
        )
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("build", MARGINALS, ids=lambda build: build.__name__)
@pytest.mark.rate(0.95)
def test_a_bent_ridge_heavy_tails_and_two_modes(build):
    target = build(None)
    objective = partial(stream, lambda x: float(target.log_likelihood(x)), 1.0)
    found = sample_posterior(objective, target.bounds, seed=0)
    mass = 2 * math.pi * 0.3 if build is banana else 1.0
    exact = math.log(mass / math.prod(high - low for low, high in target.bounds.values()))
    assert distance(found.draws[:, 0], MARGINALS[build]) < 0.1
    assert found.log_evidence == pytest.approx(exact, abs=3 * found.log_evidence_stderr)


@pytest.mark.slow
def test_the_evidences_error_is_honest():
    runs = [sample_posterior(OBJECTIVE, BOX, log_prior, seed=s, draws=100) for s in range(1, 41)]
    z = np.array([(run.log_evidence - EVIDENCE) / run.log_evidence_stderr for run in runs])
    assert stats.chi2.ppf(0.0004, 40) < z @ z < stats.chi2.isf(0.0004, 40)


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_many_parameters_by_their_gradients():
    """Log rates, each with four events: skewed, and known exactly."""
    d, law = 24, stats.loggamma(4)

    def objective(x, seed):
        rng = np.random.default_rng(seed)
        value, slope = law.logpdf(x).sum(), 4 - x.exp().numpy()
        return value + 0.3 * rng.normal(), 0.3, 1, slope + 0.3 * rng.normal(size=d), 0.3

    found = sample_posterior(objective, [(-4, 4)] * d, seed=0)
    assert np.mean([distance(column, law) for column in found.draws.T]) < 0.05
    assert found.log_evidence == pytest.approx(-d * math.log(8), abs=3 * found.log_evidence_stderr)


def julian_date(day, x):
    return -0.5 * ((x[0] - day - 0.005) / 0.0005) ** 2 - 0.5 * ((x[1] - 1) / 0.1) ** 2


@pytest.mark.parametrize(
    ("day", "workers"), [(2459000, None), (-1e8, None), pytest.param(2459000, 2, id="workers")]
)
@pytest.mark.rate(0.99)
def test_the_evidence_holds_in_a_box_far_from_zero(day, workers):
    box, objective = {"day": (day, day + 0.01), "b": (0, 2)}, once(partial(julian_date, day), 0.3)
    with ThreadPoolExecutor(2) as pool:
        posterior = sample_posterior(objective, box, seed=0, executor=workers and pool)
    exact = math.log(2 * math.pi * 0.0005 * 0.1 / 0.02)
    assert abs(posterior.log_evidence - exact) < 4.5 * posterior.log_evidence_stderr < 1
    slots = [e.reason.slot for e in posterior.history if e.reason.slot]
    assert len(set(slots)) == len(slots)


def test_a_posterior_far_from_zero_resumes_within_its_round(tmp_path):
    box, objective = {"day": (2459000, 2459000.01), "b": (0, 2)}, partial(julian_date, 2459000)
    whole = sample_posterior(once(objective, 0.3), box, seed=0, journal=tmp_path / "a.jsonl")
    lines = (tmp_path / "a.jsonl").read_text("utf-8").splitlines(keepends=True)
    (tmp_path / "a.jsonl").write_text("".join(lines[:-3]), "utf-8")
    again = sample_posterior(once(objective, 0.3), box, journal=tmp_path / "a.jsonl")
    assert (again.history, again.log_evidence) == (whole.history, whole.log_evidence)


def test_a_box_that_floats_cannot_resolve_is_warned_of():
    with pytest.warns(SearchWarning, match="rounding will move its points"):
        Optimizer({"a": (1e15, 1e15 + 1)})


def test_a_prior_that_is_zero_on_the_whole_box_is_refused_at_once():
    calls = []
    with pytest.raises(ValueError, match="the prior is zero at all"):
        sample_posterior(calls.append, {"a": (0, 1)}, lambda x: 0 if x[0] > 2 else -math.inf)
    assert calls == []


def test_a_prior_that_is_hard_to_find_is_not_refused():
    space = Space({"a": (0, 1)})
    narrow = Prior(lambda x: 0 if abs(x[0] - 0.2) < 0.002 else -math.inf, space)
    # Either the first points tried have found it, or the search is sent there.
    assert narrow.start(None, ()) is None or abs(narrow.start(None, ()) - 0.2) < 0.002
    tiny, x0 = (
        Prior(lambda x: 0 if abs(x[0] - 0.2) < 1e-9 else -math.inf, space),
        space.point([0.2]),
    )
    assert tiny.start(x0, ()) is x0
    assert tiny.start(None, [([0.2], 0.0)]) is None
