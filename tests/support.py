"""Small networks, an independent SINR, and real processes on loopback."""

import itertools
import json
import os
import re
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import zmq
from warm_start import ForkedProcess, can_fork

from vhetnet.bs_agent.sources import source_of
from vhetnet.bs_agent.station import BaseStation, Policy
from vhetnet.common.scenario import build_scenario, load_scenario
from vhetnet.common.wire.codec import decode, encode
from vhetnet.common.wire.messages import Pong
from vhetnet.coordinator.records.logs import read_log
from vhetnet.coordinator.records.status import read_status
from vhetnet.memory import MemoryNetwork

ROOT = Path(__file__).parent.parent
OPTIMIZING = "admm", "price", "compressed", "centralized"
METHODS = (*OPTIMIZING, "centralized-rzf", "local-rzf", "mrt")
CONVERGED_PRICE = {"price.tolerance": 1e-7, "price.max_rounds": 1000}
ENDLESS = "--epochs", 0, "--method", "price", "--set", "run.interval_s=0.03"
SMALL = """
users = 4
[[stations]]
name = "a"
antennas = 4
[[stations]]
name = "b"
antennas = 6
"""
_PORTS_TRIED = itertools.count(101 * os.getpid())


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def sinr_of(channels, beams, noise_dbm):
    """The paper's equation, written out."""
    received = np.abs(sum(h.conj().T @ w for h, w in zip(channels, beams, strict=True))) ** 2
    others = np.where(np.eye(len(received)), 0, received).sum(1)
    return np.diag(received) / (others + 10 ** (noise_dbm / 10 - 3))


def pf_of(sinr):
    return np.log2(np.log2(1 + sinr)).sum()


def within_budgets(beams, power_dbm):
    budgets = np.broadcast_to(10 ** (np.asarray(power_dbm) / 10 - 3), len(beams))
    return all(np.sum(np.abs(w) ** 2) <= p * (1 + 1e-9) for w, p in zip(beams, budgets, strict=True))


def simulate(settings, **options):
    """The record of one simulated epoch in memory."""
    return MemoryNetwork(build_scenario({}, settings), **options).epoch().record


def eventually(condition, seconds=30):
    until = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < until, "the awaited state never came"
        time.sleep(0.02)
    return value


def free_port():
    """Below the ports that the system hands out, and in this worker's own stretch, so that it stays free."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    while True:
        port = 10_000 + worker % 10 * 2000 + next(_PORTS_TRIED) % 2000
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


class Command:
    """A running `vhetnet`, with its output in a file and the methods of `subprocess.Popen`.

    `prelude` is Python to run first, such as a false clock. It, or any option of `Popen`, takes a new interpreter.
    """

    def __init__(self, arguments, folder, log, prelude=None, **options):
        self._log, arguments = log, [str(argument) for argument in arguments]
        program = ["-m", "vhetnet"] if prelude is None else ["-c", f"{prelude}\nimport vhetnet.cli; vhetnet.cli.main()"]
        with log.open("w") as file:
            if prelude is None and all(value is None for value in options.values()) and can_fork(arguments):
                self._process = ForkedProcess(arguments, folder, log)
            else:
                streams = {"stdout": file, "stderr": subprocess.STDOUT}
                self._process = subprocess.Popen(
                    [sys.executable, *program, *arguments], cwd=folder, **streams | options
                )

    def __getattr__(self, name):
        return getattr(self._process, name)

    @property
    def output(self):
        return self._log.read_text()

    def ends(self, code=0, seconds=90):
        assert self.wait(seconds) == code, self.output
        assert "Traceback" not in self.output, self.output
        return self.output

    def says(self, text):
        eventually(lambda: text in self.output or self.poll() is not None)
        assert text in self.output, self.output


class Lab:
    """A folder with the scenario s.toml, in which commands run and write to out/."""

    def __init__(self, folder):
        self.folder, self.out, self.port = folder, folder / "out", free_port()
        self._commands, self._closers, self._numbers = [], [], itertools.count()
        self.scenario(SMALL)

    def scenario(self, text):
        (self.folder / "s.toml").write_text(text)

    def start(self, *arguments, **options):
        self._commands.append(Command(arguments, self.folder, self.folder / f"{next(self._numbers)}.log", **options))
        return self._commands[-1]

    def run(self, *arguments, **options):
        return self.start("run", "s.toml", "--out", "out", "--no-report", *arguments, **options)

    def coordinator(self, *arguments, **options):
        where = "--bind", f"tcp://127.0.0.1:{self.port}", "--out", "out", "--no-report"
        return self.start("coordinator", "s.toml", *where, *arguments, **options)

    def agent(self, name, *arguments, port=None, scenario=("s.toml",)):
        where = "--connect", f"tcp://127.0.0.1:{port or self.port}", "--out", "out"
        return self.start("agent", *scenario, "--name", name, *where, *arguments)

    def peer(self, name="b", **options):
        self._closers.append(peer := Peer(self, name, **options))
        return peer

    def agents(self, *arguments):
        """Every station's agent, in one process."""
        return self.start("agents", "s.toml", "--connect", f"tcp://127.0.0.1:{self.port}", "--out", "out", *arguments)

    def relay(self, bytes_per_second=None):
        self._closers.append(relay := Relay(self.port, bytes_per_second))
        return relay

    def in_memory(self, settings=None, **options):
        return MemoryNetwork(load_scenario(self.folder / "s.toml", settings), **options).epoch()

    def result(self):
        return json.loads((self.out / "result.json").read_text())

    def log(self, name):
        return list(read_log(self.out, name))

    def reaches(self, status, epochs=1):
        """Wait for this many further epochs with this status, and return the last one's line."""
        known = len(self.log("epochs"))

        def lines():
            return [line for line in self.log("epochs")[known:] if line["status"] == status][epochs - 1 :]

        return eventually(lines, 60)[0]

    def events(self, *kinds):
        return [(line["event"], line["station"]) for line in self.log("events") if line["event"] in kinds]

    def status(self, condition=lambda status: True):
        """What `vhetnet status --json` would print, once that meets the condition."""
        eventually((self.out / "status.json").exists)
        return eventually(lambda: status if condition(status := read_status(self.out)) else None, 60)

    def station(self, name):
        path = self.out / "stations" / name / "station.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def beams(self, name):
        return np.load(self.out / "stations" / name / "beamformers.npy")

    def close(self):
        for command in self._commands:
            command.kill()
            command.wait()
        for each in self._closers:
            each.close()


class Peer:
    """A station that the test moves by hand, over a real socket."""

    def __init__(self, lab, name, keys=None):
        self.releases = []
        source = source_of(load_scenario(lab.folder / "s.toml"), name)
        self.station = BaseStation(name, source, Policy(share_channel=True), self.releases.append)
        self.socket = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.linger, self.socket.rcvtimeo = 0, 30_000
        if keys:
            self.socket.curve_publickey, self.socket.curve_secretkey, self.socket.curve_serverkey = keys
        self.socket.connect(f"tcp://127.0.0.1:{lab.port}")

    def send(self, message, number=0):
        self.socket.send(encode(message, number))

    def next_message(self):
        return decode(self.socket.recv(), "down")

    def receive(self):
        while (got := self.next_message())[0].kind == "ping":
            self.send(Pong(busy=False))
        return got

    def join(self, revision=0):
        self.send(self.station.hello(), revision)
        self.station.accept(self.receive()[0], revision)
        return self

    def serve(self, until=lambda request, number: False):
        """Answer up to, and not including, the request that `until` picks, or the goodbye; return it."""
        while True:
            request, number = self.receive()
            if request.kind == "bye" or until(request, number):
                return request, number
            self.send(self.station.answer(request), number)

    def close(self):
        self.socket.close()


class Relay:
    """A TCP relay that counts and records bytes. While `cut`, it swallows them, as a partition does."""

    def __init__(self, target, bytes_per_second=None):
        self._rate = bytes_per_second
        self._connections, self.cut = [], False
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port, self._target = self._server.getsockname()[1], target
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def seen(self):
        """Without the connections that ended within ZeroMQ's greeting of 64 bytes, which belong to no station."""
        opened = [seen for seen in self._connections if min(map(len, seen.values())) > 64]
        return {direction: b"".join(seen[direction] for seen in opened) for direction in ("up", "down")}

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._server.accept()[0]
                try:
                    far = socket.create_connection(("127.0.0.1", self._target))
                except ConnectionRefusedError:
                    near.close()
                    continue
                self._connections.append(seen := {"up": bytearray(), "down": bytearray()})
                for ends in ((near, far, seen["up"]), (far, near, seen["down"])):
                    ends[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink, seen):
        with suppress(OSError):
            while data := source.recv(1 << 16 if self._rate is None else 1 << 11):
                if self._rate is not None:
                    time.sleep(len(data) / self._rate)
                if not self.cut:
                    seen += data
                    sink.sendall(data)
            eventually(lambda: not self.cut, 120)
            sink.shutdown(socket.SHUT_WR)

    def close(self):
        self.cut = False
        self._server.close()


def research_examples(section):
    """The language and the code of each example in one section of docs/research.md."""
    text = (ROOT / "docs" / "research.md").read_text("utf-8").split(f"\n## {section}\n")[1].split("\n## ")[0]
    return re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)
