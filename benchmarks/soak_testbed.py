"""The soak's testbed: a coordinator and agents as real processes on loopback, with radios and links that can fail."""

import json
import os
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import zmq

from vhetnet.common.basics.errors import InputError
from vhetnet.coordinator.records.status import JudgedStatus, read_status

ANTENNAS, USERS = 4, 4
STREAM_ANTENNAS = 1024
"""A few frames of that size fill every buffer on the way to a radio that has stopped reading."""
TAG_HEADER, TAG_MAGIC = struct.Struct("<3sQQ"), b"\xf0\x5f\x01"
LOG_MB, KEPT_PARTS = 0.05, 4
"""Small, so that every log rotates, and loses its oldest parts, in a short run."""
PATIENCE_S = 90
SINK = """\
import pathlib, time

def take(release):
    while pathlib.Path(release.station, "hang").exists():
        time.sleep(0.05)
    pathlib.Path(release.station, "told.tmp").write_text("stale" if release.stale else "fresh")
    pathlib.Path(release.station, "told.tmp").replace(pathlib.Path(release.station, "told"))
"""
SET_ASIDE = "deleted-logs"
VHETNET = f"""\
import os, sys, vhetnet.cli

def keep(event, arguments):
    if event == "os.remove" and str(arguments[0]).endswith(".jsonl") and os.path.exists(arguments[0]):
        os.link(arguments[0], os.path.join("{SET_ASIDE}", os.urandom(4).hex() + "-" + os.path.basename(arguments[0])))

sys.addaudithook(keep)
vhetnet.cli.main()
"""
"""The command, with a second name for each part of a log that it deletes, so that a slow ledger misses none."""


class SoakFailure(Exception):
    """The run did not do what it should have."""


class Process:
    """A `vhetnet` command that can be started again and again, as by a service manager."""

    def __init__(self, name: str, folder: Path, arguments: list[str]) -> None:
        self.name, self._folder, self._arguments = name, folder, arguments
        self.log = folder / f"{name}.log"
        self.started, self._may_end = 0.0, False
        self._running: subprocess.Popen[bytes] | None = None

    def start(self, *flags: str, closed_stderr: bool = False) -> None:
        command = [sys.executable, "-c", VHETNET, *self._arguments, *flags]
        with self.log.open("a") as log:
            stderr = subprocess.PIPE if closed_stderr else log
            self._running = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=stderr)
        if self._running.stderr is not None:
            self._running.stderr.close()
        self.started = time.monotonic()

    @property
    def pid(self) -> int | None:
        return None if self._running is None else self._running.pid

    @property
    def has_ended(self) -> bool:
        return self._running is None or self._running.poll() is not None

    def send(self, number: signal.Signals) -> None:
        assert self._running is not None
        self._running.send_signal(number)

    def end(self, number: signal.Signals) -> float:
        """Return how many seconds the process took to end."""
        running, self._running, sent = self._running, None, time.monotonic()
        if running is not None:
            running.send_signal(number)
            try:
                running.wait(PATIENCE_S)
            except subprocess.TimeoutExpired:
                running.kill()
                raise SoakFailure(f"{self.name} outlived {number.name} by {PATIENCE_S} s") from None
        return time.monotonic() - sent

    @contextmanager
    def may_end(self) -> Iterator[None]:
        """The process may end by itself meanwhile. It has ended afterwards."""
        self._may_end = True
        yield
        self._may_end = False
        self.end(signal.SIGTERM)

    def check(self) -> None:
        if not self._may_end and self._running is not None and self._running.poll() is not None:
            raise SoakFailure(f"{self.name} ended by itself, with code {self._running.returncode}; see {self.log}")

    def memory_mb(self) -> float | None:
        with suppress(psutil.Error):
            return None if self.pid is None else float(psutil.Process(self.pid).memory_info().rss / 1e6)
        return None


class Link:
    """A TCP relay to the coordinator that counts bytes. It can hold them, as a partition does, or slow them."""

    def __init__(self, target_port: int) -> None:
        self.carried = {"up": 0, "down": 0}
        self.open, self.bytes_per_second = threading.Event(), float("inf")
        self.open.set()
        self._server, self._target_port = socket.create_server(("127.0.0.1", 0)), target_port
        self._connections: set[socket.socket] = set()
        self._counting = threading.Lock()
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def is_idle(self) -> bool:
        return not self._connections

    def reset(self) -> None:
        """Break the connections, as a restarted router or tunnel does."""
        for connection in self._connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.open.set()
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.reset()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=(self._server.accept()[0],), daemon=True).start()

    def _carry(self, near: socket.socket) -> None:
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._target_port)) as far:
            self._connections |= {near, far}
            down = threading.Thread(target=self._pump, args=(far, near, "down"), daemon=True)
            down.start()
            self._pump(near, far, "up")
            down.join()
            self._connections -= {near, far}

    def _pump(self, source: socket.socket, sink: socket.socket, direction: str) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                self.open.wait()
                time.sleep(len(data) / self.bytes_per_second)
                with self._counting:
                    self.carried[direction] += len(data)
                sink.sendall(data)
        self.open.wait()
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class Radio:
    """Writes a station's drifting channel to a watched file, and reads what its sink has been told."""

    antennas = ANTENNAS

    def __init__(self, folder: Path, period_s: float, rng: np.random.Generator) -> None:
        self.file, self.period_s, self.subcarriers = folder / "h.npy", period_s, 1
        self.on, self.writing = True, threading.Lock()
        self._ends = 1e-5 * rng.standard_normal((2, self.antennas, USERS, 2)) @ np.array([1, 1j])
        self._closed = threading.Event()
        self.write()
        threading.Thread(target=self._run, daemon=True).start()

    def agent_flags(self) -> list[str]:
        return [f"--csi={self.file}", "--watch", "--axes=antenna,user,subcarrier", "--sink=soak_sink:take"]

    def told(self) -> str | None:
        """Return what the radio last heard of its beams: fresh or stale."""
        with suppress(FileNotFoundError):
            return self.file.with_name("told").read_text()
        return None

    def write(self) -> None:
        angle = time.monotonic() / 100
        with self.writing:
            if self.on:
                self._deliver(np.cos(angle) * self._ends[0] + np.sin(angle) * self._ends[1])

    def close(self) -> None:
        self._closed.set()
        with self.writing:
            self.on = False

    def _deliver(self, channel: np.ndarray) -> None:
        np.save(self.file.with_name("next.npy"), np.repeat(channel[..., None], self.subcarriers, 2))
        self.file.with_name("next.npy").replace(self.file)

    def _run(self) -> None:
        while not self._closed.wait(self.period_s):
            self.write()


class StreamRadio(Radio):
    """Sends numbered estimates and takes beams over ZeroMQ, as GNU Radio does. Beams of zeros are the mute."""

    antennas = STREAM_ANTENNAS

    def __init__(self, folder: Path, period_s: float, rng: np.random.Generator) -> None:
        self.reads, self.wild_numbers = True, list[int]()  # the next frames get these in place of their own
        self._number = 0
        self._told: str | None = None
        self._context, self._sockets = zmq.Context(), tempfile.TemporaryDirectory()  # whose path is short enough
        self.beams_path = Path(self._sockets.name, "beams")
        self._estimates, self._beams = self._context.socket(zmq.PUB), self._context.socket(zmq.SUB)
        self._estimates.bind("tcp://127.0.0.1:*")
        self._beams.rcvhwm = 1
        self._beams.subscribe(b"")
        self._beams.connect(f"ipc://{self.beams_path}")
        self._flags = [f"--stream={self._estimates.getsockopt_string(zmq.LAST_ENDPOINT)}"]
        super().__init__(folder, period_s, rng)

    def agent_flags(self) -> list[str]:
        return [*self._flags, f"--shape={self.antennas},{USERS}", f"--sink=ipc://{self.beams_path}"]

    def told(self) -> str | None:
        return self._told

    def write(self) -> None:
        super().write()
        with self.writing:
            while self.reads and not self._context.closed and self._beams.poll(0):
                self._told = "fresh" if np.frombuffer(self._beams.recv(), np.complex64).any() else "stale"

    def close(self) -> None:
        super().close()
        with self.writing:
            self._context.destroy(linger=0)
        self._sockets.cleanup()

    def _deliver(self, channel: np.ndarray) -> None:
        self._number += 1
        header = TAG_HEADER.pack(TAG_MAGIC, self.wild_numbers.pop(0) if self.wild_numbers else self._number, 0)
        self._estimates.send(header + channel.astype("<c8").tobytes())


class SoakStation:
    def __init__(self, name: str, folder: Path, port: int, radio: Radio) -> None:
        self.name, self.folder, self.radio, self.link = name, folder / name, radio, Link(port)
        self.flags = [f"--name={name}", f"--connect=tcp://127.0.0.1:{self.link.port}", "--keys=keys", "--max-age=3"]
        self.flags += radio.agent_flags()
        self.agent = Process(name, folder, ["agent", *self.flags, "--wait=0", "--out=out", "--overwrite"])


class Testbed:
    """The last station has a radio that streams, and the others have watched files."""

    def __init__(self, folder: Path, names: list[str], interval_s: float, rng: np.random.Generator) -> None:
        self.folder, self.out, self._interval_s = folder, folder / "out", interval_s
        self.observers: list[Callable[[], None]] = []  # called several times a second
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        (folder / "soak_sink.py").write_text(SINK)
        self.command("keygen", "coordinator", *names).check_returncode()
        self.admit(names)
        for name in (*names, SET_ASIDE):
            (folder / name).mkdir()
        self.stream_radio = StreamRadio(folder / names[-1], interval_s / 2, rng)
        radios = [*(Radio(folder / name, interval_s / 2, rng) for name in names[:-1]), self.stream_radio]
        self.stations = [SoakStation(name, folder, port, radio) for name, radio in zip(names, radios, strict=True)]
        flags = [f"--bind=tcp://127.0.0.1:{port}", "--keys=keys", "--wait=0", "--out=out", "--resume", "--no-report"]
        self.coordinator = Process("coordinator", folder, ["coordinator", "soak.toml", *flags])
        self.processes = [self.coordinator, *(station.agent for station in self.stations)]

    def admit(self, names: list[str]) -> None:
        """Write the scenario, which the coordinator reads when it next starts."""
        run = f"epochs = 0\ninterval_s = {self._interval_s}\ntimeout_s = 2\nlog_mb = {LOG_MB}\nkeep_logs = {KEPT_PARTS}"
        stations = "".join(f"[[stations]]\nname = {json.dumps(name)}\npower_dbm = 20\n" for name in names)
        (self.folder / "soak.toml").write_text(f'users = {USERS}\nmethod = "price"\n[run]\n{run}\n{stations}')

    def command(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        words = [sys.executable, "-m", "vhetnet", *arguments]
        return subprocess.run(words, cwd=self.folder, capture_output=True, text=True, timeout=PATIENCE_S)

    def status(self) -> JudgedStatus | None:
        with suppress(InputError):
            return read_status(self.out)
        return None

    def wait_for(self, what: str, condition: Callable[[], object]) -> None:
        until = time.monotonic() + PATIENCE_S
        while not condition():
            if time.monotonic() > until:
                raise SoakFailure(f"after {PATIENCE_S} s, still waiting for {what}; the status is {self.status()}")
            self.let_run(0.1)

    def let_run(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while True:
            for process in self.processes:
                process.check()
            for observe in self.observers:
                observe()
            if time.monotonic() >= until:
                return
            time.sleep(min(0.25, max(until - time.monotonic(), 0)))

    def close(self) -> None:
        for process in self.processes:
            process.end(signal.SIGKILL)
        for station in self.stations:
            station.radio.close()
            station.link.close()


def size_on_disk(folder: Path) -> int:
    """Return the bytes of the logs."""
    size = 0
    for log in folder.glob("*.jsonl"):
        with suppress(FileNotFoundError):
            size += os.path.getsize(log)
    return size
