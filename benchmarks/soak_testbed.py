"""The soak's testbed: a coordinator and agents as real processes on loopback, with radios and links that can fail."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from vhetnet.common.errors import InputError
from vhetnet.coordinator.records.status import JudgedStatus, read_status

ANTENNAS, USERS = 4, 4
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


class SoakFailure(Exception):
    """The run did not do what it should have."""


class Process:
    """A `vhetnet` command that can be started again and again, as by a service manager."""

    def __init__(self, name: str, folder: Path, arguments: list[str]) -> None:
        self.name, self._folder, self._arguments = name, folder, arguments
        self.log = folder / f"{name}.log"
        self.started, self._may_end = 0.0, False
        self._running: subprocess.Popen[bytes] | None = None

    def start(self, closed_stderr: bool = False) -> None:
        command = [sys.executable, "-m", "vhetnet", *self._arguments]
        with self.log.open("a") as log:
            stderr = subprocess.PIPE if closed_stderr else log
            self._running = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=stderr)
        if self._running.stderr is not None:
            self._running.stderr.close()
        self.started = time.monotonic()

    @property
    def pid(self) -> int | None:
        return None if self._running is None else self._running.pid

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
    """Writes a station's drifting channel to a watched file, under another name and then by renaming."""

    def __init__(self, folder: Path, period_s: float, rng: np.random.Generator) -> None:
        folder.mkdir()
        self.file, self.period_s, self.subcarriers = folder / "h.npy", period_s, 1
        self.on, self.writing = True, threading.Lock()
        self._ends = 1e-5 * rng.standard_normal((2, ANTENNAS, USERS, 2)) @ np.array([1, 1j])
        self._closed = threading.Event()
        self.write()
        threading.Thread(target=self._run, daemon=True).start()

    def write(self) -> None:
        angle = time.monotonic() / 100
        channel = np.cos(angle) * self._ends[0] + np.sin(angle) * self._ends[1]
        with self.writing:
            if self.on:
                np.save(self.file.with_name("next.npy"), np.repeat(channel[..., None], self.subcarriers, 2))
                self.file.with_name("next.npy").replace(self.file)

    def close(self) -> None:
        self._closed.set()
        with self.writing:
            self.on = False

    def _run(self) -> None:
        while not self._closed.wait(self.period_s):
            self.write()


class Station:
    def __init__(self, name: str, folder: Path, port: int, interval_s: float, rng: np.random.Generator) -> None:
        self.name, self.folder = name, folder / name
        self.radio, self.link = Radio(self.folder, interval_s / 2, rng), Link(port)
        flags = [f"--connect=tcp://127.0.0.1:{self.link.port}", "--keys=keys", "--wait=0", "--out=out", "--overwrite"]
        flags += [f"--csi={self.radio.file}", "--watch", "--axes=antenna,user,subcarrier", "--sink=soak_sink:take"]
        self.agent = Process(name, folder, ["agent", f"--name={name}", *flags, "--max-age=3"])

    def told(self) -> str | None:
        """What the sink last heard of its beams: fresh or stale."""
        with suppress(FileNotFoundError):
            return (self.folder / "told").read_text()
        return None


class Testbed:
    def __init__(self, folder: Path, names: list[str], interval_s: float, rng: np.random.Generator) -> None:
        self.folder, self.out, self._interval_s = folder, folder / "out", interval_s
        self.observers: list[Callable[[], None]] = []  # called several times a second
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        (folder / "soak_sink.py").write_text(SINK)
        self.command("keygen", "coordinator", *names).check_returncode()
        self.admit(names)
        self.stations = [Station(name, folder, port, interval_s, rng) for name in names]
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
    """Of the logs, in bytes."""
    size = 0
    for log in folder.glob("*.jsonl"):
        with suppress(FileNotFoundError):
            size += os.path.getsize(log)
    return size
