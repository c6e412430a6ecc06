import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Gamma, Normal, constraints

from estimators import DoubtfulEstimateWarning, log_evidence

METHODS = ["importance", "chib-jeliazkov", "bridge"]
STANDARD = Normal(*torch.tensor([0.0, 1.0]).double())


def skewed(x):
    """The logs of gamma variables."""
    return (3 * x - x.exp() - math.log(2)).sum(-1)


def banana(x):
    return STANDARD.log_prob(x[..., 0]) + STANDARD.log_prob(x[..., 1] - x[..., 0] ** 2)


def two_modes(x):
    left, right = (STANDARD.log_prob(x - center).sum(-1) for center in (-6, 6))
    return torch.logaddexp(left + math.log(0.7), right + math.log(0.3))


def cauchy(x):
    return -(math.pi * (1 + x.square())).log().sum(-1)


def funnel(x):
    scale = (x[..., :1] / 2).exp()
    return Normal(0, 3).log_prob(x[..., 0]) + (
        STANDARD.log_prob(x[..., 1:] / scale) - scale.log()
    ).sum(-1)


def read(stream, stderr=0.01):
    return next(e for e in stream if e.stderr < stderr)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("density", "d"), [(skewed, 5), (two_modes, 3), (cauchy, 1)])
def test_normalised_densities_integrate_to_one(method, density, d):
    value, stderr, _ = read(log_evidence(density, np.full(d, 1.0), seed=0, method=method))
    assert abs(value) < 4 * stderr


@pytest.mark.parametrize(("density", "d"), [(banana, 2), (cauchy, 3), (funnel, 6)])
@pytest.mark.slow
def test_a_hard_density_gets_the_right_value_or_a_warning(density, d):
    with warnings.catch_warnings(record=True, action="always") as doubts:
        value, stderr, _ = next(log_evidence(density, d, seed=0))
    assert abs(value) < 4 * stderr or doubts[0].category is DoubtfulEstimateWarning


@pytest.mark.parametrize("seed", range(3))
def test_a_mode_far_from_the_start_is_found(seed):
    value, stderr, _ = next(log_evidence(lambda x: two_modes(x - 6), [0.0, 0.0], seed=seed))
    assert abs(value) < 4 * stderr


def test_constraints_bring_their_jacobian():
    stream = log_evidence(
        lambda x: (2 * x.log() - x).sum(-1), 2, seed=0, constraints=constraints.positive
    )
    value, stderr, _ = read(stream)
    assert value == pytest.approx(2 * math.log(2), abs=4 * stderr)


def test_a_mode_on_the_edge_of_an_undeclared_support():
    with warnings.catch_warnings(action="ignore", category=DoubtfulEstimateWarning):
        stream = log_evidence(lambda x: (-x).where(x > 0, -math.inf).sum(-1), [1.0], seed=0)
        value, stderr, _ = read(stream, 0.03)
    assert abs(value) < 4 * stderr


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_standard_errors_are_honest(method):
    items = [
        next(log_evidence(skewed, 5, seed=seed, method=method, restarts=0)) for seed in range(100)
    ]
    values, stderrs, _ = np.array(items).T
    assert 0.7 < np.sqrt((stderrs**2).mean()) / values.std() < 1.4
    assert abs(values.mean()) < values.std() / 2


@pytest.mark.parametrize(
    ("density", "cause"),
    [(lambda x: x.sum(-1), "no maximum"), (lambda x: x.sum(-1) * math.nan, "nan"), (abs, "shape")],
)
def test_bad_densities_are_named(density, cause):
    with pytest.raises(ValueError, match=cause):
        next(log_evidence(density, [1.0, 2.0], seed=0))


def table(shared_data, name):
    return {k: torch.tensor(v.to_numpy(float)) for k, v in pd.read_csv(shared_data(name)).items()}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("column", "expected"), [("x", -310.1283), ("z", -301.7046)])
@pytest.mark.slow
def test_radiata_pine(shared_data, method, column, expected):
    data = table(shared_data, "radiata_pine.csv")

    def density(theta):
        alpha, beta, tau = theta[..., None].unbind(-2)
        mean = alpha + beta * (data[column] - data[column].mean())
        prior = Normal(3000, (0.06 * tau) ** -0.5).log_prob(alpha) + Gamma(3.0, 180000.0).log_prob(
            tau
        )
        prior = prior + Normal(185, (6 * tau) ** -0.5).log_prob(beta)
        return Normal(mean, tau**-0.5).log_prob(data["y"]).sum(-1) + prior[..., 0]

    bounds = [None, None, constraints.positive]
    value, stderr, _ = read(log_evidence(density, 3, seed=0, method=method, constraints=bounds))
    assert value == pytest.approx(expected, abs=4 * stderr)


@pytest.mark.parametrize(
    ("columns", "expected"), [([], -38.50), (["xray"], -35.32), (["acid", "xray", "size"], -34.55)]
)
def test_nodal_probit(shared_data, columns, expected):
    data = table(shared_data, "nodal.csv")
    data["acid"], sign = data["acid"].log(), 2 * data["ssln"] - 1
    design = torch.stack([torch.ones_like(sign), *(data[name] for name in columns)]) * sign

    def density(beta):
        return torch.special.log_ndtr(beta @ design).sum(-1) + Normal(0.75, 5).log_prob(beta).sum(
            -1
        )

    value, stderr, _ = read(log_evidence(density, len(design), seed=0))
    assert value == pytest.approx(expected, abs=4 * math.hypot(stderr, 0.003))
