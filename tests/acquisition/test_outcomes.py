"""`RegretReduction` under outcome constraints."""

import math

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import (
    ConstrainedMCObjective,
    GenericMCObjective,
    LinearMCObjective,
)
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.sampling import manual_seed
from gpytorch.mlls import SumMarginalLogLikelihood

from botorch_boop import PeakGP, RegretReduction, SearchWarning

pytestmark = pytest.mark.filterwarnings("ignore:Optimization failed")

CUBE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
FIRST = GenericMCObjective(lambda Y, X=None: Y[..., 0])
SECOND = [lambda Y: Y[..., 1]]


def hill(X):
    return -20 * (X - 0.7).square().sum(-1)


def observed(X, most, sd=0.05):
    """The best point with a sum of at `most` 1 is (0.5, 0.5), at a height of −1.6."""
    return torch.stack([hill(X), X.sum(-1) - most], -1) + sd * torch.randn(len(X), 2).to(X)


def both(X, Y, sd=0.05):
    Yvar = torch.full_like(Y[:, :1], sd**2)
    model = ModelListGP(PeakGP(X, Y[:, :1], Yvar, CUBE), SingleTaskGP(X, Y[:, 1:], Yvar))
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    return model


def sampled(most, n=40, dtype=torch.float64):
    with manual_seed(0):
        X = torch.rand(n, 2, dtype=dtype)
        return both(X, observed(X, most))


@pytest.mark.filterwarnings("ignore:The model inputs are of type")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.rate(0.9)
def test_the_peak_is_the_best_point_that_is_probably_feasible(dtype):
    model = sampled(1.0, dtype=dtype)
    acquisition = RegretReduction(model, objective=FIRST, constraints=SECOND)
    belief = model.models[1].posterior(acquisition.peak[None])
    assert (-belief.mean / belief.variance.sqrt()).item() == pytest.approx(1.645, abs=0.1)
    assert -2.2 < hill(acquisition.peak) < -1.4
    # At the constraint the hill falls by 8 for a unit of the sum.
    margin = 8 * 1.645 * belief.variance.sqrt().item()
    assert 0.8 * margin < acquisition.expected_regret < 2 * margin


def test_a_constraint_that_is_far_off_changes_nothing():
    model = sampled(3.0)
    constrained = RegretReduction(model, objective=FIRST, constraints=SECOND)
    free, X = RegretReduction(model.models[0]), model.models[0].train_X[:5, None]
    torch.testing.assert_close(constrained.peak, free.peak, atol=1e-3, rtol=0)
    assert constrained.expected_regret == pytest.approx(free.expected_regret, rel=0.5)
    assert constrained(X).shape == (5,)


@pytest.mark.rate(0.95)
def test_any_model_and_either_order_will_do():
    top, exact = sampled(1.0).models[0], GenericDeterministicModel(lambda X: X.sum(-1, True) - 1)
    older = ConstrainedMCObjective(lambda Y, X=None: Y[..., 1], [lambda Y: Y[..., 0]])
    acquisition = RegretReduction(ModelList(exact, top), objective=older)
    assert acquisition.peak.tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    assert acquisition.peak.sum() <= 1


@pytest.mark.rate(0.9)
def test_while_nothing_is_feasible_it_seeks_a_point_that_is():
    with manual_seed(0):
        X = 0.5 + 0.5 * torch.rand(8, 2, dtype=torch.float64)
        acquisition = RegretReduction(both(X, observed(X, 0.8)), constraints=SECOND)
        x, _ = optimize_acqf(acquisition, acquisition.trust_bounds, 1, 2, raw_samples=64)
    assert x.sum() < X.sum(-1).min()
    assert acquisition.expected_regret == math.inf
    with pytest.warns(SearchWarning, match="likely to be feasible"):
        assert acquisition.peak.sum() < X.sum(-1).median()


@pytest.mark.parametrize(
    "objective",
    [
        LinearMCObjective(torch.tensor([1.0, 1.0]).double()),
        GenericMCObjective(lambda Y, X: Y[..., 1]),
        GenericMCObjective(lambda Y, X: Y[..., 0] - X.sum(-1)),
        GenericMCObjective(lambda Y, X: -Y[..., 0]),
    ],
)
def test_an_objective_whose_top_is_not_the_models_is_refused(objective):
    with pytest.raises(UnsupportedError, match="PeakGP"):
        RegretReduction(sampled(1.0, 10), objective=objective, constraints=SECOND)


@pytest.mark.rate(0.9)
def test_the_input_constructor_minimises_under_a_constraint():
    with manual_seed(0):
        X = torch.rand(40, 2, dtype=torch.float64)
        Y = observed(X, 1.0) * torch.tensor([-1, 1])
    model = ModelList(*(PeakGP(X, y, torch.full_like(y, 0.05**2), CUBE) for y in Y.split(1, 1)))
    arguments = get_acqf_input_constructor(RegretReduction)(
        model=model,
        training_data=SupervisedDataset(X, Y, feature_names=["a", "b"], outcome_names=["y", "c"]),
        objective=LinearMCObjective(torch.tensor([-1.0, 0.0]).double()),
        constraints=SECOND,
    )
    assert RegretReduction(**arguments).peak.tolist() == pytest.approx([0.49, 0.49], abs=0.05)


@pytest.mark.slow
@pytest.mark.rate(0.85)
def test_a_loop_with_batches_and_warm_starts_closes_in_on_an_active_constraint():
    with manual_seed(0):
        X, state = torch.rand(6, 2, dtype=torch.float64), None
        Y = observed(X, 1.0)
        for _ in range(8):
            model = both(X, Y)
            if state is not None:
                model.load_state_dict(state)
            acquisition = RegretReduction(model, objective=FIRST, constraints=SECOND)
            x, _ = optimize_acqf(acquisition, CUBE, 3, 2, raw_samples=64, options={"maxiter": 30})
            X, Y, state = torch.cat([X, x]), torch.cat([Y, observed(x, 1.0)]), model.state_dict()
    assert acquisition.peak.sum() < 1
    assert hill(acquisition.peak) > -2.0
