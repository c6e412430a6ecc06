"""Each private name of another library that we need has a test that fails if it falls idle."""

import pytest
import torch
from botorch.acquisition import ExpectedImprovement, LogExpectedImprovement, qLogExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler

from botorch_boop import CostAwareAcquisition, CostGP, HeteroscedasticGP, PeakGP, qLogCostAwareEI
from botorch_boop.acquisition.efforts import View

X = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
MODEL = HeteroscedasticGP(X, -(X - 0.4).square(), torch.full_like(X, 1e-2))
COST = CostGP(View(MODEL).features_as_chosen(X), torch.full_like(X, 50.0))


def test_botorch_calls_non_reduced_forward():
    sampler = SobolQMCNormalSampler(torch.Size([64]), seed=0)
    plain = qLogExpectedImprovement(MODEL, 0.0, sampler)(X[:, None])
    priced = qLogCostAwareEI(MODEL, COST, 0.0, sampler)(X[:, None])
    torch.testing.assert_close((plain - priced).exp(), torch.full((6,), 50.0).double())


@pytest.mark.filterwarnings("ignore")
def test_botorch_marks_logarithms_by_log():
    logs, plain = (
        CostAwareAcquisition(kind(MODEL, 0.0), COST)(X[:, None])
        for kind in (LogExpectedImprovement, ExpectedImprovement)
    )
    torch.testing.assert_close(logs.exp(), plain)


def test_botorch_reads_subset_batch_dict():
    model = HeteroscedasticGP(X, torch.cat([X, -X], 1), torch.full((6, 2), 1e-2).double())
    assert model.subset_output([1]).num_outputs == 1
    del model._subset_batch_dict
    with pytest.raises(NotImplementedError):
        model.subset_output([1])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [HeteroscedasticGP, PeakGP])
def test_ax_reads_supports_batched_models(kind, monkeypatch):
    pytest.importorskip("ax")
    from ax.core.search_space import SearchSpaceDigest
    from ax.generators.torch.botorch_modular.utils import ModelConfig, use_model_list
    from botorch.utils.datasets import SupervisedDataset

    datasets = [SupervisedDataset(X, X, feature_names=["x"], outcome_names=[name]) for name in "ab"]
    arguments = (
        datasets,
        SearchSpaceDigest(["x"], [(0, 1)]),
        [ModelConfig(botorch_model_class=kind)],
    )
    assert use_model_list(*arguments)
    if kind is HeteroscedasticGP:
        monkeypatch.setattr(kind, "_supports_batched_models", True)
        assert not use_model_list(*arguments)
