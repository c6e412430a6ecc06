import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_boop import CostGP, HeteroscedasticGP, effort_features
from botorch_boop.models.cost import predict_log_effort


def fit(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def points(n, d=2, seed=0):
    return torch.rand(n, d, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def wide(X):
    return 5000 * (6 * X).sin().sum(-1, keepdim=True)


def sd(model, X):
    return model.posterior(X).variance.sqrt().detach()


@pytest.fixture
def precise():
    X = points(12)
    return X, fit(HeteroscedasticGP(X, wide(X), torch.full((12, 1), 1e-4, dtype=torch.float64)))


def test_keeps_a_small_stderr_when_values_span_ten_thousand(precise):
    X, model = precise
    assert wide(X).max() - wide(X).min() > 10_000
    assert sd(model, X) == pytest.approx(0.01, rel=0.01)


def test_conditioning_keeps_old_and_new_stderrs_in_the_users_units(precise):
    X, model = precise
    new = points(2, seed=1)
    noise = torch.tensor([[0.01**2], [0.5**2]], dtype=torch.float64)
    updated = model.condition_on_observations(new, wide(new), noise=noise)
    assert sd(updated, X) == pytest.approx(0.01, rel=0.01)
    assert sd(updated, new) == pytest.approx(noise.sqrt(), rel=0.01)
    assert updated.posterior(new).mean.detach() == pytest.approx(wide(new), abs=0.01)


def test_fantasies_do_not_rescale_the_noise_twice(precise):
    _, model = precise
    new = points(1, seed=1)
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([3]), seed=0))
    stderr = fantasy.likelihood.noise.sqrt() * model.outcome_transform.stdvs
    assert stderr == pytest.approx(0.01)


def test_accepts_a_stderr_of_zero():
    X = points(10)
    model = fit(HeteroscedasticGP(X, wide(X), torch.zeros(10, 1, dtype=torch.float64)))
    assert model.posterior(X).mean.detach() == pytest.approx(wide(X), abs=1e-3)


def test_matches_the_textbook_posterior_with_any_kernel():
    X, new = points(8), points(3, seed=1)
    Y, noise = X.sum(-1, keepdim=True), points(8, 1, seed=2) / 10
    model = HeteroscedasticGP(X, Y, noise, covar_module=RBFKernel(), outcome_transform=None)
    length = model.covar_module.lengthscale.item()
    K, k = ((-torch.cdist(A, X).square() / (2 * length**2)).exp() for A in (X, new))
    expected = k @ torch.linalg.solve(K + noise[:, 0].diag(), Y)
    assert model.posterior(new).mean.detach() == pytest.approx(expected)


def test_default_kernel_is_matern_five_halves(precise):
    assert precise[1].covar_module.base_kernel.nu == 2.5


def test_conditioning_respects_an_input_transform():
    X, new = 100 * points(8), 100 * points(1, seed=1)
    noise = torch.full((8, 1), 1e-4, dtype=torch.float64)
    model = HeteroscedasticGP(X, wide(X / 100), noise, input_transform=Normalize(2))
    updated = model.condition_on_observations(new, wide(new / 100), noise=noise[:1])
    assert sd(updated, torch.cat([X, new])) == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize("bad", [-1.0, torch.nan, torch.inf])
def test_refuses_impossible_variances(bad):
    X = points(3, 1)
    with pytest.raises(ValueError, match="train_Yvar"):
        HeteroscedasticGP(X, X, torch.full_like(X, bad))


@pytest.mark.parametrize("shape", [(2,), (5, 2), (4, 3, 2)])
def test_features_are_x_gap_sd_and_their_ratio(shape):
    X = points(6)
    model = SingleTaskGP(X, X.sum(-1, keepdim=True))
    new = points(torch.Size(shape[:-1]).numel(), seed=1).view(shape)
    Z = effort_features(model, new, best_f=1.5).detach().view(-1, 5)
    posterior = model.posterior(new.view(-1, 2))
    gap, s = posterior.mean.detach() - 1.5, posterior.variance.sqrt().detach()
    assert pytest.approx(torch.cat([new.view(-1, 2), gap, s, gap / s], dim=-1)) == Z


def test_cost_gp_learns_log_effort_from_features_of_any_scale():
    Z = points(60, 5) * torch.tensor([1, 1, 1e4, 1e-3, 50])
    log_effort = 5 + 3 * Z[:, 4:] / 50
    model = fit(CostGP(Z[:50], log_effort[:50].exp()))
    assert model.posterior(Z[50:]).mean.detach() == pytest.approx(log_effort[50:], abs=0.1)


def test_predicted_effort_stays_possible():
    Z = points(20, 4)
    model = fit(CostGP(Z, (8 * Z[:, :1]).exp(), effort_range=(10, 100)))
    effort = predict_log_effort(model, Z).exp()
    assert (effort.min().item(), effort.max().item()) == pytest.approx((10, 100))


def test_cost_gp_is_conditioned_on_effort_not_its_log():
    Z = points(6, 4)
    model = CostGP(Z[:5], 100 + 100 * Z[:5, :1])
    model.posterior(Z)
    updated = model.condition_on_observations(Z[5:], torch.tensor([[150.0]], dtype=torch.float64))
    assert updated.posterior(Z[5:]).mean.exp().item() == pytest.approx(150, rel=0.05)


def test_cost_gp_refuses_non_positive_effort():
    with pytest.raises(ValueError, match="positive"):
        CostGP(points(2, 4), torch.tensor([[1.0], [0.0]]))


@pytest.mark.parametrize("seed", range(12))
def test_clustered_exact_points_can_be_fitted(seed):
    X = torch.cat(
        [points(8, seed=seed), 0.4 + 10.0 ** -(2 + seed % 4) * points(25, seed=seed + 50)]
    )
    Y = -50 * (X - 0.4).square().sum(-1, keepdim=True)
    model = fit(HeteroscedasticGP(X, Y, torch.zeros_like(Y)))
    assert model.posterior(X).mean.detach() == pytest.approx(Y, abs=1e-3)


@pytest.mark.parametrize("kernel", [None, RBFKernel(batch_shape=torch.Size([2]))])
def test_one_output_of_two_can_be_taken(kernel):
    X, new = points(10), points(3, seed=1)
    Y = torch.cat([wide(X), X.sum(-1, keepdim=True)], dim=-1)
    model = fit(HeteroscedasticGP(X, Y, torch.full_like(Y, 1e-2), covar_module=kernel))
    both, second = model.posterior(new), model.subset_output([1]).posterior(new)
    assert second.mean.detach() == pytest.approx(both.mean[:, 1:].detach())
    assert second.variance.detach() == pytest.approx(both.variance[:, 1:].detach())


@pytest.mark.parametrize(("given", "expected"), [(None, [100, 5000]), ((1, 300), [1, 300])])
def test_conditioning_widens_the_range_of_efforts_unless_it_was_given(given, expected):
    Z = points(3, 4)
    model = CostGP(Z[:2], Z.new_tensor([[100], [200]]), effort_range=given)
    updated = model.condition_on_observations(Z[2:], Z.new_tensor([[5000]]))
    assert updated.log_effort_range.exp().tolist() == pytest.approx(expected)
    assert model.log_effort_range.exp().max() < 301


def test_features_that_carry_a_graph_can_be_fitted():
    X = points(8)
    Z = effort_features(SingleTaskGP(X, wide(X)), X, 0.0)
    assert Z.requires_grad
    model = fit(CostGP(Z, (3 * X[:, :1]).exp()))
    assert model.posterior(Z).mean.detach() == pytest.approx(3 * X[:, :1], abs=0.2)


def test_data_that_carry_a_graph_can_be_fitted_and_conditioned_on():
    X = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None].requires_grad_() * 1
    Y = X.sin()
    model = HeteroscedasticGP(X, Y, 1e-4 + 0 * Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    model = model.condition_on_observations(
        X[:1] + 0.1, (X[:1] + 0.1).sin(), noise=1e-4 + 0 * Y[:1]
    )
    assert model.posterior(X.detach()).mean.detach() == pytest.approx(Y.detach(), abs=0.03)
