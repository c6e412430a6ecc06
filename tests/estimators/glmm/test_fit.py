"""Maximum likelihood, against dense formulas, quadrature, statsmodels and lme4."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from r_examples import REFERENCE, load
from scipy import optimize, special, stats

from estimators import DoubtfulEstimateWarning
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
