"""`centralized`, `compressed` and `centralized-rzf`: collect the channels, solve alone, and send the beams."""

from collections.abc import Callable

import numpy as np

from vhetnet.common.maths.batch import Array, where
from vhetnet.common.maths.steering import error_variance, prepare, zero_forcing
from vhetnet.common.wire.messages import Beams, Disclose, Factor, FullChannel, rounded, widened
from vhetnet.coordinator.solve import Exchange, Solve
from vhetnet.coordinator.solve.floor import FLOOR_TOLERANCE
from vhetnet.coordinator.solvers import joint
from vhetnet.coordinator.solvers.acceleration import Accelerator
from vhetnet.coordinator.solvers.joint import Network

SCA_TOLERANCE = 1e-5
SCA_STEPS = 200


def solve(solve: Solve) -> Exchange:
    yield from _round_trip(solve, _optimize)


def zero_force(solve: Solve) -> Exchange:
    yield from _round_trip(solve, _zero_force)


def _round_trip(solve: Solve, design: Callable[[Solve, Network, list[Array]], Array]) -> Exchange:
    solve.round = 1
    users = solve.scenario.users
    matrices = [_matrix(reply, users) for reply in (yield Disclose())]
    # Beams lie in the span of each channel, so the solvers need no more rows than there are users.
    reduced = [np.linalg.qr(matrix) if matrix.shape[1] > users else (None, matrix) for matrix in matrices]
    factors = [factor for _, factor in reduced]
    errors = [
        error_variance(factor, member.hello.antenna_count, member.terms.csi_error_db if solve.scenario.robust else None)
        for factor, member in zip(factors, solve.problem.members, strict=True)
    ]
    stacked = np.concatenate(factors, axis=1)
    solve.problem.serve(np.asarray(stacked.any(1)))
    rows = [factor.shape[1] for factor in factors]
    starts, owner = np.cumsum([0, *rows[:-1]]), np.repeat(np.arange(len(rows)), rows)
    beams = design(
        solve,
        Network(stacked, np.stack(errors, axis=1), solve.problem.weights, solve.problem.floor, starts, owner),
        factors,
    )
    parts = zip(reduced, np.split(beams, starts[1:], axis=1), strict=True)
    yield [
        Beams(beams=rounded(own if basis is None else basis @ own, solve.scenario.float32)) for (basis, _), own in parts
    ]
    solve.log_round("centralized", lambda: {**solve.counters})


def _matrix(reply: FullChannel | Factor, users: int) -> Array:
    if isinstance(reply, FullChannel):
        return widened(reply.matrix)
    lanes, rank = reply.diagonal.shape
    triangle = np.zeros((lanes, rank, users), complex)
    triangle[:, *np.triu_indices(rank, 1, users)] = reply.upper
    triangle[:, range(rank), range(rank)] = reply.diagonal
    return triangle


def _zero_force(solve: Solve, network: Network, factors: list[Array]) -> Array:
    beams, sinr = network.feasible(joint.joint_zero_forcing(network))
    solve.best.offer(slice(None), sinr)
    return beams


def _optimize(solve: Solve, network: Network, factors: list[Array]) -> Array:
    """The best of local zero-forcing and of every step of the solver."""
    best, sinr = network.feasible(np.concatenate([zero_forcing(prepare(factor)) for factor in factors], axis=1))
    solve.best.offer(slice(None), sinr)
    solve.counters["solver_steps"] = 0
    if solve.scenario.solver != "native":
        _by_sca(solve, network, best)
        return best
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            _by_fixed_point(solve, network, best)
    except (np.linalg.LinAlgError, FloatingPointError):
        solve.fallbacks += 1
        _by_sca(solve, network, best)
    return best


def _by_fixed_point(solve: Solve, network: Network, best: Array) -> None:
    settings, floor = solve.scenario.centralized, solve.floor
    prices = joint.first_prices(network) if solve.warm_start.prices is None else solve.warm_start.prices
    solve.warm_start.clear()
    accelerator = Accelerator(*prices.shape)
    running, part = np.arange(solve.problem.lanes), network
    lanes = where(np.ones(solve.problem.lanes, bool))
    while len(running) and not solve.limits.must_stop(solve.counters["solver_steps"], settings.max_steps):
        solve.counters["solver_steps"] += 1
        current = prices[lanes]
        step = joint.beams_at(part, current)
        peak = np.maximum(step.powers.max(1, keepdims=True), 1e-200)
        objective, better = solve.best.offer(lanes, step.signal / (peak + step.leaked))
        best[running[better]] = (step.beams / np.sqrt(peak)[..., None])[better]
        unmet = floor.update(lanes, step.signal / (1 + step.leaked))
        following, error = joint.next_prices(current, step, part.weights * floor.values[lanes])
        # A floor's multipliers change the map from step to step, which would mislead the accelerator.
        prices[lanes] = following if solve.problem.least_sinr else accelerator.next(current, following, objective)
        settled = (error < settings.tolerance) & (unmet < FLOOR_TOLERANCE) & solve.best.meets_floor[lanes]
        if (done := settled | solve.floor.out_of_reach[lanes].any(1)).any():
            lanes = running = running[~done]
            part = network.lanes(running)
            accelerator.keep(~done)
    if not solve.floor.out_of_reach.any():
        solve.warm_start.prices = prices


def _by_sca(solve: Solve, network: Network, best: Array) -> None:
    """The paper's benchmark, lane by lane, from joint zero-forcing."""
    from vhetnet.coordinator.solvers.sca import joint_steps

    start, _ = network.feasible(joint.joint_zero_forcing(network))
    for lane in range(solve.problem.lanes):
        lanes, previous = np.array([lane]), np.array([np.inf])
        for steps, found in enumerate(joint_steps(network, lane, start[lane], solve.scenario.solver), 1):
            solve.counters["solver_steps"] += 1
            beams, sinr = network.lanes(lanes).feasible(found[None])
            objective, better = solve.best.offer(lanes, sinr)
            best[lanes[better]] = beams[better]
            if abs(objective[0] - previous[0]) <= SCA_TOLERANCE * solve.problem.weights[lane].sum():
                solve.floor.out_of_reach[lane] = ~solve.best.meets_floor[lane] & (sinr[0] < solve.problem.least_sinr)
                break
            if solve.limits.must_stop(steps, SCA_STEPS):
                break
            previous = objective
