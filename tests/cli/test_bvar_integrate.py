import json
from argparse import Namespace

import numpy as np
import pytest
import torch
from bvar_integrated import by_quadrature

from botorch_boop.cli import main
from botorch_boop.cli.bvar.model import load_model
from botorch_boop.cli.bvar.model_file import ModelSpec
from botorch_boop.cli.bvar.objective import Tuning
from estimators.bvar import SteadyStateBVAR

DATA = torch.randn(60, 3, generator=torch.Generator().manual_seed(0)).double()


def model(**settings):
    return SteadyStateBVAR(DATA, lags=1, steady_state_mean=0, steady_state_sd=1, **settings)


def test_draws_are_averaged_over_rows_of_hyperparameters():
    rows = [[1e-4, 0.5, 1, 3, 0.5, 0.1], [1.0, 0.5, 1, 50, 0.9, 0.3]]
    draws = model(errors="t-sv").sample(rows, 0, draws=401)
    tight = draws.coefficients.abs().amax((1, 2, 3)) < 0.01
    assert tight.sum() == 201
    assert torch.equal(draws.latent.errors.nu == 3, tight)
    assert draws.stationary().forecast(2).notna().all(axis=None)


@pytest.mark.parametrize("fix", [{}, {"lambda2[y2]": 0.3}])
def test_the_hyperprior_is_normalised(fix):
    given = {"shrinkage": "series", "method": "boop", "hyperprior": 0.8, "objective": "evidence"}
    args = Namespace(
        fix={}, **given, **dict.fromkeys(["at", "holdout", "burn_in"]), seed=0, integrate=True
    )
    tuning = Tuning(model(), ModelSpec(fix=fix), args)
    logs = np.random.default_rng(0).uniform(np.log(0.01), 0, (200_000, 3))
    logs[:, 1] = np.log(0.3) if fix else logs[:, 1]
    exact = np.log(np.exp(-3 * logs.var(1) / (2 * 0.8**2)).mean())
    assert tuning.log_hyperprior_mass() == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
def test_the_medium_model_agrees_with_quadrature(shared_data, capsys):
    path = shared_data("fred_qd.csv")
    assert (
        main(["bvar", str(path), "--preset", "medium", "--end", "2017Q2", "--integrate", "--json"])
        == 0
    )
    found = json.loads(capsys.readouterr().out)["posterior"]
    evidence, means, sds = by_quadrature(load_model(path, "medium", "2017Q2"), nodes=(6, 6, 6))
    assert found["log_evidence"] == pytest.approx(
        evidence, abs=0.05 + 3 * found["log_evidence_stderr"]
    )
    assert (np.abs([each["mean"] for each in found["params"].values()] - means) < 0.2 * sds).all()
