"""An exception carries the work that came before it. The tests count that work for themselves."""

import math
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import torch

from estimators import (
    InverseBinomial,
    SimulatedLikelihood,
    SimulatedMean,
    chib,
    log_evidence,
    smc,
)
from estimators.bvar import SteadyStateBVAR
from estimators.bvar.posterior import Posterior
from estimators.bvar.proposal import ChainProposal
from estimators.glmm import MixedModel
from estimators.glmm.posterior.marginal import Marginal
from estimators.glmm.posterior.nested import NestedProposal
from estimators.smc.euler import EulerSampler


class Meter:
    """It adds up the work of the functions that it watches, and fails at a `limit`."""

    def __init__(self, limit=math.inf):
        self.work, self._limit = 0, limit

    def watching(self, function, size):
        def watched(*args, **kwargs):
            self.work += size(*args, **kwargs)
            if self.work >= self._limit:
                raise OSError("the simulator has crashed")
            return function(*args, **kwargs)

        return watched


def failure(stream, kind=OSError):
    with pytest.raises(kind) as caught:
        list(stream())
    return pickle.loads(pickle.dumps(caught.value))  # So it comes back from a worker.


@pytest.mark.parametrize("bad", [-math.inf, math.nan])
@pytest.mark.filterwarnings("ignore:none of .* particles can explain")
def test_filters_that_die_count_their_particles(bad):
    meter, model = Meter(), smc.stochastic_volatility
    model = replace(
        model,
        initial=meter.watching(model.initial, lambda n, *_: n),
        log_observation=lambda y, x, theta, t: torch.full_like(x, bad),
    )
    error = failure(lambda: smc.ParticleFilter(model, [1.0])([0, 0.5, 1], 0), ValueError)
    assert error.effort == meter.work > 0


def test_paths_without_weight_count(monkeypatch):
    meter = Meter()
    watched = meter.watching(EulerSampler.log_weights, lambda self, draws, *_: draws)
    monkeypatch.setattr(EulerSampler, "log_weights", watched)
    settings = {"dt": 1.0, "proposal": "pedersen", "substeps": 2}
    likelihood = smc.DiffusionLikelihood(smc.ckls, [1.0, 1.1, 0.01, 0.02], **settings)
    error = failure(lambda: likelihood((-1.0, 0.0, 0.1, 1.0), 0), ValueError)
    assert error.effort == meter.work > 0


@pytest.mark.parametrize("limit", [1, 50, 1000])
@pytest.mark.parametrize(
    ("build", "simulate"),
    [
        (SimulatedMean, lambda x, n, g: torch.randn(n, generator=g)),
        (SimulatedLikelihood, lambda x, n, g: torch.randn(n, 3, generator=g)),
        (
            lambda simulate: InverseBinomial(simulate, [0, 1, 1]),
            lambda x, rows, g: torch.rand(len(rows), generator=g) < 0.5,
        ),
    ],
    ids=["mean", "likelihood", "binomial"],
)
def test_a_simulator_that_crashes_counts_all_that_it_was_asked_for(build, simulate, limit):
    meter = Meter(limit)
    watched = meter.watching(simulate, lambda x, n, g: n if isinstance(n, int) else len(n))
    assert failure(lambda: build(watched)([0.0], 0)).effort == meter.work


def test_an_exception_that_takes_no_attribute_is_left_as_it_is():
    @dataclass(frozen=True)
    class FrozenError(Exception):
        pass

    def simulate(x, n, generator):
        raise FrozenError

    with pytest.raises(FrozenError):
        next(SimulatedMean(simulate)([0.0], 0))


@pytest.mark.parametrize("limit", [9, 45, 150])
def test_chibs_method_counts_the_sweeps_of_all_runs(limit):
    def draw(state, generator):
        return torch.randn(3, generator=generator)

    meter, names = Meter(limit), ["a", "b", "c"]
    blocks = {name: chib.Block(draw, lambda value, state: -(value**2) / 2) for name in names}
    # The latent block is drawn once in each sweep of each run.
    blocks = {"z": chib.Block(meter.watching(draw, lambda *_: 3)), **blocks}
    start = dict.fromkeys(blocks, torch.zeros(()))
    settings = {"seed": 0, "chains": 3, "burn_in": 10, "first_batch": 4, "check": False}
    error = failure(lambda: chib.log_evidence(blocks, lambda s: s["a"], start, **settings))
    assert error.effort == meter.work


@pytest.mark.parametrize("limit", [5, 20_000])
def test_any_densitys_evidence_counts_its_evaluations(limit):
    meter = Meter(limit)
    density = meter.watching(lambda x: -x.square().sum(-1), lambda x: x.shape[:-1].numel())
    error = failure(lambda: log_evidence(density, [1.0], seed=0, restarts=0))
    assert error.effort == meter.work


@pytest.mark.filterwarnings("ignore::estimators.DoubtfulEstimateWarning")
@pytest.mark.parametrize("limit", [30, 700])
@pytest.mark.parametrize("scored", [False, True])
@pytest.mark.parametrize("objective", ["log_evidence", "log_score"])
def test_the_bvar_counts_its_burn_in_and_its_other_runs(monkeypatch, objective, scored, limit):
    meter, draws = Meter(limit), []
    # Each sweep of each chain draws one steady state.
    watched = meter.watching(Posterior.steady_state, lambda self, B, sigma: len(B))
    monkeypatch.setattr(Posterior, "steady_state", watched)

    def propose(self, steps, generator, plain=ChainProposal.propose):
        draws.append((ratios := plain(self, steps, generator)).numel())
        return ratios

    monkeypatch.setattr(ChainProposal, "propose", propose)
    data = np.random.default_rng(0).normal(size=(40, 1))
    model = SteadyStateBVAR(data, lags=1, steady_state_mean=0, steady_state_sd=1)
    stream = getattr(model, objective)((0.2, 0.5, 1.0), 0)
    error = failure(lambda: stream.with_gradients() if scored else stream)
    assert error.effort == meter.work + sum(draws)


def test_a_normal_mixed_model_counts_the_fit_that_it_refuses(monkeypatch):
    meter = Meter()
    watched = meter.watching(Marginal.log_density, lambda self, x: x.shape[:-1].numel())
    monkeypatch.setattr(Marginal, "log_density", watched)
    data = pd.DataFrame({"g": np.arange(40) // 5}).assign(y=lambda table: table["g"] ** 2)
    error = failure(MixedModel.from_formula("y ~ (1 | g)", data).log_evidence, ValueError)
    assert error.effort == meter.work > 0


def test_a_mixed_model_of_counts_counts_a_fit_that_breaks_off(monkeypatch):
    meter = Meter(30)
    for name, size in [
        ("log_marginal", lambda self, theta: theta.shape[:-1].numel()),
        ("_expand", lambda *_: 3),  # A Hessian counts as many evaluations as it has rows.
    ]:
        monkeypatch.setattr(
            NestedProposal, name, meter.watching(getattr(NestedProposal, name), size)
        )
    model = MixedModel([3, 5, 9, 12], effects={"site": list("aabb")}, family="poisson")
    assert failure(model.log_evidence).effort == pytest.approx(meter.work, abs=3)
