"""The true PF of a method, had it been stopped after each of its rounds, and what it would have cost by then.

The solve is made a second time for this, so that the scoring touches none of the result's bytes, times or beams.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.sources import source_of
from vhetnet.bs_agent.sources.base import Source
from vhetnet.common.basics.arrays import Array
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.epoch.skeleton import SolveOnce
from vhetnet.coordinator.records.epoch_record import RoundLine
from vhetnet.coordinator.records.result import RunResult, meaningful_pf
from vhetnet.memory import MemoryNetwork, agents_sources
from vhetnet.studies.records import Curve
from vhetnet.studies.statistics import Estimate, estimate

CURVE_COLUMNS = "method", "round", "bytes", "seconds", "pf", "ci_low", "ci_high", "networks"


class MeanPoint(NamedTuple):
    """Means over the networks, after one round."""

    round: int
    bytes: float
    seconds: float
    pf: Estimate
    networks: int

    def cells(self) -> list[object]:
        """Under `CURVE_COLUMNS`, after the method."""
        return [self.round, self.bytes, self.seconds, self.pf.mean, *self.pf.interval, self.networks]


def single_point(result: RunResult, optimization_bytes: int) -> Curve:
    seconds = result.get("backhaul_seconds", 0.0)
    return Curve(round=[result["rounds"]], bytes=[optimization_bytes], seconds=[seconds], pf=[meaningful_pf(result)])


def curve_of(scenario: Scenario, sources: Mapping[str, Source], result: RunResult, first_epoch: int = 0) -> Curve:
    """Of the solve that gave `result`, after the epochs from `first_epoch` on. With one round, it is a single point.

    Every point has the time of the commit in it, as the result has.
    """
    without_deadline = scenario.model_copy(update={"run": scenario.run.model_copy(update={"deadline_s": None})})
    network = MemoryNetwork(without_deadline, agents_sources(scenario, sources), metered=True)
    for epoch in range(first_epoch, result["epoch"]):
        network.epoch(epoch, last=False)
    earlier_bytes, rounds = network.optimization_bytes, result["rounds"]
    points: dict[int, tuple[int, float, float]] = {}

    def score(line: RoundLine) -> None:
        assert isinstance(run.procedure, SolveOnce)
        if rounds > 1 and line["round"] < rounds:
            pf = network.carry_aside(run.procedure.pf_so_far())
            points[line["round"]] = network.optimization_bytes - earlier_bytes, run.backhaul_seconds, pf

    run = network.begin_epoch(result["epoch"], log=score)
    while not run.finished and run.rounds <= rounds:
        turn = network.carry(run.next_round())
        run.take_replies(turn, network.exchange(turn, metered=True))
    end = single_point(result, network.optimization_bytes - earlier_bytes)
    commit_s, has_pf = max(end["seconds"][0] - run.backhaul_seconds, 0), end["pf"] != [None]
    return Curve(
        round=[*points, *end["round"]],
        bytes=[*(size for size, _, _ in points.values()), *end["bytes"]],
        seconds=[*(seconds + commit_s for _, seconds, _ in points.values()), *end["seconds"]],
        pf=[*(pf if has_pf else None for _, _, pf in points.values()), *end["pf"]],
    )


def last_epochs_curve(scenario: Scenario, home: Path | None, result: RunResult) -> Curve:
    """Of a run that has ended, whose channels are opened again."""
    with ExitStack() as stack:
        names = [station.name for station in scenario.stations]
        return curve_of(
            scenario, {name: stack.enter_context(closing(source_of(scenario, name, home))) for name in names}, result
        )


def mean_curve(curves: Sequence[Curve]) -> list[MeanPoint]:
    """A network whose solve has ended stays at its result. So the last point is the mean of the results."""
    if not curves:
        return []
    rounds = np.unique(np.concatenate([curve["round"] for curve in curves]))
    rounds = rounds[rounds >= max(curve["round"][0] for curve in curves)]
    by_round = np.transpose([_after(rounds, curve) for curve in curves])
    return [
        MeanPoint(number, float(sizes.mean()), float(seconds.mean()), estimate(pf), len(curves))
        for number, (sizes, seconds, pf) in zip(rounds.tolist(), by_round, strict=True)
    ]


def _after(rounds: Array, curve: Curve) -> Array:
    """(3, rounds): the bytes, the time and the PF."""
    latest = np.searchsorted(curve["round"], rounds, "right") - 1
    return np.array([curve["bytes"], curve["seconds"], curve["pf"]], float)[:, latest]
