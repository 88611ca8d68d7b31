"""The codec under hostile input, and docs/protocol.md against the code."""

import json
import os
import random
import re

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from support import ROOT, SMALL, gaussian

import vhetnet
from vhetnet.common.basics import limits
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.wire import messages
from vhetnet.common.wire.codec import decode, encode
from vhetnet.coordinator.records.result import EXIT_CODES

PAGE = (ROOT / "docs" / "protocol.md").read_text()
RECORDED = json.loads((ROOT / "tests/release/samples/0.3.0/release.json").read_text())["messages"]
SEEDED = settings(max_examples=400, derandomize=True, deadline=None, database=None)
SAMPLES = [
    ("up", messages.Report(achieved=np.ones((1, 2, 3)), fallbacks=1)),
    ("up", messages.Factor(diagonal=np.ones((1, 2), np.float32), upper=np.ones((1, 1), np.complex64))),
    ("down", messages.Proposal(flags=b"\x05", proposed=np.ones((1, 2, 2)), interference=np.ones((1, 2)))),
    ("down", messages.Bye(status="failed", reason="é")),
]
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-5, 2**63)
    | st.floats()
    | st.binary(max_size=16)
    | st.sampled_from(["f8", "c8", "x"]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=1),
    max_leaves=8,
)


def decodes_or_refuses(payload, direction):
    try:
        message, number = decode(payload, direction)
    except ProtocolError as error:
        assert str(error)
        return
    assert all(np.isfinite(value).all() for value in vars(message).values() if isinstance(value, np.ndarray | float))
    assert encode(*decode(encode(message, number), direction)) == encode(message, number)


@pytest.mark.parametrize(("direction", "message"), SAMPLES)
def test_a_message_survives_the_wire(direction, message):
    received, number = decode(encode(message, 300), direction)
    assert (number, type(received)) == (300, type(message))
    np.testing.assert_equal(vars(received), vars(message))


@SEEDED
@given(st.sampled_from(SAMPLES), st.integers(0, 90), st.integers(0, 9), st.binary(max_size=9))
def test_damaged_bytes(sample, start, cut, inserted):
    payload = encode(sample[1], 1)
    decodes_or_refuses(payload[:start] + inserted + payload[start + cut :], sample[0])


@pytest.mark.parametrize("name", RECORDED)
def test_a_damaged_message_of_any_kind(name):
    """Among them are those with arrays in few bits."""
    direction, payload, rng = RECORDED[name]["direction"], bytes.fromhex(RECORDED[name]["hex"]), random.Random(0)
    for _ in range(100):
        start, inserted = rng.randrange(len(payload)), rng.randbytes(rng.randint(1, 3))
        cut = rng.choice([len(inserted), len(inserted), 0, len(payload)])
        decodes_or_refuses(payload[:start] + inserted + payload[start + cut :], direction)


@SEEDED
@given(st.sampled_from(messages.UP + messages.DOWN), st.lists(VALUES, max_size=4))
def test_arbitrary_fields(cls, fields):
    decodes_or_refuses(msgpack.packb([1, cls.kind, 1, *fields]), "up" if cls in messages.UP else "down")


@pytest.mark.parametrize(
    "payload",
    [
        b"\x91" * 5000,
        b"\xdd\xff\xff\xff\xff",
        msgpack.packb([1, "report", 1, ["f8", [1 << 30, 1 << 30], b""]]),
        msgpack.packb([1, "report", 1, ["f8", [0, 1 << 30, 1 << 30], b""]]).replace(b"\x93\x00", b"\x93\x01"),
        msgpack.packb([1, "ack", msgpack.ExtType(1, b"x")]),
        msgpack.packb([1, "welcome", 0]),
    ],
    ids=range(6),
)
def test_known_traps(payload):
    with pytest.raises(ProtocolError):
        decode(payload, "up")


def test_the_page_lists_every_message_and_limit():
    rows = re.findall(r"^\| `([\w-]+)`[¹²³]? \|([^|]*)\|", PAGE, re.MULTILINE)
    assert {kind: re.findall(r"`(\w+)`(\??)", fields) for kind, fields in rows} == {
        cls.kind: [(name, "" if field.is_required() else "?") for name, field in cls.model_fields.items()]
        for cls in messages.UP + messages.DOWN
    }
    assert PAGE.startswith(f"# Protocol, version {messages.PROTOCOL_VERSION}")
    names = "USERS", "SERVED_USERS", "ANTENNAS", "STATIONS", "SUBCARRIERS", "SNAPSHOT_ENTRIES", "MESSAGE_BYTES"
    assert re.findall(r"\| ([\d,]+) \|$", PAGE, re.MULTILINE) == [f"{getattr(limits, f'MAX_{n}'):,}" for n in names]


class ForeignAgent:
    """Written from the page alone, for one lane and perfect CSI. It uses none of vhetnet's code."""

    def __init__(self, channel, port):
        self.h, self.socket = channel, zmq.Context.instance().socket(zmq.DEALER)
        self.socket.rcvtimeo, self.socket.linger = 30_000, 1000
        self.socket.connect(f"tcp://127.0.0.1:{port}")
        antennas, self.users = channel.shape
        self.send("hello", 0, "b", os.urandom(8), self.users, antennas.to_bytes(4, "little"), 1, *[None] * 4, True)

    def send(self, kind, number, *fields):
        plain = [[f.dtype.str[1:], (1, *f.shape), f.tobytes()] if isinstance(f, np.ndarray) else f for f in fields]
        self.socket.send(msgpack.packb([1, kind, number, *plain]))

    def serve(self):
        kind = None
        while kind != "bye":
            _, kind, number, *fields = msgpack.unpackb(self.socket.recv())
            fields = [np.frombuffer(f[2], f[0]).reshape(f[1])[0] if isinstance(f, list) else f for f in fields]
            if fields and isinstance(fields[0], bytes) and fields[0][0] & 2:
                self.kept = self.v
            if kind == "welcome":
                self.watts, (self.penalty, self.delta, self.growth) = 10 ** (fields[5] / 10 - 3), fields[10:13]
                self.g = self.h * 10 ** ((fields[5] - fields[4]) / 20)
            elif kind in ("start", "prices", "anchor", "proposal"):
                getattr(self, kind)(*fields)
                self.send("report", number, self.y)
            elif kind == "evaluate":
                self.send("evaluation", number, self.g.conj().T @ self.kept, self.watts * (abs(self.kept) ** 2).sum(0))
            else:
                self.send("pong", 0, False) if kind == "ping" else self.send("ack", number)
        self.socket.close()

    def use(self, v):
        received = self.g.conj().T @ v
        self.v, self.y = v, np.array([received.diagonal().real, (abs(received) ** 2 * (1 - np.eye(self.users))).sum(1)])

    def start(self):
        v = np.linalg.solve(self.g @ self.g.conj().T + self.users * np.eye(len(self.g)), self.g)
        self.use(v / np.linalg.norm(v, axis=0) / self.users**0.5)

    def prices(self, flags, prices):
        def beams(log_price):
            others = prices[1] * (1 - np.eye(self.users))
            systems = np.exp(log_price) * np.eye(len(self.g)) + (self.g * others[:, None]) @ self.g.conj().T
            return np.linalg.solve(systems, self.g.T[..., None])[..., 0].T * prices[0]

        self.use(beams(brentq(lambda log_price: np.linalg.norm(beams(log_price)) - 1, -15, 15)))

    def weigh(self, beta):
        self.w = self.e * np.array(
            [0.1 / (self.S * (abs(self.y[0]) + 0.001 * self.S)), 0.07 / (beta * (self.y[1] + 0.01 * beta))]
        )

    def anchor(self, flags, anchor):
        self.S, beta, self.e = anchor
        self.weigh(beta)
        self.z, self.outer = 0, np.array([-2 * self.e / self.S, self.e / beta])
        self.psi = -self.outer
        self.proposal(b"\x01", self.y)

    def proposal(self, flags, x, beta=None):
        import cvxpy as cp

        if flags[0] & 4:
            self.outer = self.outer + self.penalty * self.w * self.z
            self.penalty *= self.growth if flags[0] & 8 else 1
            if beta.any():
                self.weigh(beta)
            self.psi = -self.outer - self.penalty * self.w * self.z
        rho = self.delta * self.penalty * self.w
        a, d = x + self.z + self.psi / rho
        v = cp.Variable(self.g.shape, complex=True)
        received = self.g.conj().T @ v
        leakage = cp.sum(cp.square(cp.abs(cp.multiply(1 - np.eye(self.users), received))), axis=1)
        misses = rho[0] @ cp.square(cp.pos(a - cp.real(cp.diag(received)))) + rho[1] @ cp.square(cp.pos(leakage - d))
        cp.Problem(cp.Minimize(misses), [cp.norm(v, "fro") <= 1]).solve("CLARABEL")
        self.use(v.value)
        gap = x - np.array([np.minimum(a, self.y[0]), np.maximum(d, self.y[1])])
        self.z = -(self.outer + self.psi + rho * gap) / (self.penalty * self.w + rho)
        self.psi = self.psi + rho * (gap + self.z)


@pytest.mark.parametrize("method", ["price", "admm"])
def test_an_agent_written_from_the_page(lab, method):
    channels = [3 * gaussian(np.random.default_rng(n), 4, 4) for n in range(2)]
    np.save(lab.folder / "a.npy", channels[0])
    lab.scenario("noise_dbm = 36\nadmm = { max_rounds = 8, inner_rounds = 2 }\n" + SMALL)
    coordinator, _ = lab.coordinator("--method", method), lab.agent("a", "--csi", "a.npy")
    foreign = ForeignAgent(channels[1], lab.port)
    foreign.serve()
    settings = {"admm.max_rounds": 8, "admm.inner_rounds": 2}
    expected = vhetnet.solve(channels, 43, 36, method, settings=settings, details=True)
    coordinator.ends(EXIT_CODES[expected.status])
    objectives = ([line["objective"] for line in lines] for lines in (lab.log("rounds"), expected.history))
    np.testing.assert_allclose(*objectives, atol=0.008)  # our own agent solves each round only to a gap of 0.1%
    assert lab.result()["pf"] == pytest.approx(expected.pf, abs=0.01)
    np.testing.assert_allclose(foreign.kept * foreign.watts**0.5, expected.beamformers[1], atol=0.05)
