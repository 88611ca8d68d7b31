"""`local-rzf` and `mrt`: each station decides alone, and the coordinator only chooses whom each site carries."""

import numpy as np

from vhetnet.common.maths.sinr import SIGNAL
from vhetnet.common.wire.messages import Start, widened
from vhetnet.coordinator.epoch.solve import MethodRounds, Solve


def solve(solve: Solve) -> MethodRounds:
    """Without a limit there is no round. With one, the stations report on their beams before and after each choice."""
    carriage, has_changed = solve.carriage, not solve.carriage.is_final
    try:
        while has_changed and not solve.limits.must_stop(0, 1):
            yield from _report(solve)
            has_changed = carriage.tighten_until_changed()
    finally:
        carriage.cut_short()


def _report(solve: Solve) -> MethodRounds:
    problem, solve.round = solve.problem, solve.round + 1
    reports = yield [Start(carries=own) for own in solve.carriage.for_agents()]
    achieved = widened(np.concatenate([own.achieved for own in reports], axis=2))
    power = np.column_stack([np.ones(problem.lanes) if own.power is None else own.power for own in reports])
    signal, interference = problem.serving.totals(achieved, power)
    solve.carriage.note(achieved[:, SIGNAL], signal**2 / interference)
    solve.log_round("carriers")
