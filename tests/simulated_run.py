"""A live run on a simulated network and clock, so that minutes of faults take a moment and repeat exactly.

The coordinator, its records, the epoch and the stations are the real ones. The socket, the clock and the agent's loop
around its station are simulated. Every run is held to three invariants:

1. No epoch is lost or doubled.
2. The byte log has each message that crossed the network once, and the totals are those of the log. A coordinator that
   is killed loses only the messages since its last tick.
3. Stations never hold beams of different epochs as current. When an epoch ends, those that served hold beams that
   together give the recorded SE, and any other has marked its beams stale, unless it was out of reach during the epoch.
"""

import heapq
import itertools
import json
import math
import os
import random
import time
from collections import Counter, deque
from contextlib import closing, suppress
from unittest.mock import MagicMock, Mock

import msgpack
import numpy as np
from support import sinr_of

from vhetnet.bs_agent.sources import source_of
from vhetnet.bs_agent.station import BaseStation, Policy
from vhetnet.common.basics.errors import VhetnetError
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.codec import decode, encode
from vhetnet.common.wire.messages import REVISION, Ack, Fault, Pong
from vhetnet.coordinator import process
from vhetnet.coordinator.network.listener import ArrivedMessage
from vhetnet.coordinator.records import folder, logs
from vhetnet.coordinator.records.status import judge

TIMEOUT_S, HELLO_PATIENCE_S = 2.0, 30.0
LATENCY_S = 0.002, 0.03
WATCH_S, RETRY_S = 0.1, 0.3
LONGEST_RUN_S = 200
CLOSE = None
"""In a pipe, the end of the connection."""


class Killed(BaseException):
    """It passes every handler of the coordinator, as SIGKILL does."""


class Pipe:
    """One direction of a connection. It keeps the order of its messages, however long they are held up."""

    def __init__(self, run, is_held, deliver):
        self._run, self._is_held, self._deliver, self._queue = run, is_held, deliver, deque()

    def send(self, payload):
        delay_s = self._run.random.uniform(*LATENCY_S)
        self._queue.append((self._run.now + delay_s, payload))
        self._run.after(delay_s, self._pump)

    def _pump(self):
        while self._queue and self._queue[0][0] <= self._run.now:
            if self._is_held():
                return self._run.after(WATCH_S, self._pump)
            self._deliver(self._queue.popleft()[1])


class Cable:
    """An agent's connection. To the coordinator it is also the TCP counter of that connection."""

    def __init__(self, run, agent):
        self.name, self.route, self._closed = agent.name, str(next(run.numbers)).encode(), False
        self.up = Pipe(run, lambda: run.now < agent.cut_until, self._arrive)
        self.down = Pipe(run, agent.is_deaf, lambda payload: agent.take(self, payload))
        self._socket = run.socket
        run.socket.cables[self.route] = self

    def _arrive(self, payload):
        if payload is CLOSE:
            self._closed = True
        elif not self._closed:
            self._socket.inbox.append(ArrivedMessage(self.route, payload, None, ()))

    def peer_has_closed(self):
        return self._closed

    def receiving(self):
        return False

    def read(self):
        return {}

    def message_arrived(self):
        """Messages arrive whole here."""

    def close(self):
        """There is no descriptor to free."""


class SimulatedSocket:
    """One coordinator's listener. Simulated time passes while the coordinator waits on it."""

    encrypted, endpoint = False, "simulated"

    def __init__(self, run):
        self._run, self.cables, self.inbox = run, {}, deque()
        self.crossed = []  # (station, direction, kind, bytes) of each message that the coordinator took or sent
        self.crossed_at_tick = 0
        self.signal = None  # an exception for the coordinator's next call

    def send(self, route, payload):
        if self.signal is Killed:
            raise Killed
        cable = self.cables[route]
        if not cable.peer_has_closed():
            self._note(cable, "down", payload)
            cable.down.send(payload)
        return not cable.peer_has_closed()

    def receive(self, seconds):
        self._run.pass_time(seconds + 1e-6, until=lambda: self.inbox or self.signal)
        self._run.pass_time(math.inf, until=lambda: self._run.now >= self._run.paused_until)
        if (signal := self.signal) is not None:
            self.signal = None
            raise signal
        if not self.inbox:
            return None
        arrival = self.inbox.popleft()
        self._note(self.cables[arrival.route], "up", arrival.payload)
        return arrival

    def tcp_counter(self, arrival):
        return self.cables[arrival.route]

    def key_holder(self, arrival):
        return None

    def without_key(self, stations):
        return []

    def refused_keys(self):
        return []

    def check_authenticator(self):
        """There are no keys."""

    def _note(self, cable, direction, payload):
        self.crossed.append((cable.name, direction, msgpack.unpackb(payload)[1], len(payload)))


class SimulatedAgent:
    """A real station inside an agent's loop as docs/protocol.md specifies it.

    `intercept` sees each request and its number first. If it returns a message, that is the reply.
    """

    def __init__(self, run, name):
        self._run, self.name = run, name
        self.cut_until = self.paused_until = self.busy_until = self._troubled_until = 0.0
        self.intercept = lambda request, number: None
        self.releases, self.stale, self.alive, self.refusal = [], False, False, None
        self.cable = self._last_reply = None
        self.start()
        self._watch()

    def start(self, seed=None):
        """Start a new process. With `seed`, its radio measures another channel."""
        self.kill()
        source = source_of(self._run.scenario, self.name)
        self.station = BaseStation(self.name, source, Policy(share_channel=True), self._release)
        self.alive, self._seed, self.paused_until, self.busy_until, self._retry_at = True, seed, 0.0, 0.0, 0.0

    def kill(self):
        self.alive = False
        self.hang_up()

    def stop(self):
        self._send(encode(Fault(reason="stopped", final=True), 0))
        self.kill()

    def hang_up(self):
        cable, self.cable, self.stale, self._retry_at = self.cable, None, True, self._run.now + RETRY_S
        if cable is not None:
            cable.up.send(CLOSE)

    def pause(self, seconds):
        self.paused_until = self._trouble(seconds, self.paused_until)

    def cut(self, seconds):
        self.cut_until = self._trouble(seconds, self.cut_until)

    def work(self, seconds):
        """Take this long over the request in hand, and send signs of life meanwhile."""
        self.busy_until = self._trouble(seconds, self.busy_until)

    def repeat_last_reply(self):
        if self._last_reply is not None:
            self._trouble(0, 0)
            self._send(self._last_reply)

    def is_deaf(self):
        return self._run.now < max(self.cut_until, self.paused_until, self.busy_until)

    def was_out_of_reach(self, since):
        return self._troubled_until + WATCH_S + 4 * LATENCY_S[1] >= since

    def take(self, cable, payload):
        if cable is not self.cable:
            return
        if payload is CLOSE or self._run.now - self._heard_at > self._patience_s:
            return self.hang_up()
        self._heard_at = self._run.now
        message, number = decode(payload, "down")
        if message.kind == "welcome":
            terms = message if self._seed is None else message.model_copy(update={"seed": self._seed})
            self.station.accept(terms, number)
            self._patience_s = terms.timeout_s
        elif message.kind == "ping":
            self._send(encode(Pong(busy=False), 0))
        elif message.kind == "refuse":
            self.refusal = message.reason
            self.kill() if message.final else self.hang_up()
        else:
            assert number > self._last_number, "the coordinator has sent a request twice on one connection"
            self._last_number = number
            reply = self.intercept(message, number)
            self._answer(cable, message, number, reply)

    def _answer(self, cable, request, number, reply):
        if cable is not self.cable:
            return
        if self._run.now < max(self.paused_until, self.busy_until):
            return self._run.after(WATCH_S / 10, lambda: self._answer(cable, request, number, reply))
        reply = reply or (Ack() if request.kind == "bye" else self.station.answer(request))
        self._last_reply = encode(reply, number)
        self._send(self._last_reply)
        self.stale |= reply.kind == "fault"
        self.alive = request.kind != "bye"

    def _watch(self):
        now = self._run.now
        self._run.after(WATCH_S, self._watch)
        if not self.alive or now < self.paused_until:
            return
        if self.cable is None:
            if self._run.socket is not None and now >= max(self._retry_at, self.cut_until):
                self.cable, self._last_number, self._last_reply = Cable(self._run, self), 0, None
                self._patience_s = HELLO_PATIENCE_S
                self._send(encode(self.station.hello(), REVISION))
        elif now < self.busy_until:
            if now - self._heard_at > TIMEOUT_S / 3:
                self._send(encode(Pong(busy=True), 0))
        elif now - self._heard_at > self._patience_s:
            self.hang_up()

    def _send(self, payload):
        if self.cable is not None:
            self._heard_at = self._run.now
            self.cable.up.send(payload)

    def _release(self, release):
        self.releases.append(release)
        self._run.released[self.name], self.stale = release, False

    def _trouble(self, seconds, until):
        self._troubled_until = max(self._troubled_until, self._run.now + seconds)
        return max(until, self._run.now + seconds)


class SimulatedRun:
    """`play` takes a script: a generator that yields seconds to wait, or a condition to wait for."""

    def __init__(self, out, monkeypatch, settings, stations="ab", seed=0):
        entries = [{"name": name, "antennas": 3 + index} for index, name in enumerate(stations)]
        self.settings = {"method": "price", "run.epochs": 0, "run.timeout_s": TIMEOUT_S} | settings
        self.scenario = build_scenario({"users": 3, "stations": entries}, self.settings)
        self.out, self.random, self.numbers = out, random.Random(seed), itertools.count()
        self.now, self._due = 1000.0, []
        self.socket, self.paused_until, self._down_until, self._disk_is_full = None, 0.0, 0.0, False
        self.epochs, self.failures, self.released = [], [], {}
        self._epoch_began, self._logged, self._script_has_ended = self.now, 0, False
        self.agents = [SimulatedAgent(self, name) for name in stations]
        self._sources = {name: source_of(self.scenario, name) for name in stations}
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        monkeypatch.setattr(process, "Heartbeat", lambda *_: MagicMock(__exit__=lambda *_: None))  # no time passes
        monkeypatch.setattr(os, "fsync", lambda _: None)
        monkeypatch.setattr(logs.Log, "write", self._on_disk(logs.Log.write))
        monkeypatch.setattr(folder, "write_text", self._on_disk(folder.write_text))

    def after(self, seconds, call):
        heapq.heappush(self._due, (self.now + seconds, next(self.numbers), call))

    def pass_time(self, seconds, until=lambda: False):
        end = self.now + seconds
        while not until():
            if self._due[0][0] > end:
                self.now = end
                return
            self.now, _, call = heapq.heappop(self._due)
            assert self.now < 1000 + LONGEST_RUN_S, "the awaited state never came"
            call()

    def second_agent(self, name):
        self.agents.append(SimulatedAgent(self, name))
        return self.agents[-1]

    def end_coordinator(self, how, down_s):
        """`how` is Killed, KeyboardInterrupt, or "disk" for one that fills. Another resumes the run after `down_s`."""
        if self.socket is not None:
            self._down_until = self.now + down_s
            if how == "disk":
                self._disk_is_full = True
            else:
                self.socket.signal = how

    def play(self, script=None):
        """Run until the script ends, or without one until the run does, and check the invariants."""
        if script is not None:
            self.after(0, lambda: self._advance(script))
        finished = False
        while not finished and not self._script_has_ended:
            finished = self._one_coordinator()
            self.pass_time(max(self._down_until - self.now, WATCH_S))
        result = self.result()
        assert [line["epoch"] for line in self.log("epochs")] == list(range(result["epochs"]))
        assert [record["epoch"] for record in self.epochs] == list(range(result["epochs"]))
        assert result["epochs_by_status"] == Counter(record["status"] for record in self.epochs)
        logged = Counter()
        for line in self.log("wire"):
            logged[line["station"], line["direction"]] += line["wire_bytes"]
        for name, direction in itertools.product(self._sources, ("up", "down")):
            assert result["traffic"][name][direction]["wire_bytes"] == logged[name, direction]

    def next_epoch(self, missing=()):
        """A condition: a further epoch has ended, with all stations but these."""
        known = len(self.epochs)
        return lambda: len(self.epochs) > known and self.epochs[-1]["missing_stations"] == list(missing)

    def result(self):
        return json.loads((self.out / "result.json").read_text())

    def log(self, name):
        return list(logs.read_log(self.out, name))

    def events(self, *kinds):
        return [(line["event"], line["station"]) for line in self.log("events") if line["event"] in kinds]

    def status(self):
        account = json.loads((self.out / "status.json").read_text())
        return judge(account | {"time": time.time()}, locked=self.socket is not None)

    def _advance(self, script, condition=lambda: True):
        if not condition():
            return self.after(WATCH_S / 2, lambda: self._advance(script, condition))
        wait = next(script, None)
        if wait is None:
            self._script_has_ended = True
            self.end_coordinator(KeyboardInterrupt, 0)
        elif callable(wait):
            self._advance(script, wait)
        else:
            self.after(wait, lambda: self._advance(script))

    def _one_coordinator(self):
        """Return whether it has finished the run."""
        socket = self.socket = SimulatedSocket(self)
        self._disk_is_full, self._epoch_began, finished, is_whole = False, self.now, False, False

        def on_tick(_):
            socket.crossed_at_tick = len(socket.crossed)

        resume = (self.out / "result.json").exists()
        with closing(folder.Records(self.scenario, self.out, "run", False, lambda _: None, resume)) as records:
            add_epoch = records.add_epoch
            records.add_epoch = lambda record, members: (add_epoch(record, members), self._check_epoch(record))
            try:
                with suppress(KeyboardInterrupt):  # of a run that has no epoch yet
                    finished = not process.Coordinator(socket, records, Mock(), None, on_tick).run().stopped
                is_whole = not self._disk_is_full
            except Killed:
                pass
            except VhetnetError as failure:
                self.failures.append(str(failure))
                if not self._disk_is_full:
                    raise
        self.socket = None
        for cable in socket.cables.values():
            cable.down.send(CLOSE)
        self._check_byte_log(socket, is_whole)
        return finished

    def _on_disk(self, write):
        def writing(target, text):
            if not self._disk_is_full or not text:
                return write(target, text)
            if isinstance(target, logs.Log):
                write(target, text[: self.random.randrange(len(text) - 1)])
            raise VhetnetError("no space left on device")

        return writing

    def _check_byte_log(self, socket, is_whole):
        lines = [line for line in self.log("wire") if line["kind"] != "handshake"]
        lines, self._logged = lines[self._logged :], len(lines)
        logged = [(line["station"], line["direction"], line["kind"], line["payload_bytes"]) for line in lines]
        assert not Counter(entry for entry in logged if entry[0] is not None) - Counter(socket.crossed)

        def unnamed(entries):
            return Counter(entry[1:] for entry in entries)

        assert not unnamed(logged) - unnamed(socket.crossed)
        if is_whole:
            assert unnamed(logged) == unnamed(socket.crossed)
        else:  # an applicant's hello is booked once it is known whether it belongs to the station
            due = [entry for entry in socket.crossed[: socket.crossed_at_tick] if entry[2] != "hello"]
            assert not unnamed(due) - unnamed(logged)

    def _check_epoch(self, record):
        self.epochs.append(record)
        served = [name for name in self._sources if name not in record["missing_stations"]]
        releases = [self.released[name] for name in served]
        assert {(release.epoch, release.status) for release in releases} <= {(record["epoch"], record["status"])}
        if served:
            terms = next(agent.station.terms for agent in self.agents if hasattr(agent.station, "terms"))
            terms = terms.model_copy(update={"seed": self.scenario.seed})
            channels = [self._sources[name].snapshot(record["epoch"], terms).estimate[0] for name in served]
            sinr = sinr_of(channels, [release.beams for release in releases], terms.noise_dbm)
            np.testing.assert_allclose(np.log2(1 + sinr), record["se"], rtol=1e-6)
        for agent in self.agents:
            is_current = served and agent.releases and not agent.stale
            if is_current and not any(agent.releases[-1] is release for release in releases):
                assert agent.was_out_of_reach(since=self._epoch_began), f"'{agent.name}' was left on old beams"
        self._epoch_began = self.now
