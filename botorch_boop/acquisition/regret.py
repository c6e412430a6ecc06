"""The search's acquisition function: climb, and then pin the top down from its flanks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_boop.acquisition.costs import Cost, log_cost
from botorch_boop.acquisition.efforts import View, check_efforts, fit_cost
from botorch_boop.acquisition.outcomes import (
    OutcomeConstraints,
    Outcomes,
    members,
    objective_of,
    unpacked,
)
from botorch_boop.doubts import warn
from botorch_boop.models.arrays import in_torch, norm2
from botorch_boop.models.errors import MeaninglessError
from botorch_boop.models.estimates import OWN
from botorch_boop.models.features import stack_features
from botorch_boop.models.peak.local import LocalGP
from botorch_boop.models.peak.misfit import whole_regret
from botorch_boop.models.peak.model import PeakGP, label_of, local_gp
from botorch_boop.models.peak.posterior import Belief
from botorch_boop.models.scales import JITTER

# How fast the log gain falls with the square of how far a point is out of reach. A steeper wall
# would take `optimize_acqf` several times as many steps.
_WALL = 25.0
# Beyond this many reaches the wall grows only as a log, so that points held there can spread out.
_GIVES = 0.7
# How fast it falls with how much too near a point is to a cliff, and with the square of that.
_CLIFF = 30.0, 300.0
# In tolerances: the least sd of an estimate or a belief, so that exact ones divide by no zero.
_LEAST_SD = 1e-4
# Below this many sds, expected improvement cancels in floating point and its asymptote takes over.
_TAIL = 6.0


class RegretReduction(AcquisitionFunction):
    """The log of what an evaluation is expected to gain, for a `PeakGP`.

    While the top is far, the gain is expected improvement. After that it is the fall in the
    model's expected regret,

        Σ_r stake_r · corr(ŷ(x), f(r) − f(peak))²,

    over the maximisers r of draws from the posterior. EI samples at the top, where the slope is nil
    and only great precision tells points apart. This samples the flanks, where a rough estimate
    fixes the top's place. It falls steeply outside the model's region, and near failed points.

    In a batch each point counts for what it adds to the pending ones and to those before it.

    Args:
        model: A `PeakGP`; or a `ModelListGP` or `ModelList` that holds one for the objective, and
            any models for the constraints.
        cost_model: As for `CostAwareEI`. Each point's gain is divided by its own cost.
        X_pending: `m x d` points that are being evaluated.
        objective: As in `qLogNoisyExpectedImprovement`. It must pick out a `PeakGP`'s output.
        constraints: As there: functions of the outcomes, which are at most 0 where a point is
            feasible. Until some point is probably feasible, it seeks one. Later it may evaluate
            infeasible ones, where they tell most about the best feasible one.
        seed: If the model has `train_seeds`, the label that the new and the pending points will
            have. The default is that of its last point.

    Attributes:
        peak, expected_regret, trust_bounds: As in `PeakGP`, but within the `constraints`. The
            `peak` meets each with a probability of 0.95, once the data allow that.

    Example:
        >>> X = torch.linspace(0, 5, 8, dtype=torch.float64).unsqueeze(-1)
        >>> model = PeakGP(X, -3 * (X - 2) ** 2, torch.ones_like(X), torch.tensor([[0.0], [5.0]]))
        >>> acqf = RegretReduction(model)
        >>> bool(acqf(model.peak[None] + 1) > acqf(model.peak[None]))
        True
    """

    _log = True
    X_pending: Tensor | None
    _pending: Tensor | None
    _outcomes: Outcomes | None
    _source: LocalGP | None
    _rivals: Belief
    _given: tuple[Belief, Tensor, Tensor] | None

    def __init__(
        self,
        model: Model,
        cost_model: Cost | None = None,
        X_pending: Tensor | None = None,
        *,
        objective: MCAcquisitionObjective | None = None,
        constraints: OutcomeConstraints | None = None,
        seed: float | None = None,
    ) -> None:
        objective, self._constraints = unpacked(objective, constraints)
        self._index, sign = objective_of(model, objective)
        if sign < 0:
            raise MeaninglessError("a PeakGP models a maximum, so give it the negated values")
        super().__init__(model)
        self.cost_model, self._seed, self._source = cost_model, seed, None
        self.set_X_pending(X_pending)
        self._refresh()

    @classmethod
    def from_efforts(
        cls,
        model: Model,
        train_G: Tensor,
        X_pending: Tensor | None = None,
        **options: Any,
    ) -> RegretReduction:
        """With a cost model, if the `n x 1` efforts of the model's points call for one.

        It learns the effort that a standard error of the usual size takes, so a sampler that
        mixes slowly counts as dear even where it was stopped early. Where that effort hardly
        varies, or is held level because seeds are shared, none is fitted. `options` are the
        other arguments of the class.
        """
        acquisition = cls(model, X_pending=X_pending, **options)
        model, local = acquisition._top, acquisition._local
        check_efforts(train_G, len(model.train_X))
        effort, tuning = train_G.detach().double().cpu().numpy()[:, 0], local.tuning
        X, _, stderr = local.data[:3]
        price = effort * np.maximum(stderr / max(local.noise, _LEAST_SD * local.tolerance), 1) ** 2
        near = local.data.has_value & (effort > 0) & (local.region.radius(X) < tuning.farthest[0])
        rows = np.flatnonzero(near)[-tuning.most_values :]
        if len(rows) <= X.shape[1] + 2 or local.posterior.seeding is not None:
            return acquisition
        # An estimate that was read further than most is dearer, but no worse a bargain.
        rate = effort[rows] * np.maximum(stderr[rows], local.tolerance) ** 2
        if min(np.log(rate).std(), np.log(price[rows]).std()) > tuning.uneven_cost:
            Z = View(model).features_as_chosen(model.train_X)[rows].double()
            acquisition.cost_model = fit_cost(Z, Z.new_tensor(price[rows, None]), briefly=True)
        return acquisition

    @property
    def peak(self) -> Tensor:
        self._refresh()
        if self._outcomes is None or self._outcomes.local is not None:
            return self._top.from_unit(self._local.best)
        warn("no point is known that is likely to be feasible; this is the likeliest")
        return self._outcomes.likeliest

    @property
    def expected_regret(self) -> float:
        self._refresh()
        if self._outcomes is None:
            return self._top.expected_regret
        if self._outcomes.local is None:
            return math.inf
        return whole_regret(self._local) + float(self._outcomes.stakes.sum())

    @property
    def trust_bounds(self) -> Tensor:
        self._refresh()
        if self._is_lost:
            return self._top.bounds.to(self._top.train_X)
        return self._top.from_unit(self._local.region.box(self._local.limits.reach))

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch_shape x q x d` candidates to `batch_shape` values."""
        self._refresh()
        if self._outcomes is not None and self._is_lost:
            return self._outcomes.log_chance_of_any(X, self.X_pending)
        return (worth_of(self, X)() - self._crowding(X)).to(X)

    @property
    def _top(self) -> PeakGP:
        return members(self.model)[self._index]

    @property
    def _is_lost(self) -> bool:
        return self._outcomes is not None and self._outcomes.local is None

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        self._source = None
        super()._load_from_state_dict(*arguments, **options)

    def _refresh(self) -> None:
        """The model may have loaded another state, or `X_pending` have been assigned."""
        is_new = self._source is not local_gp(self._top)
        if is_new:
            self._adopt(local_gp(self._top))
        if is_new or self._pending is not self.X_pending:
            self._take_as_given(self.X_pending)

    def _adopt(self, local: LocalGP) -> None:
        self._source, self._outcomes = local, None
        if self._constraints:
            self._outcomes = Outcomes(self.model, self._top, self._constraints)
            local = self._outcomes.local or local
        self._local, posterior = local, local.posterior
        self._posterior, self._limits = in_torch(posterior), in_torch(local.limits)
        self._floor = (_LEAST_SD * local.tolerance) ** 2
        X, stakes = local.samples.stakes(local.tuning.stakes)
        rivals = posterior.at(np.vstack([local.peak, X]))
        before = posterior.contrast_variance(rivals, posterior.at(local.peak[None]))[1:]
        self._rivals, self._weights = in_torch(rivals), in_torch(stakes / (before + self._floor))

    def _take_as_given(self, pending: Tensor | None) -> None:
        """Take `m x d` points to have come out as expected, so that the next ones differ."""
        local, self._pending = self._local, pending
        U = local.peak[None][:0] if pending is None else self._top.to_unit(pending.detach()).numpy()
        self._pending_Z = in_torch(local.region.to_local(U))
        given = np.vstack([U, self._on_the_seed()])
        given = given[local.region.radius(given) < local.tuning.farthest[0]]
        self._best_f, self._given = local.best_f, None
        if len(given):
            belief = in_torch(local.posterior.at(given))
            root = _root(self._covariance(belief, belief), self._white(in_torch(given), belief))
            whiten = torch.linalg.solve_triangular(root, torch.eye(len(root)).to(root), upper=False)
            self._given = belief, whiten, whiten @ self._posterior.covariance(belief, self._rivals)
            safe = local.region.constraints if self._outcomes else None
            means = belief.mean.numpy()[slice(None) if safe is None else safe.allow(given)]
            self._best_f = float(means.max(initial=self._best_f))

    def _crowding(self, X: Tensor) -> Tensor:
        """Out of reach the model cannot say what one point adds to another, so they keep apart.

        That is where fixed features or constraints may hold them.
        """
        Z = self._posterior.region.to_local(self._top.to_unit(X))
        m, q = len(self._pending_Z), X.shape[-2]
        if m + q == 1:
            return Z.new_zeros(())
        others = torch.cat([self._pending_Z.expand(*Z.shape[:-2], -1, -1), Z], -2)
        gaps = (Z[..., None, :] - others[..., None, :, :]).square().sum(-1)
        each = torch.log1p(1 / (gaps + JITTER)).tril(m - 1).sum(-1)
        outside = ((norm2(Z) + 1e-30).sqrt() / self._limits.reach - 1).clamp(0, 1)
        return (outside * each).sum(-1)

    def _with_constraints(self, gain: Tensor, X: Tensor) -> Tensor:
        """A climb gains only at feasible points. Later, any point may show where those end."""
        if (outcomes := self._outcomes) is None:
            return gain
        if self._local.climbing:
            return gain + outcomes.log_feasibility(X).to(gain)
        if not outcomes.stakes.any():
            return gain
        return gain.logaddexp((outcomes.information(X, self.X_pending).to(gain) + 1e-300).log())

    def _log_gain(
        self, belief: Belief, own: Tensor, white: Tensor, rivals: Tensor | None
    ) -> Tensor:
        """Given the candidates' covariance, their white noise, and that with the rivals."""
        if self._given is not None:
            pending, whiten, settled = self._given
            known = self._covariance(belief, pending) @ whiten.T
            own, rivals = (
                own - known @ known.mT,
                None if rivals is None else rivals - known @ settled,
            )
        # Each point counts for what it adds to those before it, which a Cholesky factor gives.
        root = _root(own, white)
        if rivals is None:
            variance = root.diagonal(dim1=-2, dim2=-1).square() - white
            return self._log_improvement(belief.mean, variance)
        return self._log_information(rivals, root)

    @property
    def _seed_scale(self) -> float:
        """That of the error which the next points share, if it bears on where they should go."""
        local, seeding = self._local, self._local.posterior.seeding
        return 0.0 if seeding is None or local.is_held or local.climbing else seeding.scale

    def _on_the_seed(self) -> np.ndarray:
        """The points that have had the next ones' seed. They count again, as pending ones would."""
        data = self._local.data
        rows = data.seed == label_of(self._top, self._seed)
        return data.X[rows & (data.seed != OWN) & data.has_value & (self._seed_scale > 0)]

    def _covariance(self, a: Belief, b: Belief) -> Tensor:
        """That of two sets of estimates on the next seed, without their white noise."""
        covariance = self._posterior.covariance(a, b)
        if not self._seed_scale:
            return covariance
        shared = self._posterior.likelihood.sharing.between(a.points.Z, b.points.Z)
        return covariance + self._seed_scale**2 * shared

    def _white(self, U: Tensor, belief: Belief) -> Tensor:
        """The variance of the noise that estimates at the points `U` share with no other."""
        posterior, region = self._posterior, self._posterior.region
        noise: Tensor | float = (
            self._seed_scale * posterior.likelihood.sharing.white or self._local.noise
        )
        if math.isnan(self._local.reported.stderr[-1]) and posterior.likelihood.tilt is not None:
            noise = region.depth * posterior.likelihood.noise_at(U - region.center, belief.points.Z)
        rounding = 1e-12 * posterior.region.depth**2 * posterior.kernel.variance(belief.points)
        return (noise / posterior.unwarp(belief.mean)[1]).square() + self._floor + rounding

    def _log_improvement(self, mean: Tensor, variance: Tensor) -> Tensor:
        earlier = mean.cummax(-1).values.roll(1, -1).index_fill(-1, torch.tensor(0), -math.inf)
        sd = variance.clamp_min(self._floor).sqrt()
        u = (mean - earlier.clamp_min(self._best_f)) / sd
        # EI / sd = φ(u) + u Φ(u), which tends to φ(u) / (u² + 3).
        near, far = u.clamp_min(-_TAIL), u.clamp_max(-_TAIL)
        density = (-near.square() / 2).exp() / math.sqrt(2 * math.pi)
        exact = density + near * torch.special.log_ndtr(near).exp()
        tail = (_TAIL**2 - far.square()) / 2 - ((far.square() + 3) / (_TAIL**2 + 3)).log()
        return sd.log() + exact.log() + tail

    def _log_information(self, covariance: Tensor, root: Tensor) -> Tensor:
        contrast = covariance[..., 1:] - covariance[..., :1]
        if root.shape[-1] == 1:
            settled = contrast / root
        else:
            settled = torch.linalg.solve_triangular(root, contrast, upper=False)
        return (settled.square() @ self._weights + 1e-12 * self._local.tolerance).log()

    def _log_cost(self, X: Tensor, belief: Belief) -> Tensor:
        def features() -> Tensor:
            median, stretch = self._posterior.unwarp(belief.mean)
            gap, sd = median - self._local.best_f, stretch * belief.variance.sqrt()
            return stack_features(X.double(), gap, sd)

        cost = self.cost_model
        return X.new_zeros(()) if cost is None else log_cost(cost, X, features)


def worth_of(acquisition: RegretReduction, X: Tensor) -> Callable[[], Tensor]:
    """Its values at `batch_shape x q x d` candidates, given whatever is pending when they are read.

    Most of the work does not depend on that, and is done once.
    """
    posterior, limits = acquisition._posterior, acquisition._limits
    U = acquisition._top.to_unit(X)
    belief, climbing = posterior.at(U), acquisition._local.climbing
    own, white = acquisition._covariance(belief, belief), acquisition._white(U, belief)
    rivals = None if climbing else posterior.covariance(belief, acquisition._rivals)
    excess, cliff = (posterior.region.radius(U) / limits.reach - 1).clamp_min(0), limits.overstep(U)
    wall = _WALL * _GIVES**2 * (excess / _GIVES).square().log1p()
    price = (wall + _CLIFF[0] * cliff + _CLIFF[1] * cliff.square()).sum(-1)
    cost = acquisition._log_cost(X, belief).to(price)

    def worth() -> Tensor:
        acquisition._refresh()
        gain = acquisition._log_gain(belief, own, white, rivals)
        return (acquisition._with_constraints(gain, X) - cost).logsumexp(-1) - price

    return worth


def _root(covariance: Tensor, white: Tensor) -> Tensor:
    """The Cholesky factor of a `covariance` with this `white` noise."""
    if covariance.shape[-1] == 1:
        return (covariance.clamp_min(0) + white[..., None]).sqrt()
    return psd_safe_cholesky(covariance + white.diag_embed())
