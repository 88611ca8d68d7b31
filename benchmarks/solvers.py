"""Speed in one process: against CVXPY, and as the problem grows."""

import math
import tracemalloc
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from statistics import mean, median
from typing import Any
from unittest.mock import patch

import numpy as np

import vhetnet
from benchmarks.measure import Ratio, in_memory, middle, require_close, seconds
from vhetnet.bs_agent.solvers import block2
from vhetnet.bs_agent.solvers.block2_conic import ConicBlock2
from vhetnet.common.maths import conic
from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.steering import achieved_by
from vhetnet.coordinator.epoch import converse
from vhetnet.coordinator.session import Session


@cache
def _block2_calls() -> list[tuple[Any, ...]]:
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
    return min(conic.installed(), key=lambda name: sum(_peer_solve(call, name)[0] for call in _block2_calls()[:2]))


def _objective(achieved: Array, targets: Array, penalties: Array) -> float:
    misses = np.maximum([targets[0] - achieved[0], achieved[1] - targets[1]], 0)
    return float((penalties * misses**2).sum() / 2)


def one_block2() -> Iterator[Ratio]:
    theirs: list[float] = []
    ours: dict[float, list[float]] = {_block2_calls()[0][4]: [], block2.TOLERANCE: []}
    for call in _block2_calls()[::4]:
        spent, achieved = _peer_solve(call, peer())
        theirs.append(spent)
        expected = _objective(achieved, call[1][0], call[2][0])
        for gap, times in ours.items():
            solve = partial(block2.solve, call[0], call[1], call[2], call[3], gap)
            times.append(median(seconds(solve) for _ in range(15)))
            found = _objective(solve()[0].achieved[0], call[1][0], call[2][0])
            require_close(found, expected, max(gap, 1e-5) * expected + 1e-8, "Block 2's objective")
    for (gap, times), least in zip(ours.items(), (150, None), strict=True):
        yield Ratio(f"Block 2: {peer()} alone / native, warm, gap {gap:g}", median(theirs), median(times), least=least)


def whole_solves() -> Iterator[Ratio]:
    for method, least, tolerance in (("admm", 100, 0.02), ("centralized", 1000, 2e-3)):
        pairs = []
        for seed in range(3):
            settings = {"method": method, "seed": seed}
            theirs, ours = (
                in_memory(settings | {"solver": peer()}).record,
                [in_memory(settings).record for _ in range(7)],
            )
            require_close(theirs["pf"], ours[0]["pf"], tolerance, f"{method}'s PF")
            pairs.append((theirs["solve_seconds"], median(record["solve_seconds"] for record in ours)))
        yield Ratio(f"{method}: on {peer()} / native", *middle(pairs), least=least)


def price_against_admm() -> Iterator[Ratio]:
    runs = [[in_memory({"method": method, "seed": seed}).record for method in ("price", "admm")] for seed in range(40)]
    require_close(mean(pair[0]["pf"] for pair in runs), mean(pair[1]["pf"] for pair in runs), 0.1, "the mean PF")
    price, admm = (median(pair[n]["solve_seconds"] for pair in runs) for n in range(2))
    yield Ratio("price / admm", price, admm, most=0.1)


def _rounds(variants: list[dict[str, Any]], seeds: int) -> list[tuple[float, float]]:
    """The median seconds and bytes of an ADMM round, for variants that take turns."""
    found: list[list[tuple[float, int]]] = [[] for _ in variants]
    for seed in range(seeds):
        for settings, rounds in zip(variants, found, strict=True):
            timed = in_memory(settings | {"seed": seed}, history=True).history[2:]
            sizes = np.diff([line["wire_bytes"] for line in in_memory(settings | {"seed": seed}, True, True).history])
            rounds += zip([line["seconds"] for line in timed], sizes[1:].tolist(), strict=True)
    return [(median(r[0] for r in rounds), median(r[1] for r in rounds)) for rounds in found]


def antennas() -> Iterator[Ratio]:
    large, small = _rounds([{"haps.antennas": 1024}, {"haps.antennas": 64}], 6)
    yield Ratio("a round: 1,024 HAPS antennas / 64", large[0], small[0], most=1.2)
    yield Ratio("a round's bytes: 1,024 HAPS antennas / 64", large[1], small[1], "B", most=1)


def subcarriers() -> Iterator[Ratio]:
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0, settings={"subcarriers": 64})
    share = np.array(power_dbm) - 10 * math.log10(64)
    for method in ("admm", "price"):
        batches = [vhetnet.solve(channels, power_dbm, noise_dbm, method).record for _ in range(3)]
        alone = [vhetnet.solve([h[..., n] for h in channels], share, noise_dbm, method).record for n in range(64)]
        for found, record in zip(batches[0]["pf_by_subcarrier"], alone, strict=True):
            require_close(found, record["pf"], 0.05, "a subcarrier's PF")
        together, one = (median(record["solve_seconds"] for record in records) for records in (batches, alone))
        yield Ratio(f"{method}: 64 subcarriers / one", together, one, most=25)


def _coordinator_bytes(settings: dict[str, Any]) -> int:
    """The peak of what the coordinator allocates, with the stations' replies played back from a real run."""
    heard: list[Any] = [None]
    given: list[Any] = []

    def recording(*arguments: Any) -> Any:
        given.extend(arguments)
        conversation = converse(*arguments)
        try:
            while True:
                heard.append((yield conversation.send(heard[-1])))
        except StopIteration as end:
            return end.value

    with patch("vhetnet.memory.converse", recording):
        in_memory(settings)
    tracemalloc.start()
    conversation = converse(given[0], given[1], given[2], Session(given[0]))
    with suppress(StopIteration):
        for replies in heard:
            conversation.send(replies)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def stations() -> Iterator[Ratio]:
    variants: list[dict[str, Any]] = [{"macro.count": 49}, {}]
    many, few = _rounds(variants, 3)
    yield Ratio("a round: 50 stations / 5", many[0], few[0], most=12)
    sizes = [_coordinator_bytes(settings) for settings in variants]
    yield Ratio("coordinator's working memory: 50 stations / 5", sizes[0], sizes[1], "kB", most=12)
