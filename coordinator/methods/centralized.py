"""`centralized`, `compressed` and `centralized-rzf`: collect the channels, solve alone, and send the beams."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.wire.messages import Beams, Disclose, Message, Mixing, Offsets
from vhetnet.common.wire.rounding import TargetSteps, steps_of_a_solve
from vhetnet.coordinator.epoch.solve import ALL_LANES, MethodRounds, Solve
from vhetnet.coordinator.methods.disclosed import Disclosed
from vhetnet.coordinator.pricing.elasticity import scatter
from vhetnet.coordinator.solvers import mixing
from vhetnet.coordinator.solvers.fixed_point import Allowance, Found, settle, unsolved
from vhetnet.coordinator.solvers.joint import JointNetwork
from vhetnet.coordinator.solvers.joint_design import design
from vhetnet.coordinator.solvers.sparse_network import SparseNetwork
from vhetnet.coordinator.solvers.targets_reply import reply_for

SCA_TOLERANCE = 1e-5
SCA_STEPS = 200
LOOSER_FOR_A_CHOICE = 10
"""A factor on the tolerance, while the rates serve only to choose whom each site carries."""


class Breakdown(Exception):
    """The native solver has lost all its digits."""


class Chosen(NamedTuple):
    beams: Array  # (lanes, rows, users), for the dense network
    prices: Array | None = None  # the logarithms of those that gave the beams, if the fixed point found them all


def solve(solve: Solve) -> MethodRounds:
    solve.round = 1
    if not solve.scenario.cooperation.is_full:
        yield from _solve_sparsely(solve)
    elif (bits := solve.quantizer.bits) is None:
        yield from _solve_densely(solve)
    elif solve.scenario.method == "compressed":
        yield from _solve_for_targets(solve, steps_of_a_solve(bits, solve.problem.layers, len(solve.problem.members)))
    else:
        yield from _solve_in_columns(solve)
    solve.log_round("centralized", lambda: {**solve.counters})


def zero_force(solve: Solve) -> MethodRounds:
    solve.round = 1
    try:
        disclosed = yield from _in_columns(solve, reduce=False)
        if solve.scenario.cooperation.is_full:
            beams, sinr = disclosed.dense.feasible(disclosed.joint_zero_forcing())
            for_stations = disclosed.of_dense(beams)
        else:
            beams, sinr = _zero_force_within_backhaul(solve, disclosed.sparse)
            for_stations = disclosed.of_sparse(beams)
    finally:
        solve.carriage.cut_short()
    solve.best.offer(ALL_LANES, sinr)
    yield _beams_in_columns(solve, for_stations)
    solve.log_round("centralized")


def _zero_force_within_backhaul(solve: Solve, network: SparseNetwork) -> tuple[Array, Array]:
    """The beams and their SINR, after the last choice of the links that the backhaul can carry."""
    while True:
        beams, sinr = network.zero_forcing(solve.problem.layers / len(solve.problem.members)).feasible()
        if not solve.carriage.is_final:
            solve.carriage.note(network.link_signals(beams), sinr)
        if not solve.carriage.tighten_until_changed():
            return beams, sinr
        network.carry(solve.carriage.links)


def _in_columns(solve: Solve, reduce: bool) -> Generator[Message, list[Any], Disclosed]:
    """Collect the channels. Under `quantize` they and the beams are rounded by columns, which counts as CSI error."""
    error = solve.quantizer.column_error
    return Disclosed(solve.problem, (yield Disclose(coded=error > 0)), reduce, rounding=2 * error)


def _beams_in_columns(solve: Solve, for_stations: Iterable[Array]) -> list[Beams]:
    return [Beams(beams=solve.quantizer.columns(own)) for own in for_stations]


def _solve_densely(solve: Solve) -> MethodRounds:
    disclosed = Disclosed(solve.problem, (yield Disclose()), reduce=True)
    yield _replies(solve, disclosed, _optimize(solve, disclosed))


def _solve_in_columns(solve: Solve) -> MethodRounds:
    disclosed = yield from _in_columns(solve, reduce=True)
    yield _beams_in_columns(solve, disclosed.of_dense(_optimize(solve, disclosed).beams))


def _solve_for_targets(solve: Solve, steps: TargetSteps) -> MethodRounds:
    """Design on rounded factors, and send each station the leakage that the others will cancel."""
    disclosed = Disclosed(solve.problem, (yield Disclose(stations=len(solve.problem.members))), reduce=True)
    try:
        with _watching_digits():
            found = _fixed_point(solve, disclosed.dense)
            prices, shares, offsets = reply_for(disclosed.dense, solve.problem.objective, found.best_prices, steps)
    except Breakdown:
        solve.warnings.append(
            "The joint design broke down on the rounded channels, so it was made again without `quantize`. That took "
            "a second round, and more bytes."
        )
        solve.round, solve.limits.reached = 2, None
        yield from _solve_densely(solve)
        return
    solve.best.offer(ALL_LANES, found.sinr)
    posted = {share: solve.quantizer.prices(prices * [[share], [1]]) for share in set(shares)}
    yield [Offsets(prices=posted[share], offsets=own) for share, own in zip(shares, offsets, strict=True)]


def _solve_sparsely(solve: Solve) -> MethodRounds:
    try:
        disclosed = yield from _in_columns(solve, reduce=True)
        with _watching_digits():
            network = disclosed.sparse
            found = _fixed_point(solve, network) if solve.carriage.is_final else _within_backhaul(solve, network)
        if np.isfinite(found.score).all():  # unless there was no time for a step on the last choice
            solve.best.offer(ALL_LANES, found.sinr)
            yield _beams_in_columns(solve, disclosed.of_sparse(found.beams))
    except Breakdown:
        solve.limits.reached = "degraded"
        solve.warnings.append(
            "The joint design broke down, so each station sends local zero-forcing. Check the channels' units."
        )
    finally:
        solve.carriage.cut_short()


def _within_backhaul(solve: Solve, network: SparseNetwork) -> Found:
    """Design with every link first, and then anew after each choice of the links that the backhaul can carry."""
    carriage, goal, allowance = solve.carriage, solve.problem.goal, _allowance(solve)
    tolerance, allowance.tolerance = allowance.tolerance, LOOSER_FOR_A_CHOICE * allowance.tolerance
    found = design(network, goal, None, allowance, most_starts=1).found
    while not carriage.is_final and allowance.left() > 0:
        carriage.note(network.link_signals(found.beams), found.sinr)
        if carriage.tighten():
            network.carry(carriage.links)
            found = unsolved(network, found.prices)
        if carriage.is_final:
            allowance.tolerance, found.settled[:] = tolerance, False
        found = settle(network, goal, found, allowance, allowance.max_steps)
    _note_ending(solve, found, allowance)
    return found


@contextmanager
def _watching_digits() -> Iterator[None]:
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            yield
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise Breakdown from error


def _optimize(solve: Solve, disclosed: Disclosed) -> Chosen:
    """The best of local zero-forcing and of every step of the solver."""
    beams, sinr = disclosed.dense.feasible(disclosed.local_zero_forcing())
    solve.best.offer(ALL_LANES, sinr)
    solve.counters["solver_steps"] = 0
    if solve.scenario.solver == "native":
        try:
            with _watching_digits():
                found = _fixed_point(solve, disclosed.dense)
            if (better := solve.best.offer(ALL_LANES, found.sinr).better).all():
                return Chosen(found.beams, found.best_prices)
            return Chosen(np.where(better[:, None, None], found.beams, beams))
        except Breakdown:
            solve.fallbacks += 1
    return _by_sca(solve, disclosed, beams)


def _allowance(solve: Solve) -> Allowance:
    settings = solve.scenario.centralized
    return Allowance(settings.tolerance, settings.max_steps, solve.limits.deadline)


def _fixed_point(solve: Solve, network: JointNetwork) -> Found:
    prices, allowance = solve.warm_start.prices, _allowance(solve)
    solve.warm_start.clear()
    found, starts = design(network, solve.problem.goal, prices, allowance, solve.scenario.centralized.starts)
    if starts > 1:
        solve.counters["starts"] = starts
    _note_ending(solve, found, allowance)
    if not solve.floor_out_of_reach.any():
        solve.warm_start.prices = found.prices
    return found


def _note_ending(solve: Solve, found: Found, allowance: Allowance) -> None:
    solve.counters["solver_steps"] = allowance.steps
    solve.floor_out_of_reach = found.settled & ~solve.problem.goal.meets_floor(found.score)
    if not found.settled.all():
        solve.limits.must_stop(allowance.steps, allowance.max_steps)  # notes which of the two limits it was


def _by_sca(solve: Solve, disclosed: Disclosed, best: Array) -> Chosen:
    """The paper's benchmark from joint zero-forcing: lane by lane, or on all at once if they share the band."""
    from vhetnet.coordinator.solvers.sca import joint_steps

    problem, goal = solve.problem, solve.problem.goal
    spread = np.broadcast_to(scatter(goal.objective, problem.weights.shape), problem.weights.shape)
    start, _ = disclosed.dense.feasible(disclosed.joint_zero_forcing() * np.sqrt(spread)[:, None])
    for lanes in np.split(np.arange(problem.lanes), 1 if goal.objective.band.shared else problem.lanes):
        network, previous = disclosed.dense.lanes(lanes), np.inf
        for steps, found in enumerate(joint_steps(network, goal, start[lanes], solve.scenario.solver), 1):
            solve.counters["solver_steps"] += 1
            beams, sinr = network.feasible(found)
            _, (objective, *_), better = solve.best.offer(lanes, sinr)
            best[lanes[better]] = beams[better]
            if abs(objective - previous) <= SCA_TOLERANCE * goal.worth(sinr, network.weights)[0]:
                solve.floor_out_of_reach[lanes] = ~solve.best.meets_floor[lanes]
                break
            if solve.limits.must_stop(steps, SCA_STEPS):
                break
            previous = objective
    return Chosen(best)


def _replies(solve: Solve, disclosed: Disclosed, chosen: Chosen) -> list[Message]:
    """Each station's beams; in the shorter form where that exists, is shorter, and the station's agent knows it."""
    scenario, mix = solve.scenario, None
    takers = [
        scenario.method == "compressed" and member.revision >= 1 and mixing.is_shorter(member.rank, scenario.layers)
        for member in solve.problem.members
    ]
    if any(takers) and chosen.prices is not None and disclosed.dense.coherence is None:
        mix = mixing.mix_for(disclosed.dense, chosen.beams, chosen.prices, takers, solve.quantizer)
    return [
        Mixing(diagonal=mix.diagonal, upper=mix.upper, scales=mix.scales[:, station])
        if mix is not None and takers[station]
        else Beams(beams=solve.quantizer.rounded(beams))
        for station, beams in enumerate(disclosed.of_dense(chosen.beams))
    ]
