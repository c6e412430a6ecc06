"""The predictive paths of posterior draws, in any units."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence

import pandas as pd
import torch
from scipy.stats import chi2
from torch import Tensor

from estimators._checks import seeded_generator
from estimators.advice import advise
from estimators.bvar.calendar import future_index, periods_a_year
from estimators.bvar.conditions import Conditions, known_changes, read_conditions
from estimators.bvar.edge import Edge
from estimators.bvar.parameters import Parameters, Sample
from estimators.bvar.paths import Future
from estimators.bvar.scenario import meet
from estimators.bvar.tables import quantiles
from estimators.bvar.units import YEARLY, Timeline
from estimators.distributions import standard_normal
from estimators.estimate import DoubtfulEstimateWarning

# Quantiles are taken over about this many paths, so that a median moves by a hundredth of an sd
# at most between seeds; but over no more than the second number of values.
_PATHS, _MOST_VALUES = 64_000, 12_000_000
# About this many numbers are worked on at once.
_CHUNK = 2_000_000
# Missing cells before the ragged edge are not revised by conditions beyond this many rows back.
_LONGEST_EDGE = 24


def timeline_of(model: Sample, horizon: int, past: int = 0) -> Timeline:
    """Simulation starts after the last `lags` complete rows.

    Two years before that are kept, and `past` more rows.
    """
    gaps, year = model.data.isnan().any(1).tolist(), periods_a_year(model.index) or 0
    # Yearly units need the cells of this year and the last, so any gap there is simulated too.
    recent = range(max(model.lags, len(gaps) - 2 * year + 1), len(gaps))
    start = next((row for row in recent if gaps[row]), len(gaps))
    start = min(start, len(gaps) - _ragged_rows(model))
    while any(gaps[start - model.lags : start]) and len(gaps) - start < _LONGEST_EDGE:
        start -= 1
    first = max(0, start - 2 * max(year, 4) - past)
    blank = model.data.new_full((horizon, len(model.names)), torch.nan)
    data, levels = (torch.cat([each[first:], blank]) for each in (model.data, model.levels))
    index = model.index[first:].append(future_index(model.index, horizon))
    return Timeline(index, start - first, data, levels, model.transforms)


def _ragged_rows(model: Sample) -> int:
    return int(model.data.isnan().any(1).flip(0).cumprod(0).sum())


class Simulation:
    """The future of some draws over a `horizon`, at `terms` that are `horizon x q`.

    Its views can reach `past` rows further back than they otherwise need.
    """

    def __init__(
        self,
        draws: Parameters,
        terms: Tensor,
        conditions: Conditions | None,
        shocks: Sequence[str] | None,
        seed: int,
        past: int = 0,
    ) -> None:
        model, self.horizon = draws.model, len(terms)
        self.timeline = timeline = timeline_of(model, self.horizon, past)
        self._known = known_changes(timeline)
        self._edge = timeline.data[timeline.start : -self.horizon]
        self._wanted = read_conditions(conditions, timeline, self.horizon)
        self._allowed = draws.among_shocks(shocks)
        self._generator = seeded_generator(seed, terms.device)
        self._ragged = _ragged_rows(model)

        rows = len(self._edge) + model.lags
        terms = torch.cat([model.deterministic[-rows:], terms])
        if (terms == terms[0]).all():  # Then one column serves all the periods.
            steady_state = (draws.steady_state @ terms[:1].mT).expand(-1, -1, len(terms))
        else:
            steady_state = draws.steady_state @ terms.mT
        recent = (draws.filled(rows) - steady_state[..., :rows].mT)[:, : model.lags]
        scales = draws.scales(len(self._edge), self.horizon, self._generator)
        parts = draws.coefficients, draws.impact, recent, steady_state[..., model.lags :], scales
        self.future = Future(*parts)

    def labels(self, units: str) -> pd.Index:
        """The ragged rows and the future, or the calendar years that they fall in."""
        labels, first = self.timeline.labels(units), -self._ragged - self.horizon
        if units not in YEARLY:
            return labels[first:]
        if (labels := labels[labels >= self.timeline.index[first].year]).empty:
            raise ValueError(f"a horizon of {self.horizon} completes no calendar year")
        return labels

    def quantiles(self, units: str, levels: Sequence[float]) -> pd.DataFrame:
        """The forecast. A long one is made a few series at a time, from the same shocks."""
        (draws, n, steps), names = self.future.steady_state.shape, list(self.timeline.transforms)
        size, tables = max(1, _MOST_VALUES // (draws * steps)), []
        for chosen in (range(first, min(n, first + size)) for first in range(0, n, size)):
            axes = {"series": [names[j] for j in chosen], "date": self.labels(units)}
            tables.append(quantiles(self.values(units, True, series=chosen), levels, **axes))
        return pd.concat(tables)

    def values(
        self, units: str, smooth: bool, past: int = 0, series: Sequence[int] | None = None
    ) -> Tensor:
        """`paths x series x dates`, from `past` periods before the `labels`.

        There is a path for each draw; or if `smooth`, several antithetic pairs.
        """
        count, (draws, n, steps) = len(self.labels(units)) + past, self.future.steady_state.shape
        pairs = min(_PATHS / draws, _MOST_VALUES / (draws * n * steps)) / 2 if smooth else 0
        repeats, chosen, misses = max(1, 2 * math.floor(pairs)), series or range(n), []
        values, done = torch.empty(0), 0
        for future, noise in self._chunks(repeats):
            _, noise, missed = self._met(future, noise)
            paths = future.paths(noise)
            views = [self._exact(paths[:, j], j, units, missed)[..., -count:] for j in chosen]
            part = torch.stack(views, 2).flatten(0, 1)
            values = values if done else part.new_empty(draws * repeats, *part.shape[1:])
            values[done : (done := done + len(part))] = part
            misses.append(missed)
        _warn_of_misses(torch.cat(misses))
        for j, each in zip(chosen, values.unbind(1), strict=True):
            if each[:, past:].isnan().all(0).any():
                name = list(self.timeline.transforms)[j]
                _warn(f"some values of {name} are NaN: they need missing cells too far back")
        return values

    def is_released(self, series: int, units: str) -> Tensor:
        """Which of the `labels` have a value already."""
        timeline = self.timeline
        known = timeline.view(timeline.data[timeline.start :, series], series, units)
        return known[-len(self.labels(units)) :].isfinite()

    def plausibility(self) -> pd.Series:
        """By how far the shocks' mean must move."""
        if not (count := sum(len(target.places) for target in self._wanted)):
            raise ValueError("without conditions there is no scenario to judge")
        moves, misses = [], []
        for future, noise in self._chunks(1):
            baseline, scenario, missed = self._met(future, torch.zeros_like(noise))
            misses.append(missed)
            moves.append((scenario - baseline).transpose(0, 1).flatten(1))
        _warn_of_misses(torch.cat(misses))
        size2 = (move := torch.cat(moves)).square().sum(1).cpu()
        return pd.Series(
            {
                "size": float(size2.median().sqrt()),
                "largest_shock": float(move.abs().amax(1).median()),
                "probability": float(chi2.sf(float(size2.median()), count)),
            }
        )

    def _met(self, future: Future, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The noise given what is released; given the conditions too; and which draws miss."""
        edge, every = Edge(future, self._edge), torch.ones_like(self._allowed)
        noise, _ = meet(future, edge, self.timeline, edge.released(noise), self._known, every)
        targets = self._known + self._wanted if self._wanted else []
        return noise, *meet(future, edge, self.timeline, noise, targets, self._allowed)

    def _exact(self, paths: Tensor, series: int, units: str, missed: Tensor) -> Tensor:
        """A view in which what is known or imposed has no rounding error."""
        timeline, known = self.timeline, self.timeline.data[self.timeline.start :, series]
        view = timeline.view(paths.where(known.isnan(), known), series, units)
        for target in self._wanted:
            if (target.series, target.units) == (series, units):
                wanted = timeline.from_state(target.values, series, units)
                view[..., target.places] = view[..., target.places].where(
                    missed[:, None, None], wanted
                )
        return view

    def _chunks(self, repeats: int) -> Iterator[tuple[Future, Tensor]]:
        """A few draws at a time, with antithetic shocks.

        Those do not depend on the conditions, so a scenario has the shocks of its baseline.
        """
        (_, n, steps), generator = self.future.steady_state.shape, self._generator.clone_state()
        targets = sum(len(target.places) for target in self._known + self._wanted)
        columns = repeats + targets + int(self._edge.isnan().sum())
        size = max(1, _CHUNK // (n * len(self.timeline.index) * columns))
        for block in self.future.split(max(1, _CHUNK // (n * steps * repeats))):
            shape = steps, len(block.scales), n, math.ceil(repeats / 2)
            noise = standard_normal(shape, generator)
            noise = torch.cat([noise, -noise], -1)[..., :repeats]
            yield from zip(block.split(size), noise.split(size, 1), strict=True)


def _warn_of_misses(missed: Tensor) -> None:
    if missed.any():
        _warn(
            advise(
                f"{int(missed.sum()):,} of the {len(missed):,} draws cannot meet the conditions, "
                "as their shocks would explode, and they go only as near as they can",
                shocks="allow more shocks",
                periods="impose fewer periods",
            )
        )


def _warn(message: str) -> None:
    warnings.warn(message, DoubtfulEstimateWarning, stacklevel=4)
