"""The native solvers against CVXPY, in one process."""

import time
from collections.abc import Iterator
from functools import cache, partial
from statistics import mean, median
from typing import Any
from unittest.mock import patch

import numpy as np

import vhetnet
from benchmarks.measure import Ratio, in_memory, middle, pf_of, require_close, seconds
from vhetnet.bs_agent.solvers import block2
from vhetnet.bs_agent.solvers.block2_conic import ConicBlock2
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths import conic
from vhetnet.common.maths.steering import achieved_by

CALLS = 50


@cache
def block2_calls() -> list[tuple[Any, ...]]:
    """The arguments of every Block 2 solve in a real run, after the first round."""
    with patch.object(block2, "solve", wraps=block2.solve) as spy:
        in_memory({})
    return [call.args for call in spy.call_args_list[5:]]


def _peer_solve(call: tuple[Any, ...], solver: str) -> tuple[float, Array]:
    channel, targets, penalties, *_ = call
    model = ConicBlock2(channel.matrix[0], channel.error[0])
    beams = model.solve(targets[0], penalties[0], solver)
    return model.problem.solver_stats.solve_time, achieved_by(channel, beams[None])[0]


@cache
def peer() -> str:
    """The faster of ECOS and Clarabel."""
    return min(conic.installed(), key=lambda name: sum(_peer_solve(call, name)[0] for call in block2_calls()[:2]))


def _objective(achieved: Array, targets: Array, penalties: Array) -> float:
    misses = np.maximum([targets[0] - achieved[0], achieved[1] - targets[1]], 0)
    return float((penalties * misses**2).sum() / 2)


def one_block2() -> Iterator[Ratio]:
    theirs: list[float] = []
    ours: dict[float, list[float]] = {block2_calls()[0][4]: [], block2.TOLERANCE: []}
    for call in block2_calls()[::4]:
        spent, achieved = _peer_solve(call, peer())
        theirs.append(spent)
        expected = _objective(achieved, call[1][0], call[2][0])
        for gap, times in ours.items():
            solve = partial(block2.solve, call[0], call[1], call[2], call[3], gap)
            times.append(median(seconds(solve) for _ in range(15)))
            found = _objective(solve()[0].achieved[0], call[1][0], call[2][0])
            require_close(found, expected, max(gap, 1e-5) * expected + 1e-8, "Block 2's objective")
    for gap, times in ours.items():
        yield Ratio(f"Block 2: {peer()} alone / native, warm, gap {gap:g}", median(theirs), median(times))


def whole_solves() -> Iterator[Ratio]:
    for method, tolerance in (("admm", 0.02), ("centralized", 2e-3)):
        pairs = []
        for seed in range(3):
            settings = {"method": method, "seed": seed}
            theirs, ours = (
                in_memory(settings | {"solver": peer()}).record,
                [in_memory(settings).record for _ in range(7)],
            )
            require_close(pf_of(theirs), pf_of(ours[0]), tolerance, f"{method}'s PF")
            pairs.append((theirs["solve_seconds"], median(record["solve_seconds"] for record in ours)))
        yield Ratio(f"{method}: on {peer()} / native", *middle(pairs))


def whole_call() -> Iterator[Ratio]:
    """As in a user's loop over networks, each call has other channels than the one before it."""
    networks = [vhetnet.draw_network(seed) for seed in range(3)]
    in_memory({"method": "centralized", "solver": "ecos", "users": 2})  # so that no timed call imports CVXPY
    looped: list[tuple[float, float]] = []
    for place, network in enumerate(networks):
        started, theirs = time.perf_counter(), vhetnet.solve(*network, "centralized", "ecos")
        spent = time.perf_counter() - started
        require_close(theirs.pf, vhetnet.solve(*network, "centralized").pf, 2e-3, "centralized's PF")
        times = [seconds(partial(vhetnet.solve, *each, "centralized")) for each in networks * CALLS]
        looped.append((spent, median(times[place :: len(networks)])))
    yield Ratio("the whole call of solve(), centralized: on ECOS / native", *middle(looped))


def price_against_admm() -> Iterator[Ratio]:
    runs = [[in_memory({"method": method, "seed": seed}).record for method in ("price", "admm")] for seed in range(40)]
    require_close(mean(pf_of(pair[0]) for pair in runs), mean(pf_of(pair[1]) for pair in runs), 0.1, "the mean PF")
    price, admm = (median(pair[n]["solve_seconds"] for pair in runs) for n in range(2))
    yield Ratio("price / admm", price, admm)
