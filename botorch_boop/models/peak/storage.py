"""What `PeakGP`'s `state_dict` holds: its data, and all that was fitted to them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping

import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from botorch_boop.models.peak.fit import rescaled
from botorch_boop.models.peak.inputs import Training
from botorch_boop.models.peak.local import Hyperparameters, LocalGP
from botorch_boop.models.peak.region import TrustRegion

_REGION = ("center", "axes", "bend", "top", "depth")
_HINDSIGHT = ("offset", "excess")
KEYS = (*Training._fields, *_REGION, "score", "tolerance", *_HINDSIGHT, "seed")
# Commit 48df43b saved only these.
REQUIRED = tuple(name for name in KEYS if name not in ("train_seeds", *_HINDSIGHT))
# Through `PeakGP`, and two frames of torch's.
_TO_THE_CALLER = 5


def saved(training: Training, local: LocalGP) -> dict[str, Tensor]:
    region, score = local.hyperparameters
    fitted = [*(getattr(region, name) for name in _REGION), score, local.tolerance]
    fitted += [getattr(local.reported, name) for name in _HINDSIGHT]
    tensors = [torch.tensor(each, dtype=torch.float64) for each in fitted]
    return dict(zip(KEYS, [*training, *tensors, torch.tensor(local.seed)], strict=True))


def loaded(state: Mapping[str, Tensor], own: Training, local: LocalGP) -> tuple[Training, LocalGP]:
    """What a model with these data and this fit becomes, when it loads a `state`."""
    unknown = torch.full_like(state["train_Y"], math.nan, dtype=torch.float64)
    stored = Training(*(state.get(name, unknown).detach().clone() for name in Training._fields))
    if not own.has_more_than(stored):
        if not (len(own.train_X) == len(stored.train_X) and own.begins_with(stored)):
            warnings.warn(
                f"a PeakGP's state_dict holds its data, so its {len(stored.train_X)} points "
                f"replace this model's {len(own.train_X)}. To keep those, do not load it",
                InputDataWarning,
                stacklevel=_TO_THE_CALLER,
            )
        return stored.like(own.train_X), _fit(state, stored, local)
    if not own.begins_with(stored):  # The values were rescaled, say, so the fit is no guide.
        return own, local
    # The region is the one that all the points gave. To carry the old one on doubles the regret.
    score = state["score"].double().cpu().numpy()
    start = Hyperparameters(
        local.region, rescaled(score, local.region.depth / state["depth"].item())
    )
    return own, LocalGP(local.reported, local.tolerance, local.tuning, local.seed, start)


def _fit(state: Mapping[str, Tensor], training: Training, like: LocalGP) -> LocalGP:
    """The stored one, with the prior and the constraints of the model `like`."""
    fitted = {
        name: state[name].double().cpu().numpy().copy()
        for name in (*_REGION, "score", *_HINDSIGHT)
        if name in state
    }
    center, axes, bend, top, depth = (fitted[name] for name in _REGION)
    region = TrustRegion.of(center, axes, bend, float(top), float(depth))
    region = region.like(like.region)
    data = training.estimates()._replace(**{k: fitted[k] for k in _HINDSIGHT if k in fitted})
    tolerance, seed = float(state["tolerance"]), int(state["seed"])
    start = Hyperparameters(region, fitted["score"])
    return LocalGP(data, tolerance, like.tuning, seed, start, refit=False)
