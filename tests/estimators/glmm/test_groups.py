"""Many groups, integrated out one by one, and correlated effects."""

import math
import sys

import numpy as np
import pytest
import torch
from scipy import sparse, special, stats

from estimators.glmm import Effect, MixedModel
from estimators.glmm.posterior import choice, collapsed
from estimators.glmm.posterior.families import Counts
from estimators.glmm.response import Response

# The paper's priors are under test here, whether or not they suit the data.
pytestmark = pytest.mark.filterwarnings("ignore:a prior decides")


def data(family, groups, each=4):
    rng = np.random.default_rng(0)
    labels = np.r_[np.arange(groups), rng.geometric(2 / groups, groups * (each - 1)) % groups]
    x, b = rng.normal(size=len(labels)), rng.normal(size=(2, groups))[:, labels]
    eta = 0.5 + 0.3 * x + 0.7 * b[0] + (0.3 * b[0] + 0.4 * b[1]) * x
    y = {"normal": eta + rng.normal(size=len(x)), "poisson": rng.poisson(np.exp(eta))}
    y["negative_binomial"] = rng.negative_binomial(2, 2 / (2 + np.exp(eta)))
    return y.get(family, rng.binomial(1, special.expit(eta))), x, labels


@pytest.mark.parametrize("slopes", [1, 2])
def test_correlated_effects_have_the_inverse_wisharts_density(slopes):
    y, x, labels = data("normal", 3)
    z, r = np.column_stack([x**0, x, x**2])[:, : slopes + 1], slopes + 1
    effect = Effect(labels, slope=z[:, 1:], covariance="correlated", shape=2, scale=0.7)
    model = MixedModel(y, effects={"g": effect}, family="normal", intercept=False)
    at = torch.tensor(np.random.default_rng(1).normal(size=model.dimension) / 2)
    b, residual = at[: 3 * r].view(3, r).numpy(), at[-1].item()

    def covariance(slots):
        links = torch.eye(r).double().index_put(tuple(torch.triu_indices(r, r, 1)), slots[r:])
        return (links.T @ (-slots[:r]).exp().diag() @ links).inverse()

    slots = at[3 * r : -1]
    jacobian = torch.autograd.functional.jacobian(covariance, slots)[*torch.tril_indices(r, r)]
    expected = (
        stats.norm.logpdf(y, (z * b[labels]).sum(1), math.exp(residual / 2)).sum()
        + stats.invgamma.logpdf(math.exp(residual), 1) + residual
        + stats.multivariate_normal.logpdf(b, cov=covariance(slots).numpy()).sum()
        + stats.invwishart.logpdf(covariance(slots).numpy(), r + 3, 1.4 * np.eye(r))
        + torch.linalg.slogdet(jacobian)[1].item()
    )  # fmt: skip
    assert model.log_density(at).item() == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["correlated", "two iid", "crossed"])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.slow
def test_integrating_groups_out_changes_no_answer(monkeypatch, family, kind):
    y, x, labels = data(family, 20, 12)
    effects = {
        "correlated": {"g": Effect(labels, slope=x, covariance="correlated")},
        "two iid": {"g": labels, "s": Effect(labels, slope=x)},
        "crossed": {"h": Effect(np.arange(240) % 8, slope=x, covariance="correlated"), "g": labels},
    }[kind]
    dense = MixedModel(y, x, effects, family=family)
    assert not isinstance(dense._posterior, collapsed.Collapsed)
    monkeypatch.setattr(choice, "_FEW_GROUPS", 10)
    grouped = MixedModel(y, x, effects, family=family)
    assert isinstance(grouped._posterior, collapsed.Collapsed)
    a, b = (next(e for e in m.log_evidence() if e.stderr < 0.03) for m in (dense, grouped))
    assert abs(a.value - b.value) < 4 * math.hypot(a.stderr, b.stderr)
    a, b = (model.sample(seed=0).to_frame() for model in (dense, grouped))
    assert (abs(a["mean"] - b["mean"]) < 4.5 * np.hypot(a["stderr"], b["stderr"])).all()
    assert (a["sd"] / b["sd"]).filter(regex=r"^g\[").mean() == pytest.approx(1, abs=0.03)


def test_a_negative_binomials_proposal_has_no_false_peak_at_a_huge_dispersion():
    y, x, labels = data("negative_binomial", 8, 6)
    proposal = MixedModel(y, x, {"g": labels}, family="negative_binomial")._posterior.proposal
    # These are logs of the variance and of 1 / size. Each count above 0 costs some 20 nats or more.
    far = torch.cartesian_prod(*[torch.arange(20.0, 40, 4).double()] * 2)
    assert proposal.log_marginal(far).max() < proposal.log_marginal(proposal._mode) - 100


def test_a_negative_binomials_curvature_becomes_the_poissons():
    y = torch.tensor([0.0, 2, 5, 7, 90, 140]).double()
    design = sparse.csr_array(np.eye(3).repeat(2, 0))
    counts = Counts(Response.checked("negative_binomial", y, 0 * y + 1, 0 * y, None), design)
    means = y.view(3, 2).mean(1)
    expansion = counts.expand(means.log(), y.new_tensor(-1.0))
    curvature = counts.moved(expansion, y.new_tensor(-15.0))[2]
    assert curvature.numpy() == pytest.approx(np.diag(2 * means.numpy()), rel=0.2)


def test_a_groups_effect_has_its_exact_skewed_law():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(0, 2, 300)))
    effect = Effect(np.arange(300), shape=1e6, scale=4e6)  # The variance is all but known.
    model = MixedModel(y, effects={"g": effect}, family="poisson", intercept=False)
    drawn, grid = model.sample(seed=0, draws=250).posterior["g"], np.linspace(-12, 6, 9001)
    cdf = special.softmax(-np.exp(grid) - grid**2 / 8).cumsum()
    uniform = np.interp(drawn[:, ::24, y == 0].ravel(), grid, cdf)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_the_gradient_by_held_variances():
    y, x, labels = data("binomial", 80)
    model = MixedModel(y, x, {"h": np.arange(320) % 5, "g": labels}, family="binomial")
    for step in torch.tensor([[0.06, 0.0], [0.0, 0.4]], dtype=torch.float64):
        points = (step.new_tensor([0.3, 2.0]) + side * step for side in (-1, 0, 1))
        streams = (model.log_evidence(x, seed).with_gradients() for seed, x in enumerate(points))
        items = [next(e for e in stream if e.stderr < 0.005) for stream in streams]
        simpson = [(w * step / 3, item) for w, item in zip((1, 4, 1), items, strict=True)]
        rise = float(sum(w @ item.gradient for w, item in simpson))
        variance = sum(w @ item.covariance @ w for w, item in simpson) + 2 * 0.005**2
        # Four standard errors, which chance exceeds once in 16,000 times.
        assert abs(items[2].value - items[0].value - rise) < 4 * variance**0.5 < 0.15


def test_limits_are_named():
    rows = np.arange(2500)
    model = MixedModel(rows % 2, effects={"g": rows}, family="binomial")
    with pytest.raises(ValueError, match="2000 coefficients for log_density"):
        model.sample(0, method="imh")
    with pytest.raises(ValueError, match="besides those of one grouping, not 2101"):
        MixedModel(rows % 2, effects={"g": rows, "h": rows % 2100}, family="binomial")
    with pytest.raises(ValueError, match="needs group labels and a slope"):
        Effect(rows, covariance="correlated")


@pytest.mark.parametrize("controls_first", [False, True])
def test_groups_whose_slope_is_zero_keep_their_prior(controls_first):
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(400), 3)
    treated = (labels >= 200) == controls_first
    y = rng.poisson(np.exp(treated * rng.normal(0, 0.5, 400)[labels]))
    effects = {"g": Effect(labels, slope=1.0 * treated)}
    model = MixedModel(y, effects=effects, family="poisson", fixed_sd=1e-6)
    b = np.linspace(-4, 4, 401)
    terms = stats.poisson.logpmf(y[:, None], np.exp(treated[:, None] * b)).reshape(400, 3, -1)
    exact = special.logsumexp(terms.sum(1) + stats.norm.logpdf(b, 0, 0.5), 1, b=0.02).sum()
    value, stderr, _ = next(model.log_evidence([0.25]))
    assert abs(value - exact) < 4 * stderr + 0.003
    draws = model.sample(0, draws=250).posterior
    controls = draws["g"][..., ~treated[::3]] / draws["g_variance"][..., None] ** 0.5
    assert controls.std() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_local_moves_draw_what_independent_ones_do(trial, monkeypatch):
    formula = "hits ~ day + (1 | person) + (1 | room)"
    model = MixedModel.from_formula(formula, trial, "binomial", trials="trials")
    independent = model.sample(0, draws=2000)
    monkeypatch.setattr(sys.modules["estimators.imh.sample"], "serves", lambda *_: False)
    monkeypatch.setattr(sys.modules["estimators.imh.sample"], "Fallback", None)
    local = model.sample(1)
    assert (independent.method, local.method) == ("nested", "hmc")
    a, b = independent.to_frame(sds=True), local.to_frame(sds=True)
    assert (abs(a["mean"] - b["mean"]) < 5 * np.hypot(a["stderr"], b["stderr"])).all()
    assert (b["sd"] / a["sd"]).median() == pytest.approx(1, abs=0.1)
