"""A user's own method at the coordinator: its generator of named arrays, driven as ours are."""

from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.methods import find_method
from vhetnet.common.methods.base import Ending, Method
from vhetnet.common.methods.declarations import Sizes, as_declared, users_code
from vhetnet.common.wire.messages import NamedArrays, widened
from vhetnet.coordinator.epoch.solve import Exchange, Solve

MOST_ROUNDS = 100_000


class NetworkView:
    """The `Network` that the user's method is given."""

    def __init__(self, solve: Solve, method: Method) -> None:
        self._solve, problem = solve, solve.problem
        self.stations = [member.name for member in problem.members]
        self.lanes, self.users, self.weights = problem.lanes, problem.streams, problem.weights.copy()
        self.options: Mapping[str, object] = method.options_in(solve.scenario)
        scenario, members = solve.scenario, problem.members
        self.antennas = [member.hello.antenna_count for member in members]
        self.csi_error_db = [member.terms.csi_error_db for member in members]
        self.phase_error_deg = [scenario.station(member.name).phase_error_deg for member in members]
        self.objective, self.min_sinr_db, self.seed = scenario.objective, scenario.min_sinr_db, scenario.seed
        self.user_antennas, self.warm_start = scenario.user_antennas, solve.warm_start.notes
        self.last_objective: float | None = None
        self.status: Ending = "converged"

    def set_status(self, status: Ending, infeasible_users: Sequence[int] = ()) -> None:
        if status not in get_args(Ending):
            raise ValueError(f"`set_status` takes {' or '.join(map(repr, get_args(Ending)))}, not {status!r:.40}")
        if (status == "infeasible") != bool(len(infeasible_users)) or not set(infeasible_users) <= {*range(self.users)}:
            raise ValueError(f"'infeasible', and no other status, needs `infeasible_users` from 0 to {self.users - 1}")
        self.status = status
        self._solve.infeasible_users = list(infeasible_users)

    def offer(self, sinr: Array) -> float:
        sinr = np.asarray(sinr)
        if (
            sinr.shape != self.weights.shape
            or sinr.dtype.kind not in "fiu"
            or not 0 <= sinr.min() <= sinr.max() < np.inf
        ):
            raise ValueError(f"`offer` takes finite SINRs from 0, of shape {self.weights.shape}")
        if self._solve.best.sinr is None:
            self._solve.problem.serve(sinr > 0)
        self.last_objective = float(self._solve.best.offer(slice(None), sinr).objective.mean())
        return self.last_objective


def solve(solve: Solve) -> Exchange:
    method = find_method(solve.scenario.method)
    network = NetworkView(solve, method)
    replies: list[dict[str, Array]] | None = None
    with users_code(method.name, "coordinator"):
        rounds = method.coordinate(network)
        if not hasattr(rounds, "send"):
            raise TypeError("`coordinate` must `yield` each round's request")
    while True:
        try:
            with users_code(method.name, "coordinator"):
                requests = _requests(solve, method, next(rounds) if replies is None else rounds.send(replies))
        except StopIteration:
            solve.limits.reached = "round_limit" if network.status == "round_limit" else None
            return
        finally:
            if replies is not None:
                solve.log_round(method.name, lambda: {"objective": network.last_objective})
        if solve.limits.must_stop(solve.round, MOST_ROUNDS):
            return
        is_opening_report = replies is None and not any(requests)
        solve.round += not is_opening_report
        flags = solve.flags_for([arrays is not None for arrays in requests])
        answers = yield [
            None if arrays is None else NamedArrays(arrays=arrays, flags=own)
            for arrays, own in zip(requests, flags, strict=True)
        ]
        replies = [
            {} if answer is None else {name: widened(array).copy() for name, array in answer.arrays}
            for answer in answers
        ]


def _requests(solve: Solve, method: Method, yielded: object) -> list[list[tuple[str, Array]] | None]:
    """Each station's arrays, as they will travel, or None for one that is not asked."""
    members = solve.problem.members
    each = yielded if isinstance(yielded, Sequence) else [{} if yielded is None else yielded] * len(members)
    if len(each) != len(members):
        raise ValueError(f"it yielded {len(each)} requests for {len(members)} stations")
    if all(arrays is None for arrays in each):
        raise ValueError("it yielded None for every station, and a round must ask at least one")

    def as_sent(arrays: object, sizes: Sizes) -> list[tuple[str, Array]]:
        checked = as_declared(arrays, method.down, sizes)
        return [(name, solve.quantizer.rounded(array)) for name, array in checked.items()]

    return [None if own is None else as_sent(own, member.sizes) for own, member in zip(each, members, strict=True)]
