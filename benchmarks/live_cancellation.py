"""`python -m benchmarks.live_cancellation`: `joint-track` against `track` over real sockets, through a series of
faults.

Each agent and the coordinator is a process. The radio is this program: it sends numbered estimates of a fading channel,
and scores the beams that it holds on the true channel of the next frame. Both methods get the same frames and faults.
"""

import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zmq

from benchmarks.measure import VHETNET
from vhetnet.bs_agent.feeds.framing import HEADER, TAG_OFFSET, tag_header, unpack
from vhetnet.common.basics.arrays import Array
from vhetnet.common.simulation.world import complex_normal
from vhetnet.coordinator.records.epoch_record import CancellationFacts
from vhetnet.coordinator.records.logs import read_log
from vhetnet.terminal.tables import table

USERS, ANTENNAS, ERROR_DB, SNR_DB = 6, 6, -30, 40
DOPPLER = 0.012
"""f_D·T of 1.4 m/s in frames of 1 ms. The frames here are longer, and the fading as much slower."""
FRAME_S = 0.012
PATIENCE_S = 60
WAVES = 256
HELD_FRAMES = 5
"""The radio mutes a station whose beams are older than this."""


class EmulatedLink(NamedTuple):
    delay_ms: float = 0
    jitter_ms: float = 0
    numbered: bool = True  # whether its radio sends tag headers


class LiveRadios:
    """A frame lasts at least `FRAME_S`, and until every running agent has answered, so none is dropped."""

    def __init__(self, folder: Path, method: str, links: Mapping[str, EmulatedLink], stack: ExitStack) -> None:
        self._folder, self._links, self._stack = folder, links, stack
        self._rng, self._frame, self._due = np.random.default_rng(0), 0, 0.0
        self._weights = complex_normal(self._rng, len(links), ANTENNAS, USERS, WAVES) / WAVES**0.5
        self._beams = np.zeros((len(links), ANTENNAS, USERS), complex)
        self._stalled: dict[str, int] = {}  # since which frame
        self.se: list[float] = []  # of each frame so far
        context = stack.enter_context(zmq.Context())
        self._sockets = {name: (context.socket(zmq.PUSH), context.socket(zmq.PULL)) for name in links}
        text = f'method = "{method}"\nusers = {USERS}\nnoise_dbm = {30 - SNR_DB}\ncsi_error_db = {ERROR_DB}\n'
        text += f"[run]\nepochs = 0\ntimeout_s = {PATIENCE_S}\n"
        for name, link in links.items():
            estimates, beams = self._sockets[name]
            for socket, end in ((estimates, "in"), (beams, "out")):
                stack.callback(socket.close, 0)
                socket.rcvtimeo = socket.sndtimeo = 1000 * PATIENCE_S
                socket.bind(f"ipc://{folder}/{name}.{end}")
            text += (
                f'[[stations]]\nname = "{name}"\npower_dbm = 30\n'
                f'csi = {{ stream = "ipc://{name}.in?socket=pull", shape = [{ANTENNAS}, {USERS}] }}\n'
                f'sink = "ipc://{name}.out?socket=push&bind=false&tags=true&stale=keep"\n'
                f"backhaul = {{ delay_ms = {link.delay_ms}, jitter_ms = {link.jitter_ms} }}\n"
            )
        (folder / "s.toml").write_text(text)
        self.out = folder / "out"
        self.start_coordinator()
        where = "--connect", "ipc://coordinator", "--share-channel", "--out", "out"
        self._agents = {name: self._start("agent", "s.toml", "--name", name, *where) for name in links}

    def start_coordinator(self) -> None:
        resume = ["--resume"] if self.out.exists() else []
        where = "--bind", "ipc://coordinator", "--out", "out", "--no-report"
        self._coordinator = self._start("coordinator", "s.toml", *where, *resume)

    def kill_coordinator(self) -> None:
        self._coordinator.kill()
        self._coordinator.wait()

    def stall(self, name: str) -> None:
        """Its radio goes on with the last beams that it got, for `HELD_FRAMES`."""
        self._stalled[name] = self._frame
        self._agents[name].send_signal(signal.SIGSTOP)

    def wake(self, name: str) -> None:
        del self._stalled[name]
        self._agents[name].send_signal(signal.SIGCONT)

    def frames(self, count: int) -> float:
        """Send so many frames, and return their mean SE."""
        self.se += [self._next_frame() for _ in range(count)]
        return float(np.mean(self.se[-count:]))

    def frames_until_cancelling(self, most: int = 3000) -> int:
        """Send frames until a further epoch has ended with cancellation in most frames. Return their number."""
        known, first = len(self.plans()), self._frame
        while not any(plans["share"] > 0.5 for plans in self.plans()[known:]):
            if self._frame > first + most:
                raise TimeoutError(f"no cancellation after {most} frames: {self.plans()[-1:]}")
            self.frames(20)
        return self._frame - first

    def plans(self) -> list[CancellationFacts]:
        """Of each epoch so far."""
        return [line["plans"] for line in read_log(self.out, "epochs") if "plans" in line] if self.out.exists() else []

    def _start(self, *words: str) -> subprocess.Popen[bytes]:
        log = self._stack.enter_context((self._folder / "log").open("a"))
        process = subprocess.Popen([*VHETNET, *words], cwd=self._folder, stdout=log, stderr=log)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def _channel(self, frame: int) -> Array:
        """Gaussian weights on many waves give Clarke's correlation."""
        return self._weights @ np.exp(2j * np.pi * DOPPLER * frame * np.cos(np.pi * (np.arange(WAVES) + 0.5) / WAVES))

    def _next_frame(self) -> float:
        time.sleep(max(self._due - time.monotonic(), 0))
        self._due, frame, self._frame = time.monotonic() + FRAME_S, self._frame, self._frame + 1
        estimates = self._channel(frame) + 10 ** (ERROR_DB / 20) * complex_normal(self._rng, *self._beams.shape)
        running = [(index, name) for index, name in enumerate(self._links) if name not in self._stalled]
        for index, name in running:
            header = tag_header(frame, {}) if self._links[name].numbered else b""
            self._sockets[name][0].send(header + estimates[index].astype("<c8").tobytes())
        for index, name in running:
            self._beams[index] = self._answer(name, frame)
        for name, since in self._stalled.items():
            self._beams[list(self._links).index(name)] *= frame - since < HELD_FRAMES
        received = np.abs(np.einsum("bnu,bnk->uk", self._channel(frame + 1).conj(), self._beams)) ** 2
        signal_power = received.diagonal()
        return float(np.log2(1 + signal_power / (received.sum(1) - signal_power + 10 ** (-SNR_DB / 10))).mean())

    def _answer(self, name: str, number: int) -> Array:
        """The beams that bear this estimate's number in their `frame` tag."""
        tag = tag_header(0, {"frame": number})[HEADER.size + TAG_OFFSET.size :]
        while tag not in (message := self._sockets[name][1].recv()):
            pass
        return unpack(message, ANTENNAS * USERS).values[-1].reshape(ANTENNAS, USERS)


SLOW_AND_QUICK = {
    "a": EmulatedLink(1, 2),
    "b": EmulatedLink(2, 8),
    "c": EmulatedLink(1, 1),
    "haps": EmulatedLink(200, 10),
}


def through_faults(
    folder: Path, method: str, frames: int, links: Mapping[str, EmulatedLink] = SLOW_AND_QUICK
) -> dict[str, float]:
    """The mean SE of each stage. One of `frames` frames follows each fault."""
    with ExitStack() as stack:
        testbed = LiveRadios(folder, method, links, stack)
        se = {"settling": testbed.frames(3 * frames), "delay and jitter": testbed.frames(frames)}
        testbed.stall("b")
        se["a station stalls"] = testbed.frames(frames // 2)
        testbed.wake("b")
        se["it is back"] = testbed.frames(frames)
        testbed.kill_coordinator()
        se["the coordinator is killed"] = testbed.frames(frames)
        testbed.start_coordinator()
        se["another resumes the run"] = testbed.frames(3 * frames)
        return se | {"afterwards": testbed.frames(frames)}


def main(words: Sequence[str]) -> None:
    frames, found = int(words[0]) if words else 200, []
    for method in ("track", "joint-track"):
        with tempfile.TemporaryDirectory() as folder:
            found.append(through_faults(Path(folder), method, frames))
    print(
        table(
            ["mean SE on the air", "track", "joint-track"],
            [[key, *(f"{se[key]:.2f}" for se in found)] for key in found[0]],
        )
    )


if __name__ == "__main__":
    main(sys.argv[1:])
