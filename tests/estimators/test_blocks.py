"""Densities of named blocks."""

import io
import math
from contextlib import redirect_stderr

import pytest
import torch
from torch.distributions import Dirichlet, Gamma, LKJCholesky, constraints

from estimators import find_mode, imh, log_evidence

COUNTS = torch.tensor([3.0, 5.0, 8.0]).double()
START = {"shares": [0.3, 0.3, 0.4], "rate": 1.0, "free": [[0.0, 0.0]]}
LIMITS = {"shares": constraints.simplex, "rate": constraints.positive}


def density(x, shape=5.0):
    """It integrates to 2π."""
    rest = Gamma(shape, 2.0).log_prob(x["rate"]) - (x["free"] - 1).square().sum((-2, -1)) / 2
    return Dirichlet(COUNTS).log_prob(x["shares"]) + rest


def test_the_mode():
    mode = find_mode(density, START, constraints=LIMITS).x
    assert mode["shares"].tolist() == pytest.approx([2 / 13, 4 / 13, 7 / 13], abs=1e-3)
    assert (mode["rate"].item(), mode["free"].shape) == (pytest.approx(2, abs=1e-2), (1, 2))


def test_the_draws_their_progress_and_arviz():
    with redirect_stderr(shown := io.StringIO()):
        draws = imh.sample(density, START, constraints=LIMITS, seed=0, progress=True)
    assert "sampling" in shown.getvalue()
    table = draws.to_frame()
    assert (abs(table["mean"] - [3 / 16, 5 / 16, 0.5, 2.5, 1, 1]) < 4 * table["stderr"]).all()
    assert table["r_hat"].between(0.99, 1.02).all()
    pytest.importorskip("arviz")
    assert draws.to_arviz().posterior["shares"].shape == (4, 1000, 3)


def test_the_evidence_and_its_gradient():
    stream = log_evidence(
        lambda x, h: density(x) + h[0] * x["rate"],
        START,
        seed=0,
        constraints=LIMITS,
        hyperparameters=[0.0],
    )
    item = next(stream.with_gradients())
    assert item.value == pytest.approx(math.log(2 * math.pi), abs=4 * item.stderr)
    assert item.gradient.item() == pytest.approx(2.5, abs=4 * item.covariance.item() ** 0.5)


def test_a_matrix_block():
    start, limits = {"root": torch.eye(3)}, {"root": constraints.corr_cholesky}
    law = LKJCholesky(3, torch.tensor(2.0).double())
    item = next(log_evidence(lambda x: law.log_prob(x["root"]), start, seed=0, constraints=limits))
    assert abs(item.value) < 4 * item.stderr


@pytest.mark.parametrize(
    ("start", "limits", "cause"),
    [
        ([0.5, 0.5], [constraints.simplex, constraints.positive], "Name the blocks"),
        (START | {"shares": [0.3, 0.3, 0.3]}, LIMITS, "start of shares must lie strictly inside"),
        (START | {"rate": 0.0}, LIMITS, "start of rate must lie strictly inside"),
        (START, {"rat": constraints.positive}, "rat has a constraint, but start has no value"),
        (3, LIMITS, "both start and constraints must be dicts"),
    ],
)
def test_mistakes_are_named(start, limits, cause):
    with pytest.raises(ValueError, match=cause):
        find_mode(density, start, constraints=limits)
