"""The planner of a search with choices, in which they compete for effort.

Each combination is an arm. The *leader* is the arm whose point is recommended. Another can beat it
in two ways: its own best point may be higher, or its top may lie well above that point. Its own
search settles the second. A *round* settles the first, by evaluating the best points on one seed.
Each evaluation goes where it removes most of the expected regret, for the effort spent there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.reasons import Block, Expectation, Phase, Reason
from botorch_boop.search import tuning
from botorch_boop.search.arms import Arm, Climber
from botorch_boop.search.blocks import latest_block
from botorch_boop.search.comparison import surer
from botorch_boop.search.design import is_flat_everywhere
from botorch_boop.search.penalties import without_penalties
from botorch_boop.search.repeats import Calibration
from botorch_boop.search.standings import Noise, Standing, standings
from botorch_boop.search.step import Errors, Outlook, Step, random_step
from botorch_boop.search.tolerance import Tolerance, resolved
from botorch_boop.search.widening import high_ground
from botorch_boop.stopping import EarlyStopping


class Contest:
    """A `Planner`."""

    def __init__(
        self, arms: Sequence[Arm], tolerance: Tolerance | None, seeds: Seeds, shares: bool
    ) -> None:
        self._arms, self._tolerance = arms, tolerance
        self._seeds, self._shares = seeds, shares

    def __call__(self, snapshot: Snapshot, whole: bool = False) -> Step:
        step = self._step(snapshot, whole)
        return self._step(snapshot, True) if step.ending == "converged" else step

    def _step(self, snapshot: Snapshot, whole: bool) -> Step:
        data, errors = without_penalties(snapshot.data), Errors()
        tolerance = resolved(self._tolerance, data)
        for arm in self._arms:
            if isinstance(arm, Climber):
                arm.follow(snapshot, whole)
        if snapshot.space.is_enumerated:
            calibration = Calibration.of(data._replace(draws=np.full(len(data.X), np.nan)))
            data, errors = calibration.data, Errors(calibration.values.factor)
        if not data.has_value.any():
            return random_step(data)
        snapshot, rng = snapshot._replace(data=data), self._seeds.rng(Use.PLAN, snapshot.rows)
        noise = Noise.of(snapshot, self._arms)
        table = Table(
            standings(self._arms, snapshot, noise, rng), snapshot, tolerance, self._shares, rng
        )
        return table.step(errors._replace(inferred=noise.pooled**0.5))


class Table:
    """The standings, measured against the leader's. Arrays have a row for each.

    Attributes:
        leads, regrets: Draws of how far each best point lies above the leader's, and below its top.
        is_open: Whether each may yet beat the leader by the tolerance.
    """

    def __init__(
        self,
        rows: list[Standing],
        snapshot: Snapshot,
        tolerance: float,
        shares: bool,
        rng: np.random.Generator,
    ) -> None:
        self._rows, self._snapshot = rows, snapshot
        self._tolerance, self._shares = tolerance, shares
        self._leader = int(np.argmax([each.height.mean() - each.height.std() for each in rows]))
        self.leads = self._leads(rng)
        for _ in range(len(rows)):
            # A new leader must be ahead by a fair margin, or a lucky newcomer would be the answer.
            if not (ahead := self.leads.mean(1) - self.leads.std(1) / 2).max() > 0:
                break
            self._leader = int(ahead.argmax())
            self.leads = self._leads(rng)
        self.regrets = np.array([each.regret for each in rows])
        beats = self.leads + self.regrets > tolerance
        beats[self._leader] = False
        self._chances, doubt = beats.mean(1), 1 - tuning.CERTAINTY
        is_decided = beats.any(0).mean() <= doubt
        self.is_open = self._chances > (1 if is_decided else doubt / beats.any(1).sum() / 2)
        self._unknown = [k for k, each in enumerate(rows) if not each.is_known]

    def step(self, errors: Errors) -> Step:
        """`errors` serve where the leader has no model to say better."""
        best, own = self._rows[self._leader].best, self._step_of(self._leader)
        regret = math.inf if self._unknown else _highest(self.leads + self.regrets)
        outlook = Outlook(best, regret, doubt="another choice might yet have been better")
        if own is not None:
            doubt = outlook.doubt if self._has_finished else own.outlook.doubt
            outlook, errors = outlook._replace(floor=own.outlook.floor, doubt=doubt), own.errors
        is_over = self._has_finished and not (self._unknown or self.is_open.any())
        # Any arm's top may lie beyond an open side.
        tops = [each.best for k, each in enumerate(self._rows) if self._step_of(k) is not None]
        high = np.vstack([high_ground(best, self._snapshot.data, self._tolerance), *tops])
        propose = partial(self._propose, regret)
        return Step(propose, outlook, errors, "converged" if is_over else None, high)

    def _leads(self, rng: np.random.Generator) -> ndarray:
        leader, leads = self._rows[self._leader], []
        for each in self._rows:
            lead = each.height - leader.height
            if each.trials and leader.trials and (pairs := each.trials.less(leader.trials)):
                blur = math.hypot(each.blur, leader.blur) * rng.normal(size=len(lead))
                lead = surer(lead, pairs.draws(rng, may_be_less=True) + blur)
            leads.append(lead)
        return np.array(leads)

    def _step_of(self, k: int) -> Step | None:
        arm = self._rows[k].arm
        return arm.step if isinstance(arm, Climber) else None

    @property
    def _has_finished(self) -> bool:
        """Whether the leader's own search has converged; or, of a point, its errors were tested."""
        if isinstance(arm := self._rows[self._leader].arm, Climber):
            is_flat = is_flat_everywhere(arm.snapshot.data)
            return is_flat or (arm.step is not None and arm.step.ending == "converged")
        data = self._snapshot.data
        return bool((arm.holds(data.X) & data.has_value).sum() > tuning.LEAST_FREEDOM)

    def _propose(self, regret: float, pending: Pending, rng: np.random.Generator) -> Proposal:
        k, is_round = self._next(pending)
        arm, own = self._rows[k].arm, self._step_of(self._leader)
        if is_round or not isinstance(arm, Climber):
            return self._entry(k, regret, pending)
        return arm.propose(own and own.outlook.best, self._shares, pending, rng)

    def _next(self, pending: Pending) -> tuple[int, bool]:
        """Whose turn it is, and whether that is for a round."""
        leader, X = self._leader, np.vstack([self._snapshot.data.X, pending.X])
        if self._unknown and not self._has_a_head_start():
            waiting = [k for k in self._unknown if not self._rows[k].arm.holds(pending.X).any()]
            return max(waiting or self._unknown, key=lambda k: self._rows[k].height.mean()), False
        if self._unknown or not self.is_open.any():
            return leader, False
        if (owed := self._owed(pending)) is not None:
            return owed, True
        # The doubt that is left falls about as one over the effort.
        whole, in_rounds = _highest(self.leads + self.regrets), self._during_rounds(pending)
        effort = np.r_[self._snapshot.effort, np.full(len(pending.X), self._snapshot.effort[-1])]
        effort = effort.clip(self._snapshot.effort[self._snapshot.data.has_value].min())
        players, worths = self._players, {}
        for k in players:
            own, others = self._rows[k].arm.holds(X), np.arange(len(self._rows))[:, None] != k
            if self._rows[k].regret.any() and not (k == leader and self._has_finished):
                gain = whole - _highest(self.leads + others * self.regrets)
                worths[k, False] = gain / effort[own & ~in_rounds].sum()
        played = np.any([self._rows[k].arm.holds(X) for k in players], axis=0) & in_rounds
        gain = whole - _highest(self.leads.mean(1, keepdims=True) + self.regrets)
        cost = effort[played].sum() + tuning.LEAST_FREEDOM * len(players) * effort.min()
        if self._shares:
            worths[leader, True] = gain / cost
        else:
            pair = leader, int(np.where(self.is_open, self._chances, -1).argmax())
            worths[max(pair, key=lambda k: self._rows[k].height.std()), True] = gain / cost
        return max(worths, key=lambda turn: worths[turn])

    @property
    def _players(self) -> list[int]:
        """The leader, and then its likeliest challengers."""
        order = np.argsort(-self._chances, kind="stable")
        return [self._leader, *order[self.is_open[order]].tolist()]

    def _has_a_head_start(self) -> bool:
        if not isinstance(arm := self._rows[self._leader].arm, Climber):
            return False
        model = arm.step and arm.step.model
        if not self._rows[self._leader].is_known:
            return True
        is_early = arm.snapshot.rows < tuning.HEAD_START * arm.design.size
        return bool(model and model.progress.climbing and is_early)

    def _during_rounds(self, pending: Pending) -> ndarray:
        reasons = self._snapshot.reasons + pending.reasons
        return np.array([each is not None and each.phase == Phase.CONTEST for each in reasons])

    def _round(self, pending: Pending) -> tuple[Block | None, ndarray]:
        """The block of the latest round, and the points that have had it."""
        reasons = self._snapshot.reasons + pending.reasons
        block = latest_block([each for each in reasons if each and each.phase == Phase.CONTEST])
        rows = [block is not None and each is not None and each.block == block for each in reasons]
        return block, np.vstack([self._snapshot.data.X, pending.X])[rows]

    def _owed(self, pending: Pending) -> int | None:
        """A player that the latest round lacks."""
        block, X = self._round(pending)
        owed = (k for k in self._players if not self._rows[k].arm.holds(X).any())
        return None if block is None else next(owed, None)

    def _entry(self, k: int, regret: float, pending: Pending) -> Proposal:
        """An arm's best point, read half as far as all its earlier entries together."""
        standing, snapshot = self._rows[k], self._snapshot
        own = standing.arm.holds(snapshot.data.X)
        effort = snapshot.effort[own & snapshot.during(Phase.CONTEST)].sum() / 2
        block, X = self._round(pending)
        if block is None or standing.arm.holds(X).any() or block.effort < standing.owed:
            block = Block(effort=float(max(effort, standing.owed)))
        best_f = float(self._rows[self._leader].height.mean())
        mean = float(standing.height.mean()) if standing.is_known else best_f
        expected = Expectation(mean, float(standing.height.std()), best_f, regret)
        reason = Reason(Phase.CONTEST, expected, block=block if self._shares else None)
        stop = EarlyStopping(tolerance=math.inf, min_effort=block.effort)
        return Proposal(standing.best, reason, stop)


def _highest(tops: ndarray) -> float:
    """The mean, over the draws, of the highest of all arms."""
    return float(tops.max(0).mean())
