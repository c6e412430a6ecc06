import math
import pickle
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from estimators import DoubtfulEstimateWarning, Estimate
from estimators.smc import Diffusion, DiffusionLikelihood, cev, cir, ckls, gbm, ou

REAL, SCALE = (-math.inf, math.inf), (0, math.inf, "log")


def path(model, theta, steps=100, dt=0.1, start=1.0):
    return model.simulate(theta, start, steps=steps, dt=dt, seed=0, substeps=5)


def read(likelihood, theta, stderr=0.01):
    return next(e for e in likelihood(theta, 0) if e.stderr <= stderr)


@pytest.mark.parametrize(
    ("model", "theta"),
    [
        (ou, (2, -3, 1)),
        (cir, (1, -1, 0.6)),
        (gbm, (0.1, 0.4)),
        (cev, (0.2, 0.3, 0.6)),
        (cev, (0.0, 0.2, 1.3)),
    ],
)
def test_the_lamperti_scale_gives_the_exact_likelihood_at_uneven_times(model, theta):
    gaps = np.random.default_rng(0).uniform(0.02, 0.2, 100)
    data, times = path(model, theta, dt=gaps), np.r_[0, gaps.cumsum()]
    likelihood = DiffusionLikelihood(model, data, times=times, proposal="lamperti", substeps=16)
    value, stderr, _ = read(likelihood, theta, 0.003)
    assert value == pytest.approx(likelihood.exact(theta), abs=4 * stderr + 0.002)


def test_ckls_contains_cir():
    data = path(cir, (1, -1, 0.6))
    value, stderr, _ = read(DiffusionLikelihood(ckls, data, dt=0.1, substeps=8), (1, -1, 0.6, 0.5))
    exact = DiffusionLikelihood(cir, data, dt=0.1, proposal="exact").exact((1, -1, 0.6))
    assert value == pytest.approx(exact, abs=4 * stderr)


@pytest.mark.parametrize("proposal", ["bridge", "pedersen"])
def test_the_papers_samplers_estimate_eulers_density(proposal):
    """For an OU process, K Euler steps are one normal step."""
    x, k, h = path(ou, (2, -3, 1), 50).numpy(), 4, 0.025
    powers = (1 - 3 * h) ** np.arange(k)
    mean = x[:-1] * (1 - 3 * h) ** k + 2 * h * powers.sum()
    expected = stats.norm.logpdf(x[1:], mean, np.sqrt(h * (powers**2).sum())).sum()
    likelihood = DiffusionLikelihood(ou, x, dt=0.1, proposal=proposal, substeps=k)
    value, stderr, _ = read(likelihood, (2, -3, 1), 0.05)
    assert value == pytest.approx(expected, abs=4 * stderr)


def test_a_bounded_process_needs_no_formula_for_its_scale():
    """The logistic function of Brownian motion with drift, whose density is known."""
    model = Diffusion(
        lambda x, p: x * (1 - x) * (p["m"] + p["s"] ** 2 * (1 - 2 * x) / 2),
        lambda x, p: p["s"] * x * (1 - x),
        {"m": REAL, "s": SCALE},
        support=(0, 1),
    )
    steps = np.random.default_rng(0).normal(0.05, 0.4, 60)
    x = special.expit(np.r_[0, steps.cumsum()])
    expected = (stats.norm.logpdf(steps, 0.05, 0.4) - np.log(x[1:] * (1 - x[1:]))).sum()
    with_formula = replace(model, lamperti=lambda x, p: x.logit() / p["s"])
    for version in (model, with_formula):
        estimate = next(DiffusionLikelihood(version, x, dt=0.25)((0.2, 0.8), 0))
        assert estimate.value == pytest.approx(expected, abs=1e-3)
    with pytest.raises(ValueError, match="no antiderivative"):
        DiffusionLikelihood(replace(model, lamperti=lambda x, p: x), x, dt=0.25)


def test_a_drift_that_jumps_falls_back_to_the_bridge():
    model = Diffusion(lambda x, p: -p["pull"] * x.sign(), lambda x, p: 1.0, {"pull": REAL})
    assert DiffusionLikelihood(model, path(model, [1.0]), dt=0.1, substeps=4).proposal == "bridge"


def test_the_bias_is_measured_with_or_without_an_exact_density():
    theta, data = (2, -3, 1), path(ou, (2, -3, 1), 200, dt=0.3)
    found = []
    for model in (ou, replace(ou, log_transition=None)):
        likelihood = DiffusionLikelihood(model, data, dt=0.3, proposal="bridge", substeps=8)
        with pytest.warns(DoubtfulEstimateWarning, match="with 8 substeps"):
            found.append(likelihood.bias(theta))
    assert abs(found[0].value - found[1].value) < 4 * math.hypot(*(e.stderr for e in found))


@pytest.mark.slow
def test_the_default_substeps_leave_little_bias():
    data = path(ou, (2, -3, 1), 200, dt=0.5)
    likelihood = DiffusionLikelihood(ou, data, dt=0.5, proposal="lamperti")
    bias = likelihood.bias(likelihood.rough_fit)
    assert likelihood.substeps > 1
    assert abs(bias.value) < 0.05 + 4 * bias.stderr


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_rough_fit_of_an_ou_process_is_its_regression_at_any_scale(scale):
    x = scale * path(ou, (2, -3, 1), 300, dt=0.5).numpy()
    line = stats.linregress(x[:-1], x[1:])
    likelihood = DiffusionLikelihood(ou, x, dt=0.5, proposal="exact")
    assert likelihood.rough_fit["theta1"] == pytest.approx(math.log(line.slope) / 0.5, rel=0.01)
    assert likelihood.bounds()["gamma"][0] < scale < likelihood.bounds()["gamma"][1]


def test_the_log_bias_of_a_few_paths_is_corrected():
    """Uncorrected, these estimates would be low by half their variance, about 3."""
    data = path(gbm, (0.1, 1.0), 400)
    settings = {"dt": 0.1, "proposal": "pedersen", "substeps": 2}
    rough = DiffusionLikelihood(gbm, data, first_draws=64, **settings)
    values, stderrs, _ = np.array([next(rough((0.1, 1.0), seed)) for seed in range(100)]).T
    long_run = read(DiffusionLikelihood(gbm, data, **settings), (0.1, 1.0), 0.2)
    assert abs(values.mean() - long_run.value) < (stderrs**2).mean() / 6


@pytest.mark.parametrize("proposal", ["lamperti", "bridge", "pedersen"])
@pytest.mark.slow
def test_standard_errors_are_honest(proposal):
    theta = (0.5, -0.25, 1.0, 0.75)
    data = path(ckls, theta, 150, start=2.0)
    likelihood = DiffusionLikelihood(ckls, data, dt=0.1, proposal=proposal, substeps=4)
    values, stderrs, _ = np.array([next(likelihood(theta, seed)) for seed in range(100)]).T
    assert 0.7 < np.sqrt((stderrs**2).mean()) / values.std() < 1.4


@pytest.mark.parametrize("proposal", ["lamperti", "bridge", "pedersen"])
@pytest.mark.parametrize("odd", [1e-9, 1e4])
def test_data_near_zero_or_far_out_give_numbers_or_name_the_row(proposal, odd):
    data = path(cir, (0.3, -1, 1), 30)
    data[17] = odd
    likelihood = DiffusionLikelihood(cir, data, dt=0.1, proposal=proposal, substeps=4)
    try:
        outcome = np.isfinite(list(islice(likelihood((0.3, -1, 1), 0), 2))).all()
    except ValueError as error:
        outcome = "row 17" in str(error) or "row 18" in str(error)
    assert outcome


@pytest.mark.slow
def test_data_at_the_edge_take_the_exact_density():
    likelihood = DiffusionLikelihood(cir, path(cir, (0.2, -1, 1), 200), dt=0.1)
    assert list(likelihood((0.2, -1, 1), 0)) == [(likelihood.exact((0.2, -1, 1)), 0, 1)]


def test_a_transition_without_weight_is_named():
    data = pd.Series([1.0, 1.1, 0.01, 0.02], index=list("abcd"))
    likelihood = DiffusionLikelihood(ckls, data, dt=1.0, proposal="pedersen", substeps=2)
    with pytest.raises(ValueError, match=r"paths to row 3 \(d\) has any weight"):
        next(likelihood((-1.0, 0.0, 0.1, 1.0), 0))


@pytest.mark.parametrize(
    ("data", "settings", "cause"),
    [
        ([1, 2, 0, 3], {"dt": 1}, "row 2 is 0, but this process is always positive"),
        ([1, 2, math.nan, 3], {"dt": 1}, "NaN in row 2"),
        ([1, 2, 4, 3], {"times": [0, 1, 1, 2]}, "row 2, 1, repeats"),
        ([1, 2, 4, 3], {"times": [0, 2, 3, 1]}, "row 3, 1, is earlier"),
        ([1, 2, 4, 3], {"times": pd.date_range("2020", periods=4)}, "not dates"),
        ([1, 2, 4, 3], {}, "dt"),
        ([1, 1, 1, 1], {"dt": 1}, "constant"),
        ([1, 2], {"dt": 1}, "too few"),
        ([1, 2, 4, 3], {"dt": 1, "fixed": {"gamma": -1}}, "gamma must be positive"),
        ([1, 2, 4, 3], {"dt": 1, "fixed": {"sigma": 1}}, "sigma is none"),
    ],
)
def test_bad_input_is_named(data, settings, cause):
    with pytest.raises(ValueError, match=cause):
        DiffusionLikelihood(gbm, data, **settings)


def test_a_negative_diffusion_names_the_row_and_the_parameters():
    model = Diffusion(lambda x, p: 0.0, lambda x, p: p["a"] - x, {"a": REAL})
    likelihood = DiffusionLikelihood(model, [0, 1, 3], dt=1, proposal="bridge", substeps=2)
    with pytest.raises(ValueError, match="is -1 at row 2, with a = 2"):
        likelihood([2.0], 0)


def test_it_pickles_and_repeats():
    likelihood = DiffusionLikelihood(cev, path(cev, (0.2, 0.3, 0.6)), dt=0.1)
    copy = pickle.loads(pickle.dumps(likelihood))
    assert next(copy((0.2, 0.3, 0.6), 5)) == next(likelihood((0.2, 0.3, 0.6), 5))


def test_a_steep_drift_far_from_the_median_is_tabulated_without_bias():
    theta = (0.0, -1.0, 0.02)
    data = path(ou, theta, 1000, dt=0.01, start=10.0)
    likelihood = DiffusionLikelihood(ou, data, dt=0.01, proposal="lamperti", substeps=32)
    value, stderr, _ = read(likelihood, theta, 0.03)
    assert value == pytest.approx(likelihood.exact(theta), abs=4 * stderr)


@pytest.mark.slow
def test_weights_that_degenerate_give_a_warning_at_once():
    data = path(ou, (0.0, -1.0, 0.005), 200, start=10.0)
    with pytest.warns(DoubtfulEstimateWarning, match="noisiest at row"):
        DiffusionLikelihood(replace(ou, log_transition=None), data, dt=0.1)


def test_noise_alone_is_no_reason_for_more_substeps(monkeypatch):
    theta = (2, -3, 1)
    likelihood = DiffusionLikelihood(ou, path(ou, theta, 50), dt=0.1, proposal="bridge", substeps=8)
    noisy = Estimate(likelihood.exact(theta) - 0.016, 2.0, 100)
    monkeypatch.setattr(likelihood, "_measure", lambda *_: noisy)
    with pytest.warns(DoubtfulEstimateWarning, match="too noisy to show its bias") as caught:
        likelihood.bias(theta)
    assert "substeps" not in str(caught[0].message)
