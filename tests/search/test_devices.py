"""Where points live, and in which dtype. The tests run on a real GPU too, if there is one."""

import pickle

import pytest
import torch
from stand_in import pretended_gpu

from botorch_boop import (
    Optimizer,
    PeakGP,
    RegretReduction,
    confidence_region,
    load_result,
    maximize,
    plots,
    sample_posterior,
)
from estimators import InverseBinomial, Replicated, SimulatedLikelihood, SimulatedMean

BOX = {"a": (0, 1), "b": (0.1, 2, "log")}
pytestmark = pytest.mark.filterwarnings("ignore:the (optimum lies on|search did not converge)")


@pytest.fixture(params=["stand-in", "real"])
def gpu(request):
    if request.param == "stand-in":
        with pretended_gpu() as device:
            yield device
    elif torch.cuda.is_available():
        yield torch.device("cuda", 0)
    else:
        pytest.skip("there is no GPU")


def hill_on(device, dtype=torch.float64):
    """A product of matrices refuses another device, and another dtype."""
    weights = torch.tensor([20.0, 20.0], dtype=dtype, device=device)
    return lambda x, seed=0: (-(weights @ (x - 0.4).square()), 0.0)


def test_the_stand_in_keeps_a_gpus_rules(gpu):
    there = torch.ones(2, device=gpu)
    for mistake in (there.numpy, lambda: there + torch.ones(2)):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    with pytest.raises(RuntimeError):
        torch.randn(2, device=gpu, generator=torch.Generator())
    assert (2 * there).device == gpu


def test_a_search_and_all_that_follows_it(gpu, tmp_path):
    hill, row = hill_on(gpu), torch.ones(2, dtype=torch.float64, device=gpu)
    settings = {"device": gpu, "constraints": lambda x: 1.5 - row @ x, "seed": 0}
    fit = maximize(hill, BOX, journal=tmp_path / "j", **settings)
    assert (fit.x.device, fit.reason) == (gpu, "converged")
    assert maximize(hill, BOX, journal=tmp_path / "j", **settings).params == fit.params
    assert load_result(tmp_path / "j").params == fit.params
    assert confidence_region(fit, hill).stderr["a"] == pytest.approx(40**-0.5, rel=0.1)
    assert plots.surrogate(fit).axes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::botorch_boop.SearchWarning")
def test_with_the_gpu_as_the_default_device(gpu):
    def log_prior(x):
        return -(torch.ones(2).double() @ x)

    with gpu:
        hill = hill_on(None)
        fit = maximize(hill, BOX, constraints=lambda x: 2.5 + log_prior(x), seed=0)
        region = confidence_region(fit, hill)
        assert region.contains([0.4, 0.4])
        posterior = sample_posterior(hill, BOX, log_prior, seed=0, draws=500)
        paper = {"method": "paper", "max_evaluations": 5, "seed": 0}
        assert maximize(lambda x: (hill(x)[0], 0.1), BOX, **paper).x.device == gpu
        assert [plots.surrogate(fit), plots.confidence(region), plots.corner(posterior)]
    assert (fit.x.device, posterior.draws.device, fit.reason) == (gpu, gpu, "converged")


def test_no_tensor_of_ours_is_made_on_the_default_device():
    """Nothing can be read from the meta device."""

    def dear(x, seed):
        yield hill(x)[0], 0.01, 1 + 1000 * x[0].item() ** 4

    hill = hill_on("cpu")
    with torch.device("meta"):
        assert maximize(dear, BOX, device="cpu", seed=0).reason == "converged"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["mean", "normals", "likelihood", "runs", "responses"])
def test_simulators_follow_the_point(gpu, dtype, kind):
    hill = hill_on(gpu, dtype)

    def drawn(x, n, generator):
        return hill(x)[0] + torch.randn(n, generator=generator, device=gpu)

    def chosen(x, rows, generator):
        return (
            torch.rand(len(rows), generator=generator, device=gpu) < (hill(x)[0] + 0 * rows).exp()
        )

    objective = {
        "mean": SimulatedMean(drawn),
        "normals": SimulatedMean(lambda x, z: hill(x)[0] + z @ x, normals=2),
        "likelihood": SimulatedLikelihood(lambda *given: drawn(*given)[:, None]),
        "runs": Replicated(lambda x, seed: hill(x)[0]),
        "responses": InverseBinomial(chosen, [0, 0, 0, 1]),
    }[kind]
    bounds = {"a": (0.3, 0.6), "b": (0.3, 0.6)}
    fit = maximize(objective, bounds, device=gpu, dtype=dtype, seed=0, max_evaluations=6)
    assert [e.cause for e in fit.history if e.failed] == []
    assert (fit.history[0].gradient is None) == (kind in ("runs", "responses"))


def test_a_loop_of_botorchs(gpu):
    bounds, hill = torch.tensor([[0.0, 0.0], [1.0, 1.0]], device=gpu).double(), hill_on(gpu)
    X = torch.cartesian_prod(*[torch.linspace(0, 1, 5)] * 2).to(bounds)
    Y = torch.stack([hill(x)[0] for x in X])[:, None]
    model = PeakGP(X, Y, torch.full_like(Y, 1e-4), bounds)
    assert (model.peak.device, model.posterior(X).mean.device) == (gpu, gpu)
    assert RegretReduction(model)(X[:, None]).device == gpu
    assert model.peak.tolist() == pytest.approx([0.4, 0.4], abs=0.02)


def test_float32_keeps_to_bounds_that_it_cannot_hold(tmp_path):
    def rising(x, seed):
        assert ((x <= 0.3) & (x >= 0.1)).all()
        assert x[2] == 0.1
        return torch.tensor([9.0, -9.0, 1.0]) @ x, 0.0

    bounds = {"a": (0.1, 0.3), "b": (0.1, 0.3, "log"), "c": (0.1, 0.1)}
    settings = {"dtype": torch.float32, "journal": tmp_path / "j", "seed": 0}
    fit = maximize(rising, bounds, x0=[0.3, 0.3, 0.1], **settings)
    assert not any(e.failed for e in fit.history)
    assert fit.on_bounds == {"a": "upper", "b": "lower"}
    assert maximize(rising, bounds, **settings).x.equal(fit.x)


def test_a_pickle_keeps_the_dtype_and_opens_without_the_gpu():
    with pretended_gpu() as gpu:
        optimizer = Optimizer(BOX, dtype=torch.float32, device=gpu, seed=0)
        stored = pickle.dumps((optimizer, optimizer.ask()))
    optimizer, trial = pickle.loads(stored)
    optimizer.tell(trial, 1.0)
    assert {trial.x.dtype, optimizer.ask().x.dtype, optimizer.history[0].x.dtype} == {torch.float32}


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"dtype": torch.int64}, "float32"), ({"device": "abacus"}, "'abacus' cannot be used")],
)
def test_what_cannot_be_had_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        Optimizer(BOX, **settings)
