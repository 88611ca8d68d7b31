"""Rounds of bare pyzmq with five processes: the least that any protocol could cost, with and without our arithmetic."""

import multiprocessing
import time
from collections.abc import Callable, Sequence
from functools import partial
from statistics import median

import numpy as np
import zmq

from benchmarks.measure import SCENARIOS
from vhetnet.bs_agent.solvers.priced import priced_beams
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.maths.sinr import pair, totals
from vhetnet.common.maths.steering import ScaledChannel, achieved_by, prepare
from vhetnet.common.objectives import PF
from vhetnet.common.scenario import load_scenario

AGENTS, USERS = 5, 16
ROUNDS, COLD_ROUNDS = 1500, 100
CHANNELS, ROUNDS_PER_CHANNEL = 50, 3
"""A warm epoch of walking users takes about that many rounds."""

Answer = Callable[[bytes], bytes]


def _serve(endpoint: str, answer: Answer) -> None:
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.connect(endpoint)
        dealer.send(b"hello")
        while request := dealer.recv():
            dealer.send(answer(request))


def _round_s(answers: Sequence[Answer], request: bytes, next_request: Callable[[list[bytes]], bytes]) -> float:
    """The median time to ask processes that block on their sockets, and to work out the next request."""
    times = []
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.rcvtimeo = 30_000
        router.bind("tcp://127.0.0.1:*")
        endpoint, spawn = router.getsockopt_string(zmq.LAST_ENDPOINT), multiprocessing.get_context("spawn")
        agents = [spawn.Process(target=_serve, args=(endpoint, answer), daemon=True) for answer in answers]
        for agent in agents:
            agent.start()
        routes = [router.recv_multipart()[0] for _ in agents]
        for _ in range(ROUNDS):
            started = time.perf_counter()
            for route in routes:
                router.send_multipart([route, request])
            request = next_request([router.recv_multipart()[1] for _ in routes])
            times.append(time.perf_counter() - started)
        for route in routes:
            router.send_multipart([route, b""])
        for agent in agents:
            agent.join()
    return median(times[COLD_ROUNDS:])


def _always(message: bytes, _: object) -> bytes:
    return message


def bare_round_s(request_bytes: int, reply_bytes: int) -> float:
    request = bytes(request_bytes)
    return _round_s([partial(_always, bytes(reply_bytes))] * AGENTS, request, partial(_always, request))


class _Station:
    """Best beams at the prices, and their signal and leakage. It checks nothing, and keeps no beams."""

    def __init__(self, channels: list[ScaledChannel]) -> None:
        self._channels, self._rounds, self._power_price = channels, 0, np.ones((1, 1))

    def __call__(self, request: bytes) -> bytes:
        channel = self._channels[self._rounds // ROUNDS_PER_CHANNEL % len(self._channels)]
        self._rounds += 1
        beams, self._power_price = priced_beams(channel, np.frombuffer(request).reshape(1, 2, -1), self._power_price)
        return achieved_by(channel, beams).tobytes()


def arithmetic_round_s() -> float:
    """The steps of `price` on raw bytes: no framing, validation, byte count, best beams, stopping rule or log."""
    scenario, stations = load_scenario(SCENARIOS / "walking.toml"), []
    for entry in scenario.stations:
        source, scale = Simulated(scenario, entry), 10 ** (((entry.power_dbm or 0) - scenario.noise_dbm) / 20)
        matrices = [np.linalg.qr(scale * source.channel(0, epoch, "price"), "r") for epoch in range(CHANNELS)]
        stations.append(_Station([prepare(np.asarray(matrix)) for matrix in matrices]))
    prices = np.full((1, 2, USERS), 1e-2)

    def next_prices(replies: list[bytes]) -> bytes:
        signal, interference = totals(np.frombuffer(b"".join(replies)).reshape(1, AGENTS, 2, USERS))
        slope = PF.elasticity(signal * signal / interference)
        prices[:] = np.sqrt(prices * pair(slope / signal, slope / interference))
        return prices.tobytes()

    return _round_s(stations, prices.tobytes(), next_prices)
