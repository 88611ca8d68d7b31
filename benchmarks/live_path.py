"""A round and a commit of `price` over ZeroMQ, against bare pyzmq. `python -m benchmarks.live_path` says more."""

import multiprocessing
import time
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

import zmq

from benchmarks.measure import SCENARIOS, Ratio, finish, middle, running
from vhetnet.coordinator.records.logs import read_log
from vhetnet.terminal.tables import table

AGENTS = 5
EPOCHS, COLD_EPOCHS = 150, 10
BARE_ROUNDS, COLD_ROUNDS = 1500, 100
TRIALS = 5


class Trial(NamedTuple):
    """Medians, in seconds."""

    round_s: float
    commit_s: float
    bare_s: float


def _echo(endpoint: str, reply_bytes: int) -> None:
    reply = bytes(reply_bytes)
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.connect(endpoint)
        dealer.send(b"hello")
        while dealer.recv():
            dealer.send(reply)


def bare_round_s(request_bytes: int, reply_bytes: int) -> float:
    """One request to each of five processes, which block on their sockets and answer at once."""
    request, times = bytes(request_bytes), []
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.bind("tcp://127.0.0.1:*")
        arguments = router.getsockopt_string(zmq.LAST_ENDPOINT), reply_bytes
        spawn = multiprocessing.get_context("spawn")
        agents = [spawn.Process(target=_echo, args=arguments, daemon=True) for _ in range(AGENTS)]
        for agent in agents:
            agent.start()
        routes = [router.recv_multipart()[0] for _ in agents]
        for _ in range(BARE_ROUNDS):
            started = time.perf_counter()
            for route in routes:
                router.send_multipart([route, request])
            for _ in routes:
                router.recv_multipart()
            times.append(time.perf_counter() - started)
        for route in routes:
            router.send_multipart([route, b""])
        for agent in agents:
            agent.join()
    return median(times[COLD_ROUNDS:])


def trial() -> Trial:
    """The paper's network with walking users. A round's time includes both ends' computing, validation and logs."""
    flags = "--method", "price", "--epochs", EPOCHS, "--no-report"
    with running("run", SCENARIOS / "walking.toml", *flags) as (process, out):
        finish(process, out)
        rounds = [line["seconds"] for line in read_log(out, "rounds") if line["epoch"] >= COLD_EPOCHS]
        epochs = list(read_log(out, "epochs"))[COLD_EPOCHS:]
        sizes = {line["kind"]: line["payload_bytes"] for line in read_log(out, "wire")}
    commits = [line["time_to_beams_seconds"] - line["solve_seconds"] for line in epochs]
    return Trial(median(rounds), median(commits), bare_round_s(sizes["prices"], sizes["report"]))


def live_path() -> Iterator[Ratio]:
    trials = [trial() for _ in range(3)]
    rounds = [(each.round_s, each.bare_s) for each in trials]
    commits = [(each.commit_s, each.bare_s) for each in trials]
    yield Ratio("price, a warm round with five agents / bare pyzmq", *middle(rounds), most=3)
    yield Ratio("its commit / a round of bare pyzmq", *middle(commits))


if __name__ == "__main__":
    trials = [trial() for _ in range(TRIALS)]
    rows = [[*(1e3 * seconds for seconds in each), each.round_s / each.bare_s] for each in trials]
    print(table(["round\nms", "commit\nms", "bare pyzmq\nms", "round /\nbare"], rows))
