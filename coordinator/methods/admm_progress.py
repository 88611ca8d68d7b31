"""When the inner and the outer loop of `admm.py` end, by the paper's stopping criteria."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.consensus import Consensus
from vhetnet.coordinator.epoch.solve import Solve
from vhetnet.coordinator.records.epoch_record import RoundDetails

FREEZING_GROWTH = 20
"""A penalty that has grown by this factor holds the variables still, however far they are from the optimum."""
LEAST_GAIN_OF_A_START = 10
"""In units of `objective_tolerance`. A start that gains less has found the optimum where the last one stopped."""
LEAST_OUTER_AGAIN = 8
"""A new start leaves the point where the last one stopped only slowly, so it takes this many outer iterations."""


class Iterate(NamedTuple):
    """The variables of the round before."""

    local: Array
    slack: Array


class AdmmProgress:
    """Where each lane stands, and the paper's stopping criteria for both levels.

    Every array has a row for each lane that is still running. The residuals are those of scaled variables.
    """

    def __init__(self, solve: Solve, lanes: Array, again: bool = False) -> None:
        self._solve, self._settings, self._again = solve, solve.scenario.admm, again
        self.lanes = lanes  # their numbers among all lanes
        self.outer = np.ones(len(lanes), int)  # k
        self._inner = np.zeros(len(lanes), int)  # rounds so far in this outer iteration
        self._last_objective = np.full(len(lanes), np.inf)  # at the end of the outer iteration before
        self._last_slack = np.full((len(lanes), len(solve.problem.members)), np.inf)  # ‖z_b‖ then
        self._slack = self._last_slack  # and at the latest test
        self._first_objective: Array | None = None  # of the first round, by lane number
        self._frozen = np.zeros(solve.problem.lanes, bool)

    def may_go_on(self) -> bool:
        return len(self.lanes) > 0 and not self._solve.limits.must_stop(self._solve.round, self._settings.max_rounds)

    def begin_round(self, variables: Consensus) -> Iterate:
        self._solve.round += 1
        self._inner += 1
        return Iterate(variables.local, variables.slack)

    def inner_criteria(self, variables: Consensus, before: Iterate, proposed: Array, objective: Array) -> Array:
        """A mask of the lanes whose three residuals are below a tolerance that shrinks as 1/k, or are out of rounds."""
        if self._first_objective is None:
            self._first_objective = np.zeros(len(self._frozen))
            self._first_objective[self.lanes] = objective
        scale, step = np.sqrt(variables.weight), variables.delta * variables.penalty[:, 0, 0, 0]
        slack_change = scale * (variables.slack - before.slack)
        residuals = _rms(scale * variables.residual(proposed))
        primal = residuals.max((1, 2))
        block1_dual = step * _rms(slack_change - scale * (variables.local - before.local)).max((1, 2))
        block2_dual = step * _rms(slack_change).max((1, 2))

        def details() -> RoundDetails:
            return {
                "objective": float(objective.mean()),
                "outer": int(self.outer.max()),
                "inner": int(self._inner.max()),
                "penalty": float(variables.penalty.max()),
                "residual": float(primal.max()),
                "residual_sum": float(residuals.sum()) / len(objective),
                "dual_residuals": [float(block1_dual.max()), float(block2_dual.max())],
                "slack": float(_rms(scale * variables.slack).max()),
                "lanes": len(objective),
            }

        counters = self._solve.counters
        counters["outer_iterations"] = max(counters["outer_iterations"], int(self.outer.max()))
        self._solve.log_round("admm", details)
        worst = np.maximum(np.maximum(block1_dual, block2_dual), primal)
        return (worst * self.outer < self._settings.inner_tolerance) | (self._inner >= self._settings.inner_rounds)

    def outer_criteria(self, variables: Consensus, inner_ended: Array, objective: Array) -> tuple[Array, Array]:
        """Masks of the lanes that have converged, and of those where ‖z_b‖ ≥ ω·‖z_b before‖ at every station."""
        solve, settings, slack = self._solve, self._settings, _slack_norms(variables)
        scale = np.maximum(np.abs(objective), solve.problem.weights[self.lanes].sum(1))
        steady = np.abs(objective - self._last_objective) <= settings.objective_tolerance * scale
        if self._again:
            steady &= self.outer >= LEAST_OUTER_AGAIN
        feasible = (slack.max(1) < settings.outer_tolerance) & solve.best.meets_floor[self.lanes]
        self._slack = slack
        assert self._first_objective is not None
        gain = objective - self._first_objective[self.lanes]
        has_grown = variables.penalty[:, 0, 0, 0] > FREEZING_GROWTH * solve.problem.members[0].terms.penalty
        self._frozen[self.lanes] = (has_grown | self._again) & (
            gain > LEAST_GAIN_OF_A_START * settings.objective_tolerance * scale
        )
        return inner_ended & steady & feasible, (slack >= settings.omega * self._last_slack).all(1)

    def frozen_lanes(self) -> Array:
        """The lanes to restart: those that only a very high penalty has stopped, and those whose last restart has
        gained.
        """
        return np.flatnonzero(self._frozen)

    def start_outer_iteration(self, lanes: Lanes, objective: Array) -> None:
        """k ← k + 1, after `outer_criteria`."""
        self.outer[lanes] += 1
        self._inner[lanes] = 0
        self._last_objective[lanes], self._last_slack[lanes] = objective[lanes], self._slack[lanes]

    def keep_lanes(self, lanes: Lanes) -> None:
        self.lanes, self.outer, self._inner = self.lanes[lanes], self.outer[lanes], self._inner[lanes]
        self._last_objective, self._last_slack = self._last_objective[lanes], self._last_slack[lanes]


def _slack_norms(variables: Consensus) -> Array:
    """‖z_b‖, (lanes, stations)."""
    return _rms(np.sqrt(variables.weight) * variables.slack).max(2)


def _rms(scaled: Array) -> Array:
    return np.sqrt(np.vecdot(scaled, scaled) / scaled.shape[-1])
