"""What `PeakGP`'s `state_dict` holds: its data, and all that was fitted to them."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from botorch_boop.models.peak.inputs import Training
from botorch_boop.models.peak.local import Hyperparameters, LocalGP
from botorch_boop.models.peak.region import TrustRegion

_REGION = ("center", "axes", "bend", "top", "depth")
KEYS = (*Training._fields, *_REGION, "score", "tolerance", "seed")


def saved(training: Training, local: LocalGP) -> dict[str, Tensor]:
    region, score = local.hyperparameters
    fitted = [*(getattr(region, name) for name in _REGION), score, local.tolerance]
    tensors = [torch.tensor(each, dtype=torch.float64) for each in fitted]
    return dict(zip(KEYS, [*training, *tensors, torch.tensor(local.seed)], strict=True))


def loaded(state: Mapping[str, Tensor]) -> tuple[Training, Hyperparameters, float, int]:
    """The data, the hyperparameters, the tolerance and the seed."""
    training = Training(*(state[name].detach().clone() for name in Training._fields))
    center, axes, bend, top, depth, score = (
        state[name].double().cpu().numpy().copy() for name in (*_REGION, "score")
    )
    region = TrustRegion.of(center, axes, bend, float(top), float(depth))
    hyperparameters = Hyperparameters(region, score)
    return training, hyperparameters, float(state["tolerance"]), int(state["seed"])
