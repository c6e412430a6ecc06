import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

from botorch_boop import (
    CostAwareAcquisition,
    CostAwareEI,
    HeteroscedasticGP,
    LogCostAwareEI,
    PeakGP,
    effort_features,
    qLogCostAwareEI,
)
from botorch_boop.acquisition.efforts import View

X = 10 * torch.rand(12, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y, YVAR = -(X - 4).square().sum(-1, keepdim=True), 0.1 + X[:, :1] / 10
G = 100 * (X[:, :1] / 4).exp()
BOUNDS = torch.tensor([[0.0, 0.0], [10.0, 10.0]], dtype=torch.float64)


def gp(rows=12, Y=Y):
    """Unfitted, so that every number of rows has the same hyperparameters."""
    Yvar, scaling = YVAR.expand_as(Y)[:rows], Normalize(2, bounds=BOUNDS)
    return HeteroscedasticGP(X[:rows], Y[:rows], Yvar, None, None, None, scaling)


@pytest.mark.parametrize("maximize", [True, False])
def test_features_are_those_that_bookkeeping_would_have_kept(maximize):
    found = View(gp(), maximize=maximize).features_as_chosen(X)
    for i in range(1, 12):
        means = gp(i).posterior(X[:i]).mean
        best_f = means.max() if maximize else means.min()
        kept = effort_features(gp(i), X[i], best_f, maximize=maximize).detach()
        assert found[i] == pytest.approx(kept, rel=1e-4)


def test_features_are_in_the_units_of_y():
    plain, scaled = (View(SingleTaskGP(X / 10, k * Y)).features_as_chosen(X / 10) for k in (1, 50))
    assert scaled[:, 2:] == pytest.approx(plain[:, 2:] * X.new_tensor([50, 50, 1]))


@pytest.mark.parametrize("cls", [CostAwareEI, LogCostAwareEI, qLogCostAwareEI])
@pytest.mark.parametrize("kind", ["ours", "stock", "peak", "two outputs"])
def test_from_efforts_learns_the_effort_and_the_incumbent(cls, kind):
    options = {}
    if kind == "two outputs":
        options["posterior_transform"] = ScalarizedPosteriorTransform(X.new_tensor([0, 1]))
    model = {
        "ours": gp,
        "stock": lambda: SingleTaskGP(X, Y, input_transform=Normalize(2)),
        "peak": lambda: PeakGP(X, Y, YVAR, BOUNDS),
        "two outputs": lambda: gp(Y=torch.cat([-Y, Y], 1)),
    }[kind]()
    acqf = cls.from_efforts(model, G, **options)
    assert acqf.best_f.item() == pytest.approx(model.posterior(X, **options).mean.max().item())
    Z = View(model, **options).features_as_chosen(X)
    assert acqf.cost_model.posterior(Z).mean.detach() == pytest.approx(G.log(), abs=0.1)
    assert acqf(X[:, None]).isfinite().all()


def test_efforts_must_match_the_points():
    with pytest.raises(ValueError, match="12 x 1"):
        LogCostAwareEI.from_efforts(gp(), G[:5])
    with pytest.raises(UnsupportedError, match="batch"):
        LogCostAwareEI.from_efforts(SingleTaskGP(X.expand(3, -1, -1) / 10, Y.expand(3, -1, -1)), G)


def test_any_baseline_is_priced_from_efforts():
    X = torch.rand(12, 1, generator=torch.Generator().manual_seed(0)).double()
    model = HeteroscedasticGP(X, -(X - 0.5).square(), torch.full_like(X, 1e-3))
    baseline = qLogNoisyExpectedImprovement(model, X)
    priced = CostAwareAcquisition.from_efforts(baseline, (3 * X).exp())
    with torch.no_grad():
        new = torch.linspace(0.2, 0.8, 4).double().view(4, 1, 1)
        assert baseline(new) - priced(new) == pytest.approx(3 * new.flatten(), abs=0.5)
        assert priced.best_f == pytest.approx(model.posterior(X).mean.max())
