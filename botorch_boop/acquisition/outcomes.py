"""Outcome constraints: a `PeakGP` for the objective, in a list with models of other outcomes.

The points that are *safe*, which is to say probably feasible, make an ordinary constraint on the
parameters. The `PeakGP` is fitted again within it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import torch
from botorch.acquisition.logei import qLogProbabilityOfFeasibility
from botorch.acquisition.objective import (
    ConstrainedMCObjective,
    GenericMCObjective,
    MCAcquisitionObjective,
)
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model, ModelList
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import get_sampler
from linear_operator.utils.cholesky import psd_safe_cholesky
from numpy import ndarray
from torch import Tensor

from botorch_boop.models.constraints import Constraints, Vectorised
from botorch_boop.models.errors import MeaninglessError
from botorch_boop.models.peak import inputs
from botorch_boop.models.peak.local import Hyperparameters, LocalGP
from botorch_boop.models.peak.model import PeakGP, local_gp
from botorch_boop.models.peak.summit import SOLVER_STEP
from botorch_boop.models.scales import JITTER
from botorch_boop.threads import limited_threads

OutcomeConstraints: TypeAlias = Sequence[Callable[[Tensor], Tensor]]

# A safe point is this many sds inside each constraint, and so meets it 95 times in 100.
_SAFE = 1.645
# The constraints' moments come from this many fixed quasi-random draws.
_DRAWS = 128


def members(model: Model) -> list[Model]:
    return list(model.models) if isinstance(model, ModelList) else [model]


def unpacked(
    objective: MCAcquisitionObjective | None, constraints: OutcomeConstraints | None
) -> tuple[MCAcquisitionObjective | None, OutcomeConstraints]:
    """BoTorch's older form holds the constraints inside the objective."""
    if isinstance(objective, ConstrainedMCObjective):
        return GenericMCObjective(objective.objective), constraints or objective.constraints
    return objective, constraints or []


@torch.no_grad()
def objective_of(model: Model, objective: MCAcquisitionObjective | None) -> tuple[int, int]:
    """Which of the `members` it follows, and whether it rises (1) or falls (−1) with that one."""
    models = members(model)
    peaks = [i for i, each in enumerate(models) if isinstance(each, PeakGP)]
    if not peaks:
        raise UnsupportedError(
            "RegretReduction needs the peak and its rivals, which a PeakGP has and a "
            f"{type(models[0]).__name__} has not; use qLogCostAwareEI"
        )
    if objective is None:
        if len(peaks) > 1:
            raise MeaninglessError("pass an objective, to say which PeakGP is to be maximised")
        return peaks[0], 1
    X = models[peaks[0]].train_X[:, None]
    Y = model.posterior(X).mean[None]
    value, steps = objective(Y, X=X), torch.diag(Y.std(1).flatten().nan_to_num() + Y.abs().max())
    rises = torch.stack([objective(Y + step, X=X) - value for step in steps]).flatten(1)
    moving = rises.ne(0).any(1).nonzero()[:, 0].tolist()
    firsts = np.cumsum([0] + [each.num_outputs for each in models])
    index = next((i for i in peaks if moving == [firsts[i]]), None)
    is_of_x = not torch.equal(objective(Y, X=X.roll(1, 0)), value)
    if index is None or is_of_x or len(signs := rises[moving[0]].sign().unique()) > 1:
        raise MeaninglessError(
            "the objective must pick out the output of one PeakGP, whose top is what it models. "
            "Fit that PeakGP to the objective's own values, or use qLogCostAwareEI"
        )
    return index, int(signs.item())


@torch.no_grad()
def _needed(model: Model, top: PeakGP, constraints: OutcomeConstraints) -> list[int]:
    """The outputs to draw. The objective's is dear, and the constraints seldom read it."""
    Y, outputs = model.posterior(top.train_X[:, None]).mean[None], list(range(model.num_outputs))
    models = members(model)
    own = sum(each.num_outputs for each in models[: models.index(top)])
    blind = Y.index_fill(-1, torch.tensor(own, device=Y.device), 0.0)
    is_read = not all(torch.equal(each(Y), each(blind)) for each in constraints)
    return outputs if is_read or len(outputs) == 1 else outputs[:own] + outputs[own + 1 :]


class Outcomes:
    """What a list of models says of constraints, each of which is met where it is at most 0.

    Attributes:
        local: The objective's model among the safe points; or None if no evaluated point is more
            likely feasible than not.
        likeliest: The evaluated point that is furthest inside them.
        stakes: For each constraint, the regret that its margin of safety costs.
    """

    def __init__(self, model: Model, top: PeakGP, constraints: OutcomeConstraints) -> None:
        self._top, self._constraints = top, constraints
        self._model, self._outputs = model, _needed(model, top, constraints)
        self._samplers: dict[int, MCSampler] = {}
        self._seeker: qLogProbabilityOfFeasibility | None = None
        X = top.train_X[top.train_Y[:, 0].isfinite()]
        if (own := local_gp(top).region.constraints) is not None:
            X = X[torch.from_numpy(own.at(X.double()).min(1) >= 0)]
        with torch.no_grad():
            inside = self._sds_inside(X).amin(-1)
        self.likeliest, self.local, self.stakes = X[inside.argmax()], None, np.zeros(0)
        if inside.max() > 0:
            # The safe points must have room about one that has been evaluated.
            self._margin = min(_SAFE, inside.max().item() / 2)
            with limited_threads(), torch.no_grad():
                self.local = self._fitted()
                self.stakes = self._stakes(self.local)

    def log_feasibility(self, X: Tensor) -> Tensor:
        """The log probability that each of `... x d` points meets them all."""
        return torch.special.log_ndtr(self._sds_inside(X)).sum(-1)

    def log_chance_of_any(self, X: Tensor, pending: Tensor | None) -> Tensor:
        """That one of `... x q x d` points, or of the pending ones, is feasible."""
        if self._seeker is None:
            self._seeker = qLogProbabilityOfFeasibility(self._model, list(self._constraints))
        self._seeker.set_X_pending(pending)
        return self._seeker(X)

    def information(self, X: Tensor, pending: Tensor | None) -> Tensor:
        """The part of the `stakes` that each of `... x q x d` points would settle, in turn."""
        assert self.local is not None
        peak = self._top.from_unit(self.local.peak).to(X)[None]
        given = [peak[:0] if pending is None else pending.to(X), X, peak]
        draws = self._draws(torch.cat([each.expand(*X.shape[:-2], -1, -1) for each in given], -2))
        centred = (draws - draws.mean(0)).movedim(0, -1).transpose(-2, -3)
        covariance = centred @ centred.mT / _DRAWS
        noise = self._noise.to(X)[:, None, None] * torch.eye(draws.shape[-2] - 1).to(X)
        root = psd_safe_cholesky(covariance[..., :-1, :-1] + noise)
        settled = torch.linalg.solve_triangular(root, covariance[..., :-1, -1:], upper=False)
        shares = settled[..., -X.shape[-2] :, 0].square() / (covariance[..., -1, -1:] + 1e-30)
        return (X.new_tensor(self.stakes)[:, None] * shares).sum(-2)

    def _draws(self, X: Tensor, noisy: bool = False) -> Tensor:
        """`draws x ... x q x k` values of the constraints, at `... x q x d` points."""
        posterior = self._model.posterior(X, self._outputs, noisy)
        if (q := X.shape[-2]) not in self._samplers:
            self._samplers[q] = get_sampler(posterior, torch.Size([_DRAWS]), seed=0)
        drawn = self._samplers[q](posterior)
        outcomes = drawn.new_zeros(*drawn.shape[:-1], self._model.num_outputs)
        outcomes[..., self._outputs] = drawn
        return torch.stack([each(outcomes) for each in self._constraints], -1)

    def _moments(self, X: Tensor, noisy: bool = False) -> tuple[Tensor, Tensor]:
        """Their `... x k` means and sds, at each of `... x d` points."""
        draws = self._draws(X.to(self._top.train_X).unsqueeze(-2), noisy).squeeze(-2)
        return draws.mean(0), (draws.var(0) + 1e-30).sqrt()

    def _sds_inside(self, X: Tensor) -> Tensor:
        mean, sd = self._moments(X)
        return -mean / sd

    @torch.no_grad()
    def _room(self, X: Tensor) -> ndarray:
        mean, sd = self._moments(X)
        return (-mean - self._margin * sd).double().cpu().numpy()

    def _fitted(self) -> LocalGP:
        top, free = self._top, local_gp(self._top)
        own = [] if free.region.constraints is None else free.region.constraints.given
        from_unit, eps = partial(inputs.from_unit, top.bounds), torch.finfo(top.train_X.dtype).eps
        safe = Constraints([*own, Vectorised(self._room)], from_unit, len(free.peak), eps)
        settings = free.reported, free.tolerance, free.tuning, free.seed
        if not safe.allow(np.stack([free.region.center, free.incumbent])).all():
            return LocalGP.fitted(*settings, constraints=safe, lattice=free.region.lattice)
        start = Hyperparameters(free.region.within(safe), free.hyperparameters.score)
        return LocalGP(*settings, start, refit=False)

    def _stakes(self, local: LocalGP) -> ndarray:
        """Each margin, times the objective's slope across its constraint."""
        region, safe, k = local.region, local.region.constraints, len(self._constraints)
        assert safe is not None
        x = self._top.from_unit(local.peak)[None]
        sd, noisy = (self._moments(x, noisy)[1][0].double() for noisy in (False, True))
        self._noise = (noisy.square() - sd.square()).clamp_min(JITTER * noisy.square())
        steps = SOLVER_STEP * np.eye(len(local.peak))
        up, down = (region.from_local(region.to_local(local.peak) + s) for s in (steps, -steps))
        slope = (local.posterior.mean(up) - local.posterior.mean(down)) / (2 * SOLVER_STEP)
        normals = safe.normals(local.peak)[-k:] @ region.jacobian(local.peak)
        prices = (-normals @ slope / (np.square(normals).sum(1) + 1e-300)).clip(0)
        return safe.active(local.peak)[-k:] * prices * self._margin * sd.cpu().numpy()
