"""`PeakGP` as users of BoTorch meet it."""

import io
import math
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.models import ModelList
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Ackley, Branin
from botorch.utils.sampling import manual_seed

from botorch_boop import PeakGP, RegretReduction
from botorch_boop.models.peak.model import local_gp

BOUNDS = torch.tensor([[-10.0, 100.0], [10.0, 300.0]], dtype=torch.float64)
TOP = torch.tensor([2.0, 190.0], dtype=torch.float64)
CURVATURE = torch.tensor([[120.0, -90.0], [-90.0, 120.0]], dtype=torch.float64)


def hill(X):
    offset = (X - TOP) / BOUNDS.diff(dim=0)[0]
    return -3000 - (offset @ CURVATURE * offset).sum(-1, keepdim=True)


def sample(n, stderr, seed=0, width=1.0):
    generator = torch.Generator().manual_seed(seed)
    U = 0.5 + width * (torch.rand(n, 2, generator=generator, dtype=torch.float64) - 0.5)
    X = BOUNDS[0] + U * BOUNDS.diff(dim=0)
    Y = hill(X) + stderr * torch.randn(n, 1, generator=generator, dtype=torch.float64)
    return X, Y, torch.full_like(Y, stderr**2)


@pytest.fixture(scope="module")
def model():
    return PeakGP(*sample(40, 0.1), BOUNDS)


def test_the_peak_is_found_inside_the_trust_bounds(model):
    assert hill(TOP) - hill(model.peak) < 0.05
    low, high = model.trust_bounds
    assert ((BOUNDS[0] <= low) & (low < TOP) & (high > TOP) & (high <= BOUNDS[1])).all()
    with manual_seed(0):
        x, _ = optimize_acqf(PosteriorMean(model), model.trust_bounds, 1, 4, raw_samples=64)
    assert hill(x).item() == pytest.approx(hill(model.peak).item(), abs=0.01)


def test_the_posterior_is_in_the_units_of_y_near_and_far(model):
    X = torch.cat([model.train_X, sample(30, 0, seed=1)[0]])
    posterior = model.posterior(X)
    assert ((posterior.mean - hill(X)).abs() < 4 * posterior.variance.sqrt()).all()
    assert model.posterior(TOP[None]).mean.item() == pytest.approx(-3000, abs=0.3)


@pytest.mark.parametrize("shape", [(1,), (3,), (4, 1), (2, 4, 3)])
def test_the_posterior_takes_any_batch_shape(model, shape):
    X = sample(math.prod(shape), 0, seed=2, width=0.3)[0].view(*shape, 2)
    posterior, flat = model.posterior(X), model.posterior(X.view(-1, 2))
    assert posterior.rsample(torch.Size([5])).shape == (5, *shape, 1)
    assert posterior.variance.flatten() == pytest.approx(flat.variance.flatten())


def test_the_posterior_is_differentiable(model):
    def moments(X):
        normal = model.posterior(X).distribution
        return normal.mean, normal.covariance_matrix

    X = sample(3, 0, seed=3, width=0.3)[0].requires_grad_()
    assert torch.autograd.gradcheck(moments, X, eps=1e-4, atol=1e-4)


def test_noise_transforms_pickling_and_single_precision(model):
    plain, noisy = (model.posterior(TOP[None], observation_noise=flag) for flag in (False, True))
    assert (noisy.variance - plain.variance).item() == pytest.approx(0.01, rel=0.5)
    negate = ScalarizedPosteriorTransform(TOP.new_tensor([-1]))
    assert model.posterior(TOP[None], posterior_transform=negate).mean == -plain.mean
    assert pickle.loads(pickle.dumps(model)).posterior(TOP[None]).mean == plain.mean
    single = PeakGP(*(each.float() for each in sample(40, 0.1)), BOUNDS.float())
    assert single.peak.dtype == single.posterior(TOP.float()[None]).mean.dtype == torch.float32


def test_a_model_made_for_inference_still_gives_gradients():
    with torch.inference_mode():
        model = PeakGP(*sample(20, 0.1), BOUNDS)
        model.posterior(TOP[None])
    x = (TOP + TOP.new_tensor([3, 0])).requires_grad_()
    model.posterior(x[None]).mean.backward()
    assert x.grad[0].item() == pytest.approx(-2 * 120 * 3 / 400, rel=0.2)


@pytest.mark.rate(0.8)
def test_expected_regret_is_cautious_on_a_quadratic():
    """The prior allows for much that this hill lacks. `test_trust.py` checks it on real ones."""
    models = [PeakGP(*sample(60, 1.0, seed, width=0.6), BOUNDS) for seed in range(30)]
    regret = np.mean([(hill(TOP) - hill(each.peak)).item() for each in models])
    assert 1 < np.mean([each.expected_regret for each in models]) / regret < 2.6


def test_thousands_of_points_count_as_they_would_in_a_regression():
    X, Y, Yvar = sample(4000, 2.0, width=0.5)
    model = PeakGP(X, Y, Yvar, BOUNDS)
    assert len(local_gp(model).posterior.white) < 200
    # Least squares on the true quadratic gives 0.06. A subset of the points would give over 0.3.
    posterior = model.posterior(TOP[None])
    assert 0.05 < posterior.variance.sqrt().item() < 0.2
    assert abs(posterior.mean.item() + 3000) < 4 * posterior.variance.sqrt().item()


@pytest.mark.parametrize("n", [80, 1000])
def test_unreported_and_understated_noise_is_inferred(n):
    X, Y, Yvar = sample(n, 0.6, width=0.4)
    within = pytest.approx(0.6, rel=3 / (2 * (n - 20)) ** 0.5)
    assert local_gp(PeakGP(X, Y, None, BOUNDS)).noise == within
    assert local_gp(PeakGP(X, Y, Yvar / 9, BOUNDS)).noise == within


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (lambda X, Y, V: (X, Y.repeat(1, 2), V.repeat(1, 2)), UnsupportedError, "one output"),
        (lambda X, Y, V: (X[None], Y[None], V[None]), UnsupportedError, "no batch"),
        (lambda X, Y, V: (X, Y[:, 0], V), ValueError, "n x 1"),
        (lambda X, Y, V: (X * 100, Y, V), ValueError, "outside the bounds"),
        (lambda X, Y, V: (X, Y * math.nan, V), ValueError, "NaN"),
        (lambda X, Y, V: (X, Y * math.inf, V), ValueError, "nothing but failures"),
        (lambda X, Y, V: (X, Y, -V), ValueError, "not negative"),
    ],
)
def test_bad_input_is_named(change, error, cause):
    with pytest.raises(error, match=cause):
        PeakGP(*change(*sample(5, 0.1)), BOUNDS)


def moments(model, X):
    normal = model.posterior(X).distribution
    return normal.mean, normal.covariance_matrix


def test_the_state_dict_makes_another_model_the_same(model):
    other, file = PeakGP(*sample(7, 0.5, seed=5), BOUNDS), io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    with pytest.warns(InputDataWarning, match="its 40 points replace this model's 7"):
        other.load_state_dict(torch.load(file, weights_only=True))
    X = sample(5, 0, seed=6)[0]
    torch.testing.assert_close(moments(other, X), moments(model, X))
    assert (other.peak.tolist(), other.expected_regret) == (
        model.peak.tolist(),
        model.expected_regret,
    )
    with pytest.raises(RuntimeError, match=r"Missing key.*score"):
        other.load_state_dict({})
    listed = ModelList(PeakGP(*sample(40, 0.1), BOUNDS, tolerance=5.0))
    listed.load_state_dict(ModelList(model).state_dict())
    assert torch.equal(listed.models[0].peak, model.peak)


@pytest.mark.rate(0.95)
def test_an_earlier_state_is_only_a_start_for_the_newer_points():
    far, near = sample(12, 0.1), sample(30, 0.1, seed=1, width=0.3)
    earlier, later = (
        PeakGP(*far, BOUNDS),
        PeakGP(*map(torch.cat, zip(far, near, strict=True)), BOUNDS),
    )
    later.load_state_dict(earlier.state_dict())
    assert len(later.train_X) == 42
    assert not torch.equal(later.state_dict()["score"], earlier.state_dict()["score"])
    assert hill(later.peak) > -3000.02


@pytest.mark.parametrize("batch", [(), (3,), (2, 3)])
@pytest.mark.rate(0.98)
def test_conditioning_is_that_of_a_normal(batch):
    model = PeakGP(*sample(40, 0.1), BOUNDS)
    X = TOP + TOP.new_tensor([[0.2, 1], [-0.3, -2], [0, 0], [0.5, 3]])
    mean, C = moments(model, X)
    Y, noise = mean[:2, None] + 0.05, TOP.new_tensor([[1e-3], [4e-3]])
    inflation = 1 if batch else local_gp(model).likelihood.inflation
    gain = C[2:, :2] @ (C[:2, :2] + inflation**2 * noise[:, 0].diag()).inverse()
    after = model.condition_on_observations(X[:2], Y.expand(*batch, 2, 1), noise=noise)
    assert after.batch_shape == batch
    got = moments(after, X[2:])
    shift, left = gain @ (Y[:, 0] - mean[:2]), C[2:, 2:] - gain @ C[:2, 2:]
    # Without a batch the warp is applied afresh, so they agree only nearly. A shift or a covariance
    # may be about nil, so each is judged by the sds.
    sd = left.diagonal().sqrt()
    assert ((got[0] - mean[2:] - shift).abs() < 0.05 * shift.abs().maximum(sd)).all()
    assert ((got[1] - left).abs() < 0.1 * sd * sd[:, None]).all()


def test_fantasies_obey_the_law_of_total_variance(model):
    X = sample(6, 0, seed=7, width=0.2)[0].view(3, 2, 2)
    fantasy = model.fantasize(X, SobolQMCNormalSampler(torch.Size([256]), seed=0))
    assert fantasy.batch_shape == (256, 3)
    posterior = fantasy.posterior(TOP[None])
    total = posterior.mean.var(0) + posterior.variance.mean(0)
    assert total.flatten() == pytest.approx(
        [model.posterior(TOP[None]).variance.item()] * 3, rel=0.02
    )
    assert (posterior.variance < total).all()


def test_knowledge_gradient_and_noisy_ei_run(model):
    options = {"num_restarts": 2, "raw_samples": 16, "options": {"maxiter": 5}}
    with manual_seed(0):
        for acquisition in (
            qKnowledgeGradient(model, num_fantasies=4),
            qLogNoisyExpectedImprovement(model, model.train_X),
        ):
            x, value = optimize_acqf(acquisition, model.trust_bounds, 1, **options)
            assert (x.shape, bool(value.isfinite())) == ((1, 2), True)


def test_a_posterior_transform_is_given_the_points(model):
    class Seeing(PosteriorTransform):
        def evaluate(self, Y, X=None):
            return Y

        def forward(self, posterior, X=None):
            return X

    assert model.posterior(X := TOP[None], posterior_transform=Seeing()) is X


def test_what_has_no_meaning_is_refused(model):
    assert model.subset_output([0]) is model
    for attempt in (
        lambda: model.subset_output([1]),
        lambda: model.posterior(TOP[None], output_indices=[0, 1]),
        lambda: model.condition_on_observations(TOP[None], hill(TOP[None]), task=1),
        lambda: PeakGP(*sample(5, 0.1), BOUNDS, input_transform=Normalize(2)),
        lambda: PeakGP(*sample(5, 0.1), BOUNDS, outcome_transform=Standardize(1)),
        lambda: setattr(model, "input_transform", Normalize(2)),
    ):
        with pytest.raises(UnsupportedError):
            attempt()


@pytest.mark.parametrize("power", [0.7, 1, 1.5])
@pytest.mark.rate(0.85)
def test_far_from_the_top_it_is_vague_but_sane(power):
    def steep(X):
        return -((40 * (-3000 - hill(X))) ** power)

    X = torch.cat([sample(8, 0)[0], TOP + sample(30, 0, seed=1, width=0.05)[0] - BOUNDS.mean(0)])
    Y = steep(X) + 0.1 * torch.randn(38, 1, generator=torch.Generator().manual_seed(0))
    model, grid = PeakGP(X, Y, torch.full_like(Y, 0.01), BOUNDS), sample(300, 0, seed=2)[0]
    far = grid[steep(grid)[:, 0] < -200]
    posterior = model.posterior(far[:, None])
    ratio = posterior.mean[:, 0] / steep(far)
    assert 0.1 < ratio.min() < ratio.max() < 10
    assert (posterior.variance.sqrt() < -posterior.mean).all()
    assert (posterior.variance.sqrt() / -posterior.mean).median() > 0.1
    candidates = torch.cat([grid, X])
    gains = LogExpectedImprovement(model, Y.max())(candidates[:, None])
    # A hill whose flanks flatten out leaves room for another, so that EI may look further.
    assert power < 1 or steep(candidates[gains.argmax()]) > -30


def noisy_sample(function, n, sd):
    """Half of the points lie all over the box, and half about the top."""
    with manual_seed(0):
        X = torch.lerp(*function.bounds, torch.rand(n, function.dim, dtype=torch.float64))
        X[n // 2 :] = torch.lerp(function.optimizers[0], X[n // 2 :], 0.2)
        return X, (function(X) + sd * torch.randn(n))[:, None], torch.full((n, 1), sd**2).double()


@pytest.mark.rate(0.85)
def test_the_expected_regret_on_a_cone_is_not_that_of_a_quadratic():
    cone = Ackley(5, negate=True, bounds=[(-5, 10)] * 5)
    model = PeakGP(*noisy_sample(cone, 60, 0.5), cone.bounds)
    assert model.expected_regret > -cone(model.peak) / 4


@pytest.mark.rate(0.85)
def test_far_predictions_are_wide_where_one_hill_does_not_fit():
    hills = Branin(negate=True)
    model, X = PeakGP(*noisy_sample(hills, 40, 2.5), hills.bounds), noisy_sample(hills, 600, 0)[0]
    posterior = model.posterior(X[:, None])
    errors = (posterior.mean.flatten() - hills(X)) / posterior.variance.sqrt().flatten()
    assert errors.abs().max() < 7


def test_equal_values_are_not_taken_for_penalties():
    star = [[0.5, 0.5], [0.25, 0.5], [0.75, 0.5], [0.5, 0.25], [0.5, 0.75]]
    X = torch.tensor([*star, [0.1, 0.2], [0.9, 0.6], [0.3, 0.95]]).double()
    Y = -64 * (X - 0.5).square().sum(-1, keepdim=True)
    model = PeakGP(X, Y, torch.full_like(Y, 1e-4), torch.tensor([[0.0, 0.0], [1.0, 1.0]]))
    posterior = model.posterior(X[1:5])
    assert posterior.mean.flatten() == pytest.approx([-4] * 4, abs=0.03)
    assert posterior.variance.max() < 0.03**2


@pytest.mark.parametrize("form", ["variances", "covariances", "silent"])
def test_gradients_pin_down_a_top_that_values_cannot(form):
    bounds = torch.tensor([[0.0] * 4, [1.0, 2.0, 10.0, 1.0]], dtype=torch.float64)
    tilt = (torch.eye(4) + 0.5 * torch.ones(3).diag(1)).double() * 8 / bounds[1]
    regrets = []
    for seed in range(6):
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(14, 9, generator=generator, dtype=torch.float64)
        X = bounds[1] * (0.45 + 0.1 * noise[:, :4])
        Z = (X - 0.5 * bounds[1]) @ tilt.T
        Y, Yvar = -Z.square().sum(1, keepdim=True) + noise[:, 4:5], torch.ones_like(X[:, :1])
        G, variance = -2 * Z @ tilt + noise[:, 5:] / bounds[1], bounds[1].pow(-2).expand_as(X)
        G[0] = torch.nan
        plain = PeakGP(X, Y, Yvar, bounds)
        if form == "silent":
            Y[5:], Yvar[5:] = torch.nan, torch.inf
        variance = variance.diag_embed() if form == "covariances" else variance
        model = PeakGP(X, Y, Yvar, bounds, train_gradient=G, train_gradient_var=variance)
        peaks = torch.stack([plain.peak, model.peak]) - 0.5 * bounds[1]
        regrets.append([*(peaks @ tilt.T).square().sum(1).tolist(), model.expected_regret])
    by_values, by_gradients, expected = np.mean(regrets, 0)
    assert by_gradients < min(by_values / 10, 2 * expected, 0.05)
    assert RegretReduction(model, X_pending=X[:2])(X[:, None]).isfinite().all()
    with pytest.raises(ValueError, match="train_gradient must be n x d"):
        PeakGP(X, Y, Yvar, bounds, train_gradient=G[:, :2], train_gradient_var=variance)
