"""`PeakGP` and `RegretReduction` in the pipelines that users of BoTorch have."""

import re
from pathlib import Path

import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.sampling import manual_seed
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import Bounds

import botorch_boop
from botorch_boop import CostAwareAcquisition, PeakGP, RegretReduction

pytestmark = pytest.mark.filterwarnings("ignore:Optimization failed")

CUBE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
QUICK = {"num_restarts": 2, "raw_samples": 64, "options": {"maxiter": 40}}
AT_MOST_ONE = torch.tensor([0, 1]), torch.tensor([-1.0, -1.0], dtype=torch.float64), -1.0


def hill(X):
    return -300 * (X - 0.7).square().sum(-1, keepdim=True)


def sample(n=25, seed=0, sd=0.1):
    with manual_seed(seed):
        X = torch.rand(n, 2, dtype=torch.float64)
        return X, hill(X) + sd * torch.randn(n, 1), torch.full((n, 1), sd**2).double()


@pytest.fixture(scope="module")
def model():
    return PeakGP(*sample(), CUBE)


def best(acquisition, bounds=CUBE, q=1, **settings):
    return optimize_acqf(acquisition, bounds, q, **QUICK, **settings)[0]


def grid(model):
    return torch.lerp(*model.trust_bounds, torch.rand(200, 2, dtype=torch.float64))


def fitted(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.peak


def in_a_list(model):
    X = model.train_X
    both = ModelListGP(model, SingleTaskGP(X, X[:, :1]))
    both.posterior(X)
    both.fantasize(X[:2], SobolQMCNormalSampler(torch.Size([2]))).posterior(X)
    first = ScalarizedPosteriorTransform(torch.tensor([1.0, 0.0]).double())
    return best(stock.PosteriorMean(both, first))


def look_ahead(model):
    acquisition = stock.qMultiStepLookahead(model, batch_sizes=[1], num_fantasies=[2])
    return best(acquisition, model.trust_bounds, acquisition.get_augmented_q_batch_size(1))


def cross_validated(model):
    folds, given = gen_loo_cv_folds(*sample(6)), {"bounds": CUBE}
    batch_cross_validation(PeakGP, ExactMarginalLogLikelihood, folds, model_init_kwargs=given)


# Each gives points near the top, or raises.
USES = {
    "fit_gpytorch_mll": fitted,
    "ModelListGP": in_a_list,
    "qLogNoisyExpectedImprovement": lambda m: best(
        stock.qLogNoisyExpectedImprovement(m, m.train_X), m.trust_bounds
    ),
    "qKnowledgeGradient": lambda m: best(stock.qKnowledgeGradient(m, 4), m.trust_bounds),
    "qMultiStepLookahead": look_ahead,
    "qMaxValueEntropy": lambda m: best(stock.qMaxValueEntropy(m, grid(m)), m.trust_bounds),
    "qLowerBoundMaxValueEntropy": lambda m: best(
        stock.qLowerBoundMaxValueEntropy(m, grid(m)), m.trust_bounds
    ),
    "MaxPosteriorSampling": lambda m: MaxPosteriorSampling(m)(grid(m), 2),
    "optimize_acqf_mixed": lambda m: optimize_acqf_mixed(
        RegretReduction(m), CUBE, 2, 2, [{0: 0.1}, {0: 0.7}], raw_samples=32
    )[0],
    "optimize_acqf_discrete": lambda m: optimize_acqf_discrete(RegretReduction(m), 2, grid(m))[0],
    "PathwiseThompsonSampling": lambda m: best(PathwiseThompsonSampling(m)),
    "get_optimal_samples": lambda m: get_optimal_samples(m, CUBE, 2),
    "batch_cross_validation": cross_validated,
    "loo_cv": loo_cv,
    "covar_module": lambda m: m.covar_module.lengthscale,
    "input_transform": lambda m: PeakGP(*sample(5), CUBE, input_transform=Normalize(2)),
}


def rows():
    """The manual's table: whether each name that it gives is served."""
    page = (Path(__file__).parents[1] / "docs/how-to/botorch.md").read_text("utf-8")
    found = re.findall(r"^\| (.*?) \| (Yes|No) \|", page, re.MULTILINE)
    return {name: says == "Yes" for names, says in found for name in re.findall(r"`(\w+)`", names)}


def test_the_manuals_table_is_the_one_that_is_run():
    assert sorted(rows()) == sorted(USES)


@pytest.mark.parametrize("name", USES)
def test_each_row_is_served_or_refused_in_our_words(model, name):
    with manual_seed(0):
        if rows()[name]:
            assert (hill(USES[name](model)) > -60).all()
        else:
            with pytest.raises(UnsupportedError, match="PeakGP"):
                USES[name](model)


@pytest.mark.rate(0.95)
def test_a_loop_that_loads_the_last_state_finds_the_top():
    (X, Y, Yvar), state = sample(4), None
    with manual_seed(0):
        for _ in range(16):
            model = PeakGP(X, Y, Yvar[:1].expand_as(Y), CUBE)
            if state is not None:
                model.load_state_dict(state)
            x, state = best(RegretReduction(model), model.trust_bounds), model.state_dict()
            X, Y = torch.cat([X, x]), torch.cat([Y, hill(x) + 0.1 * torch.randn(1)])
    assert hill(model.peak) > -0.05
    assert model.trust_bounds.diff(dim=0).max() < 0.5


@pytest.mark.parametrize("change", ["rescaled", "reordered"])
def test_an_earlier_state_leaves_changed_data_as_they_are(model, change):
    X, Y, Yvar = (torch.cat(each) for each in zip(sample(), sample(5, 1), strict=True))
    data = (X, Y / 10, Yvar / 100) if change == "rescaled" else (X.flip(0), Y.flip(0), Yvar)
    later = PeakGP(*data, CUBE)
    peak = later.peak
    later.load_state_dict(model.state_dict())
    assert torch.equal(later.peak, peak)
    assert torch.equal(later.train_Y, data[1])


def test_an_acquisition_function_scores_with_the_state_that_it_loads(model):
    X, Y, Yvar = sample(seed=1)
    other, X = RegretReduction(PeakGP(1 - X, Y, Yvar, CUBE)), model.train_X[:, None]
    with pytest.warns(InputDataWarning, match="replace this model's 25"):
        other.load_state_dict(RegretReduction(model).state_dict())
    torch.testing.assert_close(other(X), RegretReduction(model)(X))


def test_a_dtype_outlasts_conditioning_and_loading():
    X, Y, Yvar = (each.float() for each in sample())
    state, model = PeakGP(X, Y, Yvar, CUBE).state_dict(), PeakGP(X, Y, Yvar, CUBE).double()
    model.load_state_dict(state)
    later = model.condition_on_observations(X[:1].double() / 2, Y[:1].double())
    assert {each.dtype for each in (model.peak, later.peak, later.train_Y)} == {torch.float64}


@pytest.mark.parametrize("wrapped", [True, False])
@pytest.mark.rate(0.95)
def test_a_batch_spreads_out_with_a_feature_fixed_far_from_the_top(model, wrapped):
    acquisition = RegretReduction(model)
    with manual_seed(0):
        if wrapped:
            fixed = stock.FixedFeatureAcquisitionFunction(acquisition, 2, [0], [0.0])
            x = best(fixed, CUBE[:, 1:])
            for _ in range(2):
                fixed.set_X_pending(x)
                x = torch.cat([x, best(fixed, CUBE[:, 1:])])
        else:
            x = best(acquisition, q=3, sequential=True, fixed_features={0: 0.0})
    assert torch.pdist(x).min() > 0.01
    assert (x[:, -1] - 0.7).abs().max() < 0.3


@pytest.mark.rate(0.95)
def test_each_point_of_a_joint_batch_finds_the_trust_region(model):
    with manual_seed(0):
        assert (hill(best(RegretReduction(model), q=4)) > -60).all()


def test_pending_points_may_be_assigned(model):
    X, noisy_ei = model.peak + torch.tensor([[[0.1, 0.0]]]), stock.qLogNoisyExpectedImprovement
    sampler = SobolQMCNormalSampler(torch.Size([16]), seed=0)
    for make in (
        lambda: RegretReduction(model),
        lambda: CostAwareAcquisition.from_efforts(
            noisy_ei(model, model.train_X, sampler, prune_baseline=False), 1 + model.train_X[:, :1]
        ),
    ):
        assigned, told = make(), make()
        before, assigned.X_pending = assigned(X), X[0]
        told.set_X_pending(X[0])
        torch.testing.assert_close(assigned(X), told(X))
        assert assigned(X) != before


@pytest.mark.parametrize(
    "constraints", [[AT_MOST_ONE], AT_MOST_ONE, [(lambda x: 1 - x.sum(), True)]], ids=range(3)
)
@pytest.mark.rate(0.95)
def test_constraints_in_optimize_acqfs_formats(constraints):
    model = PeakGP(*sample(60), CUBE, constraints=constraints)
    assert model.peak.tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert model.peak.sum() <= 1


@pytest.mark.parametrize(
    "between", [(lambda X: X.sum(), False), (torch.tensor([[0, 0], [1, 0]]), torch.ones(2), 1.0)]
)
def test_a_constraint_between_points_is_refused(between):
    with pytest.raises(ValueError, match="between the points of a batch"):
        PeakGP(*sample(), CUBE, constraints=[between])


@pytest.mark.rate(0.95)
def test_minimising_keeps_the_models_constraints_and_tolerance():
    X, Y, Yvar = sample(60)
    arguments = get_acqf_input_constructor(RegretReduction)(
        model=PeakGP(X, -Y, Yvar, CUBE, constraints=AT_MOST_ONE, tolerance=0.7),
        training_data=SupervisedDataset(X, -Y, feature_names=["a", "b"], outcome_names=["y"]),
        posterior_transform=ScalarizedPosteriorTransform(-torch.ones(1).double()),
    )
    assert arguments["model"].peak.tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert arguments["model"].state_dict()["tolerance"] == 0.7


@pytest.mark.rate(0.97)
def test_a_search_takes_scipys_bounds():
    fit = botorch_boop.maximize(lambda x: (hill(x), 0.0), Bounds([0, 0.5], 1), seed=0)
    assert fit.x.tolist() == pytest.approx([0.7, 0.7], abs=0.02)
    assert min(each.x[1] for each in fit.history) >= 0.5


@pytest.mark.rate(0.9)
@pytest.mark.parametrize("kind", ["discrete_dims", "cat_dims"])
def test_a_mixed_loop_recommends_a_legal_point(kind):
    def height(X):
        return -(20 * (X[:, :1] - 0.3) ** 2 + 9 * (X[:, 1:] - 0.38) ** 2)

    values, box = [0.0, 0.3, 0.7], torch.tensor([[0.0, 0.0], [1.0, 0.7]], dtype=torch.float64)
    X = torch.cartesian_prod(box.new_tensor([0.1, 0.8]), box.new_tensor(values))
    with manual_seed(0):
        for _ in range(4):
            model = PeakGP(
                X, height(X), torch.full_like(height(X), 1e-4), box, **{kind: {1: values}}
            )
            fixed = [{1: value} for value in values]
            X = torch.cat([X, optimize_acqf_mixed(RegretReduction(model), box, 1, 1, fixed, 32)[0]])
    assert model.peak.tolist() == [pytest.approx(0.3, abs=0.05), 0.3]
    assert model.condition_on_observations(X[-1:], height(X[-1:])).peak[1] == 0.3
