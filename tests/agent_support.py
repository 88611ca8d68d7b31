"""A coordinator that a test moves by hand, and a radio driver whose faults a test switches on."""

import os
import socket
import threading
import time
from contextlib import suppress

import zmq
from support import eventually

from vhetnet.common.wire.codec import decode, encode
from vhetnet.common.wire.messages import Bye, Commit, Epoch, Welcome

TERMS = {
    "run": "bench", "method": "mrt", "solver": "native", "seed": 0, "noise_dbm": -100.0, "power_dbm": 30.0,
    "csi_error_db": None, "robust": True, "float32": False, "subcarrier_group": 1, "penalty": 1.0, "delta": 1.0,
    "growth": 1.0, "timeout_s": 60.0, "continuous": True, "delay_ms": 0.0, "jitter_ms": 0.0, "rate_kbps": 0.0,
}  # fmt: skip

RIG = '''
"""While a file named hang-source or hang-sink exists, that call hangs as C code does, deaf to signals."""
import os, signal, sqlite3, threading, time
import numpy as np

opened_at_import = sqlite3.connect(":memory:")  # raises if another thread uses it

def hang(name):
    if os.path.exists(f"hang-{name}"):
        before = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        open(f"{name}-hangs", "w").close()
        while os.path.exists(f"hang-{name}"):
            time.sleep(0.02)
        signal.pthread_sigmask(signal.SIG_SETMASK, before)

def read(station, epoch):
    hang("source")
    opened_at_import.execute("select 1")
    assert threading.current_thread() is threading.main_thread()
    return np.eye(6, 4) * 1e-5j * (epoch + 1)

def apply(release):
    hang("sink")
    if not release.stale:
        opened_at_import.execute("select 1")
    with open("sink.log", "a") as log:
        log.write(f"{release.epoch} {'stale' if release.stale else 'fresh'} {np.sum(abs(release.beams) ** 2):.2f}\\n")
'''


class Rig:
    """The driver rig.py in a lab's folder."""

    FLAGS = "--plugin", "rig:read", "--sink", "rig:apply"

    def __init__(self, folder):
        self._folder = folder
        (folder / "rig.py").write_text(RIG)
        (folder / "sink.log").touch()

    def calls(self):
        """Of the sink, each as `epoch fresh-or-stale watts`."""
        return (self._folder / "sink.log").read_text().splitlines()

    def gets(self, call):
        eventually(lambda: self.calls()[-1:] == [call])

    def hang(self, name):
        (self._folder / f"{name}-hangs").unlink(missing_ok=True)
        (self._folder / f"hang-{name}").touch()

    def is_hanging(self, name):
        return (self._folder / f"{name}-hangs").exists()

    def mend(self, name):
        (self._folder / f"hang-{name}").unlink()


class ScriptedCoordinator:
    """It speaks to one agent at a time, as release 0.1.0 did."""

    BYE = Bye(status="converged", reason="")

    def __init__(self, port, host="127.0.0.1"):
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.ROUTER)
        self.socket.linger, self.socket.rcvtimeo, self.socket.ipv6 = 0, 30_000, "[" in host
        self.socket.bind(f"tcp://{host}:{port}")
        self._number = 0

    def receive(self):
        while True:
            self.route, payload = self.socket.recv_multipart()
            message, number = decode(payload, "up")
            if message.kind != "pong":
                return message, number

    def send(self, message, number=0):
        self.socket.send_multipart([self.route, encode(message, number)])

    def welcome(self, **terms):
        assert self.receive()[0].kind == "hello"
        self.send(Welcome(**TERMS | terms))
        return self

    def request(self, message):
        self._number += 1
        self.send(message, self._number)

    def ask(self, message):
        self.request(message)
        reply, number = self.receive()
        assert number == self._number, reply
        return reply

    def open_epoch(self, epoch):
        return self.ask(Epoch(epoch=epoch))

    def commit(self):
        return self.ask(Commit(flags=b"\x02", status="converged"))

    def solve(self, epoch):
        assert (self.open_epoch(epoch).kind, self.commit().kind) == ("ack", "ack")

    def bye(self, status):
        return self.ask(Bye(status=status, reason="the test says so"))

    def close(self):
        self._context.destroy()


class Server:
    """A TCP server on loopback that gives each connection to `serve`, in a thread, and notes when it came."""

    def __init__(self, serve):
        self._serve, self._socket = serve, socket.create_server(("127.0.0.1", 0))
        self.port, self.arrivals = self._socket.getsockname()[1], []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                connection = self._socket.accept()[0]
                self.arrivals.append(time.monotonic())
                threading.Thread(target=self._attend, args=(connection,), daemon=True).start()

    def _attend(self, connection):
        with suppress(OSError), connection:
            self._serve(connection)

    def close(self):
        self._socket.close()


def slow_link(target_port, bytes_per_s):
    """A tunnel to a port on loopback that carries this much in each direction."""

    def pump(source, sink):
        with suppress(OSError):
            while data := source.recv(bytes_per_s // 50):
                sink.sendall(data)
                time.sleep(len(data) / bytes_per_s)
            sink.shutdown(socket.SHUT_WR)

    def serve(near):
        with socket.create_connection(("127.0.0.1", target_port)) as far:
            down = threading.Thread(target=pump, args=(far, near), daemon=True)
            down.start()
            pump(near, far)
            down.join()

    return Server(serve)


class ServiceManager:
    """The socket on which systemd listens to a service."""

    def __init__(self):
        name = f"vhetnet-test-{os.urandom(6).hex()}"
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(f"\0{name}")
        self.environment = os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"}
        self.heard = []
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        with suppress(OSError):
            while True:
                self.heard.append(self._socket.recv(4096).decode())

    def close(self):
        self._socket.close()
