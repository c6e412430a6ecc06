import pytest
import torch
from botorch.acquisition import ProbabilityOfImprovement, UpperConfidenceBound
from botorch.acquisition.analytic import (
    LogConstrainedExpectedImprovement,
    LogProbabilityOfImprovement,
)
from botorch.acquisition.logei import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Bilog
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import manual_seed
from scipy.stats import norm

from botorch_boop import (
    CostAwareAcquisition,
    CostAwareEI,
    CostGP,
    HeteroscedasticGP,
    LogCostAwareEI,
    effort_features,
    qLogCostAwareEI,
)

X, NEW = torch.rand(2, 10, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = (5 * X).sin().sum(-1, keepdim=True)
BEST = 0.5
CUBE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
QUICK = {"num_restarts": 3, "raw_samples": 32}
CLASSES = [CostAwareEI, LogCostAwareEI, qLogCostAwareEI]


def heteroscedastic(Y=Y):
    return HeteroscedasticGP(X, Y, torch.full_like(Y, 0.01))


def cost_of(model):
    Z = effort_features(model, X, BEST).detach()
    return CostGP(Z, (5 + Z[:, 2:3] + X[:, :1]).exp(), effort_range=(1, 1e6))


def sampler():
    return SobolQMCNormalSampler(torch.Size([4096]), seed=0)


@pytest.fixture(params=[heteroscedastic, lambda: SingleTaskGP(X, Y)], ids=["ours", "plain"])
def models(request):
    model = request.param()
    return model, cost_of(model)


def by_hand(model, cost_model):
    """The gap, its sd and the predicted effort at NEW."""
    with torch.no_grad():
        posterior = model.posterior(NEW)
        gap, s = posterior.mean - BEST, posterior.variance.sqrt()
        effort = cost_model.posterior(torch.cat([NEW, gap, s, gap / s], dim=-1)).mean.exp()
    return (t[:, 0].numpy() for t in (gap, s, effort))


def values(acqf):
    return acqf(NEW[:, None]).detach()


def test_ei_is_the_papers_formula(models):
    gap, s, effort = by_hand(*models)
    expected = (gap * norm.cdf(gap / s) + s * norm.pdf(gap / s)) / effort
    assert values(CostAwareEI(*models, BEST)).numpy() == pytest.approx(expected)
    assert values(LogCostAwareEI(*models, BEST)).exp().numpy() == pytest.approx(expected)
    batch = values(qLogCostAwareEI(*models, BEST, sampler())).exp().numpy()
    assert batch == pytest.approx(expected, rel=0.01, abs=float(expected.max()) / 1000)


def test_any_baseline_can_be_made_cost_aware(models):
    model, cost_model = models
    gap, s, effort = by_hand(*models)
    expected = norm.cdf(gap / s) / effort
    plain = CostAwareAcquisition(ProbabilityOfImprovement(model, BEST), cost_model)
    log = CostAwareAcquisition(LogProbabilityOfImprovement(model, BEST), cost_model)
    assert values(plain).numpy() == pytest.approx(expected)
    assert values(log).exp().numpy() == pytest.approx(expected)


def test_a_baseline_that_goes_negative_is_refused():
    model = heteroscedastic(Y - 10)
    with pytest.raises(ValueError, match="negative"):
        values(CostAwareAcquisition(UpperConfidenceBound(model, 1.0), cost_of(model), BEST))


@pytest.mark.parametrize("cls", CLASSES)
def test_gradients_flow_through_the_features(cls):
    model = heteroscedastic()
    acqf = cls(model, cost_of(model), -1.0)
    assert torch.autograd.gradcheck(acqf, NEW[:2, None].clone().requires_grad_())


def test_log_form_is_finite_where_ei_underflows(models):
    assert values(CostAwareEI(*models, 1000.0)).max() < 1e-300
    assert values(LogCostAwareEI(*models, 1000.0)).isfinite().all()


@pytest.mark.parametrize("cls", CLASSES)
def test_best_f_keeps_its_digits(cls, models):
    assert cls(*models, 12345.6789).best_f.item() == 12345.6789


@pytest.mark.parametrize("cls", [CostAwareEI, LogCostAwareEI])
def test_minimising_mirrors_maximising(cls):
    model = heteroscedastic()
    cost_model = cost_of(model)
    mirrored = cls(heteroscedastic(-Y), cost_model, -BEST, maximize=False)
    assert values(mirrored) == pytest.approx(values(cls(model, cost_model, BEST)))


@pytest.mark.parametrize("cls", CLASSES)
def test_a_posterior_transform_reaches_the_features(cls):
    model, two = heteroscedastic(), heteroscedastic(torch.cat([X[:, :1], -Y], dim=-1))
    cost_model = cost_of(model)
    transform = ScalarizedPosteriorTransform(torch.tensor([0.0, -1.0], dtype=torch.float64))
    options = {"sampler": sampler()} if cls is qLogCostAwareEI else {}
    transformed = cls(two, cost_model, BEST, posterior_transform=transform, **options)
    assert values(transformed) == pytest.approx(values(cls(model, cost_model, BEST, **options)))


def test_a_monte_carlo_objective_reaches_the_features():
    model = heteroscedastic()
    cost_model, negate = cost_of(model), GenericMCObjective(lambda draws, X: -draws[..., 0])
    acqf = qLogCostAwareEI(heteroscedastic(-Y), cost_model, BEST, sampler(), objective=negate)
    expected = values(CostAwareEI(model, cost_model, BEST))
    assert values(acqf).exp() == pytest.approx(expected, rel=0.01, abs=float(expected.max()) / 1000)


@pytest.mark.parametrize("cls", CLASSES)
def test_drops_into_every_optimiser(cls):
    model = heteroscedastic()
    acqf = cls(model, cost_of(model), BEST)
    with manual_seed(0):
        _, top = optimize_acqf(acqf, CUBE, q=1, **QUICK)
        assert top >= values(acqf).max()
        at_most_half = (torch.tensor([0, 1]), -torch.ones(2, dtype=torch.float64), -0.5)
        x, _ = optimize_acqf(acqf, CUBE, q=1, inequality_constraints=[at_most_half], **QUICK)
        assert x.sum() <= 0.5 + 1e-6
        x, _ = optimize_acqf_mixed(acqf, CUBE, 1, fixed_features_list=[{0: 0.0}, {0: 1.0}], **QUICK)
        assert x[0, 0] in (0.0, 1.0)
        x, _ = optimize_acqf_discrete(acqf, 1, NEW)
        assert torch.equal(x[0], NEW[values(acqf).argmax()])


# On its way the optimiser may try a batch whose two points coincide.
@pytest.mark.filterwarnings("ignore:A not p.d., added jitter")
def test_batches_spread_out_and_avoid_pending_points():
    model = heteroscedastic()
    acqf = qLogCostAwareEI(model, cost_of(model), Y.max().item())
    with manual_seed(0):
        for sequential in (False, True):
            batch, _ = optimize_acqf(acqf, CUBE, q=2, sequential=sequential, **QUICK)
            assert torch.pdist(batch) > 0.02
        first, _ = optimize_acqf(acqf, CUBE, q=1, **QUICK)
        acqf.set_X_pending(first)
        second, _ = optimize_acqf(acqf, CUBE, q=1, **QUICK)
    assert (first - second).norm() > 0.02


def test_an_outcome_transform_without_moments_is_sampled():
    model = SingleTaskGP(X, Y, outcome_transform=Bilog())
    draws = model.posterior(NEW).rsample_from_base_samples(
        torch.Size([20_000]),
        torch.randn(20_000, 10, generator=torch.Generator().manual_seed(0)).double(),
    )
    gap = effort_features(model, NEW, BEST)[:, 2].detach()
    stderr = draws.std(0)[:, 0] / 512**0.5  # The features rest on that many draws.
    assert ((gap + BEST - draws.mean(0)[:, 0]).abs() < 3 * stderr).all()
    assert values(qLogCostAwareEI(model, cost_of(model), BEST)).isfinite().all()


def test_features_of_a_batched_model_are_each_members():
    batched = SingleTaskGP(X.expand(2, -1, -1), torch.stack([Y, -Y]))
    each = torch.stack([effort_features(SingleTaskGP(X, y), NEW, BEST) for y in (Y, -Y)])
    assert effort_features(batched, NEW, BEST).detach() == pytest.approx(each.detach())


@pytest.mark.parametrize("form", ["analytic", "monte carlo"])
def test_constrained_ei_can_be_made_cost_aware(form):
    model, two = heteroscedastic(), heteroscedastic(torch.cat([X[:, :1], Y], dim=-1))
    if form == "analytic":
        baseline = LogConstrainedExpectedImprovement(two, BEST, 1, {0: (None, 0.5)})
    else:
        second = GenericMCObjective(lambda draws, X: draws[..., 1])
        limit = [lambda draws: draws[..., 0] - 0.5]
        baseline = qLogExpectedImprovement(two, BEST, sampler(), second, constraints=limit)
    _, _, effort = by_hand(model, cost_of(model))
    paid = values(baseline) - values(CostAwareAcquisition(baseline, cost_of(model)))
    assert paid.exp().numpy() == pytest.approx(effort, rel=0.01)


@pytest.mark.filterwarnings("ignore:A not p.d.")  # The optimiser may try two equal points.
def test_a_joint_batch_pays_for_all_its_points():
    model = heteroscedastic()
    baseline = qLogExpectedImprovement(model, BEST, sampler())
    acqf, (_, _, effort) = (
        CostAwareAcquisition(baseline, cost_of(model)),
        by_hand(model, cost_of(model)),
    )
    paid = (baseline(NEW.view(5, 2, 2)) - acqf(NEW.view(5, 2, 2))).exp().detach()
    assert paid.numpy() == pytest.approx(effort.reshape(5, 2).sum(1))
    with manual_seed(0):
        assert optimize_acqf(acqf, CUBE, q=2, **QUICK)[0].shape == (2, 2)


def test_two_outputs_without_an_objective_are_unsupported():
    with pytest.raises(UnsupportedError, match="posterior_transform"):
        effort_features(heteroscedastic(torch.cat([Y, Y], dim=-1)), NEW, BEST)


def test_the_private_parts_of_botorch_that_we_rely_on_are_there():
    """If this fails, BoTorch has changed: see `qLogCostAwareEI` and `CostAwareAcquisition`."""
    model, seen = heteroscedastic(), []

    class Watched(qLogExpectedImprovement):
        def _non_reduced_forward(self, X):
            seen.append(super()._non_reduced_forward(X))
            return seen[-1]

    Watched(model, BEST, sampler())(NEW.view(5, 2, 2))
    assert [each.shape for each in seen] == [(4096, 5, 2)]
    assert LogProbabilityOfImprovement(model, BEST)._log is Watched(model, BEST)._log is True
    assert ProbabilityOfImprovement(model, BEST)._log is False
