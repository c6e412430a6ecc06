"""Priors that follow the data's scale, priors that do not, and holding variances."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import botorch_boop
from estimators.glmm import Effect, MixedModel
from estimators.glmm.covariance import Term

SLOPES = "time ~ day + (day | person)"


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("time ~ day * room + (day | person)", "normal"),
        ("count ~ day + offset(log(hours)) + (day || person)", "negative_binomial"),
    ],
)
def test_units_change_nothing_but_units(trial, formula, family):
    normal, shift = family == "normal", 19_000 * (family == "normal")
    other = trial.assign(time=trial["time"] / 1e6 + 7, day=(trial["day"] + shift) * 86_400)
    other["hours"] *= 3600
    models = [MixedModel.from_formula(formula, data, family) for data in (trial, other)]
    factor, gain = 86_400 * (1e6 if normal else 1), 100 * math.log(1e6) * normal
    a, b = (model.sample(0, draws=250).to_frame().loc["fixed[day]"] for model in models)
    assert b[["mean", "sd"]].to_numpy() * factor == pytest.approx(a[["mean", "sd"]], rel=1e-3)
    a, b = (next(model.log_evidence()).value for model in models)
    assert b - a == pytest.approx(gain, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "blamed"),
    [
        (lambda d: d, r"fixed\[intercept\] is .*, where the data alone give 2"),
        (lambda d: d.assign(time=np.log(d["time"])), r"person_sd\[day\] is"),
        (lambda d: d.assign(time=d["time"] / 30 - 8, day=d["day"] + 19_000), r"fixed\["),
        (lambda d: d.assign(time=d["time"] / 30 - 8, day=d["day"] / 1e4), r"fixed\[day\] is"),
    ],
)
@pytest.mark.slow
def test_a_prior_that_decides_the_answer_is_named(trial, change, blamed):
    data = change(trial)
    effects = {"person": Effect(data["person"], slope=data["day"], covariance="correlated")}
    arguments = data["time"], data[["day"]], effects
    with pytest.warns(UserWarning, match=f'a prior decides.*{blamed}.*priors="scaled"'):
        MixedModel(*arguments, family="normal").log_evidence()
    model = MixedModel(*arguments, family="normal", priors="scaled")
    best, drawn = model.fit().to_frame().loc["fixed[day]"], model.sample(0, draws=250).to_frame()
    assert abs(drawn["mean"]["fixed[day]"] - best["estimate"]) < best["stderr"] / 3


def test_the_papers_priors_suit_data_of_unit_scale(trial):
    y, effects = trial["time"] / 30 - 8, {"person": trial["person"]}
    assert MixedModel(y, trial[["day"]], effects, family="normal").sample(0).acceptance > 0.8


def test_ones_own_priors_are_kept_beside_scaled_ones(trial):
    effects = {"person": Effect(trial["person"], shape=1.0, scale=900.0)}
    own = {"fixed_sd": 300, "residual_prior": (2, 1000), "family": "normal"}
    a, b = (
        next(MixedModel(trial["time"], None, effects, **own, priors=priors).log_evidence())
        for priors in ("paper", "scaled")
    )
    assert a == pytest.approx(b)


@pytest.mark.parametrize("width", [2, 3, 4])
def test_the_correlations_prior_is_uniform_and_integrates_to_one(width):
    term, pairs = Term(1, width, 0), width * (width - 1) // 2
    slots = torch.tensor(np.random.default_rng(0).normal(size=width + pairs))
    free = torch.arange(len(slots)) >= width

    def correlations(angles):
        root = term.root(torch.cat([0 * slots[:width], angles]))
        return (root @ root.T)[*torch.tril_indices(width, width, -1)]

    volume = {2: 2, 3: math.pi**2 / 2, 4: 32 * math.pi**2 / 27}[width]  # Of all such matrices.
    jacobian = torch.autograd.functional.jacobian(correlations, slots[width:]).slogdet()[1]
    assert term.log_prior(slots, free).item() == pytest.approx(jacobian.item() - math.log(volume))
    assert term.slots_of(term.root(slots) @ term.root(slots).T).numpy() == pytest.approx(slots)


def dense_evidence(trial, columns, covariance, residual):
    z = np.column_stack([np.ones(100), trial[columns]])
    same = trial["person"].to_numpy()[:, None] == trial["person"].to_numpy()
    whole = 300**2 + z @ covariance @ z.T * same + residual * np.eye(100)
    return stats.multivariate_normal.logpdf(trial["time"], cov=whole)


@pytest.mark.filterwarnings("ignore:a prior decides")
@pytest.mark.parametrize("priors", ["scaled", "paper"])
def test_everything_held_is_exact_and_so_is_its_gradient(trial, priors):
    model = MixedModel.from_formula(
        "time ~ (day + hours | person)", trial, fixed_sd=300, priors=priors
    )

    def expected(x):
        correlations = np.array([[1, x[3], x[4]], [x[3], 1, x[5]], [x[4], x[5], 1]])
        return dense_evidence(
            trial, ["day", "hours"], correlations * np.outer(*[x[:3] ** 0.5] * 2), x[6]
        )

    x = np.array([900, 50, 20, 0.3, -0.5, 0.4, 700])
    (item,) = model.log_evidence(x).with_gradients()
    assert item[:2] == pytest.approx((expected(x), 0))
    slopes = [
        (expected(x + step) - expected(x - step)) / (2 * step.sum()) for step in np.diag(x / 1e4)
    ]
    assert item.gradient.numpy() == pytest.approx(slopes, rel=1e-4)
    with pytest.raises(ValueError, match="no matrix has these correlations of person"):
        model.log_evidence([900, 50, 20, 0.9, -0.9, 0.9, 700])


@pytest.mark.slow
def test_some_are_held_and_the_rest_integrated_out(trial):
    model = MixedModel.from_formula("time ~ (day + hours | person)", trial, fixed_sd=300)
    held = {"person_sd[intercept]": 30, "person_variance[day]": 150, "person_covariance[2, 2]": 100}
    held |= {"person_correlation[day, hours]": 0.6, "residual_sd": 30}
    first, second = np.meshgrid(*[np.linspace(-0.98, 0.98, 50)] * 2)
    logs = [  # The uniform prior, given one correlation, is uniform over an ellipse.
        dense_evidence(trial, ["day", "hours"], matrix * np.outer(*[[30, 150**0.5, 10]] * 2), 900)
        for a, b in zip(first.flat, second.flat, strict=True)
        if np.linalg.det(matrix := np.array([[1, a, b], [a, 1, 0.6], [b, 0.6, 1]])) > 0
    ]
    value, stderr, _ = next(model.log_evidence(held))
    assert value == pytest.approx(
        special.logsumexp(logs) - math.log(len(logs)), abs=4 * stderr + 0.01
    )


@pytest.mark.parametrize("few", [60, 5])
def test_the_gradient_by_a_size_and_a_correlation(trial, monkeypatch, few):
    monkeypatch.setattr("estimators.glmm.posterior.choice._FEW_GROUPS", few)
    model = MixedModel.from_formula("count ~ day + (day | person)", trial, "negative_binomial")
    x, step = torch.tensor([[0.3, 0.02, 0.2, 4.0], [0, 0, 0.3, 1.0]]).double()
    streams = (
        model.log_evidence(x + side * step, 1 + side).with_gradients() for side in (-1, 0, 1)
    )
    items = [next(e for e in stream if e.stderr < 0.01) for stream in streams]
    simpson = [(w * step / 3, item) for w, item in zip((1, 4, 1), items, strict=True)]
    rise = sum(w @ item.gradient for w, item in simpson)
    variance = sum(w @ item.covariance @ w for w, item in simpson) + 2 * 0.01**2
    # Four standard errors, which chance exceeds once in 16,000 times. The rise is usually nats.
    assert abs(items[2].value - items[0].value - rise) < 4 * variance**0.5 < 0.4


@pytest.mark.slow
def test_the_search_over_all_variances_finds_remls_estimates(trial):
    from statsmodels.formula.api import mixedlm

    model = MixedModel.from_formula(SLOPES, trial, fixed_sd=1e4)
    found = botorch_boop.maximize(model.log_evidence, model.variance_bounds(), seed=0)
    peer = mixedlm("time ~ day", trial, "~day", groups="person").fit(method="nm", maxiter=2000)
    (a, c), (_, b) = peer.cov_re.to_numpy()
    best = next(model.log_evidence([a, b, c / (a * b) ** 0.5, peer.scale])).value
    assert best - 0.05 < found.value < best + 0.001


@pytest.mark.parametrize(
    ("held", "cause"),
    [
        ({"preson": 1}, r"cannot be held; the model has person_variance\[intercept\]"),
        ([1, 2], "must be 4 numbers"),
        ({"residual_sd": 0}, "must be positive"),
        ({"person_correlation[intercept, day]": 1}, "strictly between"),
        ({"residual_sd": 1, "residual_variance": 1}, "held twice"),
    ],
)
def test_mistakes_in_holding_are_named(trial, held, cause):
    with pytest.raises(ValueError, match=cause):
        MixedModel.from_formula(SLOPES, trial).log_evidence(held)


def test_an_effect_that_the_fixed_ones_make_up_is_named(trial):
    with pytest.warns(UserWarning, match="already have all that room could explain"):
        MixedModel.from_formula("time ~ room + (1 | room)", trial).log_evidence()


def test_a_constant_response_still_has_a_posterior():
    model = MixedModel(np.ones(12), effects={"g": np.arange(12) % 3}, family="normal")
    with pytest.warns(UserWarning, match="y is constant"):
        assert model.sample(0).posterior["fixed"].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:a prior decides the answer")
def test_a_far_mode_does_not_send_many_draws_to_the_slow_sampler():
    """Balanced groups whose spread the paper's prior denies, so that a far mode holds some mass."""
    noise = np.random.default_rng(0).normal(size=(6, 5))
    noise -= noise.mean(1, keepdims=True)
    means = np.array([-22.0, 1, 36, -30, 72, -57])
    y = means[:, None] + noise * (59000 / np.square(noise).sum()) ** 0.5
    model = MixedModel(y.ravel(), effects={"g": np.arange(30) // 5}, family="normal", fixed_sd=1e4)
    draws = model.sample(0, draws=5000)
    assert draws.method == "nested"
    # The posterior of the two log variances, by the analysis of variance.
    v, s = np.exp(np.meshgrid(np.arange(-5, 18, 0.05), np.arange(5, 11, 0.05)))
    within, between = s**-12 * np.exp(-59000 / s / 2), (s + 5 * v) ** -2.5
    mass = within * between * np.exp(-2.5 * (means @ means) / (s + 5 * v) - 1 / v - 1 / s) / (v * s)
    share = mass[v > 100].sum() / mass.sum()
    stderr = (share * (1 - share) / draws.ess["g_variance"]) ** 0.5
    assert abs((draws.posterior["g_variance"] > 100).mean() - share) < 4 * stderr
