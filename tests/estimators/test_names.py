"""Each objective names its parameters in the order in which it reads them."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

from estimators import InverseBinomial, SimulatedLikelihood, SimulatedMean, smc
from estimators.bvar import SteadyStateBVAR, WithHyperprior
from estimators.glmm import MixedModel

LAMBDAS = ("lambda1", "lambda2", "lambda3")
EACH = ("lambda1", "lambda2[gdp]", "lambda2[rate]", "lambda3")


def bvar(names, errors="normal"):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, len(names))), columns=names)
    return SteadyStateBVAR(data, lags=1, steady_state_mean=0, steady_state_sd=1, errors=errors)


def test_a_diffusion_names_its_free_parameters():
    settings = {"dt": 1, "fixed": {"theta1": -1.0}, "proposal": "exact"}
    likelihood = smc.DiffusionLikelihood(smc.ou, [1.0, 0.5, 0.8], **settings)
    assert likelihood.parameter_names == ("theta0", "gamma")
    assert next(likelihood([2, 3], 0)) == next(likelihood({"gamma": 3, "theta0": 2}, 0))


def test_a_filter_names_its_models_parameters():
    likelihood = smc.ParticleFilter(smc.stochastic_volatility, [0.5, -1.0])
    assert likelihood.parameter_names == ("mu", "rho", "sigma")
    by_name = {"sigma": 0.2, "mu": 0.0, "rho": 0.9}
    assert next(likelihood([0.0, 0.9, 0.2], 0)) == next(likelihood(by_name, 0))


@pytest.mark.parametrize(
    ("series", "errors", "count", "expected"),
    [
        (["gdp"], "normal", 3, LAMBDAS),
        (["gdp", "rate"], "normal", 3, LAMBDAS),
        (["gdp", "rate"], "normal", 4, EACH),
        (["gdp", "rate"], "t", 4, (*LAMBDAS, "nu")),
        (["gdp", "rate"], "t-sv", 7, (*EACH, "nu", "rho", "sigma")),
        # No vector has this length, and a search that refuses it can list the usual names.
        (["gdp", "rate"], "sv", 3, (*LAMBDAS, "rho", "sigma")),
    ],
)
def test_the_bvars_names_depend_on_how_many_there_are(series, errors, count, expected):
    assert bvar(series, errors).parameter_names([f"x{i}" for i in range(count)]) == expected


def test_a_hyperprior_keeps_the_names():
    objective = WithHyperprior(partial(bvar(["gdp", "rate"]).log_score, holdout=5), 2, 0.5)
    assert pickle.loads(pickle.dumps(objective)).parameter_names(EACH[::-1]) == EACH
    bare = "lambda1", "gdp", "rate", "lambda3"
    assert objective.parameter_names(bare[::-1]) == bare


def test_a_mixed_model_names_what_it_holds_in_either_spelling():
    y, effects = [3, 5, 9, 12, 4, 1], {"site": list("aabbcc"), "day": list("ababab")}
    model = MixedModel(y, effects=effects, family="normal")
    every = "site_variance", "day_variance", "residual_variance"
    assert model.parameter_names(every[::-1]) == every == tuple(model.variance_bounds())
    assert model.parameter_names(["day", "site_variance"]) == ("site_variance", "day")
    assert model.parameter_names(["day", "site_sd"]) == ("site_variance", "day")


class Model:
    parameter_names = ("b", "a")

    def __call__(self, x, n, generator, scale=1):
        pass

    simulate = __call__


@pytest.mark.parametrize(
    "build", [SimulatedMean, SimulatedLikelihood, partial(InverseBinomial, responses=[0, 1])]
)
def test_a_simulators_names_are_passed_on_and_never_guessed(build):
    for named in (Model(), Model().simulate, partial(Model().simulate, scale=2)):
        assert build(named).parameter_names == ("b", "a")
    for unnamed in (lambda x, n, generator: None, partial(Model(), [1.0, 2.0])):
        assert build(unnamed).parameter_names is None
