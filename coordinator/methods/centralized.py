"""`centralized`, `compressed` and `centralized-rzf`: collect the channels, solve alone, and send the beams."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.maths.sinr import spectral_efficiency
from vhetnet.common.wire.messages import Beams, Disclose, Message, Mixing, Offsets
from vhetnet.common.wire.quantizer import OffsetSteps
from vhetnet.coordinator.epoch.solve import ALL_LANES, Exchange, Solve
from vhetnet.coordinator.methods.disclosed import Disclosed
from vhetnet.coordinator.solvers import mixing
from vhetnet.coordinator.solvers.elasticities import scatter
from vhetnet.coordinator.solvers.fixed_point import Allowance, Found, Goal
from vhetnet.coordinator.solvers.joint_design import design
from vhetnet.coordinator.solvers.offsets_design import reply_for

SCA_TOLERANCE = 1e-5
SCA_STEPS = 200


class Chosen(NamedTuple):
    beams: Array  # (lanes, rows, users), for the joint network
    prices: Array | None = None  # the logarithms of those that gave the beams, if the fixed point found them all


def solve(solve: Solve) -> Exchange:
    solve.round = 1
    if (steps := solve.quantizer.offset_steps(solve.problem.streams, len(solve.problem.members))) is not None:
        yield from _solve_on_few_bits(solve, steps)
    else:
        disclosed = Disclosed(solve.problem, (yield Disclose()), reduce=True)
        yield _replies(solve, disclosed, _optimize(solve, disclosed))
    solve.log_round("centralized", lambda: {**solve.counters})


def zero_force(solve: Solve) -> Exchange:
    solve.round = 1
    disclosed = Disclosed(solve.problem, (yield Disclose()), reduce=False)
    beams, sinr = disclosed.feasible_zero_forcing()
    solve.best.offer(ALL_LANES, sinr)
    yield [Beams(beams=solve.quantizer.rounded(own)) for own in beams]
    solve.log_round("centralized")


def _solve_on_few_bits(solve: Solve, steps: OffsetSteps) -> Exchange:
    """Design on rounded factors, and send offsets. If the design breaks down, the stations keep local zero-forcing."""
    disclosed = Disclosed(solve.problem, (yield Disclose(stations=len(solve.problem.members))), reduce=True)
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            found = _fixed_point(solve, disclosed)
            prices, shares, offsets = reply_for(disclosed.network, solve.problem.objective, found.best_prices, steps)
    except (np.linalg.LinAlgError, FloatingPointError):
        solve.fallbacks += 1
        return
    solve.best.offer(ALL_LANES, found.sinr)
    posted = {share: solve.quantizer.prices(prices * [[share], [1]]) for share in set(shares)}
    yield [Offsets(prices=posted[share], offsets=own) for share, own in zip(shares, offsets, strict=True)]


def _optimize(solve: Solve, disclosed: Disclosed) -> Chosen:
    """The best of local zero-forcing and of every step of the solver."""
    beams, sinr = disclosed.network.feasible(disclosed.local_zero_forcing())
    solve.best.offer(ALL_LANES, sinr)
    solve.counters["solver_steps"] = 0
    if solve.scenario.solver == "native":
        try:
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                return _by_fixed_point(solve, disclosed, beams)
        except (np.linalg.LinAlgError, FloatingPointError):
            solve.fallbacks += 1
    return _by_sca(solve, disclosed, beams)


def _by_fixed_point(solve: Solve, disclosed: Disclosed, best: Array) -> Chosen:
    found = _fixed_point(solve, disclosed)
    better = solve.best.offer(ALL_LANES, found.sinr).better
    if better.all():
        return Chosen(found.beams, found.best_prices)
    return Chosen(np.where(better[:, None, None], found.beams, best))


def _fixed_point(solve: Solve, disclosed: Disclosed) -> Found:
    scenario, network, warm = solve.scenario, disclosed.network, solve.warm_start
    settings = scenario.centralized
    prices = warm.prices
    warm.clear()
    goal = Goal(solve.problem.objective, settings.tolerance, solve.problem.least_sinr)
    allowance = Allowance(settings.max_steps, solve.limits.deadline)
    found, solve.floor.out_of_reach, starts = design(network, goal, prices, allowance, settings.starts)

    solve.counters["solver_steps"] = allowance.steps
    if starts > 1:
        solve.counters["starts"] = starts
    if not found.settled.all():
        solve.limits.must_stop(allowance.steps, settings.max_steps)  # notes which of the two limits it was
    if not solve.floor.out_of_reach.any():
        warm.prices = found.prices
    return found


def _by_sca(solve: Solve, disclosed: Disclosed, best: Array) -> Chosen:
    """The paper's benchmark from joint zero-forcing: lane by lane, or on all at once if they share the band."""
    from vhetnet.coordinator.solvers.sca import joint_steps

    problem, goal = solve.problem, solve.problem.objective
    spread = np.broadcast_to(scatter(goal, problem.weights.shape), problem.weights.shape)
    start, _ = disclosed.network.feasible(disclosed.joint_zero_forcing() * np.sqrt(spread)[:, None])
    for lanes in np.split(np.arange(problem.lanes), 1 if goal.band.shared else problem.lanes):
        network, previous = disclosed.network.lanes(lanes), np.inf
        for steps, found in enumerate(joint_steps(network, goal, start[lanes], solve.scenario.solver), 1):
            solve.counters["solver_steps"] += 1
            beams, sinr = network.feasible(found)
            (objective, *_), better = solve.best.offer(lanes, sinr)
            best[lanes[better]] = beams[better]
            worth = goal.utility.worth(goal.rates(spectral_efficiency(sinr)), goal.user_weights(network.weights))[0]
            if abs(objective - previous) <= SCA_TOLERANCE * worth:
                below = (sinr < problem.least_sinr) & (network.weights > 0)
                solve.floor.out_of_reach[lanes] = ~solve.best.meets_floor[lanes, None] & below
                break
            if solve.limits.must_stop(steps, SCA_STEPS):
                break
            previous = objective
    return Chosen(best)


def _replies(solve: Solve, disclosed: Disclosed, chosen: Chosen) -> list[Message]:
    """Each station's beams; in the shorter form where that exists, is shorter, and the station's agent knows it."""
    scenario, mix = solve.scenario, None
    takers = [
        scenario.method == "compressed" and member.revision >= 1 and mixing.is_shorter(member.rank, scenario.streams)
        for member in solve.problem.members
    ]
    if any(takers) and chosen.prices is not None and disclosed.network.coherence is None:
        mix = mixing.mix_for(disclosed.network, chosen.beams, chosen.prices, takers, solve.quantizer)
    return [
        Mixing(diagonal=mix.diagonal, upper=mix.upper, scales=mix.scales[:, station])
        if mix is not None and takers[station]
        else Beams(beams=solve.quantizer.rounded(beams))
        for station, beams in enumerate(disclosed.for_stations(chosen.beams))
    ]
