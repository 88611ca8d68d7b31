"""The parts that the loops of `admm.py` call: their stopping criteria, the layout of the variables, Blocks 1 and 2."""

from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.consensus import POWER_COLUMN, Consensus, StartingPoint
from vhetnet.common.maths.sinr import LEAKAGE, TINY_SINR, pair, spectral_efficiency
from vhetnet.common.objectives import PF
from vhetnet.common.wire.coded_changes import Changes
from vhetnet.common.wire.messages import GROW, OUTER, Anchor, Message, Move, Moved, Proposal, Report, widened
from vhetnet.coordinator.epoch.solve import Solve
from vhetnet.coordinator.methods.price import PriceIteration
from vhetnet.coordinator.records.epoch_record import RoundDetails
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.solvers import block1

if TYPE_CHECKING:
    from vhetnet.coordinator.solvers.sca import ConicBlock1

LAST_REWEIGHTING = 15
"""The weights are fixed after this outer iteration, as the proof of convergence needs."""
FREEZING_GROWTH = 20
"""A penalty that has grown by this factor holds the variables still, however far they are from the optimum."""
LEAST_GAIN_OF_A_START = 10
"""In units of `objective_tolerance`. A start that gains less has found the optimum where the last one stopped."""
LEAST_OUTER_AGAIN = 8
"""A new start leaves the point where the last one stopped only slowly, so it takes this many outer iterations."""
LEAST_FAR_PRICE = 1e-9
"""The far price of a station that reaches no users but its own, since an anchor must be positive."""
LEAST_SHARE_OF_PRICE = 0.01
LEAST_WEIGHT = 1e-6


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


def stream_weights(solve: Solve, lanes: Array, sinr: Array) -> Array:
    """The weights (lanes, streams) under which ADMM may take each stream for a user.

    A stream gets its share a_k of its user's rate. Then Σ a_k·log(r_k/a_k) lies below log Σ r_k and touches it at these
    SINRs, so whatever raises the first raises the second.
    """
    weights, streams = solve.problem.weights[lanes], solve.problem.objective.streams
    if streams.antennas > 1:
        se = spectral_efficiency(np.maximum(sinr, TINY_SINR))
        weights = weights * se / streams.for_streams(streams.by_user(se))
    return np.maximum(weights, LEAST_WEIGHT)


class AdmmColumns:
    """Maps the columns of the ADMM variables, (lanes, stations, 2, columns), to users.

    With a dense serving map, as in the paper, column u is user u at every station. Otherwise a station has a column
    for its power, and then one for each user that it serves. The power stands in the leakage row, as what a user with
    no channel and an error of 1 would receive, so Blocks 2 and 3 take it as any other variable. Entries with no
    meaning, such as those that pad a station with fewer users, are proposed as 0 and stay there.
    """

    def __init__(self, serving: ServingMap, prices: PriceIteration, lanes: Array, start: StartingPoint) -> None:
        self._serving, self._prices = serving, prices
        self.widths = [len(users) + (not serving.dense) for users in serving.served]
        self.start = start
        """The users' totals where ADMM starts, laid out by `at_stations`."""
        if serving.dense:
            return
        self._station_of_link = np.repeat(np.arange(len(self.widths)), np.subtract(self.widths, 1))
        self._column_of_link = np.concatenate([np.arange(1, width) for width in self.widths])
        leakage_price = start.elasticity / start.interference
        self._leakage_price = np.ones((len(prices.power), serving.users))
        self._leakage_price[lanes] = leakage_price
        self._least_price = LEAST_SHARE_OF_PRICE * self._leakage_price
        # For the power, S = β = 1, and e is its price.
        far_prices = np.maximum(serving.far_prices(leakage_price), LEAST_FAR_PRICE)
        signal, interference = self.at_stations(start.signal), self.at_stations(start.interference)
        self.start = StartingPoint(signal, interference, self.at_stations(start.elasticity, far_prices))

    def achieved(self, lanes: Array) -> Array:
        """Return the last reports as variables."""
        return self._variables(self._prices.achieved[lanes], self._prices.power[lanes])

    def at_stations(self, by_user: Array, for_power: Array | float = 1) -> Array:
        """Lay (lanes, users) out as (lanes, stations, columns). Under a dense map all stations share it as it is."""
        if self._serving.dense:
            return by_user
        values = np.ones((len(by_user), len(self.widths), max(self.widths)))
        values[:, self._station_of_link, self._column_of_link] = by_user[:, self._serving.user_of_link]
        values[:, :, POWER_COLUMN] = for_power
        return values

    def each_station(self, values: Array) -> list[Array]:
        """Split what `at_stations` has laid out, or a stack of such arrays along their second axis."""
        if self._serving.dense:
            return [values] * len(self.widths)
        return [values[..., station, :width] for station, width in enumerate(self.widths)]

    def at_links(self, values: Array) -> Array:
        """From the layout of `at_stations` to (lanes, links)."""
        if self._serving.dense:
            return np.tile(values, len(self.widths))
        return values[:, self._station_of_link, self._column_of_link]

    def solve_block1(
        self, lanes: Array, problem: block1.Block1Problem, solver: Callable[[block1.Block1Problem], Array]
    ) -> Array:
        """Solve Block 1 with a solver that needs a column for each user, as a dense map has.

        Otherwise, merge each user's stations into one, solve that, and share the move out in proportion to 1/ρ. A
        station's power ties its far users together. Each user takes the others' prices to have changed by the same
        factor as its own since the last round. That keeps Block 1 separate by user, and is exact once the prices rest.
        """
        if self._serving.dense:
            return solver(problem)
        serving, last_price = self._serving, self._leakage_price[lanes]
        link_targets, power_target = self._parts(problem.targets)
        link_inverse, power_inverse = self._parts(1 / problem.penalties)
        sums, inverse_penalty = serving.by_user(link_targets), serving.by_user(link_inverse)
        sums[:, LEAKAGE] += serving.far_leakage(power_target)
        inverse_penalty[:, LEAKAGE] += serving.far_leakage(power_inverse * serving.far_prices(last_price)) / last_price
        inverse_penalty[inverse_penalty == 0] = 1  # of a user whom no station serves

        totals = solver(problem._replace(targets=sums[:, None], penalties=1 / inverse_penalty[:, None]))[:, 0]
        gradient = (totals - sums) / inverse_penalty
        self._leakage_price[lanes] = np.maximum(-gradient[:, LEAKAGE], self._least_price[lanes])
        power = power_target - power_inverse * serving.far_prices(-gradient[:, LEAKAGE])
        return self._variables(link_targets + link_inverse * gradient[..., serving.user_of_link], power)

    def _variables(self, by_link: Array, power: Array) -> Array:
        """Lay each link's values (lanes, 2, links) and the powers (lanes, stations) out as variables."""
        if self._serving.dense:
            return by_link.reshape(len(by_link), 2, len(self.widths), -1).swapaxes(1, 2).copy()
        variables = np.zeros((len(power), len(self.widths), 2, max(self.widths)))
        variables.swapaxes(1, 2)[:, :, self._station_of_link, self._column_of_link] = by_link
        variables[:, :, LEAKAGE, POWER_COLUMN] = power
        return variables

    def _parts(self, variables: Array) -> tuple[Array, Array]:
        by_link = variables.swapaxes(1, 2)[:, :, self._station_of_link, self._column_of_link]
        return by_link, variables[:, :, LEAKAGE, POWER_COLUMN]


class WholeValues:
    """s and I travel as floats."""

    def __init__(self, solve: Solve, columns: AdmmColumns) -> None:
        self._rounded, self._widths = solve.quantizer.rounded, columns.widths

    def send(self, lanes: Array, proposed: Array) -> tuple[Array, list[Callable[..., Message]]]:
        """Return the proposal as it will arrive, and each station's request but for its further fields."""
        proposed = widened(self._rounded(proposed))
        return proposed, [partial(Proposal, proposed=self._rounded(own)) for own in _parts(proposed, self._widths)]

    def receive(self, lanes: Array, replies: list[Report]) -> list[Report]:
        return replies


class ChangedValues:
    """Under `quantize`, s and I travel as the changes of their rounded values. `signal` is the anchor's S."""

    def __init__(self, solve: Solve, columns: AdmmColumns, bits: int, lanes: Array, signal: Array) -> None:
        self._serving, self._widths = solve.problem.serving, columns.widths
        by_station = np.broadcast_to(
            signal.reshape(len(lanes), -1, signal.shape[-1]), (len(lanes), len(self._widths), signal.shape[-1])
        )
        self._proposals = Changes(bits, solve.problem.lanes, lanes, by_station)
        self._reports = Changes(bits, solve.problem.lanes, lanes, columns.at_links(signal))

    def send(self, lanes: Array, proposed: Array) -> tuple[Array, list[Callable[..., Message]]]:
        proposed, changes = self._proposals.send(lanes, proposed)
        return proposed, [partial(Move, proposed_change=own) for own in _parts(changes, self._widths)]

    def receive(self, lanes: Array, replies: list[Moved]) -> list[Report]:
        changes = np.concatenate([reply.achieved_change for reply in replies], axis=2)
        achieved = self._serving.by_agent(self._reports.receive_report(lanes, changes))
        return [
            Report.model_construct(achieved=own, fallbacks=reply.fallbacks, power=reply.power)
            for own, reply in zip(achieved, replies, strict=True)
        ]


def _parts(variables: Array, widths: list[int]) -> list[Array]:
    return [variables[:, station, :, :width] for station, width in enumerate(widths)]


class AdmmStations:
    """All stations, as one party that solves Block 2. Both ends go on with the values as they travel."""

    objective: Array
    """The objective of the last round's beams, for each lane that ran in it."""

    def __init__(self, solve: Solve, prices: PriceIteration, progress: AdmmProgress) -> None:
        self._solve, self._prices, self._progress = solve, prices, progress
        totals = prices.feedback(progress.lanes)
        elasticity = stream_weights(solve, progress.lanes, totals.sinr) * PF.elasticity(totals.sinr)
        if solve.problem.goal.least_sinr and solve.round:  # the warm-up has raised the e of the users on the floor
            elasticity = np.maximum(elasticity, totals.elasticity)
        self.start = StartingPoint(totals.signal, totals.interference, elasticity)
        self.columns = AdmmColumns(solve.problem.serving, prices, progress.lanes, self.start)
        self._anchor: Array | None = widened(solve.quantizer.totals(np.stack(self.columns.start, axis=1)))
        self._wire: WholeValues | ChangedValues = WholeValues(solve, self.columns)
        if (bits := solve.quantizer.bits) is not None:
            self._wire = ChangedValues(solve, self.columns, bits, progress.lanes, self._anchor[:, 0])
        self._news = np.zeros(solve.problem.lanes, np.uint8)  # flags that the next proposal carries
        self._new_interference: Array | None = None

    def initial_variables(self, consensus: type[Consensus]) -> Consensus:
        assert self._anchor is not None
        start, terms = StartingPoint(*self._anchor.swapaxes(0, 1)), self._solve.problem.members[0].terms
        return consensus(self.columns.achieved(self._progress.lanes), start, terms.penalty, terms.delta)

    def solve_block2(self, proposed: Array) -> Generator[Message | list[Message], list[Any], tuple[Array, Array]]:
        """Send each station its part of Block 1's answer. Return that as it travelled, and what the beams achieve."""
        lanes = self._progress.lanes
        proposed, requests = self._requests(lanes, proposed)
        self.objective = self._prices.take_in(lanes, self._wire.receive(lanes, (yield requests))).objective
        return proposed, self.columns.achieved(lanes)

    def announce_outer_iteration(self, starting: Array, penalty_grows: Array) -> tuple[Array, Array]:
        """Flag a new outer iteration in the next `Proposal`, and return s, I and β for the new weights.

        Both arguments are masks of the running lanes.
        """
        lanes = self._progress.lanes[starting]
        self._news[lanes] = np.where(penalty_grows[starting], OUTER | GROW, OUTER)
        interference = self.columns.at_stations(self._prices.feedback(lanes).interference).copy()
        interference[self._progress.outer[starting] > LAST_REWEIGHTING] = 0
        self._new_interference = widened(self._solve.quantizer.totals(interference))
        return self.columns.achieved(lanes), self._new_interference

    def _requests(self, lanes: Array, proposed: Array) -> tuple[Array, list[Message]]:
        flags = self._solve.flags(lanes, self._news[lanes])
        anchor, interference = self._anchor, self._new_interference
        self._anchor, self._new_interference, self._news[:] = None, None, 0
        columns, rounded = self.columns, self._solve.quantizer.totals
        if anchor is not None:  # in the first round each station's proposal is what it has achieved
            return proposed, [Anchor(flags=flags, anchor=rounded(own)) for own in columns.each_station(anchor)]
        proposed, requests = self._wire.send(lanes, proposed)
        each = [None] * len(requests) if interference is None else map(rounded, columns.each_station(interference))
        return proposed, [request(flags=flags, interference=own) for request, own in zip(requests, each, strict=True)]


class Block1:
    """Solves Block 1 in closed form, or by the paper's Algorithm 1 if that fails or a conic solver is asked for."""

    def __init__(
        self,
        solve: Solve,
        prices: PriceIteration,
        progress: AdmmProgress,
        stations: AdmmStations,
        propose: Callable[[Consensus, Array], Array] | None,
    ) -> None:
        self._propose = propose
        self._solve, self._prices, self._progress, self._columns = solve, prices, progress, stations.columns
        self._least_interference, self._elasticity, self._weights = np.ones((3, *solve.problem.weights.shape))
        self._elasticity[progress.lanes] = stations.start.elasticity  # the last answer, where the next one starts
        self.start_outer_iteration(slice(None))
        self._first_round = True
        self._conic: ConicBlock1 | None = None

    def start_outer_iteration(self, running: Lanes) -> None:
        """Let β fall to half of what it is now, and no further. Share each user's weight out among its streams."""
        lanes = self._progress.lanes[running]
        totals = self._prices.feedback(lanes)
        self._least_interference[lanes] = np.maximum(1, totals.interference / 2)
        self._weights[lanes] = stream_weights(self._solve, lanes, totals.sinr)

    def solve(self, variables: Consensus) -> Array:
        """The proposed s and I of every station."""
        if self._first_round:  # the initial multipliers make the starting point the answer
            self._first_round = False
            return variables.local
        solve, lanes = self._solve, self._progress.lanes
        problem = block1.Block1Problem(
            variables.block1_targets(),
            variables.inner_penalty,
            self._least_interference[lanes],
            self._weights[lanes],
            solve.problem.goal.aim(solve.problem.weights[lanes]),
        )
        proposed = self._columns.solve_block1(lanes, problem, self._solve_by_user)
        return proposed if self._propose is None else self._propose(variables, proposed)

    def _solve_by_user(self, problem: block1.Block1Problem) -> Array:
        lanes = self._progress.lanes
        if self._solve.scenario.solver == "native":
            proposed, self._elasticity[lanes] = block1.solve(problem, self._elasticity[lanes])
        else:
            proposed = np.full_like(problem.targets, np.nan)
        if not np.isfinite(proposed).all():
            self._fill_in_by_sca(problem, proposed)
        return proposed

    def _fill_in_by_sca(self, problem: block1.Block1Problem, proposed: Array) -> None:
        from vhetnet.coordinator.solvers.sca import ConicBlock1

        solve = self._solve
        self._conic = self._conic or ConicBlock1(problem.targets.shape[1], solve.problem.streams)
        around = pair(*self._prices.feedback(self._progress.lanes)[1:])
        for row in np.flatnonzero(~np.isfinite(proposed).all((1, 2, 3))).tolist():
            proposed[row] = self._conic.solve(problem, row, around[row], solve.scenario.solver)
            if solve.scenario.solver == "native":
                solve.fallbacks += 1
