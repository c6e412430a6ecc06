import math

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.utils.datasets import SupervisedDataset

from botorch_boop import (
    CostAwareEI,
    HeteroscedasticGP,
    LogCostAwareEI,
    RegretReduction,
    qLogCostAwareEI,
)

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("kind", [CostAwareEI, LogCostAwareEI, qLogCostAwareEI])
def test_input_constructors_learn_effort_from_its_metric(kind):
    X = torch.rand(12, 1, generator=torch.Generator().manual_seed(0)).double()
    y, effort = -(X - 0.5).square(), 100 * (3 * X).exp()
    model = HeteroscedasticGP(X, y, torch.full_like(y, 1e-8))
    data = SupervisedDataset(
        X, torch.cat([effort, y], 1), feature_names=["x"], outcome_names=["effort", "y"]
    )
    inputs = get_acqf_input_constructor(kind)(model=model, training_data=data, bounds=[(0, 1)])
    assert float(inputs["best_f"]) == pytest.approx(y.max().item(), abs=1e-3)
    assert inputs["cost_model"].log_effort_range.exp().tolist() == pytest.approx(
        [effort.min().item(), effort.max().item()]
    )
    assert kind(**inputs)(X[:, None]).isfinite().all()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_ax_runs_our_model_and_acquisition(sign, tmp_path):
    ax = pytest.importorskip("ax")
    from botorch_boop.ax import generation_strategy

    client = ax.Client(random_seed=0)
    client.configure_experiment([ax.RangeParameterConfig("x", (0.0, 5.0), "float")])
    client.configure_optimization(objective="y" if sign > 0 else "-y")
    client.configure_tracking_metrics(["effort"])
    client.set_generation_strategy(strategy := generation_strategy(initial_trials=4, seed=0))
    efforts = []
    for _ in range(4):
        for index, point in client.get_next_trials(
            2
        ).items():  # The first is pending for the second.
            gap = (point["x"] - 2) ** 2
            efforts.append(100 + 900 * math.exp(-gap))
            effort = (efforts[-1], 0.0) if sign > 0 else efforts[-1]
            client.complete_trial(index, {"y": (-sign * gap, 0.01), "effort": effort})
    acquisition = strategy.adapter.generator._acquisition.acqf
    assert isinstance(acquisition, qLogCostAwareEI)
    assert HeteroscedasticGP in {type(module) for module in acquisition.model.modules()}
    assert acquisition.cost_model.log_effort_range.exp().tolist() == pytest.approx(
        [min(efforts[:6]), max(efforts[:6])]
    )
    assert client.get_best_parameterization(use_model_predictions=False)[0]["x"] == pytest.approx(
        2, abs=0.15
    )
    client.save_to_json_file(str(tmp_path / "client.json"))
    assert ax.Client.load_from_json_file(str(tmp_path / "client.json")).get_next_trials(1)


@pytest.mark.parametrize(("sign", "effort"), [(1, True), (-1, False)])
@pytest.mark.slow
def test_ax_runs_the_searchs_own_model_and_acquisition(sign, effort, tmp_path):
    ax = pytest.importorskip("ax")
    from botorch_boop.ax import generation_strategy

    client = ax.Client(random_seed=0)
    client.configure_experiment([ax.RangeParameterConfig("x", (0.0, 5.0), "float")])
    client.configure_optimization(objective="y" if sign > 0 else "-y")
    if effort:
        client.configure_tracking_metrics(["effort"])
    client.set_generation_strategy(strategy := generation_strategy(seed=0, peak=True))
    for _ in range(6):
        for index, point in client.get_next_trials(2).items():
            metrics = {"y": (-sign * 5 * (point["x"] - 2) ** 2, 0.01)}
            client.complete_trial(index, metrics | ({"effort": 100.0} if effort else {}))
    acquisition = strategy.adapter.generator._acquisition.acqf
    assert isinstance(acquisition, RegretReduction)
    assert acquisition.model.peak.item() == pytest.approx(2, abs=0.1)
    for x in (2.0, 2.5):
        mean, sem = client.predict([{"x": x}])[0]["y"]
        assert (mean, sem < 0.5) == (pytest.approx(-sign * 5 * (x - 2) ** 2, abs=0.2), True)
    assert client.get_best_parameterization()[0]["x"] == pytest.approx(2, abs=0.5)
    client.save_to_json_file(str(tmp_path / "client.json"))
    assert ax.Client.load_from_json_file(str(tmp_path / "client.json")).get_next_trials(1)


@pytest.mark.parametrize("peak", [False, True])
@pytest.mark.slow
def test_ax_takes_a_metric_without_an_error(peak):
    ax = pytest.importorskip("ax")
    from botorch_boop.ax import generation_strategy

    client = ax.Client(random_seed=0)
    client.configure_experiment([ax.RangeParameterConfig("x", (0.0, 5.0), "float")])
    client.configure_optimization(objective="-y")
    client.configure_tracking_metrics(["effort"])
    client.set_generation_strategy(generation_strategy(seed=0, peak=peak))
    for _ in range(8):
        ((index, point),) = client.get_next_trials(1).items()
        client.complete_trial(index, {"y": (point["x"] - 2) ** 2, "effort": 100 + point["x"]})
    assert client.predict([{"x": 2.0}])[0]["y"][0] == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("kind", ["parameter", "outcome"])
@pytest.mark.slow
@pytest.mark.rate(0.9)
def test_constraints_reach_the_peak(kind, tmp_path):
    ax = pytest.importorskip("ax")
    from botorch_boop.ax import generation_strategy

    client, on_parameters = ax.Client(random_seed=0), kind == "parameter"
    parameters = [ax.RangeParameterConfig(name, (0.0, 5.0), "float") for name in "ab"]
    client.configure_experiment(parameters, ["a + b <= 4"] if on_parameters else None)
    client.configure_optimization("-y", None if on_parameters else ["total <= 4"])
    client.set_generation_strategy(strategy := generation_strategy(seed=0, peak=True))
    for _ in range(8):
        for index, point in client.get_next_trials(2).items():
            a, b = point["a"], point["b"]
            total = {} if on_parameters else {"total": (a + b, 0.01)}
            client.complete_trial(index, {"y": ((a - 3) ** 2 + (b - 3) ** 2, 0.01), **total})
    peak = strategy.adapter.generator._acquisition.acqf.peak
    assert peak.tolist() == pytest.approx([2, 2], abs=0.15)
    client.save_to_json_file(str(tmp_path / "client.json"))
    assert ax.Client.load_from_json_file(str(tmp_path / "client.json")).get_next_trials(1)
