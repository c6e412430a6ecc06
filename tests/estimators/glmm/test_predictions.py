"""Predictions, pointwise log likelihoods and summaries."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from estimators.glmm import Effect, MixedModel

NEW = pd.DataFrame({"day": [2, 2, 9], "person": [301.0, 999.0, 999.0], "hours": 2.0, "trials": 10})


def test_seen_and_new_groups(trial):
    model = MixedModel.from_formula("time ~ day + (day | person)", trial)
    draws, fit = model.sample(0), model.fit()
    found, table, z = draws.posterior, draws.predict(NEW), np.array([1, 9])
    assert table["new_group"].tolist() == [False, True, True]
    assert table["mean"][0] == pytest.approx(
        ((found["fixed"] + found["person"][:, :, 0]) @ [1, 2]).mean()
    )
    variance = (found["fixed"] @ z).var() + (z @ found["person_covariance"] @ z).mean()
    assert table["sd"][2] == pytest.approx(variance**0.5, rel=0.05)
    noisy = draws.predict(NEW, kind="response")["sd"][2]
    assert noisy**2 == pytest.approx(variance + found["residual_variance"].mean(), rel=0.1)
    beta = fit.to_frame()["estimate"][:2].to_numpy()
    expected = [(beta + fit.effects["person"].loc["301"]) @ [1, 2], beta @ [1, 2], beta @ z]
    assert fit.predict(NEW)["mean"].tolist() == pytest.approx(expected)
    assert fit.predict().index.equals(trial.index)
    assert all(word in str(draws) for word in ("person_correlation[intercept, day]", "r_hat", "14"))
    assert set(fit.to_frame(sds=True).index) < set(draws.to_frame(sds=True).index)


@pytest.mark.parametrize("family", ["lognormal", "binomial", "poisson", "negative_binomial"])
def test_each_familys_law(trial, family):
    y = {"lognormal": "time", "binomial": "hits"}.get(family, "count")
    size = {"lognormal": {}, "binomial": {"trials": "trials"}}.get(family, {"exposure": "hours"})
    formula = f"{y} ~ day + offset(hours / 50) + (1 | person)"
    draws = MixedModel.from_formula(formula, trial, family, **size).sample(0, draws=500)
    found, (day, hours) = draws.posterior, trial[["day", "hours"]].to_numpy().T
    eta = found["fixed"] @ [day**0, day] + found["person"][..., trial["person"] - 301] + hours / 50
    if family == "lognormal":
        law = stats.lognorm(found["residual_variance"][..., None] ** 0.5, scale=np.exp(eta))
    elif family == "binomial":
        law = stats.binom(trial["trials"].to_numpy(), special.expit(eta))
    elif family == "poisson":
        law = stats.poisson(hours * np.exp(eta))
    else:
        law = stats.nbinom(k := found["size"][..., None], k / (k + hours * np.exp(eta)))
    expected = (law.logpdf if family == "lognormal" else law.logpmf)(trial[y].to_numpy())
    np.testing.assert_allclose(draws.log_likelihood(), expected, atol=1e-8)
    mean = law.mean().mean((0, 1))
    per_row = trial["trials"].to_numpy() if family == "binomial" else 1
    assert draws.predict()["mean"].to_numpy() * per_row == pytest.approx(mean)
    sd, drawn = (
        (law.var().mean((0, 1)) + law.mean().var((0, 1))) ** 0.5,
        draws.predict(kind="response"),
    )
    assert (abs(drawn["mean"] - mean) < 4.5 * sd / 2000**0.5).all()
    assert (drawn["sd"] / sd).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_compares_models(trial):
    arviz = pytest.importorskip("arviz")
    formulas = ("time ~ day + (1 | person)", "time ~ day")
    both = [MixedModel.from_formula(f, trial).sample(0, draws=250).to_arviz() for f in formulas]
    assert both[0].posterior["fixed"].coords["fixed_dim_0"].values.tolist() == ["intercept", "day"]
    grouped, plain = (arviz.loo(each) for each in both)
    name = "elpd_loo" if arviz.__version__.startswith("0.") else "elpd"
    assert getattr(grouped, name) > getattr(plain, name) + 20


def test_a_model_without_a_formula_takes_its_own_arguments(trial):
    def arguments(data):
        return {"fixed": data[["day"]], "effects": {"person": Effect(data["person"])}}

    fit = MixedModel(
        trial["count"], **arguments(trial), family="poisson", exposure=trial["hours"]
    ).fit()
    twin = MixedModel.from_formula("count ~ day + (1 | person)", trial, "poisson", exposure="hours")
    new = fit.predict(arguments(NEW) | {"exposure": NEW["hours"]})
    pd.testing.assert_frame_equal(new, twin.fit().predict(NEW))
    with pytest.raises(ValueError, match="the new rows need exposure"):
        fit.predict(arguments(NEW))
    with pytest.raises(ValueError, match="has no formula"):
        fit.predict(NEW)


def test_new_rows_keep_the_levels_and_transforms_of_the_old(trial):
    fit = MixedModel.from_formula("time ~ scale(day) + room + (1 | person)", trial).fit()
    pd.testing.assert_frame_equal(fit.predict(trial[:2]), fit.predict()[:2])
    with pytest.raises(ValueError, match=r"levels that the model has not seen.*z"):
        fit.predict(trial.assign(room="z"))
    with pytest.raises(ValueError, match="day is missing in row 0"):
        fit.predict(trial.assign(day=np.nan))
