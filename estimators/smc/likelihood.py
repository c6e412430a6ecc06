"""The simulated log likelihood of a discretely observed diffusion, as a stream."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import torch

from estimators._checks import Numbers, row_name, seeded_generator, seeded_starts, whole_number
from estimators.advice import advise
from estimators.effort import Charge
from estimators.estimate import DoubtfulEstimateWarning, Estimate, GradientEstimate, Stream
from estimators.smc.diffusion import Diffusion
from estimators.smc.euler import EulerSampler
from estimators.smc.lamperti import Grid, LampertiSampler
from estimators.smc.parameters import Theta, Values, describe, nudged, read_theta
from estimators.smc.pilot import Pilot
from estimators.smc.transitions import Transitions
from estimators.weights import ScoreAverages, WeightAverages

# The fewest draws that give an honest standard error, by proposal.
_FIRST_DRAWS = {"lamperti": 4, "bridge": 32, "pedersen": 512, "exact": 2}
# About this many paths are held at once, over all transitions, or four for each if that is more.
_CHUNK = 2**15
# A transition with no weight after this many draws is given up.
_PATIENCE = 2048
_MOST_SUBSTEPS = 64
# The most that a user may ask for.
_SUBSTEP_LIMIT = 10_000
# The substeps are doubled until the bias is below the first; it is doubted above the second.
_SMALL_BIAS, _LARGE_BIAS = 0.03, 0.1
_LARGE_NOISE = 1.0
# Measuring the bias aims for this standard error, but takes at most this many path steps.
_BIAS_STDERR, _BIAS_STEPS = 0.015, 2**21


class DiffusionLikelihood:
    """An objective for `botorch_boop.maximize`: the log likelihood, given the first observation.

    Calling it as `likelihood(theta, seed)` gives an endless stream of `Estimate`s. `theta` holds
    the free parameters, by name or in the model's order. Effort is the draws per transition. The
    stream's `with_gradients()` follows the same draws at each of d nearby points.

    Args:
        model: A built-in model, or your own `Diffusion`.
        data: N + 1 observations.
        dt: The time between observations, if it is even.
        times: The N + 1 times of the observations, if not.
        fixed: Parameters to hold at given values.
        proposal: `"lamperti"`; or `"bridge"` or `"pedersen"`, the paper's samplers of Euler's
            density; or `"exact"`, which yields one estimate. The default is the first, with two
            exceptions: `"bridge"` if the drift jumps or the diffusion has a kink, and `"exact"`
            if the model has a density that simulation cannot match, as at the support's edge.
        substeps: Steps between observations. By default they are doubled until the bias at a
            rough fit is under 0.03 or within noise.
        first_draws: The effort of the first estimate.

    Example:
        >>> from estimators.smc import ou
        >>> data = ou.simulate([2.0, -3.0, 1.0], 0.5, steps=200, dt=0.1, seed=0)
        >>> likelihood = DiffusionLikelihood(ou, data, dt=0.1, fixed={"gamma": 1.0})
        >>> estimate = next(e for e in likelihood([2.0, -3.0], seed=0) if e.stderr < 0.01)
        >>> abs(estimate.value - likelihood.exact([2.0, -3.0])) < 0.1
        True
    """

    common_seeds = True

    def __init__(
        self,
        model: Diffusion,
        data: Numbers,
        *,
        dt: float | None = None,
        times: Numbers | None = None,
        fixed: Mapping[str, float] | None = None,
        proposal: str | None = None,
        substeps: int | None = None,
        first_draws: int | None = None,
    ) -> None:
        if proposal not in (None, *_FIRST_DRAWS):
            raise ValueError(f"proposal must be one of {', '.join(_FIRST_DRAWS)}, not {proposal!r}")
        fixed = dict(fixed or {})
        if unknown := set(fixed) - set(model.parameters):
            raise ValueError(f"{unknown.pop()} is none of the parameters {list(model.parameters)}")
        self.model = model
        self._data = Transitions.read(model, data, dt, times)
        self._device = self._data.x.device
        self._free = {name: entry for name, entry in model.parameters.items() if name not in fixed}
        self._fixed = read_theta(fixed, {k: model.parameters[k] for k in fixed}, self._device)
        self._grid = Grid(model.support, self._data.x)

        self.proposal = proposal or self._choose_proposal()
        # A short series needs more draws to tell its own variance.
        default = max(_FIRST_DRAWS[self.proposal], min(4096 // len(self._data.dt), 64))
        self._first_draws = whole_number("first_draws", first_draws or default, 2)
        self.substeps = (
            1 if substeps is None else whole_number("substeps", substeps, 1, _SUBSTEP_LIMIT)
        )
        if substeps is None and self.proposal != "exact":
            self.substeps, simulated = self._choose_substeps()
            if proposal is None and model.log_transition is not None:
                error = abs(simulated.value - self.exact(self.rough_fit))
                if simulated.stderr > _LARGE_BIAS or error > _LARGE_BIAS + 2 * simulated.stderr:
                    self.proposal = "exact"
            if self.proposal != "exact" and (
                simulated.stderr > _LARGE_NOISE or self.substeps == _MOST_SUBSTEPS
            ):
                self.bias(self.rough_fit)  # The choice is unproven, and this warns if it is poor.

    def __call__(self, theta: Values, seed: int) -> Stream:
        values, start = self._theta(theta), seeded_starts(seed, self._device)
        return Stream(
            lambda: self._stream(values, self.substeps, start()),
            lambda: self._stream(values, self.substeps, start(), scored=bool(self._free)),
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The free parameters in order. A search matches its bounds to them by name."""
        return tuple(self._free)

    @cached_property
    def rough_fit(self) -> dict[str, float]:
        """The free parameters, by a Gaussian approximation that needs no simulation."""
        return self._pilot().fit() if self._free else {}

    @property
    def limits(self) -> dict[str, tuple[Any, ...]]:
        """The model's own bounds on the free parameters. Most are open, so search them as in
        `maximize(likelihood, likelihood.limits, plausible=likelihood.bounds(width=3))`."""
        return {name: tuple(entry) for name, entry in self._free.items()}

    def bounds(
        self, around: Mapping[str, float] | None = None, width: float = 6.0
    ) -> dict[str, tuple[Any, ...]]:
        """A box of `width` rough standard errors on each side of `around`, or of `rough_fit`."""
        return self._pilot().box(around or self.rough_fit, width)

    def exact(self, theta: Values) -> float:
        """The exact log likelihood, for a model that has a `log_transition`."""
        return self._exact(self._theta(theta))

    def bias(self, theta: Values, seed: int = 0) -> Estimate:
        """Measure how far above the true log likelihood the stream ends up, and warn if far.

        The truth is the exact density if there is one. Otherwise it is extrapolated from a run
        with four times the substeps.
        """
        values, generator = self._theta(theta), seeded_generator(seed, self._device)
        if self.model.log_transition is None:
            coarse = self._measure(values, self.substeps, generator)
            bias = self._extrapolate(coarse, self._measure(values, 4 * self.substeps, generator), 4)
        else:
            bias = self._measure(values, self.substeps, generator)
            bias = bias._replace(value=bias.value - self.exact(theta))
        seen = abs(bias.value) > _LARGE_BIAS + 2 * bias.stderr
        if seen or bias.stderr > 3 * _LARGE_BIAS:
            weights = self._sampler(values).log_weights(32, self.substeps, generator)
            hardest = row_name(int(weights.clamp_min(-1e6).var(0).argmax()) + 1, self._data.labels)
            size = f"{bias.value:+.2g} ± {bias.stderr:.1g}"
            message = (
                advise(
                    f"with {self.substeps} substeps the log likelihood is off by {size}, and "
                    f"noisiest at {hardest}",
                    substeps="use more, unless that value is wild or at the edge of the support",
                )
                if seen
                else f"the simulation is too noisy to show its bias, which is {size}. It is "
                f"noisiest at {hardest}; check whether that value is wild or at the edge of the "
                "support"
            )
            warnings.warn(message, DoubtfulEstimateWarning, stacklevel=2)
        return bias

    def _stream(
        self, theta: Theta, substeps: int, generator: torch.Generator, scored: bool = False
    ) -> Iterator[Any]:
        nearby, steps = nudged(theta, self._free, self.rough_fit) if scored else ([], None)
        if self.proposal == "exact":
            with Charge(lambda: 1):
                estimate = Estimate(self._exact(theta), 0.0, 1)
                changes = [self._exact(each) - estimate.value for each in nearby]
            if steps is None:
                yield estimate
            else:
                gradient = steps.new_tensor(changes) / steps
                yield GradientEstimate(*estimate, gradient, torch.zeros_like(steps).diag())
            return
        sampler, others = self._sampler(theta), [self._sampler(each) for each in nearby]
        averages, scores = WeightAverages(self._data.dt), ScoreAverages()
        chunk, goal, effort = max(4, _CHUNK // len(self._data.dt)), self._first_draws, 0
        with Charge(lambda: effort):
            while True:
                while (draws := min(chunk, goal - effort)) > 0:
                    effort += draws
                    moved = [
                        each.log_weights(draws, substeps, generator.clone_state())
                        for each in others
                    ]
                    averages.add(log_weights := sampler.log_weights(draws, substeps, generator))
                    if steps is not None:
                        scores.add(
                            log_weights, (torch.stack(moved, -1) - log_weights[..., None]) / steps
                        )
                if not (empty := averages.empty()):
                    value, stderr = averages.log_product()
                    estimate = Estimate(sampler.constant + value, stderr, effort)
                    if steps is None:
                        yield estimate
                    else:
                        rises = steps.new_tensor(
                            [each.constant - sampler.constant for each in others]
                        )
                        gradient, covariance = scores.gradient()
                        yield GradientEstimate(*estimate, gradient + rises / steps, covariance)
                elif effort >= _PATIENCE:
                    row = row_name(empty[0] + 1, self._data.labels)
                    raise ValueError(
                        f"none of {effort} paths to {row} has any weight, with {describe(theta)}"
                    )
                goal += goal // 2

    def _exact(self, theta: Theta) -> float:
        if self.model.log_transition is None:
            raise ValueError("this model has no exact transition density")
        data = self._data
        terms = self.model.log_transition(data.start, data.end, data.dt, theta)
        if not terms.isfinite().all():
            row = int((~terms.isfinite()).nonzero()[0])
            raise ValueError(
                f"the log density of {row_name(row + 1, data.labels)} is {float(terms[row])}, "
                f"with {describe(theta)}"
            )
        return float(terms.sum())

    def _sampler(self, theta: Theta) -> EulerSampler | LampertiSampler:
        if self.proposal == "lamperti":
            return LampertiSampler(self.model, self._data, theta, self._grid)
        return EulerSampler(self.model, self._data, theta, guided=self.proposal == "bridge")

    def _choose_proposal(self) -> str:
        sampler = LampertiSampler(self.model, self._data, self._theta(self.rough_fit), self._grid)
        return "lamperti" if sampler.smooth else "bridge"

    def _choose_substeps(self) -> tuple[int, Estimate]:
        """The number of substeps, and the log likelihood that it gives at the rough fit."""
        theta, generator = self._theta(self.rough_fit), seeded_generator(0, self._device)
        substeps = 1 if self.proposal == "lamperti" else 2
        coarse = self._measure(theta, substeps, generator)
        while substeps < _MOST_SUBSTEPS and (substeps < 8 or coarse.stderr < _LARGE_NOISE):
            fine = self._measure(theta, 2 * substeps, generator)
            bias = self._extrapolate(coarse, fine, 2)
            if abs(bias.value) + bias.stderr < _SMALL_BIAS:
                break
            substeps, coarse = 2 * substeps, fine
            if abs(bias.value) < max(_SMALL_BIAS, 2 * bias.stderr):  # Take the safer of the two.
                break
        return substeps, coarse

    def _measure(self, theta: Theta, substeps: int, generator: torch.Generator) -> Estimate:
        most = _BIAS_STEPS / (substeps * len(self._data.dt))
        stream = self._stream(theta, substeps, generator)
        return next(e for e in stream if e.stderr <= _BIAS_STDERR or e.effort >= most)

    def _extrapolate(self, coarse: Estimate, fine: Estimate, ratio: int) -> Estimate:
        """Richardson's estimate of the bias of `coarse`, if `fine` has `ratio` times its steps."""
        order = (LampertiSampler if self.proposal == "lamperti" else EulerSampler).order
        factor = 1 / (1 - ratio**-order)
        stderr = factor * math.hypot(coarse.stderr, fine.stderr)
        return Estimate(factor * (coarse.value - fine.value), stderr, coarse.effort + fine.effort)

    def _pilot(self) -> Pilot:
        return Pilot(self.model, self._data, self._free, self._fixed)

    def _theta(self, values: Values) -> Theta:
        theta = {**read_theta(values, self._free, self._device), **self._fixed}
        self._data.check(self.model, theta)
        return theta
