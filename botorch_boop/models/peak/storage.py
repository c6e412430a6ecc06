"""What `PeakGP`'s `state_dict` holds: its data, and all that was fitted to them."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from botorch_boop.models.peak.inputs import Training
from botorch_boop.models.peak.local import Hyperparameters, LocalGP
from botorch_boop.models.peak.region import TrustRegion

_REGION = ("center", "axes", "bend", "top", "depth")
_HINDSIGHT = ("offset", "excess")
KEYS = (*Training._fields, *_REGION, "score", "tolerance", *_HINDSIGHT, "seed")
# Commit 48df43b saved only these.
REQUIRED = tuple(name for name in KEYS if name not in ("train_seeds", *_HINDSIGHT))


def saved(training: Training, local: LocalGP) -> dict[str, Tensor]:
    region, score = local.hyperparameters
    fitted = [*(getattr(region, name) for name in _REGION), score, local.tolerance]
    fitted += [getattr(local.reported, name) for name in _HINDSIGHT]
    tensors = [torch.tensor(each, dtype=torch.float64) for each in fitted]
    return dict(zip(KEYS, [*training, *tensors, torch.tensor(local.seed)], strict=True))


def loaded(state: Mapping[str, Tensor], like: LocalGP) -> tuple[Training, LocalGP]:
    """The data and their fit, with the prior and the constraints of the model `like`."""
    unknown = torch.full_like(state["train_Y"], math.nan, dtype=torch.float64)
    training = Training(*(state.get(name, unknown).detach().clone() for name in Training._fields))
    fitted = {
        name: state[name].double().cpu().numpy().copy()
        for name in (*_REGION, "score", *_HINDSIGHT)
        if name in state
    }
    center, axes, bend, top, depth = (fitted[name] for name in _REGION)
    region = TrustRegion.of(center, axes, bend, float(top), float(depth))
    region = region.within(like.region.constraints)
    data = training.estimates()._replace(**{k: fitted[k] for k in _HINDSIGHT if k in fitted})
    tolerance, seed = float(state["tolerance"]), int(state["seed"])
    start = Hyperparameters(region, fitted["score"])
    return training, LocalGP(data, tolerance, like.tuning, seed, start, refit=False)
