"""The survey: cheap evaluations far from the top, which look for a higher hill.

There are three kinds, in this order.

1. Line scans, along each axis on which the answer lies on a bound or the top is level.
2. Probes of the widest gaps between all the points.
3. *Leads*, which follow up a hint of another hill. A far gradient that points away from the known
   top is followed by Newton's method. Without gradients, a lead goes either where a GP for the
   whole box gives a higher value the best chance, or where another hill would explain far values.

A probe that may be as high as the top is read further. If it is higher, the search moves there.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from botorch_boop.engine.policy import Proposal
from botorch_boop.models.arrays import distance2
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.training import train
from botorch_boop.models.peak.tuning import DEFAULT
from botorch_boop.models.quadratic.regression import newton_step
from botorch_boop.models.scales import LONG_STEP, SIGNIFICANT
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search import tuning
from botorch_boop.search.line_scan import line_scans
from botorch_boop.search.local.base import LocalModel
from botorch_boop.search.local.tracker import Fit
from botorch_boop.stopping import EarlyStopping, GradientGoal


class Survey:
    """The probes that are still due.

    Attributes:
        is_open: Whether any is.
    """

    def __init__(self, fit: Fit, model: LocalModel, rng: np.random.Generator) -> None:
        self._fit, self._data, self._space = fit, fit.snapshot.data, fit.snapshot.space
        self._hill, self._best = model.hill, model.progress.best
        self._due = line_scans(fit, model)
        self._candidates, self._gaps_left = self._data.X[:0], 0
        if not self._due:
            self._plan(rng)
        self.is_open = bool(self._due) or len(self._candidates) > 0

    def propose(self, pending: ndarray) -> Proposal | None:
        """The next probe, unless all that are due are under way."""
        X = self._candidates
        if self._gaps_left > 0 and len(X):
            return self._probe(X[_gaps(X, np.vstack([self._data.X, pending])).argmax()])
        return next((each for each in self._due if not self._space.is_among(each.x, pending)), None)

    def _plan(self, rng: np.random.Generator) -> None:
        data, hill, d = self._data, self._hill, self._data.X.shape[1]
        reasons, surveyed = self._fit.snapshot.reasons, self._fit.snapshot.during(Phase.SURVEY)
        probes = [each for each in reasons if each.phase == Phase.SURVEY and each.axis is None]
        gaps = sum(each.lead is None for each in probes)
        # Leads that were followed from far below this top were chosen for another hill's shape.
        tops = [each.expected.best_f for each in probes if each.expected and each.lead is not None]
        followed = sum(not top < hill.top - hill.depth for top in tops)
        self._fall = hill.fall(data.X)
        stderr = np.hypot(np.where(np.isnan(data.stderr), hill.noise, data.stderr), hill.top_sd)
        # The least and the most that each value may lie below the top; NaN where there is none.
        drop = np.where(data.has_value, hill.top - data.value, np.nan)
        self._drop, self._deepest = (drop + side * SIGNIFICANT * stderr for side in (-1, 1))
        uneven = not self._is_concave()
        X = self._random_points(rng)
        hiding = X[self._hiding(X)[0] < tuning.SHARPNESS[-1]]
        elsewhere, filled = self._from_elsewhere(hiding)
        self._surveyed = surveyed | elsewhere
        wanted = max(0, tuning.count(tuning.GAPS[uneven], d) - gaps)
        self._gaps_left = wanted - filled
        followed = followed + elsewhere.sum() - min(filled, wanted)
        if self._gaps_left > 0:
            self._candidates = hiding
        if not len(self._candidates) and followed < self._leads_allowed(uneven):
            if data.has_gradient[self._surveyed].any():
                self._due = [
                    each
                    for each in self._gradient_leads()
                    if not self._space.is_among(each.x, data.X)
                ]
            else:  # The two guesses fail on different hills, so they take turns.
                first, second = (self._hopeful_leads, self._explaining_leads)[:: (-1) ** followed]
                self._due = first(X, uneven, rng) or second(X, uneven, rng)

    def _from_elsewhere(self, candidates: ndarray) -> tuple[ndarray, int]:
        """Which evaluations of unknown phase count as probes, and how many of them filled gaps.

        They are those that went far away after the top had been reached.
        """
        data, depth = self._data, self._hill.depth
        later = np.cumsum(self._fall < depth) > 0
        far = ~self._fit.snapshot.ours & later & (self._fall > DEFAULT.near**2 * depth)
        if not far.any() or not len(candidates):
            return far, 0
        widest = _gaps(candidates, data.X).max()
        filled = [_gaps(data.X[[row]], data.X[:row]) for row in np.flatnonzero(far)]
        return far, int(np.sum(np.array(filled) > tuning.FILLED_GAP * widest))

    def _leads_allowed(self, uneven: bool) -> int:
        """More are allowed for each far probe that came up high. A long flank or a plateau also
        leaves room for hills, but its probes stay low."""
        near_top = self._deepest < DEFAULT.near**2 * self._hill.depth
        high = near_top & (self._fall > tuning.SHARPNESS[-1] * self._deepest.clip(self._hill.depth))
        return tuning.count(tuning.LEADS[uneven], int((high & self._surveyed).sum()))

    def _is_concave(self) -> bool:
        """Whether all far points fit one concave hill.

        Along a ray from its top, such a hill falls at least linearly. It also lies under each of
        its tangent planes.
        """
        data, hill = self._data, self._hill
        far = self._fall > DEFAULT.near**2 * hill.depth
        if (self._deepest < hill.depth * (self._fall / hill.depth) ** tuning.CONCAVE)[far].any():
            return False
        rows = far & data.has_gradient
        home = self._best - data.X[rows]
        noise = np.sqrt(np.square(data.gradient_stderr[rows] * home).sum(1))
        tangent = (data.gradient[rows] * home).sum(1) + SIGNIFICANT * noise
        return bool((tangent > np.nan_to_num(self._drop[rows]).clip(0)).all())

    def _random_points(self, rng: np.random.Generator) -> ndarray:
        """Points away from the top: anywhere, and about the highest far values."""
        data, hill, d = self._data, self._hill, self._data.X.shape[1]
        away = np.flatnonzero(data.has_value & (self._fall > hill.depth))
        leads = data.X[away[np.argsort(-data.value[away], kind="stable")[: tuning.LEADS_AT_ONCE]]]
        anywhere = rng.random((tuning.SURVEY_CANDIDATES, d))
        X = np.vstack([anywhere, _about(leads, tuning.LEAD_SPREADS[0], rng)])
        X = X[hill.fall(X) > hill.depth]
        X = self._feasible(X)
        if data.failed.any() and len(X):  # Where a failure is nearest, another is likely.
            X = X[~data.failed[distance2(X, data.X).argmin(1)]]
        return X

    def _feasible(self, X: ndarray) -> ndarray:
        constraints, lattice = self._space.constraints, self._space.lattice
        X = X if lattice is None else lattice.rounded(X)
        return X if constraints is None else X[constraints.allow(X)]

    def _hiding(self, X: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """How narrow a hill as high as the known one must be, to have gone unseen at each point.

        It must lie below every value, as in the method of Piyavskii and Shubert. The results are
        how sharply it would have to curve, over ours; how well it would then explain the values
        that are too high for ours; and the row of the value that it touches.
        """
        data, hill = self._data, self._hill
        rows = np.flatnonzero(data.has_value & (self._fall > hill.depth))
        if not len(rows):
            return np.zeros(len(X)), np.zeros(len(X)), np.zeros(len(X), dtype=int)
        root = np.linalg.cholesky(hill.metric)
        drop = (hill.top - data.value[rows]).clip(self._fit.tolerance, DEFAULT.cliff * hill.depth)
        ratios = 2 * drop / distance2(X @ root, data.X[rows] @ root)
        sharpness = ratios.max(1)
        weights = (1 - drop / self._fall[rows]).clip(0)
        explained = (ratios / sharpness.clip(tuning.BROADEST)[:, None]) ** (1 / tuning.EXPLAINED)
        return sharpness, explained @ weights, rows[ratios.argmax(1)]

    def _hopeful_leads(self, X: ndarray, uneven: bool, _: np.random.Generator) -> list[Proposal]:
        """Probes where a GP for the whole box gives the best chance of a higher value."""
        data, hill = self._data.without_gradients(), self._hill
        sharpness, _explained, touched = self._hiding(X)
        possible = np.flatnonzero(sharpness < tuning.SHARPNESS[-1])
        away = data.has_value & (self._fall > hill.depth)
        if not len(possible) or not away.any():
            return []
        d, depth = X.shape[1], max(hill.depth, np.median(hill.top - data.value[away]))
        box = TrustRegion.of(self._best, tuning.BOX_UNIT * np.eye(d), np.zeros(d), hill.top, depth)
        # A stencil's legs lie too close to its base to tell this model anything more.
        apart = np.array([not reason.leg for reason in self._fit.snapshot.reasons])
        belief = train(data.rows(data.has_value & apart), box, tuning.BOX_GP)[0].at(X[possible])
        chance = ndtr((belief.mean - hill.top) / belief.variance**0.5)
        order = np.argsort(-chance, kind="stable")[: tuning.LEADS_AT_ONCE]
        hopeful = possible[order[chance[order] > tuning.CHANCE[uneven]]]
        return [self._probe(X[i], int(touched[i])) for i in hopeful]

    def _explaining_leads(
        self, X: ndarray, uneven: bool, rng: np.random.Generator
    ) -> list[Proposal]:
        """Probes where a hill could hide that would explain the most values."""
        for spread in tuning.LEAD_SPREADS:
            X = self._feasible(X[self._hill.fall(X) > tuning.APART * self._hill.depth])
            sharpness, explained, touched = self._hiding(X)
            order = np.argsort(-explained, kind="stable")
            order = order[sharpness[order] < tuning.SHARPNESS[uneven]][: tuning.LEADS_AT_ONCE]
            if not len(order):
                return []
            best = [self._probe(X[i], int(touched[i])) for i in order]
            X = np.vstack([X[order], _about(X[order], spread, rng)])
        return best

    def _gradient_leads(self) -> list[Proposal]:
        """A Newton step from each far gradient that may lead higher, the highest first."""
        snapshot, data, hill = self._fit.snapshot, self._data, self._hill
        parents = {
            row: reason.lead
            for row, reason in enumerate(snapshot.reasons)
            if reason.phase == Phase.SURVEY and reason.lead is not None
        }
        scanned = np.array([reason.axis is not None for reason in snapshot.reasons])
        open_ = data.has_gradient & snapshot.during(Phase.DESIGN, Phase.SURVEY) & ~scanned
        open_[[*parents.values()]] = False
        ranked = []
        for row in np.flatnonzero(open_ & (self._fall > hill.depth)).tolist():
            H = self._lead_curvature(row, parents.get(row))
            step = newton_step(data.X[row], data.gradient[row], H, 1.0) - data.X[row]
            gain = data.gradient[row] @ step - step @ H @ step / 2
            hopeless = tuning.HOPE * gain < self._drop[row] + self._fit.tolerance
            homeward = hill.fall(data.X[row] + step) < tuning.HOMEWARD**2 * self._fall[row]
            if hopeless or homeward or _chain(row, parents) >= tuning.LONGEST_LEAD:
                continue
            step *= LONG_STEP / max(np.abs(step).max(), LONG_STEP)
            # Near a lead's own top, only its value can tell.
            probe = self._probe((data.X[row] + step).clip(0, 1), row, gain < hill.depth)
            ranked.append((-data.value[row] if data.has_value[row] else gain - hill.top, probe))
        return [probe for _, probe in sorted(ranked, key=lambda each: np.nan_to_num(each[0]))]

    def _lead_curvature(self, row: int, parent: int | None) -> ndarray:
        """The curvature for a lead: the known top's, rescaled by what the last step showed."""
        data, metric = self._data, self._hill.metric
        if parent is None or not data.has_gradient[parent]:
            return metric
        last = data.X[row] - data.X[parent]
        if (length2 := last @ metric @ last) < tuning.AS_GOOD * self._fit.tolerance:
            return metric
        ratio = (data.gradient[parent] - data.gradient[row]) @ last / length2
        return metric * np.clip(ratio, *tuning.LEAD_CURVATURES)

    def _probe(self, x: ndarray, lead: int | None = None, needs_value: bool = False) -> Proposal:
        hill, top = self._hill, float(np.nan_to_num(self._hill.top))
        stderr = max(tuning.PROBE_STDERR * self._fit.tolerance, hill.top_sd, hill.level_sd)
        goal = GradientGoal(needs_value=needs_value or not self._data.values_come_late)
        best_f = None if math.isnan(hill.top) else top + hill.level
        reason = Reason(Phase.SURVEY, Expectation(top, 0.0, top), lead=lead)
        return Proposal(x, reason, EarlyStopping(best_f, tolerance=stderr, gradient_goal=goal))


def _gaps(X: ndarray, points: ndarray) -> ndarray:
    """How wide a gap between the `points` a probe at each of `X` would fill."""
    inward = tuning.INWARD * X.shape[1] ** 0.5 * np.minimum(X, 1 - X).min(1)
    return np.minimum(distance2(points, X).min(0) ** 0.5, inward)


def _about(X: ndarray, spread: float, rng: np.random.Generator) -> ndarray:
    near = X + spread * rng.normal(size=(DEFAULT.candidates, *X.shape))
    return near.reshape(-1, X.shape[1]).clip(0, 1)


def _chain(row: int, parents: dict[int, int]) -> int:
    """How many steps led to this row."""
    return 1 + _chain(parents[row], parents) if row in parents else 0
