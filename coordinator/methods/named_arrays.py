"""A user's own method at the coordinator: its generator of named arrays, driven as ours are."""

from collections.abc import Sequence

from vhetnet.common.basics.arrays import Array
from vhetnet.common.methods import find_method
from vhetnet.common.methods.base import Method
from vhetnet.common.methods.declarations import as_declared, users_code
from vhetnet.common.methods.wire_form import for_the_wire
from vhetnet.common.wire.messages import NamedArrays
from vhetnet.coordinator.epoch.solve import MethodRounds, Solve
from vhetnet.coordinator.methods.network_view import NetworkView

MOST_ROUNDS = 100_000


def solve(solve: Solve) -> MethodRounds:
    method = find_method(solve.scenario.method)
    try:
        yield from _rounds(solve, method)
    finally:
        if "sites_per_user" in method.serves:
            solve.carriage.cut_short()


def _rounds(solve: Solve, method: Method) -> MethodRounds:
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
            None if arrays is None else NamedArrays(arrays=arrays, flags=own, carries=carries)
            for arrays, own, carries in zip(requests, flags, solve.carriage.for_agents(), strict=True)
        ]
        replies = [
            {} if answer is None else as_declared(dict(answer.arrays), method.up, member.sizes)
            for answer, member in zip(answers, solve.problem.members, strict=True)
        ]


def _requests(solve: Solve, method: Method, yielded: object) -> list[list[tuple[str, Array]] | None]:
    """Each station's arrays, as they will travel, or None for one that is not asked."""
    members = solve.problem.members
    each = yielded if isinstance(yielded, Sequence) else [{} if yielded is None else yielded] * len(members)
    if len(each) != len(members):
        raise ValueError(f"it yielded {len(each)} requests for {len(members)} stations")
    if all(arrays is None for arrays in each):
        raise ValueError("it yielded None for every station, and a round must ask at least one")
    return [
        None if own is None else for_the_wire(own, method.down, member.sizes, solve.quantizer)
        for own, member in zip(each, members, strict=True)
    ]
