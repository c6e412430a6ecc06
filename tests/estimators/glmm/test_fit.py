"""Maximum likelihood, against dense formulas, quadrature, statsmodels and lme4."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from r_examples import REFERENCE, load
from scipy import optimize, special, stats

from estimators import DoubtfulEstimateWarning
from estimators.density import Density
from estimators.glmm import Effect, MixedModel


def fit(formula, data, family="normal", **options):
    return MixedModel.from_formula(formula, data, family).fit(**options)


def same(labels):
    return labels.to_numpy()[:, None] == labels.to_numpy()


def test_crossed_and_correlated_effects_against_the_dense_likelihood(trial):
    found = fit("time ~ day + (day | person) + (1 | room)", trial)
    x, table = np.column_stack([np.ones(100), trial["day"]]), found.to_frame(sds=True)

    def covariance(a, b, rho, room, residual):
        own = x @ np.array([[a * a, rho * a * b], [rho * a * b, b * b]]) @ x.T
        return (
            own * same(trial["person"]) + room**2 * same(trial["room"]) + residual**2 * np.eye(100)
        )

    def log_likelihood(theta):
        return stats.multivariate_normal.logpdf(
            trial["time"], x @ theta[:2], covariance(*theta[2:])
        )

    best, stderr = table.to_numpy().T
    assert found.log_likelihood == pytest.approx(log_likelihood(best), abs=1e-5)
    slopes = optimize.approx_fprime(best, log_likelihood, 1e-5 * stderr)
    assert abs(slopes * stderr).max() < 0.01
    information = x.T @ np.linalg.solve(covariance(*best[2:]), x)
    assert stderr[:2] == pytest.approx(np.linalg.inv(information).diagonal() ** 0.5, rel=1e-4)
    steps = np.diag(stderr / 100)
    hessian = [
        [
            sum(s * t * log_likelihood(best + s * i + t * j) for s in (1, -1) for t in (1, -1))
            for i in steps
        ]
        for j in steps
    ]
    assert np.linalg.inv(-np.array(hessian) * 2500).diagonal()[2:] == pytest.approx(
        np.ones(5), rel=0.01
    )
    residuals = np.linalg.solve(covariance(*best[2:]), trial["time"] - x @ best[:2])
    rooms = pd.Series(best[5] ** 2 * residuals).groupby(trial["room"].to_numpy()).sum()
    assert found.effects["room"]["intercept"].to_numpy() == pytest.approx(
        rooms.to_numpy(), abs=1e-3
    )


def test_nested_groups_against_statsmodels():
    rng, school = np.random.default_rng(0), np.repeat(np.arange(70), 9)
    data = pd.DataFrame(
        {"school": school, "room": np.arange(630) // 3 % 3, "x": rng.normal(size=630)}
    )
    data["y"] = rng.normal(size=70)[school] + rng.normal(size=210).repeat(3) + rng.normal(size=630)
    peer = smf.mixedlm("y ~ x", data, "1", {"room": "0 + C(room)"}, groups="school").fit(reml=False)
    found = fit("y ~ x + (1 | school / room)", data)
    assert found.log_likelihood == pytest.approx(peer.llf, abs=1e-4)
    assert found.to_frame()["estimate"]["school:room_variance"] == pytest.approx(
        peer.vcomp[0], rel=0.01
    )


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_counts_against_a_fine_grid(trial, family):
    response = (
        "cbind(hits, trials - hits) ~" if family == "binomial" else "count ~ offset(log(hours)) +"
    )
    found = fit(f"{response} day + (1 | person)", trial, family)
    grid, member = np.linspace(-7, 7, 701)[:, None], pd.get_dummies(trial["person"]).to_numpy(float)

    def log_likelihood(theta):
        eta = theta[0] + theta[1] * trial["day"].to_numpy() + theta[-1] * grid
        mean, size = trial["hours"].to_numpy() * np.exp(eta), abs(theta[2])
        rows = {
            "binomial": stats.binom(trial["trials"], special.expit(eta)),
            "poisson": stats.poisson(mean),
            "negative_binomial": stats.nbinom(size, size / (size + mean)),
        }[family].logpmf(trial["hits" if family == "binomial" else "count"])
        return special.logsumexp(rows @ member + stats.norm.logpdf(grid), 0, b=0.02).sum()

    best, stderr = found.to_frame(sds=True).to_numpy().T
    assert "quadrature" in found.approximation
    assert found.log_likelihood == pytest.approx(log_likelihood(best), abs=0.002)
    assert abs(optimize.approx_fprime(best, log_likelihood, 1e-4 * stderr) * stderr).max() < 0.03


def test_without_groups_it_is_the_ordinary_model(trial):
    peer = smf.poisson("count ~ day + room", trial, exposure=trial["hours"]).fit(disp=0)
    found = MixedModel.from_formula("count ~ room + day", trial, "poisson", exposure="hours").fit()
    assert (found.log_likelihood, found.aic, found.bic) == pytest.approx(
        (peer.llf, peer.aic, peer.bic)
    )
    assert found.to_frame().to_numpy() == pytest.approx(np.c_[peer.params, peer.bse], rel=1e-3)


def test_laplaces_approximation_is_named(trial):
    formula = "count ~ day + (1 | person) + (1 | room)"
    assert "Laplace" in str(pickle.loads(pickle.dumps(fit(formula, trial, "poisson"))))


@pytest.mark.parametrize(
    ("formula", "family", "cause"),
    [
        ("level ~ (1 | half)", "normal", "singular: half has a variance of zero"),
        ("I(day > 3) ~ day + (1 | room)", "binomial", "has no maximum"),
        ("time ~ day + (1 | row)", "normal", "cannot tell some variances apart"),
        ("I(5 + half) ~ day", "negative_binomial", "not overdispersed"),
    ],
)
def test_a_doubtful_fit_says_so(trial, formula, family, cause):
    data = trial.assign(half=np.arange(100) // 50, level=np.arange(100) % 50, row=np.arange(100))
    with pytest.warns(DoubtfulEstimateWarning) as caught:
        found = fit(formula, data, family)
    assert cause in str(caught[0].message)
    assert cause in found.summary()


def grouped(groups, size):
    """A generator, a covariate with two groupings, and each row's standard normal effect."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(groups), size)
    data = pd.DataFrame({"g": g, "h": rng.integers(0, 5, len(g)), "x": rng.normal(size=len(g))})
    return rng, data, rng.normal(size=groups)[g]


@pytest.mark.parametrize("largest", [1e5, 1e7])
def test_a_skewed_covariate_is_no_separation_and_keeps_its_error(largest):
    rng, data, _ = grouped(20, 10)
    data["x"] = np.r_[largest, np.exp(4 * data["x"][1:]).clip(upper=largest)]
    data["y"] = rng.binomial(1, special.expit(data["x"] - 1))
    with np.errstate(over="ignore"):
        peer = smf.logit("y ~ x", data).fit(disp=0, maxiter=100)
    assert peer.bse["x"] * data["x"].std() > 100
    found = fit("y ~ x", data, "binomial").to_frame()
    assert found.to_numpy() == pytest.approx(np.c_[peer.params, peer.bse], rel=0.01)


def test_a_level_with_no_counts_is_separation(trial):
    data = trial.assign(count=trial["count"] * (trial["room"] != "c"))
    with pytest.warns(DoubtfulEstimateWarning, match="the fixed effects predict some rows"):
        fit("count ~ room + day", data, "poisson")


def test_a_small_variance_that_the_data_show_is_not_singular():
    rng, data, effects = grouped(10, 2)
    data["y"] = rng.poisson(1e8 * np.exp(5e-4 * effects))
    sd, stderr = fit("y ~ (1 | g)", data, "poisson").to_frame(sds=True).loc["g_sd"]
    assert sd == pytest.approx(np.log(data.groupby("g")["y"].mean()).std(ddof=0), rel=0.03)
    assert stderr == pytest.approx(sd / 20**0.5, rel=0.1)


@pytest.mark.filterwarnings("ignore:the fit is singular")  # h's true variance is zero.
def test_a_poor_laplace_approximation_says_so():
    rng, data, effects = grouped(300, 3)
    data["y"] = rng.binomial(1, special.expit(data["x"] + 3 * effects))
    with pytest.warns(DoubtfulEstimateWarning, match="Laplace's approximation is poor"):
        found = fit("y ~ x + (1 | g) + (1 | h)", data, "binomial")
    # h does nothing, so quadrature without it shows the true error.
    exact = fit("y ~ x + (1 | g)", data, "binomial").to_frame(sds=True).loc["g_sd", "estimate"]
    sd, stderr = found.to_frame(sds=True).loc["g_sd"]
    assert found._maximum.shift == pytest.approx((exact - sd) / stderr, rel=0.3)


def test_draws_for_precise_measurements():
    rng, data, effects = grouped(10, 6)
    data["y"] = 1000 * effects + rng.normal(size=60)
    model = MixedModel.from_formula("y ~ (1 | g)", data)
    # With a flat prior on the sd, the variance is inverse gamma, with 50 − 1 degrees of freedom.
    within = (data["y"] - data.groupby("g")["y"].transform("mean")).pow(2).sum()
    found = model.sample(0, draws=250).to_frame().loc["residual_variance"]
    assert abs(found["mean"] - within / 47) < 4 * found["stderr"]
    # Rounding must not make a higher peak where the residual variance is lost.
    far = torch.cartesian_prod(torch.arange(0.0, 20, 2), torch.arange(-80, -30.0, 5)).double()
    assert Density(model._posterior.log_density)(far).max() < -1e4


def test_a_response_that_is_constant_in_each_group_is_refused():
    _, data, effects = grouped(10, 4)
    with pytest.raises(ValueError, match="constant within each group"):
        MixedModel.from_formula("y ~ x + (1 | g)", data.assign(y=effects)).sample(0)


def test_a_full_covariance_has_no_maximum(trial):
    effects = {"g": Effect(trial["room"], covariance="full")}
    with pytest.raises(ValueError, match="use sample"):
        MixedModel(trial["time"], effects=effects, family="normal").fit()


# lme4 2.0.6 and glmmTMB: the log likelihood, the last slope with its error, and the sds.
LME4 = [
    (-875.970, 10.467, 1.502, [23.78, 5.717, 25.59]),
    (-897.039, 10.467, 0.802, [36.01, 30.90]),
    (-163.664, 1527.5, 17.69, [37.26, 49.51]),
    (-166.094, 22.972, 0.745, [0.846, 1.771, 0.550]),
    (-4658.44, 0.557, 0.020, [0.301, 0.1206, 0.744]),
    (-92.027, -1.580, 0.427, [0.642]),
    (-869.17, -2.258, 0.281, [0.525]),
]


@pytest.mark.parametrize(("example", "expected"), list(zip(REFERENCE, LME4, strict=True)), ids=str)
@pytest.mark.slow
def test_lme4s_examples(example, expected):
    if load(example.data) is None:
        pytest.skip(f"it needs R with {example.data}")
    (log_likelihood, slope, stderr, sds), model = expected, example.model()
    table = (found := model.fit(quadrature=False)).to_frame(sds=True)
    last = table.filter(like="fixed[", axis=0).iloc[-1]
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=0.01)
    assert last.tolist() == pytest.approx([slope, stderr], rel=0.004)
    assert table.filter(like="_sd", axis=0)["estimate"].tolist() == pytest.approx(sds, rel=0.003)
    assert abs(model.sample(0).to_frame()["mean"][last.name] - slope) < stderr / 3
