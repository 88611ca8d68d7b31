"""A round and a commit of `price` over ZeroMQ, against bare pyzmq. `python -m benchmarks.live_path` says more."""

from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from benchmarks.bare_rounds import arithmetic_round_s, bare_round_s
from benchmarks.measure import SCENARIOS, Ratio, finish, middle, running
from vhetnet.coordinator.records.logs import read_log
from vhetnet.terminal.tables import table

EPOCHS, COLD_EPOCHS = 150, 10
TRIALS = 5


class Trial(NamedTuple):
    """Medians, in seconds."""

    round_s: float
    commit_s: float
    bare_s: float
    arithmetic_s: float


def trial() -> Trial:
    """The paper's network with walking users. A round's time includes both ends' computing, validation and logs."""
    flags = "--method", "price", "--epochs", EPOCHS, "--no-report"
    with running("run", SCENARIOS / "walking.toml", *flags) as (process, out):
        finish(process, out)
        rounds = [line["seconds"] for line in read_log(out, "rounds") if line["epoch"] >= COLD_EPOCHS]
        epochs = list(read_log(out, "epochs"))[COLD_EPOCHS:]
        sizes = {line["kind"]: line["payload_bytes"] for line in read_log(out, "wire")}
    commits = [line["time_to_beams_seconds"] - line["solve_seconds"] for line in epochs]
    return Trial(median(rounds), median(commits), bare_round_s(sizes["prices"], sizes["report"]), arithmetic_round_s())


def live_path() -> Iterator[Ratio]:
    trials = [trial() for _ in range(3)]
    rounds = [(each.round_s, each.bare_s) for each in trials]
    commits = [(each.commit_s, each.bare_s) for each in trials]
    yield Ratio("price, a warm round with five agents / bare pyzmq", *middle(rounds), most=3)
    arithmetic = [(each.arithmetic_s, each.bare_s) for each in trials]
    yield Ratio("bare pyzmq with only the round's arithmetic / bare pyzmq", *middle(arithmetic))
    yield Ratio("a commit / bare pyzmq", *middle(commits))


if __name__ == "__main__":
    trials = [trial() for _ in range(TRIALS)]
    rows = [[*(1e3 * seconds for seconds in each), each.round_s / each.bare_s] for each in trials]
    print(table(["round\nms", "commit\nms", "bare pyzmq\nms", "with the\narithmetic", "round /\nbare"], rows))
